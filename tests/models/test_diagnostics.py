"""Radiation, albedo, transport and ice, against formulas and against the run's own budget."""

import jax
import numpy as np
import pytest
import xarray as xr
from checks import assert_gradients_agree, assert_order

import jebm

LATITUDES = np.array([-70.0, -20, 0, 35, 80])
CIRCLE = 2 * np.pi * 6.371e6**2 / 1e15


def p2(latitudes):
    return 1.5 * np.sin(np.radians(latitudes)) ** 2 - 0.5


def test_an_equilibrium_has_norths_two_mode_diagnostics():
    state = jebm.ZonalEBM(albedo=0.3, modes=4).equilibrium(10.0)
    absorbed, x = 0.7 * 1365.2 / 4, np.sin(np.radians(LATITUDES))
    contrast = -0.48 * absorbed / (2 + 6 * 0.555)
    np.testing.assert_allclose(state.asr(LATITUDES), absorbed * (1 - 0.48 * p2(LATITUDES)))
    np.testing.assert_allclose(state.olr(LATITUDES), absorbed + 2 * contrast * p2(LATITUDES))
    np.testing.assert_allclose([state.albedo(), *state.albedo(LATITUDES)], 0.3)
    expected = -CIRCLE * 0.555 * (1 - x**2) * 3 * contrast * x
    np.testing.assert_allclose(state.heat_transport(LATITUDES), expected, atol=1e-12)
    np.testing.assert_allclose(
        state.heating("transport", LATITUDES), -6 * 0.555 * contrast * p2(LATITUDES)
    )


@pytest.mark.parametrize(
    "parts",
    [
        {"D": jebm.MoistDiffusivity()},
        pytest.param({"transport": jebm.BudykoTransport()}, marks=pytest.mark.slow),
    ],
)
def test_the_transport_is_the_integral_of_the_imbalance(parts):
    state = jebm.ZonalEBM(albedo=jebm.P2Albedo(0.3, 0.078), modes=24, **parts).equilibrium(10.0)
    x = np.linspace(-1, 1, 4001)
    middles, edges = (np.degrees(np.arcsin(a)) for a in ((x[1:] + x[:-1]) / 2, x[1:]))
    imbalance = np.cumsum(state.asr(middles) - state.olr(middles)) * CIRCLE / 2000
    np.testing.assert_allclose(state.heat_transport(edges), imbalance, atol=1e-5)


@pytest.mark.slow(optimised=False)
def test_the_local_budget_closes_to_the_methods_order():
    ocean = jebm.OceanMemory(jebm.Exponential(2), 0.7)
    model = jebm.ZonalEBM(modes=4, albedo=0.3, ocean_memory=ocean, forcing=lambda t: 10 * t)
    errors = []
    for dt in (0.02, 0.01):
        run = model.run(1, dt)
        heating = sum(run.heating(name, LATITUDES) for name in model.all_processes)
        warming = 1.325 * np.gradient(run.temperature(LATITUDES), dt, axis=0)
        errors.append(np.abs(heating - warming)[round(0.8 / dt)].max())
    assert_order(errors, 2, 0.15)


def test_the_dataset_has_the_diagnostics_and_a_file_only_on_request(tmp_path):
    run = jebm.ZonalEBM(modes=8).run(0.2, 0.1)
    dataset = run.to_xarray(LATITUDES)
    assert dataset.olr.standard_name == "toa_outgoing_longwave_flux"
    np.testing.assert_allclose(dataset.olr, 210 + 2 * dataset.temperature)
    np.testing.assert_array_equal(dataset.albedo == 0.62, dataset.temperature < -10)
    np.testing.assert_allclose(dataset.net_flux, run.asr() - run.olr())
    np.testing.assert_allclose(dataset.ice_fraction[0], 1 - 0.7**0.5, rtol=1e-5)  # of 12 − 40 P₂
    jebm.save_run(run, tmp_path / "run.nc")
    assert "olr" not in xr.load_dataset(tmp_path / "run.nc")


@pytest.mark.slow(optimised=False)
def test_the_spheres_diagnostics_converge_to_those_of_a_given_state():
    start = lambda x: 12 - 40 * (1.5 * x[2] ** 2 - 0.5)
    x, errors = np.sin(np.radians(LATITUDES)), []
    for refinements in (3, 4):
        model = jebm.SphereEBM(refinements, D=0.5, albedo=jebm.StepAlbedo())
        run = model.run(0.01, initial=start)
        errors.append(np.abs(run.heat_transport(LATITUDES)[0] - CIRCLE * 60 * x * (1 - x**2)).max())
    assert errors[1] < min(0.03, errors[0] / 3)
    np.testing.assert_allclose(run.ice_fraction[0], 1 - 0.7**0.5, rtol=0.01)
    earth = jebm.SphereEBM.preset("reanalysis", 1).run(0.01).to_xarray([0, 85], [0, 90])
    np.testing.assert_allclose(earth.asr.sel(lat=85), 0, atol=1e-12)
    assert 0.1 < earth.albedo[0, 0, 0] < earth.albedo[0, 1, 0] < 1


@pytest.mark.slow(optimised=False)
def test_diagnostics_have_derivatives():
    def total(model):
        run = model.run(1, 0.05)
        parts = run.heat_transport(40.0, "latent"), run.olr(20.0), run.albedo(), run.ice_fraction
        return sum(part[-1] for part in parts)

    model = jebm.ZonalEBM(modes=12, D=jebm.MoistDiffusivity())
    assert_gradients_agree(model, total, ["D.relative_humidity", "albedo.Tf", "S0"], rtol=1e-5)
    assert jax.vmap(lambda B: jebm.GlobalEBM(B=B).run(1, 0.5))(np.ones(2)).olr().shape == (2, 3)


def test_what_a_model_cannot_give_is_named():
    with pytest.raises(ValueError, match=r"relative_humidity must be in \[0, 1\].*80% is 0.8"):
        jebm.MoistDiffusivity(relative_humidity=80)
    run = jebm.GlobalEBM().run(1, 0.5)
    for call, message in (
        (run.asr, "no process 'shortwave'"),
        (run.ice_thickness, "Only a model with a SeaIce"),
        (lambda: run.heat_transport(30), "has no transport"),
    ):
        with pytest.raises(ValueError, match=message):
            call()
