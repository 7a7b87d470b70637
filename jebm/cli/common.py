"""What the commands share."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path


def results_folder(given: Path | None, default: Path) -> Path:
    """Refuse a place that cannot take the results before the work, and not after it."""
    # The user has not named this link, and it may have come with someone else's files.
    if given is None and default.is_symlink():
        raise ValueError(f"{default} is a symbolic link; name the folder to write in with --out.")
    out = default if given is None else given.expanduser()
    nearest = next(path for path in (out, *Path(os.path.realpath(out)).parents) if path.exists())
    if not nearest.is_dir():
        raise ValueError(f"--out must be a folder, but {nearest} is a file.")
    if not os.access(nearest, os.W_OK):
        raise ValueError(f"--out must be a folder that you can write to, which {nearest} is not.")
    return out


def watched() -> bool:
    """Whether a person would see a progress bar."""
    return sys.stderr.isatty()


def print_readings(readings: Mapping[str, str]) -> None:
    """One line for each input, on what it was taken to mean."""
    lines = [f"Read {name} from {line}" for name, line in readings.items() if line]
    print(*lines, sep="\n", end="\n\n" * bool(lines))
