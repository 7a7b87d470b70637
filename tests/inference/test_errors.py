import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jebm
from experiments.intervals import calibration
from jebm.inference.errors import Dataset

LEVELS, DECAYS, NEIGHBOURS = (
    np.array([0.5, 1.0, 2.0]),
    np.array([0.7, 0.2, -0.3]),
    np.array([0.6, -0.4]),
)


def simulate(rng, rows):
    """An AR(1) process in three bands, and the covariance of one row."""
    a, b = NEIGHBOURS
    spread = LEVELS * np.sqrt(1 - DECAYS**2)
    shocks = np.array([[1, a, a * b], [a, 1, b], [a * b, b, 1]]) * np.outer(spread, spread)
    values = rng.multivariate_normal(np.zeros(3), shocks, rows + 50)
    for row in range(1, len(values)):
        values[row] += DECAYS * values[row - 1]
    return values[50:], shocks / (1 - np.outer(DECAYS, DECAYS))


@pytest.mark.parametrize("seed", range(3))
def test_the_likelihood_equals_the_dense_normal_with_gaps_and_point_errors(seed):
    rng = np.random.default_rng(seed)
    values, at_once = simulate(rng, 12)
    values[rng.random(values.shape) < 0.25], values[5] = np.nan, np.nan
    sigma, seen = rng.uniform(0.1, 1, values.shape), ~np.isnan(values.ravel())
    lagged = [np.diag(DECAYS**lag) @ at_once for lag in range(12)]
    dense = np.block(
        [[lagged[i - j] if i >= j else lagged[j - i].T for j in range(12)] for i in range(12)]
    )
    dense = (dense + np.diag(sigma.ravel() ** 2))[np.ix_(seen, seen)]
    residuals = values.ravel()[seen]

    noise = {
        "level": jnp.log(LEVELS),
        "autocorrelation": jnp.arctanh(DECAYS),
        "band_correlation": jnp.arctanh(NEIGHBOURS),
    }
    data = Dataset.of("", values, sigma, jebm.AR1Errors())
    ours = data.log_likelihoods(noise, np.zeros(data.table.size))[0].sum()
    np.testing.assert_allclose(ours, stats.multivariate_normal(cov=dense).logpdf(residuals))

    constants, precision = np.tile(np.eye(3), (12, 1))[seen], np.linalg.inv(dense)
    residuals -= constants @ np.linalg.solve(
        constants.T @ precision @ constants, constants.T @ precision @ residuals
    )
    data = Dataset.of("", values + np.array([5, -7, 9]), sigma, jebm.AR1Errors(offset=True))
    whitened = data.whiten(noise, data.table.reshape(-1, 1))[0]
    np.testing.assert_allclose(np.sum(whitened**2), residuals @ precision @ residuals)


def test_levels_and_correlations_are_estimated():
    time = np.linspace(0, 1, 3000)[:, None] * np.ones(3)
    observed = simulate(np.random.default_rng(0), 3000)[0] + 4 * time
    result = jebm.fit(
        [0.0], lambda m: m[0] * time, observed, "0", errors=jebm.AR1Errors(offset=True)
    )
    assert result.converged
    assert abs(result.values["0"] - 4) < 3 * result.stderr["0"]
    np.testing.assert_allclose(result.noise["level"], LEVELS, rtol=0.06)
    np.testing.assert_allclose(result.noise["autocorrelation"], DECAYS, atol=0.05)
    np.testing.assert_allclose(result.noise["band_correlation"], NEIGHBOURS, atol=0.05)


@pytest.mark.slow(optimised=False)
def test_intervals_are_calibrated_only_if_they_allow_for_persistence():
    assert all(
        0.85 <= share <= 0.95
        for share in calibration.coverage(jebm.AR1Errors(offset=True)).values()
    )
    assert all(
        share < 0.8 for share in calibration.coverage(jebm.WhiteErrors(offset=True)).values()
    )
