"""Linearly implicit two-step methods: one linear solve a step, however nonlinear the equation.

With δⁿ = uⁿ − uⁿ⁻¹, M the capacity's matrix and A that of diffusion and damping,

    M ((1 + κ) δⁿ − κ δⁿ⁻¹) + h A (uⁿ⁻¹ + θ δⁿ) = h f(tₙ₋₁ + θh),

where all coefficients see the extrapolated state uⁿ⁻¹ + θ δⁿ⁻¹, and Ju extrapolated likewise. The
first step takes its δ⁰ from a predictor, which makes it the corrector of Płociniczak's start.

A `TwoStep` method chooses θ and κ. Its `Formula` is the equation above, which the search for a
periodic state uses too. `Steps` adds the memory, the first step and the restart of one run.
"""

import abc
import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from jebm.core.parameters import FRACTION, Domain, Scalar, ScalarLike, as_scalar
from jebm.memory.blocks import Stack
from jebm.memory.convolution import Rows
from jebm.memory.moments import Rule
from jebm.memory.tracker import Averages, Tracker
from jebm.numerics.matrices import Vector
from jebm.solver.equation import Equation, Schedule
from jebm.solver.methods.base import Method, Problem, Trajectory
from jebm.solver.methods.linear_step import (
    Increment,
    StepInputs,
    field_inputs,
    is_light,
    of_components,
    of_unknowns,
    repeated_step,
)
from jebm.solver.methods.march import Marched, Plan, march, stack, unstack
from jebm.solver.solution import Restart
from jebm.solver.state import State, Variables, Vectors
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space

Index = int | Int[Array, ""]
Lagged = Float[Array, "kernels size"]


class Inputs(NamedTuple):
    """What a step reads: the time of its source, the source's row, and any further load."""

    time: Scalar
    row: PyTree
    load: Vector | None = None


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


class Formula(NamedTuple):
    """One step, whose time derivative takes back `recalled` · δⁿ⁻¹."""

    equation: Equation
    space: Space
    increment: Increment
    fields: Callable[[StepInputs], Vectors]
    theta: ScalarLike
    recalled: float

    def __call__(
        self, inputs: Inputs, carry: Carry, memory: Vectors | None = None
    ) -> tuple[Vector, Vectors]:
        """The changes of u and of the fields.

        The coefficients see the extrapolated carry, or in place of its Ju the given `memory`.
        """
        u, trend, ahead = carry.now.u, carry.trend, carry.ahead(self.theta)
        ahead = ahead if memory is None else ahead._replace(memory=memory)
        s = self.equation.state(self.space, inputs.time, ahead, inputs.row)
        s.before = self.equation.split(u)
        load = self.equation.load(s) if inputs.load is None else self.equation.load(s) + inputs.load
        known = -self.recalled * trend.u if self.recalled else None
        change = self.increment(StepInputs(s, u, trend.u, load, known))
        s = s.changed(implicit=u + self.theta * change)
        given = field_inputs(self.equation, s, self.theta, trend.fields, self.recalled)
        return change, self.fields(given)


class Steps:
    """The steps of one problem, with all that is prepared before the loop.

    For a run in legs, they are those that follow the steps already `taken`.

    Attributes:
        tracker: What gives each Ju.
        history: The weights of the kernels that are no recursions, and the past that they read.
        resting: The start, without a trend.
        xs: What the steps read, with a row for each and for one more.
    """

    def __init__(self, method: "TwoStep", problem: Problem, taken: Index = 0) -> None:
        self._method, self._problem = method, problem
        equation, space, steps = problem.equation, problem.space, problem.grid.steps
        h, kappa = problem.grid.step, method.theta_and_kappa()[1]
        self.tracker = Tracker(equation.kernels, problem.past, h, steps, method.rule)
        self.history = history = self.tracker.convolution
        is_fresh: bool | Array = problem.trend is None and problem.correction is None
        load = None
        if (resumed := problem.resumed) is not None:
            # The first step takes back a share of the one before, and so of its further load.
            is_first = np.arange(steps + 1) + taken == 0
            is_fresh, load = resumed.is_fresh, jnp.outer(-kappa * is_first, resumed.load)
        schedule = method.schedule(problem.t0, problem.grid, is_fresh & (taken == 0), taken)
        prepared, rows = equation.prepared(space, schedule)
        self.xs: Inputs = jax.tree.map(jnp.asarray, Inputs(schedule.times, rows, load))

        u, averages = history.rows[-1], self.tracker.averages
        memory = self.tracker.values(averages, u, history.direct(history.rows[:-1], 0))
        s = prepared.state(space, problem.t0, Variables(u, memory, {}), self.inputs(0).row)
        fields = prepared.initial_fields(s, problem.past.fields)
        self.resting = Carry.at_rest(Variables(u, memory, fields), averages)

        start = equation.state(space, problem.t0, self.resting.now)
        self._corrector = method.formula(prepared, start, h, kappa)
        # The predictor has no step before it to recall, so its κ is zero.
        self._predictor = method.formula(prepared, start, h, 0.0) if kappa else self._corrector

    @property
    def plan(self) -> Plan:
        problem, vectors = self._problem, len(jax.tree.leaves(self.resting.now))
        return Plan(problem.grid.steps, problem.save_every, vectors, self._method.is_light(problem))

    def inputs(self, index: Index | slice) -> Inputs:
        return jax.tree.map(lambda array: array[index], self.xs)

    def _advance(self, formula: Formula, carry: Carry, x: Inputs, lagged: Lagged) -> Carry:
        u, (change, changes) = carry.now.u, formula(x, carry)
        averages = self.tracker.advance(carry.averages, u, u + change)
        memory = self.tracker.values(averages, u + change, lagged)
        return carry.stepped(change, memory, averages, changes)

    def predicted(self, carry: Carry, x: Inputs, lagged: Lagged) -> Variables:
        """A guess of the trend where no earlier step gives it: the change over a step from rest."""
        return self._advance(self._predictor, Carry.at_rest(*carry[:2]), x, lagged).trend

    def advanced(self, carry: Carry, x: Inputs, lagged: Lagged) -> Carry:
        """One whole step."""
        once = functools.partial(self._advance, self._corrector, x=x, lagged=lagged)
        return self._method.completed(once, carry)

    def _predicted_at(self, carry: Carry, past: Rows, index: Index) -> Variables:
        return self.predicted(carry, self.inputs(index), self.history.direct(past, index + 1))

    def first_state(self) -> Stack:
        problem, correction = self._problem, self._problem.correction
        trend = problem.trend or self._predicted_at(self.resting, self.history.rows, 0)
        if (resumed := problem.resumed) is not None:
            trend = jax.tree.map(lambda guess: jnp.where(resumed.has_trend, 0.0, guess), trend)
        if correction is not None and correction.fields.keys() == trend.fields.keys():
            trend = jax.tree.map(jnp.add, trend, correction)
        return stack(self.resting._replace(trend=trend))

    def step(self, state: Stack, x: Inputs, lagged: Lagged) -> Stack:
        return stack(self.advanced(unstack(state, self.resting), x, lagged))

    def restart(self, state: Stack, rows: Rows, steps: Index) -> Restart:
        """What a later run needs, after so many steps that ended in this state and these rows."""
        last = unstack(state, self.resting)
        # A source that is undefined beyond the last time must not spoil a later run.
        predicted = jax.tree.map(jnp.nan_to_num, self._predicted_at(last, rows, steps))
        return Restart(rows, last.averages, jax.tree.map(jnp.subtract, last.trend, predicted))


def saved_variables(first: Stack, end: Marched, like: Variables) -> Variables:
    """The start and the saved steps of a march whose states begin with the variables."""
    rows = jnp.concatenate([first[None, : end.saved.shape[1]], end.saved])
    return unstack(rows.swapaxes(0, 1), like)


class TwoStep(Method):
    """The base of the methods of this form. `rule` is the product rule for their memory."""

    rule: eqx.AbstractVar[Rule]

    def __check_init__(self) -> None:
        if self.rule not in ("trapezoid", "rectangle"):
            raise ValueError(f"rule must be 'trapezoid' or 'rectangle', but is {self.rule!r}.")

    @abc.abstractmethod
    def theta_and_kappa(self) -> tuple[ScalarLike, float]: ...

    def completed(self, advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """One whole step, from the linear step that extrapolates by the carry's trend."""
        return advance(carry)

    def unsupported(self, equation: Equation, space: Space, grid: TimeGrid) -> str | None:
        if equation.order is not None:
            return "a fractional order"
        if equation.flux_memory is not None:
            return "flux_memory"
        return "a graded grid" if grid.grading != 1 else None

    def is_light(self, problem: Problem) -> bool:
        return is_light(problem.equation, problem.space)

    def reads_start(self, equation: Equation) -> bool:
        """Whether its matrices depend on the state in which the run began."""
        return False

    def linear_step(
        self, start: State, rate: float, is_rare: bool, equation: Equation
    ) -> Increment:
        """The map to δ of one component. The run begins in the state `start`."""
        return repeated_step(
            equation, start.space, self.theta_and_kappa()[0], rate, is_rare=is_rare
        )

    def schedule(
        self, t0: Scalar, grid: TimeGrid, is_fresh: bool | Bool[Array, ""], taken: Index = 0
    ) -> Schedule:
        """When the grid's steps, and one more, take the source, after `taken` steps from `t0`."""
        (theta, kappa), h = self.theta_and_kappa(), grid.step
        times = t0 + (jnp.arange(grid.steps + 1.0) + taken + theta) * h
        edges = t0 + (jnp.arange(-1.0, grid.steps + 2) + taken) * h
        return Schedule(times, t0, h, kappa, edges, kappa, is_fresh, taken)

    def formula(self, equation: Equation, start: State, h: float, kappa: float) -> Formula:
        """The step of length `h`. One with another κ than the method's is a predictor."""
        (theta, own), rate = self.theta_and_kappa(), (1 + kappa) / h
        build = functools.partial(self.linear_step, start, rate, kappa != own)
        increment = of_unknowns(equation, build)
        fields = of_components(equation.field_equations(start.field_coefficients), build)
        return Formula(equation, start.space, increment, fields, theta, kappa / h)

    def integrate(self, problem: Problem) -> Trajectory:
        steps = Steps(self, problem)
        first = steps.first_state()
        end = march(steps.step, first, steps.inputs(slice(-1)), steps.history, steps.plan)
        restart = steps.restart(end.last, end.rows, problem.grid.steps)
        saved = saved_variables(first, end, steps.resting.now)
        return Trajectory(saved, end.failed_step, restart)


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
