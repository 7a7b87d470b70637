"""Orbits and suns that vary in time, other years, and eccentric orbits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from checks import assert_gradients_agree
from scipy.optimize import brentq

import jebm

ORBIT = jebm.Orbit([-2, 0, 2], [0.01, 0.05, 0.03], [22, 24.5, 23], [350, 30, 90])


def small(**parts):
    return jebm.ZonalEBM(modes=4, albedo=0.3, **parts)


def test_the_elements_change_linearly_and_the_perihelion_turns_the_short_way():
    x = jnp.linspace(-1, 1, 5)
    expected = jebm.DailyInsolation(0.03, 23.25, 10)(x, -1.0)
    np.testing.assert_allclose(jebm.DailyInsolation(orbit=ORBIT)(x, -1.0), expected, atol=1e-13)


@pytest.mark.parametrize("kind", [jebm.DailyInsolation, jebm.AnnualMeanInsolation])
def test_a_run_on_an_orbit_is_that_under_the_plain_function(kind):
    sun = kind(orbit=ORBIT)
    run, plain = (small(insolation=s).run(4, 0.1, -2) for s in (sun, lambda x, t: sun(x, t)))
    np.testing.assert_allclose(run.coefficients, plain.coefficients, atol=1e-6)
    with pytest.raises(ValueError, match="the orbit covers only -2 to 2; change start or years"):
        run.model.run(1, initial=run)


@pytest.mark.slow
def test_an_orbit_has_derivatives_and_is_stored(tmp_path):
    def final(scale):
        orbit = jebm.replace(ORBIT, {"obliquity": ORBIT.obliquity * scale["tilt"]})
        run = small(insolation=jebm.AnnualMeanInsolation(orbit=orbit)).run(4, 0.1)
        return run.temperature(70.0)[-1]

    assert_gradients_agree({"tilt": 1.0}, final, ["tilt"], rtol=1e-4)
    model = small(
        insolation=jebm.DailyInsolation(orbit=ORBIT), S0=jebm.Forcing([-2, 2], [1300, 1400])
    )
    jebm.save_run(model.run(2, 0.1), tmp_path / "run.nc")
    stored = jebm.load_run(tmp_path / "run.nc")
    later, whole = stored.model.run(2, 0.1, initial=stored), model.run(4, 0.1)
    np.testing.assert_allclose(later.global_mean, whole.global_mean[20:], rtol=1e-12)


def test_a_varying_sun_is_a_forcing_and_an_equilibrium_keeps_it_constant():
    rising = lambda t: 1300 + 25 * t
    forcing = lambda x, t: 0.7 * 25 * t / 4 * jebm.AnnualInsolation()(x)
    expected = small(S0=1300, forcing=forcing).run(2, 0.1).coefficients
    for S0 in (rising, jebm.Forcing([0, 2], [1300, 1350])):
        np.testing.assert_allclose(small(S0=S0).run(2, 0.1).coefficients, expected, atol=1e-11)
    state = small(S0=S0, insolation=jebm.AnnualInsolation()).equilibrium(0.0, time=2)
    np.testing.assert_allclose(state.global_mean, (0.7 * 1350 / 4 - 210) / 2)


@pytest.mark.parametrize("e", [0.1, 0.5, 0.9])
def test_an_eccentric_orbit_follows_keplers_equation(e):
    """With the sun over a pole's sky, the sunlight there is 4 sin(declination) / distance²."""
    perihelion, times = np.radians(70), np.linspace(0, 1, 37)
    ratio = np.sqrt((1 - e) / (1 + e))
    first = 2 * np.arctan(ratio * np.tan(-perihelion / 2))
    means = first - e * np.sin(first) + 2 * np.pi * (times - 80 / 365.2422)
    eccentric = np.array(
        [brentq(lambda E, M=M: E - e * np.sin(E) - M, -9, 9, xtol=1e-14) for M in means]
    )
    longitude = perihelion + 2 * np.arctan(np.tan(eccentric / 2) / ratio)
    expected = 4 * np.sin(np.radians(120)) * np.sin(longitude) / (1 - e * np.cos(eccentric)) ** 2
    ours = jax.vmap(jebm.DailyInsolation(e, 120, 70), (None, 0))(1.0, times)
    np.testing.assert_allclose(ours, np.maximum(expected, 0), rtol=1e-9, atol=1e-10)


@pytest.mark.slow
def test_a_year_of_any_length_has_its_periodic_state():
    model = small(insolation=jebm.DailyInsolation(0.09, 25, 251, year_length=1.88), nodes=64)
    state = model.equilibrium(10.0, dt=0.02)
    expected = (1365.2 / 4 * 0.7 / np.sqrt(1 - 0.09**2) - 210) / 2
    np.testing.assert_allclose(state.global_mean, expected, atol=0.05)
    run = model.run(1.88, 0.02, start=1.88, initial=state)
    np.testing.assert_allclose(run.coefficients[-1], run.coefficients[0], atol=1e-7)
    np.testing.assert_allclose(state.growth_rate, -2 / 1.325, rtol=0.01)


def test_bergers_table_gives_its_own_insolation(real_data):
    """Its column 65NJul is for a longitude of 120° and a solar constant of 1360 W m⁻²."""
    file = real_data / "orbit/orbit91"
    table, orbit = np.loadtxt(file, skiprows=3), jebm.read_orbit(file)
    e, obliquity, perihelion = map(np.asarray, orbit(1000 * table[:, 0]))
    declination = np.arcsin(np.sin(np.radians(obliquity)) * np.sin(np.radians(120)))
    latitude = np.radians(65)
    hour = np.arccos(-np.tan(latitude) * np.tan(declination))
    day = hour * np.sin(latitude) * np.sin(declination)
    day += np.cos(latitude) * np.cos(declination) * np.sin(hour)
    nearness = (1 + e * np.cos(np.radians(120 - perihelion))) / (1 - e**2)
    np.testing.assert_allclose(1360 / np.pi * nearness**2 * day, table[:, 5], atol=0.05)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("kyr,ECC,OBL\n0,0.01,23\n-1,0.01,23\n", "one column named OMEGA"),
        ("kyr,ECC,OMEGA,OBL\n0,0.01,9,23\n-1,0.01,,23\n", "line 3: a value is missing"),
        ("year,ECC,OMEGA,OBL\n0,0.01,9,23\n-1000,0.01,9,23\n", "in thousands of years"),
    ],
)
def test_a_table_that_is_no_orbit_is_named(text, message, tmp_path):
    (file := tmp_path / "orbit.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        jebm.read_orbit(file)
    with pytest.raises(ValueError, match="either an orbit, or an eccentricity"):
        jebm.DailyInsolation(obliquity=23, orbit=ORBIT)
