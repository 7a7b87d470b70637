"""Pictures of the temperature in a run or an equilibrium."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from jebm.core.parameters import as_static
from jebm.models.equilibrium import Equilibrium
from jebm.models.run import Run
from jebm.models.sphere_equilibrium import SphereEquilibrium
from jebm.models.sphere_run import SphereRun
from jebm.plot.common import (
    LATITUDE_TICKS,
    LATITUDES,
    LONGITUDES,
    axes_or_new,
    draw_coasts,
    draw_line,
    require_single,
)

_MOST_COLUMNS = 2000


def _nearest(run: Run | SphereRun, time: float | None) -> tuple[int, str]:
    """The saved step that is nearest to `time`, and a title for it."""
    times = np.asarray(run.time)
    if time is not None and not times[0] <= as_static("time", time) <= times[-1]:
        raise ValueError(f"time must be in the run, from {times[0]:g} to {times[-1]:g}.")
    index = -1 if time is None else int(np.abs(times - time).argmin())
    return index, f"Year {times[index]:g}"


def profile(state: Run | Equilibrium, time: float | None = None, ax: Axes | None = None) -> Axes:
    """The temperature against latitude, with the ice shaded: of a run at `time`, or at its end."""
    require_single(state, Run, Equilibrium)
    ax = axes_or_new(ax)
    temperature, edges, title = state.temperature(LATITUDES), state.ice_edge, "Equilibrium"
    if isinstance(state, Run):
        index, title = _nearest(state, time)
        temperature, edges = temperature[index], edges[index]
    ax.plot(LATITUDES, temperature)
    for edge, pole in zip(np.asarray(edges), (-90, 90), strict=True):
        ax.axvspan(edge, pole, color="lightblue", alpha=0.4, linewidth=0)
    ax.set(xlabel="Latitude (°)", ylabel="Temperature (°C)", title=title)
    ax.set(xlim=(-90, 90), xticks=LATITUDE_TICKS)
    return ax


def section(run: Run, anomaly: bool = False, ax: Axes | None = None) -> Axes:
    """The temperature, or its `anomaly` from the start, over latitude and time, with ice edges."""
    require_single(run, Run)
    if isinstance(anomaly, Axes):
        raise ValueError("Pass the axes by name, as ax=...")
    ax = axes_or_new(ax)
    shown = slice(None, None, 1 + len(run.time) // _MOST_COLUMNS)
    time, values = np.asarray(run.time)[shown], np.asarray(run.temperature(LATITUDES))[shown]
    values = values - values[0] if anomaly else values
    mesh = ax.pcolormesh(
        time, LATITUDES, values.T, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="Change (K)" if anomaly else "Temperature (°C)")
    edges = np.asarray(run.ice_edge)[shown]
    ax.plot(time, np.where(np.abs(edges) < 90, edges, np.nan), "k", linewidth=1)
    ax.set(xlabel="Year", ylabel="Latitude (°)", ylim=(-90, 90), yticks=LATITUDE_TICKS)
    return ax


def world(
    run: SphereRun | SphereEquilibrium,
    time: float | None = None,
    snow_line: float = -2,
    ax: Axes | None = None,
) -> Axes:
    """A map of the temperature at `time`, or at the end, with coasts and the `snow_line` in °C."""
    require_single(run, SphereRun, SphereEquilibrium)
    if isinstance(run, SphereEquilibrium) and time is not None and run.cycle is not None:
        run = run.cycle
    ax, coefficients, title = axes_or_new(ax), run.coefficients, "Equilibrium"
    if isinstance(run, SphereRun):
        index, title = _nearest(run, time)
        coefficients = coefficients[index]
    values = np.asarray(run.model.space.to_grid(coefficients, LATITUDES, LONGITUDES))
    mesh = ax.pcolormesh(
        LONGITUDES, LATITUDES, values, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="Temperature (°C)", shrink=0.7)
    draw_coasts(ax, run.model.land)
    draw_line(ax, values, snow_line, "teal", 1.5)
    ax.set_title(title)
    return ax
