"""The rows of the benchmark table, and the curves of its figure."""

from collections.abc import Iterator
from typing import NamedTuple


class Row(NamedTuple):
    case: str
    jebm: str
    compiling: str = ""
    beside: str = ""
    ratio: str = ""
    target: str = ""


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


def verdict(target: str, met: bool) -> str:
    return target if met else f"{target}: **missed**"


def _row(case: str, ours: float, compiling: float | None, beside: str, theirs: float) -> Row:
    compiled = "" if compiling is None else f"{compiling:.1f} s"
    return Row(case, duration(ours), compiled, f"{beside}: {duration(theirs)}")


def speed(
    case: str, ours: float, compiling: float | None, peer: str, theirs: float, least: float = 0
) -> Row:
    """How many times as fast as a peer."""
    ratio = theirs / ours
    target = verdict(f"{least:g}×", ratio >= least) if least else ""
    shown = f"{figure(ratio)}× as fast" if ratio >= 1 else f"**{figure(1 / ratio)}× as slow**"
    return _row(case, ours, compiling, peer, theirs)._replace(ratio=shown, target=target)


def cost(
    case: str, ours: float, compiling: float | None, other: str, theirs: float, most: float = 0
) -> Row:
    """How many times the time of another of our own programs."""
    ratio = ours / theirs
    target = verdict(f"{most:g}×", ratio <= most) if most else ""
    shown = f"{figure(ratio)}× the time"
    return _row(case, ours, compiling, other, theirs)._replace(ratio=shown, target=target)
