"""A calibration on disk, and `StoredFit`, the part of it that a projection needs.

`save_fit` writes fit.json, with the model and its uncertainty; fit.nc, with the data beside the
fitted series; and fit.png. A projection starts from a `StoredFit` whether the calibration is in
memory or in a folder, so both give the same result.

Version 1 of fit.json holds the zonal model of `fit_record`, version 2 any calibration, and
version 3 also a pattern effect, the further scales of a forcing, layers, and fitted noise. A fit is
written in the lowest version that holds it. A reader passes over the keys that it does not know,
and has a default for each that the first release did not write. A file may come from anyone, so
every size in it is checked before anything is run.
"""

import json
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
import xarray as xr
from jaxtyping import Array, Bool, Float, PyTree

from jebm.calibration.calibrate import Calibration, weather_of
from jebm.calibration.simulation import default_step
from jebm.calibration.uncertainty import Unseen, has_pattern
from jebm.core.display import views
from jebm.core.messages import printable
from jebm.core.parameters import NON_NEGATIVE, Domain, as_count, as_static
from jebm.core.paths import parameter
from jebm.data.files import (
    MOST_ENTRIES,
    TEXT_LIMIT,
    PathLike,
    existing,
    history_entries,
    reading,
    replacing,
    require_at_most,
    require_resolution,
    require_size,
)
from jebm.data.netcdf.file import write_netcdf
from jebm.data.serialize import CustomPartError, decode, encode, require_version, version_needed
from jebm.inference.posterior import LEVEL, Posterior, correlation_factor
from jebm.inference.result import posterior_of
from jebm.models.base import EnergyBalance
from jebm.models.dataset import ANOMALY, finished, time_coordinates
from jebm.models.zonal import ZonalEBM
from jebm.physics.series import Forcing
from jebm.studies.units import in_ascii, unit_of

DrawnValues = Float[np.ndarray, "draws free"]
Flat = TypeVar("Flat", Array, np.ndarray)
# A count, or samples by path, which ArviZ keeps in its group "posterior".
Draws: TypeAlias = int | Mapping[str, PyTree]

FORMAT_VERSION = 3
_MOST_NODES, _MOST_FREE, _MOST_NOTES = 512, 1000, 1000
# The run that gives the transient response.
_RESPONSE_YEARS = 80
# A projection of a model with latitudes keeps each step's mean over about so many bands.
_BANDS = 45
_OTHER_HISTORY = (
    "The history was fitted with a start or changes of its own. A projection that continues it "
    "leaves those out, so its past differs from the fit's, and its observations are off by as much."
)
_ATTRIBUTES = {
    "net_flux": {"units": "W m-2"},
    "heat_content": {"units": "ZJ"},
    "ice_edge": {"units": "degree"},
}
_PLACES = {
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
}


class StoredFit(NamedTuple):
    """A fitted model, and the covariance of the numbers at `paths`, arrays flattened.

    Attributes:
        end: Where the record ends and a scenario takes over, if the model's forcing is a history.
        bounds: The lowest and highest value of each number.
        gradient: That of the cost in each number that it presses against a bound, and else zero.
        has_prior: As in `Posterior`.
        balanced: As in `Simulation`.
        years: The length of the longest run that was fitted, apart from a history.
        banded: Whether any data had bands of latitude.
        weather: As `weather_of` gives it.
        misfits: The notes on where the model misses the last years of its data, or its history.
        unseen: As in `Calibration`.
        is_stochastic: Whether the model's noise was fitted as the errors, and so is the weather.
    """

    model: EnergyBalance
    paths: list[str]
    covariance: Float[np.ndarray, "free free"]
    end: float | None
    bounds: Float[np.ndarray, "2 free"]
    gradient: Float[np.ndarray, " free"]
    has_prior: Bool[np.ndarray, " free"]
    balanced: bool = True
    years: float = 0.0
    banded: bool = False
    weather: tuple[list[float], ...] = ()
    misfits: tuple[str, ...] = ()
    unseen: Unseen | None = None
    is_stochastic: bool = False

    @property
    def values(self) -> Float[np.ndarray, " free"]:
        return np.concatenate([np.ravel(parameter(self.model, path)[0]) for path in self.paths])

    @property
    def posterior(self) -> Posterior:
        low, high = self.bounds
        values, covariance = self.values.astype(float), self.covariance.astype(float)
        return Posterior.of_values(values, covariance, (low, high), self.gradient, self.has_prior)

    def by_path(self, flat: Flat) -> dict[str, Flat]:
        found: dict[str, Flat] = {}
        start = 0
        for path in self.paths:
            value = parameter(self.model, path)[0]
            found[path] = flat[..., start : start + value.size].reshape(
                flat.shape[:-1] + value.shape
            )
            start += value.size
        return found

    def points(self, draws: Draws, generator: np.random.Generator) -> DrawnValues:
        """So many draws of the normal approximation, or the given samples in a table."""
        if not isinstance(draws, Mapping):
            return self._drawn(as_count("draws", draws, 2), generator)
        samples = draws.get("posterior", draws)
        for path in (path for path in self.paths if path not in samples):
            raise ValueError(f"The samples lack {path}; draw them with this fit's result.sample.")
        columns = [
            np.asarray(samples[path], float).reshape(-1, parameter(self.model, path)[0].size)
            for path in self.paths
        ]
        if len({len(column) for column in columns}) > 1:
            raise ValueError("The samples must have equally many draws of each parameter.")
        return np.hstack(columns)

    def _drawn(self, count: int, generator: np.random.Generator) -> DrawnValues:
        stderr = np.sqrt(np.diag(self.covariance))
        if (np.abs(np.clip(self.values, *self.bounds) - self.values) > 3 * stderr).any():
            raise ValueError("A fitted value lies beyond its bound, so nothing can be drawn.")
        # Rounded numbers in a file may give the correlations a slightly negative eigenvalue.
        scale = np.where(stderr > 0, stderr, 1.0)
        sizes, axes = np.linalg.eigh((self.covariance / np.outer(scale, scale)).astype(float))
        root = axes * np.sqrt(np.abs(sizes))
        posterior = self._replace(covariance=root @ root.T * np.outer(stderr, stderr)).posterior
        # A projection's seed gives normals along these axes, which are turned to the posterior's.
        turn = np.linalg.solve(correlation_factor(root @ root.T), root)
        normals = generator.normal(size=(count, len(stderr))) @ turn.T
        return np.asarray(posterior.coordinates.values(posterior.draw(normals)))  # type: ignore[arg-type]


def stored_fit_of(fit: Calibration) -> StoredFit:
    result, runs = fit.result, fit.problem.runs
    stderr = np.concatenate([np.ravel(part) for part in result.stderr.values()])
    posterior: PyTree = posterior_of(result)
    with np.errstate(invalid="ignore"):
        covariance = posterior.correlation * np.outer(stderr, stderr)
    ends, years, misfits = [], [0.0], fit.misfits if fit.converged else []
    for run, targets in (pair for pair in runs if not pair[0].periodic):
        if run.forcing is None and isinstance(fit.model.forcing, Forcing):
            # The first series is the temperature, if there is one.
            ends.append(next(iter(targets.values())).series.span[1])
            if run.changes is not None or run.start > fit.model.forcing.first_year + 0.01:
                misfits.append(_OTHER_HISTORY)
        else:
            years.append(run.end - run.start)
    targets = fit.problem.fitted
    weathers = (weather_of(targets[name], data) for name, data in fit.series.items())
    return StoredFit(
        model=fit.model,
        paths=list(result.values),
        covariance=covariance,
        end=max(ends, default=None),
        bounds=np.array(posterior.coordinates.bounds),
        gradient=posterior.value_gradient,
        has_prior=posterior.has_prior,
        balanced=runs[0][0].balanced,
        years=max(years),
        banded=any(
            t.series.quantity == "temperature" and len(t.scale) > 1 for t in targets.values()
        ),
        weather=tuple(next(filter(None, weathers), ())),
        misfits=tuple(dict.fromkeys(misfits)),
        unseen=fit.unseen,
        is_stochastic=any(fit.problem.variabilities),
    )


def _version(stored: StoredFit) -> int:
    if stored.is_stochastic or version_needed(encode(stored.model)) == 3:
        return 3
    return 1 if stored.balanced and not stored.model.processes else 2


def _jsonable(value: object) -> object:
    """Plain lists and numbers, with null for what is not finite."""
    if isinstance(value, dict):
        return {key: _jsonable(part) for key, part in value.items()}
    if isinstance(value, np.ndarray | jax.Array):
        return _jsonable(value.tolist())
    if isinstance(value, list | tuple):
        return [_jsonable(part) for part in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _document(fit: Calibration, stored: StoredFit) -> dict[str, object]:
    """What is known of the fit. Without convergence, there are no errors and no derived values."""
    result, good = fit.result, fit.converged
    intervals = result.interval(LEVEL)
    document: dict[str, object] = {
        "format_version": _version(stored),
        "content": "jebm fit",
        "converged": good,
        "kernel": fit.kernel,
        "parameters": {
            path: {
                "value": value,
                "stderr": result.stderr[path] if good else None,
                "interval": intervals[path] if good else None,
                "unit": in_ascii(unit_of(fit.model, path)) or "1",
            }
            for path, value in result.values.items()
        },
        "interval_level": LEVEL,
    }
    for name in ("ecs", "tcr", *["effective_sensitivity"] * has_pattern(fit.model)):
        value, stderr, *interval = getattr(fit, name) if good else (None, None)
        document |= {name: value, f"{name}_stderr": stderr, f"{name}_interval": interval or None}
    document["rmse"] = fit.rmse
    if stored.unseen is not None:
        document["unseen"] = stored.unseen._asdict()
    if stored.is_stochastic:
        document["stochastic"] = True
    if fit.holdout_rmse is not None:
        document |= {"until": fit.until, "holdout_rmse": fit.holdout_rmse}
    noises = fit.problem.unpacked(result.noise)
    return document | {
        "series": {
            name: {"baseline": target.baseline, "noise": noises[name]}
            for name, target in fit.problem.fitted.items()
        },
        "readings": fit.readings,
        "noise": noises[fit.main],
        "aic": result.aic if good else None,
        "notes": fit.notes,
        "misfits": stored.misfits,
        "weather": stored.weather,
        "banded": stored.banded,
        "start": "preindustrial" if stored.balanced else "unforced",
        "run_years": stored.years,
        "record_end": stored.end,
        "covariance_paths": stored.paths,
        "covariance": stored.covariance if good else None,
        "bounds": stored.bounds,
        "gradient": stored.gradient if good else None,
        "model": encode(stored.model),
    }


def _series_dataset(fit: Calibration, name: str) -> xr.Dataset:
    data, target, dims = fit.series[name], fit.problem.fitted[name], ("time", "band")
    bands = {"band": xr.Variable("band", data.band.values, {"long_name": "band of latitude"})}
    for end in ("south", "north"):
        attributes = {
            "standard_name": "latitude",
            "long_name": f"{end}ern edge of the band",
            "units": "degrees_north",
        }
        bands[end] = xr.Variable("band", data[end].values, attributes)
    if target.series.is_map:
        bands["lat"] = xr.Variable("band", data.lat.values, _PLACES["lat"])
        bands["lon"] = xr.Variable("band", data.lon.values, _PLACES["lon"])
    quantity, units = target.series.quantity.replace("_", " "), ANOMALY
    if quantity != "temperature":
        units = _ATTRIBUTES[target.series.quantity]
        quantity = f"gain of heat since {target.series.since:g}" if target.is_gain else quantity
    elif target.baseline == "absolute":
        units = {"units": "degC", "units_metadata": "temperature: on_scale"}
    else:
        quantity = "anomaly"
    variables = {
        key: (dims, data[key].values, {"long_name": f"{whose} {quantity}", **units})
        for key, whose in (("observed", "observed"), ("fitted", "the model's"))
    }
    dataset = xr.Dataset(variables, time_coordinates(data.time.values) | bands)
    if name == fit.main:
        return dataset
    # The other series have times and bands of their own. Only a record dimension may go first.
    plain = [re.sub(r"[^A-Za-z0-9]", "_", other) for other in fit.series]
    suffix = plain[index := list(fit.series).index(name)]
    suffix += f"_{index + 1}" * (plain.count(suffix) > 1)
    return dataset.transpose(*dims[::-1]).rename(
        {key: f"{key}_{suffix}" for key in dataset.variables}
    )


def _dataset(fit: Calibration, version: int) -> xr.Dataset:
    parts = [_series_dataset(fit, name) for name in fit.series]
    if fit.converged and fit.kernel_curve is not None:
        parts.append(fit.kernel_curve)
    return finished(
        xr.merge(parts, join="exact", compat="equals"),
        title=f"{type(fit.model).__name__} fitted to {', '.join(fit.series)}",
        format_version=version,
        converged=int(fit.converged),
        comment="\n".join(f"{name}: {line}" for name, line in fit.readings.items()),
    ).assign_attrs({} if fit.kernel is None else {"kernel": fit.kernel})


def save_fit(fit: Calibration, folder: PathLike, figure: bool) -> None:
    stored = stored_fit_of(fit)
    text = json.dumps(_jsonable(_document(fit, stored)), indent=1, allow_nan=False)
    kinds = ("nc", "png", "json") if figure else ("nc", "json")
    with replacing(*(Path(folder, f"fit.{kind}") for kind in kinds)) as drafts:
        write_netcdf(_dataset(fit, _version(stored)), drafts[0])
        if figure:
            views().save_picture(fit, drafts[1])
        drafts[-1].write_text(text + "\n", encoding="utf-8")
    if not figure:  # An earlier picture would pass for that of this fit.
        Path(folder, "fit.png").expanduser().unlink(missing_ok=True)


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


def _bounds(document: dict[str, Any], model: EnergyBalance, paths: list[str]) -> np.ndarray:
    """Those of the model's own ranges, narrowed by the priors' if they were stored."""
    numbers = [parameter(model, path) for path in paths]
    bounds = np.hstack([np.tile([[d.low], [d.high]], value.size) for value, d in numbers])
    stored = np.array(document.get("bounds", bounds), dtype=float)
    if stored.shape != bounds.shape:
        raise ValueError("its bounds are not those of its parameters")
    return np.array([np.fmax(bounds[0], stored[0]), np.fmin(bounds[1], stored[1])])


def _gradient(document: dict[str, Any], free: int) -> Float[np.ndarray, " free"]:
    gradient = np.array(document.get("gradient", np.zeros(free)), dtype=float)
    if gradient.shape != (free,):
        raise ValueError("its gradient is not that of its parameters")
    return np.where(np.isfinite(gradient), gradient, 0.0)


@np.errstate(all="ignore")
def _has_prior(document: dict[str, Any], stored: StoredFit) -> Bool[np.ndarray, " free"]:
    """Whether each number's stored interval is the one that it has if a prior confines it."""
    ends = [document["parameters"][path].get("interval") for path in stored.paths]
    if not all(ends):
        return stored.has_prior
    stated = np.hstack([np.array(pair, float).reshape(2, -1) for pair in ends])
    confined = stored._replace(has_prior=np.ones_like(stored.has_prior)).posterior.interval(LEVEL)
    same = np.isclose(stated - stored.values, np.array(confined) - stored.values, 1e-2, 0)
    # The interval of a straight number ends on a bound, which a very wide curved one only nears.
    return np.all(same & (stated != stored.bounds), axis=0)


def _weather(document: dict[str, Any]) -> tuple[list[float], ...]:
    table = np.array(document.get("weather", []), dtype=float).reshape(-1, 4)
    if not ((table[:, 2] >= 0) & np.isfinite(table[:, 2]) & (np.abs(table[:, 3]) < 1)).all():
        raise ValueError("its weather is no size with a correlation")
    return tuple(table.tolist())


def _misfits(document: dict[str, Any]) -> tuple[str, ...]:
    notes = document.get("misfits", [])
    require_at_most("notes", len(notes), _MOST_NOTES)
    return tuple(printable(note[:400]) for note in notes)


def _unseen(document: dict[str, Any]) -> Unseen | None:
    if (given := document.get("unseen")) is None:
        return None
    pairs = np.array([given["co2"], given["scenario"]], dtype=float)
    if pairs.shape != (2, 2) or not ((np.abs(pairs) < 10).all() and (pairs[:, 1] >= 0).all()):
        raise ValueError("its error in unseen experiments is no mean with a spread")
    return Unseen(printable(given["seen"][:40]), *map(tuple, pairs.tolist()))


def _stored_fit(document: dict[str, Any]) -> StoredFit:
    """The stored fit, once the run and the derivatives that it asks for are known to be small."""
    model, paths = decode(document["model"]), list(document["parameters"].keys())
    if document.get("start", "preindustrial") not in ("preindustrial", "unforced"):
        raise ValueError("its start is of an unknown kind")
    balanced = document.get("start") != "unforced"
    if not isinstance(model, EnergyBalance):
        raise ValueError("its model is no climate model")
    has_history = balanced or document["record_end"] is not None
    if (has_history and not isinstance(model.forcing, Forcing)) or (
        balanced and (not isinstance(model, ZonalEBM) or model.noise)
    ):
        raise ValueError("its model is not a zonal one with a forcing series and no noise")
    require_resolution(model, _MOST_NODES)
    require_at_most("free numbers", len(paths), _MOST_FREE)
    free = sum(parameter(model, path)[0].size for path in paths)
    require_at_most("free numbers", free, _MOST_FREE)
    years = as_static("run_years", document.get("run_years", 0), NON_NEGATIVE)
    end, longest, step = None, max(years, _RESPONSE_YEARS), default_step(model)
    if has_history:
        first, last = model.forcing.span
        record = Domain(model.forcing.time[0], last + 0.02, strict=True)
        end = as_static("record_end", document["record_end"], record)
        longest = max(longest, end - first)
    width = 1 if model.is_global else max(model.space.size, _BANDS)
    entries = math.ceil(longest / step) * width + history_entries(model, step, longest)
    require_at_most("numbers for its run", entries * (1 + free), 2 * MOST_ENTRIES)
    covariance = np.array(document["covariance"], dtype=float)
    _require_covariance(covariance, free)
    paths = _covariance_paths(document, covariance)
    stored = StoredFit(
        model=model,
        paths=paths,
        covariance=covariance,
        end=end,
        bounds=_bounds(document, model, paths),
        gradient=_gradient(document, free),
        has_prior=np.zeros(free, bool),
        balanced=balanced,
        years=years,
        # The first release freed the diffusivity for banded data, and only for those.
        banded=bool(document.get("banded", "D" in paths)),
        weather=_weather(document),
        misfits=_misfits(document),
        unseen=_unseen(document),
        is_stochastic=document.get("stochastic") is True,
    )
    return stored._replace(has_prior=_has_prior(document, stored))


def stored_file(folder: PathLike) -> Path:
    path = Path(folder).expanduser()
    return existing(path if path.is_file() or path.suffix == ".json" else path / "fit.json")


def load_stored_fit(folder: PathLike) -> StoredFit:
    file = stored_file(folder)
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
        try:
            return _stored_fit(document)
        except CustomPartError as error:
            part = str(error)
    raise ValueError(
        f"The model in {file} has a part of your own, {part}, which was not stored. Project the "
        f"fit itself, or pass the part's class to jebm.register before saving and opening it."
    )
