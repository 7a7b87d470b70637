"""The files of a fit. fit.json holds all that a projection needs."""

import json
import math
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
import xarray as xr
from jaxtyping import Float

from jebm.calibration.model import UNITS
from jebm.calibration.report import fit_figure
from jebm.core.parameters import Domain, as_static
from jebm.core.paths import parameter
from jebm.data.files import TEXT_LIMIT, PathLike, existing, reading, replacing, require_size
from jebm.data.limits import MOST_ENTRIES, history_entries, require_at_most, require_resolution
from jebm.data.netcdf.file import write_netcdf
from jebm.data.serialize import decode, encode, require_version
from jebm.models.dataset import ANOMALY, finished, time_coordinates
from jebm.models.zonal import ZonalEBM
from jebm.physics.forcing import Forcing

if TYPE_CHECKING:
    from jebm.calibration.fit import RecordFit

FORMAT_VERSION = 1
_MOST_NODES, _MOST_FREE = 512, 1000
# A projection takes four steps a year, and keeps each step's mean over about so many bands.
_STEP, _BANDS = 0.25, 45


class Posterior(NamedTuple):
    """A fitted model, and the covariance of the numbers at `paths`, arrays flattened."""

    model: ZonalEBM
    paths: list[str]
    covariance: Float[np.ndarray, "free free"]
    # Where the record ends, and a scenario takes over from the model's forcing.
    end: float


def posterior_of(fit: "RecordFit") -> Posterior:
    time = fit.observed.time.values
    stderr = np.concatenate([np.ravel(part) for part in fit.result.stderr.values()])
    covariance = np.asarray(fit.result.correlation) * np.outer(stderr, stderr)
    return Posterior(
        fit.model, list(fit.result.values), covariance, float(1.5 * time[-1] - time[-2] / 2)
    )


def _jsonable(value: object) -> object:
    """Plain lists and numbers, with null for what is not finite."""
    if isinstance(value, dict):
        return {key: _jsonable(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | jax.Array):
        return _jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [_jsonable(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _document(fit: "RecordFit") -> dict[str, object]:
    """What is known of the fit. Without convergence, there are no errors and no derived values."""
    result, good, posterior = fit.result, fit.converged, posterior_of(fit)
    intervals = result.interval(0.9)
    document: dict[str, object] = {
        "format_version": FORMAT_VERSION,
        "content": "jebm fit",
        "converged": good,
        "kernel": fit.kernel,
        "parameters": {
            path: {
                "value": value,
                "stderr": result.stderr[path] if good else None,
                "interval": intervals[path] if good else None,
                "unit": UNITS.get(path, "1"),
            }
            for path, value in result.values.items()
        },
        "interval_level": 0.9,
    }
    for name in ("ecs", "tcr"):
        value, stderr, *interval = getattr(fit, name) if good else (None, None)
        document |= {name: value, f"{name}_stderr": stderr, f"{name}_interval": interval or None}
    document["rmse"] = fit.rmse
    if fit.until is not None:
        document |= {"until": fit.until, "holdout_rmse": fit.holdout_rmse}
    return document | {
        "noise": result.noise,
        "aic": result.aic if good else None,
        "notes": result.notes,
        "record_end": posterior.end,
        "covariance_paths": posterior.paths,
        "covariance": posterior.covariance if good else None,
        "model": encode(posterior.model),
    }


def _dataset(fit: "RecordFit") -> xr.Dataset:
    observed, dims = fit.observed, ("time", "band")
    bands = {"band": xr.Variable("band", observed.band.values, {"long_name": "band of latitude"})}
    for end in ("south", "north"):
        attributes = {
            "standard_name": "latitude",
            "long_name": f"{end}ern edge of the band",
            "units": "degrees_north",
        }
        bands[end] = xr.Variable("band", observed[end].values, attributes)
    dataset = xr.Dataset(
        {
            "observed": (dims, observed.values, {"long_name": "observed anomaly", **ANOMALY}),
            "fitted": (dims, fit.fitted.values, {"long_name": "the model's anomaly", **ANOMALY}),
        },
        time_coordinates(observed.time.values) | bands,
    )
    if fit.converged and fit.kernel_curve is not None:
        dataset = dataset.merge(fit.kernel_curve)
    return finished(
        dataset,
        title="Zonal model fitted to a temperature record",
        format_version=FORMAT_VERSION,
        converged=int(fit.converged),
        kernel=fit.kernel,
    )


def save_fit(fit: "RecordFit", folder: PathLike) -> None:
    text = json.dumps(_jsonable(_document(fit)), indent=1, allow_nan=False)
    with replacing(*(Path(folder, f"fit.{kind}") for kind in ("nc", "png", "json"))) as drafts:
        write_netcdf(_dataset(fit), drafts[0])
        fit_figure(fit).savefig(drafts[1], dpi=120)
        drafts[2].write_text(text + "\n", encoding="utf-8")


def _require_covariance(covariance: Float[np.ndarray, "free free"], free: int) -> None:
    if covariance.shape != (free, free):
        raise ValueError(f"its covariance has the shape {covariance.shape}, for {free} numbers")
    # Null stands for an undetermined parameter, which `project` reports.
    if not np.isfinite(covariance).all():
        return
    spread = np.sqrt(np.abs(np.diag(covariance)))
    correlation = covariance / np.maximum(np.outer(spread, spread), np.finfo(float).tiny)
    symmetric = np.allclose(correlation, correlation.T, atol=1e-3)
    if not symmetric or np.linalg.eigvalsh(correlation).min() < -1e-3:
        raise ValueError("its covariance is not symmetric and positive")


def _covariance_paths(
    document: dict[str, Any], covariance: Float[np.ndarray, "free free"]
) -> list[str]:
    """The paths in the order of the covariance. Tools that sort JSON reorder `parameters`."""
    parameters = document["parameters"]
    if (paths := document.get("covariance_paths")) is not None:
        if not isinstance(paths, list) or sorted(paths) != sorted(parameters):
            raise ValueError("its covariance is not that of its parameters")
        return paths
    # The first release did not store the order, but each standard error is on the diagonal.
    spread = np.sqrt(np.diag(covariance))
    stderr = {path: np.ravel(entry["stderr"]).astype(float) for path, entry in parameters.items()}
    by_diagonal = sorted(stderr, key=lambda path: np.argmin(np.abs(spread - stderr[path][0])))
    for paths in (list(parameters), by_diagonal):
        if np.allclose(np.concatenate([stderr[path] for path in paths]), spread, rtol=1e-6, atol=0):
            return paths
    return list(parameters)


def _posterior(document: dict[str, Any]) -> Posterior:
    """The stored fit, once the run and the derivatives that it asks for are known to be small."""
    model, paths = decode(document["model"]), list(document["parameters"].keys())
    if not isinstance(model, ZonalEBM) or not isinstance(model.forcing, Forcing) or model.noise:
        raise ValueError("its model is not a zonal one with a forcing series and no noise")
    require_resolution(model, _MOST_NODES)
    require_at_most("free numbers", len(paths), _MOST_FREE)
    free = sum(parameter(model, path)[0].size for path in paths)
    require_at_most("free numbers", free, _MOST_FREE)
    first, last = model.forcing.span
    record = Domain(model.forcing.time[0], last + 0.02, strict=True)
    end = as_static("record_end", document["record_end"], record)
    steps = math.ceil((end - first) / _STEP)
    entries = steps * max(model.modes, _BANDS) + history_entries(model, _STEP, end - first)
    require_at_most("numbers for its run", entries * (1 + free), 2 * MOST_ENTRIES)
    covariance = np.array(document["covariance"], dtype=float)
    _require_covariance(covariance, free)
    return Posterior(model, _covariance_paths(document, covariance), covariance, end)


def load_posterior(folder: PathLike) -> Posterior:
    path = Path(folder).expanduser()
    file = existing(path if path.is_file() or path.suffix == ".json" else path / "fit.json")
    require_size(file, file.stat().st_size, TEXT_LIMIT)
    with reading(file, "is truncated or is not JSON"):
        document = json.loads(file.read_bytes())
    is_fit = isinstance(document, dict) and document.get("content") == "jebm fit"
    require_version(
        document.get("format_version") if is_fit else None, FORMAT_VERSION, file, "a fit"
    )
    if document.get("converged") is not True:
        raise ValueError(
            f"The fit in {file} did not converge, so nothing can be projected from it."
        )
    with reading(file, "is damaged"):
        return _posterior(document)
