"""A table's rows in time: which column holds the time, and what period each row stands for."""

import math
import re
from dataclasses import dataclass
from datetime import timedelta

import numpy as np
from jaxtyping import Float, Int

from jebm.data.tables.cells import (
    DATE_FORMATS,
    DAY_FIRST,
    MONTH_FIRST,
    date_words,
    month_index,
    month_number,
    number,
    serial_date,
)
from jebm.data.tables.table import Table, is_time_name, plain
from jebm.physics.dates import mid_periods

Years = Float[np.ndarray, " time"]


@dataclass
class Timeline:
    """The middles of the periods, increasing; the rows in that order; and the other columns."""

    time: Years
    order: Int[np.ndarray, " time"]
    columns: list[int]


def _named(table: Table, pattern: str) -> int | None:
    return next(
        (i for i, name in enumerate(table.names) if re.fullmatch(pattern, plain(name))), None
    )


def _time_column(table: Table) -> int:
    named = [i for i, name in enumerate(table.names) if is_time_name(name)]
    unnamed = next((i for i, name in enumerate(table.names) if not name and any(table.cells(i))), 0)
    # Of several, the one that tells most rows apart is the finest.
    return max(named, key=lambda i: len(set(table.cells(i))), default=unnamed)


def _month_column(table: Table, time: int) -> int | None:
    if (named := _named(table, "months?|mon|mo|monat|mois|mes")) is not None:
        return None if table.is_empty(named) else named
    if any(table.names) or len(table.names) < 3 or len(set(table.cells(time))) == len(table.rows):
        return None
    return 1 if all(map(month_number, table.cells(1))) else None


def _from_months(months: Int[np.ndarray, " time"]) -> Years:
    """Dates that all fall in one month of the year label annual values."""
    return months // 12 + 0.5 if len(set(months % 12)) == 1 else (months + 0.5) / 12


def _with_serial_dates(table: Table, column: int) -> list[str]:
    """The column's cells, with dates for its numbers if those count a spreadsheet's days.

    They do if they are months apart as days, and all fall on the same day of their months, in
    their middles or at their ends. Years do so only by a freak.
    """
    cells = table.cells(column)
    serials = {i: n for i, cell in enumerate(cells) if (n := number(cell)) is not None}
    values = np.sort(list(serials.values()))
    if len(values) < 2 or not (np.abs(values) < 1e5).all() or np.diff(values).min() < 27:
        return cells
    if values[-1] < 3000 and not re.search("dat", plain(table.names[column])):
        return cells
    dates = {i: serial_date(n, is_excel=bool(values[0] > 0)) for i, n in serials.items()}
    days = {date.day for date in dates.values()}
    at_ends = all((date + timedelta(1)).day == 1 for date in dates.values())
    if at_ends:
        # The two epochs differ by four years and a day.
        raise ValueError(
            f"{table.source} has serial dates that are either the ends of months, counted from "
            f"1900, or their starts, counted from 1904; format that column as dates."
        )
    mid_year = all(date.month == 7 and date.day <= 3 for date in dates.values())
    if not (len(days) == 1 or days <= {14, 15, 16, 17} or mid_year):
        return cells
    return [dates[i].isoformat() if i in dates else cell for i, cell in enumerate(cells)]


def _from_dates(table: Table, cells: list[str], dayfirst: bool | None) -> Years:
    words = [date_words(cell) or "" for cell in cells]
    ruled_out = {True: MONTH_FIRST, False: DAY_FIRST, None: ""}[dayfirst]
    readings, furthest = [], 0
    for date_format in (f for f in DATE_FORMATS if f != ruled_out):
        months = []
        for date in words:
            month = month_index(date, date_format)
            # A spreadsheet keeps dates before 1900 as they were typed, above its own later ones.
            if month is None and (month := month_index(date, DATE_FORMATS[0])) is None:
                break
            months.append(month)
        furthest = max(furthest, len(months))
        if len(months) == len(words):
            readings.append(_from_months(np.array(months)))
    if not readings:
        cell = cells[furthest][:40]
        raise table.fail(
            furthest, f"{cell!r} is no date like those before it, with four digits for the year"
        )
    possible = [time for time in readings if len(set(time)) == len(time)] or readings[:1]
    if not np.array_equal(possible[0], possible[-1]):
        raise ValueError(
            f"{table.source} has dates that could put the day or the month first; "
            f"say which with --dayfirst or --monthfirst (dayfirst= in Python)."
        )
    return possible[0]


def _years(table: Table, column: int) -> Years:
    cells = table.cells(column)
    for row, cell in enumerate(cells):
        if (year := number(cell)) is None or not abs(year) < 1e5:
            raise table.fail(
                row, f"{cell[:40]!r} in column {table.label(column)} is no year or date"
            )
    return np.array([number(cell) for cell in cells])


def describe(time: float) -> str:
    year = math.floor(time)
    return str(year) if time - year == 0.5 else f"{year}-{int(12 * (time - year)) + 1:02}"


def timeline(table: Table, dayfirst: bool | None) -> Timeline:
    column = _time_column(table)
    month_column = _month_column(table, column)
    cells = _with_serial_dates(table, column)
    if sum(date_words(cell) is not None for cell in cells) > len(cells) / 2:
        time = _from_dates(table, cells, dayfirst)
    else:
        time = _years(table, column)
        if month_column is None or (time != np.round(time)).any():
            time = mid_periods(time)
        else:
            months = [month_number(cell) for cell in table.cells(month_column)]
            if None in months:
                row = months.index(None)
                raise table.fail(row, f"{table.rows[row][month_column]!r} is no month")
            time = time + (np.array(months) - 0.5) / 12

    order = np.argsort(time, kind="stable")
    gaps = np.diff(time[order])
    if len(gaps) and 0 < np.median(gaps) < 0.002:
        raise ValueError(f"{table.source}: write the years without a thousands separator.")
    if len(gaps) and gaps.min() < 0.06:
        first, second = order[np.argmin(gaps) + np.arange(2)]
        raise table.fail(
            second,
            f"{describe(time[second])} is duplicated (see line {table.lines[first]}); "
            f"give one row for each year or month",
        )
    if len(gaps) and np.median(gaps) > 25:
        raise ValueError(
            f"{table.source}: column {table.label(column)} does not hold years or dates."
        )
    day_column = _named(table, "days?")
    others = [
        i
        for i, name in enumerate(table.names)
        if i not in (column, month_column, day_column)
        and not is_time_name(name)
        and not (i == 0 and plain(name) in ("", "index", "id"))
    ]
    return Timeline(time[order], order, others)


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
