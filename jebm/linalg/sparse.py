"""Sparse symmetric matrices, with a direct and an iterative solver in plain JAX."""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jebm.linalg import dissection
from jebm.linalg.matrices import Matrix, Vector, conjugate_gradients

# The direct solver is used while its factor has at most this many numbers.
_MOST_STORED = 2**24


@dataclasses.dataclass(frozen=True, eq=False)
class Pattern:
    """The columns of each row's entries. The first is the diagonal; unused ones repeat it."""

    columns: Int[np.ndarray, "width size"]
    points: Float[np.ndarray, "size dimension"]

    @functools.cached_property
    def levels(self) -> list[dissection.Level]:
        return dissection.dissect(self.columns, self.points)


class Sparse(Matrix):
    pattern: Pattern = eqx.field(static=True)
    entries: Float[Array, "width size"]

    def __matmul__(self, vector: Vector) -> Vector:
        pairs = zip(self.entries[1:], self.pattern.columns[1:], strict=True)
        return sum(
            (entries * vector[columns] for entries, columns in pairs), self.entries[0] * vector
        )

    def _through(self, solver: Callable[[Vector], Vector], load: Vector) -> Vector:
        """Derivatives reuse the solver, and reach the matrix only through its sparse product."""
        return lax.custom_linear_solve(
            self.__matmul__, load, lambda _, b: solver(b), symmetric=True
        )

    def solve(self, load: Vector) -> Vector:
        """Conjugate gradients with Jacobi's preconditioner. The result is NaN if they fail."""
        fixed = lax.stop_gradient(self)
        iterate = functools.partial(
            conjugate_gradients, fixed.__matmul__, lambda r: r / fixed.entries[0]
        )
        return self._through(iterate, load)

    def factorize(self) -> Callable[[Vector], Vector]:
        levels = self.pattern.levels
        if dissection.stored_numbers(levels) > _MOST_STORED:
            return self.solve
        solver = dissection.factorize(levels, lax.stop_gradient(self.entries))
        return functools.partial(self._through, solver)
