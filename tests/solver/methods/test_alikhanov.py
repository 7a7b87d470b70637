import math

import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree, assert_order

import jebm
from experiments.papers import kumar
from experiments.papers.mittag_leffler import relaxation
from jebm.memory.caputo import ExponentialSum

POINT = jebm.Legendre(1)


@pytest.mark.parametrize("tolerance", [1e-5, 1e-9, 1e-13])
def test_the_sum_of_exponentials_keeps_its_tolerance(tolerance):
    lags = np.geomspace(1e-20, 50, 500)
    for order in (0.01, 0.2, 0.7, 0.99):
        rates, weights = (np.ravel(a) for a in ExponentialSum.of(order, 1e-20, 50, tolerance))
        np.testing.assert_allclose(
            np.exp(-np.outer(lags, rates)) @ weights,
            lags**-order / math.gamma(1 - order),
            rtol=tolerance,
        )


@pytest.mark.slow(optimised=False)
def test_kumars_errors_and_orders_in_space():
    grid = jebm.TimeGrid(1, 200, grading=5)
    errors = np.array(
        [kumar.errors(jebm.Triangulation.unit_square(n), 0.4, grid) for n in (5, 9, 17)]
    )
    measured = [
        [4.99e-3, 5.88e-2, 4.39e-2],
        [1.30e-3, 3.02e-2, 2.23e-2],
        [3.29e-4, 1.52e-2, 1.12e-2],
    ]
    np.testing.assert_allclose(errors, measured, rtol=0.05)
    assert_order(errors[:, 0], 2)
    assert_order(errors[:, 1], 1)


@pytest.mark.slow(optimised=False)
def test_second_order_in_time_survives_strong_grading():
    errors = kumar.time_errors(0.2, [500, 1000])
    assert_order(errors, 2)
    assert errors[-1] < 1e-6


def test_a_uniform_grid_has_the_order_of_the_derivative():
    equation = jebm.Equation(source=math.gamma(1.4), order=0.4)
    runs = [jebm.solve(equation, POINT, 0.0, jebm.TimeGrid(1, n)) for n in (100, 200)]
    assert_order([np.abs(run.coefficients[:, 0] - run.t**0.4).max() for run in runs], 0.4, 0.01)


@pytest.mark.parametrize("build", [jebm.TimeGrid, jebm.TimeGrid.graded_then_uniform])
def test_relaxation_follows_mittag_leffler_to_second_order(build):
    equation, errors = jebm.Equation(0.5, 1, order=0.6), []
    for steps in (100, 200):
        solution = jebm.solve(
            equation, jebm.Legendre(2), lambda x: x, build(2, steps, grading=2 / 0.6)
        )
        exact = [1, *(relaxation(0.6, 2, t) for t in solution.t[1:].tolist())]
        errors.append(np.abs(solution.evaluate(1.0) - np.array(exact)).max())
    assert_order(errors, 2)
    assert errors[-1] < 1e-4


def test_the_two_parts_of_a_grid_meet_without_a_jump():
    times = jebm.TimeGrid.graded_then_uniform(3, 1000, 0, 4, switch=1.5).times
    steps, uniform = np.diff(times), times[:-1] >= 1.5
    np.testing.assert_allclose(steps[uniform], steps[-1])
    assert 0.99 < steps[~uniform][-1] / steps[-1] <= 1 + 1e-12
    np.testing.assert_allclose(np.cumsum(steps)[[1, 3]] / steps[0], [16, 256], rtol=1e-5)


@pytest.mark.parametrize("grading", [1, 2])
@pytest.mark.slow(optimised=False)
def test_kernels_in_the_source_agree_with_theta_when_the_order_is_one(grading):
    kernels = {
        "a": jebm.Gaussian(0.3, 0.1, horizon=0.555),
        "b": jebm.Exponential(0.2),
        "c": jebm.Delay(0.25, horizon=1),
        "d": jebm.PowerLaw(1.5),
    }
    equation = jebm.Equation(
        0.2, 0.5, lambda s: s.x - jnp.sin(sum(s.memory.values())), memory=kernels
    )
    reference = jebm.solve(
        equation, jebm.Legendre(3), jnp.exp, jebm.TimeGrid(1, 4000)
    ).coefficients[-1]
    fractional = jebm.replace(equation, {"order": 1.0})
    ours = jebm.solve(fractional, jebm.Legendre(3), jnp.exp, jebm.TimeGrid(1, 400, grading=grading))
    np.testing.assert_allclose(ours.coefficients[-1], reference, atol=2e-5)


@pytest.mark.parametrize(
    ("kernel", "grading"),
    [(jebm.Exponential(1), 1), (jebm.Exponential(1, horizon=9), 1), (jebm.Exponential(1), 1.5)],
)
@pytest.mark.slow(optimised=False)
def test_flux_memory_starts_at_the_start(kernel, grading):
    from experiments.papers import fairweather

    space, grid = jebm.FourierLike(10, ((0, 1), (0, 1))), jebm.TimeGrid(0.5, 200, grading=grading)
    solution = jebm.solve(jebm.Equation(flux_memory=kernel), space, fairweather.bump, grid)
    assert fairweather.norms(solution, fairweather.amplitude(False))[1] < 1e-4


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize(
    "build",
    [
        lambda order: jebm.ZonalEBM(order=order, modes=8),
        lambda order: jebm.SphereEBM(0, order=order),
    ],
    ids=["zonal", "sphere"],
)
def test_the_climate_models_tend_to_the_ordinary_ones(build):
    ordinary = build(None).run(2, method=jebm.Theta()).global_mean
    gaps = [np.abs(build(1 - gap).run(2).global_mean - ordinary).max() for gap in (0.02, 0.002, 0)]
    assert_order(gaps[:2], 1, ratio=10)
    assert gaps[-1] < 1e-10


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize("grading", [1, pytest.param(3, marks=pytest.mark.slow(optimised=False))])
def test_gradients_in_the_order_and_the_kernels(grading):
    equation = jebm.Equation(
        0.1,
        0.3,
        lambda s: jnp.cos(s.memory),
        1.2,
        jebm.Gaussian(0.2, 0.1, horizon=0.5),
        jebm.PowerLaw(0.7, 0.2),
        0.6,
    )

    def output(equation):
        return jnp.mean(
            jebm.solve(
                equation, jebm.Legendre(3), jnp.exp, jebm.TimeGrid(2, 1000, grading=grading)
            ).coefficients
            ** 2
        )

    assert_gradients_agree(
        equation, output, ["order", "capacity", "memory.center", "flux_memory.order"]
    )


@pytest.mark.slow(optimised=False)
def test_fit_recovers_the_order_from_synthetic_data():
    def predict(model):
        return model.run(30, dt=0.05, initial=0, save_every=5).global_mean

    def model(order):
        return jebm.ZonalEBM(
            S0=0,
            A=0,
            albedo=0,
            heat_capacity=4,
            forcing=lambda t: 3 * jnp.sin(t / 2),
            order=order,
            modes=1,
        )

    synthetic = predict(model(0.38)) + 0.02 * np.random.default_rng(0).normal(size=121)
    result = jebm.fit(model(0.8), predict, synthetic, ["order", "heat_capacity"], 0.02)
    assert abs(result.values["order"] - 0.38) < 2.5 * result.stderr["order"] < 0.02


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jebm.Equation(order=1.2), r"order must be in \(0, 1\]"),
        (lambda: jebm.ZonalEBM(order=0), r"order must be in \(0, 1\]"),
        (lambda: jebm.TimeGrid(1, 9, grading=0.5), "grading must be finite and at least 1"),
        (
            lambda: jebm.solve(jebm.Equation(), jebm.FourierLike(4), jnp.cos, jebm.TimeGrid(1, 1)),
            "must vanish on the boundary",
        ),
        (
            lambda: jebm.solve(
                jebm.Equation(), jebm.Triangulation.unit_square(3), 1, jebm.TimeGrid(1, 1)
            ),
            "must vanish on the boundary",
        ),
        (
            lambda: jebm.ZonalEBM(order=0.5, modes=1).run(1, initial=jebm.ZonalEBM(modes=1).run(1)),
            "cannot continue",
        ),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
