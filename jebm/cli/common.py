"""What the commands share."""

import contextlib
import functools
import glob
import importlib
import os
import re
import sys
import threading
import warnings
from pathlib import Path
from typing import Any

import jax

from jebm.staging.standalone import keep_traces_in

_UNREADABLE = "Error reading persistent compilation cache entry for '(.+?)'"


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


def _keep_compiled_programs() -> None:
    """Let later commands reuse this one's programs, unless the user has set JAX's cache up."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "jebm"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    keep_traces_in(folder)
    _discard_damaged_programs(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def _import_writers() -> None:
    for module in ("matplotlib.figure", "matplotlib.backends.backend_agg"):
        with contextlib.suppress(Exception):  # It fails again where it is needed.
            importlib.import_module(module)


@functools.cache
def _start_importing() -> None:
    threading.Thread(target=_import_writers).start()


def prepare_to_compile() -> None:
    """Reuse earlier programs, and load what draws the results while XLA leaves Python idle."""
    _keep_compiled_programs()

    def listen(event: str, *_: object, **__: object) -> None:
        if event.endswith("jaxpr_to_mlir_module_duration"):
            _start_importing()

    jax.monitoring.register_event_duration_secs_listener(listen)
