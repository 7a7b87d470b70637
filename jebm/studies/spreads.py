"""How uncertain the parameters of a sensitivity study are: from ranges, priors or a fit.

A study of variance samples each parameter independently, so it turns each range or prior into a
`Distribution`: a distribution with quantiles, cut off where the parameter's domain ends. A scaled
sensitivity needs only an `Uncertainty`, which a fit can give too, with its correlations.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float, PyTree

from jebm.core.parameters import Domain, require
from jebm.core.paths import parameter
from jebm.inference.priors import LogNormal, Normal, Prior, PriorLike, priors_by_path

if TYPE_CHECKING:
    from jebm.inference.result import FitResult

Spreads: TypeAlias = Mapping[str, PriorLike]
# The numbers of one parameter, flattened, along the last axis.
Elements = Float[np.ndarray, "*samples elements"]


class Distribution(NamedTuple):
    """The distribution of a parameter's elements, which are independent.

    It is uniform from `low` to `high`, or with a `centre` it is normal and cut off there. If it is
    `logarithmic`, all of that holds for the logarithm.
    """

    shape: tuple[int, ...]
    low: float
    high: float
    centre: Elements | None = None
    width: Elements | None = None
    logarithmic: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _distribution(self) -> PyTree:
        from scipy import stats

        if self.centre is None or self.width is None:
            return stats.uniform(np.full(self.size, self.low), self.high - self.low)
        ends = ((end - self.centre) / self.width for end in (self.low, self.high))
        return stats.truncnorm(*ends, self.centre, self.width)

    def quantiles(self, shares: Elements) -> Elements:
        values = self._distribution().ppf(shares)
        return np.exp(values) if self.logarithmic else values

    @property
    def std(self) -> Elements:
        if not self.logarithmic or self.centre is None or self.width is None:
            return self._distribution().std()
        from scipy.special import ndtr

        a, b = ((end - self.centre) / self.width for end in (self.low, self.high))
        zeroth, first, second = (
            np.exp(shift**2 / 2) * (ndtr(b - shift) - ndtr(a - shift))
            for shift in np.outer(range(3), self.width)
        )
        return np.exp(self.centre) * np.sqrt(second / zeroth - (first / zeroth) ** 2)

    def standardized(self, values: Elements, slopes: Elements) -> Elements:
        """Slopes per standard deviation of the parameter, or of its logarithm."""
        return slopes * self._distribution().std() * (values if self.logarithmic else 1)

    @property
    def poincare(self) -> Elements:
        """A constant that bounds a function's variance by its mean squared standardised slope.

        A log-concave density on an interval has at most the uniform one's, and cutting off a
        normal density does not raise its own.
        """
        width = np.inf if self.width is None else self.width
        return (np.minimum((self.high - self.low) / np.pi, width) / self._distribution().std()) ** 2


def _distribution(path: str, prior: Prior, shape: tuple[int, ...], domain: Domain) -> Distribution:
    # A range may end on the edge of an open domain, since no sample falls there.
    closed = Domain(domain.low, domain.high)
    logarithmic = isinstance(prior, LogNormal)
    given = [end for end in (prior.low, prior.high) if math.isfinite(end)]
    require(f"The range of {path}", [end for end in given if end or not logarithmic], closed)
    low, high = max(prior.low, domain.low), min(prior.high, domain.high)
    if not low < high:
        raise ValueError(f"The range of {path} leaves it no room, since it must be {domain}.")
    if isinstance(prior, LogNormal):
        centre, width = prior.median, prior.log_std
    elif isinstance(prior, Normal):
        centre, width = prior.mean, prior.std
    elif math.isfinite(high - low) and given:
        return Distribution(shape, low, high)
    else:
        raise ValueError(f"The range of {path} needs two ends, or a prior such as jebm.Normal.")
    require(f"The centre of the prior of {path}", centre, closed)
    middle, spread = (np.broadcast_to(np.asarray(a, float), shape).ravel() for a in (centre, width))
    if logarithmic:
        middle, low, high = np.log(middle), math.log(low) if low else -math.inf, math.log(high)
    return Distribution(shape, low, high, middle, spread, logarithmic)


def marginals(model: PyTree, ranges: Spreads) -> dict[str, Distribution]:
    """Each parameter's distribution. A prior is cut off where the domain ends, as in a fit."""
    if not isinstance(ranges, Mapping) or not ranges:
        raise ValueError(
            'ranges must map paths to bounds or priors, like {"B": (1.5, 2.5), '
            '"D": jebm.LogNormal(0.55, 0.2)}.'
        )
    found = {}
    for path, prior in priors_by_path(model, ranges, "ranges").items():
        value, domain = parameter(model, path)
        found[path] = _distribution(path, prior, value.shape, domain)
    return found


class Uncertainty(NamedTuple):
    """Standard deviations by path, and the correlations of all their elements, if any."""

    std: dict[str, Float[np.ndarray, "..."]]
    correlation: Float[np.ndarray, "elements elements"] | None
    # Sets the numbers of a model that follow from the uncertain ones.
    complete: Callable[[PyTree], PyTree]


def uncertainty(model: PyTree, given: "Spreads | FitResult") -> Uncertainty:
    if not isinstance(given, Mapping):
        from jebm.inference.result import FitResult

        # A calibration, whose class lies above this folder, holds its fit in `result`.
        if isinstance(fit := getattr(given, "result", given), FitResult):
            return _of_fit(fit)
    spreads = marginals(model, given)  # type: ignore[arg-type]
    return Uncertainty({p: m.std.reshape(m.shape) for p, m in spreads.items()}, None, lambda m: m)


def _of_fit(fit: "FitResult") -> Uncertainty:
    from jebm.inference.result import completion_of, require_convergence

    require_convergence(fit, "a scaled sensitivity")
    std = {path: np.asarray(error) for path, error in fit.stderr.items()}
    if unknown := [path for path, error in std.items() if not np.isfinite(error).all()]:
        raise ValueError(
            f"The fit does not determine {', '.join(unknown)}, so there is no variance to share "
            f"out. Fit again with a prior on each."
        )
    return Uncertainty(std, np.asarray(fit.correlation), completion_of(fit))
