"""A fit has one posterior, whichever way it is asked for."""

import functools
import json

import numpy as np
import pytest
from scipy import integrate, stats

import jebm
from jebm.calibration.store import load_stored_fit
from jebm.inference.posterior import REACH
from jebm.inference.result import marginals_by_name

TIMESCALE, DRAWS = "ocean_memory.kernel.timescale", 4000
SHARES = np.array([0.05, 0.5, 0.95])


def calibrated(capacity):
    """Synthetic data of one box with that capacity, which say nothing of the timescale."""
    ocean = jebm.OceanMemory(jebm.Exponential(100.0), 1e-6)
    data = 7.86 / 1.2 * -np.expm1(-1.2 / capacity * (np.arange(20) + 0.5))
    seen = jebm.Experiment("abrupt-4xCO2", data, errors="known", sigma=0.1)
    free = {
        TIMESCALE: jebm.LogNormal(100, 1.8),
        "heat_capacity": (8, None),
        "forcing.coefficient": None,
    }
    model = jebm.GlobalEBM(B=1.2, heat_capacity=10.0, ocean_memory=ocean)
    return jebm.calibrate(model, seen, free, progress=False)


def quantiles_of_figure(marginal):
    """Of the density that the figure draws."""
    x = marginal.value + marginal.stderr * np.sinh(np.linspace(-10, 10, 400_001))
    x = x[(x > marginal.least) & (x < marginal.most)]
    mass = integrate.cumulative_trapezoid(np.exp(marginal.log_posterior(x)), x, initial=0)
    return np.interp(SHARES, mass / mass[-1], x)


@pytest.mark.parametrize(
    ("capacity", "place"), [(8.4, "near its bound"), (8.18, "straight"), (7.6, "pressed")]
)
def test_intervals_draws_projections_stored_fits_and_figures_agree(capacity, place, tmp_path):
    fit = calibrated(capacity)
    fit.save(tmp_path)
    live, stored = (jebm.project(f, "1pctCO2", 2, draws=DRAWS).samples for f in (fit, tmp_path))
    derived = fit.result.derived(
        lambda m: [m.ocean_memory.kernel.timescale.sum(), m.heat_capacity, m.forcing.coefficient],
        draws=DRAWS,
    )
    intervals, marginals = fit.result.interval(), marginals_by_name(fit.result)
    prior = stats.lognorm(1.8, scale=100).interval(0.9)
    np.testing.assert_allclose(np.ravel(intervals[TIMESCALE]), prior, rtol=0.02)
    for i, (path, marginal) in enumerate(zip(intervals, marginals.values(), strict=True)):
        np.testing.assert_allclose(stored[path], live[path], rtol=1e-6)
        scale = np.log if path == TIMESCALE else np.asarray
        drawn = scale(np.quantile(live[path], SHARES))
        close = functools.partial(np.testing.assert_allclose, rtol=0, atol=0.05 * np.ptp(drawn))
        close(scale([derived.low[i], derived.high[i]]), drawn[::2])
        interval, figure = scale(np.ravel(intervals[path])), scale(quantiles_of_figure(marginal))
        if place == "near its bound" or path == TIMESCALE:
            close(interval, drawn[::2])
            close(figure, drawn)
            continue
        # The draws are cut off at a bound, which also moves the numbers that are tied to that one.
        # An interval is only clipped there, and those of the others take no notice.
        assert interval[0] < drawn[1] < interval[1]
        if path == "heat_capacity":
            assert interval[0] == 8 < live[path].min()
            close(figure, drawn)

    # A file without the optional key still tells which numbers a prior confines.
    document = json.loads((tmp_path / "fit.json").read_text())
    assert any(document.pop("gradient")) == (place == "pressed")
    (tmp_path / "fit.json").write_text(json.dumps(document))
    posterior = load_stored_fit(tmp_path).posterior
    straight = posterior.is_straight(REACH * posterior.spread)
    assert straight.tolist() == [False, place != "near its bound", False]


def test_a_saved_result_keeps_the_density_of_a_number_that_is_pressed_against_its_bound(tmp_path):
    result = jebm.fit({"a": 1.0}, lambda p: p["a"] * np.ones(4), -np.ones(4), {"a": (0, 9)}, 1.0)
    result.save(tmp_path)
    found = quantiles_of_figure(jebm.load_fit_result(tmp_path).marginals["a"])
    np.testing.assert_allclose(found, stats.truncnorm(2, 20, -1, 0.5).ppf(SHARES), atol=1e-3)
