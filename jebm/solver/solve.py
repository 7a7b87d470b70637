"""`solve`: an equation, a space, a start and a time grid make a `Solution`."""

import functools
from collections.abc import Iterator
from types import UnionType

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jebm.core.parameters import FINITE, Domain, Scalar, as_array, as_count, in_domain, require
from jebm.core.tracing import compiled
from jebm.core.warn import warn
from jebm.core.watching import report
from jebm.solver.coefficients import Fixed, fixed_value
from jebm.solver.equation import Equation
from jebm.solver.jumps import guarded
from jebm.solver.methods.adi import ADICrankNicolson
from jebm.solver.methods.alikhanov import Alikhanov
from jebm.solver.methods.base import Method, Problem, Trajectory
from jebm.solver.methods.space_time import SpaceTime
from jebm.solver.methods.two_step import Theta
from jebm.solver.solution import Solution
from jebm.solver.start import Initial, start_from
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "jebm is running in float32, which is too coarse for fits and long runs. Before creating "
        'any model, enable float64 with jax.config.update("jax_enable_x64", True).',
    )


def _choose(
    method: Method | None, equation: Equation, space: Space, grid: TimeGrid, system: bool
) -> Method:
    problem = (equation, space, grid, system)
    if method is not None and method.unsupported(*problem) is None:
        return method
    candidates = (Theta(), ADICrankNicolson(), Alikhanov(), SpaceTime(32))
    able = [m for m in candidates if m.unsupported(*problem) is None]
    if method is None and able:
        return able[0]
    refusing = candidates[2:] if method is None else [method]
    reasons = (f"{type(m).__name__} cannot handle {m.unsupported(*problem)}" for m in refusing)
    remedy = f"use jebm.{able[0]}" if able else "no method in jebm can solve this"
    raise ValueError(f"{', and '.join(reasons)}; {remedy}.")


def _fixed_terms(equation: Equation, space: Space) -> Iterator[tuple[str, Array, Domain]]:
    for name in ("capacity", "diffusivity", "damping", "source"):
        term = getattr(equation, name)
        for field in term.values() if isinstance(term, dict) else [term]:
            if isinstance(field, Fixed):
                yield name, fixed_value(name, field, space), equation.domains().get(name, FINITE)


@compiled
def _integrate(
    method: Method, problem: Problem, started_ok: Bool[Array, ""]
) -> tuple[Trajectory, Bool[Array, ""], Scalar]:
    trajectory = method.integrate(problem)
    valid = started_ok & in_domain((method, problem))
    for rows in jax.tree.leaves(problem.past.rows):
        valid &= jnp.isfinite(rows).all()
    for _, values, domain in _fixed_terms(problem.equation, problem.space):
        valid &= domain.contains(values)
    step, grid = jnp.where(valid, trajectory.failed_step, 0), problem.grid
    for saved in trajectory.saved.fields.values():
        step = jnp.where(jnp.isfinite(saved[-1]).all(), step, jnp.minimum(step, grid.steps))
    last = jnp.minimum(step, grid.steps)
    offset = grid.step * last if grid.grading == 1 else jnp.asarray(grid.times)[last]
    return trajectory, step > grid.steps, jax.lax.stop_gradient(problem.t0 + offset)


def _check_type(name: str, value: object, kind: type | UnionType, example: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be like jebm.{example}, but is {value!r}.")


def solve(
    equation: Equation,
    space: Space,
    initial: Initial,
    grid: TimeGrid,
    method: Method | None = None,
    save_every: int = 1,
) -> Solution:
    """Solve `equation` in `space` over the times of `grid`.

    The loop is compiled on the first call and reused for new parameter values. `jit`, `vmap`,
    `grad`, `jacfwd` and `hessian` all work through it.

    Args:
        equation: What to solve.
        space: The discretisation in space.
        initial: A number or a function of `x`, held constant in the past; a `History`; or an
            earlier `Solution`, which this run continues with its memory. For a system, a dict of
            numbers or functions.
        grid: The times.
        method: The time method. `None` picks a suitable one.
        save_every: Keep the start, every `save_every`-th step, and the last.
    """
    _check_type("equation", equation, Equation, "Equation(...)")
    _check_type("space", space, Space, "Legendre(modes=16)")
    _check_type("grid", grid, TimeGrid, "TimeGrid(t1=1.0, steps=100)")
    _check_type("method", method, Method | None, "Theta()")
    save_every = as_count("save_every", save_every)
    method = _choose(method, equation, space, grid, isinstance(initial, dict))
    equation.fields_of(initial)
    if caution := method.caution(equation, grid):
        warn(caution)
    if jnp.result_type(float) != jnp.float64:
        _warn_of_float32()
    for name, values, domain in _fixed_terms(equation, space):
        require(name, values, domain)

    start = start_from(initial, equation, space, grid)
    duration = grid.t1 - grid.t0
    problem = Problem(
        equation,
        space,
        start.past,
        start.trend,
        start.correction,
        as_array("t0", grid.t0),
        grid.changed(t0=0.0, t1=duration),
        save_every,
    )
    trajectory, ok, reached = _integrate(method, problem, jnp.asarray(start.ok, bool))
    report(ok)
    return Solution(
        coefficients=guarded(trajectory.saved.u, equation, space, grid.t0),
        memory_coefficients=equation.like_memory(trajectory.saved.memory),
        field_coefficients=trajectory.saved.fields,
        ok=ok,
        reached=reached,
        space=space,
        grid=grid,
        save_every=save_every,
        iterations=trajectory.iterations,
        expansion=trajectory.expansion,
        restart=trajectory.restart,
        age=start.age + duration,
    )
