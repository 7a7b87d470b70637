"""The balance that a steady state keeps."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jebm.core.parameters import Scalar, ScalarLike
from jebm.core.tracing import compiled
from jebm.linalg.matrices import Vector
from jebm.solver.equation import Equation, State, value
from jebm.spaces.base import Space


def steady_state(equation: Equation, space: Space, t: ScalarLike, u: Vector) -> State:
    """The state in which u has always been what it is."""
    memory = {name: kernel.mass * u for name, kernel in equation.kernels.items()}
    return State(space, jnp.asarray(t, dtype=float), u, equation.like_memory(memory))


def imbalance(equation: Equation, space: Space, t: ScalarLike, u: Vector) -> Vector:
    """The load of the right-hand side in that state, which is zero in an equilibrium."""
    return equation.tendency(steady_state(equation, space, t, u))


def terms(equation: Equation, space: Space, t: ScalarLike, u: Vector) -> list[Array]:
    """The source's load and the three coefficients in that state."""
    s = steady_state(equation, space, t, u)
    names = ("capacity", "damping", "diffusivity")
    return [equation.load(s), *(value(name, getattr(equation, name), s) for name in names)]


@compiled
def repeats(equation: Equation, space: Space, t: Scalar, u: Vector) -> Bool[Array, ""]:
    """Whether the terms are the same one unit of time later, to a thousandth."""
    times = t + (jnp.arange(7) + 0.382) / 7
    at = jax.vmap(lambda t: terms(equation, space, t, u))
    pairs = zip(at(times), at(times + 1), strict=True)
    return jnp.stack([jnp.abs(a - b).max() <= 1e-3 * jnp.abs(a).max() for a, b in pairs]).all()
