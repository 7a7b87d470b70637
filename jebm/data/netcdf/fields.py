"""`read_field`: a latitude-longitude field in one convention."""

import os
import re

import numpy as np
import xarray as xr

from jebm.data.files import PathLike, existing, interpreting
from jebm.data.netcdf.cf import times_of, unpacked, within_valid_range
from jebm.data.netcdf.file import load_netcdf
from jebm.data.netcdf.grids import find_axis, projection_advice, require_latitudes
from jebm.data.tables.table import is_time_name, plain

_KELVIN = re.compile(r"(deg(ree)?s? ?)?k(elvin)?")
_CELSIUS = re.compile(r"(deg(ree)?s? ?)?c(elsius)?")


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
