"""What the readers of the quantities share: choosing a column, and labelling the result.

The result is a record: a `DataArray` over `(time, band)` with evenly spaced times, NaN in its gaps,
each band's edges in `south` and `north`, any standard errors in `sigma`, and its `reading`. If the
source gives periods that are not those between the times, their bounds are `start` and `end`.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from jebm.data.tables.errors import errors_of
from jebm.data.tables.meaning import UNITS, Meaning, Parts, reading_line, understood
from jebm.data.tables.table import GLOBE, MOST_CELLS, Band, Table, band_name, listed, plain
from jebm.data.tables.timeline import SLACK, Timeline, Years, describe

Banded = Float[np.ndarray, "time band"]
ByPeriod = Float[np.ndarray, " time"]

_MOST_PERIODS = 1_000_000


def choose_column(table: Table, columns: list[int], *patterns: str) -> int:
    """The only column that fits the first pattern that fits any, or else the only numeric one."""
    numeric = [i for i in columns if table.has_numbers(i)]
    for pattern in patterns:
        if named := [i for i in columns if re.search(pattern, plain(table.names[i]))]:
            numeric = [i for i in named if i in numeric] or named[:1]
            break
    if not numeric:
        raise ValueError(f"{table.source} has no values: all of them are missing.")
    if len(numeric) > 1:
        raise ValueError(
            f"{table.source} has several columns that could be meant "
            f"({listed(list(map(table.label, numeric)))}); choose one with {table.option}."
        )
    return numeric[0]


def meaning_of(table: Table, timeline: Timeline, column: int, **options: Any) -> Meaning:
    """That of a column, under the options of `understood`."""
    series = [i for i in timeline.columns if not table.is_empty(i)]
    largest = np.nanmax(np.abs(table.values(column)), initial=0)
    return understood(table.described(column, series), largest, **options)


def reading_of(
    table: Table, timeline: Timeline, columns: list[int], parts: Parts, reasons: dict[int, str]
) -> str:
    """The reading of a series in these columns, which names every other that is not empty.

    `reasons` says why some are unused, and is empty for any that served in another way.
    """
    others = [i for i in timeline.columns if i not in reasons and not table.is_empty(i)]
    unused: dict[str, list[str]] = {}
    for i, reason in (reasons | dict.fromkeys(others, "no part of this series")).items():
        if reason and i not in columns:
            unused.setdefault(reason, []).append(table.label(i))
    names, origin = listed([*map(table.label, columns)], 3), "option" if table.is_chosen else "file"
    quantity = f"{table.quantity.replace('_', ' ')} in {names} ({origin})"
    own = {
        "quantity": quantity + parts.get("quantity", ""),
        "time": timeline.reading(table.calendar),
        "unused": ", ".join(f"{listed(labels, 8)} ({why})" for why, labels in unused.items()),
    }
    return reading_line(table.source, parts | own)


def _evenly_spaced(
    source: str, time: Years, values: Float[np.ndarray, "time n"]
) -> tuple[Years, Banded]:
    """The rows from the first value to the last, with NaN in the gaps."""
    step = np.diff(time).min()
    step = 1 / 12 if abs(step - 1 / 12) < 1e-6 else step
    most = min(_MOST_PERIODS, MOST_CELLS // values.shape[1])
    position = (time - time[0]) / step
    index = np.round(position).astype(int)
    if (uneven := np.abs(position - index) > 0.05).any() or index[-1] > most:
        at = describe(time[np.argmax(uneven)])
        raise ValueError(f"{source} has uneven times near {at}; give monthly or annual means.")
    even = np.full((index[-1] + 1, values.shape[1]), np.nan)
    even[index] = values
    times = time[0] + step * np.arange(len(even))
    times[index] = time
    return times, even


def filled_span(source: str, values: Banded) -> slice:
    """From the first period that has a value to the last."""
    present = np.flatnonzero(~np.isnan(values).all(axis=1))
    if len(present) < 2:
        problem = "only one value" if len(present) else "no values: all of them are missing"
        raise ValueError(f"{source} has {problem}.")
    return slice(present[0], present[-1] + 1)


def is_read(data: object) -> bool:
    """Whether it is shaped and labelled as the readers give it."""
    return (
        isinstance(data, xr.DataArray)
        and data.dims == ("time", "band")
        and {"time", "south", "north"} <= set(data.coords)
        and data.time.dtype.kind == "f"
        and (len(data) < 3 or np.ptp(np.diff(data.time)) < 0.25 * np.diff(data.time).min())
    )


def extent_in_latitude(bands: Sequence[Sequence[float]], origin: str = "file") -> str:
    if [tuple(band) for band in bands] == [GLOBE]:
        return f"the globe ({'default' if origin == 'file' else origin})"
    return f"{f'{len(bands)} bands' if len(bands) > 1 else band_name(*bands[0])} ({origin})"


def as_record(
    quantity: str,
    time: Years,
    values: Banded,
    bands: Sequence[Band] | np.ndarray,
    sigma: Banded | None = None,
) -> xr.DataArray:
    south, north = np.array(bands, float).T
    coordinates: dict[str, object] = {
        "time": ("time", time, {"long_name": "middle of the period in fractional years"}),
        "band": [band_name(*band) for band in zip(south, north, strict=True)],
        "south": ("band", south, {"units": "degrees_north"}),
        "north": ("band", north, {"units": "degrees_north"}),
    }
    if sigma is not None:
        coordinates["sigma"] = (("time", "band"), sigma, {"units": UNITS[quantity]})
    return xr.DataArray(values, coordinates, ("time", "band"), quantity, {"units": UNITS[quantity]})


def labelled(
    table: Table,
    timeline: Timeline,
    meanings: dict[int, Meaning],
    values: Banded,
    parts: Parts,
    bands: Sequence[Band] = (),
    errors_from: int | None = None,
    **attributes: object,
) -> xr.DataArray:
    """The record of the `values` made of these columns, with their errors if each is one band.

    `parts` and `bands` count before those of the meanings.
    """
    first = next(iter(meanings.values()))
    bands = bands or [meaning.band for meaning in meanings.values()]
    sigma, origin, reasons = None, "none (file)", {}
    if len(meanings) == len(bands):
        found = [
            errors_of(table, timeline, i if errors_from is None else errors_from, m.factor)
            for i, m in meanings.items()
        ]
        sigmas = [errors for errors, *_ in found if errors is not None]
        reasons = {i: why for *_, whys in found for i, why in whys.items()}
        if len(sigmas) == len(bands):
            sigma, origin = np.column_stack(sigmas), found[0][1]
        else:
            reasons = {i: why or "only some bands have errors" for i, why in reasons.items()}
    kept, count = filled_span(table.source, values), len(bands)
    ends = np.full((len(values), 2), np.nan) if timeline.bounds is None else timeline.bounds
    columns = np.column_stack([ends, values, *([] if sigma is None else [sigma])])
    time, columns = _evenly_spaced(table.source, timeline.time[kept], columns[kept])
    ends, values, errors = np.split(columns, [2, 2 + count], axis=1)
    record = as_record(table.quantity, time, values, bands, None if sigma is None else errors)
    usual = time[:, None] + (time[1] - time[0]) * np.array([-0.5, 0.5])
    if (np.abs(ends - usual) > SLACK).any():
        start, end = np.where(np.isnan(ends), usual, ends).T
        record = record.assign_coords(start=("time", start), end=("time", end))
    parts = {"extent": extent_in_latitude(bands), "errors": origin} | first.parts | parts
    reading = reading_of(table, timeline, list(meanings), parts, reasons)
    # A record that is read again keeps the account of its first reading.
    earlier = [str(own["reading"]) for own in table.attributes.values() if "reading" in own]
    reading = earlier[0] if earlier and "(option)" not in reading else reading
    if table.calendar != "standard":
        attributes["calendar"] = table.calendar
    return record.assign_attrs(attributes | first.attributes, reading=reading)
