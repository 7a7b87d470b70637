"""A plain call's run as legs of one compiled program, which a loop in Python drives.

The program does not depend on the run's length, so no new length compiles anything. Between legs
the loop can show its progress and be interrupted. Under a transform a run is one program instead.

A leg is compiled for a fixed most number of steps, and is told how many of them to take. It hands
the next leg its last state and the rows that the kernels still remember, so the steps are those of
an unbroken run.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from fractions import Fraction
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jebm.core.arrays import as_numpy
from jebm.core.messages import progress_bar
from jebm.memory.blocks import Stack
from jebm.memory.convolution import Rows
from jebm.memory.tracker import lags_needed
from jebm.numerics.matrices import Vector
from jebm.solver.equation import Equation, Source
from jebm.solver.methods.base import Method, Problem, Trajectory
from jebm.solver.methods.march import march_partly, unstack
from jebm.solver.methods.two_step import Steps, TwoStep
from jebm.solver.solution import Restart
from jebm.solver.state import Variables
from jebm.solver.step_state import Layout
from jebm.solver.time_grid import TimeGrid, saved_steps
from jebm.staging.capture import call_compiled, capture, holds_user_code, under_transform

# Every leg prepares its matrices and its weights again, which so many steps repay.
_FEWEST_STEPS, _USUAL_STEPS = 400, 10_000
# But even a short run allocates a whole leg and a row for every lag, so there are limits.
_MOST_NUMBERS, _MOST_UNKNOWNS = 4_000_000, 50_000
_ALIGNMENT = 64


class _Position(NamedTuple):
    """Where a leg begins, after `taken` steps. The first leg ignores `state`, and makes its own."""

    taken: Int[Array, ""]
    steps: Int[Array, ""]
    state: Stack
    rows: Rows


class _Leg(NamedTuple):
    first: Variables
    # With a row for each step that a leg can take, of which only the first are filled.
    steps: Variables
    last: Stack
    restart: Restart
    failed_step: Int[Array, ""]
    is_valid: Bool[Array, ""]


def _lags(equation: Equation, step: float) -> float:
    """The most past steps that a kernel reads: without a horizon all, which no leg can hold."""
    convolved = (kernel for kernel in equation.kernels.values() if not kernel.is_recursive)
    return max(
        (math.inf if k.horizon is None else lags_needed(k, step, 0) for k in convolved), default=0
    )


def _most_steps(problem: Problem) -> int:
    return max(_MOST_NUMBERS // problem.past.rows.shape[1] // 8 * 8, _FEWEST_STEPS)


def goes_in_legs(method: Method, problem: Problem) -> bool:
    equation = problem.equation
    if under_transform() or jax.config.values["jax_disable_jit"]:
        return False
    return (
        isinstance(method, TwoStep)
        and problem.past.rows.shape[1] <= _MOST_UNKNOWNS
        and _lags(equation, problem.grid.step) <= _most_steps(problem)
        and not (isinstance(equation.source, Source) and equation.source.needs_whole_schedule)
    )


def _leg(method: TwoStep, problem: Problem, at: _Position) -> _Leg:
    run = Steps(method, problem, at.taken)
    state = jnp.where(at.taken == 0, run.first_state(), at.state)
    run.history = dataclasses.replace(run.history, rows=at.rows)
    xs, like = run.inputs(slice(-1)), run.resting.now
    end = march_partly(run.step, state, xs, run.history, run.plan, at.steps)
    steps = jax.tree.unflatten(jax.tree.structure(like), end.saved)
    restart = run.restart(end.last, end.rows, at.steps)
    first = unstack(state[: len(end.saved)], like)
    return _Leg(first, steps, end.last, restart, end.failed_step, problem.is_valid(method))


def _program(method: TwoStep, problem: Problem, like: _Position) -> Callable[[_Position], _Leg]:
    """A user's code is traced once for all legs."""
    if not holds_user_code((method, problem)):
        return functools.partial(call_compiled, jax.tree_util.Partial(_leg), method, problem)
    captured = capture(_leg, method, problem, like)
    arrays = jax.tree.leaves(eqx.filter((method, problem), eqx.is_array))
    return functools.partial(call_compiled, captured, arrays)


def _rounded_step(grid: TimeGrid, t0: float) -> float:
    """The step as a simple fraction. As a length over a count, its last digit would vary with the
    length, and each variant would be compiled anew.
    """
    simple = float(Fraction(grid.step).limit_denominator(10**6))
    is_same = abs(simple - grid.step) * grid.steps <= 4 * math.ulp(abs(t0) + grid.t1)
    return simple if is_same else grid.step


def _start(problem: Problem, lags: int) -> _Position:
    layout = Layout.of(problem.equation, problem.space, problem.grid.step)
    # A state holds each variable and its trend, and an average for each exponential.
    averages = sum(terms for _, terms in layout.kernels)
    vectors = 2 * (1 + len(layout.kernels) + len(layout.fields)) + averages
    rows = np.asarray(problem.past.rows)[-(lags + 1) :]
    # The past is constant before its oldest row.
    rows = np.pad(rows, ((lags + 1 - len(rows), 0), (0, 0)), mode="edge")
    start: PyTree = (
        np.int32(0),
        np.int32(0),
        np.zeros_like(rows, shape=(vectors, rows.shape[1])),
        rows,
    )
    return _Position(*start)


def _room(count: int, first: Vector) -> Float[np.ndarray, "saved size"]:
    """For so many rows like the first. JAX adopts memory without a copy if it is aligned."""
    raw = np.empty(count * first.nbytes + _ALIGNMENT, np.uint8)
    aligned = raw[-raw.ctypes.data % _ALIGNMENT :][: count * first.nbytes]
    rows = aligned.view(first.dtype).reshape(count, -1)
    rows[0] = first
    return rows


def in_legs(method: Method, problem: Problem, progress: bool) -> tuple[Trajectory, Bool[Array, ""]]:
    """The run in NumPy's arrays, and whether its numbers were all in range."""
    assert isinstance(method, TwoStep)
    grid, step = problem.grid, _rounded_step(problem.grid, float(problem.t0))
    lags = int(_lags(problem.equation, step))
    length = max(min(_most_steps(problem), _USUAL_STEPS), lags)
    one = dataclasses.replace(problem, grid=TimeGrid(length * step, length), save_every=1)
    at = _start(problem, lags)
    program, wanted = _program(method, one, at), saved_steps(grid.steps, problem.save_every)

    def take(taken: int, at: _Position) -> _Leg:
        counts: PyTree = np.int32(taken), np.int32(min(length, grid.steps - taken))
        return program(at._replace(taken=counts[0], steps=counts[1]))

    # The first leg is compiled too, which is no progress to show.
    leg, failed = take(0, at), grid.steps + 1
    saved = jax.tree.map(functools.partial(_room, len(wanted)), leg.first)
    with progress_bar(progress and grid.steps > length, "running", grid.steps) as bar:
        for taken in range(0, grid.steps, length):
            if taken:
                leg = take(taken, at._replace(state=leg.last, rows=leg.restart.rows))
            steps = min(length, grid.steps - taken)
            here = slice(*np.searchsorted(wanted, [taken, taken + steps], "right"))
            for room, rows in zip(*map(jax.tree.leaves, (saved, leg.steps)), strict=True):
                np.take(np.asarray(rows), wanted[here] - taken - 1, 0, room[here], mode="clip")
            if (own := int(leg.failed_step)) <= steps:
                failed = min(failed, taken + own)
            bar.update(steps)

    known = len(problem.past.rows) + grid.steps
    restart = dataclasses.replace(leg.restart, rows=as_numpy(leg.restart.rows)[-known:])
    return Trajectory(saved, failed, restart), leg.is_valid  # type: ignore[arg-type]
