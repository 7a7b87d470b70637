"""The standardised innovations of Kalman filters: exact with gaps, and linear in time.

They are the only loops in the algebra of a fit, and so the only part of it that is compiled.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jebm.core.arrays import namespace, plain
from jebm.core.compiler import options
from jebm.core.parameters import Scalar
from jebm.core.tracing import under_transform

Table = Float[Array, "time bands"]
Columns = Float[Array, "time bands columns"]
Present = Bool[Array, "time bands"]

# Fewer points than this take less time to filter, in a whole fit, than to compile with care.
_FEW_POINTS = 1000


def _filter(
    function: Callable[..., tuple[Columns, Table]],
) -> Callable[..., tuple[Columns, Scalar]]:
    """From one that gives each innovation's standard deviation, one that gives their log det."""
    jitted = functools.cache(lambda hasty: jax.jit(function, compiler_options=options(hasty)))

    def whiten(*arrays: Array) -> tuple[Columns, Scalar]:
        program = function if under_transform() else jitted(arrays[-1].size < _FEW_POINTS)
        whitened, scales = plain(program(*arrays))
        return whitened, namespace(scales).log(scales).sum()

    return whiten


@_filter
def innovations(
    decay: Float[Array, " bands"],
    shocks: Float[Array, "bands bands"],
    columns: Columns,
    variances: Table,
    present: Present,
) -> tuple[Columns, Table]:
    """For an AR(1) process in each band, which is seen with errors of these `variances`."""
    persistence = jnp.outer(decay, decay)

    def observe(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (mean, covariance), (values, variance, present) = state, item
        observed_rows = present[:, None] * covariance
        expected = observed_rows * present[None] + jnp.diag(jnp.where(present, variance, 1.0))
        targets = jnp.hstack([observed_rows, present[:, None] * (values - mean)])
        if len(decay) == 1:
            factor = jnp.sqrt(expected)
            solved = targets / factor
        else:
            factor = jnp.linalg.cholesky(expected)
            solved = solve_triangular(factor, targets, lower=True)
        gain, innovations = solved[:, : len(decay)], solved[:, len(decay) :]
        mean = decay[:, None] * (mean + gain.T @ innovations)
        covariance = persistence * (covariance - gain.T @ gain) + shocks
        return (mean, covariance), (innovations, jnp.diagonal(factor))

    start = (jnp.zeros_like(columns[0]), shocks / (1 - persistence))
    return lax.scan(observe, start, (columns, variances, present))[1]


@_filter
def innovations_of_sum(
    decay: Float[Array, " 2"], weights: Float[Array, "time 2"], columns: Columns, present: Present
) -> tuple[Columns, Table]:
    """For two AR(1) processes of unit variance, which each row of one band sees in a sum."""

    def observe(state: tuple[Array, Array], item: tuple[Array, ...]) -> tuple[tuple, tuple]:
        (mean, covariance), (values, weight, present) = state, item
        std = jnp.sqrt(jnp.where(present, weight @ covariance @ weight, 1.0))
        gain, innovation = covariance @ weight / std, (values - weight @ mean) / std
        mean = decay[:, None] * (mean + jnp.outer(gain, innovation))
        covariance = jnp.outer(decay, decay) * (covariance - jnp.outer(gain, gain))
        return (mean, covariance + jnp.diag(1 - decay**2)), (innovation[None], std[None])

    start = (jnp.zeros((2, columns.shape[2])), jnp.eye(2))
    return lax.scan(observe, start, (columns[:, 0], weights * present, present[:, 0]))[1]
