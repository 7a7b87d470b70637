"""`read_temperature`: anomalies over time and latitude bands.

A table has a column for each month, a column for each band, or one global series among running
means and limits. Of nested bands, such as GISTEMP's hemispheres and zones, the finest are taken.
"""

import itertools
import re

import numpy as np
import xarray as xr

from jebm.data.tables.errors import measured_columns
from jebm.data.tables.record import Banded, choose_column, filled_span, labelled, meaning_of
from jebm.data.tables.sources import Source, open_table
from jebm.data.tables.table import Table, month_number, parse_band, plain
from jebm.data.tables.timeline import Timeline, Years, describe, timeline_of

TEMPERATURE = r"^(tas|gmst|gsat|t)( |$)|anom|temp"
_SMOOTHED = (
    r"\b(\d+|five|ten|eleven|twenty|thirty) ?(years?|yr|months?)\b(?! (mean )?base)"
    r"|(?<!no )\b(smooth|lowess|loess|running|moving)"
)
_FLUX = r"^(rtmt|rndt|rsdt|rsut|rlut)\b|imbalance|\bflux"
_LARGEST_ANOMALY = 30


class AbsoluteError(ValueError):
    """Temperatures are absolute where anomalies are expected."""


def _month_columns(table: Table, timeline: Timeline) -> list[int] | None:
    if not any(table.names):
        return timeline.columns if len(timeline.columns) == 12 else None
    months = {month_number(table.names[i]): i for i in reversed(timeline.columns)}
    if len(months.keys() - {None}) < 3:
        return None
    if missing := set(range(1, 13)) - months.keys():
        raise ValueError(
            f"{table.source} has columns for months, but none for month {min(missing)}."
        )
    return [months[month] for month in range(1, 13)]


def _unsmoothed(table: Table, timeline: Timeline, columns: list[int]) -> list[int]:
    """Without the running means that stand beside a series."""
    monthly = len(timeline.time) > 1 and np.diff(timeline.time).min() < 0.1
    pattern = _SMOOTHED + (r"|\bannual\b" if monthly else "")
    raw = [i for i in columns if not re.search(pattern, plain(table.names[i]))]
    series = any(re.search(f"{TEMPERATURE}|no smooth|monthly", plain(table.names[i])) for i in raw)
    return raw if series else columns


def _finest_bands(table: Table, columns: list[int]) -> list[int]:
    """The columns of the bands that hold no other band, from north to south."""
    named = [(band, i) for i in columns if (band := parse_band(table.names[i]))]
    finest = [
        (a, i)
        for a, i in named
        if not any(a != b and a[0] <= b[0] and b[1] <= a[1] for b, _ in named)
    ]
    finest.sort(reverse=True)
    for (north, i), (south, j) in itertools.pairwise(finest):
        if south[1] > north[0]:
            raise ValueError(
                f"{table.source} has overlapping bands ({table.label(i)}, {table.label(j)}); "
                f"choose one with {table.option}."
            )
    covered = sum(north - south for (south, north), _ in finest)
    wider = [i for (south, north), i in named if north - south > covered + 1e-6]
    unbanded = [
        i
        for i in columns
        if not parse_band(table.names[i]) and re.search(TEMPERATURE, plain(table.names[i]))
    ]
    if finest and (rivals := wider + (unbanded if covered < 180 else [])):
        raise ValueError(
            f"{table.source} has bands for only a part of what {table.label(rivals[0])} covers; "
            f"choose one column with {table.option}."
        )
    return [i for _, i in finest]


def _series_columns(table: Table, timeline: Timeline, candidates: list[int]) -> list[int]:
    """The finest bands that have any values, or else the one global series."""
    filled = [i for i in candidates if not table.is_empty(i)]
    if len(candidates) == 1:
        return candidates
    # An empty band among filled ones is a gap in the record, and keeps its place.
    banded = _unsmoothed(
        table, timeline, [i for i in candidates if i in filled or parse_band(table.names[i])]
    )
    bands = _finest_bands(table, banded)
    if bands and not set(bands) & set(filled):
        bands = _finest_bands(table, [i for i in banded if i in filled])
    return bands or [choose_column(table, _unsmoothed(table, timeline, candidates), TEMPERATURE)]


def _as_anomalies(source: str, time: Years, values: Banded, absolute: bool) -> Banded:
    if absolute:
        season = np.floor(12 * (time % 1))
        anomalies = values.copy()
        for month in np.unique(season):
            rows = np.ma.masked_invalid(values[season == month])
            anomalies[season == month] = (rows - rows.mean(axis=0)).filled(np.nan)
        return anomalies
    masked = np.ma.masked_invalid(values)
    if (np.abs(masked).min(axis=0) > 5).any():
        raise AbsoluteError(
            f"{source} holds absolute temperatures (around {masked.mean():.0f}), but anomalies are "
            f"expected; convert them with --absolute (absolute=True in Python)."
        )
    if np.abs(masked).max() > _LARGEST_ANOMALY:
        row, band = np.unravel_index(np.abs(masked).argmax(), values.shape)
        raise ValueError(
            f"{source} has the value {values[row, band]:g} in {describe(time[row])}, which is no "
            f"anomaly in kelvin; for hundredths of a degree pass '0.01 K' as --units (units= in "
            f"Python), and mark missing values with NaN."
        )
    return values


def read_temperature(
    path: Source,
    column: str | int | None = None,
    *,
    absolute: bool = False,
    dayfirst: bool | None = None,
    units: str | None = None,
) -> xr.DataArray:
    """Temperature anomalies over `(time, band)` from a table, workbook, netCDF, pandas or xarray.

    `time` is the middle of each period in fractional years, evenly spaced with NaN in the gaps.
    The coordinates `south` and `north` bound each band; a global series is one band. Where the
    source gives standard errors or confidence limits, they become the coordinate `sigma`. Daily
    values are averaged to months. The attribute `reading` says what was understood.

    Args:
        path: A file, or a pandas or xarray object.
        column: The column or variable to read, by name or by number from 1, if there is a choice.
            "Sheet!column" or "Sheet!" also chooses among a file's tables.
        absolute: The values are absolute temperatures: subtract each calendar month's mean.
        dayfirst: Whether 01/02/2000 is in February, if the dates themselves do not settle it.
        units: "K" or "0.01 K", in place of what the source says.
    """
    table, chosen = open_table(path, column, "temperature")
    timeline = timeline_of(table, dayfirst)
    months = _month_columns(table, timeline) if chosen is None else None
    candidates = measured_columns(table, timeline) if chosen is None else [chosen]
    columns = months or _series_columns(table, timeline, candidates)
    if chosen is None and re.search(_FLUX, plain(table.names[columns[0]])):
        raise ValueError(f"{table.source} has {table.label(columns[0])}, but no temperature.")
    meanings = {i: meaning_of(table, timeline, i, units=units) for i in columns}
    series = [timeline.by_period(table.values(i, m.factor)) for i, m in meanings.items()]
    values, bands = np.column_stack(series), [meanings[months[0]].band] if months else []
    if months:
        time = (np.floor(timeline.time)[:, None] + (np.arange(12) + 0.5) / 12).ravel()
        values, timeline = values.reshape(-1, 1), Timeline(time, timeline.order, timeline.columns)
    filled_span(table.source, values)
    values = _as_anomalies(table.source, timeline.time, values, absolute)
    parts = {"quantity": ", less the mean of each month (option)" * absolute}
    name = "temperature anomaly"
    return labelled(table, timeline, meanings, values, parts, bands, long_name=name)
