"""Timing for the benchmarks."""

import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax


def once(function: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(function())
    return time.perf_counter() - start


def race(*functions: Callable[[], Any], rounds: int = 25) -> list[float]:
    """Each function's best time in seconds after a first call. Taking turns shares the noise."""
    times = [[once(function) for function in functions] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


class Compiled:
    """A function compiled for its arguments, with the time that took and its scratch memory."""

    def __init__(self, function: Callable[..., Any], *arguments: Any) -> None:
        start = time.perf_counter()
        self._program, self._arguments = jax.jit(function).lower(*arguments).compile(), arguments
        self.seconds = time.perf_counter() - start
        self.megabytes = self._program.memory_analysis().temp_size_in_bytes / 1e6

    def __call__(self) -> Any:
        return self._program(*self._arguments)


def in_new_process(code: str, cores: int | None = None, **environment: str) -> str:
    """The last line that `code` prints in a fresh interpreter, on the first `cores` cores.

    It has the default settings for OpenBLAS's processor and for JAX's and Python's caches.
    """
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    dropped = (
        "OPENBLAS_CORETYPE",
        "OPENBLAS_L2_SIZE",
        "JAX_COMPILATION_CACHE_DIR",
        "PYTHONDONTWRITEBYTECODE",
    )
    done = subprocess.run(
        [sys.executable, "-c", f"import os; os.sched_setaffinity(0, {allowed})\n{code}"],
        cwd=Path(__file__).parents[2],
        env={name: value for name, value in os.environ.items() if name not in dropped}
        | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return done.stdout.strip().rpartition("\n")[2]
