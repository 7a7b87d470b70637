"""Runs as CF netCDF files that hold their model and all that is needed to continue them."""

import json
from typing import Any

import jax.numpy as jnp
import numpy as np
import xarray as xr

from jebm.climate.model import EnergyBalance
from jebm.climate.run import ClimateRun
from jebm.data.files import PathLike, existing, load_netcdf, replacing
from jebm.data.serialize import CustomPartError, decode, encode, require_version
from jebm.solution import Restart, Solution
from jebm.time_grid import TimeGrid

FORMAT_VERSION = 1
_LARGEST_FILE = 16 * 2**30


def _units(name: str) -> str:
    if name == "failure_time":
        return "common_year"
    return "K" if name.startswith("restart_trend") else "degC"


def _state_variables(solution: Solution) -> dict[str, Any]:
    restart = solution._restart
    variables = {
        "coefficients": (
            ("time", "mode"),
            solution.coefficients,
            "temperature in the model's basis",
        ),
        "failure_time": ((), solution.failure_time, "year in which the run failed, if it did"),
        "restart_rows": (("restart_step", "mode"), restart.rows, "last steps, oldest first"),
        "restart_trend": (("mode",), restart.correction[0], "correction to the next trend"),
    }
    for name, values in solution.memory_coefficients.items():
        variables[f"memory_{name}"] = (
            ("time", "mode"),
            values,
            f"{name} memory in the model's basis",
        )
        variables[f"restart_trend_{name}"] = (
            ("mode",),
            restart.correction[1][name],
            "correction to the next trend",
        )
    for name, values in restart.averages.items():
        variables[f"restart_average_{name}"] = (
            (f"{name}_term", "mode"),
            values,
            "exponential averages",
        )
    return {
        name: (dims, np.asarray(a), {"long_name": text, "units": _units(name)})
        for name, (dims, a, text) in variables.items()
    }


def save_run(run: ClimateRun, path: PathLike) -> None:
    """Write a run to a netCDF file that xarray opens and `load_run` can continue.

    The file is replaced only once the new one is whole.
    """
    if not isinstance(run, ClimateRun) or run.ok.ndim:
        given = (
            "batch, which has to_xarray()" if isinstance(run, ClimateRun) else type(run).__name__
        )
        raise ValueError(f"save_run takes one run of a climate model, then a path; not a {given}.")
    solution, grid = run.solution, run.solution.grid
    settings = {"t0": grid.t0, "t1": grid.t1, "steps": grid.steps, "grading": grid.grading}
    dataset = run.to_xarray().assign(_state_variables(solution))
    dataset.attrs |= {
        "jebm_content": "run",
        "format_version": FORMAT_VERSION,
        "jebm_model": json.dumps(encode(run.model)),
        "jebm_run": json.dumps(
            {"grid": settings, "save_every": solution.save_every, "age": solution._age}
        ),
    }
    with replacing(path) as (draft,):
        dataset.to_netcdf(draft, engine="netcdf4")


def _solution(dataset: xr.Dataset, model: Any) -> Solution:
    def array(name: str) -> jnp.ndarray:
        return jnp.asarray(dataset[name].values, dtype=float)

    def named(prefix: str) -> dict[str, jnp.ndarray]:
        names = (str(name) for name in dataset.data_vars if str(name).startswith(prefix))
        return {name.removeprefix(prefix): array(name) for name in names}

    settings = json.loads(dataset.attrs["jebm_run"])
    correction = (array("restart_trend"), named("restart_trend_"))
    return Solution(
        coefficients=array("coefficients"),
        memory_coefficients=named("memory_"),
        failure_time=array("failure_time"),
        space=model.space,
        grid=TimeGrid(**settings["grid"]),
        save_every=settings["save_every"],
        _restart=Restart(array("restart_rows"), named("restart_average_"), correction),
        _age=settings["age"],
    )


def load_run(path: PathLike, model: Any = None) -> Any:
    """Reopen a file of `save_run`. `run.model.run(years, initial=run)` then continues it.

    Args:
        path: The file.
        model: The model to attach. It is needed only if that had a function or module of your
            own, since the file holds no code.
    """
    if not isinstance(model, EnergyBalance | None):
        raise ValueError(f"model must be like jebm.ZonalEBM(), but is {model!r}.")
    file = existing(path)
    dataset = load_netcdf(file, _LARGEST_FILE)
    is_run = dataset.attrs.get("jebm_content") == "run"
    version = np.asarray(dataset.attrs.get("format_version", 0)).tolist() if is_run else None
    require_version(version, FORMAT_VERSION, file, "a run")
    try:
        model = decode(json.loads(dataset.attrs["jebm_model"])) if model is None else model
        solution = _solution(dataset, model)
    except CustomPartError as error:
        raise ValueError(
            f"The model in {file} has a part of your own ({error}); pass it as model=..."
        ) from None
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{file} is damaged: {error}.") from error
    kernels = model.equation._kernels.keys()
    if (
        solution.coefficients.shape[1] != model.space.size
        or solution.memory_coefficients.keys() != kernels
    ):
        raise ValueError(
            f"The model must have the resolution and the memories of the run in {file}."
        )
    return model._result(solution)
