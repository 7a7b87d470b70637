import jax
import numpy as np
import pytest

import jebm
from experiments.fits import records
from jebm.calibration.setups import preindustrial, record_setup
from jebm.calibration.simulation import Simulation, rmse
from jebm.calibration.splice import joined


def test_the_start_is_an_equilibrium_at_the_preindustrial_temperature():
    model = jebm.replace(
        record_setup("exponential", jebm.embedded_forcing(), True).model, {"B": 1.4}
    )
    unforced = jebm.replace(jax.jit(preindustrial)(model)[0], {"forcing": 0})
    np.testing.assert_allclose(
        unforced.run(300, dt=0.1, initial=unforced.equilibrium()).global_mean, 13.8
    )


def test_period_means_are_means_over_time_and_area():
    model = record_setup("exponential", jebm.embedded_forcing(), True).model
    edges, bounds = np.array([1815.1, 1816.0, 1818.7]), np.array([[24.0, 64.0]])
    outcome = Simulation(1750, 1818.7, 0.25, balanced=True)(model)
    run = outcome.run
    x = np.linspace(*np.sin(np.radians(bounds[0])), 2001)
    series = np.trapezoid(run.solution.evaluate(x), x) / np.ptp(x)
    expected = [
        np.interp(np.linspace(a, b, 100_001), run.time, series - series[0]).mean()
        for a, b in (edges[:2], edges[1:])
    ]
    np.testing.assert_allclose(
        outcome.means("temperature", np.array([edges[:2], edges[1:]]), bounds)[:, 0],
        expected,
        atol=3e-5,
    )


def test_errors_are_weighted_by_area_over_the_bands_that_are_present():
    found = rmse(np.array([[1.0, -1.0], [np.nan, 2.0]]), np.array([[30, 90], [-90, 30]]))
    np.testing.assert_allclose(
        [found["global"], found["zonal"]], np.sqrt([(0.25 + 4) / 2, (1 + 4) / 2])
    )


@pytest.mark.parametrize("with_parts", [True, False])
def test_a_scenario_on_another_baseline_joins_without_a_step(with_parts):
    history = jebm.replace(jebm.embedded_forcing(), {"aerosol_scale": 0.6})
    future = jebm.embedded_forcing("ssp585")
    parts = (future.aerosol - 0.3, future.volcanic + 0.2) if with_parts else ()
    forcing = joined(history, jebm.Forcing(future.time, future.values + 1.5, *parts), 2014.0)[0]
    past, later = np.arange(1750, 2014) + 0.5, np.arange(2013, 2101) + 0.5
    np.testing.assert_allclose(forcing(past), history(past))
    assert np.abs(np.diff(forcing(later))).max() < 0.15
    # Only a difference in the volcanoes fades, and so is left in the end.
    np.testing.assert_allclose(forcing.values[-1], future.values[-1] + 0.2 * with_parts, atol=1e-9)
    with pytest.raises(ValueError, match="must go on from 2014"):
        joined(history, jebm.Forcing([2030.5, 2031.5], [3, 3]), 2014.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"forcing": jebm.Forcing([1900.5, 1901.5], [0, 0])},
            "1880 to 2024, but the forcing covers only",
        ),
        ({"until": 2050}, "holds nothing out"),
        ({"until": 1885}, "20 years of data"),
        ({"kernel": "gauss"}, "kernel must be one of"),
        ({"uncertainty": "all"}, "uncertainty must be 'full' or 'parameters'"),
        ({"learned": {"B": jebm.Normal(1, 1)}}, "what jebm.learn_prior returns"),
        ({"priors": {"A": None}}, "say nothing of A"),
        ({"priors": {"b": None}}, "did you mean 'B'"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        jebm.fit_record(**options)


@pytest.mark.slow
def test_the_banded_record_is_fitted_and_its_last_years_are_predicted(real_data):
    files = (real_data / records.ZONAL, real_data / records.FORCING)
    whole, early = (
        jebm.fit_record(*files, until=u, uncertainty="parameters") for u in (None, 2000)
    )
    assert whole.converged
    assert early.converged
    assert whole.rmse["global"] <= 0.125
    assert whole.rmse["zonal"] <= 0.28
    assert early.holdout_rmse["global"] <= 0.16
    assert sum("of 64N-90N" in note and "too low" in note for note in whole.notes) == 1
    table = jebm.project(whole, real_data / "forcing/ERF_ssp245_1750-2500.csv").to_xarray()
    assert table.zonal_warming[-1, -1] > table.global_warming[-1] > table.zonal_warming[-1, 6]


@pytest.mark.slow
def test_a_record_fit_holds_one_model_in_its_table_and_in_what_is_derived():
    fit = jebm.fit_record(starts=1, uncertainty="parameters")
    assert fit.model.A == fit.result.model.A
    ecs = fit.result.derived(jebm.climate_sensitivity)
    np.testing.assert_allclose(ecs[:2], fit.ecs[:2], rtol=1e-6)


@pytest.mark.slow
def test_gistemp_and_hadcrut_agree_within_their_intervals(real_data):
    temperatures = (
        jebm.read_temperature(real_data / records.ZONAL, "Glob"),
        real_data / records.HADCRUT,
    )
    a, b = (jebm.fit_record(t, real_data / records.FORCING, starts=1) for t in temperatures)
    for one, other in ((a.ecs, b.ecs), (b.ecs, a.ecs), (a.tcr, b.tcr), (b.tcr, a.tcr)):
        assert other.low < one.value < other.high


@pytest.mark.slow
def test_every_family_of_kernels_is_compared_in_one_table():
    table = jebm.compare_kernels(kernels=jebm.calibration.setups.KERNELS, starts=1)
    assert table.converged.all()
    assert table.attrs["until"] == 1999
    alone = jebm.fit_record(kernel="none", until=1999, starts=1, uncertainty="parameters").result
    np.testing.assert_allclose(table.aic["none"], alone.aic)
    np.testing.assert_allclose(table.delta_aic["none"], alone.aic - table.aic.iloc[0])
    # The record favours memory, and cannot tell the families with few parameters apart.
    assert table.delta_aic["none"] > 2
    assert table.delta_aic[["fractional", "exponential", "heavy-tail"]].max() < 2
    assert (table.rmse_global < 0.12).all()
    assert table.holdout_global.between(0.05, 0.3).all()
