"""Pictures of a calibration, of a comparison of kernels, and of a projection.

A calibration is a fit whose data are known to be climate series, so its panels are those of
`fits` with years, latitudes and units. Means over latitude or time are drawn as well. Their
ranges need the correlations between the values, so each series is held as a `Linearized` table,
whose Jacobian is averaged with the same weights as its values.
"""

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, PyTree
from matplotlib.axes import Axes
from pandas.plotting import PlotAccessor

from jebm.calibration.calibrate import Calibration
from jebm.calibration.design import Target
from jebm.calibration.projection import Contents, Projection
from jebm.calibration.simulation import area_mean, area_weights
from jebm.inference.report import LEVEL, REACH, Linearized, Match
from jebm.inference.result import linearized_data, marginals_by_name
from jebm.models.sphere import SphereEBM
from jebm.physics.ocean import depths_text
from jebm.studies.units import unit_of
from jebm.views.numbers import shown_numbers
from jebm.views.pictures import Panel, Picture, picture_of
from jebm.views.pictures.drawing import (
    BLUE,
    GREY,
    RED,
    add_legend,
    bar_below,
    colour_scale,
    draw_coasts,
    escaped,
    latitude_axis,
    log_scale,
    next_colour,
    set_title,
    shade_and_legend,
)
from jebm.views.pictures.fits import (
    FAILED,
    MOST_BANDS,
    RANGE,
    Abscissa,
    bands_panel,
    column_of,
    draw_agreement,
    draw_curves,
    draw_residual_table,
    draw_residuals,
    draw_series,
    posterior_panel,
)

_QUANTITIES = {
    "temperature": ("Temperature anomaly", "K"),
    "net_flux": ("Net flux", "W m⁻²"),
    "heat_content": ("Heat content", "ZJ"),
    "ice_edge": ("Ice edge", "°N"),
}
# The height of a panel in inches, which is less than usual since a calibration has many.
_ROW = 2.35


def _with_held_out(data: xr.Dataset, part: Linearized) -> Linearized:
    """A series with the rows that were held out, and without those that only padded the fit."""
    rows = len(data.time)
    arrays = (data.observed.values, data.fitted.values, part.error[:rows], part.jacobian[:rows])
    return Linearized(*arrays, part.covariance)


def _weighted_sum(table: Linearized, weights: Float[np.ndarray, "time bands"], axis: int) -> Match:
    """Weighted sums along one axis, of which no error of the observations is known."""

    def total(values: np.ndarray) -> np.ndarray:
        factors = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
        return np.where(factors == 0, 0, factors * values).sum(axis=axis)

    stderr = table.stderr_of(total(table.jacobian))
    return Match(total(table.observed), total(table.fitted), stderr, np.full(len(stderr), np.nan))


def _shares(weights: np.ndarray, axis: int) -> np.ndarray:
    """Weights that add up to one along the axis, or NaN where there are none."""
    total = weights.sum(axis=axis, keepdims=True)
    return weights / np.where(total > 0, total, np.nan)


def _draw_gains(gains: list[tuple[Target, Match]], label: str | None, ax: Axes) -> None:
    """A gain of heat is a single number, so each is drawn as two error bars."""
    match = Match(*map(np.ravel, zip(*(match for _, match in gains), strict=True)))
    x, reach = np.arange(len(gains)), np.nan_to_num(REACH * match.stderr)
    style: dict[str, Any] = {"color": next_colour(ax), "label": escaped(label or "Model")}
    ax.errorbar(x - 0.1, match.observed, REACH * match.error, fmt="ko", capsize=3, label="Observed")
    ax.errorbar(x + 0.1, match.fitted, reach, fmt="s", capsize=3, **style)
    series = [target.series for target, _ in gains]
    years = [f"{one.since:.0f} to {math.floor(one.time[0])}" for one in series]
    names = [depths_text(one.depths) if one.depths else "The Earth" for one in series]
    are_alike = len(set(years)) == 1
    ax.set_xticks(
        x, names if are_alike else list(map("{}\n{}".format, names, years)), fontsize="small"
    )
    ax.update_datalim([(0, 0)])
    ax.set(xlim=(-0.5, len(x) - 0.5), ylabel="Heat gained (ZJ)")
    set_title(ax, f"{years[0] if are_alike else 'Gains'}, with {LEVEL:.0%} ranges")
    add_legend(ax)


def _draw_latitudes(target: Target, table: Linearized, ylabel: str, ax: Axes) -> None:
    """The last fifth of the record less the first two fifths, or a climatology's annual mean."""
    present, time = np.isfinite(table.observed), target.series.time
    weights, title = _shares(present, 0), "Annual mean"
    if not target.periodic:
        rows = np.arange(len(time))
        late, early = rows >= len(rows) - max(len(rows) // 5, 1), rows < max(2 * len(rows) // 5, 1)
        weights = _shares(present & late[:, None], 0) - _shares(present & early[:, None], 0)
        spans = ("{:.0f}–{:.0f}".format(*np.floor(time[part][[0, -1]])) for part in (late, early))
        ylabel, title = "Warming (K)", " less ".join(spans)
    draw_curves(ax, target.series.bounds.mean(axis=1), _weighted_sum(table, weights, 0), BLUE)
    ax.set_ylabel(ylabel)
    latitude_axis(ax, "x")
    set_title(ax, title)
    add_legend(ax)


def _draw_points(fit: Calibration, target: Target, table: Linearized, ax: Axes) -> None:
    """A map of the mean residual at each point."""
    data = target.series.data
    residuals = np.ma.masked_invalid(table.observed - table.fitted).mean(axis=0).filled(np.nan)
    size, scale = np.clip(9000 / len(residuals), 1, 40), colour_scale(residuals, centred=True)
    longitudes = (data.lon.values + 180) % 360 - 180
    dots = ax.scatter(longitudes, data.lat.values, size, residuals, linewidths=0, **scale)
    bar_below(ax, dots, "Residual (K)")
    draw_coasts(ax, fit.model.land if isinstance(fit.model, SphereEBM) else None)
    set_title(ax, "Observed less model, annual mean")


def _series_panels(
    fit: Calibration, name: str, table: Linearized, title: str, label: str | None
) -> dict[str, Panel]:
    """The panels of one series, which depend on its shape. The first is always named "data"."""
    target = fit.problem.fitted[name]
    series, match = target.series, table.match()
    words, unit = _QUANTITIES[series.quantity]
    is_field = series.quantity == "temperature"
    shown = "°C" if is_field and target.baseline == "absolute" else unit
    ylabel = f"{'Temperature' if shown == '°C' else words} ({shown})"
    unit = unit.removesuffix("N")
    held_out = None if target.rows.all() else float(series.periods[~target.rows][0, 0])
    axis = Abscissa(series.time, "Year", held_out)
    if target.periodic:
        axis = Abscissa(12 * series.time + 0.5, "Month")
    if series.is_map:
        return {
            "data": Panel(partial(draw_agreement, match, shown, title)),
            "residuals": Panel(partial(_draw_points, fit, target, table)),
            "latitudes": Panel(partial(_draw_latitudes, target, table, ylabel)),
        }
    if len(series.bounds) == 1:
        one = column_of(match, 0)
        return {
            "data": Panel(partial(draw_series, axis, one, ylabel, title, label), height=_ROW),
            "residuals": Panel(partial(draw_residuals, axis, one, unit), height=_ROW),
        }
    # What remains is a series in several bands of latitude.
    names, panels = [str(band) for band in series.data.band.values], {}
    if is_field and len(axis.x) > 1:
        weights = _shares(np.isfinite(table.observed) * area_weights(series.bounds), 1)
        mean = _weighted_sum(table, weights, 1)
        # Where no band has a value, the model is still drawn.
        whole = area_mean(table.fitted, series.bounds)
        mean = mean._replace(fitted=np.where(np.isnan(mean.fitted), whole, mean.fitted))
        ymean = f"Mean {ylabel[0].lower()}{ylabel[1:]}".replace("temperature anomaly", "anomaly")
        panels["data"] = Panel(partial(draw_series, axis, mean, ymean, title, label), height=_ROW)
    if is_field:
        latitudes = Panel(partial(_draw_latitudes, target, table, ylabel), height=_ROW)
        panels["latitudes" if panels else "data"] = latitudes
    centres = Abscissa(series.bounds.mean(axis=1), "Latitude (°N)")
    if len(axis.x) == 1:
        across = Match(*(part[0] for part in match))
        return panels | {"residuals": Panel(partial(draw_residuals, centres, across, unit))}
    if len(names) <= MOST_BANDS:
        bands = bands_panel(axis, match, names, f"{ylabel} by {axis.label.lower()}")
        panels["bands" if panels else "data"] = bands
    residuals = Panel(partial(draw_residual_table, axis, centres, match, unit), height=_ROW)
    return panels | {"residuals": residuals}


def _draw_kernel(fit: Calibration, label: str | None, ax: Axes) -> None:
    if (curve := fit.kernel_curve) is None:
        return
    lag, kernel, colour = curve.lag.values, curve.kernel.values, next_colour(ax)
    # A thousandth of the peak is as far down as a kernel matters.
    floor = kernel.max() / 1000
    low, high = np.clip([curve.kernel_low, curve.kernel_high], floor, 1e4 * floor)
    name = escaped(label or (fit.kernel or "best fit").replace("-", " ").capitalize())
    ax.plot(lag, np.where(kernel < floor, np.nan, kernel), color=colour, label=name)
    if not np.allclose(low, high):
        ax.fill_between(lag, low, high, color=colour, alpha=0.3, linewidth=0, label=RANGE)
    prior = np.clip([curve.kernel_prior_low, curve.kernel_prior_high], floor, 1e4 * floor)
    if not np.allclose(*prior):
        ax.fill_between(lag, *prior, color=GREY, alpha=0.25, linewidth=0, label="Prior", zorder=0)
    log_scale(ax, "x", "y")
    ax.set(xlabel="Lag (years)", ylabel="Weight (per year)")
    set_title(ax, f"Kernel of the {curve.kernel.long_name.split()[0]}'s memory")
    add_legend(ax)


@picture_of.register
def calibration_picture(
    fit: Calibration, label: str | None = None, samples: PyTree = None
) -> Picture:
    """The main series has panels such as "data", and any other such as "net_flux.data"."""
    panels: dict[str, Panel] = {}
    gains: dict[str, list[tuple[Target, Match]]] = {}
    parts = linearized_data(fit.result)
    parts = fit.problem.unpacked(parts.get("", parts))
    for name in sorted(fit.series, key=lambda name: name != fit.main):
        title = name.rpartition(".")[0]
        if not fit.converged:
            title = FAILED
        elif name == fit.main:
            title = f"{title and f'{title}: '}ECS {fit.ecs.value:.1f} K, TCR {fit.tcr.value:.1f} K"
        table = _with_held_out(fit.series[name], parts[name])
        prefix = "" if name == fit.main else f"{name}."
        if (target := fit.problem.fitted[name]).is_gain:
            # The gains of one experiment share a panel.
            key = f"{name.rpartition('heat_content')[0]}heat_content.data"
            if key not in gains:
                draw = partial(_draw_gains, gains.setdefault(key, []), label)
                panels[key if panels else "data"] = Panel(draw, height=_ROW)
            gains[key].append((target, column_of(table.match(), 0)))
            continue
        if target.series.depths and name != fit.main:
            title = f"{title and f'{title}: '}{depths_text(target.series.depths).capitalize()}"
        panels |= {
            prefix + k: panel for k, panel in _series_panels(fit, name, table, title, label).items()
        }
    if fit.converged and fit.kernel_curve is not None:
        panels["kernel"] = Panel(partial(_draw_kernel, fit, label), height=_ROW)
    if fit.converged and fit.result.has_errors:
        # Samples are drawn beside the numbers that they are of.
        marginals, units = shown_numbers(fit)
        if samples is not None:
            marginals = marginals_by_name(fit.result)
            units = {name: unit_of(fit.model, name) for name in marginals}
        panels["posterior"] = posterior_panel(marginals, units, samples)
    # The wide panels go last, so that the others pair up.
    main, *rest = panels.items()
    return Picture(dict([main, *sorted(rest, key=lambda item: item[1].is_wide)]))


def _name_rows(ax: Axes, table: pd.DataFrame) -> None:
    names = (f"{name}{'' if ok else ' (failed)'}" for name, ok in table.converged.items())
    ax.set_yticks(-np.arange(len(table)), map(escaped, names), fontsize="small")
    ax.update_datalim([(0, 0.4), (0, 0.6 - len(table))])


def _draw_aic(table: pd.DataFrame, ax: Axes) -> None:
    ax.bar_label(ax.barh(-np.arange(len(table)), table.delta_aic, 0.6, color=BLUE), fmt=" %.1f")
    ax.set(xlabel="AIC above the best", xmargin=0.25)
    _name_rows(ax, table)
    shade_and_legend(ax, 0, 2, "As good as the best")


def _draw_errors(table: pd.DataFrame, key: str, ax: Axes) -> None:
    kinds = (("rmse", "Fitted", BLUE, 0.18), ("holdout", "Held out", RED, -0.18))
    for prefix, label, colour, shift in kinds:
        if (column := f"{prefix}_{key}") in table:
            ax.barh(shift - np.arange(len(table)), table[column], 0.36, color=colour, label=label)
    experiment, _, name = key.rpartition(".")
    quantity, _, depths = name.partition(" ")
    words, unit = _QUANTITIES.get(quantity, (f"{quantity} temperature", "K"))
    ax.set_xlabel(f"RMSE ({unit.removesuffix('N')})")
    set_title(ax, f"{experiment} {words.capitalize()} {depths}".strip())
    _name_rows(ax, table)
    add_legend(ax)


def comparison_picture(table: pd.DataFrame) -> Picture:
    keys = (column.removeprefix("rmse_") for column in table if column.startswith("rmse_"))
    errors = {key: Panel(partial(_draw_errors, table, key)) for key in keys}
    return Picture({"aic": Panel(partial(_draw_aic, table)), **errors})


class ComparisonPlot(PlotAccessor):
    """The `plot` of a comparison: its picture, unless given arguments that only pandas knows."""

    def __init__(self, table: pd.DataFrame) -> None:
        super().__init__(table)
        self.table = table

    def __call__(self, *args: Any, **options: Any) -> Axes:
        if options.keys() - {"ax", "panel"} or (args and not isinstance(args[0], Axes | None)):
            return super().__call__(*args, **options)
        return comparison_picture(self.table).draw(*args, **options)


def _draw_warming(
    ax: Axes, x: np.ndarray, band: Float[np.ndarray, "3 n"], name: str, shown: Contents
) -> None:
    colour = next_colour(ax)
    ax.fill_between(x, *band[1:], color=colour, alpha=0.25, linewidth=0)
    ax.plot(x, band[0], color=colour, linewidth=1.2, label=escaped(name))
    # Where several scenarios share the axes, one grey entry stands for all their bands.
    swatch = colour if colour == BLUE else GREY
    ax.fill_between([], [], color=swatch, alpha=0.25, linewidth=0, label=shown.percentiles)
    origin = "" if shown.origin[0].isalpha() else f" from {shown.origin}"
    ax.set_ylabel(f"Warming{origin} (K)")
    add_legend(ax)


def _draw_global_warming(shown: Contents, first: float, name: str, ax: Axes) -> None:
    kept = shown.years > first
    years, observed = shown.years[kept], shown.observed[kept]
    if np.isfinite(observed).any():
        ax.plot(years, observed, "k.", markersize=2, label="Observed", zorder=3)
    ax.set_xlabel("Year of the experiment" if shown.is_counted else "Year")
    set_title(ax, "Global mean")
    _draw_warming(ax, years, shown.globe[:, kept], name, shown)


def _draw_zonal_warming(shown: Contents, zonal: np.ndarray, name: str, ax: Axes) -> None:
    latitude_axis(ax, "x")
    set_title(ax, f"Mean of {list(shown.periods)[-1]}")
    _draw_warming(ax, shown.latitudes, zonal, name, shown)


@picture_of.register
def projection_picture(projection: Projection, label: str | None = None) -> Picture:
    shown, name = projection.contents(), label or projection.scenario or "Projection"
    first = (projection.baseline or (-np.inf,))[0]
    panels = {"global_mean": Panel(partial(_draw_global_warming, shown, first, name), height=3)}
    if shown.zonal is not None:
        panels["latitudes"] = Panel(partial(_draw_zonal_warming, shown, shown.zonal, name))
    return Picture(panels, " ".join(projection.notes))
