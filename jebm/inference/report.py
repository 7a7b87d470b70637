"""What a fit found, for people: its notes, its table of parameters, and its report.

A `FitResult` holds a model and traced functions, and may be a batch. A `FitReport` is one fit in
plain NumPy arrays, with a `Marginal` for each fitted number and a `Match` for each data set. That
is all that a figure, a table or a file needs. Every table of parameters, printed or shown in a
notebook, is formatted by `ParameterTable`.
"""

import collections
import dataclasses
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from jebm.core.arrays import as_numpy
from jebm.core.display import Displayed
from jebm.core.messages import table
from jebm.core.paths import element_path, left_out_note, split_index
from jebm.inference.coordinates import Coordinates
from jebm.inference.errors import Dataset, Noise
from jebm.inference.objective import System
from jebm.inference.posterior import LEVEL, REACH, Laplace, Posterior
from jebm.inference.search import Optimum

Values = Float[np.ndarray, " points"]
Shaped = Float[np.ndarray, "*shape"]

COLUMNS = ["value", "stderr", "low", "high"]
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
# Beyond this correlation, two parameters are said to be tied.
_TIED = 0.9
# More numbers than this under one path are shown as one line.
_MANY = 16


def grouped(sizes: Mapping[str, int]) -> dict[str, list[str]]:
    """The names by the line that shows them. Many numbers in one array or list share a line."""
    by_path = collections.defaultdict(list)
    for name in sizes:
        by_path[re.sub(r"\.\d+(\..*)?$", "", split_index(name)[0])].append(name)
    lines: dict[str, list[str]] = {}
    for path, names in by_path.items():
        is_many = sum(sizes[name] for name in names) > _MANY
        lines |= {path: names} if is_many else {name: [name] for name in names}
    return lines


def _remarks(laplace: Laplace) -> Iterator[tuple[tuple[str, ...], str]]:
    """What limits the knowledge of each number, and which pairs the data cannot tell apart.

    Each remark comes with its topic, which the numbers that share a line have in common.
    """
    fit, coordinates = laplace.posterior, laplace.posterior.coordinates
    lines = grouped(dict.fromkeys(coordinates.names, 1))
    line = {name: path for path, members in lines.items() for name in members}
    names = [name if line[name] == name else f"Part of {line[name]}" for name in coordinates.names]
    pulls = np.abs(coordinates.marginal_residuals(fit.z))
    for i, (name, *bounds) in enumerate(zip(names, *coordinates.bounds, strict=True)):
        if np.isinf(fit.spread[i]):
            remark = "is not determined: it has no effect, or others can undo its effect."
        elif laplace.at_bound[i]:
            bound = min(bounds, key=lambda bound: abs(fit.values[i] - bound))
            remark = f"is at its bound of {bound:g}, so its standard error is only a guide."
        elif fit.stderr[i] > bounds[1] - bounds[0]:
            remark = "is not determined: the data allow all values between its bounds."
        elif laplace.prior_share[i] > _PRIOR_SHARE and pulls[i] > 1:
            remark = (
                f"lies {pulls[i]:.1f} standard deviations from the centre of its prior: "
                f"the data move it, but hardly narrow it."
            )
        elif laplace.prior_share[i] > _PRIOR_SHARE:
            remark = "is set by its prior: the data hardly narrow it."
        else:
            continue
        yield (name, remark.split()[-1]), f"{name} {remark}"
    correlation, determined = fit.correlation, np.isfinite(fit.spread)
    for i, j in itertools.combinations(range(len(names)), 2):
        same_array = split_index(names[i])[0] == split_index(names[j])[0]
        if abs(correlation[i, j]) > _TIED and determined[i] and determined[j] and not same_array:
            remark = (
                f"{names[i]} is tied to {names[j].replace('Part of', 'part of')} (correlation "
                f"{correlation[i, j]:+.2f}): the data fix a combination better than either."
            )
            yield (names[i], names[j]), remark


def notes(coordinates: Coordinates, best: Optimum, laplace: Laplace | None) -> list[str]:
    if np.ndim(best.converged):
        raise ValueError("This is a batch of fits; notes and summaries describe a single one.")
    left_out = [left_out_note(coordinates.left_out)] if coordinates.left_out else []
    if best.converged:
        return [
            *[_MERGED] * bool(best.merged),
            *left_out,
            *([NO_ERRORS] if laplace is None else dict(_remarks(as_numpy(laplace))).values()),
        ]
    return [
        NOT_CONVERGED,
        *[_BLOCKED] * bool(best.blocked),
        *left_out,
        *[NO_ERRORS] * (laplace is None),
    ]


class Marginal(NamedTuple):
    """The prior and the approximate posterior of one fitted number.

    Attributes:
        low: The lower end of its interval, and `high` the upper one.
        least: Its lower bound, and `most` the upper one.
        is_curved: Whether the posterior is normal in the logarithm or logit, and not in the value.
        prior_center: The prior's mean or median, and `prior_spread` its standard deviation or that
            of its logarithm. Both are NaN for a flat prior.
        gradient: That of the cost, if it presses the value against a bound.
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
    gradient: float = 0.0

    def log_posterior(self, x: Values) -> Values:
        """The log density between the bounds, up to a constant."""
        if not self.is_curved:
            return -self.gradient * (x - self.value) - ((x - self.value) / self.stderr) ** 2 / 2
        own: PyTree = Coordinates.between([self.least], [self.most])
        z, best = own.at_values(x), own.at_values(np.array([self.value]))
        return -np.log(own.slopes(z)) - ((z - best) * own.slopes(best) / self.stderr) ** 2 / 2

    def log_prior(self, x: Values) -> Values:
        if math.isnan(self.prior_center):
            return np.zeros_like(x)
        if self.prior_is_logarithmic:
            return -np.log(x) - (np.log(x / self.prior_center) / self.prior_spread) ** 2 / 2
        return -(((x - self.prior_center) / self.prior_spread) ** 2) / 2


def marginals_of(
    coordinates: Coordinates, values: Values, posterior: Posterior | None, level: float | None
) -> dict[str, Marginal]:
    """Each number by its name. Errors are NaN without a posterior, and ends without a level."""
    stderr = low = high = np.full(len(values), np.nan)
    curved, gradient = np.zeros(len(values), bool), np.zeros(len(values))
    if posterior is not None:
        fit: PyTree = as_numpy(posterior)
        stderr, gradient = fit.stderr, fit.value_gradient
        curved = coordinates.bounded & ~fit.is_straight(REACH * fit.spread)
        low, high = (low, high) if level is None else fit.interval(level)
    normal = np.array([coordinates.center, coordinates.spread])
    priors = (
        *np.where(coordinates.each("has_prior"), normal, np.nan),
        coordinates.each("is_logarithmic"),
    )
    columns = (values, stderr, low, high, *coordinates.bounds, curved, *priors, gradient)
    rows = zip(*(column.tolist() for column in columns), strict=True)
    return dict(zip(coordinates.names, map(Marginal._make, rows), strict=True))


class ParameterTable(NamedTuple):
    """A row for each name. `numbers` has the `COLUMNS`, and `units` may be empty."""

    names: list[str]
    units: list[str]
    numbers: Float[np.ndarray, "rows 4"]
    level: float = LEVEL

    def cells(self) -> dict[str, list[str]]:
        """The lines with the digits that are worth reading, under their headings."""
        lines, place = [], {name: index for index, name in enumerate(self.names)}
        for path, names in grouped(dict.fromkeys(self.names, 1)).items():
            rows = [place[name] for name in names]
            values, errors, low, high = self.numbers[rows].T
            cells = [path, f"{values[0]:.4g}", _rounded(errors[0], 2), _span(low[0], high[0], 4)]
            if len(rows) > 1:
                spans = (_span(column.min(), column.max(), 2) for column in (values, errors))
                cells = [f"{path} ({len(rows)} numbers)", *spans, ""]
            units = {self.units[row] for row in rows} if self.units else set()
            lines.append([*cells, units.pop() if len(units) == 1 else ""])
        headings = ["parameter", "value", "std. error", f"{100 * self.level:g}% interval", "unit"]
        return dict(zip(headings, map(list, zip(*lines, strict=True)), strict=True))

    def text(self) -> str:
        columns = self.cells()
        units = columns.pop("unit")
        if self.units:
            columns["unit"] = ["-" if unit in ("", "1") else unit for unit in units]
        return table([list(columns), *zip(*columns.values(), strict=True)], left=(0, 4))


def _span(low: float, high: float, digits: int) -> str:
    return f"{_rounded(low, digits)} to {_rounded(high, digits)}"


def _rounded(value: float, digits: int) -> str:
    """So many significant digits, as 120 and not as 1.2e+02."""
    return f"{float(f'{value:.{digits}g}'):g}"


def parameter_table(
    rows: Mapping[str, Sequence[PyTree]], units: Mapping[str, str] = {}, level: float = LEVEL
) -> ParameterTable:
    """The table of marginals or derived estimates, both of which begin with the `COLUMNS`."""
    numbers = np.array([row[: len(COLUMNS)] for row in rows.values()], float)
    return ParameterTable(list(rows), [units[n] for n in rows] if units else [], numbers, level)


def range_table(values: Mapping[str, ArrayLike]) -> str:
    """For a fit without errors, which may have thousands of numbers: one row for each path."""
    rows = []
    for path, names in grouped({name: np.size(v) for name, v in values.items()}).items():
        v = np.concatenate([np.ravel(values[name]) for name in names])
        rows.append([path, str(v.size), *(f"{f(v):.4g}" for f in (np.min, np.median, np.max))])
    return table([["parameter", "numbers", "least", "median", "greatest"], *rows])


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
        if self.correlation is None:
            return "\n".join([range_table(self.values), *self.notes])
        return "\n".join([parameter_table(self.marginals).text(), *self.notes])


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
    def of(cls, data: Dataset, system: System, noise: Noise, fit: Posterior | None) -> "Linearized":
        present = np.asarray(data.present)
        observed = np.where(present, np.asarray(data.table), np.nan)
        columns = np.asarray(system)[: present.size].reshape(*present.shape, -1)
        fitted, jacobian = columns[..., 0], columns[..., 1:]
        if data.errors.offset:
            counts = np.where(present.any(axis=0), present.sum(axis=0), np.nan)
            fitted = fitted + np.nansum(observed - fitted, axis=0) / counts
            means = np.where(present[..., None], jacobian, 0).sum(axis=0) / counts[:, None]
            jacobian = jacobian - means
        if fit is not None and np.isinf(fit.spread).any():
            # What the data leave open does not move the model at the data, but may elsewhere.
            jacobian = np.where(present[..., None], jacobian, np.nan)
        error: PyTree = as_numpy(data).error_of(as_numpy(noise), as_numpy(system)[:, 0])
        error = error if data.sigma is None else np.where(present, error, np.nan)
        covariance = None if fit is None else np.asarray(fit.covariance)
        return cls(observed, fitted, np.broadcast_to(error, present.shape), jacobian, covariance)

    def stderr_of(self, jacobian: Float[np.ndarray, "*shape free"]) -> Shaped:
        """The standard error of anything that has these derivatives."""
        if self.covariance is None:
            return np.full(jacobian.shape[:-1], np.nan)
        return np.sqrt(np.abs((jacobian @ self.covariance * jacobian).sum(axis=-1)))

    def match(self) -> Match:
        return Match(self.observed, self.fitted, self.stderr_of(self.jacobian), self.error)
