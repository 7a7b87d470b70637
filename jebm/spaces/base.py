"""What a time method needs from a space, in the terms of the Galerkin method.

A function is u = Σ uᵢ φᵢ in some basis, and takes three forms. Its coefficients uᵢ are the
unknowns. Its values at the quadrature points are where nonlinear terms are computed. Its load is
the vector of the integrals ∫ u φᵢ, in which the equation is stated. The mass matrix takes
coefficients to a load, and the stiffness matrix takes them to the load of −Δu.
"""

import abc
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jebm.core.parameters import Module, Scalar, ScalarLike
from jebm.numerics.matrices import Matrix, Vector

Values = Float[Array, " points"]
Gradients = Float[Array, "*dimension points"]
# One number for the whole domain, or one at each quadrature point.
Weight = Float[ArrayLike, " *#points"]

# Thresholds of u, each with what a function gains where u is below it.
Jumps = list[tuple[ScalarLike, Weight]]


class Places(Protocol):
    """Anything with positions `x`, at which a fixed field can be evaluated."""

    @property
    def x(self) -> Float[np.ndarray | Array, "*dimension points"]: ...


class Points(Places, Protocol):
    """Places at which a space's functions can be evaluated. A space is its quadrature points."""

    def values(self, coefficients: Vector) -> Values: ...

    def gradients(self, coefficients: Vector) -> Gradients: ...


class Space(Module):
    """A basis φᵢ with a quadrature rule. Vectors hold coefficients; values are at the points `x`.

    Loads and matrices share one measure, which may be any constant multiple of the domain's.
    """

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """The number of coefficients."""

    @property
    @abc.abstractmethod
    def x(self) -> Float[np.ndarray, "*dimension points"]:
        """The quadrature points."""

    @property
    @abc.abstractmethod
    def weights(self) -> Float[np.ndarray, " points"]:
        """The quadrature weights, which add up to the measure of the whole domain."""

    @abc.abstractmethod
    def values(self, coefficients: Vector) -> Values:
        """The function at the quadrature points."""

    @abc.abstractmethod
    def gradients(self, coefficients: Vector) -> Gradients:
        """Its gradient at the quadrature points."""

    @abc.abstractmethod
    def load(self, values: Weight) -> Vector:
        """∫ f φᵢ, from f at the quadrature points."""

    @abc.abstractmethod
    def apply(self, mass: Weight | None, stiffness: Weight | None, vector: Vector) -> Vector:
        """`matrix(mass, stiffness) @ vector` without assembly. `None` leaves a part out."""

    @abc.abstractmethod
    def matrix(self, mass: Weight, stiffness: Weight) -> Matrix:
        """∫ mass φᵢ φⱼ + stiffness ∇φᵢ·∇φⱼ."""

    @abc.abstractmethod
    def evaluate(
        self, coefficients: Float[Array, "*batch size"], x: Float[ArrayLike, "..."], gradient: bool
    ) -> Float[Array, "..."]:
        """The function, or its gradient, at any points."""

    @property
    def boundary(self) -> Float[np.ndarray, "*dimension points"] | None:
        """Some points of the boundary on which u = 0, if there is one."""
        return None

    @property
    def coarser(self) -> "Space | None":
        """The space with about half the modes, if the basis makes `matrix` diagonal."""
        return None

    def initial_coefficients(self, function: Callable[[Array], Weight]) -> Vector | None:
        """The coefficients of initial data, if the space has a better way than `project`."""
        return None

    def adopted(self, coefficients: Float[Array, "*batch other"]) -> Float[Array, "*batch size"]:
        """Coefficients from a space of this kind and any size. By default the basis is nested."""
        missing = max(0, self.size - coefficients.shape[-1])
        widths = [(0, 0)] * (coefficients.ndim - 1) + [(0, missing)]
        return jnp.pad(coefficients[..., : self.size], widths)

    def project(self, values: Weight) -> Vector:
        """The coefficients of the best approximation in the mean square."""
        return self.matrix(1.0, 0.0).solve(self.load(values))

    @property
    def uniform(self) -> Vector:
        """The coefficients of the constant one."""
        return self.project(1.0)

    def south_of(self, latitudes: Float[Array, "*points"]) -> Float[Array, "size *points"]:
        """The coefficients of the function that is one south of each latitude, in radians."""
        raise ValueError(f"{type(self).__name__} has no latitudes.")

    @property
    def jump_points(self) -> Points:
        """The points at which `load_with_jumps` takes its values."""
        return self

    def load_with_jumps(self, values: Weight, u: Vector, jumps: Jumps) -> Vector:
        """The load of `values` and of the jumps, which are located between the points."""
        raise ValueError(f"{type(self).__name__} cannot locate a jump.")

    def integrate(self, values: Weight) -> Scalar:
        return jnp.sum(jnp.asarray(values) * self.weights)

    def mean(self, values: Weight) -> Scalar:
        return self.integrate(values) / self.weights.sum()
