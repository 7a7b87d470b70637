"""What a fit does and does not determine, in words."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jebm.text import table

HEADER = ("parameter", "value", "std. error")
NOT_CONVERGED = "THE FIT DID NOT CONVERGE: do not use these values or their errors."

# The data must shrink the prior's variance to this share, or the prior is said to set the value.
_PRIOR_SHARE = 0.7
_TIED = 0.9


def _remarks(result: Any) -> Iterator[str]:
    coordinates = result._forward.coordinates
    fit = type(result._laplace)(*map(np.asarray, result._laplace))
    names, stderr = coordinates.names, fit.slopes * fit.spread
    for i, (name, *bounds) in enumerate(zip(names, *coordinates.bounds, strict=True)):
        near = [bound for bound in bounds if abs(fit.values[i] - bound) < 0.01 * stderr[i]]
        if np.isinf(fit.spread[i]):
            yield f"{name} is not determined: it has no effect, or others can undo its effect."
        elif len(near) == 1 and abs(result._best.z[i]) > 5:
            yield f"{name} is at its bound of {near[0]:g}, so its standard error is only a guide."
        elif stderr[i] > bounds[1] - bounds[0]:
            yield f"{name} is not determined: the data allow all values between its bounds."
        elif fit.prior_share[i] > _PRIOR_SHARE:
            yield f"{name} is set by its prior: the data hardly narrow it."
    correlation, determined = np.asarray(result.correlation), np.isfinite(fit.spread)
    for i, j in itertools.combinations(range(len(names)), 2):
        same_array = names[i].split("[")[0] == names[j].split("[")[0]
        if abs(correlation[i, j]) > _TIED and determined[i] and determined[j] and not same_array:
            yield (
                f"{names[i]} is tied to {names[j]} (correlation {correlation[i, j]:+.2f}): "
                f"the data fix a combination better than either."
            )


def notes(result: Any) -> list[str]:
    if np.ndim(result.converged):
        raise ValueError("This is a batch of fits; notes and summaries describe a single one.")
    return list(_remarks(result)) if result.converged else [NOT_CONVERGED]


def row(name: str, value: float, stderr: float, low: float, high: float) -> list[str]:
    return [name, f"{value:.4g}", _figures(stderr, 2), f"{_figures(low, 4)} to {_figures(high, 4)}"]


def _figures(value: float, count: int) -> str:
    return f"{float(f'{value:.{count}g}'):g}"


def parameter_rows(result: Any, level: float) -> list[list[str]]:
    fit = result._laplace
    columns = np.array([fit.values, fit.slopes * fit.spread, *result._laplace_interval(level)]).T
    return [
        row(name, *c) for name, c in zip(result._forward.coordinates.names, columns, strict=True)
    ]


def summary(result: Any, level: float) -> str:
    remarks = notes(result)
    status = f"Converged in {result.steps} steps." if result.converged else remarks.pop()
    rows = [[*HEADER, f"{100 * level:g}% interval"], *parameter_rows(result, level)]
    return "\n".join([status, table(rows), *remarks])
