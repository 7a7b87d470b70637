"""The numbers that a calibration's table and picture show, where those are not its paths.

A normalised kernel has one amplitude too many, so only their shares are determined. And the drift
of the aerosols' scale is eight amplitudes, which are shown as one number: its value in the last
fitted year. Both are functions of the fitted numbers, with errors of first order.
"""

import math

import numpy as np
from jaxtyping import Float, PyTree

from jebm.calibration.calibrate import Calibration
from jebm.calibration.uncertainty import DRIFT
from jebm.core.paths import split_index
from jebm.inference.posterior import REACH
from jebm.inference.report import Marginal
from jebm.inference.result import marginals_by_name, posterior_of
from jebm.physics.series import drift_modes
from jebm.studies.units import unit_of

Numbers = Float[np.ndarray, " elements"]
Covariance = Float[np.ndarray, "elements elements"]

_UNBOUNDED, _NO_PRIOR = (-math.inf, math.inf), (math.nan, math.nan, False, 0.0)


def _shares(path: str, values: Numbers, covariance: Covariance) -> dict[str, Marginal]:
    shares = values / values.sum()
    slopes = (np.eye(len(values)) - shares[:, None]) / values.sum()
    errors = np.sqrt(np.abs((slopes @ covariance * slopes).sum(axis=1)))
    found = {}
    for index, (share, stderr) in enumerate(zip(shares.tolist(), errors.tolist(), strict=True)):
        reach, bounds = REACH * stderr * np.array([-1, 1]), _UNBOUNDED
        ends = share + reach
        if is_curved := 0 < share < 1 and bool((values > 0).all()):
            ends = 1 / (1 + (1 / share - 1) * np.exp(-reach / (share * (1 - share))))
            bounds = 0.0, 1.0
        name = f"{path.removesuffix('amplitude')}share[{index}]"
        found[name] = Marginal._make([share, stderr, *ends, *bounds, is_curved, *_NO_PRIOR])
    return found


def _drift(fit: Calibration, values: Numbers, covariance: Covariance) -> dict[str, Marginal]:
    target = fit.problem.fitted[fit.main]
    year = math.floor(target.series.time[target.rows][-1])
    modes = drift_modes([year + 0.5], len(values))[0]
    value, stderr = modes @ values, math.sqrt(abs(modes @ covariance @ modes))
    ends, bounds = (value - REACH * stderr, value + REACH * stderr), _UNBOUNDED
    drift = Marginal._make([value, stderr, *ends, *bounds, False, *_NO_PRIOR])
    return {f"{DRIFT}({year})": drift}


def shown_numbers(fit: Calibration) -> tuple[dict[str, Marginal], dict[str, str]]:
    """Each by name, and its unit."""
    marginals, posterior = marginals_by_name(fit.result), posterior_of(fit.result)
    arrays = np.array([split_index(name)[0] for name in marginals])
    shown, units = {}, {}
    for array, (name, marginal) in zip(arrays, marginals.items(), strict=True):
        if array not in fit.recast or posterior is None:
            shown[name], units[name] = marginal, unit_of(fit.model, name)
        elif split_index(name)[1] == (0,):
            own: PyTree = np.flatnonzero(arrays == array)
            values, slopes = np.asarray(posterior.values[own]), posterior.slopes[own]
            covariance = np.asarray(posterior.covariance)[np.ix_(own, own)] * np.outer(
                slopes, slopes
            )
            with np.errstate(over="ignore"):
                rows = (
                    _drift(fit, values, covariance)
                    if array == DRIFT
                    else _shares(array, values, covariance)
                )
            shown, units = shown | rows, units | dict.fromkeys(rows, "1")
    return shown, units
