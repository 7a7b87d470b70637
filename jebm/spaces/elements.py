"""Linear finite elements with the seven-point Hammer rule, on any mesh of flat triangles.

Each vertex has a hat function, which is one there and zero at all others. Every operation reads the
three corners of all triangles, works on each triangle alone, and adds the results back into the
vertices. Arrays have the triangles along their last axis, and so do the values at the points, as
seven rows laid end to end. `Triangulation` is a mesh in the plane; the sphere is in icosphere.py.
"""

import abc
import functools
from collections.abc import Iterable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float, Int

from jebm.core.arrays import full_precision
from jebm.core.parameters import FINITE, Scalar, as_count, is_traced, real, require
from jebm.numerics.matrices import Matrix, Vector
from jebm.numerics.sparse import Sparse
from jebm.spaces.base import Gradients, Jumps, Space, Values, Weight
from jebm.spaces.mesh import HAMMER_POINTS, HAMMER_WEIGHTS, Mesh, edges_of

AtCorners = Float[Array, "3 triangles"]
PerTriangle = Float[Array, " triangles"]

_HAT_PRODUCTS = np.einsum("q,qi,qj->ijq", HAMMER_WEIGHTS, HAMMER_POINTS, HAMMER_POINTS)


def _added(terms: Iterable[Array]) -> Array:
    """A short sum, term by term. As a reduction in a loop, jaxlib 0.10 may miscompile it."""
    return functools.reduce(jnp.add, terms)


def _negative_moments(
    first: PerTriangle, second: PerTriangle, third: PerTriangle
) -> list[PerTriangle]:
    """The integral of each corner's hat over where the function is negative, per unit area.

    The zero line cuts one corner off a triangle. The moments move smoothly with that line, so
    derivatives see it move.
    """
    mostly = jnp.where((second < 0) == (third < 0), second < 0, first < 0)
    alone = [(corner < 0) != mostly for corner in (first, second, third)]
    cut = alone[0] | alone[1] | alone[2]

    def from_tip(*corners: Array) -> Array:
        return jnp.where(alone[0], corners[0], jnp.where(alone[1], corners[1], corners[2]))

    # The line cuts the sides from the tip to the next corner and to the last at these shares.
    tip, ends = from_tip(first, second, third), ((second, third, first), (third, first, second))
    a, b = (tip / jnp.where(cut, tip - from_tip(*end), 1.0) for end in ends)
    area, own = jnp.where(cut, a * b, 0.0), 3 - a - b
    in_tip = (area * from_tip(*turn) for turn in ((own, b, a), (a, own, b), (b, a, own)))
    return [jnp.where(mostly, 1 - moment, moment) / 3 for moment in in_tip]


class LinearElements(Space):
    """The coefficients are the values at the vertices, those on a boundary left out."""

    @property
    @abc.abstractmethod
    def mesh(self) -> Mesh: ...

    @property
    def vertices(self) -> Float[np.ndarray, "vertices dimension"]:
        return self.mesh.vertices

    @property
    def triangles(self) -> Int[np.ndarray, "triangles 3"]:
        return self.mesh.triangles

    @property
    def size(self) -> int:
        return self.mesh.size

    @property
    def x(self) -> Float[np.ndarray, "dimension points"]:
        return self.mesh.points

    @property
    def weights(self) -> Float[np.ndarray, " points"]:
        return self.mesh.weights

    def _at_corners(self, coefficients: Vector) -> AtCorners:
        if not self.mesh.is_free.all():
            coefficients = jnp.append(coefficients, 0.0)
        return jnp.asarray(coefficients)[self.mesh.unknowns.ravel()].reshape(3, -1)

    def _gathered(self, loads: AtCorners) -> Vector:
        """The sum over the corners that meet in each unknown."""
        return jnp.zeros(self.size).at[self.mesh.unknowns.ravel()].add(loads.ravel(), mode="drop")

    def per_triangle(self, values: Weight) -> Float[Array, " triangles"]:
        """The integral over each triangle."""
        if jnp.ndim(values):
            values = jnp.dot(HAMMER_WEIGHTS, jnp.reshape(values, (7, -1)))
        return jnp.asarray(values) * self.mesh.areas

    def slopes(self, coefficients: Vector) -> Float[Array, "dimension triangles"]:
        """The gradient in each triangle."""
        corners = self._at_corners(coefficients)
        return _added(corners[k][None] * slopes for k, slopes in enumerate(self.mesh.slopes))

    def values(self, coefficients: Vector) -> Values:
        return jnp.dot(HAMMER_POINTS, self._at_corners(coefficients)).ravel()

    def gradients(self, coefficients: Vector) -> Gradients:
        return jnp.tile(self.slopes(coefficients), (1, 7))

    def _corner_loads(self, values: Values) -> AtCorners:
        shares = (HAMMER_WEIGHTS[:, None] * HAMMER_POINTS).T
        return jnp.dot(shares, values.reshape(7, -1)) * self.mesh.areas[None]

    def load(self, values: Weight) -> Vector:
        if jnp.ndim(values):
            return self._gathered(self._corner_loads(jnp.asarray(real("values", values))))
        return jnp.asarray(values) * self.fixed_load(1.0)

    def fixed_load(
        self, values: Float[np.ndarray, " points"] | float
    ) -> Float[np.ndarray, " size"]:
        """`load` in NumPy, for a table that is made once."""
        corners = HAMMER_POINTS.T @ (values * self.weights).reshape(7, -1)
        return np.bincount(self.mesh.unknowns.ravel(), corners.ravel())[: self.size]

    def load_with_jumps(self, values: Weight, u: Vector, jumps: Jumps) -> Vector:
        gains = [(jnp.asarray(threshold), self.per_triangle(size)) for threshold, size in jumps]
        return self.load(values) + self.load_below(u, gains)

    def load_below(self, coefficients: Vector, steps: list[tuple[Scalar, PerTriangle]]) -> Vector:
        """The load of what each triangle gains, spread evenly, where u is below each threshold.

        The corners stay three arrays, and the threshold is taken off at the vertices. Otherwise
        XLA fuses the derivative into loops that are several times as slow.
        """
        padded, load, gains = jnp.append(coefficients, 0.0), jnp.zeros(self.size), []
        for threshold, gain in steps:
            warmth = padded - threshold
            moments = _negative_moments(*(warmth[u] for u in self.mesh.unknowns))
            gains.append([gain * moment for moment in moments])
        for unknowns, *parts in zip(self.mesh.unknowns, *gains, strict=True):
            load = load.at[unknowns].add(sum(parts), mode="drop")
        return load

    def apply(self, mass: Weight | None, stiffness: Weight | None, vector: Vector) -> Vector:
        loads = jnp.zeros(self.mesh.unknowns.shape)
        if mass is not None:
            loads += self._corner_loads(self.values(vector) * mass)
        if stiffness is not None:
            flux = self.per_triangle(stiffness)[None] * self.slopes(vector)
            loads += _added(flux[d][None] * self.mesh.slopes[:, d] for d in range(len(flux)))
        return self._gathered(loads)

    def matrix(self, mass: Weight, stiffness: Weight) -> Matrix:
        mesh = self.mesh
        pattern, slots = mesh.assembly
        count = pattern.columns.size
        unit_mass = np.outer(_HAT_PRODUCTS.sum(axis=2), mesh.areas)
        slope_products = np.einsum("idt,jdt->ijt", mesh.slopes, mesh.slopes).reshape(9, -1)
        # A uniform weight rescales a matrix that is assembled once and for all.
        entries, local = jnp.zeros(count), []
        for weight, unit in ((mass, unit_mass), (stiffness, slope_products * mesh.areas)):
            if jnp.ndim(weight) == 0:
                entries += jnp.asarray(weight) * np.bincount(slots, unit.ravel(), count)[:count]
        if jnp.ndim(mass):
            products = jnp.dot(_HAT_PRODUCTS.reshape(9, 7), jnp.reshape(mass, (7, -1)))
            local.append(products * mesh.areas[None])
        if jnp.ndim(stiffness):
            local.append(self.per_triangle(stiffness)[None] * slope_products)
        if local:
            entries = entries.at[slots].add(sum(local[1:], local[0]).ravel(), mode="drop")
        return Sparse(pattern, entries.reshape(pattern.columns.shape))

    @abc.abstractmethod
    def lifted(self, points: Float[Array, "n dimension"]) -> Float[Array, "n 3"]:
        """The points as rays from an origin off the mesh, from which no triangle hides another."""

    def _locate(self, points: Array, frames: Array) -> tuple[Int[Array, " n"], Float[Array, "n 3"]]:
        """The triangle that holds each point, and the point's barycentric coordinates there."""
        rays = self.lifted(points)

        def best(ray: Array, frames: Array) -> Array:
            return jnp.argmax((frames @ ray).min(axis=1))

        def search_all(rays: Array) -> Array:
            return jax.lax.map(lambda ray: best(ray, frames), rays, batch_size=64)

        if is_traced(points) or len(points) < 64:
            found = search_all(rays)
        else:
            from scipy.spatial import KDTree

            centers = KDTree(self.mesh.corners.mean(axis=1))
            near = centers.query(np.asarray(points), range(1, min(6, len(frames)) + 1))[1]
            found = near[np.arange(len(near)), jax.vmap(best)(rays, frames[near])]
            missed = np.einsum("nij,nj->ni", frames[found], rays).min(axis=1) < -1e-9
            if missed.any():
                found[missed] = search_all(rays[missed])
        shares = jnp.einsum("nij,nj->ni", frames[found], rays)
        return jnp.asarray(found), shares / shares.sum(axis=1, keepdims=True)

    @full_precision()
    def evaluate(
        self, coefficients: Float[Array, "*batch size"], x: Float[ArrayLike, "..."], gradient: bool
    ) -> Float[Array, "..."]:
        mesh, dimension = self.mesh, len(self.x)
        if np.shape(x)[:1] != (dimension,):
            raise ValueError(f"x must have the shape ({dimension}, points), but has {np.shape(x)}.")
        require("x", x, FINITE)
        with jax.ensure_compile_time_eval():
            points = jnp.asarray(real("x", x), dtype=float).reshape(dimension, -1).T
            rays = np.asarray(self.lifted(jnp.asarray(mesh.vertices)))[mesh.triangles]
            found, shares = self._locate(points, jnp.asarray(np.linalg.inv(rays.swapaxes(1, 2))))
            inside = shares.min(axis=1) >= -(jnp.finfo(shares.dtype).eps ** 0.5)
            if not is_traced(inside) and not inside.all():
                raise ValueError(f"The point {points[jnp.argmin(inside)]} is not on the mesh.")
        weights = jnp.asarray(mesh.slopes)[:, :, found] if gradient else shares.T[:, None]
        weights = jnp.where(inside[None, None], weights, jnp.nan)
        result = _combined(coefficients, jnp.asarray(mesh.unknowns)[:, found], weights)
        return result.reshape(coefficients.shape[:-1] + np.shape(x)[0 if gradient else 1 :])


@eqx.filter_jit
def _combined(
    coefficients: Float[Array, "*batch size"],
    unknowns: Int[Array, "3 n"],
    weights: Float[Array, "3 k n"],
) -> Float[Array, "*batch k n"]:
    flat = coefficients.reshape(-1, coefficients.shape[-1])
    parts = [
        flat.at[:, u].get(mode="fill", fill_value=0)[:, None] * w[None]
        for u, w in zip(unknowns, weights, strict=True)
    ]
    return parts[0] + parts[1] + parts[2]


class Triangulation(LinearElements):
    """Linear elements on a plane mesh, with u = 0 on its boundary.

    Args:
        vertices: The coordinates, shape `(n, 2)`.
        triangles: The numbers of each triangle's vertices, counting from 0, shape `(m, 3)`.
    """

    _mesh: Mesh = eqx.field(static=True)

    def __init__(self, vertices: npt.ArrayLike, triangles: npt.ArrayLike) -> None:
        vertices = np.array(real("vertices", vertices), dtype=float)
        triangles = np.asarray(triangles)
        if vertices.shape[1:] != (2,) or triangles.shape[1:] != (3,) or not len(triangles):
            raise ValueError(
                f"vertices must have the shape (n, 2) and triangles (m, 3), but they have "
                f"{vertices.shape} and {triangles.shape}."
            )
        require("vertices", vertices, FINITE)
        if not np.isin(triangles, np.arange(len(vertices))).all():
            raise ValueError(f"triangles must hold vertex numbers from 0 to {len(vertices) - 1}.")
        self._mesh = mesh = Mesh(vertices, triangles.astype(np.int64))
        flat = np.abs(np.linalg.det(mesh.sides)) <= 1e-7 * (mesh.sides**2).sum(axis=(1, 2))
        if flat.any():
            raise ValueError(f"Triangle {np.argmax(flat)} is degenerate: its corners are in line.")
        if edges_of(mesh.triangles)[2].max() > 2:
            raise ValueError("Three triangles share an edge; remove repeated or overlapping ones.")
        if not mesh.size:
            raise ValueError("The mesh has no vertex inside its boundary; refine it.")

    @classmethod
    def unit_square(cls, nodes: int) -> "Triangulation":
        """`nodes` vertices along each side, in squares that are cut by one diagonal."""
        nodes = as_count("nodes", nodes, 3)
        line = np.linspace(0, 1, nodes)
        vertices = np.stack(np.meshgrid(line, line), axis=-1).reshape(-1, 2)
        first = np.arange(nodes**2).reshape(nodes, nodes)[:-1, :-1].reshape(-1, 1, 1)
        halves = np.array([[0, 1, nodes + 1], [0, nodes + 1, nodes]])
        return cls(vertices, (first + halves).reshape(-1, 3))

    @property
    def mesh(self) -> Mesh:
        return self._mesh

    @property
    def boundary(self) -> Float[np.ndarray, "2 points"]:
        return self.vertices[np.intersect1d(self.triangles, np.flatnonzero(~self.mesh.is_free))].T

    def lifted(self, points: Float[Array, "n 2"]) -> Float[Array, "n 3"]:
        centered = points - self.vertices.mean(axis=0, keepdims=True)
        return jnp.pad(centered, ((0, 0), (0, 1)), constant_values=1)
