"""Files, pandas objects and xarray objects, each as a `Table`."""

import os
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from jebm.data.bands import STANDARD_EDGES, band_name
from jebm.data.cells import is_fill
from jebm.data.cf import bounds_of, times_of, within_valid_range
from jebm.data.files import existing, is_netcdf, load_netcdf
from jebm.data.grids import cell_edges, find_axis, overlaps
from jebm.data.table import Table, is_time_name, plain, read_table, table_of


def _stamps(dataset: xr.Dataset, dimension: str) -> list[Any]:
    """The times as years or as dates."""
    if "year" in dataset.variables and dataset["year"].dims == (dimension,):
        years = dataset["year"].values
        if len(set(years)) == len(years):
            return list(years)
    times, _ = times_of(dataset, dimension)
    if len(times) and isinstance(times[0], cftime.datetime):
        return [f"{date.year:04}-{date.month:02}" for date in times]
    return list(times)


def _bands(field: xr.DataArray, dataset: xr.Dataset, time: str) -> dict[str, np.ndarray]:
    """A field over bands or over a latitude-longitude grid as a column for each band."""
    if {"south", "north"} <= set(field.coords):
        bounds = zip(np.atleast_1d(field.south), np.atleast_1d(field.north), strict=True)
        values = field.transpose(time, ...).values.reshape(field.sizes[time], -1)
        return {band_name(*pair): column for pair, column in zip(bounds, values.T, strict=True)}
    latitude, longitude = find_axis(field, "lat"), find_axis(field, "lon")
    if latitude is None or set(field.dims) - {time, latitude, longitude}:
        raise ValueError(
            f"{field.name} has the axes {', '.join(map(str, field.dims))}; select or average those "
            f"that are not time, latitude or longitude."
        )
    field = field.sortby(latitude).transpose(time, latitude, ...)
    large = np.unique(field.values[np.abs(field.values) > 9.9])
    nines = large[(np.abs(large) >= 1e19) | (np.log10(np.abs(large)) % 1 > 0.995)]
    field = field.where(~field.isin([value for value in nines.tolist() if is_fill(value)]))
    present = field.notnull()
    sums, counts = (
        (a.sum(longitude) if longitude else a).values for a in (field.fillna(0), present)
    )
    if name := bounds_of(dataset, latitude):
        edges = np.sort(dataset[name].sortby(latitude).values, axis=1)
    else:
        edges = cell_edges(field[latitude].values)
    bands = (
        edges if len(edges) <= 12 else np.column_stack([STANDARD_EDGES[:-1], STANDARD_EDGES[1:]])
    )
    weights = overlaps(*(np.sin(np.deg2rad(bounds)) for bounds in (edges, bands)))
    with np.errstate(invalid="ignore"):
        means = (sums @ weights) / (counts @ weights)
    return {band_name(*pair): column for pair, column in zip(bands, means.T, strict=True)}


def _from_xarray(data: xr.Dataset | xr.DataArray, column: Any, option: str) -> tuple[Table, Any]:
    dataset = data.to_dataset(name=data.name or "value") if isinstance(data, xr.DataArray) else data
    times = [str(d) for d in dataset.dims if is_time_name(str(d)) or str(d).lower() == "t"]
    if not times or (times[0] not in dataset.variables and "year" not in dataset.variables):
        raise ValueError("There is no time axis with years or dates.")
    time = times[0]
    fields = {
        str(name): within_valid_range(field).squeeze(
            [d for d in field.dims if d != time and field.sizes[d] == 1]
        )
        for name, field in dataset.data_vars.items()
        if time in field.dims
        and field.dtype.kind in "fiu"
        and name != bounds_of(dataset, time)
        and not re.search("bnds|bounds", str(name))
    }
    chosen = {n: f for n, f in fields.items() if plain(n) == plain(str(column))}
    spatial = {n: f for n, f in (chosen or fields).items() if f.ndim > 1 or "south" in f.coords}
    if spatial and len(chosen or fields) > 1:
        raise ValueError(
            f"There are several variables ({', '.join(fields)}); choose one with {option}."
        )
    if spatial:
        (field,) = spatial.values()
        columns, column = _bands(field, dataset, time), None if chosen else column
        if "sigma" in field.coords and len(columns) == 1:
            columns["sigma"] = field.sigma.values.ravel()
    else:
        columns = {name: field.values for name, field in fields.items()}
    table = table_of(pd.DataFrame({"time": _stamps(dataset, time), **columns}))
    table.remarks = " ".join(
        str(field.attrs.get("units", "")) for field in (chosen or fields).values()
    )
    return table, column


def open_table(source: Any, column: Any, option: str) -> tuple[Table, int | None]:
    """The table, and the position in it of the column that the user chose with `option`."""
    if isinstance(source, pd.DataFrame | pd.Series):
        table = table_of(source)
    elif isinstance(source, xr.Dataset | xr.DataArray):
        table, column = _from_xarray(source, column, option)
    elif not isinstance(source, str | os.PathLike):
        raise ValueError(
            f"Expected a path or a pandas or xarray object, not {type(source).__name__}."
        )
    elif is_netcdf(file := existing(source)):
        dataset = load_netcdf(file)
        try:
            table, column = _from_xarray(dataset, column, option)
        except ValueError as error:
            raise ValueError(f"{file}: {error}") from error
        table.source = str(file)
    else:
        table = read_table(file)
    table.option = option
    return table, None if column is None else table.find(column)
