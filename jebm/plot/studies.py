"""Pictures of kernels, branches and sensitivities."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from jebm.core.parameters import POSITIVE, as_count, as_static
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.models.equilibrium import Equilibrium
from jebm.physics.ocean import OceanMemory
from jebm.physics.shortwave import IceMemory
from jebm.plot.common import (
    BLUE,
    GREY,
    PALETTE,
    RED,
    SKY,
    add_legend,
    next_colour,
    plain,
    require_single,
    set_title,
    temperature_label,
)
from jebm.plot.picture import Panel, Picture, axes_or_new
from jebm.studies.continuation import Branch
from jebm.studies.sensitivity import Sensitivity
from jebm.studies.units import label_of, unit_of, words_of
from jebm.studies.variance import GlobalSensitivity

_INDICES = {
    "first": ("Alone", SKY),
    "total": ("With interactions", BLUE),
    "bound": ("Upper bound", GREY),
}


def kernel(
    kernel: AbstractKernel | IceMemory | OceanMemory,
    until: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A kernel, or that of an `IceMemory` or `OceanMemory`, against the lags up to `until`."""
    # A kernel alone is in whatever unit of time its equation has.
    labels = {"xlabel": "Lag", "ylabel": "Weight per unit of lag"}
    if isinstance(kernel, IceMemory | OceanMemory):
        kernel, labels = kernel.kernel, {"xlabel": "Lag (years)", "ylabel": "Weight (per year)"}
    check_kernel("kernel", kernel)
    until = as_static("until", until or kernel.horizon or kernel.lags_to_show(), POSITIVE)
    ax = axes_or_new(ax)
    style: dict[str, Any] = {"color": next_colour(ax), "label": label and plain(label)}
    if (lag := kernel.point_mass_lag()) is not None:
        ax.plot([lag] * 2, [0, float(kernel.mass)], marker="^", markevery=[1], **style)
    else:
        lags = np.linspace(0, until, 801)[1:]
        ax.plot(lags, kernel(lags), **style)
    ax.set(xlim=(0, until), **labels)
    add_legend(ax)
    return ax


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
            shown = np.where(here | np.append(False, here[:-1]), heights, np.nan)
            ax.plot(values, shown, style, color=colour, label=name)
    for points, marker, name in (
        ([fold for b in branches for fold in b.folds], "ko", "fold"),
        ([hopf for b in branches for hopf in b.hopf_points], "kD", "Hopf point"),
    ):
        if points:
            x, y = [float(p.value) for p in points], [height(p.equilibrium) for p in points]
            ax.plot(x, y, marker, markersize=4, label=name)
    if np.nanmax(heights) - np.nanmin(heights) < 0.1:
        ax.update_datalim([(values[0], heights[0] + shift) for shift in (-1, 1)])
    if quantity == "ice_edge":
        ax.update_datalim([(values[0], 0), (values[0], 90)])
        ax.set_yticks([0, 30, 60, 90], ["0", "30", "60", "90"])
        set_title(ax, "0 is a snowball, and 90 has no ice")
    xlabel = label_of(branch.path, unit_of(branch.model, branch.path))
    ax.set(xlabel=plain(xlabel), ylabel=labels[quantity])
    add_legend(ax)
    return ax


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
    ax.set_yticks(rows, map(plain, names), fontsize="small")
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
    positions = np.arange(size) if x is None else np.asarray(x)
    if positions.shape != (size,):
        raise ValueError(f"x must have {size} entries, like the output.")
    for path, colour in zip(leading[: as_count("count", count)], PALETTE, strict=False):
        name = plain(words_of(path, result.units.get(path, "")))
        ax.plot(positions, effects[path], color=colour, label=name)
    ax.set_xlabel("Index in the output" if x is None else "x")
    ax.set_ylabel(f"Change of output for +{'1%' if result.std is None else '1 std'}")
    add_legend(ax)


def sensitivity_picture(
    result: Sensitivity | GlobalSensitivity, count: int = 12, x: ArrayLike | None = None
) -> Picture:
    if isinstance(result, Sensitivity) and result.output.ndim:
        return Picture({"effects": Panel(partial(_draw_effects, result, count, x))})
    if x is not None:
        raise ValueError("x is for an output that is an array; leave it out.")
    return Picture({"ranking": Panel(partial(sensitivity, result, count))})
