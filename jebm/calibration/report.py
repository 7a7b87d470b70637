"""A fit to a record as text and as a picture."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jebm.calibration.model import UNITS
from jebm.calibration.periods import area_mean, band_bounds
from jebm.core.text import table
from jebm.inference.diagnosis import HEADER, NOT_CONVERGED, parameter_rows, row

if TYPE_CHECKING:
    from jebm.calibration.fit import RecordFit


def _errors(label: str, rmse: dict[str, float]) -> str:
    return f"{label}: " + ", ".join(f"{name} {value:.3f} K" for name, value in rmse.items())


def fit_table(fit: "RecordFit") -> str:
    time, bands = fit.observed.time.values, fit.observed.sizes["band"]
    years = f"{int(time[0])}-{int(time[-1] if fit.until is None else fit.until)}"
    data = f"{bands} latitude bands" if bands > 1 else "one series"
    lines = [f"Kernel {fit.kernel!r} fitted to {data}, {years}."]
    if not fit.converged:
        return "\n".join(
            [*lines, NOT_CONVERGED, "Try more --starts or --max-steps, or a simpler --kernel."]
        )
    result = fit.result
    rows = [
        [*cells, UNITS.get(cells[0].split("[")[0], "-")]
        for cells in parameter_rows(result.values, result.stderr, result.interval(0.9))
    ]
    rows += [[*row("ECS", *fit.ecs), "K"], [*row("TCR", *fit.tcr), "K"]]
    lines += ["", table([[*HEADER, "90% interval", "unit"], *rows], left=(0, 4)), ""]
    lines.append(_errors(f"RMSE {years}", fit.rmse))
    if fit.until is not None and fit.holdout_rmse is not None:
        lines.append(
            _errors(f"RMSE held out, {int(fit.until) + 1}-{int(time[-1])}", fit.holdout_rmse)
        )
    noise = {name: np.asarray(values) for name, values in fit.result.noise.items()}
    spans = (
        " to ".join(dict.fromkeys(f"{v:.2f}" for v in (a.min(), a.max()))) for a in noise.values()
    )
    named = (f"{name.replace('_', ' ')} {span}" for name, span in zip(noise, spans, strict=True))
    lines.append(f"Unexplained variability: {', '.join(named)}")
    return "\n".join([*lines, "", *fit.result.notes]).rstrip()


def _draw_warming(ax: Axes, fit: "RecordFit") -> None:
    """The last fifth of the record less the first two fifths, by latitude."""
    count, time = fit.observed.sizes["time"], fit.observed.time.values
    early, late = slice(2 * count // 5), slice(-(count // 5), None)
    for data, style in ((fit.observed, "ko"), (fit.fitted.where(fit.observed.notnull()), "C3s-")):
        ax.plot(
            band_bounds(fit.observed).mean(axis=1),
            data[late].mean("time") - data[early].mean("time"),
            style,
        )
    periods = (f"{int(time[part][0])}-{int(time[part][-1])}" for part in (late, early))
    ax.set(xlabel="Latitude (°)", ylabel="Warming (K)", title=" less ".join(periods))
    ax.set(xlim=(-90, 90), xticks=np.arange(-90, 91, 30))


def fit_figure(fit: "RecordFit") -> Figure:
    curve = fit.kernel_curve if fit.converged else None
    panels = [*["kernel"] * (curve is not None), *["bands"] * (fit.observed.sizes["band"] > 1)]
    figure = Figure(figsize=(9, 7 if panels else 4), layout="constrained")
    layout: list = [["record"] * len(panels), panels] if panels else [["record"]]
    axes = figure.subplot_mosaic(layout)
    record = axes["record"]
    for data, style, label in ((fit.observed, "k.", "observed"), (fit.fitted, "C3-", "model")):
        record.plot(
            data.time,
            area_mean(data.values, band_bounds(fit.observed)),
            style,
            label=label,
            markersize=4,
        )
    if fit.until is not None:
        record.axvspan(fit.until + 1, float(fit.observed.time[-1]), color="0.9", label="held out")
    title = NOT_CONVERGED
    if fit.converged:
        title = f"Kernel {fit.kernel}: ECS {fit.ecs.value:.1f} K, TCR {fit.tcr.value:.1f} K"
    record.set(xlabel="Year", ylabel="Mean anomaly (K)", title=title)
    record.legend()
    if curve is not None:
        ax, peak = axes["kernel"], float(curve.kernel.max())
        ax.fill_between(curve.lag, curve.kernel_low, curve.kernel_high, alpha=0.25, linewidth=0)
        ax.loglog(curve.lag, curve.kernel)
        ax.set(xlabel="Lag (years)", ylabel="K (per year)", title="Ocean memory, with 90% interval")
        ax.set_ylim(peak / 1000, 10 * peak)
    if "bands" in axes:
        _draw_warming(axes["bands"], fit)
    return figure
