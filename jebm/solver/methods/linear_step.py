"""The linear system that a linearly implicit method solves at each step.

With δ the step's change, M the capacity's matrix, A that of diffusion and damping, and K that of
unit diffusion,

    M (rate · δ + known) + A (u + θ δ) + K (flux + stiffening · δ) = f.

The first bracket is the method's time derivative, and the last is the memory in the flux.

Each unknown of a system has such a matrix of its own, and sees the others only in its load and its
coefficients. So does each prognostic field v of a process, which obeys ∂ₜv = g(s) at each point: it
is a component with unit capacity and no diffusion, whose damping is the rate of relaxation that the
process declares. `of_components` solves either kind.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jebm.core.parameters import ScalarLike
from jebm.numerics.matrices import Vector
from jebm.solver.coefficients import fixed_value, is_fixed, value
from jebm.solver.equation import Equation
from jebm.solver.state import State, Vectors, joined
from jebm.spaces.base import Space
from jebm.staging.derivatives import with_forward_mode

_MATRIX_TERMS = ("capacity", "damping", "diffusivity")


class StepInputs(NamedTuple):
    """What is known at a step. The coefficients see `s`, which assumes that δ is `guess`.

    For several components, each vector is a dict by their names.
    """

    s: State
    u: Vector
    guess: Vector
    load: Vector
    known: Vector | None = None
    flux: Vector | None = None


Increment = Callable[[StepInputs], Vector]


def has_fixed_matrices(equation: Equation) -> bool:
    return all(is_fixed(getattr(equation, name)) for name in _MATRIX_TERMS)


def is_light(equation: Equation, space: Space) -> bool:
    """Whether a step takes only microseconds."""
    return space.size <= 128 and has_fixed_matrices(equation)


def diffusivity_and_steepening(equation: Equation, s: State) -> tuple[Array, Array | None]:
    """D and, if it reads the gradient g, the positive part of g · ∂D/∂g."""
    probe = s.changed()
    diffusivity = value("diffusivity", equation.diffusivity, probe)
    # A state caches its gradient when that is read, which shows whether D depends on it.
    if is_fixed(equation.diffusivity) or "grad" not in vars(probe):
        return diffusivity, None

    def at_gradient(grad: Array) -> Array:
        return value("diffusivity", equation.diffusivity, s.changed(grad=grad))

    slope = jax.jvp(with_forward_mode(at_gradient, probe.grad), (probe.grad,), (probe.grad,))[1]
    return diffusivity, jnp.where(slope > 0, slope, 0.0)


def single_step(
    equation: Equation,
    theta: ScalarLike,
    rate: ScalarLike,
    stiffening: ScalarLike,
    given: StepInputs,
) -> Vector:
    """δ, from a matrix that serves this step alone."""
    s, space = given.s, given.s.space
    d, steepening = diffusivity_and_steepening(equation, s)
    c, b = value("capacity", equation.capacity, s), value("damping", equation.damping, s)
    load = given.load - space.apply(b, d, given.u)
    if steepening is not None:
        # A D that grows with the gradient is unstable if it is only extrapolated. So its growth is
        # taken implicitly, acting on δ − guess, which is O(h²) and keeps the order.
        load += space.apply(None, theta * steepening, given.guess)
        d = d + steepening
    if given.known is not None:
        load -= space.apply(c, None, given.known)
    if given.flux is not None:
        load -= space.apply(None, 1.0, given.flux)
    change = space.matrix(rate * c + theta * b, theta * d + stiffening).solve(load)
    return jnp.where(jnp.all(c > 0), change, jnp.nan)


def repeated_step(
    equation: Equation,
    space: Space,
    theta: ScalarLike,
    rate: ScalarLike,
    stiffening: ScalarLike = 0.0,
    further: Callable[[StepInputs], Vector] | None = None,
    is_rare: bool = False,
) -> Increment:
    """The map to δ for many equal steps, factorised once if the coefficients allow.

    Fixed coefficients may come with a `further` load, for what they leave out. A step that
    `is_rare`, as a predictor is, may do without the factor.
    """
    if not has_fixed_matrices(equation):
        return lambda given: single_step(equation, theta, rate, stiffening, given)
    c, b, d = (fixed_value(name, getattr(equation, name), space) for name in _MATRIX_TERMS)
    system = space.matrix(rate * c + theta * b, theta * d + stiffening)
    solve = system.solver_for_few() if is_rare else system.factorize()
    matrices = (space.matrix(b, d), space.matrix(c, 0.0), space.matrix(0.0, 1.0))

    def factorized(given: StepInputs) -> Vector:
        load = given.load if further is None else given.load + further(given)
        for matrix, vector in zip(matrices, (given.u, given.known, given.flux), strict=True):
            load = load if vector is None else load - matrix @ vector
        return solve(load)

    return factorized


Builder = Callable[[Equation], Increment]


def of_components(equations: dict[str, Equation], build: Builder) -> Callable[[PyTree], Vectors]:
    """The map to δ of each component, from `StepInputs` whose vectors are dicts."""
    increments = {name: build(equation) for name, equation in equations.items()}

    def changes(given: PyTree) -> Vectors:
        def own(name: str) -> StepInputs:
            return StepInputs(given.s, *(parts and parts[name] for parts in given[1:]))

        return {name: increment(own(name)) for name, increment in increments.items()}

    return changes


def of_unknowns(equation: Equation, build: Builder) -> Increment:
    """The map to δ of u, which for a system is the long vector of all unknowns."""
    if not equation.unknowns:
        return build(equation)
    changes = of_components(equation.components(), build)
    return lambda given: joined(changes(StepInputs(given.s, *equation.split(given[1:]))))


def field_inputs(
    equation: Equation, s: State, theta: ScalarLike, guess: PyTree, recalled: ScalarLike
) -> StepInputs:
    """What the step of a process's fields is given, where the known part is −recalled · guess."""
    # g already holds the relaxation at the extrapolated state. So the damping must act only on the
    # departure from that, θ (δ − guess), as if the step began at −θ · guess.
    u, known = (jax.tree.map(lambda a, k=k: -k * a, guess) for k in (theta, recalled))
    loads: PyTree = equation.field_loads(s)
    return StepInputs(s, u, guess, loads, known)
