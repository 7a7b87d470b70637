"""Pictures of studies: branches of equilibria, sensitivities and their maps, and ensembles.

`bifurcation`, `sensitivity`, `labelled` and `sensitivity_map` each draw one panel, and are public
as `jebm.plot`.
"""

from functools import partial

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jebm.core.parameters import as_count
from jebm.models.climate import Climate
from jebm.models.equilibrium import Equilibrium
from jebm.models.run import ClimateRun
from jebm.physics.surface import Mask
from jebm.studies.continuation import Branch
from jebm.studies.ensembles import Ensemble, outputs_of
from jebm.studies.response import OUTPUTS, LinearResponse, has_spectrum
from jebm.studies.sensitivity import Sensitivity
from jebm.studies.units import label_of, unit_of, words_of
from jebm.studies.variance import GlobalSensitivity
from jebm.views.pictures import Panel, Picture, axes_or_new, picture_of
from jebm.views.pictures.drawing import (
    BLUE,
    GREY,
    PALETTE,
    RED,
    SKY,
    Members,
    add_legend,
    count_members,
    draw_field,
    draw_map,
    draw_members,
    escaped,
    latitude_axis,
    log_scale,
    next_colour,
    positions,
    require_single,
    set_title,
    temperature_label,
    with_unit,
)
from jebm.views.tables import refuse_batch
from jebm.views.tables.studies import response_table

# The outputs of an ensemble beyond so many are drawn only when they are named.
_MOST_PANELS = 6
# The words and the colour for each of Sobol's indices.
_INDICES = {
    "first": ("Alone", SKY),
    "total": ("With interactions", BLUE),
    "bound": ("Upper bound", GREY),
}


def bifurcation(branch: Branch, quantity: str = "global_mean", ax: Axes | None = None) -> Axes:
    """A branch's "global_mean" or northern "ice_edge", solid where stable, with its `others`."""
    require_single(branch, Branch)
    labels = {
        "global_mean": temperature_label(branch.model, "Global mean"),
        "ice_edge": "Northern ice edge (°N)",
    }
    if quantity not in labels:
        raise ValueError(f"quantity must be 'global_mean' or 'ice_edge', but is {quantity!r}.")

    def height(state: Branch | Equilibrium) -> np.ndarray:
        return np.asarray(
            state.global_mean if quantity == "global_mean" else state.ice_edge[..., 1]
        )

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        """One line with a gap between the branches."""
        return np.concatenate([np.append(part, np.nan) for part in parts])[:-1]

    ax, branches = axes_or_new(ax), (branch, *branch.others)
    values, heights = joined([b.values for b in branches]), joined([height(b) for b in branches])
    colour = next_colour(ax)
    for stable, style, name in ((True, "-", "stable"), (False, ":", "unstable")):
        here = joined([b.stable for b in branches]) == stable
        if here.any():
            # Each stretch goes on for one more point, so that solid and dotted lines meet.
            shown = np.where(here | np.append(False, here[:-1]), heights, np.nan)
            ax.plot(values, shown, style, color=colour, label=name)
    for points, marker, name in (
        ([fold for b in branches for fold in b.folds], "ko", "fold"),
        ([hopf for b in branches for hopf in b.hopf_points], "kD", "Hopf point"),
    ):
        if points:
            x, y = [float(p.value) for p in points], [height(p.equilibrium) for p in points]
            ax.plot(x, y, marker, markersize=4, label=name)
    # A branch that is nearly flat should look flat.
    if np.nanmax(heights) - np.nanmin(heights) < 0.1:
        ax.update_datalim([(values[0], heights[0] + shift) for shift in (-1, 1)])
    if quantity == "ice_edge":
        ax.update_datalim([(values[0], 0), (values[0], 90)])
        ax.set_yticks([0, 30, 60, 90], ["0", "30", "60", "90"])
        set_title(ax, "0 is a snowball, and 90 has no ice")
    xlabel = label_of(branch.path, unit_of(branch.model, branch.path))
    ax.set(xlabel=escaped(xlabel), ylabel=labels[quantity])
    add_legend(ax)
    return ax


@picture_of.register
def branch_picture(branch: Branch) -> Picture:
    has_ice = not branch.model.of_anomalies and branch.model.space.size > 1
    quantities = ["global_mean", "ice_edge"][: 1 + has_ice]
    return Picture({name: Panel(partial(bifurcation, branch, name)) for name in quantities})


def sensitivity(
    result: Sensitivity | GlobalSensitivity, count: int = 12, ax: Axes | None = None
) -> Axes:
    """Bars for the `count` leading parameters: their shares of the variance, or effects of 1%."""
    if not isinstance(result, GlobalSensitivity):
        require_single(result, Sensitivity)
    paths, sizes = zip(*result.ranked()[: as_count("count", count)][::-1], strict=True)
    ax, rows, label = axes_or_new(ax), np.arange(len(paths)), "Share of variance"
    names = [words_of(path, result.units.get(path, "")) for path in paths]
    ax.set_yticks(rows, map(escaped, names), fontsize="small")
    ax.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    if isinstance(result, GlobalSensitivity):
        columns = result.columns()
        height = 0.8 / len(columns)
        for index, (name, figures) in enumerate(columns.items()):
            values, errors = ([figure[path] for path in paths] for figure in figures)
            (words, colour), y = _INDICES[name], rows + 0.4 - (index + 0.5) * height
            ax.barh(y, values, height, xerr=errors, color=colour, label=words)
        label += " ± std. error"
        # The names take some of the width that the legend would count on.
        add_legend(ax, taken=max(map(len, names)))
    else:
        ax.barh(rows, sizes, color=[RED if size < 0 else BLUE for size in sizes])
        ax.axvline(0, color="k", linewidth=0.8)
    if isinstance(result, Sensitivity) and result.std is None:
        label = "Change of output for +1%"
    else:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set_xlabel(label)
    return ax


def _draw_effects(result: Sensitivity, count: int, x: ArrayLike | None, ax: Axes) -> None:
    """For an output that is an array, a curve for each of the leading parameters."""
    size, effects = result.output.size, {}
    for path, derivative in result.items():
        scale = np.divide(result.parameters[path], 100) if result.std is None else result.std[path]
        effects[path] = (np.asarray(derivative) * np.asarray(scale)).reshape(size, -1).sum(axis=1)
    leading = sorted(effects, key=lambda path: -np.abs(effects[path]).max())
    along = positions(x, size, "elements of the output")
    for path, colour in zip(leading[: as_count("count", count)], PALETTE, strict=False):
        name = escaped(words_of(path, result.units.get(path, "")))
        ax.plot(along, effects[path], color=colour, label=name)
    ax.set_xlabel("Index in the output" if x is None else "x")
    ax.set_ylabel(f"Change of output for +{'1%' if result.std is None else '1 std'}")
    add_legend(ax)


@picture_of.register
def sensitivity_picture(
    result: Sensitivity | GlobalSensitivity, count: int = 12, x: ArrayLike | None = None
) -> Picture:
    if isinstance(result, Sensitivity) and result.output.ndim:
        return Picture({"effects": Panel(partial(_draw_effects, result, count, x))})
    if x is not None:
        raise ValueError("x is for an output that is an array; leave it out.")
    return Picture({"ranking": Panel(partial(sensitivity, result, count))})


def labelled(field: xr.DataArray, land: xr.DataArray | None = None, ax: Axes | None = None) -> Axes:
    """Any field over `lat`, over `year` and `lat`, or over `lat` and `lon` with coasts.

    Its attributes "long_name" and "units" label it. The coasts are the Earth's, or those of the
    field `land`.
    """
    require_single(field, xr.DataArray)
    across = [str(axis) for axis in field.dims if axis != "lat"]
    if "lat" not in field.dims or across not in ([], ["lon"], ["year"]):
        raise ValueError(
            f"A map must be over lat, and lon or year, but its axes are {field.dims}; select from "
            f'the others or add them up, as in field.sel(year=2000) or field.sum("year").'
        )
    ax, words = axes_or_new(ax), field.attrs.get("long_name", field.name or "")
    label = escaped(with_unit(words, field.attrs.get("units")))
    if "year" in field.coords and not field.year.ndim:
        set_title(ax, f"Year {field.year.item():g}")
    if across == ["lon"]:
        field = field.assign_coords(lon=(field.lon + 180) % 360 - 180).drop_duplicates("lon")
    field = field.sortby(["lat", *across]).transpose("lat", ...)
    if across == ["lon"]:
        draw_map(ax, field.lon, field.lat, field.values, label, Mask.of("land", land))
    elif across:
        draw_field(ax, field.year, field.lat, field.values, label)
        ax.set_xlabel("Year")
        latitude_axis(ax, "y")
    else:
        ax.plot(field.lat, field, color=next_colour(ax))
        ax.set_ylabel(label)
        latitude_axis(ax, "x")
    return ax


def sensitivity_map(
    field: xr.DataArray, land: xr.DataArray | None = None, ax: Axes | None = None
) -> Axes:
    """A `sensitivity_map`: over latitude, over year and latitude, or on the globe with coasts.

    The coasts are the Earth's, or those of the field `land`.
    """
    ax = labelled(field, land, ax)
    if kind := field.attrs.get("kind"):
        when = "in one year" if "year" in field.dims else "that lasts"
        if "year" in field.coords and not field.year.ndim:
            when = f"in year {field.year.item():g}"
        set_title(ax, f"A change of {kind} {when}")
    if "year" in field.dims:
        ax.set_xlabel("Year of the change")
    return ax


def _draw_output(
    name: str, values: np.ndarray, ok: Members, x: ArrayLike | None, xlabel: str | None, ax: Axes
) -> None:
    """A histogram of an output that is one number, or the members' curves for an array."""
    rows = values.reshape(len(ok), -1).astype(float)
    if values.ndim == 1:
        ax.hist(rows[ok, 0], "sturges", color=next_colour(ax), edgecolor="w", linewidth=0.5)
        ax.set(xlabel=escaped(name), ylabel="Members")
        count_members(ax, ok)
        return
    draw_members(ax, positions(x, rows.shape[1], f"elements of {name}"), rows, ok)
    ax.set(xlabel=escaped(xlabel or ("Index" if x is None else "x")), ylabel=escaped(name))
    add_legend(ax)


@picture_of.register
def ensemble_picture(
    ensemble: Ensemble,
    x: ArrayLike | None = None,
    xlabel: str | None = None,
    ylabel: str | None = None,
) -> Picture:
    ok, panels = np.asarray(ensemble.ok), {}
    if ok.ndim > 1:
        raise ValueError("This picture shows one ensemble, not a batch.")
    parts = jax.tree.leaves(ensemble.values, is_leaf=lambda part: isinstance(part, Climate))
    for index, (name, values) in enumerate(outputs_of(ensemble).items()):
        part, label, axis = parts[index], name.replace("output", "Output", 1), (x, xlabel)
        if isinstance(part, Climate):
            label = temperature_label(part.model, "Global mean")
            axis = (part.times, "Year") if isinstance(part, ClimateRun) else axis
        draw = partial(_draw_output, ylabel or label, values, ok, *axis)
        panels[name] = Panel(draw, is_optional=index >= _MOST_PANELS)
    return Picture(panels)


def _draw_response(
    response: LinearResponse, by: str, column: str, ylabel: str, label: str | None, ax: Axes
) -> None:
    curves = pd.DataFrame(response_table(response, by)[column])
    for name, curve in curves.items():
        words = " ".join(filter(None, (label, name != column and str(name))))
        ax.plot(curve.index, curve, color=next_colour(ax), label=escaped(words))
    log_scale(ax, *("x" if by == "time" else "xy"))
    ax.set(xlabel="Years" if by == "time" else "Cycles a year", ylabel=ylabel)
    set_title(ax, response.output.replace("_", " ").capitalize())
    add_legend(ax)


@picture_of.register
def response_picture(response: LinearResponse, label: str | None = None) -> Picture:
    refuse_batch(response.ok, "responses")
    unit = OUTPUTS.get(response.output, "K")
    panels = {
        "step": ("time", f"After a step of 1 W m⁻² ({unit})"),
        "impulse": ("time", f"After 1 W yr m⁻² at once ({unit})"),
        "gain": ("frequency", f"Amplitude for 1 W m⁻² ({unit})"),
    }
    if has_spectrum(response):
        panels["spectrum"] = "frequency", f"Spectrum ({f'({unit})' if ' ' in unit else unit}² yr)"
    draw = partial(_draw_response, response)
    return Picture({k: Panel(partial(draw, by, k, y, label)) for k, (by, y) in panels.items()})
