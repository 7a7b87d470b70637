"""Means of a run over periods of time and bands of latitude."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, Float

from jebm.calibration.model import run_until
from jebm.models.run import band_matrix
from jebm.models.zonal import ZonalEBM


class PeriodMeans(eqx.Module):
    """Maps a model to its temperature between successive `edges`, as `bands` weights its modes."""

    edges: Float[Array, " periods+1"]
    bands: Float[Array, "size bands"]
    end: float = eqx.field(static=True)
    dt: float = eqx.field(static=True)

    @classmethod
    def over(
        cls, model: ZonalEBM, edges: Float[np.ndarray, " periods+1"], bounds: np.ndarray
    ) -> "PeriodMeans":
        bands = jnp.asarray(band_matrix(model.space, bounds))
        # The fastest response takes years, so a quarter of a year resolves it.
        dt = 1 / 12 if np.diff(edges).min() < 0.25 else 0.25
        return cls(jnp.asarray(edges), bands, float(edges[-1]), dt)

    def __call__(self, model: ZonalEBM) -> Float[Array, "periods bands"]:
        run = run_until(model, self.end, self.dt)
        grid, u = run.solution.grid, run.solution.coefficients
        warming = (u - u[:1]) @ self.bands
        # The exact integral of the broken line through the steps, up to each edge.
        integral = jnp.cumsum(warming, axis=0) - (warming + warming[:1]) / 2
        position = (self.edges - grid.t0) / grid.step
        index = jnp.clip(position.astype(int), 0, grid.steps - 1)
        rest = (position - index)[:, None]
        slope = warming[index + 1] - warming[index]
        at_edges = integral[index] + rest * (warming[index] + rest * slope / 2)
        return jnp.diff(at_edges, axis=0) / jnp.diff(position)[:, None]


def band_bounds(record: xr.DataArray) -> Float[np.ndarray, "bands 2"]:
    return np.column_stack([record.south, record.north])


def area_weights(bounds: Float[np.ndarray, "bands 2"]) -> Float[np.ndarray, " bands"]:
    return np.diff(np.sin(np.deg2rad(bounds)), axis=1)[:, 0]


def area_mean(
    values: Float[np.ndarray, "time bands"], bounds: np.ndarray
) -> Float[np.ndarray, " time"]:
    """Over the bands that have a value."""
    means = np.ma.average(np.ma.masked_invalid(values), axis=1, weights=area_weights(bounds))
    return np.ma.filled(means, np.nan)


def rmse(residuals: Float[np.ndarray, "time bands"], bounds: np.ndarray) -> dict[str, float]:
    """Of the area-weighted mean residual and, for banded data, area-weighted over the bands."""
    squares = {"global": area_mean(residuals, bounds) ** 2}
    if len(bounds) > 1:
        squares["zonal"] = area_mean(residuals**2, bounds)
    return {name: float(np.sqrt(np.nanmean(values))) for name, values in squares.items()}
