"""What jebm says to a user: warnings, tables in plain text, progress bars and hints in errors."""

import difflib
import functools
import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, ParamSpec, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_LIBRARIES = ("jebm", "jax", "equinox", "contextlib", "functools")


def warn(message: str) -> None:
    """A warning that points at the user's own line, however deep in jebm or JAX it arises."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


def table(rows: Sequence[Sequence[str]], left: Sequence[int] = (0,)) -> str:
    """Aligned columns under the first row. Those not listed in `left` align right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = (
        "  ".join(
            cell.ljust(width) if index in left else cell.rjust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in rows
    )
    return "\n".join(line.rstrip() for line in lines)


def progress_bar(
    shown: bool, description: str, total: int | None = None, unit: str = "step"
) -> "tqdm":
    """A bar on standard error that appears after a second and leaves no trace."""
    from tqdm import tqdm

    return tqdm(
        desc=description, total=total, unit=f" {unit}", disable=not shown, delay=1, leave=False
    )


def explaining_keywords(
    advice: Mapping[str, str] | str,
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Adds to the `TypeError` for an unknown keyword, and leaves the signature as it is.

    `advice` is by keyword, or else one template for all, in which `{name}` is the keyword.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        known = inspect.signature(function).parameters
        owner = function.__qualname__.removesuffix(".__init__")

        def hint(name: str) -> str:
            if isinstance(advice, str):
                return advice.format(name=name)
            names = [other for other in known if other != "self"]
            close = difflib.get_close_matches(name, names, n=1)
            guess = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(names)}."
            return advice.get(name, guess)

        @functools.wraps(function)
        def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            for name in kwargs:
                if name not in known:
                    raise TypeError(f"{owner} has no argument {name!r}; {hint(name)}")
            return function(*args, **kwargs)

        return checked

    return decorate


def printable(text: str) -> str:
    """Text from a file, without the characters that could control a terminal."""
    return "".join(c if c.isprintable() else "?" for c in text)
