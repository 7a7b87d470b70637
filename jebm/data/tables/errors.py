"""Which columns hold the errors of which, and what standard error they state.

A column is one of errors by its name, or as a series' ancillary variable. It belongs to the series
whose name has its remaining words, or if it has none, to the only series before it. It may be a
standard error, a multiple of one, the half width of an interval, or one of two limits.
"""

import re
from statistics import NormalDist

import numpy as np
from jaxtyping import Float

from jebm.data.tables.meaning import own_unit
from jebm.data.tables.table import Table, plain
from jebm.data.tables.timeline import Timeline

_STANDARD = r"\b(err\d*|errors?|stderr|sem|rmse|std|stdev|\d?sd|\d?sigma|\d?σ|se)\b|\bs e$|\ds e\b"
_SIDE = r"\b(low?|upp|hi(?:gh)?)(?:er)?\b(?! ocean| layer| tropo| strato| lat| \d+ ?m)"
_QUANTILE = r"\b[pq](\d\d?|025|975)\b|\d\w* percentile|^[\d ]+$"
_ERRORS = rf"{_STANDARD}|\b(unc\d*|uncertainty|ci\d*|confidence)\b"
_PERCENT = (
    r"(\d+(?:[.,]\d+)?) ?(?:%|(?:th|rd)[ _]percentile)"
    r"|(?<![a-z])(?:ci|err|error|unc|lower|upper|p|q)[ _]?(025|975|\d\d?(?:\.\d)?)(?![\d.]| ?[ms])"
)
_MULTIPLE = r"(?<![\d.])([1-3](?:\.\d+)?|one|two|three)[ _-]?(?:sigma|σ|s\.?[ed]|std|standard)"
_SUBJECT = r"(?:errors?|uncertaint\w+|limits|bounds|upper)"
# As in "errors are 2 sigma", and in "90% confidence limits".
_TITLES = (
    rf"(?i)\b{_SUBJECT}(?: are| is| rep| ?[:=]).{{,40}}"
    rf"|\b\d[\d.-]{{,8}} ?(?:%|sigma|σ) (?:confidence )?{_SUBJECT}"
)
_FILLERS = {
    "m", "of", "the", "standard", "deviation", "limit", "bound", "interval", "zj", "j", "k", "c",
    "deg", "w",
}  # fmt: skip


def _words(name: str) -> set[str]:
    """Those that could tell which series is meant."""
    bare = re.sub(rf"{_PERCENT}|{_MULTIPLE}\.?|10 ?[\^*]+\d+|1e\d+|m[ ^]?-?2\b", " ", name.lower())
    bare = re.sub(f"{_ERRORS}|{_SIDE}", " ", plain(bare))
    return set(re.findall(r"[^\W\d]+|\d+", bare)) - _FILLERS


def _level(text: str) -> float | None:
    if ends := re.search(r"(?<![\d.])(\d\d?(?:\.\d)?)%? ?(?:-|to) ?(\d\d(?:\.\d)?) ?%", text):
        return (float(ends[2]) - float(ends[1])) / 100
    match = re.search(_PERCENT, text.lower())
    digits = match and (match[1] or match[2]).replace(",", ".")
    return float(digits) / (1000 if digits in ("025", "975") else 100) if digits else None


def _multiple(text: str) -> float | None:
    match = re.search(_MULTIPLE, text.lower())
    return match and float({"one": "1", "two": "2", "three": "3"}.get(match[1], match[1]))


def _side(name: str) -> int:
    """−1 if it is named like a lower limit, 1 if like an upper one, and otherwise 0."""
    if match := re.search(_SIDE, plain(name)):
        return -1 if match[1][0] == "l" else 1
    level = _level(name) if re.search(_QUANTILE, plain(name)) else None
    return int(np.sign((level or 0.5) - 0.5))


def _stem(table: Table, column: int) -> int | None:
    """The column that links to this one, or after which it is named as "WOse" is after "WO"."""
    name = table.names[column]
    for other, own in table.attributes.items():
        if name in str(own.get("ancillary_variables", "")).split() and other in table.names:
            return table.names.index(other)
    stem = re.fullmatch(r"(.+?)(se|err|sd)", name.lower())
    return next((i for i, n in enumerate(table.names) if stem and n.lower() == stem[1]), None)


def _error_columns(table: Table, timeline: Timeline) -> list[int]:
    """A word such as "upper" marks a limit only if the other limit and a series are there too."""
    names = {i: table.names[i] for i in timeline.columns}
    marked = [
        i
        for i, name in names.items()
        if re.search(_ERRORS, plain(name))
        or re.search(r"±|\+/?-", name)
        or _stem(table, i) is not None
    ]
    sides = {i: side for i, name in names.items() if (side := _side(name))}
    are_limits = len(set(sides.values())) == 2 and names.keys() - {*marked, *sides}
    return sorted({*marked, *sides}) if are_limits else marked


def measured_columns(table: Table, timeline: Timeline) -> list[int]:
    errors = set(_error_columns(table, timeline))
    return [i for i in timeline.columns if i not in errors]


def _owner(table: Table, column: int, series: list[int], errors: list[int]) -> int | None:
    if (stem := _stem(table, column)) is not None:
        return stem
    words = _words(table.names[column])
    if len(series) == 1:
        ours, its = (
            {w for w in ws if w.isdigit()} for ws in (words, _words(table.names[series[0]]))
        )
        return series[0] if ours <= its or not its else None
    if not any("total" in plain(table.names[i]) for i in series):
        words -= {"total"}
    if words:
        fitting = [(len(own), i) for i in series if words <= (own := _words(table.names[i]))]
        least = [i for size, i in fitting if size == min(fitting)[0]]
        return least[0] if len(least) == 1 else None
    before = [i for i in series if i < column]
    previous = max((i for i in errors if i < max(before, default=0)), default=-1)
    return before[-1] if len([i for i in before if i > previous]) == 1 else None


def _said(table: Table, column: int) -> list[str]:
    """What may give the level of a column of errors, in the order in which it counts."""
    name = table.names[column]
    titles = [] if "standard" in name.lower() else re.findall(_TITLES, table.remarks)
    own = table.attributes.get(name, {})
    return [name, f"{own.get('long_name', '')} {own.get('standard_name', '')}", *titles]


def _width(table: Table, column: int) -> float | None:
    """In standard errors, the size of a column that is no limit."""
    name, labels, *_ = said = _said(table, column)
    is_standard = "%" not in name and re.search(f"{_STANDARD}|se$|err$|sd$", plain(name))
    if "variance" in name.lower():
        return None
    for text in said[: 2 if "%" in name else None]:
        if (level := _level(text)) is not None:
            return NormalDist().inv_cdf((1 + level) / 2) if 0.5 <= level < 1 else None
        if multiple := _multiple(text):
            return multiple
    return 1.0 if is_standard or "standard error" in plain(labels) else None


def _span(table: Table, lower: int, upper: int) -> tuple[float, str]:
    """The standard errors from one limit to the other, or 0, and the origin of that number."""
    for below, above in zip(_said(table, lower), _said(table, upper), strict=True):
        if multiple := _multiple(above):
            return 2 * multiple, "file"
        if high := _level(above) or 0.5 * ("quartile" in above.lower()):
            # One level for both is what lies between them or, if it is small, beyond each.
            is_one = high in (0.5, _level(below))
            tail = high if not is_one else (1 + high) / 2 if high >= 0.5 else 1 - high
            return 2 * NormalDist().inv_cdf(tail) if 0.5 < tail < 1 else 0, "file"
    is_other = re.search(r"iles?\b|likely", plain(table.names[upper]))
    return 0 if is_other else 2 * NormalDist().inv_cdf(0.975), "default"


def errors_of(
    table: Table, timeline: Timeline, column: int, factor: float
) -> tuple[Float[np.ndarray, " time"] | None, str, dict[int, str]]:
    """A column's standard errors in jebm's unit, their origin, and why each rival is unused.

    `factor` converts the column, and so its errors too, unless they state another unit.
    """

    def converted(i: int) -> Float[np.ndarray, " rows"]:
        own, its = (own_unit(table.described(j, [])) for j in (i, column))
        return table.values(i) * (abs(factor) if own is None or own == its else own)

    marked = _error_columns(table, timeline)
    series = list(filter(table.has_numbers, measured_columns(table, timeline)))
    errors = [i for i in marked if i != column and not table.is_empty(i)]
    owners = {i: _owner(table, i, series, marked) for i in errors}
    sides = {i: _side(table.names[i]) for i, owner in owners.items() if owner == column}
    usable = {i: width for i, side in sides.items() if not side and (width := _width(table, i))}
    # Of an error and its components, the total counts.
    usable = {i: w for i, w in usable.items() if "total" in plain(table.names[i])} or usable
    limits = sorted(filter(sides.get, sides), key=sides.__getitem__)
    found, text, used = None, "none (file)", []
    if len(usable) == 1:
        ((only, width),) = usable.items()
        text = f"{table.label(only)}, {width:.3g} standard error{'s' * (width != 1)} (file)"
        found, used = np.abs(converted(only)) / width, [only]
    elif [sides[i] for i in limits] == [-1, 1]:
        (low, high), values = map(converted, limits), converted(column)
        width, origin = _span(table, *limits)
        # Columns that do not enclose the values are distances from them, or other series.
        if width and ((values - low) * (high - values) < 0).mean() <= 0.5:
            names = " to ".join(map(table.label, limits))
            text = f"{names}, {width:.3g} standard errors ({origin})"
            found, used = np.abs(high - low) / width, limits

    def reason(i: int) -> str:
        if owners[i] is None:
            return "it is not clear whose errors these are"
        if used or len(usable) > 1:
            return "there are other errors beside it"
        if sides[i]:
            return "it is not one of two limits of a known level around the values"
        return "its name states no level, such as 95% or 1 sigma"

    reasons = {i: reason(i) * (i not in used) for i in errors if owners[i] in (None, column)}
    return None if found is None else timeline.by_period(found), text, reasons
