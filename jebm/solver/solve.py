"""`solve`: an equation, a space, a start and a time grid make a `Solution`.

It checks its arguments, picks a method that can handle the problem, and turns `initial` into the
past that the kernels read. The method then runs as one compiled program, or in legs (see legs.py).

Nothing can raise an error under a trace. So a run also checks its numbers as it goes, and reports
any failure in `ok`, which each member of a batch has for itself.
"""

import functools
from types import UnionType

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jebm.core.arrays import as_numpy, namespace
from jebm.core.messages import warn
from jebm.core.parameters import (
    Scalar,
    Time,
    as_array,
    as_count,
    is_traced,
    out_of_domain,
    real,
    report_ok,
    require,
)
from jebm.solver.coefficients import fixed_value
from jebm.solver.equation import Equation
from jebm.solver.jumps import guarded
from jebm.solver.legs import goes_in_legs, in_legs
from jebm.solver.methods.adi import ADICrankNicolson
from jebm.solver.methods.alikhanov import Alikhanov
from jebm.solver.methods.base import Method, Problem, Trajectory
from jebm.solver.methods.space_time import SpaceTime
from jebm.solver.methods.two_step import Theta
from jebm.solver.solution import Advice, Solution
from jebm.solver.start import Initial, Start, start_from, unknowns_of
from jebm.solver.step_state import StepState
from jebm.solver.time_grid import Grid, TimeGrid
from jebm.spaces.base import Space
from jebm.staging.capture import compiled


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "jebm is running in float32, which is too coarse for fits and long runs. Before creating "
        'any model, enable float64 with jax.config.update("jax_enable_x64", True).',
    )


def _choose(method: Method | None, equation: Equation, space: Space, grid: TimeGrid) -> Method:
    """The given method, or else the first that can handle the problem."""
    problem = (equation, space, grid)
    if method is not None and method.unsupported(*problem) is None:
        return method
    general = (Alikhanov(), SpaceTime(32))
    preferred = [SpaceTime(32)] if equation.unknowns else []
    candidates = (*preferred, Theta(), ADICrankNicolson(), *general)
    able = [m for m in candidates if m.unsupported(*problem) is None]
    if method is None and able:
        return able[0]
    refusing = general if method is None else [method]
    reasons = (f"{type(m).__name__} cannot handle {m.unsupported(*problem)}" for m in refusing)
    remedy = f"use jebm.{able[0]}" if able else "no method in jebm can solve this"
    raise ValueError(f"{', and '.join(reasons)}; {remedy}.")


def _outcome(
    problem: Problem, trajectory: Trajectory, valid: Bool[Array, ""]
) -> tuple[Trajectory, Bool[Array, ""], Scalar]:
    """The trajectory, whether it succeeded, and the time that it reached."""
    xp, grid = namespace(problem, trajectory, valid), problem.grid
    # A kernel without finite weights need not spoil u, if its memory is only compared.
    for saved in trajectory.saved.memory.values():
        valid = valid & xp.isfinite(saved[0]).all()
    step = xp.where(valid, trajectory.failed_step, 0)
    for saved in trajectory.saved.fields.values():
        step = xp.where(xp.isfinite(saved[-1]).all(), step, xp.minimum(step, grid.steps))
    last, t0 = xp.minimum(step, grid.steps), xp.asarray(problem.t0)
    offset = grid.step * last if grid.grading == 1 else xp.asarray(grid.times)[last]
    return trajectory, step > grid.steps, (t0 + offset).astype(t0.dtype)


@compiled
def _integrate(
    method: Method, problem: Problem, started_ok: Bool[Array, ""]
) -> tuple[Trajectory, Bool[Array, ""], Scalar]:
    return _outcome(problem, method.integrate(problem), started_ok & problem.is_valid(method))


def _warn_of_failure(solution: Solution, equation: Equation, method: Method) -> None:
    """A run checks its numbers as it goes, so only one that has failed is searched for a cause."""
    if culprit := out_of_domain((method, equation)):
        warn(f"The run is not ok: it failed at the start, with a parameter out of range. {culprit}")
        return
    for kernel in filter(None, [*equation.kernels.values(), equation.flux_memory]):
        kernel.require_normalizable()
    warn(f"The run is not ok: it {solution.message}.")


def check_type(name: str, value: object, kind: type | UnionType, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be like jebm.{example}, but is {value!r}.")


# As one program. Evaluated plainly, each of a field's operations would be compiled by itself.
_fixed_value = compiled(fixed_value)


def check_numbers(equation: Equation, space: Space) -> None:
    if jnp.result_type(float) != jnp.float64:
        _warn_of_float32()
    for name, field, domain in equation.fixed_terms():
        require(name, _fixed_value(name, field, space), domain)


def problem_of(
    equation: Equation, space: Space, start: Start, grid: Grid, save_every: int
) -> Problem:
    real("initial", start.past.rows)
    return Problem(
        equation,
        space,
        start.past,
        start.trend,
        start.correction,
        as_array("t0", grid.start),
        grid.from_zero,
        save_every,
        start.resumed,
    )


def solve(
    equation: Equation,
    space: Space,
    initial: Initial,
    grid: Grid,
    method: Method | None = None,
    save_every: int = 1,
    *,
    start: Time | None = None,
    progress: bool = True,
) -> Solution:
    """Solve `equation` in `space` over the times of `grid`.

    The loop is compiled on the first call and reused for new parameter values. `jit`, `vmap`,
    `grad`, `jacfwd` and `hessian` all work through it. A plain call warns if its result is not
    `ok`; under a transform, read `ok` yourself.

    Args:
        equation: What to solve.
        space: The discretisation in space.
        initial: A number, an array of coefficients or a function of `x`, held constant in the
            past; a `History`; for a system, a dict of those; or an earlier `Solution` or a
            stepper's state, which this run continues with its memory.
        grid: The times.
        method: The time method. `None` picks a suitable one.
        save_every: Keep the start, every `save_every`-th step, and the last.
        start: A time that takes the place of the grid's `t0`, and may be traced. An earlier run
            is moved so that it ends there.
        progress: Show a progress bar if a run with a two-step method takes more than a second.
    """
    check_type("equation", equation, Equation, "Equation(...)")
    check_type("space", space, Space, "Legendre(modes=16)")
    check_type("grid", grid, Grid, "TimeGrid(t1=1.0, steps=100)")
    check_type("method", method, Method | None, "Theta()")
    save_every = as_count("save_every", save_every)
    if start is not None:
        grid = grid.from_zero.starting_at(start)
        initial = initial.ending_at(start) if isinstance(initial, Solution | StepState) else initial
    equation = equation.of_unknowns(unknowns_of(initial))
    method = _choose(method, equation, space, grid.from_zero)
    if caution := method.caution(equation, grid.from_zero):
        warn(caution)
    check_numbers(equation, space)

    begun = start_from(initial, equation, space, grid)
    problem = problem_of(equation, space, begun, grid, save_every)
    started_ok = jax.device_put(as_numpy(begun.ok))
    if goes_in_legs(method, problem):
        trajectory, valid = in_legs(method, problem, progress)
        found = _outcome(problem, trajectory, as_numpy(started_ok) & as_numpy(valid))
        trajectory, ok, reached = jax.device_put(found, valid.sharding if valid.committed else None)
    else:
        trajectory, ok, reached = _integrate(method, problem, started_ok)
    report_ok(ok)
    u = guarded(trajectory.saved.u, equation, space, grid.t0 if isinstance(grid, TimeGrid) else 0.0)
    solution = Solution(
        coefficients=equation.split(u),
        memory_coefficients=equation.like_memory(equation.split(trajectory.saved.memory)),
        field_coefficients=trajectory.saved.fields,
        ok=ok,
        reached=reached,
        space=space,
        grid=grid,
        save_every=save_every,
        iterations=trajectory.iterations,
        expansion=trajectory.expansion,
        restart=trajectory.restart,
        age=begun.age + problem.grid.t1,
        failure=Advice(method.failure()),
    )
    if not is_traced((trajectory, ok)) and not ok:
        _warn_of_failure(solution, equation, method)
    return solution.with_record_of_end()
