"""The sphere's steady and periodic states, and its mountains."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from checks import assert_gradients_agree, assert_order
from own_processes import DeepLayer

import jebm
from jebm.data.serialize import encode, version_needed
from jebm.physics.elevation import embedded_elevation
from jebm.solver.state import Variables
from jebm.spaces.icosphere import unit_vectors

LATITUDES = np.arange(-90.0, 91)
# A linear planet that absorbs 238 W m⁻² everywhere, and so rests at 19 °C.
LINEAR = {"A": 200, "B": 2, "D": 0.5, "albedo": 0.3, "insolation": jebm.AnnualInsolation(0)}


def zonal_field(values):
    coordinates = {"lat": LATITUDES, "lon": [0, 90, 180, 270]}
    return xr.DataArray(np.tile(values[:, None], 4), coordinates)


@pytest.fixture
def unoptimised():
    """On twelve vertices, all the time goes into compiling."""
    jax.config.update("jax_disable_most_optimizations", True)


# 1 + x kilometres high.
SLOPE = zonal_field(1000 * (1 + np.sin(np.deg2rad(LATITUDES))))


@pytest.mark.slow(optimised=False)
def test_a_sloping_planet_converges_to_its_exact_steady_state():
    # B (T − 19) = D ∇²(T + Γz), and ∇²x = −2x.
    errors = []
    for refinements in (1, 2):
        state = jebm.SphereEBM(refinements, elevation=SLOPE, lapse_rate=6, **LINEAR).equilibrium()
        exact = 19 - 2 * state.model.space.vertices[:, 2]
        errors.append(np.sqrt(np.mean((state.coefficients - exact) ** 2)))
    assert_order(errors, 2, tolerance=0.2)
    assert errors[1] < 0.5 * 0.3**2  # half the square of an edge's length
    np.testing.assert_allclose(state.heating("transport", 90, 0), -4, rtol=0.05)
    # What the north loses, 4 x in W m⁻², crosses the equator southwards.
    np.testing.assert_allclose(state.heat_transport(0), -4 * np.pi * 6.371**2 / 1e3, rtol=0.05)
    np.testing.assert_allclose(state.net_flux, 0, atol=1e-6)


@pytest.mark.slow(optimised=False)
def test_any_transport_sees_the_temperature_at_sea_level():
    def tendency(**parts):
        model = jebm.SphereEBM(0, elevation=SLOPE, lapse_rate=6, **LINEAR | parts)
        # The surface of a planet that is at 19 °C at sea level, where nothing is carried.
        u = 19 - model.lapse
        s = model.equation.state(model.space, 0.0, Variables(u, {}, {}))
        return model.equation.tendency(s) - model.space.apply(2.0, None, model.lapse)

    for parts in (
        {},
        {"D": jebm.StoneDiffusivity()},
        {"D": None, "transport": jebm.BudykoTransport()},
    ):
        np.testing.assert_allclose(tendency(**parts), 0, atol=1e-10)


def test_the_embedded_elevation_has_the_known_highlands():
    places = {(33, 88): 5000, (-80, 70): 3700, (73, -39): 3100, (0, -150): 0, (-3, -60): 50}
    found = embedded_elevation().at(unit_vectors(*np.transpose(list(places))))
    np.testing.assert_allclose(found, list(places.values()), rtol=0.1, atol=40)


@pytest.mark.slow(optimised=False)
def test_mountains_are_stored_and_only_they_need_the_second_format(tmp_path):
    assert version_needed(encode(jebm.SphereEBM(0))) == 1
    field = jebm.MeshField(np.linspace(0, 0.1, 12), jebm.BySurface(200, 200, 200))
    assert all(
        version_needed(encode(jebm.SphereEBM(0, **p))) == 2
        for p in ({"elevation": True}, {"A": field})
    )
    model = jebm.SphereEBM(0, elevation=SLOPE - 500, lapse_rate=5, A=field)
    jebm.save_run(model.run(0.02), tmp_path / "run.nc")
    loaded = jebm.load_run(tmp_path / "run.nc").model
    np.testing.assert_array_equal(loaded.lapse, model.lapse)
    np.testing.assert_array_equal(loaded.A.values, field.values)


def test_bad_mountains_are_named():
    with pytest.raises(ValueError, match="lapse_rate must be finite and not negative"):
        jebm.SphereEBM(0, lapse_rate=-6.5)
    with pytest.raises(ValueError, match="elevation must be a field"):
        jebm.SphereEBM(0, elevation=np.zeros(12))
    with pytest.warns(UserWarning, match="looks like K m"):
        jebm.SphereEBM(0, lapse_rate=0.0065)
    with pytest.warns(UserWarning, match="looks like kilometres"):
        jebm.SphereEBM(0, elevation=SLOPE / 1000)


@pytest.mark.slow(optimised=False)
def test_the_periodic_state_is_where_a_run_with_memories_and_a_field_settles():
    model = jebm.SphereEBM(
        0,
        elevation=True,
        heat_capacity=jebm.BySurface(3, 0.1, 0.2),
        co2=jebm.CO2Forcing([400, 400, 500], time=[0, 150, 200]),
        ice_memory=jebm.IceMemory(jebm.Gaussian(0.3, 0.1), 0.5),
        ocean_memory=jebm.OceanMemory(jebm.Exponential(2), 0.7),
        processes={"deep": DeepLayer(0.5, 1)},
    )
    state = model.equilibrium(dt=1 / 16)
    spun_up, again = (model.run(120, 1 / 16, initial=start) for start in (None, state))
    for run, year in ((spun_up, slice(-17, None)), (again, slice(17))):
        np.testing.assert_allclose(run.coefficients[year], state.cycle.coefficients, atol=1e-6)
    np.testing.assert_allclose(state.field("deep"), state.global_mean, atol=1e-6)


@pytest.mark.slow(optimised=False)
def test_a_periodic_state_has_the_derivatives_of_differences():
    ocean = jebm.OceanMemory(jebm.Exponential(100), 0.7)
    model = jebm.SphereEBM(0, lapse_rate=5, ocean_memory=ocean)

    def summer(model):
        return model.equilibrium(dt=1 / 8).cycle.coefficients[4, 1]

    paths = ["lapse_rate", "heat_capacity.water", "albedo.land_Tf", "ocean_memory.coupling"]
    assert_gradients_agree(model, summer, paths, rtol=1e-4, step=1e-3)


@pytest.mark.slow(optimised=False)
def test_the_responses_of_a_linear_sphere_are_exact():
    model = jebm.SphereEBM(0, heat_capacity=8, **LINEAR)
    value, slope = jax.value_and_grad(lambda B: jebm.climate_sensitivity(model.changed(B=B), 4))(
        jnp.asarray(2.0)
    )
    np.testing.assert_allclose([value, slope], [2, -1], rtol=1e-6)
    # A ramp is followed with the lag C / B.
    np.testing.assert_allclose(jebm.transient_response(model, 4), 2 * (70 - 4) / 70, rtol=1e-5)


@pytest.mark.slow(optimised=False)
def test_a_sphere_without_an_equilibrium_says_so():
    model = jebm.SphereEBM(0, **LINEAR)
    state = model.equilibrium()
    np.testing.assert_allclose(state.temperature([0, 50], 10), 19, atol=1e-6)
    with pytest.raises(ValueError, match="no equilibrium near"):
        model.changed(B=jnp.asarray(0.0)).equilibrium()
    with pytest.raises(ValueError, match="Stability is not computed on the sphere"):
        state.roots()


@pytest.mark.slow(optimised=False)
def test_a_run_keeps_the_steady_state_of_a_fine_mesh():
    # XLA treats only large arrays with its own library, which has given wrong loads.
    parts = {"insolation": jebm.AnnualInsolation(), "albedo": jebm.CoAlbedo(width=20)}
    model = jebm.SphereEBM(4, A=jebm.MeshField(np.full(2562, 210.0)), D=0.3, **parts)
    state = model.equilibrium()
    run = model.run(0.1, initial=state)
    np.testing.assert_allclose(run.coefficients[-1], state.coefficients, atol=1e-6)


@pytest.mark.slow
def test_a_map_through_the_periodic_state_is_the_effect_of_a_patch_in_its_own_year(unoptimised):
    space = jebm.Icosphere(0)
    x, y, z = space.vertices.T
    patch, planet = np.exp(x + z), lambda A: jebm.SphereEBM(0, A=jebm.MeshField(A))

    def summer(model):
        return model.equilibrium(dt=1 / 8).cycle.coefficients[4, 1]

    places = {"latitudes": np.rad2deg(np.arcsin(z)), "longitudes": np.rad2deg(np.arctan2(y, x))}
    maps = jebm.sensitivity_map(planet(np.full(12, 212.8)), summer, years=[-1, 0, 1], **places)
    effects = [space.mean(space.values(np.diag(m)) * space.values(patch)) for m in maps.values]
    warmer, colder = (summer(planet(212.8 - size * patch)) for size in (0.01, -0.01))
    np.testing.assert_allclose(effects, [0, (warmer - colder) / 0.02, 0], rtol=1e-4)


@pytest.mark.slow
def test_a_calibration_to_the_steady_state_has_the_covariance_of_a_regression(unoptimised):
    # The planet is at 238 − A over B everywhere, and an added forcing F warms it by F / B.
    def warmed(forcing):
        options = {"climatology": True, "points": 25, "sigma": 0.5, "errors": "known"}
        return jebm.Experiment(forcing, zonal_field(np.full(181, 19 + forcing / 2)), **options)

    model = jebm.SphereEBM(0, **LINEAR | {"A": jebm.Harmonics([(0, 0)], [205]), "B": 1.7})
    fitted = jebm.calibrate(model, [warmed(0.0), warmed(8.0)], ["A.values", "B"], progress=False)
    np.testing.assert_allclose([fitted.model.A.values[0], fitted.model.B], [200, 2], rtol=1e-5)

    def outputs(model):
        state = model.equilibrium()
        return jnp.stack([state.global_mean, jebm.climate_sensitivity(model, 4, state)])

    scaled = jebm.sensitivity(fitted.model, outputs, ranges=fitted)
    # Each experiment's mean is known to 0.5 / √25, and the warming is half their difference.
    np.testing.assert_allclose(scaled.output, [19, 2], rtol=1e-5)
    np.testing.assert_allclose(scaled.output_std, [0.1, 0.1 / 2**0.5], rtol=1e-3)
    np.testing.assert_allclose(
        [scaled.shares["A.values"][1], scaled.shares["B"][1]], [0, 1], atol=1e-6
    )


@pytest.mark.slow
def test_the_sensitivity_under_seasons_is_the_warming_of_a_long_run(unoptimised):
    model = jebm.SphereEBM(0, heat_capacity=jebm.BySurface(2, 0.1, 0.2))
    state = model.equilibrium(dt=1 / 8)
    warm = model.changed(forcing=jnp.asarray(4.0)).run(30, 1 / 8, initial=state)
    expected = warm.global_mean[-8:].mean() - state.global_mean
    assert expected > 1.05 * 4 / 1.9  # The ice adds to the warming.
    np.testing.assert_allclose(jebm.climate_sensitivity(model, 4, state), expected, atol=1e-6)
