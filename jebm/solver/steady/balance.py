"""The balance that a steady state keeps.

In a steady state the past equals the present, so each memory is Ju = mass · u, and the shape of a
kernel does not matter. What remains is a system of equations for u and any prognostic fields: the
loads of their rates of change must vanish. `find_steady` solves it by Newton's method.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float

from jebm.core.parameters import Scalar, ScalarLike
from jebm.numerics.matrices import Vector
from jebm.numerics.newton import find_root
from jebm.solver.coefficients import value
from jebm.solver.equation import Equation
from jebm.solver.state import State, Variables, Vectors
from jebm.spaces.base import Space
from jebm.staging.capture import compiled


class Steady(NamedTuple):
    """The unknowns of a steady state, or the loads of their rates of change."""

    u: Vector
    fields: Vectors


def steady_state(
    equation: Equation, space: Space, t: ScalarLike, u: Vector, fields: Vectors | None = None
) -> State:
    """The state in which u has always been what it is. Fields that are not given follow from u."""
    memory = {name: kernel.mass * u for name, kernel in equation.kernels.items()}
    s = equation.state(space, jnp.asarray(t, dtype=float), Variables(u, memory, {}))
    return equation.state(
        space, s.t, Variables(u, memory, equation.initial_fields(s, fields or {}))
    )


def rates(equation: Equation, s: State) -> Steady:
    """The right-hand side: the loads that change u and each field."""
    return Steady(equation.tendency(s), equation.field_loads(s))


def masses(equation: Equation, s: State, change: Steady) -> Steady:
    """The left-hand side for these rates of change."""
    fields = {name: s.space.apply(1.0, None, v) for name, v in change.fields.items()}
    return Steady(s.space.apply(value("capacity", equation.capacity, s), None, change.u), fields)


def imbalance(equation: Equation, space: Space, t: ScalarLike, u: Vector) -> Vector:
    """The load of u's right-hand side in that state, which is zero in an equilibrium."""
    return equation.tendency(steady_state(equation, space, t, u))


def imbalances(
    equation: Equation, space: Space, t: ScalarLike, state: Steady
) -> Float[Array, " n"]:
    """The same for u and all fields, as one vector."""
    return ravel_pytree(rates(equation, steady_state(equation, space, t, *state)))[0]


def find_steady(
    equation: Equation, space: Space, t: ScalarLike, guess: Steady
) -> tuple[Steady, Bool[Array, ""]]:
    flat, unravel = ravel_pytree(guess)
    found, ok, _ = find_root(lambda flat: imbalances(equation, space, t, unravel(flat)), flat)
    return unravel(found), ok


def terms(equation: Equation, space: Space, t: ScalarLike, u: Vector) -> list[Array]:
    """The loads of the source and the fields, and the three coefficients, in that state."""
    s = steady_state(equation, space, t, u)
    values = (value(n, getattr(equation, n), s) for n in ("capacity", "damping", "diffusivity"))
    return [equation.load(s), *equation.field_loads(s).values(), *values]


@compiled
def repeats(
    equation: Equation, space: Space, t: Scalar, u: Vector, period: float
) -> Bool[Array, ""]:
    """Whether the terms are the same a period later, to a thousandth."""
    times = t + period * (jnp.arange(7) + 0.382) / 7
    at = jax.vmap(lambda t: terms(equation, space, t, u))
    pairs = zip(at(times), at(times + period), strict=True)
    return jnp.stack([jnp.abs(a - b).max() <= 1e-3 * jnp.abs(a).max() for a, b in pairs]).all()
