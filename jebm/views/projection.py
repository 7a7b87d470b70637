"""A projection as a picture and as tables."""

from functools import partial

import numpy as np
import pandas as pd
from jaxtyping import Float
from matplotlib.axes import Axes

from jebm.calibration.projection import Contents, Projection
from jebm.display.sheet import Sheet
from jebm.plot.common import BLUE, GREY, add_legend, mark_latitudes, next_colour, plain, set_title
from jebm.plot.picture import Panel, Picture


def _draw_band(
    ax: Axes, x: np.ndarray, band: Float[np.ndarray, "3 n"], name: str, shown: Contents
) -> None:
    colour = next_colour(ax)
    ax.fill_between(x, *band[1:], color=colour, alpha=0.25, linewidth=0)
    ax.plot(x, band[0], color=colour, linewidth=1.2, label=plain(name))
    # Where several scenarios share the axes, one grey entry stands for all their bands.
    swatch = colour if colour == BLUE else GREY
    ax.fill_between([], [], color=swatch, alpha=0.25, linewidth=0, label=shown.percentiles)
    origin = "" if shown.origin[0].isalpha() else f" from {shown.origin}"
    ax.set_ylabel(f"Warming{origin} (K)")
    add_legend(ax)


def _draw_globe(shown: Contents, first: float, name: str, ax: Axes) -> None:
    kept = shown.years > first
    years, observed = shown.years[kept], shown.observed[kept]
    if np.isfinite(observed).any():
        ax.plot(years, observed, "k.", markersize=2, label="Observed", zorder=3)
    ax.set_xlabel("Year of the experiment" if shown.is_counted else "Year")
    set_title(ax, "Global mean")
    _draw_band(ax, years, shown.globe[:, kept], name, shown)


def _draw_latitudes(shown: Contents, zonal: np.ndarray, name: str, ax: Axes) -> None:
    ax.set_xlim(-90, 90)
    mark_latitudes(ax.xaxis)
    set_title(ax, f"Mean of {list(shown.periods)[-1]}")
    _draw_band(ax, shown.latitudes, zonal, name, shown)


def projection_picture(projection: Projection, label: str | None = None) -> Picture:
    shown, name = projection.contents(), label or projection.scenario or "Projection"
    first = (projection.baseline or (-np.inf,))[0]
    panels = {"global_mean": Panel(partial(_draw_globe, shown, first, name), height=3)}
    if shown.zonal is not None:
        panels["latitudes"] = Panel(partial(_draw_latitudes, shown, shown.zonal, name))
    return Picture(panels, " ".join(projection.notes))


def projection_sheet(projection: Projection) -> Sheet:
    shown = projection.contents()
    columns = dict(zip(("warming", "low", "high"), shown.globe, strict=True))
    columns |= {"observed": shown.observed, "forcing": shown.forcing}
    under = projection.scenario and f" under {projection.scenario}"
    return Sheet(
        f"Warming in K from {shown.origin}{under}, with {shown.percentiles} ranges",
        {"series": lambda: pd.DataFrame(columns, pd.Index(shown.years, name="year"))},
        projection.notes,
        lambda: pd.DataFrame(shown.periods),
    )
