"""Forcing series: their times, their gaps, and the energy that the steps receive."""

import datetime

import cftime
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from checks import assert_order

import jebm

HEAT_STORE = {"S0": 0, "A": 0, "B": 0, "heat_capacity": 1, "albedo": 0, "modes": 1}
YEARS, MONTHS = np.arange(2000, 2004) + 0.5, 2000 + (np.arange(4) + 0.5) / 12


@pytest.mark.parametrize(
    ("time", "expected"),
    [
        (pd.date_range("2000", periods=4, freq="YS"), YEARS),
        (pd.date_range("2000", periods=4, freq="YE", tz="UTC"), YEARS),
        (pd.date_range("2000", periods=4, freq="ME"), MONTHS),
        (pd.period_range("2000-01", periods=4, freq="M"), MONTHS),
        (np.arange("2000", "2004", dtype="datetime64[Y]"), YEARS),
        ([datetime.date(2000, 1, day) for day in (1, 2, 3, 4)], 2000 + np.arange(4) / 366),
        ([cftime.Datetime360Day(2000, month, 30) for month in (1, 2, 3, 4)], MONTHS),
    ],
)
def test_dates_become_years(time, expected):
    values = np.arange(1.0, 5)
    series = [jebm.Forcing(time, values), jebm.CO2Forcing(values, time=time)]
    for given in (pd.Series(values, time), xr.DataArray(values, {"time": time})):
        series.append(jebm.ZonalEBM(forcing=given).forcing)
    np.testing.assert_allclose([s.time for s in series], [expected] * 4, rtol=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: jebm.Forcing(YEARS, m), "values has masked"),
        (lambda m: jebm.Forcing(YEARS, YEARS, volcanic=m), "volcanic has masked"),
        (lambda m: jebm.Forcing(m, YEARS), "time has masked"),
        (lambda m: jebm.CO2Forcing(m, time=YEARS), "concentration has masked"),
        (lambda m: jebm.ZonalEBM(B=m[1]), "B has masked"),
        (lambda m: jebm.Exponential(list(m)), "timescale has masked"),
        (lambda m: jebm.Forcing(pd.to_datetime(["2000", None]), [1, 2]), "none missing"),
        (lambda m: jebm.Forcing(pd.to_timedelta([1, 2], "D"), [1, 2]), "time must be in numbers"),
    ],
)
def test_hidden_entries_are_not_taken_for_numbers(build, message):
    with pytest.raises(ValueError, match=message):
        build(np.ma.masked_equal(YEARS, YEARS[1]))


@pytest.mark.parametrize(
    "method", [jebm.BDF2(), jebm.Theta(), jebm.ImplicitEuler(), jebm.Alikhanov()], ids=repr
)
def test_every_step_receives_the_whole_energy_of_a_rough_series(method):
    random = np.random.default_rng(0)
    time = np.concatenate([[0], np.sort(random.uniform(0, 6, 40)), [6]])
    for _ in range(3):
        values = random.normal(size=len(time)) * (random.uniform(size=len(time)) < 0.3)
        model = jebm.ZonalEBM(forcing=jebm.Forcing(time, values), **HEAT_STORE)
        fine = np.linspace(0, 6, 600_001)
        gained = np.interp(fine[1:] - 5e-6, time, values).reshape(6, -1).mean(axis=1).cumsum()
        run = model.run(6, dt=1, start=0, initial=0, method=method)
        np.testing.assert_allclose(run.global_mean[1:], gained, atol=1e-7)


def test_a_spike_on_the_first_step_counts_once():
    spike = jebm.Forcing(np.arange(41), np.eye(41)[1])
    run = jebm.ZonalEBM(forcing=spike, **HEAT_STORE).run(40, dt=1, initial=0)
    np.testing.assert_allclose(run.global_mean[-1], 1)


@pytest.mark.slow(optimised=False)
def test_steps_that_straddle_the_values_keep_their_order_and_can_be_continued():
    time = np.linspace(0, 2, 20_001) ** 1.01
    model = jebm.ZonalEBM(forcing=jebm.Forcing(time, np.sin(3 * time)), **HEAT_STORE | {"B": 1})
    runs = [model.run(2, dt, initial=0) for dt in (0.02, 0.01)]
    exact = (np.sin(6) - 3 * np.cos(6) + 3 * np.exp(-2)) / 10
    assert_order([abs(run.global_mean[-1] - exact) for run in runs], 2)
    later = model.run(1, 0.01, initial=model.run(1, 0.01, initial=0))
    np.testing.assert_allclose(later.global_mean, runs[1].global_mean[100:], atol=1e-12)


@pytest.mark.slow(optimised=False)
def test_a_pulse_of_co2_on_the_sphere_is_not_lost():
    co2 = jebm.CO2Forcing([280, 280, 560, 280, 280], time=[0, 1.2, 1.3, 1.4, 3])
    parts = HEAT_STORE | {"insolation": jebm.AnnualInsolation(), "co2": co2}
    del parts["modes"]
    run = jebm.SphereEBM(0, **parts).run(3, dt=1, initial=0)
    np.testing.assert_allclose(run.global_mean[-1], 0.1 * 5.35 * jnp.log(2))


def test_a_method_without_steps_warns_of_a_series_that_it_cannot_follow():
    model = jebm.ZonalEBM(forcing=jebm.Forcing(np.arange(9), np.eye(9)[4]), **HEAT_STORE)
    with (
        pytest.warns(UserWarning, match="cannot follow the 7 values"),
        pytest.warns(UserWarning, match="not resolved"),
    ):
        model.run(8, 1, initial=0, method=jebm.SpaceTime(2))


@pytest.mark.parametrize("middle", [1.0, 1.5])
def test_a_series_has_its_whole_slope_at_both_ends(middle):
    slope = jax.grad(jebm.Forcing([0, middle, 2], [0, 3 * middle, 6]))
    assert [slope(t) for t in (0.0, 2.0, 2.5)] == pytest.approx([3, 3, 0])
