"""A text file as rows of cells: its encoding, its comments and its delimiter."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from jebm.data.files import TEXT_LIMIT, SizeError, require_size
from jebm.data.tables.layout import Row, is_data, is_value, split
from jebm.data.tables.table import require_table_size

_COMMENT = re.compile(r"\s*\"?(#(?!n/a|[a-z/0]+[!?])|%|!|//)+\s*", re.IGNORECASE)
_DELIMITERS = (";", "\t", "|", ",", " ")
_SAMPLE = 400
_LONGEST_LINE = 100_000
_PLAIN = dict.fromkeys(map(ord, "−–—‐"), "-") | dict.fromkeys(map(ord, "\ufeff\u200b\x1a\0"))


def cleaned(text: str) -> str:
    """With plain digits, spaces and minus signs, and without invisible characters."""
    return unicodedata.normalize("NFKC", text).translate(_PLAIN)


def marked(line: str) -> tuple[str, bool]:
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
    """The one that makes the most rows of data, and then leaves the fewest cells unread."""
    sample = lines[:_SAMPLE] + lines[_SAMPLE :: max(1, len(lines) // _SAMPLE)]

    def score(delimiter: str) -> tuple[int, int]:
        rows = [cells for line in sample if is_data(cells := split(line, delimiter))]
        return len(rows), -sum(not is_value(cell) for cells in rows for cell in cells)

    return max(_DELIMITERS, key=score)


def split_rows(file: Path, lines: Iterable[tuple[int, str]]) -> list[Row]:
    """Every numbered line that has content."""
    kept, cells = [], 0
    for line_number, line in lines:
        if len(line) > _LONGEST_LINE:
            raise SizeError(
                f"{file}, line {line_number}: it is over the limit of {_LONGEST_LINE} characters."
            )
        content, is_comment = marked(cleaned(line))
        if not is_comment:
            content = re.split(r"\s#\s", content, maxsplit=1)[0].rstrip(" ")
        if content.strip(' \t,;|"'):
            kept.append((line_number, content, is_comment))
            cells += max(len(content.split()), *(content.count(d) + 1 for d in _DELIMITERS[:-1]))
            require_table_size(file, len(kept), cells)
    delimiter = _delimiter([content for _, content, is_comment in kept if not is_comment])
    return [Row(n, split(text, delimiter), is_comment, text) for n, text, is_comment in kept]


def text_rows(file: Path) -> list[Row]:
    lines = enumerate(io.StringIO(_decode(file), newline=None), 1)
    return split_rows(file, ((number, line.rstrip("\n")) for number, line in lines))
