"""Alikhanov's L2-1σ scheme for a fractional time derivative, linearised as Kumar does.

Caputo's derivative of order α is an integral of u′ over the whole past. The scheme takes the
equation at the share θ = 1 − α/2 of each step, where it is of second order. The present step's part
of the integral enters the matrix, and the earlier part is a sum of exponentials (see
memory/caputo.py). Coefficients see an extrapolated state, so each step is one linear solve.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, PyTree

from jebm.core.parameters import Domain, Scalar, ScalarLike, as_static
from jebm.memory import graded
from jebm.memory.blocks import Stack, Step
from jebm.memory.caputo import ExponentialSum, Forgetting
from jebm.memory.tracker import Averages, Kernels, Tracker
from jebm.numerics.matrices import Vector
from jebm.solver.equation import Equation, Schedule
from jebm.solver.methods.base import Method, Problem, Trajectory
from jebm.solver.methods.linear_step import (
    Builder,
    Increment,
    StepInputs,
    field_inputs,
    is_light,
    of_components,
    of_unknowns,
    repeated_step,
    single_step,
)
from jebm.solver.methods.march import Marched, Plan, march, march_graded, stack, unstack
from jebm.solver.methods.two_step import Carry, saved_variables
from jebm.solver.solution import Restart
from jebm.solver.state import State, Variables, Vectors
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space

# The integrals of u′ against the exponentials, up to the start of the previous step.
Integrals = Float[Array, "terms size"]

# The name of flux memory among the kernels, which no name that a user can type equals.
_FLUX = "\0flux"


class _Row(NamedTuple):
    """What differs from step to step."""

    time: Scalar
    previous: Scalar
    step: Scalar
    # Zero for the first step, which has no past, and else one.
    has_past: Scalar
    # On a graded grid, the weight of the new state in each kernel's memory.
    present: dict[str, Scalar]
    source: PyTree


class _UniformMemory:
    """The kernels on a uniform grid, where all steps share their weights."""

    def __init__(self, kernels: Kernels, problem: Problem) -> None:
        grid = problem.grid
        self._tracker = Tracker(kernels, problem.past, grid.step, grid.steps, "trapezoid", _FLUX)
        self._history = history = self._tracker.convolution
        self.averages = self._tracker.averages
        self.present: dict[str, Array] = {}
        before = history.direct(history.rows[:-1], 0)
        self.initial = self._tracker.values(self.averages, history.rows[-1], before)
        self.first_sums = history.direct(history.rows, 1)

    def flux_weight(self, row: _Row) -> ScalarLike:
        return self._tracker.present.get(_FLUX, 0.0)

    def after(self, carry: Carry, new: Vector, row: _Row, sums: Array) -> tuple[Vectors, Averages]:
        averages = self._tracker.advance(carry.averages, carry.now.u, new)
        return self._tracker.values(averages, new, sums), averages

    def march(self, step: Step, first: Stack, rows: _Row, plan: Plan) -> Marched:
        return march(step, first, rows, self._history, plan)


class _GradedMemory:
    """The same on a graded grid, where each step has weights of its own."""

    def __init__(self, kernels: Kernels, problem: Problem) -> None:
        times, u = problem.grid.times, problem.past.rows[-1]
        weights = {n: graded.hat_weights(k, times, n == _FLUX) for n, k in kernels.items()}
        self._names, self._weights = list(weights), jnp.stack(list(weights.values()), axis=1)
        self.averages: Averages = {}
        self.present = {name: jnp.diagonal(w, 1) for name, w in weights.items()}
        sees_past = (n for n, k in kernels.items() if n != _FLUX and (k.horizon or k.has_mass))
        masses = {name: kernels[name].mass for name in sees_past}
        self.initial = {name: u * masses.get(name, 0.0) for name in kernels}
        self.first_sums = jnp.outer(self._weights[0, :, 0], u)

    def flux_weight(self, row: _Row) -> ScalarLike:
        return row.present.get(_FLUX, 0.0)

    def after(self, carry: Carry, new: Vector, row: _Row, sums: Array) -> tuple[Vectors, Averages]:
        pairs = zip(self._names, sums, strict=True)
        return {name: past + row.present[name] * new for name, past in pairs}, {}

    def march(self, step: Step, first: Stack, rows: _Row, plan: Plan) -> Marched:
        return march_graded(step, first, rows, self._weights, plan)


class _Solvers(NamedTuple):
    u: Increment
    fields: Callable[[StepInputs], Vectors]


class _Steps:
    """The steps of one problem. A state is a `Carry` and the integrals of the fractional past."""

    def __init__(self, problem: Problem, tolerance: float) -> None:
        equation, self.space, grid = problem.equation, problem.space, problem.grid
        self.alpha = jnp.ones(()) if equation.order is None else equation.order
        self.theta = theta = 1 - self.alpha / 2
        lengths = np.diff(grid.times)
        self.exponentials = ExponentialSum.of(self.alpha, lengths[:2].max() / 2, grid.t1, tolerance)
        if equation.order is None:
            self.exponentials = jax.tree.map(lambda column: column[:0], self.exponentials)

        kernels = dict(equation.kernels)
        if equation.flux_memory is not None:
            kernels[_FLUX] = equation.flux_memory
        is_graded = kernels and grid.grading != 1
        self.memory = (_GradedMemory if is_graded else _UniformMemory)(kernels, problem)

        times = problem.t0 + grid.times[:-1] + theta * lengths
        edges = problem.t0 + np.append(-lengths[0], grid.times)
        schedule = Schedule(times, problem.t0, grid.step, 0.0, edges, theta - 0.5, True)
        self.equation, source = equation.prepared(self.space, schedule)
        columns = np.append(lengths[0], lengths[:-1]), lengths, np.arange(grid.steps) > 0
        previous, step, has_past = (jnp.asarray(column, float) for column in columns)
        self.rows = _Row(times, previous, step, has_past, self.memory.present, source)
        self.first_row: _Row = jax.tree.map(lambda column: column[0], self.rows)

        now = Variables(problem.past.rows[-1], self.memory.initial, {})
        s = self._state(now, problem.t0, self.first_row)
        self._start = now._replace(fields=self.equation.initial_fields(s, problem.past.fields))

        # On a uniform grid all steps have one matrix, which is factorised once.
        self._shared = None
        if grid.grading == 1:
            forgetting = self.exponentials.forgetting(grid.step, grid.step, theta * grid.step)
            self._shared = forgetting, self._solvers(self.first_row, forgetting, is_shared=True)

    def _system(self, row: _Row, forgetting: Forgetting | None) -> tuple[Scalar, Scalar, Scalar]:
        """θ, and the factors of the step's change in the fractional derivative and in the flux."""
        local = jnp.exp((1 - self.alpha) * jnp.log(self.theta * row.step) - gammaln(2 - self.alpha))
        past = 0.0 if forgetting is None else jnp.sum(forgetting.weights * forgetting.bent)
        return self.theta, (local + past) / row.step, self.theta * self.memory.flux_weight(row)

    def _solvers(
        self, row: _Row, forgetting: Forgetting | None, is_shared: bool = False
    ) -> _Solvers:
        def builder(theta: ScalarLike, rate: ScalarLike, stiffening: ScalarLike) -> Builder:
            if is_shared:
                return lambda part: repeated_step(part, self.space, theta, rate, stiffening)
            return lambda part: functools.partial(single_step, part, theta, rate, stiffening)

        fields = self.equation.field_equations(self._start.fields)
        return _Solvers(
            of_unknowns(self.equation, builder(*self._system(row, forgetting))),
            of_components(fields, builder(0.5, 1 / row.step, 0.0)),
        )

    def _state(self, variables: Variables, t: Scalar, row: _Row) -> State:
        memory = {name: Ju for name, Ju in variables.memory.items() if name != _FLUX}
        return self.equation.state(self.space, t, variables._replace(memory=memory), row.source)

    def _advance(
        self,
        solvers: _Solvers,
        known: Vector | None,
        carry: Carry,
        row: _Row,
        sums: Array,
    ) -> Carry:
        trend = jax.tree.map(lambda change: change * (row.step / row.previous), carry.trend)
        carry, u, theta, flux = carry._replace(trend=trend), carry.now.u, self.theta, None
        if _FLUX in carry.now.memory:
            unchanged = self.memory.after(carry, u, row, sums)[0][_FLUX]
            flux = theta * unchanged + (1 - theta) * carry.now.memory[_FLUX]
        s = self._state(carry.ahead(theta), row.time, row)
        s.before = self.equation.split(u)
        change = solvers.u(StepInputs(s, u, trend.u, self.equation.load(s), known, flux))
        # Fields have the ordinary derivative, whose second-order point is the step's middle.
        middle = self._state(carry.ahead(0.5), row.time + (0.5 - theta) * row.step, row)
        middle.before, middle.implicit = u, u + change / 2
        changes = solvers.fields(field_inputs(self.equation, middle, 0.5, trend.fields, 0.0))
        return carry.stepped(change, *self.memory.after(carry, u + change, row, sums), changes)

    def first(self) -> tuple[Carry, Integrals]:
        """The start, with the trend that a step without a past predicts."""
        now = self._start
        carry = Carry.at_rest(now, self.memory.averages)
        predictor = self._solvers(self.first_row, None)
        trend = self._advance(predictor, None, carry, self.first_row, self.memory.first_sums).trend
        return carry._replace(trend=trend), jnp.zeros((len(self.exponentials.rates), len(now.u)))

    def next(
        self, old: Carry, integrals: Integrals, row: _Row, sums: Array
    ) -> tuple[Carry, Integrals]:
        if self._shared is None:
            forgetting = self.exponentials.forgetting(row.previous, row.step, self.theta * row.step)
            solve = self._solvers(row, forgetting)
        else:
            forgetting, solve = self._shared
        # On the first step the predictor's slope stands in for the previous one, so that the
        # bend vanishes and the matrix is that of all later steps.
        slope = (old.trend.u / row.previous)[None]
        gained = row.has_past * forgetting.sloped - forgetting.bent
        integrals = forgetting.decay * integrals + gained * slope
        new = self._advance(solve, (forgetting.weights * integrals).sum(axis=0), old, row, sums)
        return new, row.has_past * (integrals + forgetting.bent * (new.trend.u / row.step)[None])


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

    def unsupported(self, equation: Equation, space: Space, grid: TimeGrid) -> str | None:
        remembers = equation.kernels or equation.flux_memory is not None
        if remembers and grid.grading != 1 and grid.steps > graded.MOST_STEPS:
            return f"kernels on a graded grid of more than {graded.MOST_STEPS} steps"
        return None

    def integrate(self, problem: Problem) -> Trajectory:
        steps = _Steps(problem, self.tolerance)
        like = steps.first()
        now, first = like[0].now, stack(like)

        def step(state: Stack, row: _Row, sums: Array) -> Stack:
            carry, integrals = unstack(state, like)
            return stack(steps.next(carry, integrals, row, sums))

        light = is_light(steps.equation, problem.space)
        plan = Plan(problem.grid.steps, problem.save_every, len(jax.tree.leaves(now)), light)
        end = steps.memory.march(step, first, steps.rows, plan)
        saved, averages = saved_variables(first, end, now), unstack(end.last, like)[0].averages
        for of_kernels in (saved.memory, averages):
            of_kernels.pop(_FLUX, None)
        correction = jax.tree.map(lambda rows: jnp.zeros_like(rows[0]), saved)
        return Trajectory(saved, end.failed_step, Restart(end.rows, averages, correction))
