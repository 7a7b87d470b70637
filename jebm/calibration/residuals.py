"""What the residuals of a fit say: where the model is off, and how large the weather is."""

import dataclasses
import math
from collections.abc import Iterator, Mapping

import numpy as np
import xarray as xr
from jaxtyping import ArrayLike, Float

from jebm.calibration.observations import UNITS
from jebm.calibration.periods import area_mean
from jebm.calibration.problem import Target
from jebm.data.tables.bands import GLOBE

# The span in years over which a residual is recent, and the standard errors that it may reach.
_RECENT, _ALLOWED = 10, 1.96
_FEWEST_YEARS = 10


def variance_of_mean(persistence: ArrayLike, rows: np.ndarray) -> Float[np.ndarray, "..."]:
    """Of the mean over these rows of an AR(1) process whose variance is one."""
    lags = np.abs(np.subtract.outer(rows, rows))
    return (np.asarray(persistence)[..., None, None] ** lags).mean(axis=(-2, -1))


def recent_misfits(
    name: str, target: Target, data: xr.Dataset, noise: Mapping[str, ArrayLike]
) -> Iterator[str]:
    series, sigma = target.series, target.sigma
    if target.periodic or np.ptp(series.time) < 2 * _RECENT:
        return
    residuals, bands = (data.observed - data.fitted).values, len(series.bounds)
    level, persistence = (
        np.broadcast_to(noise.get(key, 0.0), bands) for key in ("level", "autocorrelation")
    )
    recent = series.time > series.time[-1] - _RECENT + 1e-6
    for band, label in enumerate(data.band.values):
        if not len(rows := np.flatnonzero(recent & np.isfinite(residuals[:, band]))):
            continue
        variance = level[band] ** 2 * variance_of_mean(persistence[band], rows)
        if sigma is not None:
            lasting = variance_of_mean(getattr(target.errors, "persistence", 0.0), rows)
            variance += np.mean(sigma[rows, band] ** 2) * lasting
        gap, allowed = residuals[rows, band].mean(), _ALLOWED * math.sqrt(variance)
        if abs(gap) > allowed:
            first, last = np.floor(series.time[rows[[0, -1]]])
            where, unit = f" of {label}" if bands > 1 else "", UNITS[series.quantity]
            advice = f": expect projections of it to be too {'low' if gap > 0 else 'high'}"
            yield (
                f"In {first:.0f}-{last:.0f} the observed {name.replace('_', ' ')}{where} is "
                f"{abs(gap):.2f} {unit} {'above' if gap > 0 else 'below'} the model's, and its "
                f"errors allow {allowed:.2f} (95%){advice * (series.quantity == 'temperature')}."
            )


def weather_of(target: Target, data: xr.Dataset) -> list[list[float]]:
    """For the globe and each band: its edges, and the size and persistence of yearly residuals."""
    series = target.series
    if series.quantity != "temperature" or target.periodic or series.step > 1.01:
        return []
    gaps = series.data.copy(data=(data.observed - data.fitted).values)
    yearly, bounds = dataclasses.replace(series, data=gaps).annual().data.values, series.bounds
    if len(bounds) > 1 and np.ptp(bounds, axis=1).sum() > 179:
        yearly, bounds = (
            np.column_stack([area_mean(yearly, bounds), yearly]),
            np.vstack([GLOBE, bounds]),
        )
    found = []
    for band, values in zip(bounds.tolist(), yearly.T, strict=True):
        if np.isfinite(pairs := values[1:] * values[:-1]).sum() >= _FEWEST_YEARS:
            variance = max(np.nanmean(values**2), np.finfo(float).tiny)
            persistence = np.clip(np.nanmean(pairs) / variance, -0.99, 0.99)
            found.append([*band, math.sqrt(variance), float(persistence)])
    return found
