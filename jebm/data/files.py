"""Opening users' files safely, and writing files so that a failure loses nothing.

A file may be damaged or come from a stranger. Whatever it makes a parser raise becomes one
`ValueError` that names it. A stored model can also name sizes that cost the file a few bytes and
its reader gigabytes, so each is checked before the tables or the history that it sizes are made.
"""

import contextlib
import math
import os
import uuid
from collections.abc import Iterator, Mapping
from pathlib import Path

import pandas as pd

from jebm.core.parameters import modules
from jebm.core.paths import parameters
from jebm.memory.tracker import lags_needed
from jebm.models.base import EnergyBalance
from jebm.models.zonal import ZonalEBM
from jebm.physics.surface import Patched

PathLike = str | os.PathLike[str]

MB = 2**20
TEXT_LIMIT = 20 * MB
# Gauss's nodes come from a square matrix of their number.
MOST_NODES = 10_000
# Numbers in one table or history: 256 MB of them.
MOST_ENTRIES = 2**25


class SizeError(ValueError):
    """A file asks for more memory than it is allowed."""


def existing(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    if not file.is_file():
        raise ValueError(f"{file} is not a file.")
    return file


def require_size(file: Path, size: int, limit: int) -> None:
    if size > limit:
        raise SizeError(f"{file} holds {size // MB} MB, over the limit of {limit // MB} MB.")


@contextlib.contextmanager
def reading(file: Path, problem: str = "is truncated or damaged") -> Iterator[None]:
    """Turns whatever a file's content makes a parser raise into one `ValueError` that names it."""
    try:
        yield
    except Warning:
        raise
    except SizeError as error:
        if str(error).startswith(str(file)):
            raise
        raise SizeError(f"{file} is refused: {error}.") from None
    # Parsers promise no list of exceptions, and damage finds every one of them.
    except Exception as error:
        reason = str(getattr(error, "strerror", None) or error) or type(error).__name__
        reason = f"it lacks {reason}" if isinstance(error, KeyError) else reason
        raise ValueError(
            f"{file} {problem}: {' '.join(reason[:300].split()).rstrip('.')}."
        ) from error


@contextlib.contextmanager
def interpreting(file: Path) -> Iterator[None]:
    """Like `reading`, for a step whose own `ValueError`s say more than that the file is damaged."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(str(file)):
            raise
        raise ValueError(f"{file}: {error}") from error
    except Exception:
        with reading(file, "is damaged"):
            raise


@contextlib.contextmanager
def replacing(*paths: PathLike) -> Iterator[list[Path]]:
    """Temporary files that take the places of `paths` once all of them are written.

    A symbolic link in such a place is itself replaced. It may have come with someone else's
    folder, so what it points to is left alone.
    """
    targets = [Path(path).expanduser() for path in paths]
    for target in targets:
        if target.is_dir() and not target.is_symlink():
            raise ValueError(f"{target} is a folder, so no file can be written there.")
        target.parent.mkdir(parents=True, exist_ok=True)
    drafts = [t.with_name(f".{uuid.uuid4().hex}{t.suffix}") for t in targets]
    try:
        yield drafts
        for draft in drafts:
            with draft.open("rb+") as stream:
                os.fsync(stream.fileno())
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)
    # The netCDF library reports a full disk as a RuntimeError, and knows only the draft's name.
    except (OSError, RuntimeError) as error:
        if isinstance(error, RuntimeError) and "NetCDF" not in str(error):
            raise
        reason = getattr(error, "strerror", None) or error
        kind = type(error) if isinstance(error, OSError) else OSError
        raise kind(f"{' and '.join(map(str, targets))} could not be written: {reason}.") from error
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)


def write_table(rows: Mapping[str, Mapping[str, object]], label: str, file: Path) -> None:
    """A CSV file with a row for each name. One that a spreadsheet would run is marked as text."""
    names = [f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name for name in rows]
    with replacing(file) as (draft,):
        pd.DataFrame(list(rows.values()), pd.Index(names, name=label)).to_csv(draft)


def require_at_most(what: str, size: float, limit: int) -> None:
    if size > limit:
        raise SizeError(f"it asks for {size:.10g} {what}, over the limit of {limit}")


def require_resolution(model: EnergyBalance, most_nodes: int = MOST_NODES) -> None:
    """The sphere's mesh has a limit of its own, and modes cannot outnumber nodes."""
    nodes, size = model.nodes if isinstance(model, ZonalEBM) else 0, model.space.size
    require_at_most("nodes", nodes, most_nodes)
    require_at_most("modes × nodes", size * nodes, MOST_ENTRIES)
    patches = sum(len(part.places) for part in modules(model) if isinstance(part, Patched))
    require_at_most("patches × vertices", patches * size, 4 * MOST_ENTRIES)


def history_entries(model: EnergyBalance, step: float, age: float) -> int:
    """The numbers in the longest history that a run of this age needs, with its kernel's terms."""
    entries, size = 0, model.space.size
    for kernel in model.equation.kernels.values():
        terms = max(math.prod(value.shape) for value in parameters(kernel).values())
        if kernel.is_recursive:
            entries = max(entries, terms * size)
        else:
            entries = max(entries, lags_needed(kernel, step, age / step) * (size + terms))
    return entries
