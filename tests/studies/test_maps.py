import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpy.polynomial import legendre

import jebm
from jebm.data.serialize import decode, encode
from jebm.solver.steady.balance import imbalance
from jebm.spaces.icosphere import unit_vectors


@pytest.fixture(autouse=True)
def _tiny_runs(_compile_quickly):
    """Even the slow tests here spend their time compiling."""
    jax.config.update("jax_disable_most_optimizations", True)


def global_mean(field):
    return field.weighted(np.cos(np.deg2rad(field.lat))).mean(
        [d for d in ("lat", "lon") if d in field.dims]
    )


def patch(x):
    return jnp.exp(-(((x - 0.5) / 0.3) ** 2))


def through(field):
    return global_mean(field * np.asarray(patch(np.sin(np.deg2rad(field.lat.values)))))


class Patched(jebm.AbstractProcess):
    """The ocean's uptake for a further coupling."""

    size: jax.Array

    def uptake(self, s):
        return self.size * patch(s.sine) * (s.T - s.memory["ocean"])

    def heating(self, s):
        return -1.3 * self.uptake(s)


def patched(forcing=0.0, albedo=0.0, feedback=0.0, ocean_coupling=0.0):
    return jebm.ZonalEBM(
        B=jebm.Field(lambda x: 2 + feedback * patch(x)),
        albedo=lambda x, T: jebm.SmoothAlbedo(width=8)(x, T) + albedo * patch(x),
        forcing=lambda x, t: forcing * patch(x),
        ocean_memory=jebm.OceanMemory(jebm.Exponential(5), 0.7, efficacy=1.3),
        processes={"patch": Patched(ocean_coupling)},
        modes=12,
    )


@pytest.mark.slow(optimised=False)
def test_each_kind_of_map_agrees_with_a_finite_patch_also_in_the_diagnostics():
    def output(model):
        run = jebm.replace(model, {"S0": 1400}).run(2, dt=0.1)
        own = [run.albedo([30.0])[-1, 0], run.olr([30.0])[-1, 0], run.asr()[-1]]
        return jnp.stack([run.temperature(60.0)[-1], run.net_flux[-1], *own])

    finite = jax.jit(lambda sizes: output(patched(*sizes)))
    for kind, step in zip(
        ("forcing", "albedo", "feedback", "ocean coupling"), 1e-3 * np.eye(4), strict=True
    ):
        found = jebm.sensitivity_map(patched(), output, kind)
        assert found.dims == ("output", "lat")
        np.testing.assert_allclose(through(found), (finite(step) - finite(-step)) / 2e-3, rtol=0.01)


def test_the_maps_by_year_are_the_response_to_each_years_forcing():
    years, rate = np.array([1999, 2000, 2001, 2003, 2004, 2005]), 1.2 / 8
    found = jebm.sensitivity_map(
        jebm.GlobalEBM(), lambda m: m.run(4.5, dt=0.03, start=2000).global_mean[-1], years=years
    )
    begin, end = (np.clip(t, 2000, 2004.5) - 2004.5 for t in (years, years + 1))
    assert found.dims == ("year", "lat")
    exact = (np.exp(rate * end) - np.exp(rate * begin)) / 1.2
    np.testing.assert_allclose(global_mean(found), exact, rtol=1e-4, atol=1e-12)


@pytest.mark.slow
def test_the_map_of_an_equilibrium_sees_the_ice_edge_move():
    model, mean = jebm.ZonalEBM(), lambda m: m.equilibrium().global_mean
    forced = jax.jit(lambda size: mean(jebm.ZonalEBM(forcing=lambda x, t: size * patch(x))))
    found = jebm.sensitivity_map(model, mean)
    np.testing.assert_allclose(through(found), (forced(0.05) - forced(-0.05)) / 0.1, rtol=0.01)


@pytest.mark.slow
def test_a_uniform_planets_map_converges_to_the_greens_function():
    """The output is the temperature under a bell, whose harmonics each relax on their own."""
    centre, degrees = np.array([0.6, 0.48, 0.64]), np.arange(30)
    bell = lambda cosine: np.exp(4 * (cosine - 1))
    nodes, weights = legendre.leggauss(60)
    harmonics = (degrees + 0.5) * ((weights * bell(nodes)) @ legendre.legvander(nodes, 29))
    rates = 2 + 0.5 * degrees * (degrees + 1)

    def output(model):
        space, run = model.space, model.run(1, dt=0.01, save_every=100)
        return space.mean(bell(centre @ space.x) * space.values(run.solution.coefficients[-1]))

    errors = []
    for refinements in (2, 3):
        model = jebm.SphereEBM(refinements, B=2, D=0.5, heat_capacity=1, albedo=0.3)
        found = jebm.sensitivity_map(
            model, output, latitudes=np.arange(-85, 90, 10), longitudes=np.arange(0, 360, 10)
        )
        x = unit_vectors(found.lat.values[:, None], found.lon.values[None])
        exact = legendre.legval(np.tensordot(centre, x, 1), harmonics * -np.expm1(-rates) / rates)
        errors.append(np.sqrt(global_mean((found - exact) ** 2)).item() / exact.max())
    assert errors[1] < 0.002
    np.testing.assert_allclose(np.log2(errors[0] / errors[1]), 2, atol=0.2)


@pytest.mark.slow(optimised=False)
def test_a_field_is_a_forcing_and_is_stored(tmp_path):
    lat, lon = np.arange(90.0, -91, -1), np.arange(-180.0, 180, 2)
    values = (
        np.sin(np.deg2rad(lat))[:, None]
        + np.cos(np.deg2rad(lat))[:, None] * np.sin(np.deg2rad(lon))[None]
    )
    field = jebm.read_field(xr.DataArray(values, [("latitude", lat), ("longitude", lon)]))
    for build, given, function in (
        (
            lambda f: jebm.ZonalEBM(forcing=f, modes=4, albedo=0.3),
            field.mean("lon"),
            lambda x, t: x,
        ),
        (lambda f: jebm.SphereEBM(1, forcing=f), field, lambda x, t: x[2] + x[1]),
    ):
        model, reference = build(given), build(function)
        loads = [imbalance(m.equation, m.space, 0.0, m.space.uniform) for m in (model, reference)]
        np.testing.assert_allclose(*loads, atol=1e-4)
        stored = decode(encode(model))
        np.testing.assert_array_equal(*(m.forcing(m.space.x) for m in (stored, model)))
    run = jebm.ZonalEBM(S0=0, A=0, modes=2, forcing=field.mean("lon")).run(10, dt=0.1, initial=0)
    np.testing.assert_allclose(run.temperature(90.0)[-1], 1 / (2 + 2 * 0.555), rtol=1e-3)
    for forcing, message in (
        (field, r'field.mean\("lon"\)'),
        (field.mean("lat"), "needs latitudes"),
        (field.mean("lon").sel(lat=slice(0, 90)), "from pole to pole"),
        (field.mean("lon").where(field.lat > 0), "missing values"),
    ):
        with pytest.raises(ValueError, match=message):
            jebm.ZonalEBM(forcing=forcing)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kind": "clouds"}, "kind must be one of 'forcing'"),
        ({"kind": "ocean coupling"}, "ocean_memory"),
        ({"kind": "albedo"}, "sunlight"),
        ({"years": 10}, "increasing whole years"),
        ({"years": [2, 1]}, "increasing whole years"),
        ({"latitudes": [100]}, "latitudes must be in"),
        ({"longitudes": [0]}, "no longitudes"),
        ({}, "not finite"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        jebm.sensitivity_map(jebm.GlobalEBM(), lambda m: m.B / 0, **arguments)
