"""Pictures of a climate model: the temperature in a run or an equilibrium, and a memory kernel.

`profile`, `section`, `world` and `kernel` each draw one panel, and are public as `jebm.plot`.
The pictures of runs and equilibria are put together from them and from the global mean.
"""

import datetime
import math
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jebm.core.parameters import POSITIVE, as_static
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.models.climate import Climate
from jebm.models.equilibrium import Equilibrium
from jebm.models.run import ClimateRun, Run
from jebm.models.settled import AbstractEquilibrium
from jebm.models.sphere_results import SphereEquilibrium, SphereRun
from jebm.physics.ocean import Ocean
from jebm.physics.shortwave import IceMemory
from jebm.views.pictures import Panel, Picture, axes_or_new, picture_of
from jebm.views.pictures.drawing import (
    GREEN,
    LATITUDES,
    LONGITUDES,
    SKY,
    add_legend,
    draw_field,
    draw_map,
    draw_members,
    escaped,
    failure_title,
    latitude_axis,
    next_colour,
    require_single,
    set_title,
    temperature_label,
)
from jebm.views.pictures.solutions import nearest_step

# A section skips saved steps beyond so many, which no figure could resolve.
_MOST_COLUMNS = 2000


def _date(time: float) -> tuple[str, int]:
    """The day, such as "2 July", and the year of a time, in a calendar without leap years."""
    year, day = divmod(math.floor(365 * time + 1e-6), 365)
    date = datetime.date(2001, 1, 1) + datetime.timedelta(day)
    return f"{date.day} {date:%B}", year


def _at(state: Climate, time: float | None) -> tuple[Climate, int | tuple[()], str]:
    """The result that holds `time`, the index of that time in it, and a title.

    An equilibrium under seasons holds its times in its `cycle`. Otherwise it has no axis of time,
    and the index is ().
    """
    cycle = state.cycle if isinstance(state, AbstractEquilibrium) else None
    run = cycle if cycle is not None and time is not None else state
    if not isinstance(run, ClimateRun):
        return state, (), "Equilibrium" if cycle is None else "Annual mean at equilibrium"
    index = nearest_step(run.times, time)
    found = run.times[index]
    if run.is_annual:
        return run, index, f"Mean of year {math.floor(found)}"
    if not (run.model.has_seasons and run.model.year_length == 1):
        return run, index, f"Year {found:g}"
    day, year = _date(found)
    return run, index, f"{day} of year {year}" if run is state else f"{day} at equilibrium"


def _by_latitude(state: Run | Equilibrium, coefficients: np.ndarray) -> np.ndarray:
    return coefficients @ state.model.space.basis(np.sin(np.deg2rad(LATITUDES)))


def profile(
    state: Run | Equilibrium,
    time: float | None = None,
    ax: Axes | None = None,
    *,
    label: str | None = None,
) -> Axes:
    """The temperature against latitude, with the ice shaded: of a run at `time`, or at its end.

    A `label` names the curve, for axes that several states share.
    """
    require_single(state, Run, Equilibrium)
    shown, index, title = _at(state, time)
    assert isinstance(shown, Run | Equilibrium)
    ax = axes_or_new(ax)
    temperature = _by_latitude(shown, np.asarray(shown.coefficients)[index])
    colour = next_colour(ax)
    ax.plot(LATITUDES, temperature, color=colour, label=label and escaped(label))
    if not state.model.of_anomalies:
        # The shade stays under the curve, which leaves the legend clear.
        floor = temperature.min() - 0.05 * np.ptp(temperature)
        for edge, pole in zip(np.asarray(shown.ice_edge)[index], (-90, 90), strict=True):
            if abs(edge) < 90:
                cap = np.linspace(edge, pole, len(LATITUDES))
                x, y = [edge, *cap, pole], [floor, *np.interp(cap, LATITUDES, temperature), floor]
                ax.fill(x, y, color=SKY, alpha=0.35, linewidth=0, label="Ice")
    ax.set_ylabel(temperature_label(state.model))
    latitude_axis(ax, "x")
    set_title(ax, title)
    add_legend(ax)
    return ax


def section(run: Run, anomaly: bool = False, ax: Axes | None = None) -> Axes:
    """The temperature, or its `anomaly` from the start, over latitude and time, with ice edges."""
    require_single(run, Run)
    if isinstance(anomaly, Axes):
        raise ValueError("Pass the axes by name, as ax=...")
    ax = axes_or_new(ax)
    shown = slice(None, None, 1 + len(run.times) // _MOST_COLUMNS)
    time, values = run.times[shown], _by_latitude(run, np.asarray(run.coefficients)[shown])
    label = "Change from the start (K)" if anomaly else temperature_label(run.model)
    draw_field(ax, time, LATITUDES, (values - values[0] if anomaly else values).T, label)
    if not run.model.of_anomalies:
        edges = np.asarray(run.ice_edge)[shown]
        if (np.abs(edges) < 90).any():
            ax.plot(time, np.where(np.abs(edges) < 90, edges, np.nan), "k", linewidth=1)
            set_title(ax, "Ice edges in black")
    ax.set_xlabel("Year")
    latitude_axis(ax, "y")
    return ax


def world(
    run: SphereRun | SphereEquilibrium,
    time: float | None = None,
    snow_line: float = -2,
    ax: Axes | None = None,
) -> Axes:
    """A map of the temperature at `time`, or at the end, with coasts and the `snow_line` in °C.

    Without a `time`, an equilibrium under seasons shows its annual mean.
    """
    require_single(run, SphereRun, SphereEquilibrium)
    shown, index, title = _at(run, time)
    assert isinstance(shown, SphereRun | SphereEquilibrium)
    ax, coefficients = axes_or_new(ax), shown.coefficients[index]
    values = np.asarray(run.model.space.to_grid(coefficients, LATITUDES, LONGITUDES))
    has_line = values.min() < snow_line < values.max()
    label = f"Temperature (°C), with a line at {snow_line:g}" if has_line else "Temperature (°C)"
    bar = draw_map(ax, LONGITUDES, LATITUDES, values, label.replace("-", "−"), run.model.land)
    if has_line:
        ax.contour(LONGITUDES, LATITUDES, values, [snow_line], colors=GREEN, linestyles="-")
        bar.ax.axvline(snow_line, color=GREEN, linewidth=1.5)
    set_title(ax, title)
    return ax


def kernel(
    kernel: AbstractKernel | IceMemory | Ocean,
    until: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A kernel, or that of an ice's or an ocean's memory, against the lags up to `until`."""
    # A kernel alone is in whatever unit of time its equation has.
    labels = {"xlabel": "Lag", "ylabel": "Weight per unit of lag"}
    if isinstance(kernel, IceMemory | Ocean):
        kernel, labels = kernel.kernel, {"xlabel": "Lag (years)", "ylabel": "Weight (per year)"}
    check_kernel("kernel", kernel)
    until = as_static("until", until or kernel.horizon or kernel.lags_to_show(), POSITIVE)
    ax = axes_or_new(ax)
    style: dict[str, Any] = {"color": next_colour(ax), "label": label and escaped(label)}
    if (lag := kernel.point_mass_lag()) is not None:
        ax.plot([lag] * 2, [0, float(kernel.mass)], marker="^", markevery=[1], **style)
    else:
        lags = np.linspace(0, until, 801)[1:]
        ax.plot(lags, kernel(lags), **style)
    ax.set(xlim=(0, until), **labels)
    add_legend(ax)
    return ax


def _global_mean(run: ClimateRun, label: str | None, ax: Axes) -> None:
    means, ok = np.asarray(run.global_mean), np.asarray(run.ok)
    if ok.ndim:
        draw_members(ax, run.times, means.reshape(ok.size, -1), ok.ravel())
    else:
        marker = "o" if len(means) == 1 else ""
        ax.plot(
            run.times, means, marker=marker, color=next_colour(ax), label=label and escaped(label)
        )
        set_title(ax, "Annual means" * run.is_annual if ok else failure_title(run.message))
    ax.set(xlabel="Year", ylabel=temperature_label(run.model, "Global mean"))
    ax.ticklabel_format(useOffset=False)
    add_legend(ax)


@picture_of.register
def run_picture(
    run: Run | SphereRun, time: float | None = None, label: str | None = None
) -> Picture:
    nearest_step(run.times, time)  # A bad time is refused before a figure opens.
    panels = {"global_mean": Panel(partial(_global_mean, run, label))}
    if np.ndim(run.ok):
        return Picture(panels)
    if isinstance(run, SphereRun):
        panels["map"] = Panel(lambda ax: world(run, time, ax=ax))
    elif run.model.space.size > 1:
        # The mean of a single year has no course in time.
        if has_course := len(run.times) > 1:
            panels["section"] = Panel(lambda ax: section(run, ax=ax))
        draw = partial(profile, run, time, label=label)
        panels["profile"] = Panel(draw, is_optional=has_course and time is None)
    return Picture(panels)


@picture_of.register
def equilibrium_picture(
    state: Equilibrium | SphereEquilibrium, time: float | None = None, label: str | None = None
) -> Picture:
    require_single(state, Equilibrium, SphereEquilibrium)
    if isinstance(state, SphereEquilibrium):
        panels = {"map": Panel(lambda ax: world(state, time, ax=ax))}
    else:
        panels = {"profile": Panel(partial(profile, state, time, label=label))}
    if isinstance(cycle := state.cycle, Run):
        panels["section"] = Panel(lambda ax: section(cycle, ax=ax))
    if cycle is not None:
        panels["global_mean"] = Panel(partial(_global_mean, cycle, label), is_optional=True)
    return Picture(panels)
