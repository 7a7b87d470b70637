"""Pictures of fits: data beside the model, residuals, and priors beside posteriors.

A fit is drawn from its `FitReport`, which holds only numbers, so a stored fit looks like a fresh
one. The report has a `Match` for each data set, with the observed and fitted values and their
errors, and a `Marginal` for each fitted number. The pictures of a calibration reuse these panels.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float, PyTree
from matplotlib.axes import Axes

from jebm.core.paths import split_index
from jebm.inference.profile import Profile
from jebm.inference.report import LEVEL, REACH, FitReport, Marginal, Match
from jebm.inference.result import FitResult, report_of
from jebm.studies.units import label_of, unit_of
from jebm.views.pictures import PAGE, Panel, Picture, picture_of
from jebm.views.pictures.drawing import (
    BLUE,
    GREY,
    PALE,
    add_legend,
    columns_for,
    draw_field,
    escaped,
    next_colour,
    positions,
    set_title,
    shade_and_legend,
    small_multiples,
    with_unit,
)

# The most small plots in one panel: of columns of data, and of fitted numbers.
MOST_BANDS, _MOST_NUMBERS = 20, 16
# Fewer points than this get larger dots.
_FEW_POINTS = 30
FAILED = "The fit did not converge"
RANGE = f"{LEVEL:.0%} range"


class Abscissa(NamedTuple):
    """Where the rows of some data lie, and from where on they were held out of the fit."""

    x: Float[np.ndarray, " rows"]
    label: str
    held_out: float | None = None


def column_of(match: Match, index: int) -> Match:
    return Match(*(part[:, index] for part in match))


def _dots(ax: Axes, x: np.ndarray, y: np.ndarray, label: str | None = None) -> None:
    size = 5 if len(x) < _FEW_POINTS else 2.5
    ax.plot(x, y, "k.", markersize=size, label=label, rasterized=len(x) > 5000)


def _annotate(ax: Axes, axis: Abscissa, ylabel: str) -> None:
    """Label the axes, shade the rows that were held out, and add the legend."""
    ax.set(xlabel=escaped(axis.label), ylabel=escaped(ylabel))
    if axis.label == "Month" and len(axis.x) == 12:
        ax.set_xticks(axis.x, list("JFMAMJJASOND"))
    if axis.held_out is not None:
        shade_and_legend(ax, axis.held_out, axis.x[-1], "Held out")
    else:
        add_legend(ax)


def _draw_band(ax: Axes, x: np.ndarray, middle: ArrayLike, std: np.ndarray, **style: Any) -> None:
    ends = (middle - REACH * std, middle + REACH * std)
    if len(x) == 1:
        ax.vlines(x, *ends, linewidth=10, **style)
    else:
        ax.fill_between(x, *ends, linewidth=0, **style)


def draw_curves(ax: Axes, x: np.ndarray, match: Match, colour: str, label: str = "Model") -> None:
    """The observations as dots, and the model as a line with its range."""
    order = np.argsort(x, kind="stable")
    x, (observed, fitted, stderr, _) = x[order], (part[order] for part in match)
    _dots(ax, x, observed, "Observed")
    marker = "_" if len(x) == 1 else ""
    ax.plot(x, fitted, color=colour, linewidth=1.2, marker=marker, markersize=14, label=label)
    if np.isfinite(stderr).any():
        _draw_band(ax, x, fitted, stderr, color=colour, alpha=0.3, label=RANGE)


def draw_series(
    axis: Abscissa, match: Match, ylabel: str, title: str, label: str | None, ax: Axes
) -> None:
    draw_curves(ax, axis.x, match, next_colour(ax), escaped(label or "Model"))
    set_title(ax, title)
    _annotate(ax, axis, ylabel)


def draw_residuals(axis: Abscissa, match: Match, unit: str, ax: Axes) -> None:
    _dots(ax, axis.x, match.observed - match.fitted)
    known = np.flatnonzero(np.isfinite(match.error))
    known = known[np.argsort(axis.x[known], kind="stable")]
    label = f"{LEVEL:.0%} of the errors"
    _draw_band(ax, axis.x[known], 0, match.error[known], color=BLUE, alpha=0.18, label=label)
    ax.axhline(0, color=BLUE, linewidth=0.6)
    set_title(ax, "Observed less model")
    _annotate(ax, axis, with_unit("Residual", unit))


def draw_residual_table(x: Abscissa, y: Abscissa, match: Match, unit: str, ax: Axes) -> None:
    residuals, across, up = match.observed - match.fitted, np.argsort(x.x), np.argsort(y.x)
    label = with_unit("Residual", unit)
    draw_field(ax, x.x[across], y.x[up], residuals[across][:, up].T, label, centred=True)
    ax.set(xlabel=escaped(x.label), ylabel=y.label)
    set_title(ax, "Observed less model" + "; grey: no data" * bool(np.isnan(residuals).any()))


def draw_agreement(match: Match, unit: str, title: str, ax: Axes) -> None:
    """Observed against fitted values, for data that lie along no one axis."""
    observed, fitted = match.observed.ravel(), match.fitted.ravel()
    ends = [np.nanmin([observed, fitted]), np.nanmax([observed, fitted])]
    _dots(ax, fitted, observed, "Observed")
    ax.plot(ends, ends, color=BLUE, linewidth=1, label="Perfect agreement")
    ax.set(xlabel=with_unit("Model", unit), ylabel=with_unit("Observed", unit))
    set_title(ax, title)
    add_legend(ax)


def _multiples_height(count: int, row: float) -> float:
    return 0.3 + row * math.ceil(count / columns_for(count, 0.88 * PAGE))


def _shared_legend(ax: Axes, entries: Mapping[str, Mapping[str, Any]]) -> float:
    """One legend for the small plots within `ax`. Returns its share of the height."""
    for label, style in entries.items():
        ax.plot([], [], label=label, **style)
    return add_legend(ax, headroom=False)


def _shade(colour: str, alpha: float) -> dict[str, Any]:
    """The style of a line that stands for a shaded area in a legend."""
    return {"color": colour, "alpha": alpha, "linewidth": 7, "solid_capstyle": "butt"}


def bands_panel(axis: Abscissa, match: Match, names: list[str], title: str) -> Panel:
    """Each column of a table of data on small axes of its own."""

    def draw(ax: Axes) -> None:
        styles = {
            "Observed": {"color": "k", "marker": ".", "linestyle": ""},
            "Model": {"color": BLUE},
        }
        if np.isfinite(match.stderr).any():
            styles[RANGE] = _shade(BLUE, 0.3)
        if axis.held_out is not None:
            styles["Held out"] = _shade(PALE, 1)
        cells = small_multiples(ax, len(names), _shared_legend(ax, styles), 2.6, 1)
        for column, (name, cell) in enumerate(zip(names, cells, strict=True)):
            draw_curves(cell, axis.x, column_of(match, column), BLUE)
            cell.lines[0].set_markersize(1.5 if len(axis.x) > _FEW_POINTS else 4)
            if axis.held_out is not None:
                cell.axvspan(axis.held_out, axis.x[-1], color=PALE, zorder=0)
            set_title(cell, name, "small")
        set_title(ax, title)

    return Panel(draw, True, 0.2 + _multiples_height(len(names), 1.25))


def _extent(marginal: Marginal, draws: np.ndarray | None) -> tuple[float, float]:
    """The limits of a marginal's plot: the posterior, and the prior unless that would hide it.

    The prior's bulk is shown up to 25 standard errors from the fitted value, and within the bounds.
    """
    value, center, spread = marginal.value, marginal.prior_center, marginal.prior_spread
    prior = center + np.array([-2.5, 2.5]) * spread
    if marginal.prior_is_logarithmic:
        prior = center * np.exp(np.array([-2.5, 1.8]) * spread)
    if math.isnan(center) and math.isfinite(marginal.most - marginal.least):
        prior = np.array([marginal.least, marginal.most])
    stderr = marginal.stderr if math.isfinite(marginal.stderr) else abs(value) / 4 or 1.0
    own = value + np.array([-3.5, 3.5]) * stderr
    if draws is not None:
        own = np.quantile(draws, [0.002, 0.99])
    near = np.clip(
        np.where(np.isfinite(prior), prior, own), *(value + np.array([-25, 25]) * stderr)
    )
    low, high = max(min(*own, *near), marginal.least), min(max(*own, *near), marginal.most)
    return (low, high) if low < high else (value - 1, value + 1)


def _density(log_density: np.ndarray) -> np.ndarray:
    return np.exp(log_density - log_density.max())


def _draw_marginal(ax: Axes, marginal: Marginal, draws: np.ndarray | None) -> None:
    """Each curve is scaled to its peak, so that a wide prior shows beside a narrow posterior."""
    edges = np.linspace(*_extent(marginal, draws), 301)
    x = (edges[1:] + edges[:-1]) / 2
    ax.fill_between(x, _density(marginal.log_prior(x)), color=GREY, alpha=0.35, linewidth=0)
    if draws is not None:
        counts, bins = np.histogram(draws, "rice", tuple(np.quantile(draws, [0.002, 0.99])))
        ax.stairs(counts / counts.max(), bins, fill=True, color=BLUE, alpha=0.35)
    if 0 < marginal.stderr < math.inf:
        ax.plot(x, _density(marginal.log_posterior(x)), color=BLUE, linewidth=1.3)
    else:
        ax.text(0.5, 0.5, "not determined", size="small", ha="center", transform=ax.transAxes)
    ax.set(xlim=edges[[0, -1]], ylim=(0, 1.05))
    ax.yaxis.set_visible(False)
    ax.spines["left"].set_visible(False)


def _draws(samples: PyTree, name: str) -> np.ndarray:
    """One fitted number in all the chains that `FitResult.sample` gave."""
    group, (path, index) = samples.get("posterior", samples), split_index(name)
    if name not in group and path not in group:
        raise ValueError(f"The samples lack {name}; draw them with this fit's sample.")
    chains: PyTree = np.asarray(group[name if name in group else path])
    return np.ravel(chains if name in group else chains[(..., *index)])


def posterior_panel(
    marginals: Mapping[str, Marginal], units: Mapping[str, str], samples: PyTree
) -> Panel:
    """A small plot for each fitted number, with its prior, its posterior and any samples."""
    if not isinstance(samples, Mapping | None):
        raise ValueError("samples must be what this fit's sample returns.")
    # Single numbers come before the elements of arrays, if not all can be shown.
    kept = set(sorted(marginals, key=lambda name: bool(split_index(name)[1]))[:_MOST_NUMBERS])
    draws = {n: None if samples is None else _draws(samples, n) for n in marginals if n in kept}

    def draw(ax: Axes) -> None:
        entries = {"Prior": _shade(GREY, 0.35), "Posterior (Laplace)": {"color": BLUE}}
        entries |= {} if samples is None else {"Posterior (samples)": _shade(BLUE, 0.35)}
        cells = small_multiples(ax, len(draws), _shared_legend(ax, entries), 1.2, 2)
        for name, cell in zip(draws, cells, strict=True):
            _draw_marginal(cell, marginals[name], draws[name])
            # A unit is not broken across lines.
            words, bracket, unit = label_of(name, units[name]).partition(" (")
            set_title(cell, words + bracket + unit.replace(" ", "\N{NO-BREAK SPACE}"), "small")
        if len(draws) < len(marginals):
            set_title(ax, f"{len(draws)} of the {len(marginals)} fitted numbers")

    return Panel(draw, len(draws) > 2, max(1.5, _multiples_height(len(draws), 1.05)))


def _for_data(option: PyTree, name: str) -> PyTree:
    """An option is given once for all data sets, or in a mapping by their names."""
    return option.get(name) if isinstance(option, Mapping) else option


def _data_panels(
    match: Match,
    x: ArrayLike | None,
    xlabel: str | None,
    ylabel: str,
    title: str,
    label: str | None,
) -> dict[str, Panel]:
    """The panels of one data set, which is read as a series or as a table with rows along `x`."""
    rows = len(np.atleast_1d(match.observed))
    table = Match(*(part.reshape(rows, -1) for part in match))
    axis = Abscissa(positions(x, rows, "rows"), xlabel or ("Row of the data" if x is None else "x"))
    if (count := table.observed.shape[1]) == 1:
        series = column_of(table, 0)
        return {
            "data": Panel(partial(draw_series, axis, series, ylabel, title, label)),
            "residuals": Panel(partial(draw_residuals, axis, series, "")),
        }
    columns = Abscissa(np.arange(count), "Column of the data")
    panels = {
        "data": Panel(partial(draw_agreement, table, "", title or ylabel)),
        "residuals": Panel(partial(draw_residual_table, axis, columns, table, "")),
    }
    if count <= MOST_BANDS:
        names = [f"Column {column}" for column in range(count)]
        panels["bands"] = bands_panel(axis, table, names, f"{ylabel} against {axis.label}")
    return panels


@picture_of.register
def fit_picture(
    result: FitResult | FitReport,
    x: ArrayLike | Mapping[str, ArrayLike] | None = None,
    xlabel: str | Mapping[str, str] | None = None,
    ylabel: str | Mapping[str, str] | None = None,
    label: str | None = None,
    samples: PyTree = None,
) -> Picture:
    if isinstance(result, FitResult):
        result = report_of(result, unit_of, with_intervals=False)
    panels: dict[str, Panel] = {}
    title = "" if result.converged else FAILED
    for name, match in result.matches.items():
        words = _for_data(ylabel, name) or name or "Value"
        own = _data_panels(match, _for_data(x, name), _for_data(xlabel, name), words, title, label)
        panels |= {(name and f"{name}.") + kind: panel for kind, panel in own.items()}
    if result.converged and result.correlation is not None:
        panels["posterior"] = posterior_panel(result.marginals, result.units, samples)
    return Picture(panels)


@picture_of.register
def profile_picture(profile: Profile, xlabel: str = "Value of the parameter") -> Picture:
    def draw(ax: Axes) -> None:
        ax.plot(profile.values, profile.deviance, ".-", color=next_colour(ax), label="Refitted")
        low, high = np.clip(profile.interval, profile.values.min(), profile.values.max())
        ax.set(xlabel=escaped(xlabel), ylabel="Deviance from the best fit")
        shade_and_legend(ax, low, high, "Interval")

    return Picture({"profile": Panel(draw)})
