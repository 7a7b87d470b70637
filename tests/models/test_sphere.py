import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from checks import assert_gradients_agree, assert_order

import jebm
from experiments.peers import scipy_sphere

LAT, LON = np.arange(-85.0, 90, 10), np.arange(5.0, 360, 10)


def field(function):
    values = function(*np.meshgrid(LAT, LON, indexing="ij"))
    return xr.DataArray(values, {"lat": LAT, "lon": LON})


def test_the_default_run_equals_an_independent_one_in_scipy():
    model = jebm.SphereEBM(2)
    np.testing.assert_allclose(
        model.run(2).solution.coefficients[-1], scipy_sphere.final_state(model, 2), atol=1e-8
    )


def test_the_embedded_surface_is_the_earths():
    model = jebm.SphereEBM(4)
    _, land, ice = model.geography.at(model.space)
    np.testing.assert_allclose(model.space.mean(land), 0.29, atol=0.005)
    places = jebm.spaces.icosphere.unit_vectors(
        [23, 0, 73, -80, 63, 64], [10, -150, -40, 90, 100, -19]
    )
    nearest = np.argmax(places.T @ model.space.x, axis=1)
    assert np.round(land[nearest][:5]).tolist() == [1, 0, 1, 1, 1]
    assert np.round(ice[nearest]).tolist() == [0, 0, 1, 1, 0, 0]


@pytest.mark.slow(optimised=False)
def test_the_energy_budget_closes_at_every_implicit_step():
    model = jebm.SphereEBM(2, co2=500)
    run, space = model.run(1, method=jebm.ImplicitEuler()), model.space
    heat = (
        run.solution.coefficients
        @ space.load(model.heat_capacity.on(model.geography.at(model.space)))
        / space.weights.sum()
    )
    np.testing.assert_allclose(np.diff(heat) / 0.01, run.net_flux[1:], atol=1e-7)


@pytest.mark.slow(optimised=False)
def test_zonal_coefficients_converge_to_the_zonal_model():
    parts = {
        "S0": 1330,
        "A": 210,
        "B": 2,
        "D": 0.555,
        "heat_capacity": 1.325,
        "albedo": jebm.StepAlbedo(),
    }
    parts |= {
        "insolation": jebm.SeasonalInsolation(),
        "ocean_memory": jebm.OceanMemory(jebm.HeavyTail(5, 1), 1, -1),
    }
    zonal = (
        jebm.ZonalEBM(**parts, modes=96)
        .run(1, initial=lambda x: 20 - 50 * x**2)
        .temperature(LAT)[-1]
    )
    errors = []
    for refinements in (3, 4):
        run = jebm.SphereEBM(refinements, **parts).run(1, initial=lambda x: 20 - 50 * x[2] ** 2)
        errors.append(
            np.sqrt(np.mean((run.temperature(LAT[:, None], LON[None])[-1] - zonal[:, None]) ** 2))
        )
    assert_order(errors, 2, tolerance=0.25)
    assert errors[-1] < 0.05


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize("method", [jebm.BDF2(), jebm.ImplicitEuler(1e-13)], ids=["BDF2", "Euler"])
def test_gradients_carry_the_ice_feedback(method):
    model = jebm.SphereEBM(
        1,
        ice_memory=jebm.IceMemory(jebm.Gaussian(0.2, 0.1, horizon=0.5)),
        ocean_memory=jebm.OceanMemory(jebm.Exponential(3.0), 0.7),
    )
    paths = [
        "D.k0",
        "D.k1",
        "heat_capacity.water",
        "heat_capacity.land",
        "albedo.a0",
        "albedo.land_ice",
    ]
    paths += [
        "albedo.land_Tf",
        "albedo.sea_Tf",
        "ice_memory.kernel.center",
        "ocean_memory.kernel.timescale",
        "co2",
    ]
    assert_gradients_agree(
        model, lambda m: m.run(10, method=method).global_mean[-30:].mean(), paths
    )


@pytest.mark.slow(optimised=False)
def test_the_co_albedo_follows_its_months_and_scales_the_co2_forcing():
    months = np.linspace(0.2, 0.75, 12)
    model = jebm.SphereEBM(
        0,
        S0=0,
        A=0,
        B=1,
        D=0,
        heat_capacity=1e-9,
        co2=600,
        albedo=jebm.CoAlbedo(months, 0, 0, 0, 0, 0, 0, width=1),
    )
    run = model.run(1, dt=1 / 24, start=1990)
    np.testing.assert_allclose(run.global_mean[3::2], 5.35 * np.log(2) * months[1:], rtol=1e-6)


@pytest.mark.slow(optimised=False)
def test_a_users_fields_are_used_and_survive_saving(tmp_path):
    model = jebm.SphereEBM(
        2,
        land=field(lambda lat, lon: lon < 180),
        ice=field(lambda lat, lon: 0 * lat),
        A=field(lambda lat, lon: 212.8 + lat / 10),
        D=0.05,
    )
    run = model.run(0.5, initial=field(lambda lat, lon: lat / 5))
    np.testing.assert_allclose(run.temperature(40, [90, 270])[0], 8, atol=0.1)
    over_land, at_sea = np.ptp(run.temperature(40, [90, 270]), axis=0)
    assert over_land > 5 * at_sea

    jebm.save_run(run, tmp_path / "run.nc")
    reopened = jebm.load_run(tmp_path / "run.nc")
    later = (start.model.run(0.5, initial=start).global_mean for start in (run, reopened))
    np.testing.assert_allclose(*later, rtol=1e-13)
    with xr.open_dataset(tmp_path / "run.nc") as dataset:
        np.testing.assert_allclose(
            dataset.temperature.sel(lat=41.25, lon=91.25), run.temperature(41.25, 91.25)
        )


def test_a_field_goes_to_the_mesh_and_back():
    space, smooth = (
        jebm.Icosphere(4),
        field(lambda lat, lon: np.cos(np.radians(lat)) * np.sin(np.radians(lon)) + 1),
    )
    coefficients = space.from_grid(smooth)
    np.testing.assert_allclose(space.to_grid(coefficients, LAT, LON)[1:-1], smooth[1:-1], atol=0.01)
    np.testing.assert_allclose(space.area_mean(coefficients), 1, atol=1e-4)


@pytest.mark.slow
def test_a_gradient_through_ten_years_at_five_refinements_fits_in_two_gigabytes():
    gradient = jax.jit(jax.grad(lambda m: jnp.mean(m.run(10).global_mean)))
    assert gradient.lower(jebm.SphereEBM()).compile().memory_analysis().temp_size_in_bytes < 2e9


@pytest.mark.slow
def test_the_fitted_preset_matches_both_reanalyses(real_data):
    from experiments.fits import reanalysis

    model = jebm.SphereEBM.preset("reanalysis")
    months = reanalysis.climatology(model)
    for name in reanalysis.FILES:
        assert reanalysis.rmse(model.space, months, jebm.read_field(real_data / name)) <= 4


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        (
            {"land": field(lambda lat, lon: np.where(lat > 80, np.nan, 0))},
            "land has 36 missing values",
        ),
        ({"land": field(lambda lat, lon: 0 * lat).sel(lat=slice(0, 90))}, "whole globe"),
        ({"land": field(lambda lat, lon: 0 * lat + 100)}, "share of each cell"),
        ({"land": np.zeros((18, 36))}, "jebm.read_field"),
        ({"co2": 0}, "co2 must be positive"),
        ({"A": 200, "radiation": jebm.StefanBoltzmann()}, "takes the place"),
    ],
)
def test_bad_input_is_named(parts, message):
    with pytest.raises(ValueError, match=message):
        jebm.SphereEBM(**parts)


@pytest.mark.slow(optimised=False)
@pytest.mark.parametrize("preset", ["average-sky", "reanalysis"])
def test_the_tables_for_quadratic_sunlight_equal_quadrature(preset):
    model = jebm.SphereEBM.preset(preset, 2, co2=450)
    hidden = jebm.replace(model, {"insolation": lambda x, t: model.insolation(x, t)})
    a, b = (m.run(0.3, start=0.6).solution.coefficients for m in (model, hidden))
    np.testing.assert_allclose(a, b, atol=1e-11)
