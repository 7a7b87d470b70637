"""Newton's method with implicit differentiation."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from jebm.core.arrays import full_precision
from jebm.core.parameters import Scalar
from jebm.numerics import lapack
from jebm.staging.capture import compiled
from jebm.staging.derivatives import with_forward_mode

Unknowns = Float[Array, "*shape"]
Residual = Callable[[Unknowns], Unknowns]
Search = Callable[[Residual, Unknowns], tuple[Unknowns, PyTree]]
# Gives the argument at which a linear function has some value.
Solver = Callable[[Residual, Unknowns], Unknowns]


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


@eqx.filter_custom_jvp
def implicit_root(
    residual: Residual, guess: Unknowns, search: Search, solve: Solver
) -> tuple[Unknowns, PyTree]:
    """`search(residual, guess)`, which is a zero and some flags, with the derivative of that zero.

    The functions are pytrees, and close over nothing that is traced. `lax.custom_root` would give a
    tangent of zero to each of the residual's numbers, and so NaN for `T ** 2.0` at a negative T.
    """
    return search(lambda x: residual(x), guess)


@implicit_root.def_jvp
@full_precision()
def _(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    (residual, *_, solve), (root, flags) = primals, implicit_root(*primals)
    push = eqx.filter_jvp(lambda f: f(root), (residual,), (tangents[0],))[1]
    linear = jax.linearize(lambda x: residual(x), root)[1]
    nothing = jax.tree.map(lambda _: None, flags)
    return (root, flags), (None if push is None else -solve(linear, push), nothing)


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

    def search(function: Residual, guess: Unknowns) -> tuple[Unknowns, PyTree]:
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
        return last.root, last[1:]

    solve = _solve_krylov if krylov else _solve_dense
    root, (converged, steps) = implicit_root(residual, guess, search, solve)
    return root, converged & jnp.isfinite(root).all(), steps
