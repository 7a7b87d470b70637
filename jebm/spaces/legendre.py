"""Legendre polynomials in the sine of latitude, which are the zonal model's space.

They are the eigenfunctions of diffusion on the sphere, so with constant coefficients a step solves
a diagonal system. Other terms are computed at Gauss's points, through tables that are made once in
NumPy. At points that may be traced, the polynomials come from their recurrence, `jacobi`.
"""

import functools
import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import legendre

from jebm.core.arrays import full_precision
from jebm.core.parameters import Domain, ScalarLike, as_count, real, require
from jebm.numerics.matrices import Dense, Diagonal, Matrix, Vector
from jebm.spaces.base import Gradients, Jumps, Points, Space, Values, Weight
from jebm.spaces.panels import negative_share, panels

_SINES = Domain(-1.0, 1.0, advice="x is the sine of latitude")


class _Tables(NamedTuple):
    """The basis at Gauss's points, and its products with their `shares` of the area."""

    x: Float[np.ndarray, " points"]
    shares: Float[np.ndarray, " points"]
    values: Float[np.ndarray, "size points"]
    gradients: Float[np.ndarray, "size points"]
    value_loads: Float[np.ndarray, "points size"]
    gradient_loads: Float[np.ndarray, "points size"]


class Legendre(Space):
    """The basis √(2n+1) Pₙ(x) for zonal means on the sphere, with x the sine of latitude.

    The basis is orthonormal in the area mean, so the first coefficient is the global mean and
    one mode is a global model. Constant coefficients give diagonal matrices.

    Args:
        modes: The number of basis functions.
        symmetric: Keep the even polynomials only, with all nodes in the northern hemisphere.
        nodes: The number of Gauss points. The default, 3/2 of `modes` and at least 8, integrates
            quadratic terms exactly.
    """

    modes: int = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    def __init__(self, modes: int, symmetric: bool = False, nodes: int | None = None) -> None:
        self.modes = as_count("modes", modes)
        self.symmetric = bool(symmetric)
        default = max(8, math.ceil(1.5 * self.modes))
        self.nodes = default if nodes is None else as_count("nodes", nodes, self.modes)

    @property
    def size(self) -> int:
        return self.modes

    @property
    def x(self) -> Float[np.ndarray, " points"]:
        return _tables(self).x

    @property
    def weights(self) -> Float[np.ndarray, " points"]:
        return 2 * _tables(self).shares

    @property
    def coarser(self) -> "Legendre":
        return Legendre(math.ceil(self.modes / 2), self.symmetric)

    @property
    def degrees(self) -> np.ndarray:
        return np.arange(self.modes) * (2 if self.symmetric else 1)

    def basis(self, x: Float[np.ndarray, " points"], derivative: int = 0) -> np.ndarray:
        """The basis at fixed points, a row to a mode. A `derivative` of −1 is a primitive."""
        degrees = self.degrees
        series = np.eye(degrees[-1] + 1)[:, degrees] * np.sqrt(2 * degrees + 1)
        if derivative < 0:
            series = legendre.legint(series, -derivative)
        else:
            series = legendre.legder(series, derivative)
        return series.T @ legendre.legvander(x, len(series) - 1).T

    # Vectors multiply tables from the left: XLA's CPU kernel for that layout is the faster one.
    def values(self, coefficients: Vector) -> Values:
        return jnp.dot(coefficients, _tables(self).values)

    def gradients(self, coefficients: Vector) -> Gradients:
        return jnp.dot(coefficients, _tables(self).gradients)

    def load(self, values: Weight) -> Vector:
        if jnp.ndim(values) == 0:
            return jnp.asarray(values) * np.eye(self.modes)[0]
        return jnp.dot(values, _tables(self).value_loads)

    def south_of(self, latitudes: Float[Array, "*points"]) -> Float[Array, "size *points"]:
        # The integral of each polynomial is the difference of its two neighbours.
        n, x = self.degrees, jnp.sin(latitudes)
        table = jacobi(int(n[-1]) + 1, x).reshape(n[-1] + 2, -1)
        below = jnp.where((n > 0)[:, None], table[n - 1], -1.0)
        return ((table[n + 1] - below) / (2 * np.sqrt(2 * n + 1))[:, None]).reshape(-1, *x.shape)

    @property
    def jump_points(self) -> Points:
        return panels(self).points

    def load_with_jumps(self, values: Weight, u: Vector, jumps: Jumps) -> Vector:
        rule = panels(self)
        for threshold, size in jumps:
            values = values + size * negative_share(rule.cubics(u - self.load(threshold))).ravel()
        return rule.load(jnp.asarray(values))

    def apply(self, mass: Weight | None, stiffness: Weight | None, vector: Vector) -> Vector:
        result = jnp.zeros_like(vector)
        if mass is not None:
            result += self.load(mass * self.values(vector)) if jnp.ndim(mass) else mass * vector
        if stiffness is not None and jnp.ndim(stiffness):
            result += (stiffness * self.gradients(vector)) @ _tables(self).gradient_loads
        elif stiffness is not None:
            result += self.matrix(0.0, stiffness) @ vector
        return result

    def matrix(self, mass: Weight, stiffness: Weight) -> Matrix:
        tables, degrees = _tables(self), self.degrees
        diagonal, dense = jnp.zeros(self.modes), []
        for weight, eigenvalues, trial, test in (
            (jnp.asarray(mass), 1.0, tables.values, tables.value_loads),
            (
                jnp.asarray(stiffness),
                degrees * (degrees + 1.0),
                tables.gradients,
                tables.gradient_loads,
            ),
        ):
            if weight.ndim:
                dense.append((weight[None] * trial) @ test)
            else:
                diagonal += weight * eigenvalues
        return Dense(sum(dense, jnp.diag(diagonal))) if dense else Diagonal(diagonal)

    @full_precision()
    def evaluate(
        self, coefficients: Float[Array, "*batch size"], x: Float[ArrayLike, "..."], gradient: bool
    ) -> Float[Array, "..."]:
        require("x", x, _SINES)
        return _evaluate(self, coefficients, jnp.asarray(real("x", x), dtype=float), gradient)


@functools.cache
def _tables(space: Legendre) -> _Tables:
    if space.symmetric:
        x, shares = (half[space.nodes :] for half in legendre.leggauss(2 * space.nodes))
    else:
        x, shares = legendre.leggauss(space.nodes)
    shares = shares / shares.sum()
    values, gradients = space.basis(x), np.sqrt(1 - x**2) * space.basis(x, 1)
    loads = (np.ascontiguousarray((table * shares).T) for table in (values, gradients))
    return _Tables(x, shares, values, gradients, *loads)


@eqx.filter_jit
def _evaluate(
    space: Legendre, coefficients: Float[Array, "*batch size"], x: Array, gradient: bool
) -> Float[Array, "..."]:
    degrees = space.degrees

    def basis(x: Array) -> Array:
        return jacobi(int(degrees[-1]), x)[degrees]

    table = jax.jvp(basis, (x,), (jnp.sqrt(1 - x**2),))[1] if gradient else basis(x)
    scale = jnp.broadcast_to(np.sqrt(2 * degrees + 1), coefficients.shape)
    return jnp.tensordot(coefficients * scale, table, 1)


def jacobi(
    degree: int, x: Float[Array, "*points"], alpha: ScalarLike = 0.0
) -> Float[Array, "degree+1 *points"]:
    """Pₙ^(−α,α)(x) from n = 0 to `degree`. For α = 0 these are Legendre's polynomials."""

    def following(pair: tuple[Array, Array], n: Array) -> tuple[tuple[Array, Array], Array]:
        earlier, last = pair
        new = ((2 * n + 1) * x * last - (n - alpha**2 / n) * earlier) / (n + 1)
        return (last, new), earlier

    return jax.lax.scan(following, (jnp.ones_like(x), x - alpha), jnp.arange(1.0, degree + 2))[1]
