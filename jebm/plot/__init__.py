"""Pictures of runs, kernels, branches and sensitivities.

Each function draws on `ax`, or on a new figure, and returns the axes.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from jebm.core.parameters import POSITIVE, as_static
from jebm.memory.base import check_kernel
from jebm.models.equilibrium import Equilibrium
from jebm.models.run import Run
from jebm.models.sphere_run import SphereRun
from jebm.physics.surface import embedded_land
from jebm.spaces.icosphere import unit_vectors
from jebm.studies.continuation import Branch
from jebm.studies.sensitivity import Sensitivity

__all__ = ["bifurcation", "kernel", "profile", "section", "sensitivity", "world"]

_LATITUDES = np.linspace(-90, 90, 181)
_LATITUDE_TICKS = np.arange(-90, 91, 30)
_MOST_COLUMNS = 2000


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def _require_single(state: Any, *kinds: type) -> None:
    if not isinstance(state, kinds) or np.ndim(getattr(state, "ok", 0)):
        names = " or ".join(kind.__name__ for kind in kinds)
        given = "batch" if isinstance(state, kinds) else type(state).__name__
        raise ValueError(f"This picture shows one {names}, not a {given}.")


def _nearest(run: Run | SphereRun, time: float | None) -> tuple[int, str]:
    """The saved step that is nearest to `time`, and a title for it."""
    times = np.asarray(run.time)
    if time is not None and not times[0] <= as_static("time", time) <= times[-1]:
        raise ValueError(f"time must be in the run, from {times[0]:g} to {times[-1]:g}.")
    index = -1 if time is None else int(np.abs(times - time).argmin())
    return index, f"Year {times[index]:g}"


def profile(state: Run | Equilibrium, time: float | None = None, ax: Axes | None = None) -> Axes:
    """The temperature against latitude, with the ice shaded: of a run at `time`, or at its end."""
    _require_single(state, Run, Equilibrium)
    ax = _axes(ax)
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
    _require_single(run, Run)
    if isinstance(anomaly, Axes):
        raise ValueError("Pass the axes by name, as ax=...")
    ax = _axes(ax)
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
    _require_single(run, SphereRun)
    ax, (index, title) = _axes(ax), _nearest(run, time)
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


def kernel(
    kernel: Any, until: float | None = None, label: str | None = None, ax: Axes | None = None
) -> Axes:
    """A kernel, or that of an `IceMemory` or `OceanMemory`, against the lags up to `until`."""
    kernel = getattr(kernel, "kernel", kernel)
    check_kernel("kernel", kernel)
    until = as_static("until", until or kernel.horizon or kernel.lags_to_show(), POSITIVE)
    ax = _axes(ax)
    label = None if label is None else label.replace("$", r"\$")
    if (lag := kernel.point_mass_lag()) is not None:
        ax.plot([lag] * 2, [0, float(kernel.mass)], marker="^", markevery=[1], label=label)
    else:
        lags = np.linspace(0, until, 801)[1:]
        ax.plot(lags, kernel(lags), label=label)
    ax.set(xlabel="Lag", ylabel="Kernel", xlim=(0, until))
    if label is not None:
        ax.legend()
    return ax


def bifurcation(branch: Branch, quantity: str = "global_mean", ax: Axes | None = None) -> Axes:
    """A branch's "global_mean" or northern "ice_edge", solid where it is stable."""
    _require_single(branch, Branch)
    labels = {"global_mean": "Global mean temperature (°C)", "ice_edge": "Northern ice edge (°)"}
    if quantity not in labels:
        raise ValueError(f"quantity must be 'global_mean' or 'ice_edge', but is {quantity!r}.")

    def height(state: Any) -> np.ndarray:
        return np.asarray(
            state.global_mean if quantity == "global_mean" else state.ice_edge[..., 1]
        )

    ax, heights = _axes(ax), height(branch)
    for stable, style, name in ((True, "C0-", "stable"), (False, "C0:", "unstable")):
        here = branch.stable == stable
        if here.any():
            ax.plot(
                branch.values,
                np.where(here | np.append(False, here[:-1]), heights, np.nan),
                style,
                label=name,
            )
    for points, marker, name in (
        (branch.folds, "C3o", "fold"),
        (branch.hopf_points, "C2s", "Hopf point"),
    ):
        if points:
            ax.plot(
                [float(p.value) for p in points],
                [height(p.equilibrium) for p in points],
                marker,
                label=name,
            )
    if np.ptp(heights) < 0.1:
        ax.set_ylim(heights[0] - 1, heights[0] + 1)
    ax.set_xlabel(branch.path, parse_math=False)
    ax.set_ylabel(labels[quantity])
    ax.legend()
    return ax


def sensitivity(result: Sensitivity, count: int = 12, ax: Axes | None = None) -> Axes:
    """Bars for the `count` parameters whose growth by 1% changes the output most."""
    _require_single(result, Sensitivity)
    paths, changes = zip(*result.ranked()[:count][::-1], strict=True)
    ax = _axes(ax)
    ax.barh(range(len(paths)), changes, color=["C3" if change > 0 else "C0" for change in changes])
    ax.set_yticks(range(len(paths)), paths, parse_math=False)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set_xlabel("Change of the output when the parameter grows by 1%")
    return ax
