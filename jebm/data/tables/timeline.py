"""The third step of reading: which columns date a table's rows, and what period each row is.

The time may be years, fractional years, dates, a spreadsheet's serial days, or columns for the
year, the month and the day. All become the middles of periods in fractional years, so 2000 is
2000.5. Rows that are days apart are averaged to months. Dates are tried in each known format, and
are refused if two formats fit all rows and give different periods. Columns for the start and
the end of each period count before all of that.
"""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta

import numpy as np
from jaxtyping import Float, Int

from jebm.data.tables.table import (
    AGES,
    Cell,
    Table,
    date_words,
    is_blank,
    is_descriptor,
    is_time_name,
    month_number,
    number,
    plain,
    quoted,
)
from jebm.physics.series import mid_periods

Years = Float[np.ndarray, " time"]

_DAY_FIRST, _MONTH_FIRST = "%d %m %Y", "%m %d %Y"
_DATE_FORMATS = (
    "%Y %m %d", "%Y %m", "%m %Y", _DAY_FIRST, _MONTH_FIRST, "%Y %b", "%b %Y", "%d %b %Y",
    "%b %d %Y", "%Y %b %d",
)  # fmt: skip
_MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
# In days. Values every ten days are still averaged, since a month has three of them.
_LONGEST_STEP = 11
_BOUND = r"(time ?b(ou)?nds? |time |period |year |date )({})|({})( year| date| time)?"
# In years. The bounds of a calendar's months are within this of twelfths of a year.
SLACK = 0.02


def _is_leap(year: np.ndarray, calendar: str = "standard") -> np.ndarray | bool:
    if calendar in ("noleap", "365_day", "all_leap", "366_day"):
        return calendar in ("all_leap", "366_day")
    return (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0) | (calendar == "julian"))


@dataclass
class Days:
    """Each row's month, counted from the year 0, and its day of that month, from 1."""

    month: Int[np.ndarray, " rows"]
    day: Int[np.ndarray, " rows"]

    @classmethod
    def of_year(cls, year: Float[np.ndarray, " rows"], day: Float[np.ndarray, " rows"]) -> "Days":
        """From the day of the year, which counts from 1."""
        dates = (year.astype(int) - 1970).astype("datetime64[Y]") + (day - 1).astype(
            "timedelta64[D]"
        )
        months = dates.astype("datetime64[M]")
        return cls(months.astype(int) + 12 * 1970, (dates - months).astype(int) + 1)

    @classmethod
    def of_fractions(cls, time: Float[np.ndarray, " rows"]) -> "Days":
        """From fractional years. A stamp at the start of its day may have been rounded down."""
        year = np.floor(time)
        return cls.of_year(year, np.floor((time - year) * (365 + _is_leap(year)) + 0.2) + 1)

    @property
    def count(self) -> Int[np.ndarray, " rows"]:
        """A number that tells the days apart, and rises by one within a month."""
        return 31 * self.month + self.day

    @property
    def are_frequent(self) -> bool:
        steps = np.diff(np.unique(self.count))
        return len(steps) > 0 and bool(np.median(steps) <= _LONGEST_STEP)

    def monthly_means(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " months"]:
        """NaN for a month with a long gap, since the seasons would bias what is left of it."""
        months, index = np.unique(self.month, return_inverse=True)
        order = np.argsort(self.count, kind="stable")
        rows = order[~np.isnan(values[order])]
        index, day = index[rows], self.day[rows]

        is_first = np.diff(index, prepend=-1) != 0
        last, gap = np.zeros((2, len(months)), int)
        np.maximum.at(last, index, day)
        np.maximum.at(gap, index, np.where(is_first, day, np.diff(day, prepend=0)))
        gap = np.maximum(gap, _MONTH_LENGTHS[months % 12] + 1 - last)

        sums, counts = (np.bincount(index, w, len(months)) for w in (values[rows], None))
        return np.where(gap <= _LONGEST_STEP, sums / np.maximum(counts, 1), np.nan)


@dataclass
class Timeline:
    """A table's rows in time.

    Attributes:
        time: The middles of the periods, increasing.
        order: The first row of each period.
        columns: Those that are no part of the time, among which a reader chooses.
        days: The rows' dates, where a month has several.
        bounds: The start and the end of each period, if the table gives them.
    """

    time: Years
    order: Int[np.ndarray, " time"]
    columns: list[int]
    days: Days | None = None
    bounds: Float[np.ndarray, "time 2"] | None = None

    def reading(self, calendar: str) -> str:
        """How the time was understood."""
        gaps = np.diff(self.time)
        step = "months" if len(gaps) and gaps.min() < 0.1 else "years"
        if self.days is not None:
            return "days, averaged to months (file)"
        if self.bounds is not None and step == "years":
            return f"means over {np.median(np.diff(self.bounds)):.2g} yr, between bounds (file)"
        if (np.abs(self.time * 12 % 1 - 0.5) > SLACK).any() and (self.time % 1 != 0.5).any():
            return "fractional years, as the middles of even periods (default)"
        if len(gaps) and gaps.min() > 1.5:
            return f"means over {gaps.min():.2g} yr, around each time (default)"
        origin = "default" if calendar == "standard" else "file"
        weights = f", {calendar} calendar ({origin})" if step == "months" else ""
        return f"means of calendar {step} (file){weights}"

    def by_period(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " time"]:
        """A column's values in the order of time, or their monthly means if they are daily."""
        return values[self.order] if self.days is None else self.days.monthly_means(values)


def _named(table: Table, pattern: str) -> int | None:
    return next((i for i, n in enumerate(table.names) if re.fullmatch(pattern, plain(n))), None)


def month_lengths(time: Years, calendar: str) -> Years:
    """In days, of the months that hold these times."""
    year, month = np.divmod(np.floor(12 * time).astype(int), 12)
    if calendar == "360_day":
        return np.full(len(time), 30.0)
    return _MONTH_LENGTHS[month] + 1.0 * (_is_leap(year, calendar) & (month == 1))


def _require_years(table: Table, column: int) -> None:
    """Refuse a time that is said to run backwards, or to count something other than years."""
    name = table.names[column]
    own, titles = plain(f"{name} {table.units.get(name, '')}"), plain(table.remarks)
    in_titles = re.search(r"(years?|yrs?|ka) (b ?p|b2k|before (the )?(present|1950))\b", titles)
    if re.search(AGES, own) or (in_titles and not re.search(r"\b(ad|ce)\b", own)):
        raise ValueError(
            f"{table.source} dates its rows by ages before the present; give it a column of "
            f"calendar years, such as 1950 less the age."
        )
    if "since" in name or re.fullmatch(r"(time )+(in )?(day|month|hour|second)s?( time)?", own):
        raise ValueError(f"{table.source} counts time in another unit or era; give years or dates.")


def _bounds(table: Table, columns: list[int], dayfirst: bool | None) -> Float[np.ndarray, "rows 2"]:
    """The start and the end of each row's period. An end may also name its last year or day."""
    if all(date_words(cell) for column in columns for cell in table.cells(column)):
        first, last = (_from_dates(table, table.cells(column), dayfirst) for column in columns)
        are_months = all(
            len(str(date_words(cell)).split()) == 2 for cell in table.cells(columns[1])
        )
        # A month that ends one period and starts the next belongs to the next.
        are_months &= not np.array_equal(np.sort(first.month)[1:], np.sort(last.month)[:-1])
        last.day += 31 * ((last.day > 27) | are_months)
        return np.transpose(
            [(d.month + np.minimum((d.day - 1) / 30.4, 1)) / 12 for d in (first, last)]
        )
    ends = np.column_stack([table.values(column) for column in columns])
    starts, stops = ends[np.argsort(ends[:, 0])].T
    is_last_year = (starts[1:] == stops[:-1] + 1).all() or (
        "year" in plain(table.names[columns[1]]) and not (starts[1:] == stops[:-1]).all()
    )
    return ends + np.array([0, is_last_year and (ends % 1 == 0).all()])


def _bounded(timeline: Timeline, bounds: Float[np.ndarray, "rows 2"]) -> Timeline:
    """With these bounds, if they are any. Its times go to their middles if those are as even."""
    ends = bounds[timeline.order]
    # Tools that average twelve months give the stamps of the first and the last as bounds.
    are_stamps = (np.abs(np.diff(ends) - 11 / 12) < SLACK).all()
    if timeline.days is not None or are_stamps or not (np.diff(ends) > 0).all():
        return timeline
    shifts = ends.mean(axis=1) - timeline.time
    shift = np.round(24 * np.median(shifts)) / 24
    return Timeline(timeline.time + shift, timeline.order, timeline.columns, None, ends)


def _time_column(table: Table, bounds: list[int]) -> int:
    named = [i for i, name in enumerate(table.names) if is_time_name(name)] or bounds[:1]
    nameless = (i for i, name in enumerate(table.names) if not name)
    unnamed = next((i for i in nameless if not all(map(is_blank, table.cells(i)))), 0)
    # Of several, the one that tells most rows apart is the finest.
    return max(named, key=lambda i: len(set(table.cells(i))), default=unnamed)


def _month_column(table: Table, time: int) -> int | None:
    if (named := _named(table, "months?|mon|mo|monat|mois|mes")) is not None:
        return None if table.is_empty(named) else named
    if any(table.names) or len(table.names) < 3 or len(set(table.cells(time))) == len(table.rows):
        return None
    return 1 if all(map(month_number, table.cells(1))) else None


def _day_column(table: Table, time: int, month: int | None) -> int | None:
    if (named := _named(table, "days?|dy|doy|day of year|tag|jour|dia")) is not None:
        return named
    if any(table.names) or month != 1 or len(table.names) < 4:
        return None
    months = set(zip(table.cells(time), table.cells(month), strict=True))
    are_days = all(number(cell) in range(1, 32) for cell in table.cells(2))
    return 2 if are_days and 2 * len(months) <= len(table.rows) else None


def _from_months(months: Int[np.ndarray, " time"]) -> Years:
    """Dates that all fall in one month of the year label annual values."""
    return months // 12 + 0.5 if len(set(months % 12)) == 1 else (months + 0.5) / 12


def _with_serial_dates(table: Table, column: int) -> list[Cell]:
    """The column's cells, with dates for its numbers if those count a spreadsheet's days.

    They do if they are months apart as days, and all fall on the same day of their months, in
    their middles or at their ends. Years do so only by a freak. Under the name "date", so do
    numbers that are too large for years and a few days apart.
    """
    cells = table.cells(column)
    serials = {i: n for i, cell in enumerate(cells) if (n := number(cell)) is not None}
    values = np.sort(list(serials.values()))
    if len(values) < 2 or not (np.abs(values) < 1e5).all():
        return cells
    is_named = bool(re.search("dat", plain(table.names[column])))
    is_daily = is_named and values[0] > 10_000 and 1 <= np.median(np.diff(values)) <= 10
    if not is_daily and (np.diff(values).min() < 27 or (values[-1] < 3000 and not is_named)):
        return cells
    # Excel counts a 29th of February in 1900.
    epoch, leap = date(1899, 12, 30), 60 if values[0] > 0 else -math.inf
    dates = {i: epoch + timedelta(math.floor(n) + (n < leap)) for i, n in serials.items()}
    days = {day.day for day in dates.values()}
    at_ends = all((day + timedelta(1)).day == 1 for day in dates.values())
    if at_ends:
        # The two epochs differ by four years and a day.
        raise ValueError(
            f"{table.source} has serial dates that are either the ends of months, counted from "
            f"1900, or their starts, counted from 1904; format that column as dates."
        )
    mid_year = all(day.month == 7 and day.day <= 3 for day in dates.values())
    if not (is_daily or len(days) == 1 or days <= {14, 15, 16, 17} or mid_year):
        return cells
    return [dates[i].isoformat() if i in dates else cell for i, cell in enumerate(cells)]


def _periods(days: Days) -> Years:
    """What the dates stand for: themselves if a month has several, or else months or years."""
    return days.count / (12 * 31) if days.are_frequent else _from_months(days.month)


def _month_and_day(words: str, date_format: str) -> tuple[int, int] | None:
    """Months since the year 0 and the day of the month, if the words are a date in that format."""
    try:
        day = datetime.strptime(words, date_format)
    except ValueError:
        # The 360-day calendar has a 30th of February.
        if words.endswith((" 02 29", " 02 30")):
            found = _month_and_day(words[:-2] + "28", date_format)
            return found and (found[0], int(words[-2:]))
        return None
    return 12 * day.year + day.month - 1, day.day


def _from_dates(table: Table, cells: list[Cell], dayfirst: bool | None) -> Days:
    words = [date_words(cell) or "" for cell in cells]
    ruled_out = {True: _MONTH_FIRST, False: _DAY_FIRST, None: ""}[dayfirst]
    readings, furthest = [], 0
    for date_format in (f for f in _DATE_FORMATS if f != ruled_out):
        dates = []
        for text in words:
            # A spreadsheet keeps dates before 1900 as they were typed, above its own later ones.
            found = _month_and_day(text, date_format) or _month_and_day(text, _DATE_FORMATS[0])
            if found is None:
                break
            dates.append(found)
        furthest = max(furthest, len(dates))
        if len(dates) == len(words):
            readings.append(Days(*np.array(dates).T))
    if not readings:
        cell = quoted(cells[furthest])
        raise table.fail(
            furthest, f"{cell} is no date like those before it, with four digits for the year"
        )
    # The firsts of all months could also be the first twelve days of each January, but are not.
    periodic = [d for d in readings if len(set(_from_months(d.month))) == len(words)]
    possible = periodic or [d for d in readings if d.are_frequent] or readings[:1]
    if not np.array_equal(_periods(possible[0]), _periods(possible[-1])):
        raise ValueError(
            f"{table.source} has dates that could put the day or the month first; "
            f"say which with --dayfirst or --monthfirst (dayfirst= in Python)."
        )
    return possible[0]


def describe(time: float) -> str:
    """A period as a message names it: "2000" or "2000-03"."""
    year = math.floor(time)
    return str(year) if time - year == 0.5 else f"{year}-{int(12 * (time - year)) + 1:02}"


def _from_numbers(table: Table, year: int, month: int | None, day: int | None) -> Years | Days:
    def days(column: int, most: int) -> Int[np.ndarray, " rows"]:
        values = [n if n in range(1, most + 1) else None for n in map(number, table.cells(column))]
        return table.checked(column, values, "is no day").astype(int)

    years = [n if n is not None and abs(n) < 1e5 else None for n in map(number, table.cells(year))]
    time, months = table.checked(year, years, "is no year or date"), None
    if (time != np.round(time)).any():
        # Years that a thousands separator has made fractions are 0.001 apart, and days 0.0027.
        step = np.median(np.diff(np.sort(time))) if len(time) > 1 else 1
        return Days.of_fractions(time) if 0.0019 < step < 0.029 else mid_periods(time)
    if month is not None:
        months = table.checked(month, [*map(month_number, table.cells(month))], "is no month")
        months = 12 * time.astype(int) + months - 1
    if day is not None and 2 * len(set(time if months is None else months)) <= len(time):
        return Days.of_year(time, days(day, 366)) if months is None else Days(months, days(day, 31))
    return mid_periods(time) if months is None else (months + 0.5) / 12


def _duplicated(table: Table, when: str, first: int, second: int) -> ValueError:
    problem = f"{when} is duplicated (see line {table.lines[first]})"
    return table.fail(second, f"{problem}; give one row for each year, month or day")


def _daily(table: Table, days: Days, stamps: list[Cell], columns: list[int]) -> Timeline:
    """Rows of one day must differ in their `stamps`, which may hold a time of day."""
    first: dict[tuple[int, Cell], int] = {}
    for row, key in enumerate(zip(days.count.tolist(), stamps, strict=True)):
        if first.setdefault(key, row) != row:
            when = f"{describe((days.month[row] + 0.5) / 12)}-{days.day[row]:02}"
            raise _duplicated(table, when, first[key], row)
    months, rows = np.unique(days.month, return_index=True)
    return Timeline((months + 0.5) / 12, rows, columns, days)


def timeline_of(table: Table, dayfirst: bool | None) -> Timeline:
    """The periods of the rows. `dayfirst` settles whether 01/02/2000 is in February."""
    starts = "lower|start|begin", "start|begin|from|first(?= year)"
    ends = "upper|end|stop", "end|stop|to|last(?= year)"
    found = [_named(table, _BOUND.format(*words)) for words in (starts, ends)]
    bounds = [i for i in found if i is not None and None not in found]
    timeline = _stamped(table, bounds, dayfirst)
    if not bounds:
        return timeline
    periods = _bounds(table, bounds, dayfirst)
    # Columns of such names that lie far from the rows' times hold something else.
    if (np.abs(periods[timeline.order] - timeline.time[:, None]).min(axis=1) > 50).all():
        return _stamped(table, [], dayfirst)
    return _bounded(timeline, periods)


def _stamped(table: Table, bounds: list[int], dayfirst: bool | None) -> Timeline:
    column = _time_column(table, bounds)
    _require_years(table, column)
    month_column = _month_column(table, column)
    day_column = _day_column(table, column, month_column)
    others = [
        i
        for i, name in enumerate(table.names)
        if i not in (column, month_column, day_column, *bounds)
        and not (is_time_name(name) or is_descriptor(name))
        and not (i == 0 and plain(name) in ("", "index", "id"))
    ]
    cells = _with_serial_dates(table, column)
    time: Years | Days
    if sum(date_words(cell) is not None for cell in cells) > len(cells) / 2:
        time = _from_dates(table, cells, dayfirst)
    else:
        time = _from_numbers(table, column, month_column, day_column)
    if isinstance(time, Days):
        if time.are_frequent:
            return _daily(table, time, cells, others)
        time = _from_months(time.month)

    order = np.argsort(time, kind="stable")
    gaps = np.diff(time[order])
    if len(gaps) and 0 < np.median(gaps) < 0.002:
        raise ValueError(f"{table.source}: write the years without a thousands separator.")
    if len(gaps) and gaps.min() < 0.06:
        first, second = order[np.argmin(gaps) + np.arange(2)]
        raise _duplicated(table, describe(time[second]), first, second)
    if len(gaps) and np.median(gaps) > 25:
        raise ValueError(
            f"{table.source}: column {table.label(column)} does not hold years or dates."
        )
    return Timeline(time[order], order, others)
