"""One step at a time, for a loop that the user writes.

The step is that of a run, `Steps.advanced`. Two things differ. A run sums the past in blocks, which
needs to know the steps ahead; here each step takes the whole sum over a rolling buffer. And a run
prepares the source's rows for all its times at once; here each step prepares its own.

The rest of what a run does before its loop, such as the kernels' weights and the factorised
matrices, is done when the stepper is made. XLA would not lift it out of the user's loop.
"""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from jebm.core.messages import warn
from jebm.core.parameters import (
    POSITIVE,
    Record,
    Time,
    as_key,
    as_scalar,
    as_static,
    calling,
    is_number,
    is_traced,
    report_ok,
)
from jebm.memory.convolution import first_weights
from jebm.memory.tracker import Past
from jebm.numerics.matrices import Vector
from jebm.solver.coefficients import at_points
from jebm.solver.equation import Equation, Source
from jebm.solver.jumps import guarded
from jebm.solver.methods.base import Method, Problem
from jebm.solver.methods.two_step import Carry, Inputs, Steps, Theta, TwoStep
from jebm.solver.solution import Resumed, Solution
from jebm.solver.solve import check_numbers, check_type, problem_of
from jebm.solver.start import Initial, Profile, coefficients_of, start_from, unknowns_of
from jebm.solver.state import Variables, joined
from jebm.solver.step_state import Draw, Layout, StepState
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space
from jebm.staging.capture import (
    Captured,
    call_compiled,
    capture,
    compiled,
    holds_user_code,
    lift_closure,
)


class _Prepared(NamedTuple):
    """What a stepper keeps beside its fields. It follows from them, so it is not in the tree."""

    layout: Layout
    # The step of states with this structure, and if it holds a user's code, the trace that made it.
    structure: object
    step: Captured[StepState]
    recipe: Captured | None


class Stepper(Record):
    """Takes one step of an equation at a time. `jebm.stepper` and `model.stepper` make one.

    Make it before your loop, in the function that has the loop. A copy that was passed through a
    transform gives the same results, but prepares its matrices and weights again at every step.
    """

    # The equation, or a model that has one.
    subject: PyTree
    space: Space
    dt: float = eqx.field(static=True)
    method: TwoStep

    state_type: ClassVar[type[StepState]] = StepState

    def equation(self, draw: Draw | None) -> Equation:
        """What the steps solve, with this draw of any noise."""
        return self.subject

    @property
    def has_noise(self) -> bool:
        return False

    def covers(self, first: Time, last: Time) -> Bool[Array, ""] | bool:
        """Whether the equation is defined over these times. Plain ones raise an error if not."""
        return True

    def beginning(self, initial: PyTree, start: Time | None) -> tuple[Initial, Time]:
        """`initial` as `solve` takes it, and the first time."""
        if initial is None:
            raise ValueError("An Equation has no initial state of its own; pass initial=...")
        if not isinstance(initial, Solution | StepState):
            return initial, 0.0 if start is None else start
        return (initial, initial.end) if start is None else (initial.ending_at(start), start)

    def ready(self, draw: Draw | None = None) -> Self:
        """The stepper, checked and with its step prepared for states with a draw like this."""
        equation = self.equation(draw)
        _require_steps(self.method, equation, self.space, self.dt)
        check_numbers(equation, self.space)
        layout = Layout.of(equation, self.space, self.dt)
        like = _blank(self, equation.of_unknowns(equation.named_unknowns), layout, draw)
        try:
            recipe = capture(_prepare, self, like) if holds_user_code(self) else None
        except (TypeError, ValueError, AttributeError, LookupError):
            if isinstance(equation.source, Source) or like.unknowns:
                raise
            # It may be a system, which only `init` will show. A real fault is raised again there.
            return self
        step = (
            _prepare(self, like) if recipe is None else call_compiled(recipe, _arrays((self, like)))
        )
        vars(self)["_prepared"] = _Prepared(layout, jax.tree.structure(like), step, recipe)
        return self

    def init(
        self,
        initial: "Initial | None" = None,
        start: Time | None = None,
        key: PRNGKeyArray | None = None,
    ) -> StepState:
        """The state before the first step.

        Args:
            initial: Whatever `run` or `solve` takes, such as coefficients or an earlier run.
            start: The first time, which may be traced. The default is that of `run`: the end of
                an earlier run, else the first year of a model's forcing, else 0.
            key: The `jax.random.key` of a model with `noise`.
        """
        initial, start = self.beginning(initial, start)
        if key is not None and not self.has_noise:
            raise ValueError("These steps have no noise, and so take no key.")
        draw = None if key is None else Draw.of(as_key(key))
        if draw is None and self.has_noise and isinstance(initial, StepState):
            draw = initial.draw
        equation = self.equation(draw).of_unknowns(unknowns_of(initial))
        grid = TimeGrid(self.dt, 1).starting_at(start)
        begun = start_from(initial, equation, self.space, grid)
        problem = problem_of(equation, self.space, begun, grid, 1)
        problem = dataclasses.replace(problem, grid=TimeGrid(self.dt, 1))
        is_valid = jnp.asarray(begun.ok & self.covers(start, start))
        state = _begin(self.state_type, self.method, problem, draw, is_valid)
        report_ok(state.is_valid)
        return state

    def step(self, state: StepState, heating: Profile | dict[str, Profile] = 0.0) -> StepState:
        """The state one step later.

        Args:
            state: From `init` or an earlier step. The stepper that made it may have had other
                values of the parameters.
            heating: A further source during this step, in W m⁻² for a climate model. It is a
                number, coefficients or a function of x; for a system, a dict of those.
        """
        step = self._step_of(state)
        if not is_traced(state):
            self.covers(time := float(state.time), time + self.dt)
        parts = _by_unknown("heating", heating, state.unknowns)
        new = _take(step, state, {n: _heating(q, self.space) for n, q in parts.items()})
        if not is_traced(new):
            if not new.ok and state.ok:
                when = f"{new.time:.10g}"
                warn(f"The state is not ok: it {self.method.failure().format(time=when)}.")
            return new
        report_ok(new.ok)
        equation = self.equation(state.draw).of_unknowns(state.unknowns)
        return new.with_u(guarded(new.carry.now.u, equation, self.space, 0.0))

    def shift(self, state: StepState, change: Profile | dict[str, Profile]) -> StepState:
        """The state with `change` added to the present u, as a filter does. The past stays.

        `change` is an array like `state.coefficients`, a number for a uniform change, or a
        function of x. For a system it is a dict of those.
        """
        self._require_fit(state)
        parts = _by_unknown("change", change, state.unknowns)
        change = joined({n: coefficients_of("change", c, self.space) for n, c in parts.items()})
        return state.with_u(state.carry.now.u + change)

    def _require_fit(self, state: StepState) -> None:
        if not isinstance(state, StepState):
            raise ValueError(
                f"state must come from stepper.init(...), but is a {type(state).__name__}."
            )
        kept = vars(self).get("_prepared")
        layout = kept.layout if kept else Layout.of(self.equation(state.draw), self.space, self.dt)
        state.require_fit(layout, self.space, self.dt)

    def _step_of(self, state: StepState) -> Captured[StepState]:
        """The prepared step if it is still right for this state, and else a new one."""
        self._require_fit(state)
        if state.origin is None and self.method.reads_start(
            self.equation(state.draw).of_unknowns(state.unknowns)
        ):
            raise ValueError("The state is from another method; go on from stepper.init(state).")
        kept: _Prepared | None = vars(self).get("_prepared")
        if kept is None or state.origin is not None or not kept.step.is_whole:
            return _prepare(self, state)
        if kept.structure != jax.tree.structure(state):
            return _prepare(self, state)
        # A user's function may read a variable that has changed since.
        is_current = kept.recipe is None or kept.recipe.is_same(capture(_prepare, self, state))
        return kept.step if is_current else _prepare(self, state)


def stepper(equation: Equation, space: Space, dt: float, method: Method | None = None) -> Stepper:
    """Steps of an equation, to be taken one at a time in a loop of your own.

    Args:
        equation: What to solve. Each kernel needs a horizon, unless it is an `Exponential`.
        space: The discretisation in space.
        dt: The step, which is static.
        method: `Theta()` by default, or `BDF2`, `DouglasDupont` or `ImplicitEuler`.
    """
    check_type("equation", equation, Equation, "Equation(...)")
    check_type("space", space, Space, "Legendre(modes=16)")
    chosen: PyTree = Theta() if method is None else method
    return Stepper(equation, space, as_static("dt", dt, POSITIVE), chosen).ready()


def _require_steps(method: Method, equation: Equation, space: Space, dt: float) -> None:
    check_type("method", method, Method, "BDF2()")
    if reason := Theta().unsupported(equation, space, TimeGrid(dt, 1)):
        raise ValueError(f"A stepper cannot handle {reason}; use run or solve for the whole span.")
    if not isinstance(method, TwoStep):
        raise ValueError(
            f"{type(method).__name__} takes no single steps, but plans a whole run; use "
            f"jebm.BDF2(), Theta(), DouglasDupont() or ImplicitEuler()."
        )
    if isinstance(equation.source, Source) and equation.source.needs_whole_schedule:
        raise ValueError(
            "A process with its own `prepare` needs all the times of a run, which a stepper does "
            "not know; let its `heating` read s.t instead."
        )


def _by_unknown(name: str, given: PyTree, unknowns: tuple[str, ...]) -> dict[str, Profile]:
    """A part for each unknown, which is zero for those that a dict leaves out."""
    if isinstance(given, dict) and unknowns and given.keys() <= set(unknowns):
        return {unknown: given.get(unknown, 0.0) for unknown in unknowns}
    if isinstance(given, dict) or (unknowns and not is_number(given)):
        wanted = f"a dict with some of the keys {list(unknowns)}" if unknowns else "no dict"
        raise ValueError(f"For this state, {name} must be {wanted}.")
    return dict.fromkeys(unknowns or [""], given)


def _heating(heating: Profile, space: Space) -> tuple[Array | None, Vector | None]:
    """Its values at the points, or else its coefficients."""
    if callable(heating):
        with calling("heating", "f(x)"):
            return at_points("heating", heating(jnp.asarray(space.x)), space), None
    if is_number(heating):
        return as_scalar("heating", heating), None
    return None, coefficients_of("heating", heating, space)


def _arrays(tree: PyTree) -> list[Array]:
    return jax.tree.leaves(eqx.filter(tree, eqx.is_array))


def _blank(stepper: Stepper, equation: Equation, layout: Layout, draw: Draw | None) -> StepState:
    """A state of the right shape."""
    space, real = stepper.space, jnp.result_type(float)
    u: PyTree = np.zeros(space.size * len(equation.components()), real)
    no: PyTree = np.zeros((), bool)
    now: PyTree = u, dict.fromkeys(equation.kernels, u), dict.fromkeys(layout.fields, u)
    averages: PyTree = {n: np.tile(u, (terms, 1)) for n, terms in layout.kernels if terms}
    carry = Carry(Variables(*now), averages, Variables(*now))
    past, resumed = np.tile(u, (layout.lags + 1, 1)), Resumed(no, no, u)
    arrays: PyTree = carry, past, resumed, np.zeros((), real), np.int32(0), no, draw, None
    return stepper.state_type(*arrays, space=space, dt=stepper.dt, unknowns=equation.unknowns)  # type: ignore[misc]


@compiled
def _begin(
    kind: type[StepState], method: TwoStep, problem: Problem, draw: Draw | None, ok: Bool[Array, ""]
) -> StepState:
    steps, equation = Steps(method, problem), problem.equation
    carry, rows, correction = steps.resting, steps.history.rows, problem.correction
    is_known = correction is not None and correction.fields.keys() == carry.now.fields.keys()
    flags = jnp.asarray(correction is None), jnp.asarray(False)
    return kind(
        carry._replace(trend=correction) if correction is not None and is_known else carry,
        # The past is constant before its oldest row.
        jnp.pad(rows, ((steps.history.lags + 1 - len(rows), 0), (0, 0)), mode="edge"),
        problem.resumed or Resumed(*flags, jnp.zeros_like(rows[0])),
        problem.t0,
        jnp.zeros((), jnp.int32),
        ok & problem.is_valid(method),
        draw,
        (problem.t0, carry.now) if method.reads_start(equation) else None,
        problem.space,
        problem.grid.step,
        equation.unknowns,
    )


@compiled
def _prepare(stepper: Stepper, like: StepState) -> Captured[StepState]:
    """The step of such states as a function of one and of a further load.

    Its leaves are all that the steps share, which is computed here.
    """
    method, space, grid = stepper.method, stepper.space, TimeGrid(stepper.dt, 1)
    t0, first = like.origin or (like.start, like.carry.now)
    equation = stepper.equation(like.draw).of_unknowns(like.unknowns)
    past = Past(first.u[None], {}, fields=first.fields)
    problem = Problem(equation, space, past, None, None, t0, grid, 1)
    steps, kappa = Steps(method, problem), method.theta_and_kappa()[1]
    lags, is_valid = steps.history.lags, problem.is_valid(method)
    # The weights of the ring's rows in the present sums and in the next ones. They go from the
    # oldest to the newest twice over, so that any turn of the ring finds its own.
    weights = first_weights(steps.history.weights, lags + 2)
    of_ring = [jnp.tile(part[:, ::-1], (1, 2)) for part in (weights[:, :-1], weights[:, 1:])]

    def step(state: StepState, load: Vector) -> StepState:
        carry, (is_fresh, has_trend, before) = state.carry, state.resumed
        schedule = method.schedule(state.start, grid, is_fresh, state.taken)
        rows = stepper.equation(state.draw).prepared(space, schedule)[1]
        x = jax.tree.map(lambda a: jnp.asarray(a)[0], Inputs(schedule.times, rows))
        u, past, turn = carry.now.u, state.ring, lags + 1 - state.taken % (lags + 1)
        earlier, lagged = (lax.dynamic_slice_in_dim(w, turn, lags + 1, 1) @ past for w in of_ring)
        # Ju is found afresh, since the kernels or the state may have changed since the last step.
        memory = steps.tracker.values(carry.averages, u, earlier)
        carry = carry._replace(now=carry.now._replace(memory=memory))

        def first_trend() -> Variables:
            predicted = steps.predicted(carry, x._replace(load=load), lagged)
            return jax.tree.map(jnp.add, predicted, carry.trend)

        # The first step predicts its trend only now, when its further load is known.
        carry = carry._replace(trend=lax.cond(has_trend, lambda: carry.trend, first_trend))
        # A step takes back κ of the one before it, and so must take back κ of that one's load.
        taken_load = load + kappa * jnp.where(has_trend, load - before, 0.0)
        return dataclasses.replace(
            state,
            carry=steps.advanced(carry, x._replace(load=taken_load), lagged),
            past=past,
            resumed=Resumed(jnp.asarray(False), jnp.asarray(True), load),
            taken=state.taken + 1,
            is_valid=state.is_valid & is_valid & stepper.covers(*schedule.edges[1:3]),
        )

    return lift_closure(step, like, like.carry.now.u)


@compiled
def _take(step: Captured[StepState], state: StepState, heating: dict[str, PyTree]) -> StepState:
    def load(values: Array | None, coefficients: Vector) -> Vector:
        if values is None:
            return state.space.apply(1.0, None, coefficients)
        return state.space.load(values) if values.ndim else values * state.space.load(1.0)

    return step(state, joined({name: load(*forms) for name, forms in heating.items()}))
