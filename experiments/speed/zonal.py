"""The zonal model beside climlab and Numba, its gradients, and a fit of it."""

import warnings
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from scipy.optimize import least_squares

import jebm
from experiments.speed.rows import Row, Rows, cost, speed
from experiments.speed.timing import Compiled, once, race

# The horizons, in years, that give so many lags at 100 steps a year.
HORIZONS = {"10³": 10.0, "10⁴": 100.0}


def smooth(modes: int = 32, **parts: object) -> jebm.ZonalEBM:
    return jebm.ZonalEBM(albedo=jebm.SmoothAlbedo(), modes=modes, **parts)


def remembering(horizon: float) -> jebm.ZonalEBM:
    kernel = jebm.Gaussian(horizon / 2, horizon / 10, horizon=horizon)
    return smooth(ice_memory=jebm.IceMemory(kernel))


def means(model: jebm.ZonalEBM, years: float = 100) -> Array:
    return model.run(years).global_mean


def final_mean(model: jebm.ZonalEBM, years: float = 100) -> Array:
    return means(model, years)[-1]


def climlab() -> Rows:
    with warnings.catch_warnings(action="ignore"):
        from climlab import EBM, global_mean

    model, peer, yearly = jebm.ZonalEBM(), EBM(), []
    for _ in range(10):
        peer.integrate_years(1, verbose=False)
        yearly.append(float(global_mean(peer.Ts)))
    converged = jebm.ZonalEBM(modes=256).run(10, 0.001, save_every=1000).global_mean[1:]
    errors = [
        np.abs(np.array(run) - converged).max() for run in (means(model, 10)[100::100], yearly)
    ]
    assert errors[0] < errors[1]

    run, gradient = Compiled(means, model), Compiled(jax.grad(final_mean), model)
    ours, plain, backward, theirs = race(
        run, lambda: model.run(100), gradient, lambda: peer.integrate_years(1, verbose=False)
    )
    case, name = f"`ZonalEBM()`, a year of 100, error {errors[0]:.1g} K", "climlab"
    yield speed(case, ours / 100, run.seconds, f"{name}, error {errors[1]:.1g} K", theirs)
    yield speed("The same without `jax.jit` around it", plain / 100, None, name, theirs)
    yield cost("The 100 years' gradient", backward, gradient.seconds, "their run", ours)


def memory() -> Rows:
    from experiments.peers import numba_loop

    plain = Compiled(means, smooth())
    for label, horizon in HORIZONS.items():
        model = remembering(horizon)
        run, gradient = Compiled(means, model), Compiled(jax.grad(final_mean), model)
        lags = round(100 * horizon)
        peer = partial(numba_loop.with_memory, horizon / 2, horizon / 10, lags, 10_000)
        np.testing.assert_allclose(run(), peer(), atol=1e-10)
        ours, theirs, backward, without = race(run, peer, gradient, plain)
        case = f"Ice memory of {label} lags, 10⁴ steps"
        yield speed(case, ours, run.seconds, "Numba with BLAS", theirs)
        case = f"Its gradient, in {gradient.megabytes:.0f} MB"
        yield cost(case, backward, gradient.seconds, "its run", ours)
    yield cost("The run with 10⁴ lags", ours, None, "no memory", without)

    model = remembering(1000.0)
    long = Compiled(partial(means, years=1000), model)
    longer, shorter = race(long, run, rounds=8)
    yield cost("10⁵ lags and steps", longer, long.seconds, "10⁴ of both", shorter)
    gradient = Compiled(jax.grad(partial(final_mean, years=1000)), model)
    assert np.isfinite(gradient().S0)
    yield Row("Its gradient's memory", f"{gradient.megabytes:.0f} MB", f"{gradient.seconds:.1f} s")


def stepped_means(model: jebm.ZonalEBM) -> Array:
    stepper = model.stepper()

    def step(state: Any, _: None) -> tuple[Any, Array]:
        state = stepper.step(state)
        return state, state.coefficients[0]

    return jax.lax.scan(step, stepper.init(), length=10_000)[1]


def stepper() -> Rows:
    for lags in (10, 100, 1000):
        model = remembering(lags / 100)
        run, steps = Compiled(means, model), Compiled(stepped_means, model)
        np.testing.assert_allclose(steps(), run()[1:], atol=1e-10)
        ours, whole = race(steps, run)
        yield cost(f"10⁴ steps in a scan, {lags:,} lags", ours, steps.seconds, "the run", whole)


def diffusivity() -> Rows:
    from experiments.peers import numba_loop

    model, peer = smooth(D=jebm.ExponentialDiffusivity(rate=0.01)), numba_loop.with_diffusivity
    converged = model.run(100, 0.0005, save_every=2000, progress=False).global_mean

    def yearly(steps: int, method: object, model: jebm.ZonalEBM) -> Array:
        return model.run(100, 1 / steps, save_every=steps, method=method).global_mean

    def error(found: Array) -> float:
        return float(np.abs(found - converged).max())

    exact = Compiled(partial(yearly, 100, jebm.BDF2()), model)
    np.testing.assert_allclose(exact(), peer(0.01, 10_000)[::100], atol=1e-10)
    # The first of these steps a year at which the error is no larger than the peer's.
    method = jebm.DouglasDupont()
    runs = (Compiled(partial(yearly, steps, method), model) for steps in range(100, 400, 20))
    bounded = next(run for run in runs if error(run()) <= error(exact()))
    quick, same, theirs = race(bounded, exact, partial(peer, 0.01, 10_000))
    name = f"Numba with LAPACK, error {error(exact()):.2g} K"
    case = f"Nonlinear diffusivity by `DouglasDupont`, error {error(bounded()):.2g} K"
    yield speed(case, quick, bounded.seconds, name, theirs)
    yield speed("The same by `BDF2`, with the peer's steps", same, exact.seconds, name, theirs)


def fit() -> Rows:
    for label, horizon in HORIZONS.items():
        yield _fit(f"A fit of six parameters, {label} lags", horizon)


def _fit(case: str, horizon: float) -> Row:
    """A synthetic record of 100 years, from a start that is a fifth or less off."""
    from experiments.peers import numba_loop

    kernel, others = ("center", "width"), ("heat_capacity", "B", "ai", "a0")
    paths = [f"ice_memory.kernel.{name}" for name in kernel] + [
        *others[:2],
        "albedo.ai",
        "albedo.a0",
    ]
    truth, start = np.array([5, 1, 1.325, 2, 0.62, 0.3]), np.array([4.5, 1.2, 1.5, 2.1, 0.6, 0.29])

    truth[:2], start[:2] = truth[:2] * horizon / 10, start[:2] * horizon / 10

    def simulated(p: np.ndarray) -> np.ndarray:
        changes = dict(zip(others, p[2:], strict=True))
        return numba_loop.with_memory(*p[:2], round(100 * horizon), 10_000, **changes)[::10]

    def predict(model: jebm.ZonalEBM) -> Array:
        return model.run(100, save_every=10).global_mean

    observed = simulated(truth) + 1e-3 * np.random.default_rng(0).normal(size=1001)
    model = jebm.replace(remembering(horizon), dict(zip(paths, start, strict=True)))
    ours = partial(jebm.fit, model, predict, observed, paths, sigma=1e-3, progress=False)
    peer = partial(
        least_squares,
        lambda p: simulated(p) - observed,
        start,
        method="lm",
        x_scale="jac",
        ftol=1e-8,
    )
    first, result, found = once(ours), ours(), peer().x
    values, errors = (np.array(list(d.values())) for d in (result.values, result.stderr))
    assert result.converged
    assert np.abs((values - found) / errors).max() < 0.05
    mine, theirs = np.min([[once(ours), once(peer)] for _ in range(2)], axis=0)
    return speed(case, mine, first - mine, "SciPy around Numba", theirs)
