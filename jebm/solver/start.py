"""The past of a run, from each of the things that `initial` may be.

An equation with memory needs more than an initial state. `start_from` gives it the states at every
step as far back as its kernels reach. A number or a function of x is constant in the past, and a
`History` is sampled. An earlier `Solution` hands over its last steps, which are interpolated if the
step has changed, and a stepper's state its rolling buffer. The unknowns of a system are joined
into one long vector.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jebm.core.arrays import as_numpy, namespace
from jebm.core.messages import warn
from jebm.core.parameters import (
    FINITE,
    ScalarLike,
    Time,
    as_array,
    as_scalar,
    calling,
    is_number,
    is_traced,
    require,
)
from jebm.memory.convolution import Rows
from jebm.memory.tracker import Averages, Kernels, Past, lags_needed
from jebm.numerics.matrices import Vector
from jebm.solver.coefficients import at_points
from jebm.solver.equation import Equation, History
from jebm.solver.solution import Resumed, Solution
from jebm.solver.state import Variables, joined
from jebm.solver.step_state import Layout, StepState
from jebm.solver.time_grid import Grid, saved_steps
from jebm.spaces.base import Space, Weight
from jebm.staging.capture import compiled


class Start(NamedTuple):
    """What a run begins from. A `Restart` explains its `trend` and the `correction` to that."""

    past: Past
    # The time for which the past is known and not merely constant.
    age: float = 0.0
    correction: Variables | None = None
    ok: Bool[Array, ""] | bool = True
    trend: Variables | None = None
    resumed: Resumed | None = None


# A number, coefficients, or a function of x.
Profile = ArrayLike | Callable[[Array], Weight]


class Snapshot(NamedTuple):
    """A state that has always been what it is, with the values of its prognostic fields."""

    u: Profile
    fields: dict[str, Profile]


Initial = Profile | History | Solution | StepState | Start | Snapshot | dict[str, Profile | History]


@compiled
def _project(space: Space, values: Float[Array, "rows *points"]) -> Rows:
    # Inside a user's jit the values may be constants, which XLA would take seconds to fold.
    return jax.vmap(space.project)(jax.lax.optimization_barrier(values))


def _boundary_fault(
    name: str, at: Callable[[ArrayLike], Array], values: Array, space: Space
) -> ScalarLike:
    """Zero for data that vanish on the boundary. For others an error, or NaN under a trace."""
    if space.boundary is None:
        return 0.0
    edge = at(space.boundary)
    if is_traced((edge, values)):
        return jnp.where(jnp.abs(edge).max() > 1e-5 * jnp.abs(values).max(), jnp.nan, 0.0)
    if np.abs(edge).max() > 1e-5 * np.abs(values).max():
        raise ValueError(
            f"{name} must vanish on the boundary of {type(space).__name__}, where u = 0, "
            f"but reaches {np.abs(edge).max():.3g} there."
        )
    return 0.0


def _from_history(history: History, kernels: Kernels, space: Space, grid: Grid) -> Start:
    for kernel in kernels.values():
        if kernel.horizon is None:
            raise ValueError(
                f"With a History, {type(kernel).__name__} needs a horizon that says how far back "
                f"to read it; pass horizon=..."
            )
    reach = max((kernel.horizon or 0.0 for kernel in kernels.values()), default=0.0)
    lags = max((lags_needed(kernel, grid.step, 0) for kernel in kernels.values()), default=0)
    lag = np.arange(lags, -1, -1) * grid.step
    # The history need not be defined beyond the horizon, so the last row is extrapolated.
    x, times = jnp.asarray(space.x), jnp.asarray(grid.start - np.minimum(lag, reach))

    def at_time(t: Array) -> Array:
        if isinstance(values := history.function(x, t), dict):
            raise ValueError("A system needs a History for each unknown, in a dict by their names.")
        return at_points("initial", values, space)

    with calling("the History", "f(x, t)"):
        values = jax.vmap(at_time)(times)
    require("The initial History", values, FINITE)
    rows = _project(space, values) + _boundary_fault(
        "initial", lambda x: jnp.asarray(history.function(jnp.asarray(x), times[-1])), values, space
    )
    if lags and not math.isclose(lag[0], reach, rel_tol=1e-9):
        rows = rows.at[0].set(rows[1] + (rows[0] - rows[1]) * grid.step / (reach - lag[1]))
    return Start(Past(rows, {}), age=lags * grid.step)


def with_edits(earlier: Solution) -> Solution:
    """The run with any edit of its saved `coefficients` carried into the rows that continue it.

    Memory follows from the past states, so a run whose memory was edited is refused, or under a
    trace is not `ok`.
    """
    if earlier.unedited is None:
        return earlier
    rows, saved, end, ok = as_numpy(
        (earlier.restart.rows, earlier.variables, earlier.unedited, earlier.ok)
    )
    saved, end = saved._replace(u=joined(saved.u)), end._replace(u=joined(end.u))
    xp, grid = namespace(rows, saved, end, ok), earlier.grid.from_zero
    for now, then in zip(*map(jax.tree.leaves, (saved.memory, end.memory)), strict=True):
        # A mean over a batch may round the two differently.
        is_edited = (abs(now[-1] - then) > np.finfo(now.dtype).eps ** 0.5 * abs(then).max()).any()
        if xp is np and is_edited:
            raise ValueError(
                "The run's memory_coefficients were edited, but a run takes its memory from the "
                "past states; edit its coefficients."
            )
        ok = ok & ~is_edited
    # The last state may be edited in either place or in both. Adding the edit, in place of choosing
    # one row, gives an edit of zero its derivative.
    in_both = (rows[-1] != end.u) & (saved.u[-1] != end.u)
    last = xp.where(in_both, saved.u[-1], rows[-1] + (saved.u[-1] - end.u))
    # The earlier rows that were saved are read from there.
    lag = grid.steps - saved_steps(grid.steps, earlier.save_every)
    lag = lag[lag < (len(rows) if grid.grading == 1 else 1)]
    source = np.arange(len(rows))
    source[-1 - lag] = len(rows) + np.arange(len(lag))
    rows = xp.vstack([rows, saved.u[-len(lag) : -1], last])[source]
    # NumPy compiles nothing. Its result goes back to the device that the run was placed on.
    placed = xp is np and getattr(earlier.coefficients, "committed", False)
    rows = jax.device_put(rows, earlier.coefficients.sharding if placed else None)
    restart = dataclasses.replace(earlier.restart, rows=rows)
    return dataclasses.replace(earlier, restart=restart, ok=ok, unedited=None)


def _resample(earlier: Solution, lag: Float[np.ndarray, " rows"]) -> Rows:
    """The earlier run at these lags: from its last steps, and before them from its saved ones."""
    recent = earlier.restart.rows
    recent_lag = np.arange(len(recent) - 1, -1, -1) * earlier.grid.step
    saved_lag = earlier.elapsed[-1] - earlier.elapsed
    older = int(np.sum(saved_lag > recent_lag[0] + earlier.grid.step / 2))
    rows = jnp.concatenate([joined(earlier.coefficients)[:older], recent])
    known = max(saved_lag[0], recent_lag[0]) + earlier.grid.step
    if min(lag[0], earlier.age) > known:
        warn(
            f"The run being continued holds only the last {known:.3g} of its past, and a kernel "
            f"reaches further, into a constant. Give the earlier legs that kernel too.",
        )
    position = np.interp(-lag, -np.append(saved_lag[:older], recent_lag), np.arange(len(rows)))
    left = np.minimum(position.astype(int), len(rows) - 2)
    share = (position - left)[:, None]
    return (1 - share) * rows[left] + share * rows[left + 1]


def _carried_averages(earlier: Solution, kernels: Kernels) -> Averages:
    """The earlier run's moving averages, for the kernels that can go on with them."""
    return {
        name: average
        for name, average in earlier.restart.averages.items()
        if name in kernels
        and (terms := kernels[name].recursion_terms())
        and len(terms[0]) == len(average)
    }


def _follows(end: Time, grid: Grid, duration: float) -> Bool[Array, ""] | bool:
    """Whether the grid starts at this time. If that is known to be false, it is an error."""
    # Only a time that was held in an array can have been rounded to float32.
    eps = np.finfo(end.dtype).eps if isinstance(end, jax.Array) else 0.0
    gap: PyTree = grid.start - end
    size: PyTree = abs(end)
    follows = abs(gap) <= 1e-6 * grid.step + 4 * eps * (size + duration)
    if is_traced(follows):
        return follows
    if not follows:
        raise ValueError(f"initial ends at t = {end:.10g}, so the grid needs t0={end:.10g}.")
    return True


def _from_solution(earlier: Solution, kernels: Kernels, space: Space, grid: Grid) -> Start:
    if not eqx.tree_equal(earlier.space, space):
        raise ValueError(
            f"initial was computed in {earlier.space}, not {space}; use the same space, or start "
            f"without its memory from lambda x: solution.evaluate(x)[-1]. A run has a `solution`."
        )
    if earlier.ok.ndim:
        raise ValueError("initial is a batch of runs; continue it under jax.vmap.")
    earlier, h = with_edits(earlier), grid.step
    follows = _follows(earlier.end, grid, earlier.grid.from_zero.t1)
    ok = earlier.ok if follows is True else earlier.ok & follows

    age = earlier.age / h
    age = round(age) if math.isclose(age, round(age), rel_tol=1e-9) else age
    averages = _carried_averages(earlier, kernels)
    readers = [kernel for name, kernel in kernels.items() if name not in averages]
    lags = max((lags_needed(kernel, h, age) for kernel in readers), default=0)
    same_step = math.isclose(h, earlier.grid.step, rel_tol=1e-9)
    if (same_step or not lags) and lags < len(earlier.restart.rows):
        rows = earlier.restart.rows[-(lags + 1) :]
    else:
        rows = _resample(earlier, np.arange(lags, -1, -1) * h)

    # The age is static, so it is left out unless a kernel needs it.
    age = age if any(k.horizon is None for k in readers) else 0.0
    past = Past(rows, averages, age, {n: v[-1] for n, v in earlier.field_coefficients.items()})
    correction = earlier.restart.correction
    fits = same_step and correction.memory.keys() == kernels.keys()
    return Start(past, earlier.age, correction if fits else None, ok)


def _from_state(state: StepState, equation: Equation, space: Space, grid: Grid) -> Start:
    state.require_fit(Layout.of(equation, space, grid.step), space, grid.step)
    now, averages, trend = state.carry
    past = Past(state.rows, averages, fields=now.fields)
    ok = state.ok & _follows(state.time, grid, 0.0)
    return Start(past, (len(state.past) - 1) * grid.step, trend, ok, resumed=state.resumed)


def _constant_past(initial: Profile, space: Space, name: str) -> Rows:
    """The one row of a number, of coefficients or of a function of x."""
    if isinstance(initial, list | np.ndarray | jax.Array) and not is_number(initial):
        coefficients = as_array(name, initial)
        if coefficients.shape != (space.size,):
            raise ValueError(
                f"As an array, {name} must be the {space.size} coefficients of {space}, but has "
                f"shape {coefficients.shape}; give values at points as a function of x."
            )
        require(name, coefficients, FINITE)
        return jax.device_put(as_numpy(coefficients)[None])
    if not (callable(initial) or is_number(initial)):
        raise ValueError(
            f"{name} must be a number, coefficients or a function of x, but is of type "
            f"{type(initial).__name__}."
            + " It may also be a History or an earlier run; for a stored one, use jebm.load_run."
            * (name == "initial")
        )

    def at(x: ArrayLike) -> PyTree:
        return initial(as_array("x", x)) if callable(initial) else as_scalar(name, initial)

    with calling(name, "f(x); for f(x, t), use jebm.History(f)"):
        values = at_points(name, at(space.x), space)
    require(name, values, FINITE)
    special = space.initial_coefficients(initial) if callable(initial) else None
    rows = _project(space, as_numpy(values)[None]) if special is None else special[None]
    return rows if space.boundary is None else rows + _boundary_fault(name, at, values, space)


def coefficients_of(name: str, profile: Profile, space: Space) -> Vector:
    return jax.device_put(as_numpy(_constant_past(profile, space, name))[0])


def unknowns_of(initial: Initial) -> tuple[str, ...]:
    """The names of the unknowns, if this is the start of a system."""
    if isinstance(initial, StepState):
        return initial.unknowns
    parts = initial.coefficients if isinstance(initial, Solution) else initial
    if isinstance(parts, dict) and not parts:
        raise ValueError("initial is an empty dict; a system needs a state for each unknown.")
    return tuple(sorted(parts)) if isinstance(parts, dict) else ()


def _of_system(initial: dict[str, PyTree], equation: Equation, space: Space, grid: Grid) -> Start:
    starts = {
        name: start_from(part, equation, space, grid)
        if isinstance(part, History)
        else Start(Past(_constant_past(part, space, f"initial[{name!r}]"), {}))
        for name, part in initial.items()
    }
    # An unknown without a history is constant over that of the others.
    shape = max(start.past.rows.shape for start in starts.values())
    rows = joined({name: jnp.broadcast_to(s.past.rows, shape) for name, s in starts.items()})
    return Start(Past(rows, {}), max(start.age for start in starts.values()))


def start_from(initial: Initial, equation: Equation, space: Space, grid: Grid) -> Start:
    kernels = equation.kernels
    if isinstance(initial, Start):
        return initial
    if isinstance(initial, Snapshot):
        fields = {name: _constant_past(f, space, name)[0] for name, f in initial.fields.items()}
        return Start(Past(_constant_past(initial.u, space, "initial"), {}, fields=fields))
    if isinstance(initial, dict):
        return _of_system(initial, equation, space, grid)
    if not isinstance(initial, Solution | StepState | History):
        return Start(Past(_constant_past(initial, space, "initial"), {}))
    remembers_from_t0 = equation.order is not None or equation.flux_memory is not None
    if remembers_from_t0 and not isinstance(initial, History):
        raise ValueError(
            "A fractional order or flux_memory cannot continue an earlier run; solve the whole "
            "span at once, or start afresh from a function of x."
        )
    if (kernels and grid.grading != 1) or equation.flux_memory is not None:
        raise ValueError(
            "With flux_memory, or kernels on a graded grid, initial must be a function of x."
        )
    if isinstance(initial, StepState):
        return _from_state(initial, equation, space, grid)
    if isinstance(initial, Solution):
        return _from_solution(initial, kernels, space, grid)
    return _from_history(initial, kernels, space, grid)
