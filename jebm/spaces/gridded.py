"""A field on a latitude-longitude grid, as a function on the sphere."""

from collections.abc import Iterable
from types import ModuleType
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from jebm.core.parameters import Module, as_array, is_traced, real


class Gridded(Module):
    """Bilinear between increasing latitudes, and increasing longitudes from 0 to 360."""

    values: Float[Array, "lat lon"]
    latitudes: tuple[float, ...] = eqx.field(static=True, repr=False)
    longitudes: tuple[float, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self, values: npt.ArrayLike, latitudes: Iterable[float], longitudes: Iterable[float]
    ) -> None:
        self.values = as_array("values", values)
        self.latitudes, self.longitudes = (
            tuple(map(float, axis)) for axis in (latitudes, longitudes)
        )

    @classmethod
    def of(cls, name: str, field: Any) -> "Gridded":
        """From an xarray field with the axes "lat" and "lon", which must cover the globe."""
        if isinstance(field, cls):
            return field
        if set(getattr(field, "dims", ())) != {"lat", "lon"} or not {"lat", "lon"} <= set(
            field.coords
        ):
            found = getattr(field, "dims", f"none: it is a {type(field).__name__}")
            raise ValueError(
                f"{name} must be a field over the axes lat and lon, but its axes are {found}; "
                f"read it with jebm.read_field, and select one month if it has several."
            )
        latitudes, rows = np.unique(field.lat.values, return_index=True)
        longitudes, columns = np.unique(field.lon.values % 360, return_index=True)
        values = field.transpose("lat", "lon").values[np.ix_(rows, columns)]
        values = real(name, values).astype(float)
        if gaps := int(np.sum(~np.isfinite(values))):
            raise ValueError(f"{name} has {gaps} missing values; fill the gaps first.")
        across = np.diff([-90, *latitudes, 90])
        around = np.diff(longitudes, append=longitudes[0] + 360)
        if min(values.shape) < 2 or any(
            d.min() < 0 or d.max() > 3 * np.median(d) for d in (across, around)
        ):
            raise ValueError(f"{name} must cover the whole globe, in degrees, but it leaves a gap.")
        return cls(values, latitudes, longitudes)

    def __call__(self, x: Float[ArrayLike, "3 *points"]) -> Float[Array, " *points"]:
        # Fixed points are placed on the grid once, outside the compiled program.
        xp: ModuleType = jnp if is_traced(x) else np
        x, y, z = xp.asarray(x)
        rows, columns = self.values.shape
        latitude = xp.rad2deg(xp.arctan2(z, xp.hypot(x, y)))
        longitude = (xp.rad2deg(xp.arctan2(y, x)) - self.longitudes[0]) % 360
        around = np.append(np.subtract(self.longitudes, self.longitudes[0]), 360)
        row = xp.interp(latitude, xp.asarray(self.latitudes), xp.arange(float(rows)))
        column = xp.interp(longitude, xp.asarray(around), xp.arange(columns + 1.0))
        i, j = xp.minimum(row.astype(int), rows - 2), column.astype(int)
        west, east = (
            self.values[i, k] + (row - i) * (self.values[i + 1, k] - self.values[i, k])
            for k in (j % columns, (j + 1) % columns)
        )
        return west + (column - j) * (east - west)
