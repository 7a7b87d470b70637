"""One matrix for a varying diffusivity: the order, the limit of stability, and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree, assert_order

import jebm


def exact(x, t):
    return jnp.cos(t) * x


def manufactured(x, t):
    """The source under which `exact` solves ∂ₜu = ∂ₓ((1 + u²)(1 − x²) ∂ₓu) + f."""

    def flux(x):
        return (1 + exact(x, t) ** 2) * (1 - x**2) * jnp.cos(t)

    return -jnp.sin(t) * x - jax.vmap(jax.grad(flux))(x)


@pytest.mark.parametrize("bound", [pytest.param(None, marks=pytest.mark.slow), 4.0])
def test_the_order_is_two(bound):
    equation = jebm.Equation(lambda s: 1 + s.u**2, source=lambda s: manufactured(s.x, s.t))
    x, errors = jnp.linspace(-1, 1, 9), []
    for steps in (320, 640, 1280):
        grid, method = jebm.TimeGrid(2, steps), jebm.DouglasDupont(bound)
        solution = jebm.solve(equation, jebm.Legendre(6), lambda x: x, grid, method)
        errors.append(np.abs(solution.evaluate(x)[-1] - exact(x, 2.0)).max())
    assert_order(errors, 2)


def test_a_run_fails_where_the_diffusivity_passes_the_stable_share_of_the_bound():
    equation = jebm.Equation(lambda s: 1 + s.t + 0 * s.u)
    grid, method = jebm.TimeGrid(5, 50), jebm.DouglasDupont(2.0)
    with pytest.warns(UserWarning, match="larger bound"):
        solution = jebm.solve(equation, jebm.Legendre(40), jnp.sign, grid, method)
    np.testing.assert_allclose(solution.failure_time, 1.7)
    # Up to there even the stiffest modes have not grown.
    assert np.abs(solution.coefficients[16]).max() < np.abs(solution.coefficients[0]).max() / 10


@pytest.mark.slow
def test_with_a_capacity_that_follows_the_state_it_is_bdf2():
    equation = jebm.Equation(lambda s: 1 + s.u**2, capacity=lambda s: 2 + s.u)
    problem = (equation, jebm.Legendre(4), lambda x: x, jebm.TimeGrid(1, 10))
    ours, plain = (
        jebm.solve(*problem, m).coefficients for m in (jebm.DouglasDupont(9), jebm.BDF2())
    )
    np.testing.assert_allclose(ours, plain, atol=1e-14)


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize("D", [jebm.MoistDiffusivity(), jebm.StoneDiffusivity()], ids=type)
def test_it_approaches_bdf2_in_a_climate(D):
    model = jebm.ZonalEBM(D=D, albedo=jebm.SmoothAlbedo(), modes=12)
    reference = model.run(2, 2.5e-5).coefficients[-1]
    # The moist model's second-order error is so small that the third shows at longer steps.
    ends = [
        model.run(2, dt, method=jebm.DouglasDupont(4.0)).coefficients[-1] for dt in (5e-4, 2.5e-4)
    ]
    assert_order([np.abs(end - reference).max() for end in ends], 2)


@pytest.mark.slow
def test_gradients_agree():
    model = jebm.ZonalEBM(D=jebm.ExponentialDiffusivity(), albedo=jebm.SmoothAlbedo(), modes=8)

    def output(model):
        return model.run(3, method=jebm.DouglasDupont()).temperature(70.0)[-1]

    assert_gradients_agree(model, output, ["D.rate", "B", "albedo.ai"])
