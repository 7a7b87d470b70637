"""Pictures of the temperature in a run or an equilibrium."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from jebm.core.parameters import as_static
from jebm.models.equilibrium import Equilibrium
from jebm.models.run import Run
from jebm.models.sphere_run import SphereRun
from jebm.physics.surface import embedded_land
from jebm.plot.common import axes_or_new, require_single
from jebm.spaces.icosphere import unit_vectors

_LATITUDES = np.linspace(-90, 90, 181)
_LATITUDE_TICKS = np.arange(-90, 91, 30)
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
    temperature, edges, title = state.temperature(_LATITUDES), state.ice_edge, "Equilibrium"
    if isinstance(state, Run):
        index, title = _nearest(state, time)
        temperature, edges = temperature[index], edges[index]
    ax.plot(_LATITUDES, temperature)
    for edge, pole in zip(np.asarray(edges), (-90, 90), strict=True):
        ax.axvspan(edge, pole, color="lightblue", alpha=0.4, linewidth=0)
    ax.set(xlabel="Latitude (°)", ylabel="Temperature (°C)", title=title)
    ax.set(xlim=(-90, 90), xticks=_LATITUDE_TICKS)
    return ax


def section(run: Run, anomaly: bool = False, ax: Axes | None = None) -> Axes:
    """The temperature, or its `anomaly` from the start, over latitude and time, with ice edges."""
    require_single(run, Run)
    if isinstance(anomaly, Axes):
        raise ValueError("Pass the axes by name, as ax=...")
    ax = axes_or_new(ax)
    shown = slice(None, None, 1 + len(run.time) // _MOST_COLUMNS)
    time, values = np.asarray(run.time)[shown], np.asarray(run.temperature(_LATITUDES))[shown]
    values = values - values[0] if anomaly else values
    mesh = ax.pcolormesh(
        time, _LATITUDES, values.T, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="Change (K)" if anomaly else "Temperature (°C)")
    edges = np.asarray(run.ice_edge)[shown]
    ax.plot(time, np.where(np.abs(edges) < 90, edges, np.nan), "k", linewidth=1)
    ax.set(xlabel="Year", ylabel="Latitude (°)", ylim=(-90, 90), yticks=_LATITUDE_TICKS)
    return ax


def world(
    run: SphereRun, time: float | None = None, snow_line: float = -2, ax: Axes | None = None
) -> Axes:
    """A map of the temperature at `time`, or at the end, with coasts and the `snow_line` in °C."""
    require_single(run, SphereRun)
    ax, (index, title) = axes_or_new(ax), _nearest(run, time)
    longitudes = np.linspace(-180, 180, 361)
    values = np.asarray(
        run.model.space.to_grid(run.solution.coefficients[index], _LATITUDES, longitudes)
    )
    mesh = ax.pcolormesh(
        longitudes, _LATITUDES, values, cmap="RdBu_r", norm=CenteredNorm(), rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label="Temperature (°C)", shrink=0.7)
    land = (run.model.land or embedded_land()).at(
        unit_vectors(_LATITUDES[:, None], longitudes[None])
    )
    for field, level, colour, width in ((land, 0.5, "k", 0.6), (values, snow_line, "teal", 1.5)):
        if field.min() < level < field.max():
            ax.contour(
                longitudes,
                _LATITUDES,
                field,
                [level],
                colors=colour,
                linewidths=width,
                linestyles="-",
            )
    ax.set(xlabel="Longitude (°)", ylabel="Latitude (°)", title=title, aspect="equal")
    ax.set(xticks=np.arange(-180, 181, 60), yticks=_LATITUDE_TICKS)
    return ax
