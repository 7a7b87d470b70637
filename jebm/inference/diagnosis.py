"""What a fit does and does not determine, in words."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
from jaxtyping import ArrayLike

from jebm.core.paths import element_path, left_out_note, split_index
from jebm.inference.coordinates import Coordinates
from jebm.inference.laplace import Laplace
from jebm.inference.optimize import Optimum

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
