"""The rows of the benchmark table, and the curves of its figure."""

from collections.abc import Iterator
from typing import NamedTuple


class Row(NamedTuple):
    case: str
    jebm: str
    compiling: str = ""
    beside: str = ""
    ratio: str = ""


class Curve(NamedTuple):
    panel: str
    solver: str
    errors: list[float]
    seconds: list[float]


Rows = Iterator[Row | Curve]


def figure(number: float) -> str:
    """Three significant digits, without an exponent."""
    return f"{float(f'{number:.3g}'):,g}"


def duration(seconds: float) -> str:
    return f"{figure(seconds)} s" if seconds >= 1 else f"{figure(1e3 * seconds)} ms"


def _row(
    case: str, ours: float, compiling: float | None, beside: str, theirs: float, ratio: str
) -> Row:
    compiled = "" if compiling is None else f"{compiling:.1f} s"
    return Row(case, duration(ours), compiled, f"{beside}: {duration(theirs)}", ratio)


def speed(case: str, ours: float, compiling: float | None, peer: str, theirs: float) -> Row:
    """How many times as fast as a peer."""
    ratio = theirs / ours
    shown = f"{figure(ratio)}× as fast" if ratio >= 1 else f"**{figure(1 / ratio)}× as slow**"
    return _row(case, ours, compiling, peer, theirs, shown)


def cost(case: str, ours: float, compiling: float | None, other: str, theirs: float) -> Row:
    """How many times the time of another of our own programs."""
    return _row(case, ours, compiling, other, theirs, f"{figure(ours / theirs)}× the time")
