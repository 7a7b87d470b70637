"""Richardson extrapolation of whole BDF2 runs.

The error of a run is a series in its step. So a weighted sum of runs with different steps cancels
the leading terms, and is as stable as each run is.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jebm.core.parameters import as_count
from jebm.memory.convolution import Rows
from jebm.memory.tracker import Past
from jebm.solver.equation import Equation
from jebm.solver.methods.base import Method, Problem, Trajectory
from jebm.solver.methods.two_step import BDF2
from jebm.solver.solution import Restart
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space

_MOST_LEVELS = 4


def _interpolated(rows: Rows, factor: int) -> Rows:
    """`factor` rows to each step, on the cubics through the nearest four."""
    count, position = min(4, len(rows)), np.arange(factor * (len(rows) - 1) + 1) / factor
    first = np.clip(position.astype(int) - 1, 0, len(rows) - count)
    powers = np.vander(position - first, count)
    shares = powers @ np.linalg.inv(np.vander(np.arange(count), count))
    return jnp.stack([shares[:, k, None] * rows[first + k] for k in range(count)]).sum(axis=0)


def _refined(problem: Problem, factor: int) -> Problem:
    """The same problem with `factor` steps in place of each, and with the same saved times."""
    past, grid = problem.past, problem.grid
    return dataclasses.replace(
        problem,
        past=Past(_interpolated(past.rows, factor), past.averages, factor * past.age, past.fields),
        trend=None,
        correction=None,
        resumed=None,
        grid=grid.changed(steps=factor * grid.steps),
        save_every=factor * problem.save_every,
    )


class Richardson(Method):
    """`BDF2` runs with the step h, h/2, h/3 and so on, combined so that leading errors cancel.

    Take it for errors below about 10⁻⁴. After the first few steps the order is `levels` + 1, and
    3 or more with memory. That needs a smooth solution and past, and delays and horizons that are
    whole numbers of steps; otherwise the order stays 2.

    Args:
        levels: The number of runs, from 2 to 4. Each is compiled, and they cost 3, 6 or 10 times
            as much as the first.
    """

    levels: int = eqx.field(static=True)
    takes_noise: ClassVar[bool] = False

    def __init__(self, levels: int = 3) -> None:
        self.levels = as_count("levels", levels, 2, _MOST_LEVELS)

    def unsupported(self, equation: Equation, space: Space, grid: TimeGrid) -> str | None:
        return BDF2().unsupported(equation, space, grid)

    def integrate(self, problem: Problem) -> Trajectory:
        factors = range(1, self.levels + 1)
        # The shares add up to one, and cancel the powers of the step from the second on.
        powers = np.array([0, *range(2, self.levels + 1)])[:, None]
        shares = np.linalg.inv(np.array(factors, float) ** -powers)[:, 0].tolist()
        runs = [BDF2().integrate(_refined(problem, factor)) for factor in factors]

        def correction(coarse: Array, *finer: Array) -> Array:
            parts = [share * (a - coarse) for share, a in zip(shares[1:], finer, strict=True)]
            return sum(parts[1:], parts[0])

        def combined(trees: list[PyTree]) -> PyTree:
            return jax.tree.map(lambda *arrays: arrays[0] + correction(*arrays), *trees)

        # A finer run may end its rows less than a step short of the first one's oldest.
        pairs = list(zip(runs, factors, strict=True))
        newest = [run.restart.rows[::-factor] for run, factor in pairs]
        shared = min(map(len, newest))
        change = correction(*(rows[:shared] for rows in newest))
        rows = newest[0] + jnp.pad(change, ((0, len(newest[0]) - shared), (0, 0)), mode="edge")
        restart = Restart(
            rows[::-1],
            combined([run.restart.averages for run in runs]),
            jax.tree.map(jnp.zeros_like, runs[0].restart.correction),
        )
        failed = jnp.stack([-(-run.failed_step // factor) for run, factor in pairs]).min()
        return Trajectory(combined([run.saved for run in runs]), failed, restart)
