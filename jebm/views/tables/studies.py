"""The tables of branches, sensitivities, ensembles and linear responses.

The main table of each holds numbers for further work, and the brief one words for reading.
"""

import functools

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jebm.core.paths import element_path
from jebm.studies.continuation import Branch
from jebm.studies.ensembles import Ensemble, outputs_of
from jebm.studies.response import OUTPUTS, LinearResponse, has_spectrum
from jebm.studies.sensitivity import Sensitivity
from jebm.studies.variance import GlobalSensitivity
from jebm.views.tables import Sheet, facts, refuse_batch, sheet_of


@sheet_of.register
def branch_sheet(branch: Branch) -> Sheet:
    def points() -> pd.DataFrame:
        columns = {branch.path: branch.values, "global_mean": branch.global_mean}
        if not branch.model.of_anomalies:
            south, north = branch.ice_edge.T
            columns |= {"ice_edge_south": south, "ice_edge_north": north}
        frame = pd.DataFrame(columns | {"growth_rate": branch.growth_rate, "stable": branch.stable})
        return frame.rename_axis("point")

    def row(one: Branch) -> dict[str, object]:
        unit = "K" if one.model.of_anomalies else "°C"
        return {
            one.path: f"{one.values.min():.6g} to {one.values.max():.6g}",
            f"global mean ({unit})": f"{one.global_mean.min():.1f} to {one.global_mean.max():.1f}",
            "folds": ", ".join(f"{float(fold.value):.6g}" for fold in one.folds) or "none",
            "points": len(one),
            "complete": "yes" if one.complete else "no",
        }

    named = {"this branch": branch} | {f"others[{i}]": b for i, b in enumerate(branch.others)}
    return Sheet(
        f"Equilibria along {branch.path}",
        {"points": points},
        ["There may be other branches than these."],
        lambda: pd.DataFrame([row(one) for one in named.values()], list(named)),
    )


def _derivatives(result: Sensitivity) -> pd.DataFrame:
    """A row for each element of the output, and a column for each one of the parameters."""
    output = np.asarray(result.output)
    columns = {
        element_path(path, index): np.asarray(derivative)[(..., *index)].ravel()
        for path, derivative in result.items()
        for index in np.ndindex(derivative.shape[output.ndim :])
    }
    return pd.DataFrame(columns, [element_path("output", i) for i in np.ndindex(output.shape)])


def _ranking(result: Sensitivity) -> pd.DataFrame:
    """A row for each parameter, the leading one first. An array has NaN as its value."""
    sizes = pd.Series(dict(result.ranked())).rename_axis("parameter")
    columns = {"value": result.parameters, "derivative": result}
    if result.std is not None:
        columns |= {"std": result.std, "effect": result.effects}
    frame = pd.DataFrame(
        {
            name: [np.nan if np.ndim(column[path]) else float(column[path]) for path in sizes.index]
            for name, column in columns.items()
        },
        sizes.index,
    )
    frame.insert(1, "unit", [result.units.get(path, "") for path in sizes.index])
    if result.std is not None:
        return frame.assign(share=sizes)
    return frame.assign(elasticity=100 * sizes / float(result.output), change=sizes)


@sheet_of.register
def sensitivity_sheet(result: Sensitivity) -> Sheet:
    tables = {"derivatives": lambda: _derivatives(result)}
    if result.output.ndim:
        return Sheet("Derivatives of each element of the output", tables)

    def brief() -> pd.DataFrame:
        frame = _ranking(result)
        if "share" in frame:
            frame["share"] = frame.share.map("{:.1%}".format)
        headings = {"change": "change for +1%", "effect": "effect of one std"}
        frame = frame.assign(unit=frame.unit.replace("1", "")).rename(columns=headings)
        return frame.assign(value=frame.value.astype(object).where(frame.value.notna(), "array"))

    spread = "" if result.std is None else f" ± {result.output_std:.3g}"
    notes = [f"The output is {result.output:.5g}{spread}."]
    return Sheet("Sensitivity", {"ranking": lambda: _ranking(result), **tables}, notes, brief)


@sheet_of.register
def global_sensitivity_sheet(result: GlobalSensitivity) -> Sheet:
    index = pd.Index([path for path, _ in result.ranked()], name="parameter")
    numbers: dict[str, dict[str, float]] = {}
    texts = {}
    for name, (values, errors) in result.columns().items():
        numbers |= {name: values, f"{name}_error": errors}
        texts[name] = {path: f"{values[path]:.3f} ± {errors[path]:.3f}" for path in index}
    return Sheet(
        "Shares of the output's variance",
        {"indices": lambda: pd.DataFrame(numbers, index)},
        [result.counts, *result.notes],
        lambda: pd.DataFrame(texts, index),
    )


@sheet_of.register
def ensemble_sheet(ensemble: Ensemble) -> Sheet:
    ok = np.asarray(ensemble.ok)
    refuse_batch(ok[0], "ensembles")
    outputs = outputs_of(ensemble)

    def members() -> pd.DataFrame:
        columns = {
            element_path(name, index): values[(slice(None), *index)]
            for name, values in outputs.items()
            for index in np.ndindex(values.shape[1:])
        }
        return pd.DataFrame(columns | {"ok": ok}).rename_axis("member")

    def summary(values: np.ndarray) -> str:
        if values.ndim > 1 or not ok.any():
            return f"{'×'.join(map(str, values.shape[1:])) or 1} values a member"
        middle, low, high = np.quantile(values[ok].astype(float), [0.5, 0.05, 0.95])
        return f"median {middle:.4g}, with 90% from {low:.4g} to {high:.4g}"

    return Sheet(
        f"Ensemble of {len(ok)} members, of which {(~ok).sum()} failed",
        {"members": members},
        brief=lambda: facts({name: summary(values) for name, values in outputs.items()}, ""),
    )


def response_table(response: LinearResponse, by: str) -> pd.DataFrame:
    """By "time" in years or by "frequency" a year, with a second level for several outputs."""
    refuse_batch(response.ok, "responses")
    if by == "time":
        axis = 10.0 ** (np.arange(-16, 49) / 16)
        columns: dict[str, PyTree] = {
            "step": response.step(axis),
            "impulse": response.impulse(axis),
        }
    else:
        axis = 10.0 ** (np.arange(-192, 33) / 64)
        transfer = np.asarray(response.transfer(axis))
        columns = {"gain": np.abs(transfer), "phase": np.angle(transfer, deg=True)}
        columns |= {"spectrum": response.spectrum(axis)} if has_spectrum(response) else {}
    names = ["south", "north"] if response.output == "ice_edge" else []
    if response.latitudes is not None and response.latitudes.ndim:
        names = [f"{latitude:g}°" for latitude in np.ravel(response.latitudes)]
    labels = pd.MultiIndex.from_product([columns, names]) if names else list(columns)
    values = np.hstack([np.reshape(part, (len(axis), -1)) for part in columns.values()])
    return pd.DataFrame(values, pd.Index(axis, name=by), labels)


@sheet_of.register
def response_sheet(response: LinearResponse) -> Sheet:
    refuse_batch(response.ok, "responses")
    tables = {by: functools.partial(response_table, response, by) for by in ("time", "frequency")}
    return Sheet(
        f"Response of the {response.output.replace('_', ' ')} in "
        f"{OUTPUTS.get(response.output, 'K')} to 1 W m⁻², by year",
        tables,
        brief=lambda: tables["time"]().iloc[::16].rename("{:g}".format),
    )
