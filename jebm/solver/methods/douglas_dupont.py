"""BDF2 for a varying diffusivity, with one matrix for all steps."""

import equinox as eqx
import jax.numpy as jnp

from jebm.core.parameters import POSITIVE, Domain, Scalar, ScalarLike, as_scalar
from jebm.memory.moments import Rule
from jebm.numerics.matrices import Vector
from jebm.solver.coefficients import is_fixed
from jebm.solver.equation import Equation
from jebm.solver.methods.base import Problem
from jebm.solver.methods.linear_step import (
    Increment,
    StepInputs,
    diffusivity_and_steepening,
    has_fixed_matrices,
    is_light,
    repeated_step,
)
from jebm.solver.methods.two_step import TwoStep
from jebm.solver.state import State
from jebm.spaces.base import Weight

# BDF2 is stable at any step while the implicit diffusivity is over 3/4 of the true one.
_MOST_OVER_BOUND = 4 / 3
# The default bound over the largest diffusivity at the start.
_MARGIN = 1.25


def _largest(diffusivity: Weight, steepening: Weight | None) -> Scalar:
    return jnp.max(diffusivity if steepening is None else diffusivity + steepening)


def _without_diffusion(equation: Equation) -> Equation:
    return equation.changed(diffusivity=0.0)


def _is_bounded(equation: Equation) -> bool:
    """Whether the diffusivity is all that would change the matrix from step to step."""
    return not is_fixed(equation.diffusivity) and has_fixed_matrices(_without_diffusion(equation))


class DouglasDupont(TwoStep):
    """`BDF2` with a constant diffusivity taken implicitly, and the rest extrapolated.

    A diffusivity that follows the state then needs no new matrix at each step. The order is 2, and
    the error grows with the gap between the constant and the true diffusivity. The idea is that of
    Douglas and Dupont, "Alternating-direction Galerkin methods on rectangles". If the capacity or
    the damping follows the state, each step needs its matrix anyway, and this is `BDF2`.

    Args:
        bound: The constant. By default it is 5/4 of the largest diffusivity at the start. A run
            fails once the diffusivity exceeds 4/3 of it, where the method may be unstable.
    """

    bound: Scalar | None
    rule: Rule = eqx.field(static=True, repr=False)

    def __init__(self, bound: ScalarLike | None = None) -> None:
        self.bound = None if bound is None else as_scalar("bound", bound)
        self.rule = "trapezoid"

    def ranges(self) -> dict[str, Domain]:
        return {"bound": POSITIVE}

    def theta_and_kappa(self) -> tuple[ScalarLike, float]:
        return 1.0, 0.5

    def failure(self) -> str:
        return (
            "blew up at t = {time}, or its diffusivity exceeded 4/3 of the bound there: give "
            "DouglasDupont a larger bound, or try a shorter step"
        )

    def is_light(self, problem: Problem) -> bool:
        return is_light(_without_diffusion(problem.equation), problem.space)

    def reads_start(self, equation: Equation) -> bool:
        return self.bound is None and any(map(_is_bounded, equation.components().values()))

    def linear_step(
        self, start: State, rate: float, is_rare: bool, equation: Equation
    ) -> Increment:
        if not _is_bounded(equation):
            return super().linear_step(start, rate, is_rare, equation)
        bound = self.bound
        if bound is None:
            bound = _MARGIN * _largest(*diffusivity_and_steepening(equation, start))
        constant = equation.changed(diffusivity=bound)

        def remainder(given: StepInputs) -> Vector:
            diffusivity, steepening = diffusivity_and_steepening(equation, given.s)
            is_stable = _largest(diffusivity, steepening) <= _MOST_OVER_BOUND * bound
            load = given.s.space.apply(None, bound - diffusivity, given.u + given.guess)
            return jnp.where(is_stable, load, jnp.nan)

        return repeated_step(constant, start.space, 1.0, rate, further=remainder, is_rare=is_rare)
