"""A climatology on a grid, as values at evenly spread points, for a model with longitudes.

The points are Fibonacci's lattice, which has one in each of as many bands of equal area. So a map
is a series over bands like any other, in which each band also has a longitude.
"""

import numpy as np
import xarray as xr

from jebm.calibration.observations import Observed, Series, series_of
from jebm.core.parameters import as_count
from jebm.spaces.gridded import Gridded
from jebm.spaces.icosphere import unit_vectors

_GOLDEN_ANGLE = 180 * (3 - 5**0.5)


def map_series(field: Observed | None, points: int, climatology: bool) -> Series:
    count = as_count("points", points, 12, 100_000)
    if not climatology or not isinstance(field, xr.DataArray):
        raise ValueError("points needs climatology=True, and a temperature from jebm.read_field.")
    if set(field.dims) - {"lat", "lon", "month"} or field.sizes.get("month", 12) != 12:
        raise ValueError("With points, temperature must be over lat, lon and 12 months or none.")
    edges = np.degrees(np.arcsin(np.linspace(1, -1, 2 * count + 1)))
    latitudes, longitudes = edges[1::2], _GOLDEN_ANGLE * np.arange(count) % 360
    maps = field.sortby("month").transpose("month", ...) if "month" in field.dims else [field]
    x = unit_vectors(latitudes, longitudes)
    values = np.array([Gridded.of("temperature", one)(x) for one in maps])
    bounds = np.column_stack([edges[2::2], edges[:-1:2]])
    series = series_of("temperature", values, None, bounds, True, True)
    places = {"lat": ("band", latitudes), "lon": ("band", longitudes)}
    return Series(series.quantity, series.data.assign_coords(places), series.step)
