"""Which function draws each kind of result, and which one tabulates it.

They are named and not imported, so that showing one kind loads nothing that only others need.
"""

import inspect
import pkgutil
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from jebm.core.display import BatchError
from jebm.core.parameters import is_traced

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from pandas import DataFrame

    from jebm.data.files import PathLike
    from jebm.inference.result import FitResult

# From a class or its base to the function that gives its `Picture`.
_PICTURES = {
    "Solution": "plot.solutions:solution_picture",
    "ClimateRun": "plot.states:run_picture",
    "AbstractEquilibrium": "plot.states:equilibrium_picture",
    "FitResult": "plot.fits:fit_picture",
    "FitReport": "plot.fits:fit_picture",
    "Profile": "plot.fits:profile_picture",
    "Branch": "plot.studies:branch_picture",
    "Sensitivity": "plot.studies:sensitivity_picture",
    "GlobalSensitivity": "plot.studies:sensitivity_picture",
    "Ensemble": "plot.ensembles:ensemble_picture",
    "Calibration": "views.calibration:calibration_picture",
    "Projection": "views.projection:projection_picture",
}
# Likewise for its `Sheet` of tables.
_SHEETS = {
    "EnergyBalance": "display.climate:model_sheet",
    "Solution": "display.climate:solution_sheet",
    "ClimateRun": "display.climate:run_sheet",
    "AbstractEquilibrium": "display.climate:equilibrium_sheet",
    "FitResult": "display.fits:fit_sheet",
    "FitReport": "display.fits:fit_sheet",
    "Profile": "display.fits:profile_sheet",
    "Branch": "display.studies:branch_sheet",
    "Sensitivity": "display.studies:sensitivity_sheet",
    "GlobalSensitivity": "display.studies:global_sensitivity_sheet",
    "Ensemble": "display.studies:ensemble_sheet",
    "Calibration": "views.calibration_tables:calibration_sheet",
    "Projection": "views.projection:projection_sheet",
}


def _view(views: Mapping[str, str], result: object) -> Callable[..., Any]:
    if is_traced(result):
        raise ValueError("A traced result has no values to show; return it from jit, vmap or grad.")
    ours = (kind.__name__ for kind in type(result).__mro__ if kind.__module__.startswith("jebm."))
    return pkgutil.resolve_name("jebm." + next(views[name] for name in ours if name in views))


def plot(result: object, ax: "Axes | None", panel: str | None, options: dict[str, Any]) -> "Axes":
    picture = _view(_PICTURES, result)
    known = list(inspect.signature(picture).parameters)[1:]
    for name in options.keys() - known:
        raise ValueError(f"This plot has no option {name!r}; it has {', '.join(known) or 'none'}.")
    return picture(result, **options).draw(ax, panel)


def dataframe(result: object, table: str | None) -> "DataFrame":
    return _view(_SHEETS, result)(result).dataframe(table)


def html(result: object) -> str | None:
    """`None` makes a notebook fall back on the plain text."""
    if is_traced(result):
        return None
    try:
        return _view(_SHEETS, result)(result).html()
    except BatchError:
        return None


def save_result(result: "FitResult", folder: "PathLike") -> None:
    from jebm.data.reports import writing_report
    from jebm.inference.result import report_of
    from jebm.plot.fits import fit_picture
    from jebm.studies.units import unit_of

    report = report_of(result, unit_of)
    with writing_report(report, folder) as png:
        fit_picture(report).save(png)
