"""Pictures of the solution of any equation.

The space decides the panels: a series in time for a single mode, profiles and a section through
time on a line, and a map on a surface. A system has these for each of its unknowns.
"""

from functools import partial

import matplotlib
import numpy as np
from jaxtyping import Array, Float
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from jebm.core.parameters import as_static
from jebm.solver.solution import Solution
from jebm.spaces.base import Space
from jebm.spaces.elements import Triangulation
from jebm.spaces.icosphere import Icosphere
from jebm.spaces.legendre import Legendre
from jebm.spaces.tensor import TensorSpace
from jebm.views.pictures import Panel, Picture, picture_of
from jebm.views.pictures.drawing import (
    LATITUDES,
    LONGITUDES,
    add_legend,
    colour_scale,
    draw_field,
    draw_map,
    escaped,
    failure_title,
    next_colour,
    require_single,
    set_title,
)

Rows = Float[Array, "saved size"]

_POINTS, _PROFILES, _MOST_TIMES = 201, 4, 500


def nearest_step(times: Float[np.ndarray, " saved"], time: float | None) -> int:
    """The saved step that is nearest to `time`, or else the last."""
    if time is not None and not times[0] <= as_static("time", time) <= times[-1]:
        raise ValueError(f"time must be in the run, from {times[0]:g} to {times[-1]:g}.")
    return -1 if time is None else int(np.abs(times - time).argmin())


def _sides(space: Space) -> list[Float[np.ndarray, " points"]]:
    """Evenly spaced points along each axis."""
    if isinstance(space, Legendre):
        return [np.linspace(-1, 1, _POINTS)]
    extents = [(row.min(), row.max()) for row in np.atleast_2d(space.x)]
    bounds = space.bounds if isinstance(space, TensorSpace) else extents
    return [np.linspace(low, high, _POINTS) for low, high in bounds]


def _title(ax: Axes, solution: Solution, text: str = "") -> None:
    set_title(ax, text if solution.ok else failure_title(solution.message))


def _series(solution: Solution, name: str, rows: Rows, ax: Axes) -> None:
    values = solution.space.evaluate(rows, np.mean(_sides(solution.space), axis=1), False)
    ax.plot(solution.times, values, color=next_colour(ax))
    ax.set(xlabel="Time t", ylabel=name)
    _title(ax, solution)


def _profiles(solution: Solution, name: str, rows: Rows, time: float | None, ax: Axes) -> None:
    (x,), times = _sides(solution.space), solution.times
    wanted = np.linspace(times[0], times[-1], _PROFILES) if time is None else [time]
    chosen = list(dict.fromkeys(nearest_step(times, t) for t in wanted))
    curves = np.asarray(solution.space.evaluate(rows[np.array(chosen)], x, False))
    shades = matplotlib.colormaps["viridis"](np.linspace(0.85, 0, len(chosen)))
    for index, curve, shade in zip(chosen, curves, shades, strict=True):
        colour = shade if time is None else next_colour(ax)
        ax.plot(x, curve, color=colour, label=f"t = {times[index]:.4g}")
    ax.set(xlabel="Position x", ylabel=name)
    _title(ax, solution)
    add_legend(ax)


def _section(solution: Solution, name: str, rows: Rows, ax: Axes) -> None:
    (x,), shown = _sides(solution.space), slice(None, None, 1 + len(rows) // _MOST_TIMES)
    values = np.asarray(solution.space.evaluate(rows[shown], x, False))
    draw_field(ax, solution.times[shown], x, values.T, name)
    ax.set(xlabel="Time t", ylabel="Position x")


def _surface(solution: Solution, name: str, rows: Rows, time: float | None, ax: Axes) -> None:
    space, index = solution.space, nearest_step(solution.times, time)
    if isinstance(space, Icosphere):
        values = np.asarray(space.to_grid(rows[index], LATITUDES, LONGITUDES))
        draw_map(ax, LONGITUDES, LATITUDES, values, name, None)
    else:
        mesh: ScalarMappable
        if isinstance(space, Triangulation):
            x, y = space.vertices.T
            values = np.zeros(len(x))
            values[space.mesh.is_free] = rows[index]
            scale = colour_scale(values)
            mesh = ax.tripcolor(x, y, values, triangles=space.triangles, shading="gouraud", **scale)
        else:
            x, y = _sides(space)
            flat = space.evaluate(rows[index], np.reshape(np.meshgrid(x, y), (2, -1)), False)
            values = np.asarray(flat).reshape(len(y), len(x))
            mesh = ax.pcolormesh(x, y, values, rasterized=True, **colour_scale(values))
        # As an inset, the bar is as tall as the domain, whatever its shape.
        ax.figure.colorbar(mesh, ax.inset_axes((1.04, 0, 0.04, 1)), label=name)
        ax.set(xlabel="Position x", ylabel="Position y", aspect="equal")
    _title(ax, solution, f"t = {solution.times[index]:g}")


@picture_of.register
def solution_picture(solution: Solution, time: float | None = None) -> Picture:
    require_single(solution, Solution)
    nearest_step(solution.times, time)  # A bad time is refused before a figure opens.
    space, unknowns = solution.space, solution.coefficients
    panels: dict[str, Panel] = {}
    is_system = isinstance(unknowns, dict)
    for name, rows in unknowns.items() if isinstance(unknowns, dict) else [("u", unknowns)]:
        given = (solution, escaped(name), rows)
        if space.x.ndim > 1:
            found = {"map": partial(_surface, *given, time)}
        elif space.size == 1 and isinstance(space, Legendre):
            found = {"series": partial(_series, *given)}
        else:
            found = {"profile": partial(_profiles, *given, time)}
            found["section"] = partial(_section, *given)
        panels |= {f"{name}." * is_system + kind: Panel(draw) for kind, draw in found.items()}
    return Picture(panels)
