"""What `solve` hands to a time method, and what it gets back."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int, PyTree

from jebm.core.parameters import Module, Scalar, in_domain
from jebm.memory.tracker import Past
from jebm.solver.coefficients import fixed_value
from jebm.solver.equation import Equation
from jebm.solver.solution import FAILED_STEP, Restart, Resumed
from jebm.solver.state import Variables
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space


class Problem(eqx.Module):
    """A checked problem. The grid starts at zero and `t0` is traced, so later starts reuse it."""

    equation: Equation
    space: Space
    past: Past
    # The trend before the first step, if it is known; else a correction to the predicted one.
    trend: Variables | None
    correction: Variables | None
    t0: Scalar
    grid: TimeGrid
    save_every: int = eqx.field(static=True)
    resumed: Resumed | None = None

    def is_valid(self, method: "Method") -> Bool[Array, ""]:
        """Whether all numbers are in range, which nothing can check beforehand under a trace."""
        valid = in_domain((method, self))
        for rows in jax.tree.leaves(self.past.rows):
            valid &= jnp.isfinite(rows).all()
        for name, field, domain in self.equation.fixed_terms():
            valid &= domain.contains(fixed_value(name, field, self.space))
        return valid


class Trajectory(NamedTuple):
    # Each with a row to a saved step.
    saved: Variables
    # The first step with a non-finite result, or a number beyond the last step.
    failed_step: Int[Array, ""]
    restart: Restart
    # From a method that solves for all times at once: u at any time, and Newton's steps.
    expansion: Callable[[Array], PyTree] | None = None
    iterations: Int[Array, ""] | None = None


class Method(Module):
    """A time method."""

    # Noise is drawn for one sequence of steps, which not every method has.
    takes_noise: ClassVar[bool] = True

    @abc.abstractmethod
    def unsupported(self, equation: Equation, space: Space, grid: TimeGrid) -> str | None:
        """The part of this problem that the method cannot handle, if there is one."""

    def caution(self, equation: Equation, grid: TimeGrid) -> str | None:
        """A reason to distrust the result, if the concrete values show one."""
        return None

    def failure(self) -> str:
        """What a run did that failed after its start, at `{time}`, and what to try."""
        return FAILED_STEP

    @abc.abstractmethod
    def integrate(self, problem: Problem) -> Trajectory: ...
