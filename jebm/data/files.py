"""Opening users' files safely, and writing files so that a failure loses nothing."""

import contextlib
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import xarray as xr

PathLike = str | os.PathLike[str]

TEXT_LIMIT = 20 * 2**20
NETCDF_LIMIT = 2 * 2**30


def existing(path: PathLike) -> Path:
    file = Path(path).expanduser()
    if not file.exists():
        raise FileNotFoundError(f"There is no file {file}.")
    if not file.is_file():
        raise ValueError(f"{file} is not a file.")
    return file


def require_size(file: Path, size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"{file} holds {size / 2**20:.0f} MB, over the limit of {limit >> 20} MB.")


def is_netcdf(file: Path) -> bool:
    with file.open("rb") as stream:
        return stream.read(4) in (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")


def load_netcdf(file: Path, limit: int = NETCDF_LIMIT) -> xr.Dataset:
    """The whole file in memory, with its times left as numbers."""
    if not is_netcdf(file):
        raise ValueError(f"{file} is not a netCDF file.")
    require_size(file, file.stat().st_size, limit)
    with file.open("rb") as stream:
        # The netCDF library reads the missing end of a truncated classic file as zeros.
        classic = stream.read(4) in (b"CDF\x01", b"CDF\x02")
    reader: dict[str, Any] = (
        {"engine": "scipy", "mmap": False} if classic else {"engine": "netcdf4"}
    )
    try:
        with xr.open_dataset(file, decode_times=False, decode_timedelta=False, **reader) as dataset:
            loaded = dataset.load() if dataset.nbytes <= limit else dataset
    except (OSError, MemoryError, RuntimeError, LookupError, TypeError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ValueError(f"{file} is truncated or damaged ({reason}).") from error
    require_size(file, loaded.nbytes, limit)
    return loaded


@contextlib.contextmanager
def replacing(*paths: PathLike) -> Iterator[list[Path]]:
    """Temporary files that take the places of `paths` once all of them are written."""
    targets = [Path(path).expanduser().resolve() for path in paths]
    for target in targets:
        if target.is_dir():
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
    finally:
        for draft in drafts:
            draft.unlink(missing_ok=True)
