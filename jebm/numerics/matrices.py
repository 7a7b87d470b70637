"""Diagonal and dense matrices."""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jebm.numerics import lapack

Vector = Float[Array, " size"]


class Matrix(eqx.Module):
    """A symmetric matrix in whatever storage suits its space."""

    @abc.abstractmethod
    def __matmul__(self, vector: Vector) -> Vector: ...

    @abc.abstractmethod
    def solve(self, load: Vector) -> Vector:
        """Solve one positive definite system."""

    @abc.abstractmethod
    def factorize(self) -> Callable[[Vector], Vector]:
        """A solver for a positive definite matrix that serves many right-hand sides."""

    def solver_for_few(self) -> Callable[[Vector], Vector]:
        """The same for one or two, which may not repay a factor and the compiling of it."""
        return self.factorize()


@jax.custom_jvp
def _invert(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The inverse of a positive definite matrix, or NaN, by sweeping its pivots in turn.

    LAPACK would do, but on two cores jaxlib 0.10 deadlocks when two batched calls of it run at
    once, and a method's two factorisations are independent.
    """
    index = jnp.arange(len(matrix))

    def sweep(k: Array, matrix: Array) -> Array:
        row, here = matrix[k], index == k
        scale = jnp.where(row[k] > 0, 1 / row[k], jnp.nan)
        row = jnp.where(here, -1.0, row)
        return jnp.where(here[:, None] | here[None], 0.0, matrix) - jnp.outer(row, scale * row)

    return -lax.fori_loop(0, len(matrix), sweep, matrix)


@_invert.defjvp
def _invert_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = _invert(*primals)
    return inverse, -jnp.linalg.multi_dot([inverse, tangents[0], inverse], precision="highest")


# With `jit`, it and its rule are traced once for each size.
invert = jax.jit(_invert)


def conjugate_gradients(
    product: Callable[[Vector], Vector], preconditioner: Callable[[Vector], Vector], load: Vector
) -> Vector:
    """The solution of a positive definite system, or NaN if it is not found."""
    eps, most = jnp.finfo(load.dtype).eps, len(load) + 200
    # The squares of a load that has faded would underflow. The size also passes on any NaN.
    size = jnp.maximum(jnp.abs(load).max(), jnp.finfo(load.dtype).tiny)
    load = load / size
    found = jax.scipy.sparse.linalg.cg(
        product, load, tol=eps**0.75, maxiter=most, M=preconditioner
    )[0]
    missed = jnp.linalg.norm(product(found) - load) > eps**0.5 * jnp.linalg.norm(load)
    return jnp.where(missed, jnp.nan, size * found)


class Diagonal(Matrix):
    diagonal: Vector

    def __matmul__(self, vector: Vector) -> Vector:
        return self.diagonal * vector

    def solve(self, load: Vector) -> Vector:
        return load / self.diagonal

    def factorize(self) -> Callable[[Vector], Vector]:
        inverse = 1 / self.diagonal
        return lambda load: inverse * load


class Dense(Matrix):
    entries: Float[Array, "size size"]

    def __matmul__(self, vector: Vector) -> Vector:
        return vector @ self.entries

    def solve(self, load: Vector) -> Vector:
        return lapack.solve_positive(self.entries, load)

    def factorize(self) -> Callable[[Vector], Vector]:
        # At these sizes one product with the inverse is much quicker than two triangular solves.
        inverse = invert(self.entries)
        return lambda load: load @ inverse
