"""A table of cells under column names, whatever it came from."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date, datetime, timedelta

import numpy as np
import pandas as pd
from jaxtyping import Float

from jebm.data.files import SizeError

# MERGED: Numbers, missing values and dates as people write them.


MONTHS = [
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
]  # fmt: skip

_NUMBER = re.compile(r"[+-]?(\d++[.,]?\d*+|[.,]\d++)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MISSING = re.compile(r"[*?.-]*|[+-]?nan|n\.?/?a\.?|#n/a|<na>|nat|null|none|missing", re.IGNORECASE)
_FILL = re.compile(r"-?99+(\.9+)?|-9\.99+")
_CLOCK = re.compile(r"[t ]\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$")
_DATE = re.compile(
    r"(?=.*\d\d)(\d{1,4}|[a-z]{3,9})(([-/., ]+|m)(\d{1,4}(st|nd|rd|th)?|[a-z]{3,9})){1,2}"
)

DAY_FIRST, MONTH_FIRST = "%d %m %Y", "%m %d %Y"
DATE_FORMATS = (
    "%Y %m %d", "%Y %m", "%m %Y", DAY_FIRST, MONTH_FIRST, "%Y %b", "%b %Y", "%d %b %Y", "%b %d %Y",
    "%Y %b %d",
)  # fmt: skip


def number(cell: str) -> float | None:
    """The cell's number, with a decimal point or comma; NaN for a marker; `None` for text."""
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", ".").lower().replace("d", "e"))
    return math.nan if _MISSING.fullmatch(cell) else None


def is_fill(value: float) -> bool:
    return abs(value) >= 1e19 or bool(_FILL.fullmatch(f"{value:.6g}"))


def measurement(cell: str, is_fill: Callable[[float], bool] = is_fill) -> float | None:
    """Like `number`, but fill values such as −999, 99.99 and 1e20 are missing too."""
    value = number(cell)
    return math.nan if value is not None and is_fill(value) else value


def month_number(cell: str) -> int | None:
    """1 to 12 for a month's number, name or abbreviation."""
    name = cell.lower().rstrip(".")
    if (value := number(cell)) is not None:
        return int(value) if value in range(1, 13) else None
    return next((i for i, m in enumerate(MONTHS, 1) if len(name) > 2 and m.startswith(name)), None)


def date_words(cell: str) -> str | None:
    """A date as words apart by spaces, without its time of day, or `None` if it is no date."""
    text = _CLOCK.sub("", cell.lower())
    if compact := re.fullmatch(r"(\d{4})(0[1-9]|1[0-2])([0-3]\d)?", text):
        return " ".join(filter(None, compact.groups()))
    if number(text) is not None or not _DATE.fullmatch(text):
        return None
    words = re.findall(r"\d+|[a-z]{3,}", text)
    if re.search(r"\s-\d|\d-\w+\s|\s\d$", text):
        return None
    if any(word.isalpha() and month_number(word) is None for word in words):
        return None
    # Numbers that only spaces or commas keep apart are the cells of a row.
    if not any(map(str.isalpha, words)) and re.search("[ ,]", text):
        return None
    return " ".join(word[:3] if word.isalpha() else word for word in words)


def month_and_day(words: str, date_format: str) -> tuple[int, int] | None:
    """Months since the year 0 and the day of the month, if the words are a date in that format."""
    try:
        day = datetime.strptime(words, date_format)
    except ValueError:
        # The 360-day calendar has a 30th of February.
        if words.endswith((" 02 29", " 02 30")):
            found = month_and_day(words[:-2] + "28", date_format)
            return found and (found[0], int(words[-2:]))
        return None
    return 12 * day.year + day.month - 1, day.day


def serial_date(serial: float, is_excel: bool) -> date:
    """The day of a spreadsheet's serial number. Excel counts a 29th of February in 1900."""
    return date(1899, 12, 30) + timedelta(math.floor(serial) + (is_excel and serial < 60))


# MERGED: Names of latitude bands, such as "24N-44N".


Band = tuple[float, float]

GLOBE: Band = (-90.0, 90.0)
# GISTEMP's eight bands, into which finer grids are averaged.
STANDARD_EDGES = (-90, -64, -44, -24, 0, 24, 44, 64, 90)

_LATITUDE = r"(\d+(?:\.\d+)?)\s*°?\s*([ns])|equ?|equator|0"
_BAND = re.compile(rf"(?:{_LATITUDE})\s*(?:-|_|to|\s)\s*(?:{_LATITUDE})")
_REGIONS = {
    r"glob(al|e)?": GLOBE,
    r"n[ _]?hem|nh|northern[ _]hemisphere": (0.0, 90.0),
    r"s[ _]?hem|sh|southern[ _]hemisphere": (-90.0, 0.0),
}


def parse_band(name: str) -> Band | None:
    """The southern and northern latitude that a column's name stands for, if it names a band."""
    name = re.sub(r"\s*[(\[].*", "", name.strip().lower())
    for pattern, band in _REGIONS.items():
        if re.fullmatch(pattern, name):
            return band
    if (match := _BAND.fullmatch(name)) is None:
        return None
    ends = (match.group(1, 2), match.group(3, 4))
    south, north = sorted(float(d or 0) * (-1 if side == "s" else 1) for d, side in ends)
    return (south, north) if -90 <= south < north <= 90 else None


def band_name(south: float, north: float) -> str:
    return "-".join(f"{abs(d):g}{'S' if d < 0 else 'N'}" if d else "EQU" for d in (south, north))


# A cell takes some hundred bytes as text, so the size of a file alone does not bound its table.
MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 300_000, 5_000, 4_000_000
_TIME_NAME = re.compile(
    r"(decimal|fractional|calendar|mid)? ?(years?|yr|time|dates?|datetime|timestamp|year ?month"
    r"|jahr|datum|annee|ano|anno)( (ad|ce|years?|yr|decimal|utc))?"
)


def require_table_size(source: object, rows: int, cells: int, columns: int = 0) -> None:
    for size, limit, what in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (cells, MOST_CELLS, "cells"),
    ):
        if size > limit:
            raise SizeError(f"{source} is over the limit of {limit} {what} for a table.")


def plain(name: str) -> str:
    """A name without case, accents or punctuation."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return " ".join(
        re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))
    )


def is_time_name(name: str) -> bool:
    return bool(_TIME_NAME.fullmatch(plain(name)))


@dataclass
class Table:
    """`names` are empty where there is no header. `lines` number the rows as their file does."""

    source: str
    names: list[str]
    rows: list[list[str]]
    lines: list[int]
    # How the user chooses a column.
    option: str = "column="
    # Titles, comments and attributes, which may name the unit.
    remarks: str = ""
    # The units of netCDF variables, by name.
    units: dict[str, str] = field(default_factory=dict)
    # Which numbers mark a missing value.
    is_fill: Callable[[float], bool] = is_fill

    def cells(self, column: int) -> list[str]:
        return [row[column] for row in self.rows]

    def label(self, column: int) -> str:
        """The column's name, and its number where that alone tells it from the others."""
        name = self.names[column]
        if not name:
            return str(column + 1)
        return repr(name[:120]) if self.names.count(name) == 1 else f"{column + 1} {name[:120]!r}"

    def unit(self, column: int) -> str:
        """The variable's unit, or else what stands in brackets in the column's name."""
        name = self.names[column]
        bracket = re.search(r"[(\[](.*)[)\]]", name)
        return self.units.get(name) or (bracket[1] if bracket else "")

    def fail(self, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.source}, line {self.lines[row]}: {problem}.")

    def has_numbers(self, column: int) -> bool:
        values = (measurement(cell, self.is_fill) for cell in self.cells(column))
        return any(value is not None and not math.isnan(value) for value in values)

    def is_empty(self, column: int) -> bool:
        """Whether the column holds nothing but marks of missing values."""
        values = (measurement(cell, self.is_fill) for cell in self.cells(column))
        return all(value is not None and math.isnan(value) for value in values)

    def values(self, column: int) -> Float[np.ndarray, " rows"]:
        values = [measurement(cell, self.is_fill) for cell in self.cells(column)]
        if None in values:
            row = values.index(None)
            cell = self.rows[row][column]
            raise self.fail(row, f"{cell[:40]!r} in column {self.label(column)} is not a number")
        return np.array(values)

    def find(self, column: str | int) -> int:
        """The column with this name or, counting from 1, this number."""
        for same in (str.strip, plain):
            found = [i for i, name in enumerate(self.names) if same(name) == same(str(column))]
            if len(found) == 1:
                return found[0]
        if str(column).isdecimal() and 1 <= int(column) <= len(self.names):
            return int(column) - 1
        labels = ", ".join(map(self.label, range(len(self.names))))
        raise ValueError(f"{self.source} has no single column {column!r}; it has {labels}.")


def table_of(data: pd.DataFrame | pd.Series) -> Table:
    frame = data.to_frame(data.name or "value") if isinstance(data, pd.Series) else data
    numbered = isinstance(frame.index, pd.RangeIndex) and not frame.index.start
    timed = any(is_time_name(str(name)) for name in frame.columns)
    if any(frame.index.names) or frame.shape[1] == 1 or not (numbered or timed):
        frame = frame.reset_index(
            names=[name or "" for name in frame.index.names], allow_duplicates=True
        )
    require_table_size("The table", len(frame), frame.size, frame.shape[1])
    rows = [
        [str(cell).strip() for cell in row] for row in frame.astype(object).itertuples(index=False)
    ]
    if not rows:
        raise ValueError("The table has no rows.")
    names = ["" if str(name).startswith("Unnamed:") else str(name) for name in frame.columns]
    return Table("The table", names, rows, list(range(1, len(rows) + 1)))
