"""What the heat content adds to a fit, and what the notes say of its residuals."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import jebm
from experiments.fits import heat, records
from experiments.intervals import twins
from jebm.calibration.calibrate import recent_misfits
from jebm.calibration.design import Design
from jebm.inference.errors import Dataset, PersistentErrors


def test_persistent_errors_whiten_as_the_factor_of_their_dense_covariance_does():
    generator = np.random.default_rng(0)
    values, sigma = generator.normal(size=20), generator.uniform(1, 3, 20)
    values[[0, 7, 8]] = np.nan
    noise = {"level": jnp.log(jnp.array([0.7])), "autocorrelation": jnp.arctanh(jnp.array([0.4]))}
    data = Dataset.of("", values, sigma, PersistentErrors(0.9, False))
    whitened, log_scales, _ = data.whiten(noise, data.table)
    rows = np.flatnonzero(np.isfinite(values))
    lags = np.abs(np.subtract.outer(rows, rows))
    factor = np.linalg.cholesky(0.49 * 0.4**lags + np.outer(sigma[rows], sigma[rows]) * 0.9**lags)
    np.testing.assert_allclose(whitened[rows, 0], np.linalg.solve(factor, values[rows]))
    np.testing.assert_allclose(log_scales[rows, 0], np.log(np.diag(factor)))


def test_one_in_twenty_bands_is_noted_by_chance_and_every_shifted_one():
    generator, count = np.random.default_rng(0), 1000
    values = generator.normal(size=(40, count))
    for year in range(1, 40):
        values[year] = 0.6 * values[year - 1] + 0.8 * values[year]
    experiment = jebm.Experiment(0.0, values, bands=[(0, 90)] * count)
    target = Design.of(jebm.ZonalEBM(modes=2), experiment, ["B"]).targets["temperature"]
    noise, observed = {"level": 1.0, "autocorrelation": 0.6}, target.series.data

    def notes(fitted):
        data = xr.Dataset({"observed": observed, "fitted": xr.full_like(observed, fitted)})
        return list(recent_misfits("temperature", target, data, noise))

    assert 35 < len(notes(0.0)) < 65
    assert sum("In 30-39" in note and "too low" in note for note in notes(-4.0)) == count


@pytest.mark.slow
def test_the_assessed_gain_narrows_the_coupling_and_the_ecs_but_not_the_timescale(real_data):
    globe = jebm.read_temperature(real_data / records.ZONAL, "Glob")
    options = {"heat_content": "assessed", "starts": 1, "uncertainty": "parameters"}
    fit = jebm.fit_record(globe, real_data / records.FORCING, **options)
    coupling, _, factor = heat.narrowing(fit)
    assert coupling <= 0.45
    assert factor <= 1.2
    assert any("timescale is set by its prior" in note for note in fit.notes)


@pytest.mark.slow
def test_the_intervals_of_twins_hold_the_truth_nine_times_in_ten():
    shares = twins.coverage()
    assert shares.pop("converged") > 0.98
    assert all(0.85 <= share <= 0.95 for share in shares.values()), shares
