"""The first step of reading: a file, a pandas object or an xarray object as a `Table`.

The user's choice of a column may also choose a sheet of a workbook or a variable of a dataset. A
variable over latitudes becomes a column for each band, named as in "24N-44N", so that the later
steps treat a grid as they do a published table of zonal means.
"""

import functools
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from jebm.data.files import PathLike, existing, interpreting
from jebm.data.netcdf.cf import bounds_in_years, bounds_of, times_of, unpacked, within_valid_range
from jebm.data.netcdf.fields import (
    cell_edges,
    find_axis,
    overlaps,
    projection_advice,
    require_latitudes,
)
from jebm.data.netcdf.file import is_netcdf, load_netcdf
from jebm.data.tables.layout import Row, has_table, sheets_of, table_from
from jebm.data.tables.table import (
    STANDARD_EDGES,
    Cell,
    Table,
    band_name,
    flag,
    is_descriptor,
    is_fill,
    is_numeric,
    is_time_name,
    listed,
    number,
    plain,
    require_table_size,
)
from jebm.data.tables.wide import first_year, runs_of

Source: TypeAlias = PathLike | pd.DataFrame | pd.Series | xr.Dataset | xr.DataArray | Table
# A name, a number from 1, or no choice.
Column = str | int | None
Given = TypeVar("Given")


def _depths(attributes: Mapping[Any, object]) -> dict[str, str]:
    """The attribute `depth` for the vertical extent of ACDD, which may count upward."""
    *ends, unit = (attributes.get(f"geospatial_vertical_{k}") for k in ("min", "max", "units"))
    depths = sorted(abs(n) for end in ends if np.isfinite(n := number(str(end)) or 0))
    return {"depth": f"{'-'.join(f'{n:.0f}' for n in depths)} {unit or 'm'}"} if any(depths) else {}


def _remarks(attributes: Mapping[Any, object]) -> str:
    """What the attributes of a whole dataset or frame say of its series."""
    said = _depths(attributes) | dict(attributes)
    lines = ("title", "summary", "units", "positive"), ("description", "comment", "depth")
    return "\n".join(" ".join(f"{k}: {said[k]}" for k in keys if k in said) for keys in lines)


def _cells(frame: pd.DataFrame) -> list[list[Cell]]:
    rows = frame.astype(object).itertuples(index=False)
    return [[cell if is_numeric(cell) else str(cell).strip() for cell in row] for row in rows]


def _from_pandas(data: pd.DataFrame | pd.Series) -> Table:
    """The index becomes a column, unless it only numbers the rows."""
    frame = data.to_frame(data.name or "value") if isinstance(data, pd.Series) else data
    numbered = isinstance(frame.index, pd.RangeIndex) and not frame.index.start
    timed = any(is_time_name(str(name)) for name in frame.columns)
    if any(frame.index.names) or frame.shape[1] == 1 or not (numbered or timed):
        frame = frame.reset_index(
            names=[name or "" for name in frame.index.names], allow_duplicates=True
        )
    require_table_size("The table", len(frame), frame.size, frame.shape[1])
    if not (rows := _cells(frame)):
        raise ValueError("The table has no rows.")
    names = ["" if str(name).startswith("Unnamed:") else str(name) for name in frame.columns]
    return Table("The table", names, rows, list(range(1, len(rows) + 1)), _remarks(data.attrs))


def _runs_of_frame(frame: pd.DataFrame) -> dict[str, Table]:
    frame = frame.reset_index(allow_duplicates=True) if any(frame.index.names) else frame
    if not first_year(header := [str(name) for name in frame.columns]):
        return {}
    rows = _cells(frame.astype(object).where(frame.notna(), ""))
    return runs_of("The table", list(enumerate([header, *rows])))


def attributes_of(field: xr.DataArray, dataset: xr.Dataset | None = None) -> dict[str, object]:
    """A variable's own, with its basin, and the depth at which it lies or the bounds of that."""
    own = {"units" if re.fullmatch("(?i)units?", str(k)) else k: v for k, v in field.attrs.items()}
    single = {str(n): axis.attrs for n, axis in field.coords.items() if axis.size == 1}
    for name in (
        n for n, a in single.items() if is_descriptor(n) or a.get("standard_name") == "depth"
    ):
        bounds = dataset is not None and bounds_of(dataset, name)
        depths = np.ravel(dataset[bounds] if dataset is not None and bounds else field[name])
        words = "-".join(str(depth).removesuffix(".0") for depth in depths)
        if name in ("basin", "region", "layer", "lev") and "units" not in single[name]:
            own[name] = words
        else:
            own["depth"] = f"{words} {field[name].attrs.get('units', 'm')}"
    return _depths(own) | own


def _stamps(dataset: xr.Dataset, dimension: str) -> list[float | str | np.datetime64]:
    """The times as years or as dates."""
    if "year" in dataset.variables and dataset["year"].dims == (dimension,):
        years = dataset["year"].values
        if len(set(years)) == len(years):
            return list(years)
    times, _ = times_of(dataset, dimension)
    if len(times) and isinstance(times[0], cftime.datetime):
        months = [f"{date.year:04}-{date.month:02}" for date in times]
        if len(set(months)) == len(months):
            return list(months)
        return [
            f"{m}-{d.day:02} {d.hour:02}:{d.minute:02}" for m, d in zip(months, times, strict=True)
        ]
    return list(times)


def without_fills(field: xr.DataArray) -> xr.DataArray:
    """With NaN for the marks of missing values, which must go before any mean."""
    large = np.unique(field.values[np.abs(field.values) > 9.9])
    # Only those just under a power of ten can be all nines.
    nines = large[(np.abs(large) >= 1e19) | (np.log10(np.abs(large)) % 1 > 0.995)]
    return field.where(~field.isin([value for value in nines.tolist() if is_fill(value)]))


def _bands(field: xr.DataArray, dataset: xr.Dataset, time: str) -> dict[str, np.ndarray]:
    """A field over bands or over a latitude-longitude grid as a column for each band."""
    if {"south", "north"} <= set(field.coords):
        require_table_size(field.name, 0, field.size, field.south.size)
        bounds = zip(np.atleast_1d(field.south), np.atleast_1d(field.north), strict=True)
        values = field.transpose(time, ...).values.reshape(field.sizes[time], -1)
        return {band_name(*pair): column for pair, column in zip(bounds, values.T, strict=True)}
    latitude, longitude = find_axis(field, "lat"), find_axis(field, "lon")
    if latitude is None or set(field.dims) - {time, latitude, longitude}:
        raise ValueError(
            f"{field.name} has the axes {', '.join(map(str, field.dims))}; select or average those "
            f"that are not time, latitude or longitude.{projection_advice(field)}"
        )
    require_latitudes(field[latitude].values, str(field.name))
    if field.sizes[latitude] < 2 and not bounds_of(dataset, latitude):
        raise ValueError(f"{field.name} has one latitude and no bounds, so its band is unknown.")
    field = without_fills(field.sortby(latitude).transpose(time, latitude, ...))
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


def _from_xarray(
    data: xr.Dataset | xr.DataArray, column: Column, option: str
) -> tuple[Table, Column]:
    """The variables over time, and the choice of a column unless it went to choose a field."""
    dataset = data.to_dataset(name=data.name or "value") if isinstance(data, xr.DataArray) else data
    dataset = unpacked(dataset)
    # The time may be a variable on an axis of another name.
    axes = (d for d in dataset.dims if d in dataset.variables or "year" in dataset.variables)
    times = [
        str(n)
        for n in (*axes, *dataset.variables, *dataset.dims)
        if is_time_name(str(n)) or n in ("t", "T")
    ]
    if times and times[0] not in dataset.dims and dataset[times[0]].ndim == 1:
        dataset = dataset.swap_dims({dataset[times[0]].dims[0]: times[0]})
    if not times or (times[0] not in dataset.variables and "year" not in dataset.variables):
        raise ValueError("There is no time axis with years or dates.")
    time = times[0]
    require_table_size("The time axis", dataset.sizes[time], 0)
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
    else:
        columns = {name: field.values for name, field in fields.items() if field.ndim == 1}
    if "sigma" in dataset.coords and len(columns) == 1 and dataset.sigma.size == dataset[time].size:
        columns["sigma"] = dataset.sigma.values.ravel()
    ends = dict(zip(("time start", "time end"), bounds_in_years(dataset, time), strict=False))
    table = _from_pandas(pd.DataFrame({"time": _stamps(dataset, time), **columns, **ends}))
    attributes = {name: attributes_of(field, dataset) for name, field in fields.items()}
    for name in spatial:
        # The columns are named after the bands, so the variable's name joins its description.
        own = attributes[name] | {"long_name": f"{name}, {attributes[name].get('long_name', '')}"}
        attributes = dict.fromkeys(columns, own)
    axis = dataset[time]
    units = {name: str(own.get("units", "")) for name, own in attributes.items()}
    units["time"] = " ".join(str(axis.attrs.get(key, "")) for key in ("units", "long_name"))
    stated = (own["calendar"] for own in (axis.attrs, *attributes.values()) if own.get("calendar"))
    calendar = getattr(axis.values[0], "calendar", None) or next(stated, "standard")
    table = replace(table, units=units, attributes=attributes, calendar=str(calendar))
    return replace(table, remarks=_remarks(dataset.attrs)), column


def _from_sheets(
    file: object, sheets: Mapping[str, list[Row] | Table], column: Column, option: str
) -> tuple[Table, Column]:
    """The only table in a workbook or a text file, or the one named as in "Sheet!column"."""
    sheet, mark, rest = str(column).rpartition("!")
    names = [name for name in sheets if mark and name.casefold() == sheet.strip("'").casefold()]
    if names:
        column = rest or None
    else:
        names = [name for name, rows in sheets.items() if len(sheets) > 1 and has_table(rows)]
    if len(names) > 1:
        raise ValueError(
            f"{file} has several tables ({listed(list(map(repr, names)), 12)}); choose one with "
            f"{option}, as in {names[0] + '!'!r} or {names[0] + '!column'!r}."
        )
    name = next(iter(names or sheets), "")
    source = f"{file}, table {name!r}" if len(sheets) > 1 else str(file)
    rows = sheets.get(name, [])
    return (rows if isinstance(rows, Table) else table_from(source, rows)), column


class DataFile(os.PathLike[str]):
    """A path that keeps what was parsed from it, for a file that several readers look at.

    It goes wherever a path does. It is made for one call, since the file may change afterwards.
    """

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path).expanduser()
        self._tables: dict[str, tuple[Table, Column]] = {}

    @classmethod
    def of(cls, path: PathLike) -> "DataFile":
        return path if isinstance(path, DataFile) else cls(path)

    def __fspath__(self) -> str:
        return str(self.path)

    @functools.cached_property
    def content(self) -> xr.Dataset | dict[str, list[Row] | Table]:
        return load_netcdf(self.path) if is_netcdf(existing(self.path)) else sheets_of(self.path)

    def table(self, column: Column, option: str) -> tuple[Table, Column]:
        """The table that `column` points to, and what is left of that choice."""
        if (key := repr(column)) in self._tables:
            return self._tables[key]
        if isinstance(content := self.content, xr.Dataset):
            with interpreting(self.path):
                table, rest = _from_xarray(content, column, option)
            table = replace(table, source=str(self.path))
        else:
            table, rest = _from_sheets(self.path, content, column, option)
        self._tables[key] = table, rest
        return table, rest


def parsed_once(source: Given) -> Given | DataFile:
    """A path as a `DataFile`, and anything else as it is."""
    return DataFile.of(source) if isinstance(source, str | os.PathLike) else source


def runs_in(source: object) -> dict[str, Table]:
    """The runs of a table with a column for each year, by name. Any other source has none."""
    if isinstance(source, pd.DataFrame):
        return _runs_of_frame(source)
    if isinstance(source, DataFile) and isinstance(sheets := source.content, dict):
        return {name: run for name, run in sheets.items() if isinstance(run, Table)}
    return {}


def open_table(
    source: Source,
    column: Column = None,
    quantity: str = "",
    is_fill: Callable[[float], bool] = is_fill,
) -> tuple[Table, int | None]:
    """The table, and the position of the chosen column. The last arguments are as in `Table`."""
    option = flag(quantity, "column")
    if isinstance(source, Table):
        table = source
    elif isinstance(source, pd.DataFrame) and (runs := _runs_of_frame(source)):
        table, column = _from_sheets("The table", runs, column, option)
    elif isinstance(source, pd.DataFrame | pd.Series):
        table = _from_pandas(source)
    elif isinstance(source, xr.Dataset | xr.DataArray):
        table, column = _from_xarray(source, column, option)
    elif isinstance(source, str | os.PathLike):
        table, column = DataFile.of(source).table(column, option)
    else:
        kind = type(source).__name__
        raise ValueError(f"Expected a path or a pandas or xarray object, not {kind}.")
    table = replace(table, quantity=quantity, is_fill=is_fill, is_chosen=column is not None)
    return table, None if column is None else table.find(column)
