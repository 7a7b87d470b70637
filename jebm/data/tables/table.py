"""A table of cells under column names, whatever it came from."""

import math
import re
import unicodedata
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from jaxtyping import Float

from jebm.data.files import SizeError
from jebm.data.tables.cells import is_fill, measurement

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
