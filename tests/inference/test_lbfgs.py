"""Fits of thousands of values, which form no Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_order

import jebm

SIZE = 2562


def test_a_large_smooth_fit_is_the_solution_of_its_normal_equations():
    observed = np.sin(np.arange(SIZE) / 100) + np.random.default_rng(0).normal(0, 0.1, SIZE)
    found = jebm.fit(
        {"w": jnp.zeros(SIZE)},
        lambda model: model["w"],
        observed,
        ["w"],
        0.1,
        penalty=lambda model: 30 * (model["w"] - jnp.roll(model["w"], 1)),
    )
    damping = 1 + 9 * np.abs(1 - np.exp(2j * np.pi * np.fft.rfftfreq(SIZE))) ** 2
    np.testing.assert_allclose(
        found.values["w"], np.fft.irfft(np.fft.rfft(observed) / damping), atol=1e-3
    )
    assert found.converged
    assert not found.has_errors
    assert "no Laplace errors" in repr(found)
    for ask in (lambda: found.stderr, found.interval, lambda: found.sample(jax.random.key(0))):
        with pytest.raises(ValueError, match="no Laplace errors"):
            ask()


def test_lbfgs_backs_away_from_failures_and_says_when_they_stop_it():
    def fitted(observed, sigma=0.1):
        return jebm.fit(
            {"w": jnp.ones(1)},
            lambda model: jnp.where(model["w"] < 0.5, jnp.nan, jnp.log(model["w"])),
            np.array([observed]),
            ["w"],
            sigma,
            optimizer="lbfgs",
        )

    inside, beyond = fitted(np.log(0.55)), fitted(np.log(0.3))
    np.testing.assert_allclose(inside.values["w"], 0.55, rtol=1e-3)
    assert inside.converged
    assert not beyond.converged
    with pytest.raises(ValueError, match="needs sigma"):
        fitted(0.0, None)


def test_the_roughness_converges_to_the_mean_square_gradient():
    # The mean of |grad x²|² = 4x² (1 − x²) over the sphere is 8/15.
    fields = [jebm.MeshField(jebm.Icosphere(n).vertices[:, 0] ** 2) for n in (2, 3)]
    assert_order([abs(np.sum(np.square(f.roughness())) - 8 / 15) for f in fields], 2, 0.2)
    with pytest.raises(ValueError, match="No Icosphere has 100 vertices"):
        jebm.MeshField(np.zeros(100))


@pytest.mark.slow(optimised=False)
def test_a_twin_recovers_a_field_through_the_equilibrium():
    from experiments.fits import inversion

    found, truth = inversion.twin(1)
    assert found.converged
    assert np.std(found.model.A.values - truth) < 0.1 * np.std(truth)
