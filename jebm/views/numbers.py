"""The numbers that a calibration's table and picture show, where those are not its paths.

A normalised kernel has one amplitude too many, so only their shares are determined. And the drift
of the aerosols' scale is eight amplitudes, which are shown as one number: its value in the last
fitted year. Both are functions of the fitted numbers, whose priors and errors are of first order.
"""

import functools
import math
from collections.abc import Callable, Iterator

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
Matrix = Float[np.ndarray, "rows elements"]
# From an array's elements to the numbers that are shown, and their Jacobian.
Recasting = Callable[[Numbers], tuple[Numbers, Matrix]]


def _shares(amplitudes: Numbers) -> tuple[Numbers, Matrix]:
    shares = amplitudes / amplitudes.sum()
    return shares, (np.eye(len(shares)) - shares[:, None]) / amplitudes.sum()


def _drift(year: int, amplitudes: Numbers) -> tuple[Numbers, Matrix]:
    modes = drift_modes([year + 0.5], len(amplitudes))
    return modes @ amplitudes, modes


def _propagated(function: Recasting, values: Numbers, covariance: Matrix) -> list[Numbers]:
    found, slopes = function(values)
    return [found, np.sqrt(np.abs((slopes @ covariance * slopes).sum(axis=1)))]


def _recast(
    function: Recasting, elements: list[Marginal], covariance: Matrix
) -> Iterator[Marginal]:
    own: PyTree = Marginal._make(map(np.array, zip(*elements, strict=True)))
    widths = own.prior_spread * np.where(own.prior_is_logarithmic, own.prior_center, 1)
    priors = _propagated(function, own.prior_center, np.diag(widths**2))
    rows = np.transpose([*_propagated(function, own.value, covariance), *priors])
    for value, stderr, *prior in rows.tolist():
        reach = REACH * stderr * np.array([-1, 1])
        ends, bounds = value + reach, (-math.inf, math.inf)
        # A share is normal in its logit, which keeps its interval between 0 and 1.
        if is_curved := function is _shares and 0 < value < 1:
            ends = 1 / (1 + (1 / value - 1) * np.exp(-reach / (value * (1 - value))))
            bounds = 0.0, 1.0
        yield Marginal._make([value, stderr, *ends, *bounds, is_curved, *prior, False, 0.0])


@np.errstate(all="ignore")
def shown_numbers(fit: Calibration) -> tuple[dict[str, Marginal], dict[str, str]]:
    """Each by name, and its unit."""
    marginals = marginals_by_name(fit.result)
    posterior: PyTree = posterior_of(fit.result)
    arrays = np.array([split_index(name)[0] for name in marginals])
    shown, units = {}, {}
    for array, (name, marginal) in zip(arrays, marginals.items(), strict=True):
        if array not in fit.recast:
            shown[name], units[name] = marginal, unit_of(fit.model, name)
        elif split_index(name)[1] == (0,):
            own = [list(marginals).index(f"{array}[{i}]") for i in range(sum(arrays == array))]
            function: Recasting = _shares
            names = [f"{array.removesuffix('amplitude')}share[{i}]" for i in range(len(own))]
            if array == DRIFT:
                target = fit.problem.fitted[fit.main]
                year = math.floor(target.series.time[target.rows][-1])
                function, names = functools.partial(_drift, year), [f"{DRIFT}({year})"]
            slopes, elements = posterior.slopes[own], [list(marginals.values())[i] for i in own]
            covariance = posterior.covariance[np.ix_(own, own)] * np.outer(slopes, slopes)
            shown |= zip(names, _recast(function, elements, covariance), strict=True)
            units |= dict.fromkeys(names, "1")
    return shown, units
