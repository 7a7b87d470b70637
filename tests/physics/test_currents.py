"""The sphere's q-flux, and the harmonics that describe one."""

import jax
import numpy as np
import pytest
import xarray as xr
from own_processes import DeepLayer
from scipy.special import sph_harm_y

import jebm
from jebm.data.serialize import encode, version_needed
from jebm.physics.surface import Surface
from jebm.spaces.icosphere import unit_vectors

NOWHERE = xr.DataArray(np.zeros((3, 4)), {"lat": [-90, 0, 90], "lon": [0, 90, 180, 270]})
# A linear planet that rests at 19 °C without currents.
LINEAR = {"A": 200, "B": 2, "D": 0.5, "albedo": 0.3, "insolation": jebm.AnnualInsolation(0)}


@pytest.mark.parametrize(("degree", "order"), [(0, 0), (1, -1), (4, 0), (5, 2), (20, 1), (20, -20)])
def test_a_harmonic_is_scipys(degree, order):
    latitudes, longitudes = np.linspace(-90, 90, 19), np.linspace(0, 777, 19)
    wave = sph_harm_y(degree, abs(order), np.deg2rad(90 - latitudes), np.deg2rad(longitudes))
    # SciPy's have Condon and Shortley's sign, and a unit integral of their squared modulus.
    wave *= (-1.0) ** order * np.sqrt(8 * np.pi if order else 4 * np.pi)
    field = jebm.Harmonics([(degree, order), (0, 0)], [2, 1])
    at = lambda x: field.on(Surface(x, None, None))
    for function in (at, jax.jit(at)):
        np.testing.assert_allclose(
            function(unit_vectors(latitudes, longitudes)),
            1 + 2 * (wave.imag if order < 0 else wave.real),
            atol=1e-10,
        )


def test_an_ocean_planet_has_the_exact_response_to_all_but_the_mean_of_its_q_flux():
    q_flux = jebm.Harmonics([(0, 0), (1, -1)], [50, 6 / 3**0.5])
    model = jebm.SphereEBM(2, land=NOWHERE, ice=NOWHERE, q_flux=q_flux, **LINEAR)
    # A heating of 6 along any axis warms by 6 / (B + 2 D) along it.
    exact = 19 + 2 * model.space.vertices[:, 1]
    np.testing.assert_allclose(model.equilibrium().coefficients, exact, atol=0.03)


@pytest.mark.slow(optimised=False)
def test_currents_move_heat_within_the_open_sea_and_are_stored(tmp_path):
    model = jebm.SphereEBM(0, q_flux=jebm.Harmonics([(1, 0)], [10]), **LINEAR)
    assert version_needed(encode(model)) == 2
    jebm.save_run(model.run(0.1, initial=19.0), tmp_path / "run.nc")
    run = jebm.load_run(tmp_path / "run.nc")
    np.testing.assert_allclose(run.heating("q_flux"), 0, atol=1e-12)
    sahara, arctic, north, south = run.heating("q_flux", [22, 88, 30, -30], [10, 0, 180, -130])[0]
    np.testing.assert_allclose([sahara, arctic, north - south], [0, 0, 10 * 3**0.5], atol=1e-10)
    assert run.coefficients[-1].max() > 19.05


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jebm.SphereEBM(0, q_flux=5), "q_flux must be a fixed pattern"),
        (lambda: jebm.SphereEBM(0, q_flux=lambda s: s.T), "q_flux must be a fixed pattern"),
        (
            lambda: jebm.SphereEBM(0, q_flux=NOWHERE, processes={"q_flux": DeepLayer(1, 1)}),
            "rename it",
        ),
        (lambda: jebm.Harmonics([(1, 0)], [1, 2]), r"a \(degree, order\) for each"),
        (lambda: jebm.Harmonics([(1, 2)], [1]), "An order of degree 1 must be at most 1"),
        (lambda: jebm.Harmonics([(1.5, 0)], [1]), "A degree must be a whole number"),
    ],
)
def test_bad_currents_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
