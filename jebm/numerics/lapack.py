"""Dense solves that are safe under `vmap`.

On two cores, jaxlib 0.10 deadlocks when two batched calls of LAPACK run at once. So on a CPU a
batch of matrices is taken in turn. A batch of right-hand sides for one matrix is still one call.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Inexact

Invertible = Inexact[Array, "n n"]
Sides = Inexact[Array, "n *columns"]


def _matrices_in_turn(function: Callable[..., Array]) -> Callable[..., Array]:
    """`function(matrix)` or `function(matrix, right-hand sides)`, with that rule for batches."""
    safe = jax.custom_batching.custom_vmap(function)

    @safe.def_vmap
    def _(size: int, batched: list[bool], matrix: Invertible, *sides: Sides) -> tuple[Array, bool]:
        if not batched[0]:
            return jnp.moveaxis(safe(matrix, jnp.moveaxis(sides[0], 0, -1)), -1, 0), True
        if sides and not batched[1]:
            sides = (jnp.broadcast_to(sides[0], (size, *sides[0].shape)),)
        # A further `vmap` must find the rule again on a CPU, and no rule elsewhere.
        in_turn, at_once = partial(lax.map, lambda a: safe(*a)), jax.vmap(lambda a: function(*a))
        return lax.platform_dependent((matrix, *sides), cpu=in_turn, default=at_once), True

    return jax.jit(safe)


@_matrices_in_turn
def _lu_solve(matrix: Invertible, sides: Sides) -> Sides:
    return jnp.linalg.solve(matrix, sides.reshape(len(matrix), -1)).reshape(sides.shape)


@_matrices_in_turn
def _cholesky(matrix: Invertible) -> Invertible:
    # The matrix is symmetric already, so no pass is spent on making it so.
    return lax.linalg.cholesky(matrix.T, symmetrize_input=False)


@_matrices_in_turn
def _cholesky_solve(lower: Invertible, sides: Sides) -> Sides:
    half = solve_triangular(lower, sides.reshape(len(lower), -1), lower=True)
    return solve_triangular(lower, half, lower=True, trans=1).reshape(sides.shape)


@_matrices_in_turn
def _sign(matrix: Invertible) -> Inexact[Array, ""]:
    return jnp.linalg.slogdet(matrix)[0]


def sign_of_determinant(matrix: Invertible) -> Inexact[Array, ""]:
    """The determinant over its size. It has no derivative."""
    return matrix[0, 0] / abs(matrix[0, 0]) if len(matrix) == 1 else _sign(matrix)


def solve(matrix: Invertible, sides: Sides) -> Sides:
    """The solution for any regular matrix. Derivatives solve again with the same one."""
    if len(matrix) == 1:  # A batch of these is no work for LAPACK.
        return sides / matrix[0, 0]
    fixed = lax.stop_gradient(matrix)
    return lax.custom_linear_solve(
        lambda x: matrix @ x,
        sides,
        lambda _, sides: _lu_solve(fixed, sides),
        lambda _, sides: _lu_solve(fixed.T, sides),
    )


def solve_positive(matrix: Invertible, load: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    """The same for a symmetric positive definite one. Derivatives reuse its factor."""
    lower = _cholesky(lax.stop_gradient(matrix))
    return lax.custom_linear_solve(
        lambda x: x @ matrix, load, lambda _, load: _cholesky_solve(lower, load), symmetric=True
    )


def inverses(matrices: Inexact[Array, "count n n"]) -> Inexact[Array, "count n n"]:
    identity = jnp.eye(matrices.shape[1], dtype=matrices.dtype)
    return jax.vmap(lambda matrix: solve(matrix, identity))(matrices)
