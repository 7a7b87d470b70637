"""Steady and periodic states in a space that is too large for a dense Jacobian.

Both iterate with one sparse factorisation of diffusion and damping, which turns a heating that is
out of balance into the change that balances it. For a periodic state that heating is the drift
over one period of BDF2: the steps settle the fast modes, and the factorisation the slow ones.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, PyTree

from jebm.core.parameters import ScalarLike
from jebm.numerics.anderson import find_fixed_point
from jebm.numerics.matrices import Vector
from jebm.solver.coefficients import value
from jebm.solver.equation import Equation
from jebm.solver.methods.two_step import BDF2, Carry, Inputs
from jebm.solver.start import Start
from jebm.solver.state import State, Variables, Vectors, without_derivatives
from jebm.solver.steady.balance import Steady, masses, rates, steady_state
from jebm.solver.steady.periodic import Cycle, memory_ahead, start_of_cycle
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space, Values
from jebm.staging.derivatives import with_forward_mode

# When settling, acceleration waits until a step changes the state by less than this.
_SETTLED = 0.1


def _balancer(
    equation: Equation, space: Space, t: ScalarLike, state: Steady
) -> Callable[[Steady], Steady]:
    """About the change of u and of each field that would take up these loads."""
    equation, state = without_derivatives((equation, state))
    leaves, structure = jax.tree.flatten(state)

    def damping(index: int) -> Values:
        def rate(own: Vector) -> Vector:
            moved = jax.tree.unflatten(structure, [*leaves[:index], own, *leaves[index + 1 :]])
            return jax.tree.leaves(rates(equation, steady_state(equation, space, t, *moved)))[index]

        lumped = space.apply(1.0, None, jnp.ones(space.size))
        own = leaves[index]
        slopes = jax.jvp(with_forward_mode(rate, own), (own,), (space.uniform,))[1]
        local = space.values(-slopes / lumped)
        # Leaving out local feedbacks, such as the ice's, keeps the matrix positive and the steps
        # from jumping over a state in which a run would settle.
        usual = jnp.median(local)
        return jnp.fmax(local, jnp.where(usual > 1e-6, usual, 1.0))

    s = steady_state(equation, space, t, *state)
    solvers = [space.matrix(damping(0), value("diffusivity", equation.diffusivity, s)).factorize()]
    solvers += [space.matrix(damping(index), 0.0).solve for index in range(1, len(leaves))]
    return lambda loads: jax.tree.unflatten(
        structure, [f(load) for f, load in zip(solvers, jax.tree.leaves(loads), strict=True)]
    )


def steady_by_iteration(
    equation: Equation, space: Space, t: ScalarLike, guess: Steady, settle: bool
) -> tuple[Steady, Bool[Array, ""]]:
    """As `find_steady`. With `settle`, it follows the way that a run without memory would take."""
    flat, unravel = ravel_pytree(guess)
    balancing = _balancer(equation, space, t, guess)

    def residual(flat: Vector) -> Vector:
        s = steady_state(equation, space, t, *unravel(flat))
        return -ravel_pytree(balancing(rates(equation, s)))[0]

    found, ok = find_fixed_point(residual, flat, _SETTLED if settle else jnp.inf)
    # Checked again outside the loop, since XLA has miscompiled large products inside it.
    allowed = 10 * jnp.finfo(flat.dtype).eps ** 0.5 * (10 + jnp.abs(found))
    return unravel(found), ok & (jnp.abs(residual(found)) < allowed).all()


def _period(equation: Equation, start: State, grid: TimeGrid) -> Callable[[Steady], Steady]:
    """The map from a cycle to the next, by the steps of a run with `BDF2`.

    The steps take their Ju from the given cycle, as if that had always repeated.
    """
    method = BDF2()
    schedule = method.schedule(start.t, grid, is_fresh=False)
    prepared, rows = equation.prepared(start.space, schedule)
    inputs = jax.tree.map(lambda a: a[: grid.steps], Inputs(schedule.times, rows))
    formula = method.formula(prepared, start, grid.step, schedule.overlap)

    def step(carry: Carry, item: tuple[PyTree, Vectors]) -> tuple[Carry, Steady]:
        change, field_changes = formula(item[0], carry, memory=item[1])
        carry = carry.stepped(change, {}, {}, field_changes)
        return carry, Steady(carry.now.u, carry.now.fields)

    def following(cycle: Steady) -> Steady:
        past = Variables(cycle.u, {}, cycle.fields)
        now = jax.tree.map(lambda a: a[-1], past)
        carry = Carry(now, {}, jax.tree.map(lambda a: a[-1] - a[-2], past))
        items = (inputs, memory_ahead(equation, grid, cycle.u))
        # A derivative then stores each step's state, and nothing at the quadrature points.
        return jax.lax.scan(jax.checkpoint(step, prevent_cse=False), carry, items)[1]

    return following


def periodic_by_iteration(
    equation: Equation, space: Space, grid: TimeGrid, guess: Steady, settle: bool
) -> Start:
    """As `periodic_start`, with `settle` as in `steady_by_iteration`."""
    average = jax.tree.map(lambda cycle: cycle.mean(axis=0), guess)
    unravel = jax.vmap(ravel_pytree(average)[1])
    balancing = _balancer(equation, space, grid.t0, average)
    fixed, average = without_derivatives((equation, average))
    mean = steady_state(fixed, space, grid.t0, *average)
    following = _period(equation, mean, grid)
    # Without a kernel, the last two steps are all that the next period depends on.
    needed = grid.steps if equation.kernels else 2

    def last_rows(cycle: Steady) -> Cycle:
        return jnp.hstack(jax.tree.leaves(cycle))[-needed:]

    def residual(rows: Cycle) -> Cycle:
        change = last_rows(following(unravel(rows))) - rows
        drift = jax.tree.map(lambda a: a[0] / (grid.t1 - grid.t0), unravel(change[-1:]))
        return -change - ravel_pytree(balancing(masses(fixed, mean, drift)))[0][None]

    rows, ok = find_fixed_point(residual, last_rows(guess), _SETTLED if settle else jnp.inf)
    return start_of_cycle(equation, grid, unravel(rows), ok)
