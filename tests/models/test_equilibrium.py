import exact
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree
from scipy.special import lambertw

import jebm


@pytest.mark.slow(optimised=False)
def test_the_equilibrium_and_its_derivatives_are_the_exact_ones():
    model = jebm.ZonalEBM()
    state = model.equilibrium()
    np.testing.assert_allclose(state.global_mean, exact.global_mean(), atol=2e-3)
    slopes = jebm.sensitivity(model, lambda m: m.equilibrium().global_mean, ["S0", "albedo.ai"])
    by_S0 = (exact.global_mean(S0=1365.21) - exact.global_mean(S0=1365.19)) / 0.02
    by_ai = (exact.global_mean(ai=0.6201) - exact.global_mean(ai=0.6199)) / 0.0002
    np.testing.assert_allclose(list(slopes.values()), [by_S0, by_ai], rtol=0.01)


def test_a_guess_selects_the_state_and_the_roots_tell_its_stability():
    model = jebm.ZonalEBM()
    snowball, small_cap = (
        model.equilibrium(-50),
        model.equilibrium(lambda x: 15.8 - 27 * (1.5 * x**2 - 0.5)),
    )
    np.testing.assert_allclose(snowball.global_mean, (1365.2 / 4 * 0.38 - 210) / 2)
    np.testing.assert_allclose(snowball.roots(3), -(2 + 0.555 * np.array([0, 2, 6])) / 1.325)
    assert snowball.stable
    assert 79.2 < small_cap.ice_edge[1] < 90
    assert not small_cap.stable


@pytest.mark.slow(optimised=False)
def test_an_equilibrium_with_memory_stays_put():
    model = jebm.ZonalEBM(
        forcing=jebm.Forcing([1850.5, 1900.5], [-3, -3]),
        ice_memory=jebm.IceMemory(jebm.Gaussian(5.0, 1.0, horizon=10.0)),
        ocean_memory=jebm.OceanMemory(jebm.HeavyTail(20.0, 0.5), 0.7, asymmetry=-1),
    )
    state = model.equilibrium()
    run = model.run(20, initial=state)
    np.testing.assert_allclose(run.global_mean, state.global_mean, atol=1e-9)
    np.testing.assert_allclose(run.ice_edge[-1], state.ice_edge, atol=1e-7)
    caps = 1 - np.sin(np.deg2rad(state.ice_edge[1]))
    np.testing.assert_allclose([state.ice_fraction, run.ice_fraction[-1]], caps, atol=1e-9)


def cloudy(kernel):
    """A global model whose albedo rises with the remembered temperature: a feedback of −10."""
    albedo = lambda x, T: 0.3 + T * 10 / (1365.2 / 4)
    return jebm.ZonalEBM(albedo=albedo, ice_memory=jebm.IceMemory(kernel), modes=1)


def test_the_roots_of_a_delay_are_lamberts():
    a, b, lag = 2 / 1.325, 10 / 1.325, 1.3
    expected = [lambertw(-b * lag * np.exp(a * lag), k) / lag - a for k in (0, -1, 1, -2)]
    np.testing.assert_allclose(
        cloudy(jebm.Delay(lag, horizon=2)).equilibrium(0).roots(4), expected, rtol=1e-6
    )


@pytest.mark.parametrize(
    "kernel",
    [jebm.Gaussian(1.0, 0.2), jebm.Exponential([0.3, 0.4]), jebm.HeavyTail(2.0, 6.0)],
    ids=repr,
)
def test_oscillating_roots_solve_the_characteristic_equation(kernel):
    root = next(root for root in cloudy(kernel).equilibrium(0).roots(60) if root.imag > 0.1)
    # The Laplace transform of a kernel that decays slowly converges along a turned ray.
    if isinstance(kernel, jebm.HeavyTail):
        lag = np.linspace(0, 30, 300_001) * np.exp(-1j * min(np.angle(root), 2.0))
        density = 3 * (1 + lag / 2) ** -7.0
    else:
        lag = np.linspace(0, 60, 600_001)
        density = np.asarray(kernel.normalized()(lag))
    transform = np.trapezoid(density * np.exp(-root * lag), lag)
    assert abs(1.325 * root + 2 + 10 * transform) < (
        0.05 if isinstance(kernel, jebm.HeavyTail) else 1e-3
    )


@pytest.mark.slow(optimised=False)
def test_the_periodic_state_repeats_and_is_where_runs_end():
    model = jebm.ZonalEBM(
        insolation=jebm.DailyInsolation(),
        S0=1340,
        heat_capacity=4,
        ice_memory=jebm.IceMemory(jebm.Gaussian(0.5, 0.2, horizon=1.2), 0.5),
        ocean_memory=jebm.OceanMemory(jebm.Exponential(3.0), 0.7),
        modes=12,
    )
    state = model.equilibrium()
    year = state.cycle.solution.coefficients
    np.testing.assert_allclose(
        model.run(1, start=1850, initial=state).solution.coefficients, year, atol=1e-8
    )
    np.testing.assert_allclose(model.run(250).solution.coefficients[-101:], year, atol=1e-7)
    assert np.ptp(state.cycle.ice_edge[:, 1]) > 3
    with pytest.raises(ValueError, match="season"):
        model.run(1, start=0.5, initial=state)


@pytest.mark.slow(optimised=False)
def test_the_periodic_state_has_a_gradient_and_a_growth_rate():
    model = jebm.ZonalEBM(insolation=jebm.SeasonalInsolation(), albedo=jebm.SmoothAlbedo(), modes=6)
    paths = ["heat_capacity", "insolation.s1", "albedo.ai"]
    assert_gradients_agree(model, lambda m: m.equilibrium(dt=0.05).cycle.global_mean[3], paths)
    linear = jebm.replace(model, {"albedo": 0.3})
    np.testing.assert_allclose(linear.equilibrium().growth_rate, -2 / 1.325, rtol=0.01)


def test_sensitivity_and_transient_response_of_the_one_layer_model():
    model = jebm.ZonalEBM(albedo=0.3, B=1.2, heat_capacity=20, forcing=1.0, modes=1)
    np.testing.assert_allclose(jebm.climate_sensitivity(model), 3.93 / 1.2)
    tau, years = 20 / 1.2, np.linspace(60, 80, 2001)
    expected = np.trapezoid(3.7 / 70 / 1.2 * (years + tau * np.expm1(-years / tau)), years) / 20
    np.testing.assert_allclose(jebm.transient_response(model, 3.7), expected, rtol=1e-5)


def test_no_equilibrium_is_an_error_or_under_a_trace_a_flag():
    with pytest.raises(ValueError, match="no equilibrium near the guess"):
        jebm.ZonalEBM(B=0, albedo=0.3, modes=1).equilibrium(10)

    def state(B):
        return jebm.ZonalEBM(B=B, albedo=0.3, modes=1).equilibrium(10)

    slopes = jnp.array([2.0, 0.0])
    assert jax.vmap(state)(slopes).ok.tolist() == [True, False]
    gradient = jax.vmap(jax.grad(lambda B: state(B).global_mean))(slopes)
    np.testing.assert_allclose(gradient[0], -(1365.2 / 4 * 0.7 - 210) / 4)


class Tilting(jebm.AbstractProcess):
    """It makes the symmetric climate unstable, and favours one side very slightly."""

    def heating(self, state):
        tilt = 3 * state.mean(state.x * state.T)
        return state.x * (3.6 * tilt - 0.1 * tilt**3 + 1e-9)


@pytest.mark.slow(optimised=False)
def test_a_spin_up_does_not_rest_at_a_saddle_that_a_run_would_leave():
    options = {"albedo": 0.3, "B": 2.0, "D": 0.6, "heat_capacity": 1.0}
    state = jebm.ZonalEBM(modes=6, processes={"tilting": Tilting()}, **options).equilibrium()
    # The first mode obeys a' = (3.6 - B - 2D) a - 0.1 a³.
    np.testing.assert_allclose(state.coefficients[1], 2 / np.sqrt(3), rtol=1e-6)
    np.testing.assert_allclose(state.growth_rate, -0.8, rtol=1e-4)
