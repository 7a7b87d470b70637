"""Backward Euler with every term implicit, by fixed-point iteration."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jebm.core.parameters import NON_NEGATIVE, Domain, Scalar, ScalarLike, as_count, as_scalar
from jebm.memory.moments import Rule
from jebm.numerics.newton import Residual, implicit_root
from jebm.solver.methods.two_step import Carry, TwoStep
from jebm.staging.derivatives import with_forward_mode

Flat = Float[Array, " n"]


class ImplicitEuler(TwoStep):
    """The first-order scheme of Bermejo et al., which iterates on the source until it settles.

    Coefficients that depend on the state are iterated too. Derivatives are those of the converged
    step. A step that has not settled after `max_iterations` fails the run, which `ok` reports.

    Args:
        tolerance: The relative change of u at which the iteration stops. The paper takes 10⁻³.
        max_iterations: The most iterations in a step.
    """

    tolerance: Scalar
    max_iterations: int = eqx.field(static=True)
    rule: Rule = eqx.field(static=True, repr=False)

    def __init__(self, tolerance: ScalarLike = 1e-10, max_iterations: int = 200) -> None:
        self.tolerance = as_scalar("tolerance", tolerance)
        self.max_iterations = as_count("max_iterations", max_iterations)
        self.rule = "trapezoid"

    def ranges(self) -> dict[str, Domain]:
        return {"tolerance": NON_NEGATIVE}

    def theta_and_kappa(self) -> tuple[ScalarLike, float]:
        return 1.0, 0.0

    def failure(self) -> str:
        return (
            "blew up at t = {time}, or its iteration did not settle there: try a shorter step, or "
            "give ImplicitEuler a larger max_iterations or tolerance"
        )

    def _iterate(self, update: Residual, start: Flat, scale: ScalarLike) -> Flat:
        """The zero of `update`, found by adding it over and over, or NaN."""
        tolerance = jnp.maximum(lax.stop_gradient(self.tolerance), 100 * jnp.finfo(start.dtype).eps)

        def unsettled(state: tuple[Flat, Scalar, Array]) -> Array:
            return state[1] > tolerance * (scale + jnp.linalg.norm(state[0]))

        def again(state: tuple[Flat, Scalar, Array]) -> tuple[Flat, Scalar, Array]:
            change = update(state[0])
            return state[0] + change, jnp.linalg.norm(change), state[2] + 1

        first = (start, jnp.full((), jnp.inf, start.dtype), jnp.zeros((), int))
        last = lax.while_loop(lambda s: unsettled(s) & (s[2] < self.max_iterations), again, first)
        return jnp.where(unsettled(last), jnp.nan, last[0])

    def completed(self, advance: Callable[[Carry], Carry], carry: Carry) -> Carry:
        """The step whose coefficients see its own result: it returns the trend it is given."""
        guess, unravel = ravel_pytree(carry.trend)
        scale = jnp.linalg.norm(lax.stop_gradient(carry.now.u))

        def mismatch(trend: Flat) -> Flat:
            return ravel_pytree(advance(carry._replace(trend=unravel(trend))).trend)[0] - trend

        search, solve = Partial(_search, self, scale), Partial(_solve_linear, self)
        trend = implicit_root(with_forward_mode(mismatch, guess), guess, search, solve)[0]
        return advance(carry._replace(trend=unravel(trend)))


def _search(
    method: ImplicitEuler, scale: Scalar, mismatch: Residual, guess: Flat
) -> tuple[Flat, None]:
    return method._iterate(mismatch, guess, scale), None


def _solve_linear(method: ImplicitEuler, linear: Residual, target: Flat) -> Flat:
    def iterated(linear: Residual, target: Flat) -> Flat:
        return method._iterate(lambda x: linear(x) - target, -target, 0.0)

    return lax.custom_linear_solve(linear, target, iterated, iterated)
