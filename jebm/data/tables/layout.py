"""Which of a file's rows are the data and which the header, among its titles and comments."""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple

from jebm.data.tables.cells import date_words, month_number, number
from jebm.data.tables.table import Table, is_time_name, require_table_size

_TOTAL = re.compile(r"(grand )?(total|sum|mean|average)\b", re.IGNORECASE)
_CAPTION = re.compile(r"^\s*(columns?|fields|format|header)\s*[:=]\s*", re.IGNORECASE)
_WIDE_GAP = re.compile(r"\s{2,}|\t")
# A header stands within so many rows of its data.
_REACH = 200
_MOST_TABLES = 20


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip().strip("'").strip() for cell in cells]


def is_value(cell: str) -> bool:
    return number(cell) is not None or date_words(cell) is not None


def _is_known(cell: str) -> bool:
    return is_value(cell) and any(map(str.isdigit, cell))


def is_data(cells: list[str]) -> bool:
    """Whether the cells are a time and at least one value, with few words beside them."""
    words = [cell for cell in cells if not is_value(cell)]
    if (
        len(cells) - len(words) < 2
        or not any(map(_is_known, cells))
        or any(map(is_time_name, words))
    ):
        return False
    return 2 * sum(month_number(word) is None for word in words) <= sum(map(bool, cells))


class Row(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool
    text: str

    def fits(self, width: int) -> bool:
        return len(self.cells) >= width and not any(self.cells[width:])


def _is_remark(row: Row, width: int) -> bool:
    """Whether a row before or after the data is a title, a header, a footnote or a total."""
    if re.match(r"\d{4}\S?$", row.cells[0]) and any(map(_is_known, row.cells[1:2])):
        return False
    if len(row.cells) != width and not all(map(is_value, row.cells)):
        return True
    first = row.cells[0]
    return not _is_known(first) and (not is_data(row.cells) or bool(_TOTAL.match(first)))


def _body(rows: list[Row], width: int) -> list[Row]:
    """From the first row to the last that is no remark. A damaged row stays, to be reported."""
    rows = [row for row in rows if not row.is_comment]
    kept = [i for i, row in enumerate(rows) if not _is_remark(row, width) and is_data(row.cells)]
    if not kept:
        return []
    first, last = kept[0], kept[-1]
    # A lone number may be a title above the data, but below them it is a row that was cut off.
    while first > 0 and rows[first - 1].fits(width) and not _is_remark(rows[first - 1], width):
        first -= 1
    while last + 1 < len(rows) and not _is_remark(rows[last + 1], width):
        last += 1
    # Some providers repeat the header, or put a line of text, between the years.
    return [
        r
        for r in rows[first : last + 1]
        if any(map(_is_known, r.cells)) and not any(map(is_time_name, r.cells))
    ]


def _spellings(row: Row) -> list[Row]:
    """The row as a header, which need not have the delimiter of the data below it."""
    text = _CAPTION.sub("", row.text).strip()
    others = [*(split(text, d) for d in ",;|"), _WIDE_GAP.split(text), split(text, " ")]
    named = [row._replace(cells=cells) for cells in others if cells and is_time_name(cells[0])]
    # Split like the data, "Year, Mean anomaly" could fit them with the wrong names.
    is_foreign = row.cells[0].endswith(",") or _CAPTION.match(row.text)
    return [*named, row] if is_foreign else [row, *named]


def _grouped(names: list[str], over: Row) -> list[str]:
    """Names that repeat, each after the title that the row above gives its group."""
    titles, counts = _WIDE_GAP.split(over.text.strip()), Counter(names)
    titles = [title for title in titles if title]
    if len(titles) < 2:
        return names
    remaining = {name: iter(titles) for name, count in counts.items() if count == len(titles)}
    return [f"{next(remaining[n])} {n}" if n and n in remaining else n for n in names]


def _header(above: list[Row], width: int) -> list[str]:
    """The nearest row above the data that fits them, and by preference one that names a time."""
    fitting = [
        (i, row.cells[:width])
        for i in reversed(range(len(above)))
        for row in _spellings(above[i])
        if row.fits(width) and not is_data(row.cells)
    ]
    for i, cells in fitting:
        if any(map(is_time_name, cells)):
            return _grouped(cells, above[i - 1]) if i else cells
    full = (c for _, c in fitting if c.count("") <= min(2, width - 2) or all(c[1:]))
    # Between blanks, a header cannot show that the first column has no name.
    short = (
        ["", *row.cells]
        for near in above[-1:]
        for row in _spellings(near)
        if len(row.cells) == width - 1 > 2
        and not any(map(is_value, row.cells))
        and not any(map(is_time_name, row.cells))
    )
    return next(full, None) or next(short, [""] * width)


def _legend(remarks: str, width: int) -> list[str]:
    """Names from prose that numbers every column: "(1) year, (2) month, (3) extent (km²)."."""
    _, *parts = re.split(r"(?:^|\s)\((\d{1,2})\)\s", remarks)
    if parts[::2] != [str(n + 1) for n in range(width)]:
        return [""] * width
    return [re.split(r"[,;.](?:\s|$)", text)[0].strip() for text in parts[1::2]]


def has_table(rows: list[Row]) -> bool:
    return sum(not row.is_comment and is_data(row.cells) for row in rows) > 1


def stacked_tables(rows: list[Row]) -> list[list[Row]]:
    """The rows, cut wherever a new header starts the same years again. All get the preamble."""
    data = [i for i, row in enumerate(rows) if not row.is_comment and is_data(row.cells)]
    cuts = [
        before + 1
        for before, after in itertools.pairwise(data)
        if rows[after].cells[0] == rows[data[0]].cells[0]
        and any(
            is_time_name(header.cells[0])
            for row in rows[before + 1 : after]
            for header in _spellings(row)
        )
    ]
    if not cuts or len(cuts) > _MOST_TABLES:
        return [rows]
    ends = itertools.pairwise([data[0], *cuts, len(rows)])
    return [rows[: data[0]] + rows[first:last] for first, last in ends]


def table_from(source: str, rows: list[Row]) -> Table:
    widths = Counter(len(row.cells) for row in rows if not row.is_comment and is_data(row.cells))
    width = max(widths, key=widths.__getitem__, default=0)
    if not (body := _body(rows, width)):
        uncomputed = any(cell.startswith("=") for row in rows for cell in row.cells[1:])
        advice = "; let a spreadsheet work out its formulas and save it" if uncomputed else ""
        raise ValueError(f"{source} has no rows with a time and a plain number{advice}.")
    require_table_size(source, len(body), len(body) * width, width)
    above = [row for row in rows if row.line < body[0].line]
    # A delimiter at the end of each line of data makes a column that has no name and no values.
    used = max(i + 1 for row in body for i, cell in enumerate(row.cells[:width]) if cell)
    used, near = max(used, 2), above[-_REACH:]
    narrower = {len(row.cells) for row in near} | {used}
    tried = sorted({width, *(w for w in narrower if used <= w < width)}, reverse=True)
    width = next((w for w in tried if any(_header(near, w))), tried[-1])

    table = Table(
        source, _header(near, width), [r.cells[:width] for r in body], [r.line for r in body]
    )
    table.remarks = " ".join(
        cell for row in above if row.cells[:width] != table.names for cell in row.cells
    )
    if not any(table.names):
        table.names = _legend(" ".join(row.text for row in above), width)
    for index, row in enumerate(body):
        if not row.fits(width):
            raise table.fail(
                index, f"it has {len(row.cells)} fields, but the other rows have {width}"
            )
    names = above[-1].cells if above and not above[-1].is_comment else []
    if not any(table.names) and 1 < len(names) < width and is_time_name(names[0]):
        raise table.fail(
            0,
            f"it has {width} fields under {len(names)} names; name every column, and "
            f"put semicolons between numbers that have decimal commas",
        )
    return table
