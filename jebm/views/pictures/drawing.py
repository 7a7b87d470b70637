"""What all pictures share: checks, words, colours, legends, axes and maps.

A panel must be readable in a journal's column, and may share its axes with other results. So
titles are wrapped to the axes, a legend gets an empty strip above the data, and each curve takes
a colour that is still free. Sizes of text are estimated from the number of letters, since
measuring them would need the figure to be drawn first, which is slow.
"""

import math
import re
import textwrap
from collections.abc import Iterator
from typing import Any, Literal

import matplotlib
import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colorbar import Colorbar
from matplotlib.colors import CenteredNorm
from matplotlib.font_manager import FontProperties
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullLocator
from matplotlib.transforms import offset_copy

from jebm.models.base import EnergyBalance
from jebm.models.run import ClimateRun
from jebm.models.settled import AbstractEquilibrium
from jebm.physics.surface import Mask, embedded_land
from jebm.solver.solution import Solution

Members = Bool[np.ndarray, " members"]

# From Okabe and Ito, "Color Universal Design": they stay apart for colour-blind readers.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
BLUE, RED, GREEN, PURPLE, ORANGE, SKY = PALETTE
GREY, PALE = "0.55", "0.9"

# The points at which profiles and maps are drawn.
LATITUDES = np.linspace(-90, 90, 181)
LONGITUDES = np.linspace(-180, 180, 361)
# The mean width of a letter, and the height of a legend's row, in font sizes.
_LETTER, _ROW = 0.56, 1.35
# Percentiles of fewer members say little, so each of those is drawn.
_FEW_MEMBERS = 20


def require_single(state: object, *kinds: type) -> None:
    """Refuse a result of another kind, and a batch such as `vmap` gives."""
    is_batch = isinstance(state, ClimateRun | AbstractEquilibrium | Solution) and np.ndim(state.ok)
    if is_batch or not isinstance(state, kinds):
        names = " or ".join(kind.__name__ for kind in kinds)
        given = "batch" if isinstance(state, kinds) else type(state).__name__
        raise ValueError(f"This picture shows one {names}, not a {given}.")


def positions(x: ArrayLike | None, count: int, entries: str) -> Float[np.ndarray, " count"]:
    """The user's `x` for so many `entries`, or else their indices."""
    found = np.arange(count) if x is None else np.asarray(x)
    if found.shape != (count,):
        raise ValueError(f"x must have one entry for each of {count} {entries}, not {found.shape}.")
    return found


def escaped(text: object) -> str:
    """A user's text with its dollar signs escaped, lest Matplotlib read it as mathematics."""
    return str(text).replace("$", r"\$")


def with_unit(words: str, unit: str | None) -> str:
    return f"{words} ({unit})" if unit else words


def temperature_label(model: EnergyBalance, subject: str = "Temperature") -> str:
    return f"{subject} anomaly (K)" if model.of_anomalies else f"{subject} (°C)"


def failure_title(message: str) -> str:
    """A title from the message of a run that failed, without its advice."""
    return f"The run {re.split('[,:]', message)[0]}"


def next_colour(ax: Axes) -> str:
    """The colour that the fewest lines on these axes have."""
    used = [line.get_color() for line in ax.lines]
    return min(PALETTE, key=lambda colour: sum(colour == str(c) for c in used))


def _points(size: str) -> float:
    return FontProperties(size=size).get_size_in_points()


def _room(ax: Axes) -> tuple[float, float]:
    """The width and the height of the axes, in points."""
    return 72 * ax.bbox.width / ax.figure.dpi, 72 * ax.bbox.height / ax.figure.dpi


def set_title(ax: Axes, text: str, size: str = "medium") -> None:
    """A title, broken into lines that fit the axes."""
    lines = textwrap.fill(text, max(12, int(1.05 * _room(ax)[0] / (_LETTER * _points(size)))))
    # A given height spares Matplotlib the search for one, which is slow.
    ax.set_title(escaped(lines), fontsize=size, y=1.0, pad=4)


def add_legend(ax: Axes, headroom: bool = True, taken: int = 0) -> float:
    """A legend across the top, above all that is drawn. Returns its share of the axes' height.

    Without `headroom`, the limits stay as they are and the caller keeps that share empty.
    `taken` is the number of letters by which the layout will yet narrow the axes.
    """
    handles, labels = ax.get_legend_handles_labels()
    # A label that is repeated appears once, and lines come before shades.
    named = dict(zip(labels, handles, strict=True))
    entries = dict(sorted(named.items(), key=lambda item: not isinstance(item[1], Line2D)))
    if not entries:
        return 0.0
    size, (width, height) = _points("small"), _room(ax)
    width -= _LETTER * size * taken
    widths = np.array([(_LETTER * len(label) + 2.7) * size for label in entries])
    columns = len(entries)
    while columns > 1 and sum(part.max() for part in np.array_split(widths, columns)) > width:
        columns -= 1
    share = min((_ROW * math.ceil(len(entries) / columns) + 0.8) * size / height, 0.6)
    # Limits that the user has set stay, and the legend then goes where there is room.
    is_free = ax.get_autoscaley_on() or not headroom
    if headroom and is_free:
        _raise_ceiling(ax, share)
    ax.legend(
        entries.values(),
        entries,
        loc="upper left" if is_free else "best",
        ncols=columns,
        fontsize="small",
        frameon=False,
        handlelength=1.4,
        handletextpad=0.4,
        columnspacing=0.9,
        labelspacing=0.25,
        borderaxespad=0.2,
        borderpad=0.2,
    ).set_in_layout(False)
    return share


def _raise_ceiling(ax: Axes, share: float) -> None:
    """An unseen point keeps the top `share` of the axes empty, even if more is drawn later."""
    left, low = ax.dataLim.min
    if ax.get_legend() is not None:
        # The point of the earlier legend must not count as data.
        right = ax.dataLim.x1
        ax.relim()
        for collection in ax.collections:
            ax.update_datalim(collection.get_datalim(ax.transData).get_points())
        ax.update_datalim([(left, low), (right, low)])
    scale = ax.yaxis.get_transform()
    low, high = scale.transform(ax.dataLim.intervaly)
    ceiling = scale.inverted().transform(np.array([low + (high - low) / (1 - share)]))
    ax.update_datalim([(left, ceiling[0])], updatex=False)
    ax.autoscale_view()


def shade_and_legend(ax: Axes, low: float, high: float, label: str) -> None:
    """Shade a range of x, and add the legend. The shade ends below it."""
    shade = ax.axvspan(low, high, color=PALE, zorder=0, label=label)
    shade.set_height(1 - add_legend(ax))


def small_multiples(ax: Axes, count: int, top: float, left: float, lines: int) -> Iterator[Axes]:
    """Cells that fill `ax` below the share `top`, each with room for a title and its ticks.

    `left` is the room to the left of each, in font sizes, and `lines` that for its title.
    """
    ax.set_axis_off()
    width, height = _room(ax)
    columns = columns_for(count, width / 72)
    rows = math.ceil(count / columns)
    size, cell = _points("small"), (1 - top) / rows
    above, below = (min(room * size / height, cell / 3) for room in (0.5 + 1.2 * lines, 1.9))
    margin, inner = left * size / width, 1 / columns - (left + 1) * size / width
    bins = 4 if inner * width > 10 * size else 3
    for index in range(count):
        row, column = divmod(index, columns)
        corner = (column / columns + margin, 1 - top - (row + 1) * cell + below)
        small = ax.inset_axes((*corner, inner, cell - above - below))
        small.set_in_layout(False)
        small.tick_params(labelsize="small", length=2.5, pad=2)
        small.spines[["top", "right"]].set_visible(False)
        small.xaxis.set_major_locator(MaxNLocator(bins, steps=[1, 2, 5, 10]))
        small.yaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10]))
        yield small


def columns_for(count: int, inches: float) -> int:
    """The number of columns that spreads `count` cells evenly over the fewest rows."""
    return math.ceil(count / math.ceil(count / max(1, int(inches / 1.25))))


def log_scale(ax: Axes, *axes: str) -> None:
    """Logarithmic axes with decimal ticks, since powers of ten need the slow typesetter."""
    for name in axes:
        ax.set(**{f"{name}scale": "log"})
        axis: Axis = getattr(ax, f"{name}axis")
        axis.set_major_formatter(
            FuncFormatter(lambda value, _: f"{value:.12f}".rstrip("0").rstrip("."))
        )
        axis.set_minor_locator(NullLocator())


def latitude_axis(ax: Axes, name: Literal["x", "y"], labelled: bool = True) -> None:
    """Let that axis run from pole to pole."""
    ax.set(**{f"{name}lim": (-90, 90)})
    axis = ax.xaxis if name == "x" else ax.yaxis
    axis.set_ticks([-90, -45, 0, 45, 90], ["90°S", "45°S", "0°", "45°N", "90°N"])
    if labelled:
        axis.set_label_text("Latitude")


def colour_scale(values: np.ndarray, centred: bool = False) -> dict[str, Any]:
    """The colours of a field: white at zero between blue and red, or one hue for one sign."""
    finite = values[np.isfinite(values)]
    low, high = finite.min(initial=0), finite.max(initial=0)
    centred = centred or min(high, -low) >= 0.02 * max(high, -low)
    colours = matplotlib.colormaps["RdBu_r" if centred else "Reds" if high > -low else "Blues_r"]
    return {"cmap": colours.with_extremes(bad="0.7"), "norm": CenteredNorm() if centred else None}


def draw_field(
    ax: Axes,
    x: ArrayLike,
    y: ArrayLike,
    values: Float[np.ndarray, "y x"],
    label: str,
    centred: bool = False,
) -> None:
    scale = colour_scale(values, centred)
    mesh = ax.pcolormesh(x, y, values, shading="nearest", rasterized=True, **scale)
    ax.figure.colorbar(mesh, ax=ax, label=label, pad=0.03)


def bar_below(ax: Axes, colours: ScalarMappable, label: str) -> Colorbar:
    """A colour bar that hangs from the map itself, which does not fill the room of its axes."""
    figure = ax.get_figure(root=True)
    below = offset_copy(ax.transAxes, figure, y=-2.3 * _points("medium"), units="points")
    bar = ax.inset_axes((0.1, -0.05, 0.8, 0.05), transform=below)
    return ax.figure.colorbar(colours, bar, label=label, orientation="horizontal")


def draw_map(
    ax: Axes,
    longitudes: ArrayLike,
    latitudes: ArrayLike,
    values: Float[np.ndarray, "lat lon"],
    label: str,
    land: Mask | None,
) -> Colorbar:
    scale = colour_scale(values)
    mesh = ax.pcolormesh(longitudes, latitudes, values, shading="nearest", rasterized=True, **scale)
    draw_coasts(ax, land)
    return bar_below(ax, mesh, label)


def draw_coasts(ax: Axes, land: Mask | None) -> None:
    """The coasts, by default the Earth's, and the axes of a map from 180°W to 180°E."""
    land = land or embedded_land()
    # Three turns of the globe, of which the axes show the middle one, have no seam.
    around = np.concatenate([np.add(land.longitudes, turn) for turn in (-360, 0, 360)])
    shown = np.abs(around) <= 180 + 360 / len(land.longitudes)
    shares = np.tile(land.values, 3)[:, shown]
    if shares.min() < 0.5 < shares.max():
        ax.contour(around[shown], land.latitudes, shares, [0.5], colors="k", linewidths=0.4)
    ax.set(xlim=(-180, 180), aspect="equal")
    ax.set_xticks([-180, -90, 0, 90, 180], ["180°", "90°W", "0°", "90°E", "180°"])
    latitude_axis(ax, "y", labelled=False)


def count_members(ax: Axes, ok: Members) -> None:
    set_title(ax, f"{ok.sum()} members" + f", without {(~ok).sum()} that failed" * (not ok.all()))


def draw_members(
    ax: Axes, x: Float[np.ndarray, " n"], values: Float[np.ndarray, "members n"], ok: Members
) -> None:
    """The median of the members that are `ok`, with each of them or with their 5–95% range."""
    colour = next_colour(ax)
    count_members(ax, ok)
    if not ok.any():
        return
    low, middle, high = np.quantile(values[ok], [0.05, 0.5, 0.95], axis=0)
    ax.plot(x, middle, color=colour, label="Median", zorder=3)
    if ok.sum() < _FEW_MEMBERS:
        ax.plot(x, values[ok].T, color=colour, alpha=0.35, linewidth=0.7)[0].set_label("Members")
    else:
        ax.fill_between(x, low, high, color=colour, alpha=0.25, linewidth=0, label="5–95%")
