"""Linearly implicit two-step methods: one linear solve a step, however nonlinear the equation.

With δⁿ = uⁿ − uⁿ⁻¹, M the capacity's matrix and A that of diffusion and damping,

    M ((1 + κ) δⁿ − κ δⁿ⁻¹) + h A (uⁿ⁻¹ + θ δⁿ) = h f(tₙ₋₁ + θh),

where all coefficients see the extrapolated state uⁿ⁻¹ + θ δⁿ⁻¹, and Ju extrapolated likewise.
The first step takes its δ⁰ from a predictor, which makes it the corrector of Płociniczak's start.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jebm.core.parameters import FRACTION, Domain, Scalar, ScalarLike, as_scalar
from jebm.linalg.matrices import Vector
from jebm.memory.blocks import Stack
from jebm.memory.convolution import Rows
from jebm.memory.moments import Rule
from jebm.memory.tracker import Averages, Tracker
from jebm.solver.equation import Equation, Schedule
from jebm.solver.methods.base import SYSTEM, Method, Problem, Trajectory
from jebm.solver.methods.fields import FieldStep
from jebm.solver.methods.linear_step import Explicit, is_light, repeated_step
from jebm.solver.methods.march import Marched, Plan, march, stack, unstack
from jebm.solver.solution import Restart
from jebm.solver.state import Variables, Vectors
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space


class Carry(NamedTuple):
    """What a step hands to the next. The `trend` is the change over the last step."""

    now: Variables
    averages: Averages
    trend: Variables

    def ahead(self, share: ScalarLike) -> Variables:
        """The variables extrapolated by this share of a step."""
        return jax.tree.map(lambda a, change: a + share * change, self.now, self.trend)

    def stepped(
        self, change: Vector, memory: Vectors, averages: Averages, field_changes: Vectors
    ) -> "Carry":
        fields = jax.tree.map(jnp.add, self.now.fields, field_changes)
        trend = Variables(
            change, jax.tree.map(jnp.subtract, memory, self.now.memory), field_changes
        )
        return Carry(Variables(self.now.u + change, memory, fields), averages, trend)

    @classmethod
    def at_rest(cls, now: Variables, averages: Averages) -> "Carry":
        return cls(now, averages, jax.tree.map(jnp.zeros_like, now))


def saved_variables(first: Stack, end: Marched, like: Variables) -> Variables:
    """The start and the saved steps of a march whose states begin with the variables."""
    rows = jnp.concatenate([first[None, : end.saved.shape[1]], end.saved])
    return unstack(rows.swapaxes(0, 1), like)


class TwoStep(Method):
    rule: eqx.AbstractVar[Rule]

    def __check_init__(self) -> None:
        if self.rule not in ("trapezoid", "rectangle"):
            raise ValueError(f"rule must be 'trapezoid' or 'rectangle', but is {self.rule!r}.")

    @abc.abstractmethod
    def theta_and_kappa(self) -> tuple[ScalarLike, float]: ...

    def completed(self, advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """One whole step, from the linear step that extrapolates by the carry's trend."""
        return advance(carry)

    def unsupported(
        self, equation: Equation, space: Space, grid: TimeGrid, system: bool
    ) -> str | None:
        if system:
            return SYSTEM
        if equation.order is not None:
            return "a fractional order"
        if equation.flux_memory is not None:
            return "flux_memory"
        return "a graded grid" if grid.grading != 1 else None

    def integrate(self, problem: Problem) -> Trajectory:
        equation, space, grid = problem.equation, problem.space, problem.grid
        h, steps = grid.step, grid.steps
        theta, kappa = self.theta_and_kappa()
        tracker = Tracker(equation.kernels, problem.past, h, steps, self.rule)
        history = tracker.convolution
        times = problem.t0 + (jnp.arange(steps + 1.0) + theta) * h
        edges = problem.t0 + jnp.arange(-1.0, steps + 2) * h
        is_fresh = problem.trend is None and problem.correction is None
        schedule = Schedule(times, problem.t0, h, kappa, edges, kappa, is_fresh)
        equation, rows = equation.prepared(space, schedule)
        corrector = repeated_step(equation, space, theta, (1 + kappa) / h)
        predictor = repeated_step(equation, space, theta, 1 / h) if kappa else corrector
        fields = FieldStep(equation, space)

        def inputs(index: int | slice) -> PyTree:
            return jax.tree.map(lambda array: array[index], (times, rows))

        def advance(
            is_predictor: bool, carry: Carry, x: PyTree, lagged: Float[Array, "kernels size"]
        ) -> Carry:
            s, u = equation.state(space, x[0], carry.ahead(theta), x[1]), carry.now.u
            s.before = u
            known = -kappa / h * carry.trend.u if kappa else None
            increment, recalled = (predictor, 0.0) if is_predictor else (corrector, kappa / h)
            change = increment(Explicit(s, u, carry.trend.u, known))
            averages = tracker.advance(carry.averages, u, u + change)
            s = s.changed(implicit=u + theta * change)
            changes = fields.changes(s, theta, 1 / h + recalled, carry.trend.fields, recalled)
            return carry.stepped(
                change, tracker.values(averages, u + change, lagged), averages, changes
            )

        def predict(carry: Carry, past: Rows, index: int) -> Variables:
            resting = Carry.at_rest(carry.now, carry.averages)
            return advance(True, resting, inputs(index), history.direct(past, index + 1)).trend

        u = history.rows[-1]
        memory = tracker.values(tracker.averages, u, history.direct(history.rows[:-1], 0))
        s = equation.state(space, problem.t0, Variables(u, memory, {}), inputs(0)[1])
        now = Variables(u, memory, equation.initial_fields(s, problem.past.fields))
        carry = Carry.at_rest(now, tracker.averages)
        trend = problem.trend or predict(carry, history.rows, 0)
        if problem.correction is not None and problem.correction.fields.keys() == now.fields.keys():
            trend = jax.tree.map(jnp.add, trend, problem.correction)

        def step(state: Stack, x: PyTree, lagged: Float[Array, "kernels size"]) -> Stack:
            once = functools.partial(advance, False, x=x, lagged=lagged)
            return stack(self.completed(once, unstack(state, carry)))

        first = stack(carry._replace(trend=trend))
        plan = Plan(steps, problem.save_every, len(jax.tree.leaves(now)), is_light(equation, space))
        end = march(step, first, inputs(slice(steps)), history, plan)

        last = unstack(end.last, carry)
        # A source that is undefined beyond the last time must not spoil a later run.
        predicted = jax.tree.map(jnp.nan_to_num, predict(last, end.rows, steps))
        restart = Restart(
            end.rows, last.averages, jax.tree.map(jnp.subtract, last.trend, predicted)
        )
        return Trajectory(saved_variables(first, end, now), end.failed_step, restart)


class Theta(TwoStep):
    """Płociniczak's weighted scheme with extrapolated coefficients.

    It is second order for θ = ½ (Crank-Nicolson) with the trapezoid rule, and first order
    otherwise; θ = 1 is backward Euler. Crank-Nicolson has the smallest error on smooth problems
    but does not damp stiff modes: take `BDF2` for rough data or sources.

    Args:
        theta: The weight of the new step, from 0 to 1. Below ½ the step must be short.
        rule: The product rule for memory: "trapezoid" or the first-order "rectangle".
    """

    theta: Scalar
    rule: Rule = eqx.field(static=True)

    def __init__(self, theta: ScalarLike = 0.5, rule: Rule = "trapezoid") -> None:
        self.theta = as_scalar("theta", theta)
        self.rule = rule

    def ranges(self) -> dict[str, Domain]:
        return {"theta": FRACTION}

    def theta_and_kappa(self) -> tuple[ScalarLike, float]:
        return self.theta, 0.0


class BDF2(TwoStep):
    """The second-order backward difference with extrapolated coefficients.

    It damps stiff modes, so it does not ring, and it is the climate models' default.
    """

    rule: Rule = eqx.field(static=True, default="trapezoid", init=False, repr=False)

    def theta_and_kappa(self) -> tuple[ScalarLike, float]:
        return 1.0, 0.5
