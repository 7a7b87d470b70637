"""Every picture and every table, chosen by the type of the result.

A result has no code for showing itself. Its `plot()` and `to_dataframe()`, which it inherits from
`jebm.core.display`, call the functions here, and these ask one of two `singledispatch` functions:

- `pictures.picture_of(result)` gives a `Picture`, which is a set of named panels.
- `tables.sheet_of(result)` gives a `Sheet`, which is a set of named tables.

Both folders have a file for each kind of result: `climate`, `studies`, `fits` and `calibration`.
To add a panel or a table to a result, add an entry in the function that is registered for it
there. To give a new result a picture, derive it from `Displayed`, and write in one of those files:

    @picture_of.register
    def spectrum_picture(spectrum: Spectrum, label: str | None = None) -> Picture:
        def draw(ax: Axes) -> None:
            ax.plot(spectrum.frequency, spectrum.power, label=label)

        return Picture({"power": Panel(draw)})

The first annotation chooses the type, and the other arguments become the options of `plot()`.
Tables are registered in the same way with `sheet_of`, and a notebook needs one to show the result.

Importing a file registers its functions. The imports below are lazy, so that a table loads no
Matplotlib, and a model or its run loads none of the code for fits and files.
"""

import contextlib
import importlib.metadata
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jebm.core.display import BatchError
from jebm.core.parameters import is_traced
from jebm.models.base import EnergyBalance
from jebm.models.climate import Climate
from jebm.solver.solution import Solution

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from pandas import DataFrame
    from pandas.plotting import PlotAccessor

    from jebm.calibration.calibrate import Calibration
    from jebm.data.files import PathLike
    from jebm.inference.result import FitResult
    from jebm.views.pictures import Picture
    from jebm.views.tables import Sheet


def _picture_function(result: object) -> Callable[..., "Picture"]:
    from jebm.views.pictures import climate, picture_of, solutions  # noqa: F401

    if not isinstance(result, Climate | Solution):
        from jebm.views.pictures import calibration, fits, studies  # noqa: F401
    return picture_of.dispatch(type(result))


def _sheet(result: object) -> "Sheet":
    from jebm.views.tables import climate, sheet_of  # noqa: F401

    if not isinstance(result, EnergyBalance | Climate | Solution):
        from jebm.views.tables import calibration, fits, studies  # noqa: F401
    return sheet_of(result)


def _require_values(result: object) -> None:
    if is_traced(result):
        raise ValueError("A traced result has no values to show; return it from jit, vmap or grad.")


def plot(result: object, ax: "Axes | None", panel: str | None, options: dict[str, Any]) -> "Axes":
    _require_values(result)
    picture = _picture_function(result)
    known = list(inspect.signature(picture).parameters)[1:]
    for name in options.keys() - known:
        raise ValueError(f"This plot has no option {name!r}; it has {', '.join(known) or 'none'}.")
    return picture(result, **options).draw(ax, panel)


def save_picture(result: object, file: Path) -> None:
    _picture_function(result)(result).save(file)


def dataframe(result: object, table: str | None) -> "DataFrame":
    _require_values(result)
    return _sheet(result).dataframe(table)


def html(result: object) -> str | None:
    """`None` makes a notebook fall back on the plain text."""
    if is_traced(result):
        return None
    try:
        return _sheet(result).html()
    except BatchError:
        return None


def calibration_text(fit: "Calibration") -> str:
    from jebm.views.tables.calibration import fit_table

    return fit_table(fit)


def comparison_plot(table: "DataFrame") -> "PlotAccessor":
    from jebm.views.pictures.calibration import ComparisonPlot

    return ComparisonPlot(table)


def samples(groups: "dict[str, dict[str, np.ndarray]]", attributes: dict[str, float]) -> Any:
    """Arrays by chain and draw, in the form that the installed ArviZ reads, if there is one."""
    import xarray as xr

    def dataset(arrays: "dict[str, np.ndarray]") -> xr.Dataset:
        variables = {
            name: (["chain", "draw", *(f"{name}_dim_{i}" for i in range(a.ndim - 2))], a)
            for name, a in arrays.items()
        }
        found = xr.Dataset(variables, attrs=attributes)
        return found.assign_coords({axis: range(size) for axis, size in found.sizes.items()})

    datasets = {name: dataset(arrays) for name, arrays in groups.items()}
    with contextlib.suppress(ImportError), warnings.catch_warnings(action="ignore"):
        if importlib.metadata.version("arviz").startswith("0."):
            import arviz

            return arviz.InferenceData(attrs=attributes, **datasets)  # type: ignore[arg-type]
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **datasets})


def save_result(result: "FitResult", folder: "PathLike") -> None:
    """Write a fit's report and its picture. `inference` cannot, as it lies below `data`."""
    from jebm.data.reports import writing_report
    from jebm.inference.result import report_of
    from jebm.studies.units import unit_of
    from jebm.views.pictures.fits import fit_picture

    report = report_of(result, unit_of)
    with writing_report(report, folder) as png:
        fit_picture(report).save(png)
