"""The linear algebra of a fit: in NumPy for plain numbers, and in JAX under a trace.

Beside a run of the model, the algebra of a fit is small, and compiling it would take longer than
doing it. So it is written once, for the module `xp` that `namespace` picks, and the decorator
`numpy_or_compiled` runs it in NumPy or as part of the caller's program.

Parameters come in any units and may undo each other. So a Jacobian is decomposed with its columns
scaled to unit length, and directions without effect are left out of every inverse.
"""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple, ParamSpec, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, PyTree
from threadpoolctl import ThreadpoolController

from jebm.core.arrays import as_numpy, full_precision, namespace
from jebm.core.parameters import is_traced

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
Jacobian = Float[Array, "residuals n"]
Square = Float[Array, "n n"]

# Up to so many columns, a Jacobian is narrow.
_NARROW = 200


def threads_for(columns: int) -> AbstractContextManager[object]:
    """One thread of BLAS for a narrow Jacobian.

    More would only wait for each other, which makes a fit crawl if a core is busy.
    """
    return _libraries().limit(limits=1) if columns <= _NARROW else nullcontext()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def one_at_a_time(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` compiled, and on a CPU taking the members of a batch of fits in turn.

    It is for the small linear algebra of a fit. On two cores, jaxlib 0.10 deadlocks when two
    batched calls of LAPACK run at once.
    """

    @full_precision()
    def plainly(arguments: PyTree) -> Result:
        return function(*arguments)  # type: ignore[call-arg]

    @eqx.filter_custom_jvp
    def in_turn(arguments: PyTree) -> Result:
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        others = []

        @jax.jit
        def on_arrays(arrays: PyTree) -> PyTree:
            result, other = eqx.partition(plainly(eqx.combine(arrays, rest)), eqx.is_array)
            others.append(other)
            return result

        in_turn = jax.custom_batching.sequential_vmap(on_arrays)
        found = jax.lax.platform_dependent(arrays, cpu=in_turn, default=on_arrays)
        return eqx.combine(found, others[0])

    # Reverse mode cannot see through a batching rule, so derivatives go around it.
    in_turn.def_jvp(lambda primals, tangents: eqx.filter_jvp(plainly, primals, tangents))
    named: Callable[..., Result] = functools.wraps(function)(lambda *arguments: in_turn(arguments))
    return eqx.filter_jit(named)


def numpy_or_compiled(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """For a function that is written in `namespace`, and that judges non-finite values itself."""
    compiled = one_at_a_time(function)

    @functools.wraps(function)
    def either(*arguments: PyTree) -> Result:
        if is_traced(arguments):
            return compiled(*arguments)  # type: ignore[call-arg]
        with np.errstate(all="ignore"):
            return function(*as_numpy(arguments))  # type: ignore[call-arg]

    return either  # type: ignore[return-value]


class Decomposition(NamedTuple):
    """The SVD of a Jacobian with columns of unit length, so that no unit decides its rank."""

    left: Jacobian
    singular: Float[Array, " n"]
    right: Square
    norms: Float[Array, " n"]
    kept: Bool[Array, " n"]

    @property
    def null_space(self) -> Square:
        """The projection on the combinations of unit columns that have no effect."""
        return self.right.T @ (~self.kept[:, None] * self.right)

    @property
    def root(self) -> Square:
        """The factor F of the covariance F Fᵀ, the pseudo-inverse of JᵀJ."""
        singular = namespace(self).where(self.kept, self.singular, np.inf)
        return self.right.T / self.norms[:, None] / singular[None]


def decompose(jacobian: Jacobian) -> Decomposition:
    xp = namespace(jacobian)
    # LAPACK raises or hangs on what is not finite.
    jacobian = xp.where(xp.isfinite(jacobian), jacobian, 0.0)
    norms = xp.linalg.norm(jacobian, axis=0)
    norms = xp.where(norms > 0, norms, 1.0)
    scaled = jacobian / norms[None]
    if (missing := jacobian.shape[1] - jacobian.shape[0]) > 0:
        scaled = xp.pad(scaled, ((0, missing), (0, 0)))
    left, singular, right = xp.linalg.svd(scaled, full_matrices=False)
    kept = singular > xp.finfo(singular.dtype).eps ** (2 / 3)
    return Decomposition(left[: len(jacobian)], singular, right, norms, kept)


_decompose_in_turn = one_at_a_time(decompose)


def cholesky(matrix: Square) -> Square:
    """The lower factor, or NaN if the matrix is not positive definite."""
    try:
        return namespace(matrix).linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return matrix * np.nan


def half_solve(
    matrix: Square, sides: Float[Array, "n *columns"]
) -> tuple[Float[Array, "n *columns"], Float[Array, ""]]:
    """L⁻¹ sides and log det L, where L Lᵀ is the matrix."""
    xp = namespace(matrix, sides)
    if len(matrix) == 1:  # Without LAPACK, batches of these may run on several cores at once.
        return sides / xp.sqrt(matrix[0, 0]), xp.log(matrix[0, 0]) / 2
    factor = cholesky(matrix)
    solve = xp.linalg.solve if xp is np else functools.partial(solve_triangular, lower=True)
    return solve(factor, sides), xp.log(xp.diagonal(factor)).sum()


def covariance_of(jacobian: Jacobian) -> tuple[Square, Decomposition]:
    """The pseudo-inverse of JᵀJ, with a derivative that equal singular values do not spoil."""
    if not is_traced(jacobian):
        parts = decompose(jacobian)
        return parts.root @ parts.root.T, parts
    fixed = jax.lax.stop_gradient(jacobian)
    parts = _decompose_in_turn(fixed)
    # The change is zero, and is there for its derivative: d(A⁻¹) = −A⁻¹ dA A⁻¹.
    change = (fixed @ parts.root).T @ ((jacobian - fixed) @ parts.root)
    return parts.root @ (jnp.eye(len(change)) - change - change.T) @ parts.root.T, parts
