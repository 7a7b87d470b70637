"""What the readers of the quantities share: choosing columns, and labelling the result.

Columns are told apart by their names, into measurements and the errors or limits beside them. The
result is a record: a `DataArray` over `(time, band)` with evenly spaced times, NaN in its gaps,
each band's edges in `south` and `north`, and any standard errors in `sigma`.
"""

import re
from statistics import NormalDist

import numpy as np
import xarray as xr
from jaxtyping import Float

from jebm.data.tables.table import MOST_CELLS, Band, Table, band_name, plain
from jebm.data.tables.timeline import Timeline, Years, describe

Banded = Float[np.ndarray, "time band"]
ByPeriod = Float[np.ndarray, " time"]

TEMPERATURE = r"^(tas|gmst|gsat|t)( |$)|anom|temp"
UNCERTAINTY = r"lower|upper|\b(unc|uncertainty|err|error|stderr|std|sd|sigma|ci\d*|confidence)\b"
_ERROR = r"(se|err|error|stderr|std|sd|1? ?sigma|standard error)"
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
            f"({', '.join(map(table.label, numeric))}); choose one with {table.option}."
        )
    return numeric[0]


def standard_errors(table: Table, columns: list[int]) -> Float[np.ndarray, " rows"] | None:
    """From a column of standard errors, or from limits whose level their names give."""
    names = {i: plain(table.names[i]) for i in columns if not table.is_empty(i)}
    for i, name in names.items():
        if re.match(r"(sigma|stderr|std|sd|standard error)\b", name):
            return table.values(i)
    lower, upper = ([i for i, name in names.items() if end in name] for end in ("lower", "upper"))
    if len(lower) != 1 or len(upper) != 1:
        return None
    levels = [re.search(r"(\d+(?:[.,]\d+)?) ?%", table.names[i]) for i in (*lower, *upper)]
    low, high = (float(m[1].replace(",", ".")) / 100 if m else 0.95 for m in levels)
    tail = (1 + high) / 2 if low == high else high
    if not 0.5 < tail < 1:
        return None
    return np.abs(table.values(upper[0]) - table.values(lower[0])) / (
        2 * NormalDist().inv_cdf(tail)
    )


def _bare(name: str) -> str:
    """A column's name without the unit in brackets."""
    return plain(re.sub(r"[(\[].*", "", name))


def _error_column(table: Table, timeline: Timeline, column: int) -> int | None:
    """The one that is named after this one, as "WOse" after "WO"."""
    stem = re.escape(_bare(table.names[column]))
    pattern = f"{stem} ?{_ERROR}|{_ERROR} {stem}"
    return next((i for i in timeline.columns if re.fullmatch(pattern, _bare(table.names[i]))), None)


def measured_columns(table: Table, timeline: Timeline) -> list[int]:
    """Those that hold neither the errors of another nor the bounds of the periods."""
    errors = {_error_column(table, timeline, i) for i in timeline.columns}
    # "Upper ocean" is a layer, and no limit.
    names = {
        i: re.sub(r"upper (ocean|\d+ ?m)", "", plain(table.names[i])) for i in timeline.columns
    }
    pattern = f"{UNCERTAINTY}|^{_ERROR}$|^time ?b"
    return [i for i, name in names.items() if i not in errors and not re.search(pattern, name)]


def errors_of(table: Table, timeline: Timeline, column: int) -> ByPeriod | None:
    """From the column named after this one, or from any errors or limits beside a lone series."""
    found = _error_column(table, timeline, column)
    measured = measured_columns(table, timeline)
    if found is None and list(filter(table.has_numbers, measured)) == [column]:
        names = {i: _bare(table.names[i]) for i in timeline.columns if i not in measured}
        others = [i for i, name in names.items() if not re.match("time ?b", name)]
        if (errors := standard_errors(table, others)) is not None:
            return timeline.by_period(errors)
        found = next((i for i in others if re.fullmatch(_ERROR, names[i])), None)
    if found is None or table.is_empty(found):
        return None
    return timeline.by_period(np.abs(table.values(found)))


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


def labelled(
    source: str,
    time: Years,
    bands: list[Band],
    values: Banded,
    sigma: ByPeriod | None,
    *,
    name: str,
    long_name: str,
    units: str,
) -> xr.DataArray:
    """A record over `(time, band)`, evenly spaced with NaN in its gaps."""
    kept = filled_span(source, values)
    if sigma is not None:
        values = np.column_stack([values, sigma])
    time, values = _evenly_spaced(source, time[kept], values[kept])

    south, north = np.array(bands).T
    coordinates: dict[str, object] = {
        "time": ("time", time, {"long_name": "middle of the period in fractional years"}),
        "band": [band_name(*band) for band in bands],
        "south": ("band", south, {"units": "degrees_north"}),
        "north": ("band", north, {"units": "degrees_north"}),
    }
    if sigma is not None:
        coordinates["sigma"] = (("time", "band"), values[:, 1:], {"units": units})
    attributes = {"long_name": long_name, "units": units}
    return xr.DataArray(values[:, : len(bands)], coordinates, ("time", "band"), name, attributes)
