"""Newton's method with implicit differentiation."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jebm.core.parameters import Scalar
from jebm.numerics import lapack
from jebm.staging.capture import compiled
from jebm.staging.derivatives import with_forward_mode

Unknowns = Float[Array, "*shape"]
Residual = Callable[[Unknowns], Unknowns]


class _Iterate(NamedTuple):
    root: Unknowns
    converged: Bool[Array, ""]
    steps: Int[Array, ""]


def _solve_dense(linear: Residual, target: Unknowns) -> Unknowns:
    return lapack.solve(jax.jacfwd(linear)(target), target)


def _gmres(linear: Residual, target: Unknowns, tolerance: float) -> tuple[Unknowns, Scalar]:
    """The solution and its relative residual. JAX's own takes a tiny target for zero."""
    size = jnp.linalg.norm(target)
    unit = target / jnp.where(size > 0, size, 1.0)
    found, _ = jax.scipy.sparse.linalg.gmres(linear, unit, tol=tolerance, restart=40, maxiter=10)
    return size * found, jnp.linalg.norm(linear(found) - unit)


def _solve_krylov(linear: Residual, target: Unknowns) -> Unknowns:
    """The solution nearly to rounding, or NaN."""
    tolerance = jnp.finfo(target.dtype).eps ** 0.75

    def checked(linear: Residual, target: Unknowns) -> Unknowns:
        found, missed = _gmres(linear, target, tolerance)
        return jnp.where(missed > tolerance**0.5, jnp.nan, found)

    # The stopping test is not linear in the target, so it must be hidden from transposition.
    return jax.lax.custom_linear_solve(linear, target, checked, checked)


def find_root(
    residual: Residual, guess: Unknowns, krylov: bool = False, max_steps: int = 40
) -> tuple[Unknowns, Bool[Array, ""], Int[Array, ""]]:
    """A zero of `residual` near `guess`, whether it was found, and the steps that it took.

    The derivative is that of the zero, not of the iteration. With `krylov` the Jacobian is never
    formed, and the residual must be preconditioned.
    """
    return _find_root(with_forward_mode(residual, guess), guess, krylov, max_steps)


@compiled
def _find_root(
    residual: Residual, guess: Unknowns, krylov: bool, max_steps: int
) -> tuple[Unknowns, Bool[Array, ""], Int[Array, ""]]:
    tolerance = float(jnp.finfo(guess.dtype).eps) ** 0.5

    def search(function: Residual, guess: Unknowns) -> tuple[Unknowns, Array]:
        def going(state: _Iterate) -> Bool[Array, ""]:
            return ~state.converged & (state.steps < max_steps) & jnp.isfinite(state.root).all()

        def improved(state: _Iterate) -> _Iterate:
            value, linear = jax.linearize(function, state.root)
            step = _gmres(linear, value, 1e-4)[0] if krylov else _solve_dense(linear, value)
            small = (jnp.abs(step) < tolerance * (10 + jnp.abs(state.root))).all()
            converged = small & (jnp.abs(value) < 10 * tolerance).all()
            return _Iterate(state.root - step, converged, state.steps + 1)

        first = _Iterate(guess, jnp.asarray(False), jnp.zeros((), int))
        last = jax.lax.while_loop(going, improved, first)
        # `custom_root` can only pass real numbers on.
        return last.root, jnp.asarray([last.converged, last.steps], guess.dtype)

    tangent_solve = _solve_krylov if krylov else _solve_dense
    root, found = jax.lax.custom_root(
        functools.partial(residual), jax.lax.stop_gradient(guess), search, tangent_solve, True
    )
    return root, (found[0] > 0) & jnp.isfinite(root).all(), found[1].astype(int)
