"""The tables of models, solutions, runs and equilibria.

A model's table lists its parts and numbers by their paths, which are those that `replace` takes.
A solution or a run has a row for each saved time, and a notebook shows a few facts in its place.
"""

import dataclasses
import warnings
from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jebm.core.parameters import Function, is_number
from jebm.models.base import EnergyBalance
from jebm.models.climate import Climate
from jebm.models.equilibrium import Equilibrium
from jebm.models.run import ClimateRun, Run
from jebm.models.settled import AbstractEquilibrium
from jebm.solver.solution import Solution
from jebm.studies.units import unit_of
from jebm.views.tables import Sheet, facts, refuse_batch, sheet_of

_LONGEST_TEXT = 60
# A notebook leaves these settings out while they have these default values.
_QUIET = {"amplitude": 1, "is_normalized": False}


def _shortened(part: object) -> str:
    text = repr(part)
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}…"


def _is_table(part: object) -> bool:
    """Whether it is a tuple of numbers, or of equally long tuples of them."""
    if not isinstance(part, tuple) or not all(map(is_number, jax.tree.leaves(part))):
        return False
    return len({jax.tree.structure(row) for row in part}) <= 1


def _setting(part: PyTree) -> object:
    """A number, or a few words for anything else."""
    if isinstance(part, Function):
        return f"function {getattr(part.function, '__name__', '')}".strip()
    if isinstance(part, eqx.Module):
        return type(part).__name__
    if not (eqx.is_inexact_array(part) or _is_table(part)):
        return part if isinstance(part, int | float) else _shortened(part)
    array = np.asarray(part)
    if array.size > 4:
        return f"{'×'.join(map(str, array.shape))} values"
    return ", ".join(f"{number:.5g}" for number in array.flat) if array.ndim else array.item()


def _settings(owner: eqx.Module | dict, prefix: str = "") -> Iterator[tuple[str, object]]:
    """The kind of each part and the value of each number, by path."""
    parts: PyTree = owner
    static = set()
    if isinstance(owner, eqx.Module):
        fields = [field for field in dataclasses.fields(owner) if field.repr]
        parts = {field.name: getattr(owner, field.name) for field in fields}
        static = {field.name for field in fields if field.metadata.get("static")}
    for name, part in parts.items():
        if name == "noise" and isinstance(part, tuple):
            part = dict(enumerate(part))
        opens = isinstance(part, eqx.Module | dict) and name not in static
        is_absent = part is None or (isinstance(part, tuple) and not part)
        if not (is_absent or (isinstance(part, dict) and opens)):
            yield f"{prefix}{name}", _setting(part)
        if opens and not isinstance(part, Function):
            yield from _settings(part, f"{prefix}{name}.")


@sheet_of.register
def model_sheet(model: EnergyBalance) -> Sheet:
    def settings() -> pd.DataFrame:
        frame = facts(dict(_settings(model))).rename_axis("parameter")
        return frame.assign(unit=[unit_of(model, path) for path in frame.index])

    def brief() -> pd.DataFrame:
        frame = settings()
        names = frame.index.str.rpartition(".").get_level_values(2)
        pairs = zip(names, frame.value, strict=True)
        frame = frame[[name not in _QUIET or value != _QUIET[name] for name, value in pairs]]
        return frame.assign(unit=frame.unit.replace("1", ""))

    return Sheet(type(model).__name__, {"parameters": settings}, brief=brief)


def _by_time(columns: dict[str, PyTree], times: np.ndarray, name: str) -> pd.DataFrame:
    """A table with a row for each time, or in a batch for each member and time."""
    members = np.size(next(iter(columns.values()))) // len(times)
    index = pd.Index(times, name=name)
    if np.ndim(next(iter(columns.values()))) > 1:
        index = pd.MultiIndex.from_product([range(members), times], names=["member", name])
    return pd.DataFrame({key: np.ravel(values) for key, values in columns.items()}, index)


@sheet_of.register
def solution_sheet(solution: Solution) -> Sheet:
    space, grid, rows = solution.space, solution.grid, solution.coefficients

    def extremes() -> pd.DataFrame:
        columns: dict[str, np.ndarray] = {}
        for name, part in rows.items() if isinstance(rows, dict) else [("", rows)]:
            values = np.asarray(jax.vmap(space.values)(part.reshape(-1, space.size)))
            mean = np.average(values, axis=1, weights=space.weights)
            found = {"mean": mean, "min": values.min(axis=1), "max": values.max(axis=1)}
            prefix = name and f"{name}_"
            columns |= {prefix + key: v.reshape(part.shape[:-1]) for key, v in found.items()}
        return _by_time(columns, solution.times, "time")

    described = {
        "Space": _shortened(space),
        "Time": f"{grid.t0:g} to {grid.t1:g}",
        "Steps": f"{grid.steps}, with {len(solution.times)} states saved",
        "Status": solution.message,
    }
    return Sheet("Solution", {"series": extremes}, brief=lambda: facts(described, ""))


def _ice(climate: Climate) -> dict[str, np.ndarray]:
    if climate.model.of_anomalies:
        return {}
    found = {"ice_fraction": np.asarray(climate.ice_fraction)}
    if isinstance(climate, Run | Equilibrium):
        south, north = np.moveaxis(np.asarray(climate.ice_edge), -1, 0)
        found |= {"ice_edge_south": south, "ice_edge_north": north}
    return found


def _unit(climate: Climate) -> str:
    return "K" if climate.model.of_anomalies else "°C"


@sheet_of.register
def run_sheet(run: ClimateRun) -> Sheet:
    def series() -> pd.DataFrame:
        columns = {"global_mean": run.global_mean, "net_flux": run.net_flux, **_ice(run)}
        return _by_time(columns, run.times, "year")

    def brief() -> pd.DataFrame:
        refuse_batch(run.ok, "runs")
        grid, means = run.solution.grid, np.asarray(run.global_mean)
        saved = f"{len(run.times)} {'annual means' if run.is_annual else 'states saved'}"
        described = {
            "Years": f"{grid.t0:g} to {grid.t1:g}",
            "Steps": f"{grid.steps}, with {saved}",
            "First global mean": f"{means[0]:.3f} {_unit(run)}",
            "Last global mean": f"{means[-1]:.3f} {_unit(run)}",
            "Status": run.message,
        }
        return facts(described, "")

    return Sheet(f"Run of a {type(run.model).__name__}", {"series": series}, brief=brief)


@sheet_of.register
def equilibrium_sheet(state: AbstractEquilibrium) -> Sheet:
    refuse_batch(state.ok, "equilibria")

    def quantities() -> pd.DataFrame:
        # An edge that a belt of ice leaves undefined shows as an empty cell.
        with warnings.catch_warnings(action="ignore"):
            found: dict[str, PyTree] = {"global_mean": state.global_mean, **_ice(state)}
        units = [_unit(state), "", "°", "°"][: len(found)]
        values = [float(value) for value in found.values()]
        return pd.DataFrame({"value": values, "unit": units}, pd.Index(found, name="quantity"))

    notes = ["The state repeats every year, and these are its annual means."]
    notes = notes * (state.cycle is not None) + ["The search did not converge."] * (not state.ok)
    return Sheet(f"Equilibrium of a {type(state.model).__name__}", {"state": quantities}, notes)
