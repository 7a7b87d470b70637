"""`fit` beside `scipy.optimize.least_squares`, on the same problems from the same poor starts.

Both get one compiled model with its exact Jacobian, the same bounds and their default settings.
Each free number starts up to ten times too large or too small.
"""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PyTree
from scipy.optimize import least_squares

import jebm
from experiments.report import begin, data_folder, table
from jebm.core.paths import parameter
from jebm.inference.jacobian import Differentiable

Series = Float[np.ndarray, " time"]
YEARS, STEPS = 150, 4
# Two fits are equally good if their χ² differ by less than this, in units of the best's mean.
TOLERANCE = 0.02


class Family(NamedTuple):
    """`model` holds typical values, and makes the synthetic data if there are no `records`."""

    name: str
    model: PyTree
    free: list[str]
    predict: Callable[[PyTree], Array]
    sigma: float
    records: list[Series] | None = None


class Outcome(NamedTuple):
    solved: bool
    solved_by_scipy: bool
    false: bool
    false_by_scipy: bool


def _global_mean(equation: jebm.Equation, start: float, grid: jebm.TimeGrid) -> Array:
    solution = jebm.solve(equation, jebm.Legendre(1), start, grid)
    return jnp.where(solution.ok, solution.coefficients[:, 0], jnp.nan)


def _abrupt(p: dict[str, PyTree]) -> Array:
    """Annual means after CO₂ is quadrupled. The plain numbers of the dict have no bounds."""
    equation = jebm.Equation(
        capacity=p["C"],
        damping=p["B"] + p["coupling"],
        memory=p["kernel"] if "kernel" in p else jebm.Exponential(p["timescale"]),
        source=lambda s: 7.4 + p["coupling"] * s.memory,
    )
    u = _global_mean(equation, 0.0, jebm.TimeGrid(YEARS, YEARS * STEPS))
    return ((u[1:] + u[:-1]) / 2).reshape(YEARS, STEPS).mean(axis=1)


def relaxation(kernel: PyTree) -> Array:
    equation = jebm.Equation(source=lambda s: -s.memory, memory=kernel)
    return _global_mean(equation, 1.0, jebm.TimeGrid(8, 400))[::4]


def _chirp(kernel: PyTree) -> Array:
    equation = jebm.Equation(
        damping=1, source=lambda s: jnp.cos(s.t**2 / 4) - s.memory, memory=kernel
    )
    return _global_mean(equation, 0.0, jebm.TimeGrid(16, 400))[::2]


def _own_kernel(p: dict[str, Array]) -> Array:
    return _chirp(jebm.Kernel(lambda s: p["size"] * s * jnp.exp(-s / p["time"]), horizon=4.0))


def synthetic_families() -> Iterator[Family]:
    delay = jebm.Delay(0.6, 0.9, horizon=2.0)
    yield Family("Delay", delay, ["lag", "amplitude"], relaxation, 0.01)
    gaussian = jebm.Gaussian(1.0, 0.4, horizon=4.0)
    yield Family("Gaussian", gaussian, ["center", "width", "amplitude"], _chirp, 0.01)
    yield Family("Power law", jebm.PowerLaw(0.5), ["order", "amplitude"], _chirp, 0.01)
    pair = jebm.Exponential([0.3, 3.0], [1.0, 1.5])
    yield Family("Two exponentials", pair, ["timescale", "amplitude"], _chirp, 0.003)
    tail = jebm.HeavyTail(1.0, 0.8, 2.0)
    yield Family("Heavy tail", tail, ["timescale", "exponent", "amplitude"], _chirp, 0.003)
    spline = jebm.SplineKernel([-0.5, 0.3, -0.7, -1.5, -2.0], horizon=3.0)
    yield Family("Spline", spline, ["coefficients"], _chirp, 0.002)
    yield Family("A user's kernel", {"size": 3.0, "time": 0.5}, ["size", "time"], _own_kernel, 0.01)


def real_families(folder: Path) -> Iterator[Family]:
    files = sorted(folder.glob("cmip6/**/*_abrupt-4xCO2_*.csv"))
    runs = [run for file in files if len(run := pd.read_csv(file).tas.values[:YEARS]) == YEARS]
    box = {"C": 8.0, "B": 1.0, "coupling": 0.7}
    plain = box | {"timescale": 120.0}
    yield Family("Two layers in a plain dict", plain, list(plain), _abrupt, 0.1, runs)
    for name, kernel in (
        ("Exponential", jebm.Exponential(120)),
        ("Heavy tail", jebm.HeavyTail(30, 0.7)),
    ):
        free = [*box, "kernel.timescale"]
        yield Family(name, box | {"kernel": kernel}, free, _abrupt, 0.1, runs)


def outcomes(family: Family, count: int, seed: int = 0) -> Iterator[Outcome]:
    rng, predict = np.random.default_rng(seed), jax.jit(family.predict)
    values, domains = zip(*(parameter(family.model, path) for path in family.free), strict=True)
    typical, unravel = ravel_pytree(values)
    low, high = np.repeat([(d.low, d.high) for d in domains], [v.size for v in values], axis=0).T

    def model_at(x: Array) -> PyTree:
        return jebm.replace(family.model, dict(zip(family.free, unravel(x), strict=True)))

    linearize = Differentiable.of(lambda x: predict(model_at(x)), typical, 1000).value_and_jacobian

    def scattered(factor: float) -> np.ndarray:
        """Values within this factor of the typical ones, at which the model runs."""
        while True:
            x = np.asarray(typical) * factor ** rng.uniform(-1, 1, len(typical))
            if (x < high).all() and all(np.isfinite(part).all() for part in linearize(x)):
                return x

    def outcome(data: Series, truth: np.ndarray, start: np.ndarray) -> Outcome:
        def scipy(x: np.ndarray, **options: str | float) -> PyTree:
            return least_squares(
                lambda x: (np.asarray(linearize(x)[0]) - data) / family.sigma,
                x,
                lambda x: np.asarray(linearize(x)[1]) / family.sigma,
                (low, high),
                **options,
            )

        def is_false(x: np.ndarray, chi2: float) -> bool:
            """Whether a strict search in either scaling gets lower from there."""
            strict = {"ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13, "max_nfev": 60}
            lowest = min(2 * scipy(x, x_scale=s, **strict).cost for s in ("jac", np.abs(x) + 1e-30))
            return chi2 - lowest > TOLERANCE * chi2 / len(data)

        ours = jebm.fit(model_at(start), predict, data, family.free, family.sigma, progress=False)
        chi2 = float(np.sum((np.asarray(ours.predicted) - data) ** 2)) / family.sigma**2
        theirs = scipy(start)
        best = min(chi2, 2 * theirs.cost, 2 * scipy(truth).cost)
        enough = best * (1 + TOLERANCE / len(data))
        end = np.concatenate([np.ravel(value) for value in ours.values.values()])
        return Outcome(
            ours.converged and chi2 <= enough,
            theirs.success and 2 * theirs.cost <= enough,
            ours.converged and is_false(end, chi2),
            theirs.success and is_false(theirs.x, 2 * theirs.cost),
        )

    for index in range(count):
        if family.records is None:
            truth = scattered(1.4)
            data = np.asarray(linearize(truth)[0])
            data = data + family.sigma * rng.normal(size=len(data))
        else:
            truth, data = np.asarray(typical), family.records[index % len(family.records)]
        with np.errstate(all="ignore"):
            found = outcome(data, truth, scattered(10))
        yield found


def counts(folder: Path) -> dict[tuple[str, str], list[int]]:
    """For each family: its problems, and how often each entry of `Outcome` holds."""
    found = {}
    for family in (*real_families(folder), *synthetic_families()):
        data, count = ("Synthetic", 10) if family.records is None else ("CMIP6", 22)
        found[data, family.name] = [count, *np.sum(list(outcomes(family, count)), axis=0).tolist()]
    return found


def main() -> None:
    begin()
    found = counts(data_folder())
    rows = [[*names, *numbers] for names, numbers in found.items()]
    header = ["Data", "Kernel", "Problems", "Solved", "By SciPy", "False", "By SciPy"]
    table(header, [*rows, ["All", "", *np.sum(list(found.values()), axis=0)]])


if __name__ == "__main__":
    main()
