"""The second step of reading: named columns of cells, and what a cell or a name can mean.

A cell is a number if its source held one, and otherwise text. Text may spell a number, a mark of a
missing value or a date. A column's name may stand for a time or for a band of latitude.
"""

import math
import re
import sys
import unicodedata
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeGuard

import numpy as np
from jaxtyping import Float

from jebm.data.files import SizeError

Cell = str | float
Band = tuple[float, float]

# A cell takes some hundred bytes as text, so the size of a file alone does not bound its table.
MOST_ROWS, MOST_COLUMNS, MOST_CELLS = 300_000, 5_000, 4_000_000
GLOBE: Band = (-90.0, 90.0)
# GISTEMP's eight bands, into which finer grids are averaged.
STANDARD_EDGES = (-90, -64, -44, -24, 0, 24, 44, 64, 90)
MONTHS = [
    "january", "february", "march", "april", "may", "june",
    "july", "august", "september", "october", "november", "december",
]  # fmt: skip

_FLAGS = {"net_flux": "flux-", "heat_content": "heat-", "forcing": "forcing-"}
_NOTES = (
    "positive", "sign_convention", "depth", "depths", "layer", "lev", "basin", "region",
    "standard_name", "long_name", "description", "comment",
)  # fmt: skip
# Dashes become minus signs, and invisible characters go.
_PLAIN = dict.fromkeys(map(ord, "−–—‐"), "-") | dict.fromkeys(map(ord, "\ufeff\u200b\x1a\0"))
_NUMBER = re.compile(r"[+-]?(\d++[.,]?\d*+|[.,]\d++)([ed][+-]?\d+)?", re.IGNORECASE | re.ASCII)
_MISSING = re.compile(r"[*?.-]*|[+-]?nan|n\.?/?a\.?|#n/a|<na>|nat|null|none|missing", re.IGNORECASE)
_FILL = re.compile(r"-?99+(\.9+)?|-9\.99+")
_CLOCK = re.compile(r"[t ]\d{1,2}:\d\d(:\d\d([.,]\d+)?)? ?([ap]m)? ?(z|utc|[+-]\d\d:?\d\d)?$")
_DATE = re.compile(
    r"(?=.*\d\d)(\d{1,4}|[a-z]{3,9})(([-/., ]+|m)(\d{1,4}(st|nd|rd|th)?|[a-z]{3,9})){1,2}"
)
_LATITUDE = r"(\d+(?:\.\d+)?)\s*°?\s*([ns])|equ?|equator|0"
_BAND = re.compile(rf"(?:{_LATITUDE})\s*(?:-|_|to|\s)\s*(?:{_LATITUDE})")
_REGIONS = {
    r"glob(al|e)?|glb|world": GLOBE,
    r"n[ _]?hem|nh|northern[ _]hemisphere": (0.0, 90.0),
    r"s[ _]?hem|sh|southern[ _]hemisphere": (-90.0, 0.0),
}
AGES = (
    r"(\b|yrs?|years?|cal)b ?p\b|\b(b2k|ago|(years?|yrs?) before)\b"
    r"|\b(ages?|ka|kyrs?|ma|myrs?|bce?)\b(?!.*\b(ad|ce)\b)"
)
_TIME_NAME = re.compile(
    r"(decimal|fractional|calendar|mid)? ?(years?|yrs?|time|dates?|datetime|timestamp|year ?month"
    r"|jahr|datum|annee|ano|anno)( (ad|ce|years?|yr|decimal|utc))?"
)


def is_numeric(value: object) -> TypeGuard[float]:
    """Whether a source's value goes into a cell as it is. NaN and all else go in as text."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    return abs(value) <= sys.float_info.max


def is_blank(cell: Cell) -> bool:
    return cell == ""


def quoted(cell: Cell) -> str:
    """The cell as a message shows it."""
    return repr(str(cell)[:40])


def number(cell: Cell) -> float | None:
    """The cell's number, with a decimal point or comma; NaN for a marker; `None` for text."""
    if not isinstance(cell, str):
        return float(cell)
    if _NUMBER.fullmatch(cell):
        return float(cell.replace(",", ".").lower().replace("d", "e"))
    return math.nan if _MISSING.fullmatch(cell) else None


def is_fill(value: float) -> bool:
    """Whether it is a number that providers write for a missing value: −999, 99.99 or 1e20."""
    return abs(value) >= 1e19 or (abs(value) > 9.9 and bool(_FILL.fullmatch(f"{value:.6g}")))


def month_number(cell: Cell) -> int | None:
    """1 to 12 for a month's number, name or abbreviation."""
    if (value := number(cell)) is not None:
        return int(value) if value in range(1, 13) else None
    name = str(cell).lower().rstrip(".")
    return next((i for i, m in enumerate(MONTHS, 1) if len(name) > 2 and m.startswith(name)), None)


def date_words(cell: Cell) -> str | None:
    """A date as words apart by spaces, without its time of day, or `None` if it is no date."""
    # A whole number may be a date, as 200001 is.
    if isinstance(cell, float):
        return None
    text = _CLOCK.sub("", str(cell).lower())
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


def parse_band(name: str) -> Band | None:
    """The southern and northern latitude that a column's name stands for, if it names a band."""
    name = re.sub(r"\s*[(\[].*", "", name.strip().lower())
    name = re.sub(r"(?<![a-z])(temp(erature)?|anom(aly)?|tas)(?![a-z])", "", name).strip(" _")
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


def require_table_size(source: object, rows: int, cells: int, columns: int = 0) -> None:
    for size, limit, what in (
        (rows, MOST_ROWS, "rows"),
        (columns, MOST_COLUMNS, "columns"),
        (cells, MOST_CELLS, "cells"),
    ):
        if size > limit:
            raise SizeError(f"{source} is over the limit of {limit} {what} for a table.")


def cleaned(text: str) -> str:
    """With plain digits, spaces and minus signs, and without invisible characters."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN)


def plain(name: str) -> str:
    """A name without case, accents or punctuation."""
    letters = unicodedata.normalize("NFKD", name.casefold())
    return " ".join(
        re.findall(r"[^\W_]+", "".join(c for c in letters if not unicodedata.combining(c)))
    )


def spoken(name: str) -> str:
    """A `plain` name, with the words of "netFlux" apart, and the dash of "ASR - OLR" as "minus"."""
    terms = "asr|olr|incoming|outgoing"
    name = re.sub(rf"(?i)({terms}) ?[-−–] ?(?={terms})", r"\1 minus ", name)
    return plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name))


def listed(names: list[str], most: int = 30) -> str:
    return ", ".join(names[:most]) + f" and {len(names) - most} more" * (len(names) > most)


def is_descriptor(name: str) -> bool:
    """Whether a column gives the unit, the depth or the basin of the others."""
    return bool(re.fullmatch("units?|depths?( m)?|layer|lev|basin|region", plain(name)))


def is_time_name(name: Cell) -> bool:
    """Its unit may follow in brackets."""
    return isinstance(name, str) and bool(
        _TIME_NAME.fullmatch(plain(re.sub(r" \(.*\)$", "", name)))
    )


def flag(quantity: str, option: str) -> str:
    """A reader's option, as the commands and Python spell it."""
    return f"--{_FLAGS.get(quantity, '')}{option} ({option}= in Python)"


class Description(NamedTuple):
    """All that a source says of one series.

    Attributes:
        unit: From an attribute, or a column or a row of units. One in the name stays there.
        attributes: Those of its variable, with any depth that it has.
        remarks: The titles of the whole source, and on a second line its lesser notes.
        others: The unit of each other series in it, by name.
        band: The latitudes that its name, its region or an option gives.
    """

    quantity: str
    source: str
    name: str = ""
    unit: str = ""
    attributes: Mapping[str, object] = {}
    remarks: str = ""
    others: Mapping[str, str] = {}
    band: Band | None = None

    @property
    def subject(self) -> str:
        return f"{self.source}: column {self.name[:120]!r}" if self.name else self.source

    @property
    def stated_unit(self) -> str:
        """Its `unit`, or else what stands in brackets in its name."""
        return self.unit or "; ".join(re.findall(r"[(\[](.*?)[)\]]", self.name))

    @property
    def notes(self) -> str:
        """The attributes that describe it in words."""
        return "; ".join(f"{k} {self.attributes[k]}" for k in _NOTES if k in self.attributes)

    def option(self, name: str) -> str:
        return flag(self.quantity, name)


@dataclass(frozen=True)
class Table:
    """Rows of cells under column names. Columns are addressed by their position, from 0.

    Attributes:
        source: What messages call the table, such as its file's name.
        names: Of the columns. They are empty where there is no header.
        lines: The number of each row in its file.
        remarks: Titles, comments and attributes, which may name the unit.
        units: By name, those that attributes or a column or a row of units give.
        attributes: By name, those of netCDF variables.
        calendar: As CF names it.
        experiment: The scenario of a run that was one of many in its file.
        quantity: What a reader seeks in it.
        is_fill: Which numbers mark a missing value.
        is_chosen: Whether the user chose a column.
        band: That of the series that state none, if an option gives one.
    """

    source: str
    names: list[str]
    rows: list[list[Cell]]
    lines: list[int]
    remarks: str = ""
    units: dict[str, str] = field(default_factory=dict)
    attributes: dict[str, dict[str, object]] = field(default_factory=dict)
    calendar: str = "standard"
    experiment: str = ""
    quantity: str = ""
    is_fill: Callable[[float], bool] = is_fill
    is_chosen: bool = False
    band: Band | None = None

    @property
    def option(self) -> str:
        """How the user chooses a column, for messages."""
        return flag(self.quantity, "column")

    def cells(self, column: int) -> list[Cell]:
        return [row[column] for row in self.rows]

    def label(self, column: int) -> str:
        """The column's name, and its number where that alone tells it from the others."""
        name = self.names[column]
        if not name:
            return str(column + 1)
        return repr(name[:120]) if self.names.count(name) == 1 else f"{column + 1} {name[:120]!r}"

    def described(self, column: int, series: list[int]) -> Description:
        """What is said of a column, which stands among these `series`."""
        name, own = self.names[column], dict(self.attributes.get(self.names[column], {}))
        others = {self.names[i]: self.units.get(self.names[i], "") for i in series if i != column}
        unit = self.units.get(name, "")
        for i in (i for i, other in enumerate(self.names) if is_descriptor(other)):
            said = " and ".join(dict.fromkeys(map(str, filter(None, self.cells(i)))))[:120]
            if (key := plain(self.names[i])).startswith("unit"):
                unit = unit or said
            elif key.startswith("depth"):
                own["depth"] = re.sub(r"\.0\b", "", said) + " m" * said[-1:].isdigit()
            else:
                own[key] = said
        band = parse_band(name) or parse_band(str(own.get("region", ""))) or self.band
        return Description(self.quantity, self.source, name, unit, own, self.remarks, others, band)

    def fail(self, row: int, problem: str) -> ValueError:
        return ValueError(f"{self.source}, line {self.lines[row]}: {problem}.")

    def _measurements(self, column: int, unit: float = 1) -> Iterator[float | None]:
        """Each cell's number, with NaN for a missing value and `None` for other text."""
        # In hundredths or thousandths, these are ordinary values and no marks.
        ordinary = (-99, 99, 999)[: 2 * (abs(unit) < 0.05) + (abs(unit) < 0.005)]
        for value in map(number, self.cells(column)):
            is_missing = value is not None and self.is_fill(value) and value not in ordinary
            yield math.nan if is_missing else value

    def has_numbers(self, column: int) -> bool:
        return any(v is not None and not math.isnan(v) for v in self._measurements(column))

    def is_empty(self, column: int) -> bool:
        """Whether the column holds nothing but marks of missing values."""
        return all(value is not None and math.isnan(value) for value in self._measurements(column))

    def checked(self, column: int, values: list[float | None], problem: str) -> np.ndarray:
        """What was made of the column's cells. The first `None` is reported with its line."""
        if None in values:
            row = values.index(None)
            cell = quoted(self.rows[row][column])
            raise self.fail(row, f"{cell} in column {self.label(column)} {problem}")
        return np.array(values)

    def values(self, column: int, unit: float = 1) -> Float[np.ndarray, " rows"]:
        """The column's numbers, times their `unit`."""
        return unit * self.checked(column, [*self._measurements(column, unit)], "is not a number")

    def find(self, column: str | int) -> int:
        """The column with this name or, counting from 1, this number.

        Of a name that is a path, such as IAMC's "Forcing|Natural|Volcanic", the end will do.
        """
        ends = [name.rpartition("|")[2] for name in self.names if "|" not in str(column)]
        for same, names in ((str.strip, self.names), (plain, self.names), (plain, ends)):
            if len(found := [i for i, n in enumerate(names) if same(n) == same(str(column))]) == 1:
                return found[0]
        if str(column).isdecimal() and 1 <= int(column) <= len(self.names):
            return int(column) - 1
        labels = listed(list(map(self.label, range(len(self.names)))))
        raise ValueError(f"{self.source} has no single column {column!r}; it has {labels}.")
