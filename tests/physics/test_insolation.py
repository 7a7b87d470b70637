import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree
from scipy.optimize import brentq

import jebm

X = np.sin(np.radians(np.linspace(-90, 90, 37)))
TIMES = (np.arange(2000) + 0.5) / 2000


def over_year(insolation, x=X):
    return jax.vmap(lambda t: insolation(x, t))(TIMES)


@pytest.mark.parametrize("t", [0.0, 0.22, 0.47, 0.9])
def test_daily_insolation_follows_keplers_orbit_and_the_sun_through_the_day(t):
    e, tilt, perihelion = 0.017236, np.radians(23.446), np.radians(281.37)
    at_equinox = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(-perihelion / 2))
    mean = at_equinox - e * np.sin(at_equinox) + 2 * np.pi * (t - 80 / 365.2422)
    eccentric = brentq(lambda E: E - e * np.sin(E) - mean, -10, 10)
    longitude = perihelion + 2 * np.arctan(np.sqrt((1 + e) / (1 - e)) * np.tan(eccentric / 2))
    sine, hours = (
        np.sin(tilt) * np.sin(longitude),
        np.linspace(0, 2 * np.pi, 20_000, endpoint=False),
    )
    height = X[:, None] * sine + np.outer(np.sqrt((1 - X**2) * (1 - sine**2)), np.cos(hours))
    expected = 4 * np.maximum(height, 0).mean(axis=1) / (1 - e * np.cos(eccentric)) ** 2
    np.testing.assert_allclose(jebm.DailyInsolation()(X, 1850 + t), expected, atol=1e-6)


def test_the_annual_mean_is_the_mean_of_the_days():
    daily = jebm.DailyInsolation(0.03, 22.0, 100.0)
    np.testing.assert_allclose(daily.annual_mean()(X), over_year(daily).mean(axis=0), atol=1e-5)


def test_the_series_has_its_seasons_on_the_calendar_of_the_orbit():
    series, daily = over_year(jebm.SeasonalInsolation()), over_year(jebm.DailyInsolation())
    np.testing.assert_allclose(series.mean(axis=0), jebm.AnnualInsolation(-0.477)(X), atol=1e-12)
    assert abs(TIMES[series[:, 28].argmax()] - TIMES[daily[:, 28].argmax()]) < 3 / 365
    assert np.abs(series - daily)[:, 6:-6].max() < 0.15


@pytest.mark.parametrize("insolation", [jebm.DailyInsolation, jebm.SeasonalInsolation])
@pytest.mark.slow(optimised=False)
def test_gradients_in_the_orbit_survive_the_polar_night(insolation):
    model = jebm.ZonalEBM(insolation=insolation(), albedo=jebm.SmoothAlbedo(), modes=8)
    paths = jebm.core.paths.numbers_under(model, "insolation")
    assert_gradients_agree(
        model, lambda m: m.run(10).temperature(80.0)[-50:].mean(), paths, step=1e-6
    )
    at_poles = jax.grad(lambda i: over_year(i, jnp.array([-1.0, 1.0])).sum())(insolation())
    assert np.isfinite(jax.tree.leaves(at_poles)).all()


@pytest.mark.slow
def test_daily_insolation_and_the_seasonal_cycle_agree_with_climlab():
    pytest.importorskip("climlab", reason="climlab is in the bench extra")
    from experiments.comparisons import against_climlab

    assert against_climlab.insolation_error() < 1e-6
    assert against_climlab.seasonal_cycle_errors()[-1] < 0.05
