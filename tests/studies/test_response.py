import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy import integrate, signal, special
from scipy.linalg import expm

import jebm
from jebm.models.budget import ZETTAJOULES
from jebm.studies.response import covariances

FREQUENCIES = np.append(0, np.geomspace(1e-4, 30, 23))
B, C, COUPLING = 1.1, 7.0, 0.9


def gaussian(s, center=5.0, width=0.7):
    def unscaled(s):
        z = (s * width**2 - center) / (width * 2**0.5)
        return mpmath.exp(z**2 - center**2 / (2 * width**2)) * mpmath.erfc(z)

    return unscaled(s) / unscaled(0)


def heavy_tail(s, timescale=20.0, exponent=0.4):
    z = s * timescale
    return exponent * mpmath.exp(z) * mpmath.expint(1 + exponent, z) if s else 1


def cut_gamma(shape, rate, horizon):
    """The transform of lag^(shape − 1) e^(−rate · lag) up to the horizon, over its mass."""

    def unscaled(s):
        return mpmath.hyp1f1(shape, shape + 1, -(s + rate) * horizon)

    return lambda s: unscaled(s) / unscaled(0)


CLOSED_FORMS = {
    "exponentials": (
        jebm.Exponential([8.0, 250.0], [3.0, 1.0]),
        lambda s: 0.75 / (1 + 8 * s) + 0.25 / (1 + 250 * s),
    ),
    "cut exponential": (jebm.Exponential(8.0, horizon=10), cut_gamma(1, 1 / 8, 10)),
    "gamma": (jebm.Gamma(2.5, 3.0), lambda s: (1 + 3 * s) ** -2.5),
    "cut gamma": (jebm.Gamma(0.6, 3.0, horizon=12), cut_gamma(0.6, 1 / 3, 12)),
    "power law": (jebm.PowerLaw(0.3, horizon=50), cut_gamma(0.3, 0, 50)),
    "delay": (jebm.Delay(2.3, horizon=4), lambda s: mpmath.exp(-2.3 * s)),
    "gaussian": (jebm.Gaussian(5.0, 0.7), gaussian),
    "heavy tail": (jebm.HeavyTail(20.0, 0.4), heavy_tail),
    "spline": (jebm.SplineKernel(-np.arange(6.0), horizon=30), cut_gamma(1, 0.1, 30)),
    "function": (jebm.Kernel(lambda lag: lag * jnp.exp(-lag), horizon=9), cut_gamma(2, 1, 9)),
}
QUICK = ("exponentials", "gamma", "delay", "heavy tail", "power law")


def with_ocean(kernel, **options):
    ocean = jebm.OceanMemory(kernel, COUPLING, efficacy=1.3)
    return jebm.GlobalEBM(B=B, heat_capacity=C, ocean_memory=ocean, **options)


@pytest.mark.parametrize(
    "name", [n if n in QUICK else pytest.param(n, marks=pytest.mark.slow) for n in CLOSED_FORMS]
)
def test_the_transfer_function_is_its_closed_form(name):
    kernel, exact = CLOSED_FORMS[name]
    s = 2j * np.pi * FREQUENCIES
    transform = np.array([complex(exact(mpmath.mpc(rate))) for rate in s])
    expected = 1 / (C * s + B + 1.3 * COUPLING * (1 - transform))
    found = jebm.linear_response(with_ocean(kernel)).transfer(FREQUENCIES)
    np.testing.assert_allclose(found, expected, rtol=1e-7)


def two_boxes(timescale=40.0):
    """The rates of the surface and the deep box, and the net flux and the heat from their state."""
    felt = 1.3 * COUPLING
    rates = np.array([[-(B + felt) / C, felt / C], [1 / timescale, -1 / timescale]])
    flux = np.array([-B - 0.3 * COUPLING, 0.3 * COUPLING])
    heat = ZETTAJOULES * np.array([C, COUPLING * timescale])
    return rates, {"global_mean": np.array([1, 0]), "net_flux": flux, "heat_content": heat}


@pytest.mark.parametrize("output", ["global_mean", "net_flux", "heat_content"])
def test_the_responses_in_time_are_those_of_the_matrix_exponential(output):
    rates, readouts = two_boxes()
    readout, push, direct = readouts[output], np.array([1 / C, 0]), output == "net_flux"
    response = jebm.linear_response(with_ocean(jebm.Exponential(40.0)), output=output)
    times = np.array([0, 0.01, 1, 7.3, 100, 2000])
    impulses = np.array([expm(rates * t) @ push for t in times])
    steps = np.linalg.solve(rates, (impulses - push).T).T @ readout + direct
    scale = np.abs(steps).max()
    np.testing.assert_allclose(response.step(times), steps, atol=1e-8 * scale)
    np.testing.assert_allclose(response.impulse(times), impulses @ readout, atol=1e-8 * scale)
    assert response.step(-1.0) == 0 == response.impulse(-1.0)
    settled = direct - readout @ np.linalg.solve(rates, push)
    assert response.transfer(0.0) == pytest.approx(settled, abs=1e-8 * scale)

    forcing = np.random.default_rng(0).normal(1, 1, 60)
    for dt in (0.02, 1, 25):
        state, expected = np.zeros(2), []
        for value in forcing:
            goal = -np.linalg.solve(rates, push * value)
            change = (expm(rates * dt) - np.eye(2)) @ (state - goal)
            expected.append(readout @ (goal + np.linalg.solve(rates, change) / dt) + direct * value)
            state = state + change
        scale = np.abs(expected).max()
        np.testing.assert_allclose(response(forcing, dt), expected, atol=1e-8 * scale)


def delayed(strength, lag=2.0):
    late = jebm.DelayedFeedback(jebm.Delay(lag, horizon=3), strength)
    return jebm.GlobalEBM(B=0, heat_capacity=1, processes={"late": late})


def test_a_delay_has_the_response_of_the_method_of_steps():
    def integral(t, order):  # of the impulse response of T′ = −0.6 T(t − 2), so many times
        n = np.arange(30)[:, None]
        return (
            (-0.6) ** n * np.maximum(t - 2 * n, 0) ** (n + order) / special.factorial(n + order)
        ).sum(0)

    response, times = jebm.linear_response(delayed(0.6)), np.arange(0.25, 30, 0.25)
    np.testing.assert_allclose(response.step(times), integral(times, 1), atol=1e-5)
    means = np.diff(integral(np.arange(31.0), 2))
    np.testing.assert_allclose(response(np.ones(30)), means, atol=1e-6)


def test_an_unstable_state_is_refused_and_under_a_trace_is_not_ok():
    # T′ = −a T(t − 2) loses its stability at a = π / 4, and again at five times that.
    strengths = np.pi / 4 * np.array([-0.1, 0.5, 0.99, 1.01, 3, 6])
    found = jax.vmap(lambda a: jebm.linear_response(delayed(a)))(strengths)
    np.testing.assert_array_equal(found.ok, [False, True, True, False, False, False])
    np.testing.assert_array_equal(np.isfinite(found.transfer(0.1)), found.ok)
    with pytest.raises(ValueError, match="not stable"):
        jebm.linear_response(delayed(0.8))


def test_a_fractional_order_has_the_response_of_mittag_leffler():
    response = jebm.linear_response(jebm.GlobalEBM(B=B, heat_capacity=C, order=0.5))
    times = np.array([0.01, 1, 30, 1000])
    exact = (1 - special.erfcx(B / C * times**0.5)) / B
    np.testing.assert_allclose(response.step(times), exact, rtol=1e-8)
    assert response.transfer(0.0) == pytest.approx(1 / B, rel=1e-12)
    means = [
        integrate.quad(lambda t: (1 - special.erfcx(B / C * t**0.5)) / B, year, year + 1)[0]
        for year in range(20)
    ]
    np.testing.assert_allclose(response(np.ones(20)), means, rtol=1e-7)


def test_the_spectrum_and_the_covariance_are_those_of_one_box():
    noise = [jebm.WhiteNoise(0.5, radiative=False), jebm.RedNoise(0.3, 2.0)]
    response = jebm.linear_response(jebm.GlobalEBM(B=B, heat_capacity=C, noise=noise))
    f = np.geomspace(1e-9, 1e8, 1000)
    variance = 0.5**2 / (2 * B * C) + 0.3**2 * 2 / (B * (C + 2 * B))
    assert np.trapezoid(response.spectrum(f) * f, np.log(f)) == pytest.approx(variance, rel=1e-6)

    # The box's memory is here much longer than the lags.
    slow = jebm.GlobalEBM(B=B, heat_capacity=5000.0, noise=jebm.WhiteNoise(0.5))
    x, lags = B / 5000, np.arange(1, 300)
    own = 2 * (x + np.expm1(-x)) / x**2
    expected = (
        np.append(own, np.exp(-x * lags) * (2 * np.sinh(x / 2) / x) ** 2) * 0.125 / (B * 5000)
    )
    found = covariances(jebm.linear_response(slow), 1.0, 300)
    np.testing.assert_allclose(found[:, 0, 0], expected, rtol=1e-9)


def test_only_radiative_noise_is_part_of_the_net_flux():
    f, s = FREQUENCIES, 2j * np.pi * FREQUENCIES
    for radiative in (True, False):
        noise = jebm.WhiteNoise(0.5, radiative=radiative)
        model = jebm.GlobalEBM(B=B, heat_capacity=C, noise=noise)
        expected = 2 * 0.25 * np.abs(radiative - B / (C * s + B)) ** 2
        found = jebm.linear_response(model, output="net_flux").spectrum(f)
        np.testing.assert_allclose(found, expected, atol=1e-12)


def icy(**options):
    ice = jebm.IceMemory(jebm.Gaussian(2.0, 0.5, horizon=5))
    ocean = jebm.OceanMemory(jebm.Exponential(10.0), 0.7, asymmetry=-1.0)
    parts = {"albedo": jebm.SmoothAlbedo(), "ice_memory": ice, "ocean_memory": ocean}
    return jebm.ZonalEBM(**{**parts, "heat_capacity": 4, "modes": 12, **options})


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize("albedo", [jebm.SmoothAlbedo(), jebm.StepAlbedo()])
def test_the_zonal_step_response_is_that_of_a_small_step_in_a_run(albedo):
    model, latitudes = icy(albedo=albedo), [-70.0, 0.0, 45.0]
    state = model.equilibrium()
    up, down = (
        jebm.replace(model, {"forcing": size}).run(40, 0.01, initial=state, save_every=10)
        for size in (0.01, -0.01)
    )
    for output in ("global_mean", "net_flux", "heat_content", "ice_edge", latitudes):
        high, low = (
            getattr(run, output) if isinstance(output, str) else run.temperature(np.array(output))
            for run in (up, down)
        )
        expected = (high - low) / 0.02
        found = jebm.linear_response(model, state, output).step(up.times)
        np.testing.assert_allclose(found, expected, atol=1e-3 * np.abs(expected).max())


@pytest.mark.slow
def test_the_zonal_spectrum_is_that_of_a_long_noisy_run():
    noise = [jebm.WhiteNoise(0.2), jebm.RedNoise(0.3, 1.0, lambda x: jnp.stack([x, x**2]))]
    model = icy(noise=noise)
    run = model.run(40_000, 0.05, initial=model.equilibrium(), save_every=2, key=jax.random.key(0))
    f, found = signal.welch(np.asarray(run.temperature(60.0)), 10, nperseg=4000)
    ratios = found / jebm.linear_response(model, output=60.0).spectrum(f)
    for low, high in ((0.005, 0.03), (0.03, 0.1), (0.1, 0.3), (0.3, 0.8)):
        # Each band holds so many independent estimates.
        allowed = 3.5 / np.sqrt((high - low) * 40_000) + 0.01
        assert ratios[(f > low) & (f <= high)].mean() == pytest.approx(1, abs=allowed)


class DeepLayer(jebm.AbstractProcess):
    timescale: float

    def fields(self, s):
        return {"deep": s.T}

    def tendencies(self, s):
        return {"deep": (s.T - s.fields["deep"]) / self.timescale}

    def heating(self, s):
        return -COUPLING * (s.T - s.fields["deep"])


def test_a_field_responds_as_the_memory_that_it_stands_for():
    model = jebm.GlobalEBM(B=B, heat_capacity=C, processes={"deep": DeepLayer(40.0)})
    s = 2j * np.pi * FREQUENCIES
    deep = 1 / (1 + 40 * s)
    expected = ZETTAJOULES * (C + COUPLING * 40 * deep) / (C * s + B + COUPLING * (1 - deep))
    found = jebm.linear_response(model, output="heat_content").transfer(FREQUENCIES)
    np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.slow(optimised=False)
def test_derivatives_agree_in_both_modes_and_with_differences():
    paths = ["B", "albedo.ai", "ice_memory.kernel.center", "ocean_memory.coupling", "noise.std"]
    model = icy(noise=jebm.WhiteNoise(0.4), modes=6)
    state = model.equilibrium()

    @jax.jit
    def numbers(values):
        # The state is that of the first values, and must follow these.
        response = jebm.linear_response(
            jebm.replace(model, dict(zip(paths, values, strict=True))), state
        )
        parts = response.step(8.0), response.spectrum(0.2), response(np.ones(5))[-1]
        return jnp.stack([*parts, response.transfer(0.1).imag, response.impulse(3.0)])

    values = np.array([2.0, float(model.albedo.ai), 2.0, 0.7, 0.4])
    steps = 1e-4 * np.eye(len(values))
    expected = np.array([(numbers(values + h) - numbers(values - h)) / 2e-4 for h in steps]).T
    for derivative in (jax.jacfwd, jax.jacrev):
        np.testing.assert_allclose(derivative(numbers)(values), expected, rtol=1e-4, atol=1e-6)


def test_a_response_keeps_the_kernel_that_it_was_made_with():
    scale = [2.0]
    model = with_ocean(jebm.Kernel(lambda lag: jnp.exp(-lag / scale[0]), horizon=90))
    response = jebm.linear_response(model)
    scale[0] = 4.0
    for found, timescale in ((response, 2), (jebm.linear_response(model), 4)):
        s = 0.2j * np.pi
        expected = 1 / (C * s + B + 1.3 * COUPLING * (1 - 1 / (1 + timescale * s)))
        assert found.transfer(0.1) == pytest.approx(expected, rel=1e-8)


@pytest.mark.slow(optimised=False)
def test_a_response_has_a_table_and_a_picture():
    model = jebm.ZonalEBM(albedo=0.3, modes=3, noise=jebm.WhiteNoise(0.5))
    response = jebm.linear_response(model, output=[0, 60])
    times, frequencies = response.to_dataframe(), response.to_dataframe("frequency")
    assert times.loc[1.0, ("step", "60°")] == pytest.approx(-np.expm1(-2 / 1.325) / 2)
    assert frequencies.gain.iloc[0, 0] == pytest.approx(0.5, rel=1e-4)
    assert [len(ax.lines) for ax in response.plot().figure.axes] == [2] * 4
    assert "60°" in response._repr_html_()


def test_what_has_no_linear_response_is_refused():
    with pytest.raises(ValueError, match="has seasons"):
        jebm.linear_response(jebm.ZonalEBM(insolation=jebm.SeasonalInsolation()))
    with pytest.raises(ValueError, match="not a SphereEBM"):
        jebm.linear_response(jebm.SphereEBM(1))
    with pytest.raises(ValueError, match="no ice edge"):
        jebm.linear_response(jebm.GlobalEBM(), output="ice_edge")
    with pytest.raises(ValueError, match="latitudes or one of"):
        jebm.linear_response(jebm.GlobalEBM(), output="warming")
    response = jebm.linear_response(with_ocean(jebm.Exponential(40.0)))
    with pytest.raises(ValueError, match="needs a model with noise"):
        response.spectrum(0.1)
    with pytest.raises(ValueError, match="a value for each step"):
        response(jebm.embedded_forcing())
    narrow = jebm.Kernel(lambda lag: 0.01 + jnp.exp(-(((lag - 5.1) / 0.2) ** 2)), horizon=1000)
    with pytest.raises(ValueError, match="too narrow"):
        jebm.linear_response(with_ocean(narrow))
    assert not jax.jit(lambda: jebm.linear_response(with_ocean(narrow)).ok)()


def test_a_member_whose_noise_is_out_of_range_is_not_ok():
    def response(timescale):
        return jebm.linear_response(jebm.GlobalEBM(noise=jebm.RedNoise(0.3, timescale)))

    assert jax.vmap(response)(jnp.array([1.0, -1.0])).ok.tolist() == [True, False]
