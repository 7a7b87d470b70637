"""What the commands share."""

import contextlib
import functools
import importlib
import os
import sys
import threading
from pathlib import Path

import jax

from jebm.staging.disk import keep_programs_on_disk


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


def _import_writers() -> None:
    for module in ("matplotlib.figure", "matplotlib.backends.backend_agg"):
        with contextlib.suppress(Exception):  # It fails again where it is needed.
            importlib.import_module(module)


@functools.cache
def _start_importing() -> None:
    threading.Thread(target=_import_writers).start()


def prepare_to_compile() -> None:
    """Reuse earlier programs, and load what draws the results while XLA leaves Python idle."""
    keep_programs_on_disk()

    def listen(event: str, *_: object, **__: object) -> None:
        if event.endswith("jaxpr_to_mlir_module_duration"):
            _start_importing()

    jax.monitoring.register_event_duration_secs_listener(listen)
