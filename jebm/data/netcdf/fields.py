"""`read_field`: a latitude-longitude field in one convention, and the axes and cells of grids.

Providers differ in the names, the order and the direction of their axes. An axis is recognised by
its name or its CF attributes, unless something shows that it belongs to a map projection, whose x
and y would pass for degrees and give a wrong map.
"""

import os
import re
from typing import Literal

import numpy as np
import xarray as xr
from jaxtyping import Float

from jebm.data.files import PathLike, existing, interpreting
from jebm.data.netcdf.cf import times_of, unpacked, within_valid_range
from jebm.data.netcdf.file import load_netcdf
from jebm.data.tables.table import is_time_name, plain

CellBounds = Float[np.ndarray, "cells 2"]

_AXES = {
    "lat": ("latitude", "degrees?_?n(orth)?", "y"),
    "lon": ("longitude", "degrees?_?e(ast)?", "x"),
}
_OTHER_UNITS = r"[\d.e ]*(k?m|(kilo)?met(er|re)s?|f(oo|ee)?t|miles?|rad(ian)?s?)"
_KELVIN = re.compile(r"(deg(ree)?s? ?)?k(elvin)?")
_CELSIUS = re.compile(r"(deg(ree)?s? ?)?c(elsius)?")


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


def _chosen(dataset: xr.Dataset, variable: str | None, source: str) -> xr.DataArray:
    fields = {
        str(name): field
        for name, field in dataset.data_vars.items()
        if find_axis(field, "lat") and find_axis(field, "lon")
    }
    if not fields:
        advice = projection_advice(dataset)
        raise ValueError(f"{source} has no variable over latitude and longitude.{advice}")
    if variable is None:
        # NOAA's climatologies count their valid years in a second variable.
        names = [name for name in fields if "count" not in name] or list(fields)
    else:
        names = [name for name in fields if plain(name) == plain(variable)]
    if len(names) != 1:
        raise ValueError(
            f"{source} has the fields {', '.join(fields)}; choose one with variable=..."
        )
    return fields[names[0]]


def _in_celsius(field: xr.DataArray, source: str) -> xr.DataArray:
    units = plain(str(field.attrs.get("units", "")))
    absolute = float(field.min()) > 150 and float(field.max()) < 350
    is_temperature = re.search(r"temp|^(t|ts|tas|air|sst|t2m)$", plain(str(field.name)))
    if absolute and (_KELVIN.fullmatch(units) or (not units and is_temperature)):
        return (field - 273.15).assign_attrs(field.attrs, units="degC")
    if absolute and _CELSIUS.fullmatch(units):
        raise ValueError(
            f"{source} says that it is in °C, but its values are kelvin; correct its units."
        )
    return field.assign_attrs(units="degC") if _CELSIUS.fullmatch(units) else field


def _months(dataset: xr.Dataset, axis: str) -> np.ndarray:
    """The month of each of twelve steps: from their dates or numbers, or else from January on."""
    dates, are_years = times_of(dataset, axis)
    if are_years or dates.dtype.kind in "OM":
        months = (
            (12 * dates + 1e-3).astype(int) % 12 + 1
            if are_years
            else xr.DataArray(dates).dt.month.values
        )
        if len(set(months)) != 12:
            raise ValueError("The field's twelve times are not the twelve months; select one.")
        return months
    return dates.astype(int) if sorted(dates) == list(range(1, 13)) else np.arange(1, 13)


def _field(dataset: xr.Dataset, variable: str | None, source: str) -> xr.DataArray:
    field = within_valid_range(_chosen(dataset, variable, source))
    names = {find_axis(field, "lat"): "lat", find_axis(field, "lon"): "lon"}
    field = field.squeeze(
        [d for d in field.dims if field.sizes[d] == 1 and d not in names], drop=True
    )
    for axis in map(str, set(field.dims) - names.keys()):
        if field.sizes[axis] != 12 or not (is_time_name(axis) or plain(axis) in ("month", "t")):
            raise ValueError(
                f"{source} has the axis {axis!r} of length {field.sizes[axis]}; open it with "
                f"xarray, select or average along that axis, and pass the result."
            )
        names[axis] = "month"
    field = field.reset_coords(drop=True).rename(names).transpose(..., "lat", "lon").astype(float)
    require_latitudes(field.lat.values, source)
    if not np.isfinite(field.lon).all():
        raise ValueError(f"{source} has missing longitudes.")
    coordinates = {
        "lat": field.lat.values.astype(float).clip(-90, 90),
        "lon": field.lon.values.astype(float) % 360,
    }
    if "month" in field.dims:
        (axis,) = (str(old) for old, new in names.items() if new == "month")
        coordinates["month"] = _months(dataset, axis)
    field = field.assign_coords(coordinates).drop_duplicates("lon").sortby(list(coordinates))
    field.attrs = {key: field.attrs[key] for key in ("long_name", "units") if key in field.attrs}
    return _in_celsius(field.where(abs(field) < 1e19), source)


def read_field(
    path: PathLike | xr.Dataset | xr.DataArray, variable: str | None = None
) -> xr.DataArray:
    """A field over `(lat, lon)`, or `(month, lat, lon)`, from a netCDF file or an xarray object.

    Latitudes increase, and longitudes increase from 0 to 360. Absolute temperatures in kelvin
    become °C. Axes of length one are dropped, and a time axis of twelve becomes `month`, from 1.

    Args:
        path: A file, or an xarray object.
        variable: The field to read, if there is a choice.
    """
    if isinstance(path, xr.DataArray):
        path = path.to_dataset(name=path.name or "field")
    if not isinstance(path, str | os.PathLike | xr.Dataset):
        raise ValueError(f"Expected a path or an xarray object, not {type(path).__name__}.")
    if isinstance(path, xr.Dataset):
        return _field(unpacked(path), variable, "The dataset")
    dataset = load_netcdf(file := existing(path))
    with interpreting(file):
        return _field(dataset, variable, str(file))
