"""Means over periods of time and bands of latitude."""

import math
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.models.run import band_matrix
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space
from jebm.spaces.icosphere import unit_vectors
from jebm.spaces.legendre import Legendre

if TYPE_CHECKING:
    import xarray as xr

# The start and the end of each period, and the southern and northern edge of each band.
Periods = Float[np.ndarray, "periods 2"]
Bounds = Float[np.ndarray, "bands 2"]
Table = Float[np.ndarray, "time bands"]

_LONGITUDES = np.arange(2.5, 360, 5)


def yearly(first: float, count: int) -> Periods:
    return first + np.arange(count)[:, None] + np.array([0.0, 1.0])


def period_means(
    grid: TimeGrid, values: Float[Array, "steps columns"], periods: Periods
) -> Float[Array, "periods columns"]:
    """The exact means of the broken line through the values at the steps."""
    integral = jnp.cumsum(values, axis=0) - (values + values[:1]) / 2
    position = (periods - grid.t0) / grid.step
    index = np.clip(position.astype(int), 0, grid.steps - 1)
    rest = (position - index)[..., None]
    slope = values[index + 1] - values[index]
    at_ends = integral[index] + rest * (values[index] + rest * slope / 2)
    return (at_ends[:, 1] - at_ends[:, 0]) / np.diff(position)


def band_means(
    space: Space, coefficients: Float[Array, "time size"], bounds: Bounds
) -> Float[Array, "time bands"]:
    if isinstance(space, Legendre):
        return coefficients @ band_matrix(space, bounds)
    means = []
    for south, north in bounds:
        # Gauss's rule in the sine of latitude, on circles about five degrees apart.
        nodes, weights = np.polynomial.legendre.leggauss(2 + math.ceil((north - south) / 5))
        sines = np.interp(nodes, [-1, 1], np.sin(np.deg2rad([south, north])))
        points = unit_vectors(np.rad2deg(np.arcsin(sines))[:, None], _LONGITUDES[None])
        values = jax.vmap(lambda row, x=points: space.evaluate(row, x, False))(coefficients)
        means.append(values.mean(axis=-1) @ weights / 2)
    return jnp.column_stack(means)


def band_bounds(record: "xr.DataArray") -> Bounds:
    return np.column_stack([record.south, record.north]).astype(float)


def area_weights(bounds: Bounds) -> Float[np.ndarray, " bands"]:
    return np.diff(np.sin(np.deg2rad(bounds)), axis=1)[:, 0]


def area_mean(values: Table, bounds: Bounds) -> Float[np.ndarray, " time"]:
    """Over the bands that have a value."""
    means = np.ma.average(np.ma.masked_invalid(values), axis=1, weights=area_weights(bounds))
    return np.ma.filled(means, np.nan)


def rmse(residuals: Table, bounds: Bounds) -> dict[str, float]:
    """Of the area-weighted mean residual and, for banded data, area-weighted over the bands."""
    squares = {"global": area_mean(residuals, bounds) ** 2}
    if len(bounds) > 1:
        squares["zonal"] = area_mean(residuals**2, bounds)
    return {name: float(np.sqrt(np.nanmean(values))) for name, values in squares.items()}
