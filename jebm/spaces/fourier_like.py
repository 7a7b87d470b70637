"""Sheng and Shen's polynomial basis, in which mass and stiffness are both diagonal."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jebm.core.parameters import as_count
from jebm.numerics.matrices import Diagonal, Matrix
from jebm.spaces.base import Weight
from jebm.spaces.legendre import jacobi
from jebm.spaces.tensor import Axis, Bounds, BoundsLike, TensorSpace, as_bounds


@functools.cache
def _series(degree: int) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, "degree+1 size"]]:
    """The eigenvalues on (−1, 1), and the eigenfunctions as Legendre series of unit norm."""
    k = np.arange(degree - 1)
    # So scaled, Pₖ − Pₖ₊₂ have the identity for their stiffness matrix.
    series = (np.eye(degree + 1, degree - 1) - np.eye(degree + 1, degree - 1, -2)) / np.sqrt(
        4 * k + 6
    )
    masses, vectors = np.linalg.eigh(series.T * (2 / (2 * np.arange(degree + 1) + 1)) @ series)
    series = (series @ vectors / np.sqrt(masses))[:, ::-1]
    return 1 / masses[::-1], series * np.sign(legendre.legval(-1, legendre.legder(series)))


@functools.cache
def _axis(degree: int, low: float, high: float) -> Axis:
    (eigenvalues, series), half = _series(degree), (high - low) / 2
    x, weights = legendre.leggauss(3 * degree // 2 + 2)
    values, slopes = (
        legendre.legval(x, legendre.legder(series, n)).T / half ** (n + 0.5) for n in (0, 1)
    )
    return Axis(
        low + half * (x + 1), half * weights, values, slopes, np.diag(eigenvalues / half**2)
    )


class FourierLike(TensorSpace):
    """Polynomials that vanish on the boundary, combined into eigenfunctions of the Laplacian.

    Args:
        degree: The highest degree along each axis, which then has `degree` − 1 modes.
        bounds: `(low, high)` for an interval, or two such pairs for a rectangle.
    """

    degree: int = eqx.field(static=True)
    bounds: Bounds = eqx.field(static=True)

    def __init__(self, degree: int, bounds: BoundsLike = (-1, 1)) -> None:
        self.degree, self.bounds = as_count("degree", degree, 2), as_bounds(bounds)

    @property
    def axes(self) -> tuple[Axis, ...]:
        return tuple(_axis(self.degree, *ends) for ends in self.bounds)

    @property
    def coarser(self) -> "FourierLike":
        return FourierLike(max(2, self.degree // 2), self.bounds)

    def matrix(self, mass: Weight, stiffness: Weight) -> Matrix:
        if jnp.ndim(mass) or jnp.ndim(stiffness):
            return super().matrix(mass, stiffness)
        eigenvalues = functools.reduce(np.add.outer, (np.diag(a.stiffness) for a in self.axes))
        return Diagonal(jnp.asarray(eigenvalues.ravel()) * stiffness + mass)

    def basis(self, axis: int, x: Float[Array, " n"]) -> Float[Array, "n size"]:
        low, high = self.bounds[axis]
        half = (high - low) / 2
        return jacobi(self.degree, (x - low) / half - 1).T @ _series(self.degree)[1] / half**0.5
