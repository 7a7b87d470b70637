"""Runs as CF netCDF files that hold their model and all that is needed to continue them.

A file is the run's `to_xarray()`, which any tool can read, with the solver's own state beside it:
the coefficients in the model's basis, and the restart, which is the past that the memories still
need. The model and the time grid are JSON in the attributes. `load_run` rebuilds the run from that
state alone. A file holds no code, so a model with a user's function must be passed in again, and is
then checked against the stored numbers and against the heatings that its code gave.
"""

import contextlib
import dataclasses
import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array

from jebm.core.parameters import NON_NEGATIVE, as_count, as_static
from jebm.data.files import (
    MB,
    MOST_ENTRIES,
    PathLike,
    SizeError,
    existing,
    history_entries,
    reading,
    replacing,
    require_at_most,
    require_resolution,
)
from jebm.data.netcdf.file import load_netcdf, write_netcdf
from jebm.data.serialize import (
    CustomPartError,
    UnregisteredError,
    decode,
    differences,
    encode,
    require_version,
    version_needed,
)
from jebm.models.base import EnergyBalance
from jebm.models.dataset import ANOMALY, CELSIUS
from jebm.models.run import ClimateRun, Run
from jebm.models.sphere_results import SphereRun
from jebm.solver.solution import Restart, Solution
from jebm.solver.start import with_edits
from jebm.solver.state import Variables
from jebm.solver.steady.balance import steady_state
from jebm.solver.step_state import Draw
from jebm.solver.time_grid import TimeGrid
from jebm.staging.capture import holds_user_code

# A file states the oldest version that can hold it. The second has processes and the global model,
# and the third the pattern effect, a forcing's further scales, layers, and several noises.
FORMAT_VERSION = 3
_LARGEST_FILE = 16384 * MB
_LONGEST_MODEL = 128 * MB
_MOST_STEPS = 10**12
_MOST_SAMPLES = 64


def _units(name: str) -> dict[str, str]:
    if name == "failure_time":
        return {"units": "common_year"}
    if name.startswith(("field_", "restart_field_")):
        return {}  # Only its process knows a field's units.
    return ANOMALY if name.startswith("restart_trend") else CELSIUS


def _state_variables(solution: Solution) -> dict[str, xr.Variable]:
    restart, trend = solution.restart, solution.restart.correction
    series, correction = ("time", "mode"), "correction to the next trend"
    variables = {
        "coefficients": (series, solution.coefficients, "temperature in the model's basis"),
        "failure_time": ((), solution.failure_time, "year in which the run failed, if it did"),
        "restart_rows": (("restart_step", "mode"), restart.rows, "last steps, oldest first"),
        "restart_trend": (("mode",), trend.u, correction),
    }
    for name, values in solution.memory_coefficients.items():
        variables[f"memory_{name}"] = (series, values, f"{name} memory in the model's basis")
        variables[f"restart_trend_{name}"] = (("mode",), trend.memory[name], correction)
    for name, values in solution.field_coefficients.items():
        variables[f"field_{name}"] = (series, values, f"{name} in the model's basis")
        variables[f"restart_field_trend_{name}"] = (("mode",), trend.fields[name], correction)
    for name, values in restart.averages.items():
        terms = (f"{name}_term", "mode")
        variables[f"restart_average_{name}"] = (terms, values, "exponential averages")
    return {
        name: xr.Variable(dims, np.asarray(a), {"long_name": text, **_units(name)})
        for name, (dims, a, text) in variables.items()
    }


def _heatings(run: ClimateRun) -> dict[str, list[list[float]]]:
    """What a user's code computed: each process's heating at some saved steps.

    It is given as a global mean and at one point, since transport has no mean.
    """
    stride, point = -(-len(run.times) // _MOST_SAMPLES), (37.0, 23.0)[: run.model.space.x.ndim]
    return {
        name: np.array([run.heating(name), run.heating(name, *point)])[:, ::-stride].tolist()
        for name in run.model.all_processes
    }


def save_run(run: ClimateRun, path: PathLike, *, diagnostics: bool = False) -> None:
    """Write a run to a netCDF file that xarray opens and `load_run` can continue.

    The file is replaced only once the new one is whole. So is a symbolic link at `path`, and
    not the file that it points to. With `diagnostics` the file holds those of `to_xarray` too,
    which `load_run` can always compute again.
    """
    if not isinstance(run, ClimateRun) or run.ok.ndim:
        given = (
            "batch, which has to_xarray()" if isinstance(run, ClimateRun) else type(run).__name__
        )
        raise ValueError(f"save_run takes one run of a climate model, then a path; not a {given}.")
    if run.is_annual:
        raise ValueError("save_run takes the whole run; annual means have to_xarray().")
    solution, grid, model = run.solution, run.solution.grid, encode(run.model)
    settings = {"t0": grid.t0, "t1": grid.t1, "steps": grid.steps, "grading": grid.grading}
    dataset = run.to_xarray(diagnostics=diagnostics).assign(_state_variables(with_edits(solution)))
    dataset.attrs |= {
        "jebm_content": "run",
        "format_version": version_needed(model),
        "jebm_model": json.dumps(model),
        "jebm_run": json.dumps(
            {"grid": settings, "save_every": solution.save_every, "age": solution.age}
        ),
    }
    if run.draw is not None:
        dataset.attrs["jebm_key"] = json.dumps([run.draw.key.tolist(), run.draw.kind])
    if holds_user_code(run.model):
        # A run that cannot give its heatings is still worth saving.
        with contextlib.suppress(ValueError):
            dataset.attrs["jebm_heatings"] = json.dumps(_heatings(run))
    with replacing(path) as (draft,):
        write_netcdf(dataset, draft)


def _time_settings(dataset: xr.Dataset) -> tuple[TimeGrid, int, float]:
    """The grid, `save_every` and the age, once they are known to describe the stored rows."""
    settings = json.loads(dataset.attrs["jebm_run"])
    grid, save_every = TimeGrid(**settings["grid"]), as_count("save_every", settings["save_every"])
    require_at_most("steps", grid.steps, _MOST_STEPS)
    saved, rows = -(-grid.steps // save_every) + 1, dataset.sizes["time"]
    if saved != rows:
        raise ValueError(f"its {grid.steps} steps would give {saved} rows, but it has {rows}")
    return grid, save_every, as_static("age", settings["age"], NON_NEGATIVE)


def _solution(dataset: xr.Dataset, model: EnergyBalance) -> Solution:
    def array(name: str, *dims: str) -> Array:
        if dataset[name].dims != dims or not dataset[name].size:
            raise ValueError(f"{name} must be over the axes {dims}, and not empty")
        # Only a run that failed has states that are not finite. A trend looks beyond the run.
        is_state = len(dims) == 2
        if is_state and np.isnan(dataset["failure_time"]) and not np.isfinite(dataset[name]).all():
            raise ValueError(f"{name} has missing values")
        return jnp.asarray(dataset[name].values, dtype=float)

    def suffixes(prefix: str) -> list[str]:
        return [str(n).removeprefix(prefix) for n in dataset.data_vars if str(n).startswith(prefix)]

    grid, save_every, age = _time_settings(dataset)
    memories, fields = suffixes("memory_"), suffixes("field_")
    restart = Restart(
        array("restart_rows", "restart_step", "mode"),
        {
            name: array(f"restart_average_{name}", f"{name}_term", "mode")
            for name in suffixes("restart_average_")
        },
        Variables(
            array("restart_trend", "mode"),
            {name: array(f"restart_trend_{name}", "mode") for name in memories},
            {name: array(f"restart_field_trend_{name}", "mode") for name in fields},
        ),
    )
    solution = Solution(
        coefficients=array("coefficients", "time", "mode"),
        memory_coefficients={name: array(f"memory_{name}", "time", "mode") for name in memories},
        ok=jnp.asarray(np.isnan(dataset["failure_time"].item())),
        reached=jnp.asarray(np.nan_to_num(dataset["failure_time"].item()), dtype=float),
        space=model.space,
        grid=grid,
        save_every=save_every,
        restart=restart,
        age=age,
        field_coefficients={name: array(f"field_{name}", "time", "mode") for name in fields},
    )
    if not np.allclose(solution.times, dataset["year"], rtol=1e-6, atol=1e-6):
        raise ValueError("its years are not those of its time grid")
    return solution.with_record_of_end()


def _stored_model(dataset: xr.Dataset) -> EnergyBalance:
    text = dataset.attrs["jebm_model"]
    require_at_most("characters for its model", len(text), _LONGEST_MODEL)
    if not isinstance(model := decode(json.loads(text)), EnergyBalance):
        raise ValueError("what it holds as its model is no climate model")
    return model


def _require_continuable(model: EnergyBalance, dataset: xr.Dataset) -> None:
    """The file must hold the past that its model remembers, or that past must be short."""
    for name, kernel in model.equation.kernels.items():
        if kernel.is_recursive and f"restart_average_{name}" not in dataset:
            raise ValueError(f"it lacks the state of its {name} memory")
    grid, _, age = _time_settings(dataset)
    require_resolution(model)
    needed = history_entries(model, (grid.t1 - grid.t0) / grid.steps, age)
    stored = dataset["restart_rows"].size
    require_at_most("numbers of history", needed, MOST_ENTRIES + 4 * stored)


def _field_names(model: EnergyBalance) -> set[str]:
    if not model.processes:
        return set()
    equation, space = model.equation, model.space
    fields = jax.eval_shape(
        lambda: steady_state(equation, space, 0.0, jnp.zeros(space.size)).field_coefficients
    )
    return set(fields)


def _require_stored(run: ClimateRun, dataset: xr.Dataset, file: Path) -> None:
    """Refuse a model from the user that is not the one which made the run."""
    is_single = np.float32 in (dataset["coefficients"].dtype, run.solution.coefficients.dtype)
    with reading(file, "is damaged"):
        stored = json.loads(dataset.attrs.get("jebm_heatings", "{}"))
        then = {name: np.array(values, float) for name, values in stored.items()}
        paths = differences(
            json.loads(dataset.attrs["jebm_model"]), run.model, 1e-6 if is_single else 1e-12
        )
        # The nodes are no part of the physics, and a run that has too many may be given fewer.
        fault = next((f"{path} differs" for path in paths if path != "model.nodes"), None)
    if fault is None and then:
        now, rtol = _heatings(run), 1e-3 if is_single else 1e-7
        scale = max(np.abs(values[np.isfinite(values)]).max(initial=0) for values in then.values())
        for name, values in then.items():
            if values.shape != np.shape(now.get(name, [])) or not np.allclose(
                values, now[name], 0, rtol * scale, equal_nan=True
            ):
                fault = f"its code computes another heating by {name!r}"
    if fault is not None:
        raise ValueError(
            f"The model is not that of the run in {file}: {fault}. Pass the model that made the "
            f"run; another can then continue it, with other.run(years, initial=run)."
        )


def load_run(path: PathLike, model: EnergyBalance | None = None) -> Run | SphereRun:
    """Reopen a file of `save_run`. `run.model.run(years, initial=run)` then continues it.

    Args:
        path: The file.
        model: The model that made the run; any other is refused. It is needed only if that had a
            function of your own or a class that is not registered, since the file holds no code,
            or if it is beyond the limits on a stored model.
    """
    if not isinstance(model, EnergyBalance | None):
        raise ValueError(f"model must be like jebm.ZonalEBM(), but is {model!r}.")
    file = existing(path)
    dataset = load_netcdf(file, _LARGEST_FILE)
    is_run = str(dataset.attrs.get("jebm_content")) == "run"
    version = np.asarray(dataset.attrs.get("format_version", 0)).tolist() if is_run else None
    require_version(version, FORMAT_VERSION, file, "a run")
    is_stored = model is None
    try:
        with reading(file, "is damaged"):
            model = _stored_model(dataset) if model is None else model
            if is_stored:
                _require_continuable(model, dataset)
            solution, draw = _solution(dataset, model), None
            if "jebm_key" in dataset.attrs:
                key, kind = json.loads(dataset.attrs["jebm_key"])
                draw = Draw(jnp.array(key, jnp.uint32), str(kind))
    except SizeError as error:
        advice = " If you trust it, build its model and pass that as model=..." * is_stored
        raise SizeError(f"{error}{advice}") from None
    except ValueError as error:
        if not isinstance(part := error.__cause__, CustomPartError):
            raise
        register = isinstance(part, UnregisteredError) * "call jebm.register on its class, or "
        raise ValueError(
            f"The model in {file} has a part of your own ({part}); {register}pass it as model=..."
        ) from None
    if (
        solution.coefficients.shape[1] != model.space.size
        or solution.memory_coefficients.keys() != model.equation.kernels.keys()
        or solution.field_coefficients.keys() != _field_names(model)
    ):
        subject = f"{file} is damaged: its model" if is_stored else "The model"
        raise ValueError(
            f"{subject} must have the resolution and the memories and fields of the run in {file}."
        )
    run = dataclasses.replace(model.result(solution), draw=draw).freeze()
    if not is_stored:
        _require_stored(run, dataset, file)
    return run
