"""What a fit found, as plain NumPy arrays: all that its figure, its tables and its file need."""

import dataclasses
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from jebm.core.display import Displayed
from jebm.core.messages import table
from jebm.core.paths import element_path, left_out_note, split_index
from jebm.inference.coordinates import Coordinates, LogNormal, Normal
from jebm.inference.errors import Dataset, Noise
from jebm.inference.objective import System
from jebm.inference.posterior import Laplace, quantile
from jebm.inference.search import Optimum

# MERGED: What a fit does and does not determine, in words.


HEADER = ("parameter", "value", "std. error")
NOT_CONVERGED = "THE FIT DID NOT CONVERGE: do not use these values or their errors."
NO_ERRORS = (
    "This fit has no Laplace errors, since L-BFGS forms no Jacobian; for a spread, fit again to "
    "data with added noise."
)
BY_DIFFERENCES = (
    "JAX cannot differentiate predict or penalty, so the search and the errors rest on finite "
    "differences."
)
_MERGED = (
    "Two terms of the model have merged, so this end may be a saddle and not the best fit; try "
    "more starts. If they all end here, the data need fewer terms."
)
_BLOCKED = (
    "The search ended next to values at which a run fails or predict is not finite; "
    "give bounds or priors in free that keep it away from them."
)

# The data must shrink the prior's variance to this share, or the prior is said to set the value.
_PRIOR_SHARE = 0.7
_TIED = 0.9


def _remarks(coordinates: Coordinates, best: Optimum, laplace: Laplace) -> Iterator[str]:
    fit = Laplace(*map(np.asarray, laplace))  # type: ignore[arg-type]
    names, pulls = coordinates.names, np.abs(np.asarray(best.at.priors)[:, 0])
    for i, (name, *bounds) in enumerate(zip(names, *coordinates.bounds, strict=True)):
        if np.isinf(fit.spread[i]):
            yield f"{name} is not determined: it has no effect, or others can undo its effect."
        elif fit.at_bound[i]:
            bound = min(bounds, key=lambda bound: abs(fit.values[i] - bound))
            yield f"{name} is at its bound of {bound:g}, so its standard error is only a guide."
        elif fit.stderr[i] > bounds[1] - bounds[0]:
            yield f"{name} is not determined: the data allow all values between its bounds."
        elif fit.prior_share[i] > _PRIOR_SHARE and pulls[i] > 1:
            yield (
                f"{name} lies {pulls[i]:.1f} standard deviations from the centre of its prior: "
                f"the data move it, but hardly narrow it."
            )
        elif fit.prior_share[i] > _PRIOR_SHARE:
            yield f"{name} is set by its prior: the data hardly narrow it."
    correlation, determined = np.asarray(laplace.correlation), np.isfinite(fit.spread)
    for i, j in itertools.combinations(range(len(names)), 2):
        same_array = split_index(names[i])[0] == split_index(names[j])[0]
        if abs(correlation[i, j]) > _TIED and determined[i] and determined[j] and not same_array:
            yield (
                f"{names[i]} is tied to {names[j]} (correlation {correlation[i, j]:+.2f}): "
                f"the data fix a combination better than either."
            )


def notes(coordinates: Coordinates, best: Optimum, laplace: Laplace | None) -> list[str]:
    if np.ndim(best.converged):
        raise ValueError("This is a batch of fits; notes and summaries describe a single one.")
    left_out = [left_out_note(coordinates.left_out)] if coordinates.left_out else []
    if best.converged:
        return [
            *[_MERGED] * bool(best.merged),
            *left_out,
            *([NO_ERRORS] if laplace is None else _remarks(coordinates, best, laplace)),
        ]
    return [
        NOT_CONVERGED,
        *[_BLOCKED] * bool(best.blocked),
        *left_out,
        *[NO_ERRORS] * (laplace is None),
    ]


def row(
    name: str, value: ArrayLike, stderr: ArrayLike, low: ArrayLike, high: ArrayLike
) -> list[str]:
    return [name, f"{value:.4g}", _figures(stderr, 2), f"{_figures(low, 4)} to {_figures(high, 4)}"]


def _figures(value: ArrayLike, count: int) -> str:
    return f"{float(f'{value:.{count}g}'):g}"


def range_rows(values: Mapping[str, ArrayLike]) -> list[list[str]]:
    """A header, and one row for each path, however many numbers it has."""
    rows = [
        [path, str(np.size(v)), *(f"{f(np.asarray(v)):.4g}" for f in (np.min, np.median, np.max))]
        for path, v in values.items()
    ]
    return [["parameter", "numbers", "least", "median", "greatest"], *rows]


def parameter_rows(
    values: Mapping[str, ArrayLike],
    stderr: Mapping[str, ArrayLike],
    intervals: Mapping[str, tuple[ArrayLike, ArrayLike]],
) -> list[list[str]]:
    columns = {p: np.stack([v, stderr[p], *intervals[p]], axis=-1) for p, v in values.items()}
    return [
        row(element_path(path, index), *numbers[index])
        for path, numbers in columns.items()
        for index in np.ndindex(numbers.shape[:-1])
    ]


LEVEL = 0.9
REACH = quantile(LEVEL)

Values = Float[np.ndarray, " points"]
Shaped = Float[np.ndarray, "*shape"]


class Marginal(NamedTuple):
    """The prior and the approximate posterior of one fitted number.

    Attributes:
        low: The lower end of its interval, and `high` the upper one.
        least: Its lower bound, and `most` the upper one.
        is_curved: Whether the posterior is normal in the logarithm or logit, and not in the value.
        prior_center: The prior's mean or median, and `prior_spread` its standard deviation or that
            of its logarithm. Both are NaN for a flat prior.
    """

    value: float
    stderr: float
    low: float
    high: float
    least: float
    most: float
    is_curved: bool
    prior_center: float
    prior_spread: float
    prior_is_logarithmic: bool

    def _coordinate(self, x: Values | float) -> tuple[Values, Values]:
        """The scale on which the posterior is normal, and its derivative."""
        x = np.asarray(x)
        if not self.is_curved:
            return x, np.ones_like(x)
        z, slope = np.zeros_like(x), np.zeros_like(x)
        for sign, gap in ((1, x - self.least), (-1, self.most - x)):
            if np.isfinite(gap).all():
                z, slope = z + sign * np.log(gap), slope + 1 / gap
        return z, slope

    def log_posterior(self, x: Values) -> Values:
        """The log density between the bounds, up to a constant."""
        (z, slope), (best, slope_at_best) = self._coordinate(x), self._coordinate(self.value)
        return np.log(slope) - ((z - best) / (self.stderr * slope_at_best)) ** 2 / 2

    def log_prior(self, x: Values) -> Values:
        if math.isnan(self.prior_center):
            return np.zeros_like(x)
        if self.prior_is_logarithmic:
            return -np.log(x) - (np.log(x / self.prior_center) / self.prior_spread) ** 2 / 2
        return -(((x - self.prior_center) / self.prior_spread) ** 2) / 2


class Match(NamedTuple):
    """One data set beside the model.

    Attributes:
        fitted: The prediction, with the mean residual added in each band that has an offset.
        stderr: The standard error of `fitted` that the parameters give it, to first order.
        error: The standard deviation of each observation's error, given or estimated.
    """

    observed: Shaped
    fitted: Shaped
    stderr: Shaped
    error: Shaped


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class FitReport(Displayed):
    """A fit without its model and functions, as `load_fit_result` gives it. It prints as a table.

    `jebm.replace(model, report.values)` makes the fitted model again.

    Attributes:
        converged: Whether the search ended at a minimum.
        correlation: The correlations of the fitted numbers, if the fit has errors.
        notes: In plain words, which parameters the data do not determine.
    """

    converged: bool
    steps: int
    shapes: dict[str, tuple[int, ...]]
    # Each of these has an entry for every element of an array.
    marginals: dict[str, Marginal]
    units: dict[str, str]
    correlation: Float[np.ndarray, "free free"] | None
    matches: dict[str, Match]
    notes: list[str]

    def _by_path(self, field: str) -> dict[str, PyTree]:
        found = {}
        for path, shape in self.shapes.items():
            parts = (self.marginals[element_path(path, index)] for index in np.ndindex(shape))
            array = np.reshape([getattr(part, field) for part in parts], shape)
            found[path] = array if shape else array.item()
        return found

    @property
    def values(self) -> dict[str, PyTree]:
        """The fitted value at each free path."""
        return self._by_path("value")

    @property
    def stderr(self) -> dict[str, PyTree]:
        """The standard error at each free path, or NaN if the fit has no errors."""
        return self._by_path("stderr")

    def __repr__(self) -> str:
        rows = [row(name, *m[:4]) for name, m in self.marginals.items()]
        rows = [[*HEADER, f"{LEVEL:.0%} interval"], *rows]
        shown = range_rows(self.values) if self.correlation is None else rows
        return "\n".join([table(shown), *self.notes])


def marginals_of(coordinates: Coordinates, values: Values, fit: Laplace | None) -> list[Marginal]:
    """Their intervals are left as NaN."""
    stderr, curved = np.full(len(values), np.nan), np.zeros(len(values), bool)
    if fit is not None:
        spread = np.asarray(fit.spread)
        stderr = np.asarray(fit.slopes) * spread
        # The same choice as that of `interval`.
        curved = coordinates.bounded & (np.asarray(fit.has_prior) | (REACH * spread <= 2))
    priors = []
    for axis in coordinates.axes:
        has_shape = isinstance(axis.prior, Normal | LogNormal)
        numbers = jax.tree.leaves(axis.prior) if has_shape else [np.nan, np.nan]
        center, width = (np.broadcast_to(np.asarray(a), axis.shape).ravel() for a in numbers)
        is_log = isinstance(axis.prior, LogNormal)
        priors += [(*pair, is_log) for pair in zip(center.tolist(), width.tolist(), strict=True)]
    unknown = np.full(len(values), np.nan)
    columns = (values, stderr, unknown, unknown, *coordinates.bounds, curved)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return [Marginal._make((*row, *prior)) for row, prior in zip(rows, priors, strict=True)]


class Linearized(NamedTuple):
    """A data set as a table, with the model's values there and their derivatives.

    Attributes:
        covariance: That of the coordinates, or `None` if the fit has no errors to trust.
    """

    observed: Float[np.ndarray, "time bands"]
    fitted: Float[np.ndarray, "time bands"]
    error: Float[np.ndarray, "time bands"]
    jacobian: Float[np.ndarray, "time bands free"]
    covariance: Float[np.ndarray, "free free"] | None

    @classmethod
    def of(cls, data: Dataset, system: System, noise: Noise, fit: Laplace | None) -> "Linearized":
        present = np.asarray(data.present)
        observed = np.where(present, np.asarray(data.table), np.nan)
        columns = np.asarray(system).reshape(*present.shape, -1)
        fitted, jacobian = columns[..., 0], columns[..., 1:]
        if data.errors.offset:
            counts = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
            fitted = fitted + np.nansum(observed - fitted, axis=0) / counts
            means = np.where(present[..., None], jacobian, 0).sum(axis=0) / counts[:, None]
            jacobian = jacobian - means
        if fit is not None and np.isinf(fit.spread).any():
            # What the data leave open does not move the model at the data, but may elsewhere.
            jacobian = np.where(present[..., None], jacobian, np.nan)
        known = 0.0 if data.sigma is None else np.where(present, np.asarray(data.sigma), np.nan)
        error = np.hypot(known, np.exp(np.asarray(noise.get("level", -np.inf))))
        covariance = None if fit is None else np.asarray(fit.covariance)
        return cls(observed, fitted, np.broadcast_to(error, present.shape), jacobian, covariance)

    def stderr_of(self, jacobian: Float[np.ndarray, "*shape free"]) -> Shaped:
        """The standard error of anything that has these derivatives."""
        if self.covariance is None:
            return np.full(jacobian.shape[:-1], np.nan)
        return np.sqrt(np.abs((jacobian @ self.covariance * jacobian).sum(axis=-1)))

    def match(self) -> Match:
        return Match(self.observed, self.fitted, self.stderr_of(self.jacobian), self.error)
