"""The cost of the sphere's periodic state, beside that of a spin-up to the same accuracy.

Both start from the model's default state. Each is timed on its second call, after compilation.
"""

import time
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Array, Float

import jebm
from experiments.report import begin, table

ACCURACY, YEARS, STEPS = 1e-6, 60, 100

Result = TypeVar("Result")


def _timed(function: Callable[[], Result]) -> tuple[Result, Float[np.ndarray, " 2"]]:
    """The result, with the seconds on the clock and those of the CPUs."""
    jax.block_until_ready(function())
    start = np.array([time.perf_counter(), time.process_time()])
    result = jax.block_until_ready(function())
    return result, np.array([time.perf_counter(), time.process_time()]) - start


def _changes(states: Float[Array, "years vertices"]) -> Float[np.ndarray, " years-1"]:
    """The largest change at any vertex from each year to the next."""
    return np.abs(np.diff(states, axis=0)).max(axis=1)


def main() -> None:
    begin()
    model = jebm.SphereEBM(5)
    state, direct = _timed(lambda: model.equilibrium(dt=1 / STEPS))
    run, whole = _timed(lambda: model.run(YEARS, 1 / STEPS, save_every=STEPS))
    changes = _changes(run.coefficients)
    if changes[-1] > ACCURACY:
        raise SystemExit(f"The run still changes by {changes[-1]:.1e} K a year; raise YEARS.")
    # The spin-up is charged only for the years up to the first that repeats.
    years = int(np.argmax(changes <= ACCURACY)) + 1
    spin_up, cycle = whole * years / YEARS, state.cycle.coefficients
    rows = [
        ["The periodic state", f"{_changes(cycle[::STEPS])[0]:.1e}", *direct.round(2)],
        [f"A spin-up of {years} years", f"{changes[years - 1]:.1e}", *spin_up.round(2)],
        ["Ratio", "", *(direct / spin_up).round(2)],
    ]
    table(["", "Repeats to (K)", "Clock (s)", "CPU (s)"], rows)
    gap = np.abs(run.coefficients[-1] - cycle[-1]).max()
    print(f"After {YEARS} years the run is within {gap:.1e} K of the periodic state.")


if __name__ == "__main__":
    main()
