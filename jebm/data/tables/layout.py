"""Text files and workbooks, whose table stands somewhere among titles, comments and footnotes.

Both are first cut into `Row`s of cells: a text by the delimiter that makes the most rows look like
data, and a workbook sheet by sheet. `table_from` then takes the commonest width of those rows as
the table's, the rows from the first such to the last as its body, and the nearest row above that
fits as its header. A damaged row inside the body is reported, and never skipped.
"""

import codecs
import csv
import datetime
import io
import itertools
import math
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from jebm.data.files import MB, TEXT_LIMIT, SizeError, reading, require_size
from jebm.data.tables import wide
from jebm.data.tables.meaning import is_unit
from jebm.data.tables.table import (
    Cell,
    Table,
    cleaned,
    date_words,
    is_blank,
    is_numeric,
    is_time_name,
    month_number,
    number,
    plain,
    require_table_size,
)

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_COMMENT = re.compile(r"\s*\"?(#(?!n/a|[a-z/0]+[!?])|%|!|//)+\s*", re.IGNORECASE)
_DELIMITERS = (";", "\t", "|", ",", " ")
# The delimiter is judged by so many lines from the top, and as many from all over the file.
_SAMPLE = 400
_LONGEST_LINE = 100_000

_UNPACKED_LIMIT = 50 * MB
# Each element of a part becomes an object. Sheets are streamed, and styles and strings are not.
_MOST_SHEET_TAGS, _MOST_OTHER_TAGS = 3_000_000, 300_000

_TOTAL = re.compile(r"(grand )?(total|sum|mean|average)\b", re.IGNORECASE)
_CAPTION = re.compile(r"^\s*(columns?|fields|format|header)\s*[:=]\s*", re.IGNORECASE)
_WIDE_GAP = re.compile(r"\s{2,}|\t")
# A header stands within so many rows of its data.
_REACH = 200
_MOST_TABLES = 20


class Row(NamedTuple):
    """One line of a file. `written` is that of a text file, before it was cut into cells."""

    line: int
    cells: list[Cell]
    is_comment: bool
    written: str | None = None

    @property
    def words(self) -> list[str]:
        """The cells of a title or a header, in which a number is a name too."""
        return [str(cell) for cell in self.cells]

    @property
    def text(self) -> str:
        return "\t".join(self.words) if self.written is None else self.written

    @property
    def is_data(self) -> bool:
        return not self.is_comment and _is_data(self.cells)


def _fits(cells: Sequence[Cell], width: int) -> bool:
    return len(cells) >= width and all(map(is_blank, cells[width:]))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip().strip("'").strip() for cell in cells]


def _is_value(cell: Cell) -> bool:
    return number(cell) is not None or date_words(cell) is not None


def _is_known(cell: Cell) -> bool:
    """Whether it is a number or a date, and no mark of a missing one."""
    return not isinstance(cell, str) or (_is_value(cell) and any(map(str.isdigit, cell)))


def _is_data(cells: Sequence[Cell]) -> bool:
    """Whether the cells are a time and at least one value, with few words beside them."""
    words = [cell for cell in cells if not _is_value(cell)]
    # A row such as "COLUMN: 1 2 3" describes the columns.
    if (
        any(str(cell).endswith(":") for cell in cells[:1])
        or len(cells) - len(words) < 2
        or not any(map(_is_known, cells))
        or any(map(is_time_name, words))
    ):
        return False
    filled = sum(not is_blank(cell) for cell in cells)
    return 2 * sum(month_number(word) is None for word in words) <= filled


def _marked(line: str) -> tuple[str, bool]:
    """The line without its comment sign, and whether it had one."""
    comment = _COMMENT.match(line)
    return (line[comment.end() :], True) if comment else (line, False)


def _decode(file: Path) -> str:
    require_size(file, file.stat().st_size, TEXT_LIMIT)
    raw = file.read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(f"{file} is an old or a locked spreadsheet; save it as .xlsx or CSV.")
    if raw.startswith(b"\x1f\x8b"):
        raise ValueError(f"{file} is an archive; unpack it first.")
    head = raw[:4096]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif head.count(0) > len(head) / 4:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page, so a wrong guess can only garble a name.
        text = raw.decode("cp1252", errors="replace")
    if "\0" in text.rstrip("\0"):
        raise ValueError(f"{file} is neither a text table nor netCDF.")
    return text


def _delimiter(lines: list[str]) -> str:
    """The one that makes a header of years, or most rows of data, and fewest unread cells."""
    sample = lines[:_SAMPLE] + lines[_SAMPLE :: max(1, len(lines) // _SAMPLE)]

    def score(delimiter: str) -> tuple[bool, int, int]:
        is_wide = any(wide.first_year(_split(line, delimiter)) for line in lines[: wide.REACH])
        rows = [cells for line in sample if _is_data(cells := _split(line, delimiter))]
        return is_wide, len(rows), -sum(not _is_value(cell) for cells in rows for cell in cells)

    return max(_DELIMITERS, key=score)


def _split_rows(file: Path, lines: Iterable[tuple[int, str]]) -> list[Row]:
    """Every numbered line that has content."""
    kept, cells = [], 0
    for line_number, line in lines:
        if len(line) > _LONGEST_LINE:
            raise SizeError(
                f"{file}, line {line_number}: it is over the limit of {_LONGEST_LINE} characters."
            )
        content, is_comment = _marked(cleaned(line))
        if not is_comment:
            content = re.split(r"\s#\s", content, maxsplit=1)[0].rstrip(" ")
        if content.strip(' \t,;|"'):
            kept.append((line_number, content, is_comment))
            cells += max(len(content.split()), *(content.count(d) + 1 for d in _DELIMITERS[:-1]))
            require_table_size(file, len(kept), cells)
    delimiter = _delimiter([content for _, content, is_comment in kept if not is_comment])
    return [Row(n, [*_split(text, delimiter)], is_comment, text) for n, text, is_comment in kept]


def _text_rows(file: Path) -> list[Row]:
    lines = enumerate(io.StringIO(_decode(file), newline=None), 1)
    return _split_rows(file, ((number, line.rstrip("\n")) for number, line in lines))


def _check_archive(file: Path) -> None:
    """Refuse a zip file that is no workbook, or would take too much memory to open."""
    require_size(file, file.stat().st_size, TEXT_LIMIT)
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise ValueError(f"{file} is a truncated or damaged spreadsheet or archive.") from None
    with archive:
        parts = archive.infolist()
        if not any(part.filename.startswith("xl/workbook") for part in parts):
            raise ValueError(
                f"{file} is an archive or another kind of spreadsheet; unpack it, or save it as "
                f".xlsx or CSV."
            )
        require_size(file, sum(part.file_size for part in parts), _UNPACKED_LIMIT)
        tags = {True: 0, False: 0}
        for part in parts:
            with reading(file), archive.open(part) as stream:
                if part.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                    raise ValueError("it is not packed as workbooks are")
                # In pieces, since a part may unpack to more than it declares.
                content = b"".join(iter(lambda: stream.read(MB), b""))
                if b"<!ENTITY" in content:
                    raise ValueError("it defines XML entities")
            tags[b"sheetData" in content and "worksheets/" in part.filename] += content.count(b"<")
    if tags[True] > _MOST_SHEET_TAGS or tags[False] > _MOST_OTHER_TAGS:
        raise SizeError(f"{file} is over the limit for a workbook; save the table as CSV.")


def _cell(result: "ReadOnlyCell", formula: "ReadOnlyCell") -> Cell:
    value = result.value
    if is_numeric(value):
        return value
    if isinstance(value, datetime.date):
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    if value is None:
        # A program that writes formulas does not work them out. That is no missing value.
        uncomputed = formula.data_type == "f" and result.data_type == "n"
        return "=formula without a stored result" if uncomputed else ""
    return " ".join(cleaned(str(value)[:500]).split())


def _lines(
    results: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet"
) -> Iterator[tuple[int, list[Cell]]]:
    """The number and the cells of each row that has any."""
    # The size that a sheet declares is often wrong, and every row would be padded to it.
    results.reset_dimensions()
    formulas.reset_dimensions()
    for line, pair in enumerate(zip(results.iter_rows(), formulas.iter_rows(), strict=True), 1):
        if line > 2**20:
            raise ValueError("it has more rows than a sheet can")
        if pair[0]:
            yield line, list(map(_cell, *pair))


def _rows(file: Path, lines: dict[int, list[Cell]]) -> list[Row]:
    """Without the empty columns around and within the table."""
    used = sorted(
        {i for cells in lines.values() for i, cell in enumerate(cells) if not is_blank(cell)}
    )
    require_table_size(file, len(lines), len(lines) * len(used), len(used))
    grid = {n: [cells[i] if i < len(cells) else "" for i in used] for n, cells in lines.items()}
    if len(used) == 1:
        # A text table that was opened with the wrong separator lands in one column.
        return _split_rows(file, [(line, str(cells[0])) for line, cells in grid.items()])
    rows = []
    for line, (first, *rest) in grid.items():
        content, is_comment = _marked(first) if isinstance(first, str) else (first, False)
        rows.append(Row(line, [content, *rest], is_comment))
    return rows


def _workbook_sheets(file: Path) -> dict[str, list[Row]]:
    """The visible sheets by name. Cells that are formatted as dates come as 2000-01-31."""
    import openpyxl

    _check_archive(file)
    sheets, content, cells_read = {}, file.read_bytes(), 0
    with reading(file), warnings.catch_warnings():
        # They are about styles and extensions, which hold no values.
        warnings.filterwarnings("ignore", module="openpyxl")
        results, formulas = (
            openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=computed, keep_links=False
            )
            for computed in (True, False)
        )
        for sheet in results.worksheets:
            if sheet.sheet_state != "visible":
                continue
            lines: dict[int, list[Cell]] = {}
            for line, cells in _lines(sheet, formulas[sheet.title]):
                cells_read += len(cells)
                require_table_size(file, len(lines), cells_read)
                if not all(map(is_blank, cells)):
                    lines[line] = cells
            sheets[sheet.title] = _rows(file, lines)
            cells_read += sum(len(row.cells) for row in sheets[sheet.title])
    return sheets


def sheets_of(file: Path) -> dict[str, list[Row] | Table]:
    """A workbook's sheets by name, or the tables that follow each other in a text by number.

    One with a column for each year gives way to its runs.
    """
    with file.open("rb") as stream:
        is_workbook = stream.read(4) == b"PK\x03\x04"
    sheets = _workbook_sheets(file) if is_workbook else {"": _text_rows(file)}
    found: dict[str, list[Row] | Table] = {}
    for sheet, rows in sheets.items():
        comments = " ".join(row.text for row in rows[:_REACH] if row.is_comment)
        cells = [(row.line, row.cells) for row in rows if not row.is_comment]
        if runs := wide.runs_of(str(file), cells, comments):
            prefix = sheet * (len(sheets) > 1)
            found |= {f"{prefix} {name}".strip() or "1": run for name, run in runs.items()}
        elif sheet:
            found[sheet] = rows
        else:
            found |= {str(n): part for n, part in enumerate(_stacked_tables(rows), 1)}
    return found


def _is_remark(row: Row, width: int) -> bool:
    """Whether a row before or after the data is a title, a header, a footnote or a total."""
    first = row.cells[0]
    # A year with a footnote's mark, as in "2023*", still starts a row of data.
    if re.match(r"\d{4}\S?$", str(first)) and any(map(_is_known, row.cells[1:2])):
        return False
    # So is the mean of a span of years.
    if re.fullmatch(r"\d{4} ?- ?\d{4}", str(first)):
        return True
    if len(row.cells) != width and not all(map(_is_value, row.cells)):
        return True
    return not _is_known(first) and (not _is_data(row.cells) or bool(_TOTAL.match(str(first))))


def _body(rows: list[Row], width: int) -> list[Row]:
    """From the first row to the last that is no remark. A damaged row stays, to be reported."""
    rows = [row for row in rows if not row.is_comment]
    kept = [i for i, row in enumerate(rows) if not _is_remark(row, width) and _is_data(row.cells)]
    if not kept:
        return []
    first, last = kept[0], kept[-1]
    # A lone number may be a title above the data, but below them it is a row that was cut off.
    while (
        first > 0 and _fits(rows[first - 1].cells, width) and not _is_remark(rows[first - 1], width)
    ):
        first -= 1
    while last + 1 < len(rows) and not _is_remark(rows[last + 1], width):
        last += 1
    # Some providers repeat the header, or put a line of text, between the years.
    return [
        r
        for r in rows[first : last + 1]
        if any(map(_is_known, r.cells)) and not any(map(is_time_name, r.cells))
    ]


def _spellings(row: Row) -> list[list[str]]:
    """The row as a header, which need not have the delimiter of the data below it."""
    text = _CAPTION.sub("", row.text).strip()
    others = [*(_split(text, d) for d in ",;|"), _WIDE_GAP.split(text), _split(text, " ")]
    others = [re.findall(r"\[(.*?)\]", text)] if text.startswith("[") else others
    named = [cells for cells in others if cells and is_time_name(cells[0])]
    # Split like the data, "Year, Mean anomaly" could fit them with the wrong names.
    is_foreign = row.words[0].endswith(",") or text.startswith("[") or _CAPTION.match(row.text)
    return [*named, row.words] if is_foreign else [row.words, *named]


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
        (i, cells[:width])
        for i in reversed(range(len(above)))
        for cells in _spellings(above[i])
        if _fits(cells, width) and not _is_data(cells)
    ]
    for i, cells in fitting:
        if any(map(is_time_name, cells)):
            return _grouped(cells, above[i - 1]) if i else cells
    # A sentence may happen to have a word for each column.
    fitting = [(i, c) for i, c in fitting if not re.fullmatch(r"(\w+ ){2,}\w{4,}\.", above[i].text)]
    full = (c for _, c in fitting if c.count("") <= min(2, width - 2) or all(c[1:]))
    # Between blanks, a header cannot show that the first column has no name.
    short = (
        ["", *cells]
        for near in above[-1:]
        for cells in _spellings(near)
        if len(cells) == width - 1 > (0 if near.text.startswith("  ") else 2)
        and not any(map(_is_value, cells))
        and not any(map(is_time_name, cells))
    )
    indented = next(short, None) if above and above[-1].text.startswith("  ") else None
    return indented or next(full, None) or next(short, [""] * width)


def _legend(remarks: str, width: int) -> list[str]:
    """Names from prose that numbers every column: "(1) year, (2) month, (3) extent (km²)."."""
    _, *parts = re.split(r"(?:^|\s)\((\d{1,2})\)\s", remarks)
    if parts[::2] != [str(n + 1) for n in range(width)]:
        return [""] * width
    return [re.split(r"[,;.](?:\s|$)", text)[0].strip() for text in parts[1::2]]


def _units(near: list[Row], names: list[str]) -> dict[str, str]:
    """By name, from a row that says so, or has a unit under the header or beside a blank."""
    header = max((row.line for row in near if names in _spellings(row)), default=math.inf)
    for row in reversed(near):
        words = row.words[: len(names)]
        has_unit = (row.line > header or not words[0]) and any(map(is_unit, words))
        is_stated = has_unit or plain(words[0]) in ("unit", "units")
        if is_stated and words != names and all(names[1:]) and _fits(row.cells, len(names)):
            return dict(zip(names, words, strict=True))
    return {}


def has_table(rows: list[Row] | Table) -> bool:
    return isinstance(rows, Table) or sum(row.is_data for row in rows) > 1


def _stacked_tables(rows: list[Row]) -> list[list[Row]]:
    """The rows, cut wherever a new header starts the same years again. All get the preamble."""
    data = [i for i, row in enumerate(rows) if row.is_data]
    cuts = [
        before + 1
        for before, after in itertools.pairwise(data)
        if rows[after].cells[0] == rows[data[0]].cells[0]
        and any(
            is_time_name(header[0])
            for row in rows[before + 1 : after]
            for header in _spellings(row)
        )
    ]
    if not cuts or len(cuts) > _MOST_TABLES:
        return [rows]
    ends = itertools.pairwise([data[0], *cuts, len(rows)])
    return [rows[: data[0]] + rows[first:last] for first, last in ends]


def table_from(source: str, rows: list[Row]) -> Table:
    """The table among these rows. `source` names it in messages."""
    widths = Counter(len(row.cells) for row in rows if row.is_data)
    width = max(widths, key=widths.__getitem__, default=0)
    if not (body := _body(rows, width)):
        uncomputed = any(word.startswith("=") for row in rows for word in row.words[1:])
        advice = "; let a spreadsheet work out its formulas and save it" if uncomputed else ""
        if any(re.fullmatch(r"\d{4} ?- ?\d{4}", row.words[0]) for row in rows):
            advice = "; give spans of years as two columns, start and end"
        raise ValueError(f"{source} has no rows with a time and a plain number{advice}.")
    require_table_size(source, len(body), len(body) * width, width)
    above = [row for row in rows if row.line < body[0].line]
    # A delimiter at the end of each line of data makes a column that has no name and no values.
    used = max(
        i + 1 for row in body for i, cell in enumerate(row.cells[:width]) if not is_blank(cell)
    )
    used, near = max(used, 2), above[-_REACH:]
    narrower = {len(row.cells) for row in near} | {used}
    tried = sorted({width, *(w for w in narrower if used <= w < width)}, reverse=True)
    width = next((w for w in tried if any(_header(near, w))), tried[-1])

    names = _header(near, width)
    remarks = " ".join(word for row in above if row.words[:width] != names for word in row.words)
    remarks += "\n" + " ".join(row.text for row in rows[-_REACH:] if row.line > body[-1].line)
    if not any(names):
        names = _legend(" ".join(row.text for row in above), width)
    cells = [row.cells[:width] for row in body]
    table = Table(source, names, cells, [row.line for row in body], remarks, _units(near, names))
    for index, row in enumerate(body):
        if not _fits(row.cells, width):
            raise table.fail(
                index, f"it has {len(row.cells)} fields, but the other rows have {width}"
            )
    nearest = above[-1].words if above and not above[-1].is_comment else []
    if not any(names) and 1 < len(nearest) < width and is_time_name(nearest[0]):
        raise table.fail(
            0,
            f"it has {width} fields under {len(nearest)} names; name every column, and "
            f"put semicolons between numbers that have decimal commas",
        )
    return table
