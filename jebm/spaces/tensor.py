"""Spaces on an interval or a rectangle that are products of one-dimensional bases.

Every operation on such a space is a pass along each `Axis` in turn, so no matrix of the whole space
is formed. With constant coefficients, the eigenvectors of the axes solve a system directly, which
is the fast diagonalisation method. Otherwise they precondition conjugate gradients.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float

from jebm.core.arrays import full_precision
from jebm.core.parameters import FINITE, Domain, real, require
from jebm.numerics import banded
from jebm.numerics.matrices import Matrix, Vector, conjugate_gradients
from jebm.spaces.base import Gradients, Space, Values, Weight

Bounds = tuple[tuple[float, float], ...]
BoundsLike = Sequence[float] | Sequence[Sequence[float]] | np.ndarray


def as_bounds(bounds: BoundsLike) -> Bounds:
    array = np.atleast_2d(np.asarray(real("bounds", bounds), dtype=float))
    require("bounds", array, FINITE)
    if array.shape not in ((1, 2), (2, 2)) or (array[:, 0] >= array[:, 1]).any():
        raise ValueError(f"bounds must be (low, high), or two such pairs, but are {bounds}.")
    return tuple(map(tuple, array.tolist()))


class AxisOperator:
    """A fixed matrix that acts along the first axis, by its few diagonals if it is banded."""

    def __init__(self, matrix: Float[np.ndarray, "rows columns"]) -> None:
        self.matrix = matrix
        filled, count = matrix != 0, matrix.shape[1]
        first = filled.argmax(axis=1)
        width = int((count - filled[:, ::-1].argmax(axis=1) - first)[filled.any(axis=1)].max())
        self._columns = np.minimum(first, count - width) + np.arange(width)[:, None]
        self._is_banded = 8 * width < count

    def __call__(self, array: Float[Array, "columns ..."]) -> Float[Array, "rows ..."]:
        if not self._is_banded:
            return jnp.tensordot(jnp.asarray(self.matrix), array, 1)
        entries = np.take_along_axis(self.matrix.T, self._columns, 0)
        entries = entries.reshape(entries.shape + (1,) * (array.ndim - 1))
        terms = [e * array[columns] for e, columns in zip(entries, self._columns, strict=True)]
        return sum(terms[1:], terms[0])


@dataclasses.dataclass(frozen=True, eq=False)
class Axis:
    """A basis that vanishes at both ends, at its quadrature points."""

    x: Float[np.ndarray, " points"]
    weights: Float[np.ndarray, " points"]
    values: Float[np.ndarray, "points size"]
    slopes: Float[np.ndarray, "points size"]
    stiffness: Float[np.ndarray, "size size"]

    @functools.cached_property
    def mass(self) -> Float[np.ndarray, "size size"]:
        return self.values.T * self.weights @ self.values

    @functools.cached_property
    def modes(self) -> tuple[Float[np.ndarray, " size"], Float[np.ndarray, "size size"]]:
        """The eigenvalues and eigenvectors that make both matrices diagonal."""
        from scipy.linalg import eigh

        return eigh(self.stiffness, self.mass)

    @functools.cache  # noqa: B019
    def rows(self, slopes: bool, loading: bool) -> AxisOperator:
        """The values or slopes as an operator; `loading` is its transpose with the weights."""
        table = self.slopes if slopes else self.values
        return AxisOperator(table.T * self.weights if loading else table)


def along_each(operators: Sequence[Callable[[Array], Array]], array: Array) -> Array:
    """Each operator along its own axis."""
    for operator in operators:
        array = operator(array).T
    return array


class Product(Matrix):
    """A matrix that is never formed. The eigenvectors of the axes solve it, or precondition it."""

    space: "TensorSpace"
    mass: Array
    stiffness: Array

    def __matmul__(self, vector: Vector) -> Vector:
        return self.space.apply(self.mass, self.stiffness, vector)

    def solve(self, load: Vector) -> Vector:
        space, fixed = self.space, lax.stop_gradient(self)
        vectors = [AxisOperator(axis.modes[1]) for axis in space.axes]
        scale = fixed.mass.mean() + fixed.stiffness.mean() * space._eigenvalues

        def uniform(load: Vector) -> Vector:
            modal = along_each(
                [AxisOperator(v.matrix.T) for v in vectors], load.reshape(space.shape)
            )
            return along_each(vectors, modal / scale).ravel()

        def solver(_: Callable, load: Vector) -> Vector:
            if self.mass.ndim or self.stiffness.ndim:
                return conjugate_gradients(fixed.__matmul__, uniform, load)
            return uniform(load)

        return lax.custom_linear_solve(self.__matmul__, load, solver, symmetric=True)

    def factorize(self) -> Callable[[Vector], Vector]:
        return self.solve


class TensorSpace(Space):
    """u = 0 on the boundary. The coefficients of a rectangle are flattened row by row."""

    bounds: eqx.AbstractVar[Bounds]

    @property
    @abc.abstractmethod
    def axes(self) -> tuple[Axis, ...]: ...

    @abc.abstractmethod
    def basis(self, axis: int, x: Float[Array, " n"]) -> Float[Array, "n size"]:
        """One axis's basis at any points."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.values.shape[1] for axis in self.axes)

    @property
    def _eigenvalues(self) -> Float[np.ndarray, "*shape"]:
        return functools.reduce(np.add.outer, (axis.modes[0] for axis in self.axes))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def x(self) -> Float[np.ndarray, "*dimension points"]:
        points = np.reshape(
            np.meshgrid(*(a.x for a in self.axes), indexing="ij"), (len(self.axes), -1)
        )
        return points[0] if len(points) == 1 else points

    @property
    def weights(self) -> Float[np.ndarray, " points"]:
        return functools.reduce(np.multiply.outer, (axis.weights for axis in self.axes)).ravel()

    @property
    def boundary(self) -> Float[np.ndarray, "*dimension points"]:
        if len(self.bounds) == 1:
            return np.array(self.bounds[0])
        x, y = np.meshgrid(*(np.linspace(*ends, 12) for ends in self.bounds))
        return np.stack([x, y])[:, np.isin(x, self.bounds[0]) | np.isin(y, self.bounds[1])]

    def _transform(self, array: Array, slope: int | None = None, loading: bool = False) -> Array:
        """From coefficients to points or, `loading`, back; with a derivative along `slope`."""
        shape = [len(a.x) for a in self.axes] if loading else self.shape
        operators = [a.rows(i == slope, loading) for i, a in enumerate(self.axes)]
        return along_each(operators, jnp.reshape(array, shape)).ravel()

    def values(self, coefficients: Vector) -> Values:
        return self._transform(coefficients)

    def gradients(self, coefficients: Vector) -> Gradients:
        parts = [self._transform(coefficients, i) for i in range(len(self.axes))]
        return parts[0] if len(parts) == 1 else jnp.stack(parts)

    def load(self, values: Weight) -> Vector:
        if jnp.ndim(values):
            return self._transform(jnp.asarray(values), loading=True)
        areas = functools.reduce(np.multiply.outer, (a.weights @ a.values for a in self.axes))
        return jnp.asarray(values) * areas.ravel()

    def flux_load(self, flux: Gradients) -> Vector:
        parts = [self._transform(f, i, loading=True) for i, f in enumerate(jnp.atleast_2d(flux))]
        return sum(parts[1:], parts[0])

    def mass_plus_stiffness(self, first: Vector | None, second: Vector | None) -> Vector:
        """M `first` + K `second`, with the passes along each axis shared. `None` is zero."""
        total, rest = (None if v is None else v.reshape(self.shape) for v in (first, second))
        for i, axis in enumerate(self.axes):
            total = None if total is None else banded.times(axis.mass, total, i)
            if rest is not None:
                stiff, rest = (banded.times(m, rest, i) for m in (axis.stiffness, axis.mass))
                total = stiff if total is None else total + stiff
        return jnp.zeros(self.size) if total is None else total.ravel()

    def apply(self, mass: Weight | None, stiffness: Weight | None, vector: Vector) -> Vector:
        uniform = (None if w is None or jnp.ndim(w) else vector * w for w in (mass, stiffness))
        result = self.mass_plus_stiffness(*uniform)
        if mass is not None and jnp.ndim(mass):
            result += self.load(self.values(vector) * mass)
        if stiffness is not None and jnp.ndim(stiffness):
            result += self.flux_load(
                jnp.atleast_2d(self.gradients(vector)) * jnp.asarray(stiffness)[None]
            )
        return result

    def matrix(self, mass: Weight, stiffness: Weight) -> Matrix:
        return Product(self, jnp.asarray(mass, float), jnp.asarray(stiffness, float))

    @full_precision()
    def evaluate(
        self, coefficients: Float[Array, "*batch size"], x: Float[ArrayLike, "..."], gradient: bool
    ) -> Float[Array, "..."]:
        plane = len(self.bounds) == 2
        if plane and np.shape(x)[:1] != (2,):
            raise ValueError(f"x must have the shape (2, points), but has {np.shape(x)}.")
        coordinates = cast(Sequence[ArrayLike], x if plane else [x])
        for along, (low, high) in zip(coordinates, self.bounds, strict=True):
            slack = 1e-6 * (high - low)
            advice = f"the bounds are {low:g} and {high:g}"
            require("x", along, Domain(low - slack, high + slack, advice=advice))
        result = _evaluate(
            self,
            coefficients,
            jnp.asarray(real("x", x), float).reshape(len(self.bounds), -1),
            gradient,
        )
        return result.reshape(coefficients.shape[:-1] + np.shape(x)[int(plane and not gradient) :])


@eqx.filter_jit
def _evaluate(
    space: TensorSpace, coefficients: Array, x: Float[Array, "dimension n"], gradient: bool
) -> Array:
    shaped = coefficients.reshape(-1, *space.shape)

    def at(x: Array) -> Float[Array, "batch n"]:
        tables = [space.basis(axis, along) for axis, along in enumerate(x)]
        return jnp.einsum("bi,ni->bn" if len(x) == 1 else "bij,ni,nj->bn", shaped, *tables)

    if not gradient:
        return at(x)
    directions = (jnp.zeros_like(x).at[axis].set(1.0) for axis in range(len(x)))
    return jnp.stack([jax.jvp(at, (x,), (direction,))[1] for direction in directions], axis=1)
