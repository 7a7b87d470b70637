"""The sphere, fractional time and ADI beside their peers."""

from functools import partial
from time import perf_counter

import jax
import numpy as np
from jaxtyping import Array

import jebm
from experiments.speed.rows import Row, Rows, cost, duration, speed
from experiments.speed.timing import Compiled, race
from jebm.solver.start import start_from


def sphere() -> Rows:
    from experiments.peers import scipy_sphere

    def last(model: jebm.SphereEBM, years: int = 10) -> Array:
        return model.run(years, save_every=100).solution.coefficients[-1]

    model = jebm.SphereEBM()
    run, peer = Compiled(last, model), partial(scipy_sphere.final_state, model, 10)
    np.testing.assert_allclose(run(), peer(), atol=1e-7)
    gradient = Compiled(jax.grad(lambda m: last(m).mean()), model)
    ours, theirs, backward = race(run, peer, gradient, rounds=2)
    case = "The sphere, five refinements, ten years"
    yield speed(case, ours, run.seconds, "SciPy's `splu`", theirs)
    case = f"Its gradient, in {gradient.megabytes:.0f} MB"
    yield cost(case, backward, gradient.seconds, "its run", ours)
    for refinements in (4, 6):
        run = Compiled(partial(last, years=1), jebm.SphereEBM(refinements))
        case = f"One year at {refinements} refinements, in {run.megabytes:.0f} MB"
        yield Row(case, duration(*race(run, rounds=2)), f"{run.seconds:.1f} s")


def fractional() -> Rows:
    from experiments.papers.mittag_leffler import relaxation
    from experiments.peers import pycaputo_system

    order, rates = 0.6, 1 + 0.01 * np.arange(32) * np.arange(1, 33)
    exact, space = np.array([relaxation(order, rate, 1.0) for rate in rates]), jebm.Legendre(32)

    def last(steps: int, diffusivity: Array) -> Array:
        equation = jebm.Equation(diffusivity, 1, order=order)
        grid = jebm.TimeGrid(1, steps, grading=2 / order)
        return jebm.solve(
            equation, space, lambda x: space.basis(space.x).sum(axis=0), grid, save_every=steps
        ).coefficients[-1]

    started = perf_counter()
    error = np.abs(pycaputo_system.final_state(order, rates, 10_000) - exact).max()
    theirs = perf_counter() - started
    runs = {n: Compiled(partial(last, n), 0.01) for n in (2500, 5000, 10_000, 100_000)}
    steps = next(n for n, run in runs.items() if np.abs(run() - exact).max() <= error)
    equal, short, long = race(runs[steps], runs[10_000], runs[100_000], rounds=4)
    case = f"Fractional time, 32 unknowns, error {error:.0e}, {steps:,} steps"
    yield speed(case, equal, runs[steps].seconds, "pycaputo, 10⁴ steps", theirs)
    yield cost("10⁵ such steps", long, runs[100_000].seconds, "10⁴", short)


def adi() -> Rows:
    from experiments.papers.fairweather import bump
    from experiments.peers import scipy_splines

    def compiled(cells: int) -> Compiled:
        space, grid = jebm.Splines(cells), jebm.TimeGrid(1, 200)
        projected = start_from(bump, jebm.Equation(), space, grid)

        def run(kernel: jebm.Exponential) -> Array:
            equation = jebm.Equation(flux_memory=kernel)
            return jebm.solve(equation, space, projected, grid, save_every=200).coefficients

        return Compiled(run, jebm.Exponential(1))

    split = compiled(128)
    first, last = np.asarray(split())
    unsplit = partial(scipy_splines.final_state, jebm.Splines(128), first, 1.0, 200)
    np.testing.assert_allclose(last, unsplit(), atol=1e-7)
    ours, theirs, small, large = race(split, unsplit, compiled(64), compiled(256), rounds=3)
    case = "ADI, 128² cubic cells, 200 steps"
    yield speed(case, ours, split.seconds, "unsplit with `splu`", theirs)
    case = "10⁶ of its unknowns and steps, on 256² cells"
    yield cost(case, 5e3 * large / 257**2, None, "on 64²", 5e3 * small / 65**2)
