"""The global model, annual means and the heat content."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jebm

ZETTAJOULES = 16.096


def test_the_global_model_has_the_closed_form():
    model = jebm.GlobalEBM(B=1.2, heat_capacity=8, forcing=7.4)
    run, years = model.run(5.5), np.arange(6)
    integral = 7.4 / 1.2 * (years + np.exp(-0.15 * years) / 0.15)
    np.testing.assert_allclose(run.annual().time, years[:-1] + 0.5)
    np.testing.assert_allclose(run.annual().global_mean, np.diff(integral), atol=2e-5)
    np.testing.assert_allclose(run.annual().net_flux, 7.4 - 1.2 * np.diff(integral), atol=3e-5)
    np.testing.assert_allclose(jebm.climate_sensitivity(model), 3.93 / 1.2)
    assert run.annual().to_xarray().global_mean.attrs["units"] == "K"
    with pytest.raises(ValueError, match="A GlobalEBM has no ice"):
        _ = run.ice_edge


def test_annual_means_take_whole_years_from_any_steps_and_any_batch():
    rising = lambda F: jebm.GlobalEBM(B=0, heat_capacity=1, forcing=F).run(3.3, 0.3, start=-0.4)
    means = jax.vmap(rising)(jnp.array([1.0, 2.0])).annual()
    np.testing.assert_allclose(means.global_mean, np.outer([1, 2], [0.9, 1.9]))
    with pytest.raises(ValueError, match="holds no whole year"):
        jebm.GlobalEBM().run(1.2, 0.3, start=0.5).annual()


@pytest.mark.parametrize(
    "parts",
    [
        {"ocean_memory": jebm.OceanMemory(jebm.HeavyTail(2, 0.5), 0.7, -1, efficacy=1.3)},
        {"heat_capacity": jebm.IceHeatCapacity(5, 2, width=15)},
    ],
)
def test_the_heat_content_is_the_integral_of_the_net_flux(parts):
    run = jebm.ZonalEBM(modes=4, albedo=0.3, forcing=10, **parts).run(3, 0.005)
    integral = ZETTAJOULES * np.trapezoid(run.net_flux, run.time)
    np.testing.assert_allclose(run.heat_content[np.array([0, -1])], [0, integral], rtol=2e-4)


def test_saved_steps_that_miss_the_seasons_are_announced():
    run = jebm.ZonalEBM(modes=2, insolation=jebm.SeasonalInsolation()).run(2, 0.1, save_every=10)
    with pytest.warns(UserWarning, match="misses its seasons"):
        run.annual()


def test_a_curvature_makes_a_quadrupling_more_than_two_doublings():
    double, quadruple = (jebm.CO2Forcing(c, curvature=0.046)(0.0) for c in (560, 1120))
    np.testing.assert_allclose([double, quadruple / double], [5.35 * np.log(2), 2.092])
