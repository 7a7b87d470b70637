"""A calibration as a picture."""

import math
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jebm.calibration.observations import UNITS
from jebm.calibration.periods import area_mean, band_bounds
from jebm.calibration.problem import Target
from jebm.inference.diagnosis import NOT_CONVERGED

if TYPE_CHECKING:
    from jebm.calibration.calibrate import Calibration


def _draw_series(ax: Axes, name: str, target: Target, data: xr.Dataset) -> None:
    series = target.series
    label = f"{name.replace('_', ' ')} ({UNITS[series.quantity]})"
    ax.set_ylabel(label[0].upper() + label[1:], parse_math=False)
    if series.since is not None and target.sigma is not None:
        ax.errorbar(["observed"], [data.observed.item()], 1.645 * target.sigma.item(), fmt="ko")
        ax.plot(["model"], [data.fitted.item()], "C3s")
        years = f"{series.since:.0f}-{math.floor(series.time[0])}"
        ax.set(xlim=(-1, 2), ylim=(0, None), title=f"Gain over {years}, with 90% interval")
        return
    time = 12 * series.time + 0.5 if target.periodic else series.time
    for values, style, kind in ((data.observed, "k.", "observed"), (data.fitted, "C3-", "model")):
        is_field = series.quantity == "temperature"
        curves = area_mean(values.values, series.bounds) if is_field else values.values
        ax.plot(time, curves, style, markersize=4)[0].set_label(kind)
    if target.until is not None and not target.rows.all():
        ax.axvspan(target.until + 1, time[-1], color="0.9", label="held out")
    ax.set_xlabel("Month" if target.periodic else "Year")
    ax.legend()


def _draw_bands(ax: Axes, target: Target, data: xr.Dataset) -> None:
    """The last fifth of the record less the first two fifths, or a climatology's annual mean."""
    count, time = data.sizes["time"], data.time.values
    early, late = slice(max(2 * count // 5, 1)), slice(-max(count // 5, 1), None)
    observed = data.observed
    for values, style in ((observed, "ko"), (data.fitted.where(observed.notnull()), "C3s-")):
        change = values[late].mean("time") - values[early].mean("time")
        shown = values.mean("time") if target.periodic else change
        ax.plot(band_bounds(observed).mean(axis=1), shown, style)
    periods = (f"{int(time[part][0])}-{int(time[part][-1])}" for part in (late, early))
    ax.set(ylabel="Warming (K)", title=" less ".join(periods))
    if target.periodic:
        ax.set(ylabel="Temperature (°C)", title="Annual mean")
    ax.set(xlabel="Latitude (°)", xlim=(-90, 90), xticks=np.arange(-90, 91, 30))


def _draw_kernel(ax: Axes, curve: xr.Dataset) -> None:
    peak, memory = float(curve.kernel.max()), curve.kernel.long_name.split()[0].capitalize()
    ax.fill_between(curve.lag, curve.kernel_low, curve.kernel_high, alpha=0.25, linewidth=0)
    ax.loglog(curve.lag, curve.kernel)
    ax.set(xlabel="Lag (years)", ylabel="K (per year)", title=f"{memory} memory, with 90% interval")
    ax.set_ylim(peak / 1000, 10 * peak)


def fit_figure(fit: "Calibration") -> Figure:
    """The first temperature across the top, and the other panels in pairs below it."""
    targets, curve = fit.problem.fitted, fit.kernel_curve if fit.converged else None
    others = [name for name in targets if name != fit.main]
    banded = [
        name
        for name, target in targets.items()
        if target.series.quantity == "temperature" and len(target.series.bounds) > 1
    ]
    count = len(others) + len(banded) + (curve is not None)
    rows = 1 + math.ceil(count / 2)
    figure = Figure(figsize=(9, 1 + 3 * rows), layout="constrained")
    grid = figure.add_gridspec(rows, 2)
    top = figure.add_subplot(grid[0, :])
    axes = (
        figure.add_subplot(grid[1 + i // 2, slice(i % 2, None if i == count - 1 else i % 2 + 1)])
        for i in range(count)
    )
    _draw_series(top, fit.main, targets[fit.main], fit.series[fit.main])
    title = NOT_CONVERGED
    if fit.converged:
        subject = type(fit.model).__name__ if fit.kernel is None else f"Kernel {fit.kernel}"
        title = f"{subject}: ECS {fit.ecs.value:.1f} K, TCR {fit.tcr.value:.1f} K"
    top.set_title(title)
    if curve is not None:
        _draw_kernel(next(axes), curve)
    for name in banded:
        _draw_bands(next(axes), targets[name], fit.series[name])
    for name in others:
        _draw_series(next(axes), name, targets[name], fit.series[name])
    return figure
