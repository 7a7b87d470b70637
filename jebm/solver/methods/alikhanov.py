"""Alikhanov's L2-1σ scheme for a fractional time derivative, linearised as Kumar does."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PyTree

from jebm.core.parameters import Domain, Scalar, as_static
from jebm.linalg.matrices import Vector
from jebm.memory import graded
from jebm.memory.blocks import Stack
from jebm.memory.caputo import ExponentialSum, Forgetting
from jebm.memory.tracker import Averages, Kernels, Remembered, Tracker
from jebm.solver.equation import Equation, Schedule, State
from jebm.solver.methods.base import SYSTEM, Method, Problem, Trajectory
from jebm.solver.methods.linear_step import Explicit, is_light, repeated_step, single_step
from jebm.solver.methods.march import Plan, march, march_graded, stack, unstack
from jebm.solver.solution import Restart, Trend
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space

# The key of flux memory among the kernels. It sorts after any name that a user can type.
_FLUX = "\U0010ffff"


class _Carry(NamedTuple):
    u: Vector
    memory: Remembered
    averages: Averages
    trend: Trend
    # The integrals of u′ against the exponentials, up to the start of the previous step.
    integrals: Float[Array, "terms size"]


class _Row(NamedTuple):
    """What differs from step to step."""

    time: Scalar
    previous: Scalar
    step: Scalar
    # Zero for the first step, which has no past, and else one.
    has_past: Scalar
    # The weight of the new state in each kernel's memory.
    present: dict[str, Scalar]
    source: PyTree


class _GradedMemory:
    """The counterpart of `Tracker` on a graded grid."""

    def __init__(self, kernels: Kernels, times: np.ndarray, u: Vector) -> None:
        self.averages: Averages = {}
        weights = {n: graded.hat_weights(k, times, n == _FLUX) for n, k in kernels.items()}
        self.present = {name: jnp.diagonal(w, 1) for name, w in weights.items()}
        shape = (len(kernels), len(times) - 1, len(times))
        self.weights = jnp.asarray(list(weights.values()), float).reshape(shape).swapaxes(0, 1)
        before = {
            n: n != _FLUX and (k.horizon is not None or k.has_mass) for n, k in kernels.items()
        }
        self.initial = {
            name: u * (kernels[name].mass if seen else 0.0) for name, seen in before.items()
        }


class Alikhanov(Method):
    """The L2-1σ scheme with extrapolated coefficients, for any order, grid and kind of memory.

    Its order in time is min(grading · α, 2) for a solution that starts like t^α, so take
    `grading=2/α`. Without a fractional order it is Crank-Nicolson. The fractional past is a sum
    of exponentials, whose cost is linear in the steps. Kernels on a graded grid cost the square
    of the steps, which are then limited to 5,000.

    Args:
        tolerance: The relative error of that sum, for orders from 0.01 up.
    """

    tolerance: float = eqx.field(static=True)

    def __init__(self, tolerance: float = 1e-9) -> None:
        self.tolerance = as_static("tolerance", tolerance, Domain(1e-15, 1e-2))

    def unsupported(
        self, equation: Equation, space: Space, grid: TimeGrid, system: bool
    ) -> str | None:
        remembers = equation.kernels or equation.flux_memory is not None
        if remembers and grid.grading != 1 and grid.steps > graded.MOST_STEPS:
            return f"kernels on a graded grid of more than {graded.MOST_STEPS} steps"
        return SYSTEM if system else None

    def integrate(self, problem: Problem) -> Trajectory:
        equation, space, grid = problem.equation, problem.space, problem.grid
        uniform, u = grid.grading == 1, problem.past.rows[-1]
        alpha = jnp.ones(()) if equation.order is None else equation.order
        theta, lengths = 1 - alpha / 2, np.diff(grid.times)
        exponentials = ExponentialSum.of(alpha, lengths[:2].max() / 2, grid.t1, self.tolerance)
        if equation.order is None:
            exponentials = jax.tree.map(lambda column: column[:0], exponentials)

        times = problem.t0 + grid.times[:-1] + theta * lengths
        edges = problem.t0 + np.append(-lengths[0], grid.times)
        schedule = Schedule(times, problem.t0, grid.step, 0.0, edges, theta - 0.5, True)
        equation, source = equation.prepared(space, schedule)
        kernels = dict(equation.kernels)
        if equation.flux_memory is not None:
            kernels[_FLUX] = equation.flux_memory
        tracker = Tracker(
            kernels if uniform else {}, problem.past, grid.step, grid.steps, "trapezoid", _FLUX
        )
        history, dense = (
            tracker.convolution,
            _GradedMemory({} if uniform else kernels, grid.times, u),
        )
        previous = np.append(lengths[0], lengths[:-1])
        has_past = np.minimum(np.arange(grid.steps), 1.0)
        rows: Any = jax.tree.map(jnp.asarray, (previous, lengths, has_past))
        rows = _Row(times, rows[0], rows[1], rows[2], dense.present, source)

        def rate(step: Any, forgetting: Forgetting | None) -> Scalar:
            """The factor of the step's change in the fractional derivative."""
            local = jnp.exp((1 - alpha) * jnp.log(theta * step) - gammaln(2 - alpha))
            past = 0.0 if forgetting is None else jnp.sum(forgetting.weights * forgetting.bent)
            return (local + past) / step

        def stiffening(row: _Row) -> Any:
            return theta * (tracker.present | row.present).get(_FLUX, 0.0)

        def remember(
            carry: _Carry, new: Vector, row: _Row, lagged: Array
        ) -> tuple[Remembered, Averages]:
            averages = tracker.advance(carry.averages, carry.u, new)
            if uniform:
                return tracker.values(averages, new, lagged), averages
            return {
                n: past + row.present[n] * new for n, past in zip(kernels, lagged, strict=True)
            }, {}

        def advance(
            solve: Any, known: Vector | None, carry: _Carry, row: _Row, lagged: Array
        ) -> _Carry:
            trend = jax.tree.map(lambda change: change * (row.step / row.previous), carry.trend)
            seen, memory = jax.tree.map(lambda a, b: a + theta * b, (carry.u, carry.memory), trend)
            flux = None
            if memory.pop(_FLUX, None) is not None:
                unchanged = remember(carry, carry.u, row, lagged)[0][_FLUX]
                flux = theta * unchanged + (1 - theta) * carry.memory[_FLUX]
            s = State(space, row.time, seen, equation.like_memory(memory), row.source)
            change = solve(Explicit(s, carry.u, trend[0], known, flux))
            memory, averages = remember(carry, carry.u + change, row, lagged)
            trend = (change, jax.tree.map(jnp.subtract, memory, carry.memory))
            return _Carry(carry.u + change, memory, averages, trend, carry.integrals)

        first_row = jax.tree.map(lambda column: column[0], rows)
        if uniform:
            h = grid.step
            steady = exponentials.forgetting(h, h, theta * h)
            repeated = repeated_step(equation, space, theta, rate(h, steady), stiffening(first_row))
            memory = tracker.values(tracker.averages, u, history.direct(history.rows[:-1], 0))
            first_sums = history.direct(history.rows, 1)
        else:
            memory, first_sums = dense.initial, jnp.outer(dense.weights[0, :, 0], u)

        def step(state: Stack, row: _Row, lagged: Array) -> Stack:
            old = unstack(state, carry)
            if uniform:
                forgetting, solve = steady, repeated
            else:
                forgetting = exponentials.forgetting(row.previous, row.step, theta * row.step)
                solve = functools.partial(
                    single_step, equation, theta, rate(row.step, forgetting), stiffening(row)
                )
            # On the first step the predictor's slope stands in for the previous one, so that the
            # bend vanishes and the matrix is that of all later steps.
            slope = (old.trend[0] / row.previous)[None]
            integrals = (
                forgetting.kept * old.integrals
                + (row.has_past * forgetting.sloped - forgetting.bent) * slope
            )
            new = advance(solve, (forgetting.weights * integrals).sum(axis=0), old, row, lagged)
            integrals = row.has_past * (
                integrals + forgetting.bent * (new.trend[0] / row.step)[None]
            )
            return stack(new._replace(integrals=integrals))

        still = jax.tree.map(jnp.zeros_like, (u, memory))
        carry = _Carry(
            u, memory, tracker.averages, still, jnp.zeros((len(exponentials.rates), len(u)))
        )
        predictor = functools.partial(
            single_step, equation, theta, rate(lengths[0], None), stiffening(first_row)
        )
        first = stack(
            carry._replace(trend=advance(predictor, None, carry, first_row, first_sums).trend)
        )

        plan = Plan(grid.steps, problem.save_every, 1 + len(memory), is_light(equation, space))
        if kernels and not uniform:
            end = march_graded(step, first, rows, dense.weights, plan)
        else:
            end = march(step, first, rows, history, plan)
        saved = jnp.concatenate([first[None, : plan.kept], end.saved]).swapaxes(0, 1)
        coefficients, memories = unstack(saved, (u, memory))
        memories.pop(_FLUX, None)
        averages = {n: a for n, a in unstack(end.last, carry).averages.items() if n != _FLUX}
        correction = (still[0], dict.fromkeys(memories, still[0]))
        return Trajectory(
            coefficients, memories, end.failed_step, Restart(end.rows, averages, correction)
        )
