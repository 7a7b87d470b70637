import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jebm

W = 2 * np.pi
HEAVY = jebm.HeavyTail(30, 0.3)


def fourier(density):
    cosine, sine = (quad(density, 0, np.inf, weight=kind, wvar=W)[0] for kind in ("cos", "sin"))
    return cosine - 1j * sine


@pytest.mark.parametrize(
    ("kernel", "transform"),
    [
        (jebm.Exponential(300), 1 / (1 + 300j * W)),
        (jebm.Gamma(0.52, 200), (1 + 200j * W) ** -0.52),
        (HEAVY, fourier(lambda s: 0.01 * (1 + s / 30) ** -1.3)),
        (jebm.Delay(2 + 1 / 72, horizon=3), np.exp(-1j * W / 72)),
    ],
)
def test_a_periodic_series_gets_the_transform_at_second_order(kernel, transform):
    errors = []
    for steps in (24, 48):
        wave = np.exp(1j * W * np.arange(steps) / steps)
        result = jebm.convolve(kernel, 5 + wave.real, 1 / steps, periodic=True)
        errors.append(np.abs(result - 5 - (transform * wave).real).max() / abs(transform))
    assert errors[1] < 3e-3
    assert abs(np.log2(errors[0] / errors[1]) - 2) < 0.25


def test_a_ramp_after_a_constant_is_exact_along_the_first_axis():
    t = 0.1 * np.arange(30)
    ramps = 2 + t[:, None, None] * np.arange(6.0).reshape(1, 2, 3)
    for kernel, expected in (
        (jebm.Exponential(0.7), 2 + t + 0.7 * np.expm1(-t / 0.7)),
        (jebm.Gamma(2, 1), t + (2 + t) * np.exp(-t)),
        (jebm.Delay(0.25, horizon=5), 2 + np.maximum(t - 0.25, 0)),
        (jebm.PowerLaw(2), t**2 + t**3 / 6),
        (jebm.Kernel(lambda s: s), t**2 + t**3 / 6),
    ):
        np.testing.assert_allclose(jebm.convolve(kernel, ramps, 0.1)[:, 0, 1], expected, atol=1e-12)
    np.testing.assert_allclose(jebm.convolve(HEAVY, [3], 1), [3])


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.slow(optimised=False)
def test_derivatives_in_the_shape_and_scale_of_a_gamma_kernel(periodic):
    series = np.random.default_rng(0).normal(size=6)

    @jax.jit
    def output(numbers):
        return jebm.convolve(jebm.Gamma(*numbers), series, 0.25, periodic)[4]

    # The scale lies on a step, where the series for the first cell ends.
    at, gradient = jnp.array([0.4, 0.25]), jax.jit(jax.grad(output))
    for function, derivative in ((output, gradient), (gradient, jax.jit(jax.jacfwd(gradient)))):
        differences = [(function(at + d) - function(at - d)) / 2e-6 for d in 1e-6 * np.eye(2)]
        np.testing.assert_allclose(derivative(at), differences, rtol=1e-6)
    np.testing.assert_allclose(jax.jit(jax.jacfwd(output))(at), gradient(at), rtol=1e-11)


def test_a_sharp_peak_beyond_the_summed_periods_is_warned_of():
    with pytest.warns(UserWarning, match="Give it a horizon"):
        jebm.convolve(jebm.Gaussian(100, 0.1), [0, 1, 0, -1], 0.25, periodic=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((jnp.exp, [1, 2], 1), "must be a kernel"),
        ((HEAVY, 1.0, 1), "must be a series"),
        ((HEAVY, [1, np.nan], 1), "values must be finite"),
        ((HEAVY, [1, 2], 0), "dt must be positive"),
        ((jebm.PowerLaw(0.5), [1, 2], 1, True), "needs a horizon for a periodic"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        jebm.convolve(*arguments)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "threshold", "rmse"),
    [
        ("None", -17, 11),
        ("Exponential", -10.5, 1.8),
        ("Exponential, with a weight", -10.4, 0.31),
        ("Gamma", -10.4, 0.27),
    ],
)
def test_the_observed_ice_edge_determines_a_kernel(real_data, name, threshold, rmse):
    """The expected values are from a separate regression on the same files."""
    from experiments.fits import ice_kernel

    temperature, edge = ice_kernel.observations(real_data)
    result = ice_kernel.fitted(name, temperature, edge)
    assert result.converged
    np.testing.assert_allclose(result.values["Tf"], threshold, rtol=0.03)
    np.testing.assert_allclose(ice_kernel.rmse(result, edge), rmse, rtol=0.05)
