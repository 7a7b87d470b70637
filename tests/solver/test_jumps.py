"""A jump that hides a part of a derivative is announced. A kink or a located jump is not."""

import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jebm

pytestmark = pytest.mark.filterwarnings("error")


class Onset(eqx.Module):
    year: jax.Array

    def __call__(self, t):
        return jnp.where(t > self.year, 4.0, 0.0)


def step_albedo(x, T):
    return jnp.where(T < -10, 0.62, 0.3)


def final(model):
    return model.run(1, 0.1).global_mean[-1]


def zonal(**parts):
    return jebm.ZonalEBM(modes=4, **parts)


def thermostat(rate):
    equation = jebm.Equation(source=lambda s: rate * jnp.sign(0.5 - s.u))
    return jebm.solve(equation, jebm.Legendre(1), 0.0, jebm.TimeGrid(1, 4)).coefficients[-1, 0]


def traced(function, *arguments):
    return lambda: jax.eval_shape(lambda *given: function(*given), *arguments)


@pytest.mark.parametrize(
    "differentiate",
    [
        lambda: jebm.sensitivity(zonal(albedo=step_albedo), final),
        lambda: jebm.fit(zonal(albedo=step_albedo), final, 12.0, ["S0"], sigma=1),
        traced(jax.grad(final), zonal(albedo=step_albedo)),
        traced(jax.grad(final), zonal(forcing=Onset(0.45))),
        traced(lambda rate: jax.jacfwd(jax.jit(lambda r: thermostat(r)))(rate), 1.0),
        traced(jax.grad(lambda m: m.equilibrium(5.0).global_mean), zonal(albedo=step_albedo)),
    ],
)
@pytest.mark.slow(optimised=False)
def test_a_derivative_through_a_jump_warns_every_time(differentiate):
    for _ in range(2):
        with pytest.warns(UserWarning, match="Use jebm.StepAlbedo") as caught:
            differentiate()
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "model",
    [
        zonal(albedo=lambda x, T: jnp.where(T < -10, 0.3 - 1e-3 * (T + 10), 0.3)),
        zonal(albedo=lambda x, T: jnp.where(x > 0.9, 0.6, 0.3)),
        zonal(albedo=lambda x, T: jnp.interp(T, jnp.array([-11.0, -9]), jnp.array([0.6, 0.3]))),
        jebm.SphereEBM(1, forcing=lambda t: jnp.where(t > 0.5, 4.0, 0.0)),
    ],
)
@pytest.mark.slow(optimised=False)
def test_a_kink_a_fixed_step_and_a_located_jump_pass_in_silence(model):
    assert jax.eval_shape(jax.grad(final), model).S0.shape == ()


def test_a_jump_that_is_not_differentiated_passes_in_silence():
    assert jax.eval_shape(final, zonal(albedo=step_albedo)).shape == ()
    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.eval_shape(lambda: jebm.ensemble([1.0, 2.0], thermostat))
    assert not caught


def test_the_error_of_a_derived_quantity_announces_a_jump():
    model = jebm.GlobalEBM(forcing=Onset(jnp.asarray(0.55)))
    observed = jnp.array([0.5, 0.6])
    result = jebm.fit(model, lambda m: jnp.full(2, m.forcing.year), observed, ["forcing.year"])
    with pytest.warns(UserWarning, match="jumps"):
        result.derived(final)
