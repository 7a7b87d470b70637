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


def race(*functions: Callable[[], Any], rounds: int = 15) -> list[float]:
    """Each function's best time in seconds after a first call. Taking turns shares the noise."""
    times = [[once(function) for function in functions] for _ in range(rounds + 1)]
    return [min(column) for column in zip(*times[1:], strict=True)]


def working_megabytes(function: Callable[..., Any], *arguments: Any) -> float:
    """The scratch memory of the compiled program."""
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e6


def in_new_process(code: str, cores: int | None = None) -> list[float]:
    """The numbers that `code` prints in a fresh interpreter, on the first `cores` cores."""
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    done = subprocess.run(
        [sys.executable, "-c", f"import os; os.sched_setaffinity(0, {allowed})\n{code}"],
        cwd=Path(__file__).parent,
        stdout=subprocess.PIPE,
        check=True,
    )
    return [float(word) for word in done.stdout.split()]
