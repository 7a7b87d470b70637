"""Newton's method with implicit differentiation."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jebm.tracing import compiled, explicit

Unknowns = Float[Array, "*shape"]
Residual = Callable[[Unknowns], Unknowns]


def _solve_dense(linear: Residual, target: Unknowns) -> Unknowns:
    return jnp.linalg.solve(jax.jacfwd(linear)(target), target)


def _solve_krylov(linear: Residual, target: Unknowns) -> Unknowns:
    tolerance = jnp.finfo(target.dtype).eps ** 0.75

    def gmres(linear: Residual, target: Unknowns) -> Unknowns:
        """The solution, or NaN. JAX's own reports no failure, and takes a tiny target for zero."""
        size = jnp.linalg.norm(target)
        unit = target / jnp.where(size > 0, size, 1.0)
        found, _ = jax.scipy.sparse.linalg.gmres(
            linear, unit, tol=tolerance, restart=40, maxiter=10
        )
        missed = jnp.linalg.norm(linear(found) - unit) > tolerance**0.5
        return jnp.where(missed, jnp.nan, size * found)

    # The stopping test is not linear in the target, so it must be hidden from transposition.
    return jax.lax.custom_linear_solve(linear, target, gmres, gmres)


def find_root(
    residual: Residual, guess: Unknowns, krylov: bool = False, max_steps: int = 40
) -> tuple[Unknowns, Bool[Array, ""], Int[Array, ""]]:
    """A zero of `residual` near `guess`, whether it was found, and the steps that it took.

    The derivative is that of the zero, not of the iteration. With `krylov` the Jacobian is never
    formed, and the residual must be preconditioned.
    """
    return _find_root(explicit(residual, guess), guess, krylov, max_steps)


@compiled
def _find_root(
    residual: Residual, guess: Unknowns, krylov: bool, max_steps: int
) -> tuple[Unknowns, Bool[Array, ""], Int[Array, ""]]:
    import lineax as lx
    import optimistix as optx

    tolerance = float(jnp.finfo(guess.dtype).eps) ** 0.5
    linear = lx.GMRES(1e-4, 0.1 * tolerance**1.5, restart=40, max_steps=10) if krylov else lx.LU()
    solver: Any = optx.Newton(rtol=tolerance, atol=10 * tolerance, linear_solver=linear)

    def search(function: Residual, guess: Unknowns) -> tuple[Unknowns, Array]:
        found: Any = optx.root_find(
            lambda y, _: function(y), solver, guess, max_steps=max_steps, throw=False
        )
        return found.value, jnp.asarray(
            [found.result == optx.RESULTS.successful, found.stats["num_steps"]], guess.dtype
        )

    # Optimistix's own derivative rule raises for a whole batch when one member fails.
    tangent_solve = _solve_krylov if krylov else _solve_dense
    root, found = jax.lax.custom_root(
        functools.partial(residual),
        jax.lax.stop_gradient(guess),
        search,
        tangent_solve,
        has_aux=True,
    )
    return root, (found[0] > 0) & jnp.isfinite(root).all(), found[1].astype(int)
