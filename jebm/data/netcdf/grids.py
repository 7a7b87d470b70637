"""Axes and cells of latitude-longitude grids."""

import re
from typing import Literal

import numpy as np
import xarray as xr
from jaxtyping import Float

CellBounds = Float[np.ndarray, "cells 2"]

_AXES = {
    "lat": ("latitude", "degrees?_?n(orth)?", "y"),
    "lon": ("longitude", "degrees?_?e(ast)?", "x"),
}
_OTHER_UNITS = r"[\d.e ]*(k?m|(kilo)?met(er|re)s?|f(oo|ee)?t|miles?|rad(ian)?s?)"


def _is_projected(field: xr.DataArray, dimension: str) -> bool:
    """Whether an axis that is named like latitude or longitude is something else."""
    attributes, values = field[dimension].attrs, field[dimension].values
    units = str(attributes.get("units", "")).strip().lower()
    if re.match("projection_|grid_l", str(attributes.get("standard_name", ""))):
        return True
    if re.search("rotated|projection", str(attributes.get("long_name", "")).lower()):
        return True
    if values.dtype.kind not in "fiu" or re.fullmatch(_OTHER_UNITS, units):
        return True
    is_stated = attributes.get("standard_name") in ("latitude", "longitude")
    if dimension.lower() not in ("x", "y") or is_stated or re.search("north|east|_[ne]$", units):
        return False
    # Nothing says that this x or y is in degrees, so anything that speaks against it counts.
    others = {
        str(name).lower().removeprefix("nav_") for name in field.coords if name not in field.dims
    }
    counts = len(values) > 1 and values[0] in (0, 1) and (np.diff(values) == 1).all()
    return bool(
        others & {"lat", "latitude", "lon", "longitude"}
        or "grid_mapping" in field.attrs | field.encoding
        or (counts and not units and len(values) not in (360, 361))
        or np.abs(values).max(initial=0) > 720
    )


def find_axis(field: xr.DataArray, axis: Literal["lat", "lon"]) -> str | None:
    """The dimension that is latitude or longitude in degrees, by its name or its CF attributes."""
    name, units, letter = _AXES[axis]
    for dimension in (str(d) for d in field.dims if d in field.coords):
        attributes = field[dimension].attrs
        is_named = str(attributes.get("standard_name")) == name
        if (
            dimension.lower() in (axis, name, letter)
            or is_named
            or re.fullmatch(units, str(attributes.get("units", "")).lower())
        ) and not _is_projected(field, dimension):
            return dimension
    return None


def projection_advice(data: xr.Dataset | xr.DataArray) -> str:
    """A sentence for data that lack latitude or longitude, if other map axes stand for them."""
    pattern = "[xyij]|r?(lat|lon)|latitude|longitude"
    axes = [str(d) for d in data.dims if re.fullmatch(pattern, str(d).lower())]
    if len(axes) < 2:
        return ""
    return (
        f" The axes {' and '.join(axes)} are projected, or are not in degrees; regrid the data to "
        f"latitude and longitude, or give the axes the units degrees_north and degrees_east."
    )


def require_latitudes(latitudes: Float[np.ndarray, " cells"], source: str) -> None:
    if not len(latitudes) or not np.isfinite(latitudes).all():
        raise ValueError(f"{source} has missing latitudes.")
    if np.abs(latitudes).max() > 90.001:
        raise ValueError(f"{source} has latitudes beyond 90°; are its axes swapped?")


def cell_edges(latitudes: Float[np.ndarray, " cells"]) -> CellBounds:
    """The ends of the cells around increasing latitudes. One near a pole reaches it."""
    steps = np.diff(latitudes)
    middles = latitudes[:-1] + steps / 2
    south = -90 if latitudes[0] - steps[0] <= -90 else latitudes[0] - steps[0] / 2
    north = 90 if latitudes[-1] + steps[-1] >= 90 else latitudes[-1] + steps[-1] / 2
    return np.column_stack([np.append(south, middles), np.append(middles, north)])


def overlaps(cells: CellBounds, others: CellBounds) -> Float[np.ndarray, "cells others"]:
    """The length that each interval shares with each of the others."""
    shared = np.minimum.outer(cells[:, 1], others[:, 1]) - np.maximum.outer(
        cells[:, 0], others[:, 0]
    )
    return np.maximum(shared, 0)
