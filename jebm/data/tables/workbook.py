"""The sheets of an Excel workbook as rows of cells."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from jebm.data.files import MB, TEXT_LIMIT, SizeError, reading, require_size
from jebm.data.tables.delimited import cleaned, marked, split_rows
from jebm.data.tables.layout import Row
from jebm.data.tables.table import require_table_size

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_UNPACKED_LIMIT = 50 * MB
# Each element of a part becomes an object. Sheets are streamed, and styles and strings are not.
_MOST_SHEET_TAGS, _MOST_OTHER_TAGS = 3_000_000, 300_000


def is_workbook(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) == b"PK\x03\x04"


def _check_archive(file: Path) -> None:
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


def _text(result: "ReadOnlyCell", formula: "ReadOnlyCell") -> str:
    value = result.value
    if isinstance(value, datetime.date):
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    if value is None:
        # A program that writes formulas does not work them out. That is no missing value.
        uncomputed = formula.data_type == "f" and result.data_type == "n"
        return "=formula without a stored result" if uncomputed else ""
    return " ".join(cleaned(str(value)[:500]).split())


def _lines(
    results: "ReadOnlyWorksheet", formulas: "ReadOnlyWorksheet"
) -> Iterator[tuple[int, list[str]]]:
    """The number and the cells of each row that has any."""
    # The size that a sheet declares is often wrong, and every row would be padded to it.
    results.reset_dimensions()
    formulas.reset_dimensions()
    for line, pair in enumerate(zip(results.iter_rows(), formulas.iter_rows(), strict=True), 1):
        if line > 2**20:
            raise ValueError("it has more rows than a sheet can")
        if pair[0]:
            yield line, list(map(_text, *pair))


def _rows(file: Path, lines: dict[int, list[str]]) -> list[Row]:
    """Without the empty columns around and within the table."""
    used = sorted({i for cells in lines.values() for i, cell in enumerate(cells) if cell})
    require_table_size(file, len(lines), len(lines) * len(used), len(used))
    grid = {n: [cells[i] if i < len(cells) else "" for i in used] for n, cells in lines.items()}
    if len(used) == 1:
        # A text table that was opened with the wrong separator lands in one column.
        return split_rows(file, [(line, cells[0]) for line, cells in grid.items()])
    rows = []
    for line, (first, *rest) in grid.items():
        content, is_comment = marked(first)
        rows.append(Row(line, [content, *rest], is_comment, "\t".join([content, *rest])))
    return rows


def workbook_sheets(file: Path) -> dict[str, list[Row]]:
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
            lines: dict[int, list[str]] = {}
            for line, cells in _lines(sheet, formulas[sheet.title]):
                cells_read += len(cells)
                require_table_size(file, len(lines), cells_read)
                if any(cells):
                    lines[line] = cells
            sheets[sheet.title] = _rows(file, lines)
            cells_read += sum(len(row.cells) for row in sheets[sheet.title])
    return sheets
