"""Numbers, missing values and dates as people write them."""

import math
import re
from collections.abc import Callable
from datetime import date, datetime, timedelta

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
