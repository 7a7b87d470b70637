"""The commands' cache, which spares a later command the tracing and the compiling.

Compiled programs go into JAX's own persistent cache. That is found by a program's text, so JAX must
still trace it, which takes as long as compiling does. So the traces of jebm's own code are stored
too, each under a hash of all that went into it: the function's structure, every file of jebm, and
the versions of the libraries. A damaged file of either kind is made again.
"""

import contextlib
import functools
import glob
import hashlib
import os
import pickle
import re
import uuid
import warnings
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy

# Where traces are kept. Only the commands name a folder.
_folder: Path | None = None
_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"
_CHECKSUM = hashlib.sha256().digest_size


def _discard_damaged_programs(folder: Path) -> None:
    """JAX warns of a program that it cannot read, and compiles it, but overwrites no file.

    So the file is deleted at that warning, and JAX then stores the new program in its place.
    """
    show = warnings.showwarning

    def discard_or_show(message: Warning | str, *place: Any, **more: Any) -> None:
        if damaged := re.match(_UNREADABLE, str(message)):
            # The warning names the function, and not which of its programs it was.
            for file in folder.glob(f"{glob.escape(damaged[1])}-*"):
                with contextlib.suppress(OSError):
                    file.unlink()
        else:
            show(message, *place, **more)

    warnings.filterwarnings("always", _UNREADABLE)
    warnings.showwarning = discard_or_show


def keep_programs_on_disk() -> None:
    """Let later commands reuse this one's programs, unless the user has set JAX's cache up."""
    global _folder
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jebm"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    _folder = folder
    _discard_damaged_programs(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def is_in_use() -> bool:
    return _folder is not None


@functools.cache
def _code() -> bytes:
    digest = hashlib.sha256(repr([m.__version__ for m in (jax, eqx, np, scipy)]).encode())
    for file in sorted(Path(__file__).parents[1].rglob("*")):
        if file.is_file() and file.suffix != ".pyc":
            digest.update(file.read_bytes())
    return digest.digest()


def _read(file: Path) -> bytes | None:
    try:
        content = file.read_bytes()
    except OSError:
        return None
    # The name is in the checksum, so one trace cannot stand in for another.
    checksum, rest = content[:_CHECKSUM], content[_CHECKSUM:]
    return rest if hashlib.sha256(file.name.encode() + rest).digest() == checksum else None


def _write(file: Path, content: bytes) -> None:
    draft = file.with_name(f".{uuid.uuid4().hex}")
    with contextlib.suppress(OSError):
        try:
            draft.write_bytes(hashlib.sha256(file.name.encode() + content).digest() + content)
            os.replace(draft, file)
        finally:
            draft.unlink(missing_ok=True)


def load_or_make(key: Hashable, make: Callable[[], bytes]) -> bytes:
    """What `make` gives, from the folder if an earlier process made it for an equal `key`."""
    assert _folder is not None
    settings = (jax.default_backend(), sorted(map(repr, jax.config.values.items())))
    # The pickle is only hashed, and never loaded.
    file = _folder / f"trace-{hashlib.sha256(_code() + pickle.dumps((key, settings))).hexdigest()}"
    if (content := _read(file)) is None:
        _write(file, content := make())
    return content
