"""Orthogonal polynomials at traced points."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jebm.core.parameters import ScalarLike


def jacobi(
    degree: int, x: Float[Array, "*points"], alpha: ScalarLike = 0.0
) -> Float[Array, "degree+1 *points"]:
    """Pₙ^(−α,α)(x) from n = 0 to `degree`. For α = 0 these are Legendre's polynomials."""

    def following(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        earlier, last = pair
        new = ((2 * n + 1) * x * last - (n - alpha**2 / n) * earlier) / (n + 1)
        return (last, new), earlier

    return jax.lax.scan(following, (jnp.ones_like(x), x - alpha), jnp.arange(1.0, degree + 2))[1]
