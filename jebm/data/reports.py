"""The file of a `FitResult`: result.nc, of format version 1.

Each field of `Marginal` is a variable along `parameter`, and `gradient` is optional. Data set i has
the variables `observed_i`, `fitted_i`, `stderr_i` and `error_i`. The attribute `fit` is JSON, and
holds the paths, names and notes.
"""

import contextlib
import json
import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from jebm.core.messages import printable
from jebm.core.paths import element_path
from jebm.data.files import PathLike, existing, reading, replacing
from jebm.data.netcdf.file import load_netcdf, write_netcdf
from jebm.data.serialize import require_version
from jebm.inference.posterior import LEVEL
from jebm.inference.report import FitReport, Marginal, Match

FORMAT_VERSION = 1
_CONTENT = "jebm fit result"


def _dataset(report: FitReport) -> xr.Dataset:
    columns = np.array(list(report.marginals.values()), float).T
    variables: dict[str, tuple[object, ...]] = {
        name: ("parameter", column) for name, column in zip(Marginal._fields, columns, strict=True)
    }
    if report.correlation is not None:
        variables["correlation"] = (("parameter", "other_parameter"), report.correlation)
    for i, match in enumerate(report.matches.values()):
        axes = [f"axis_{i}_{axis}" for axis in range(match.observed.ndim)]
        variables |= {f"{name}_{i}": (axes, array) for name, array in match._asdict().items()}
    description = {
        "converged": report.converged,
        "steps": report.steps,
        "paths": list(report.shapes.items()),
        "units": list(report.units.values()),
        "data": list(report.matches),
        "notes": report.notes,
    }
    attributes = {"content": _CONTENT, "format_version": FORMAT_VERSION, "interval_level": LEVEL}
    names = list(report.marginals)
    return xr.Dataset(
        variables,
        {"parameter": names, "other_parameter": names},
        attributes | {"fit": json.dumps(description)},
    )


@contextlib.contextmanager
def writing_report(report: FitReport, folder: PathLike) -> Iterator[Path]:
    """Gives the draft of result.png. Both files take their places once that is written too."""
    with replacing(Path(folder, "result.nc"), Path(folder, "result.png")) as drafts:
        write_netcdf(_dataset(report), drafts[0])
        yield drafts[1]


def _report(dataset: xr.Dataset) -> FitReport:
    stored, count = json.loads(dataset.attrs["fit"]), dataset.sizes["parameter"]
    shapes = {printable(path): tuple(shape) for path, shape in stored["paths"]}
    sizes = [math.prod(shape) for shape in shapes.values()]
    if sum(sizes) != count or min(sizes) < 0:
        raise ValueError("its paths are not those of its parameters")
    names = [element_path(path, i) for path, shape in shapes.items() for i in np.ndindex(shape)]
    fields = [name for name in Marginal._fields if name != "gradient" or name in dataset]
    rows = np.array([dataset[name] for name in fields], float).reshape(-1, count).T
    correlation = dataset.correlation.values if "correlation" in dataset else None
    if correlation is not None and correlation.shape != (count, count):
        raise ValueError("its correlations are not those of its parameters")
    matches = {
        printable(name): Match(*np.array([dataset[f"{f}_{i}"] for f in Match._fields], float))
        for i, name in enumerate(stored["data"])
    }
    return FitReport(
        converged=stored["converged"] is True,
        steps=int(stored["steps"]),
        shapes=shapes,
        marginals={name: Marginal(*row) for name, row in zip(names, rows.tolist(), strict=True)},
        units=dict(zip(names, map(printable, stored["units"]), strict=True)),
        correlation=correlation,
        matches=matches,
        notes=[printable(note) for note in stored["notes"]],
    )


def load_fit_result(folder: PathLike) -> FitReport:
    """Open what `FitResult.save` wrote, from its folder or its result.nc."""
    path = Path(folder).expanduser()
    is_calibration = Path(path, "fit.json").is_file() and not Path(path, "result.nc").exists()
    if is_calibration or (path.name == "fit.json" and path.is_file()):
        raise FileNotFoundError(
            f"{path} holds a calibration (fit.json), and not the result.nc that FitResult.save "
            f"writes; open it with jebm.project."
        )
    file = existing(path if path.is_file() or path.suffix == ".nc" else path / "result.nc")
    dataset = load_netcdf(file)
    version = dataset.attrs.get("format_version")
    is_ours = str(dataset.attrs.get("content")) == _CONTENT and isinstance(version, np.integer)
    require_version(int(version or 0) if is_ours else None, FORMAT_VERSION, file, "a fit's result")
    with reading(file, "is damaged"):
        return _report(dataset)
