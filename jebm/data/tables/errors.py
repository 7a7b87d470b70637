"""Which columns hold the errors of which, and what standard error they state.

A column is one of errors by its name. It belongs to the series whose name has its remaining words.
If it has none, it belongs to the only series before it. It may be a standard error, a multiple of
one, the half width of an interval, or one of two limits. One that cannot be used is named.
"""

import re
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from jebm.data.tables.meaning import Parts
from jebm.data.tables.table import Table, plain
from jebm.data.tables.timeline import Timeline

_STANDARD = r"\b(err|errors?|stderr|std|stdev|sd|sigma|σ)\b|^se\b|\bs ?e$|\ds e\b"
_LIMIT = r"lower|upper(?! ocean| \d+ ?m\b)"
_ERRORS = rf"{_STANDARD}|{_LIMIT}|\b(unc|uncertainty|ci\d*|confidence)\b"
_PERCENT = r"(\d+(?:[.,]\d+)?) ?%|ci ?(\d\d)\b"
_MULTIPLE = r"(?<![\d.])([1-3])[ _-]?(?:sigma|σ|s\.?[ed]|std)"
_FILLERS = {
    "m",
    "of",
    "the",
    "standard",
    "deviation",
    "limit",
    "bound",
    "interval",
    "zj",
    "j",
    "k",
    "c",
    "deg",
    "w",
}


def _words(name: str) -> set[str]:
    """Those that could tell which series is meant."""
    bare = re.sub(rf"{_PERCENT}|{_MULTIPLE}\.?|10 ?[\^*]+\d+|1e\d+|m[ ^]?-?2\b", " ", name.lower())
    return set(re.findall(r"[^\W\d]+|\d+", re.sub(_ERRORS, " ", plain(bare)))) - _FILLERS


def _stem(table: Table, column: int) -> int | None:
    """The column after which this one is named without a gap, as "WOse" is after "WO"."""
    stem = re.fullmatch(r"(.+?)(se|err|sd)", table.names[column].lower())
    return next((i for i, n in enumerate(table.names) if stem and n.lower() == stem[1]), None)


def _is_error(table: Table, column: int) -> bool:
    name = table.names[column]
    is_marked = re.search(_ERRORS, plain(name)) or re.search(r"±|\+/?-", name)
    return bool(is_marked) or _stem(table, column) is not None


def measured_columns(table: Table, timeline: Timeline) -> list[int]:
    return [i for i in timeline.columns if not _is_error(table, i)]


def _owner(table: Table, timeline: Timeline, column: int, series: list[int]) -> int | None:
    if (stem := _stem(table, column)) is not None:
        return stem
    if len(series) == 1:
        return series[0]
    if words := _words(table.names[column]):
        fitting = [(len(own), i) for i in series if words <= (own := _words(table.names[i]))]
        least = [i for size, i in fitting if size == min(fitting)[0]]
        return least[0] if len(least) == 1 else None
    before = [i for i in series if i < column]
    errors = [i for i in timeline.columns if i < max(before, default=0) and _is_error(table, i)]
    return before[-1] if len([i for i in before if i > max(errors, default=-1)]) == 1 else None


def _level(name: str) -> float | None:
    match = re.search(_PERCENT, name.lower())
    return match and float((match[1] or match[2]).replace(",", ".")) / 100


def _width(name: str) -> float | None:
    """In standard errors, the size of a column that is no limit."""
    if (level := _level(name)) is not None:
        return NormalDist().inv_cdf((1 + level) / 2) if 0.5 <= level < 1 else None
    if multiple := re.search(_MULTIPLE, name.lower()):
        return float(multiple[1])
    return 1.0 if "%" not in name and re.search(f"{_STANDARD}|se$|err$|sd$", plain(name)) else None


def _between(table: Table, lower: int, upper: int) -> tuple[np.ndarray, str] | None:
    low, high = (_level(table.names[i]) for i in (lower, upper))
    multiple = re.search(_MULTIPLE, table.names[upper].lower())
    tail = high if high and low != high else (1 + (high or 0.95)) / 2
    if not 0.5 < tail < 1:
        return None
    width = float(multiple[1]) if multiple else NormalDist().inv_cdf(tail)
    origin = "file" if high or multiple else "default"
    text = (
        f"{table.label(lower)} to {table.label(upper)}, {2 * width:.3g} standard errors ({origin})"
    )
    return np.abs(table.values(upper) - table.values(lower)) / (2 * width), text


def errors_of(
    table: Table, timeline: Timeline, column: int
) -> tuple[Float[np.ndarray, " time"] | None, Parts]:
    """A column's standard errors in its own unit, and the parts "errors" and "unused"."""
    series = list(filter(table.has_numbers, measured_columns(table, timeline)))
    errors = [i for i in timeline.columns if _is_error(table, i) and not table.is_empty(i)]
    owners = {i: _owner(table, timeline, i, series) for i in errors if i != column}
    own = [i for i, owner in owners.items() if owner == column]
    limits = sorted((m[0], i) for i in own if (m := re.search(_LIMIT, plain(table.names[i]))))
    widths = {i: _width(table.names[i]) for i in own if all(i != j for _, j in limits)}
    usable = {i: width for i, width in widths.items() if width}
    # Of an error and its components, the total counts.
    usable = {i: w for i, w in usable.items() if "total" in plain(table.names[i])} or usable
    found, used = None, []
    if len(usable) == 1:
        ((only, width),) = usable.items()
        text = f"{table.label(only)}, {width:.3g} standard error{'s' * (width != 1)} (file)"
        found, used = (np.abs(table.values(only)) / width, text), [only]
    elif [end for end, _ in limits] == ["lower", "upper"]:
        found = _between(table, *(ends := [i for _, i in limits]))
        used = ends if found else []

    def reason(i: int) -> str:
        if owners[i] is None:
            return "it is not clear whose errors these are"
        if found or len(usable) > 1:
            return "there are other errors beside it"
        return "its name states no level, such as 95% or 1 sigma"

    unused = [i for i, owner in owners.items() if owner in (None, column) and i not in used]
    parts = {"unused": ", ".join(f"{table.label(i)} ({reason(i)})" for i in unused[:6])}
    if found is None:
        return None, parts | {"errors": "none (file)"}
    return timeline.by_period(found[0]), parts | {"errors": found[1]}
