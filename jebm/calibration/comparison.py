"""`compare_kernels`: which kind of memory a temperature record supports."""

import math
from collections.abc import Sequence
from typing import Any

import pandas as pd

from jebm.calibration.fit import Source, fit_record, inputs
from jebm.calibration.model import require_family
from jebm.inference.result import Numbers
from jebm.physics.forcing import Forcing

DEFAULT_KERNELS = ("none", "exponential", "two-exponentials", "heavy-tail", "fractional")


def compare_kernels(
    temperature: Source | None = None,
    forcing: Forcing | Source | None = None,
    kernels: Sequence[str] = DEFAULT_KERNELS,
    until: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit each family of kernels to the years up to `until`, and test it on the later ones.

    The table has a row to a family, the best by AIC first. A difference in AIC under about 2
    means that the record cannot tell two families apart.

    Args:
        temperature: As in `fit_record`.
        forcing: As in `fit_record`.
        kernels: The families' names.
        until: The last year to fit. By default the last sixth of the record is held out.
        **options: Passed on to `fit_record`.
    """
    kernels = [
        require_family(kernel) for kernel in ([kernels] if isinstance(kernels, str) else kernels)
    ]
    observed, forcing = inputs(temperature, forcing)
    if until is None:
        first, last = observed.time.values[[0, -1]]
        until = math.floor(last - (last - first) / 6)
    rows = {}
    for kernel in kernels:
        fit = fit_record(observed, forcing, kernel, until, **options)
        row: dict[str, Numbers] = {"converged": fit.converged, "aic": math.nan}
        if fit.converged:
            row |= {"aic": fit.result.aic, "bic": fit.result.bic}
            row |= {f"rmse_{name}": value for name, value in fit.rmse.items()}
            row |= {f"holdout_{name}": value for name, value in (fit.holdout_rmse or {}).items()}
            row |= {"ecs": fit.ecs.value, "tcr": fit.tcr.value}
        rows[kernel] = row
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("kernel").sort_values("aic")
    table.insert(1, "delta_aic", table.aic - table.aic.min())
    table.attrs["until"] = until
    return table
