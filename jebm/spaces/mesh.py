"""The fixed tables of a mesh of flat triangles, in the plane or in space.

A mesh is static: its areas, gradients and the pattern of its matrices are computed once in NumPy,
when they are first needed, and enter compiled programs as constants.
"""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float, Int

from jebm.numerics.sparse import Pattern


def _hammer_rule() -> tuple[Float[np.ndarray, "7 3"], Float[np.ndarray, " 7"]]:
    """Seven barycentric points and weights that are exact up to degree five."""
    points, weights = [np.full((1, 3), 1 / 3)], [[9 / 40]]
    for root in (-(15**0.5), 15**0.5):
        near = (6 + root) / 21
        points.append(near + (1 - 3 * near) * np.eye(3))
        weights.append([(155 + root) / 1200] * 3)
    return np.vstack(points), np.concatenate(weights)


HAMMER_POINTS, HAMMER_WEIGHTS = _hammer_rule()


def edges_of(
    triangles: Int[np.ndarray, "triangles 3"],
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edges, which of them lies opposite each corner, and how many triangles share each."""
    pairs = np.sort(triangles[:, [[1, 2], [2, 0], [0, 1]]], axis=2).astype(np.int64)
    base = int(triangles.max()) + 1
    codes, index, count = np.unique(
        pairs[..., 0] * base + pairs[..., 1], return_inverse=True, return_counts=True
    )
    return np.column_stack(np.divmod(codes, base)), index.reshape(-1, 3), count


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Mesh:
    """Vertices on the boundary carry no unknown. Meshes with equal arrays are equal."""

    vertices: Float[np.ndarray, "vertices dimension"]
    triangles: Int[np.ndarray, "triangles 3"]

    @functools.cached_property
    def _bytes(self) -> bytes:
        return self.vertices.tobytes() + self.triangles.tobytes()

    def __hash__(self) -> int:
        return hash(self._bytes)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Mesh) and self._bytes == other._bytes

    def __repr__(self) -> str:
        return f"{len(self.vertices)} vertices and {len(self.triangles)} triangles"

    @functools.cached_property
    def is_free(self) -> Bool[np.ndarray, " vertices"]:
        edges, _, count = edges_of(self.triangles)
        free = np.isin(np.arange(len(self.vertices)), self.triangles)
        free[edges[count == 1]] = False
        return free

    @functools.cached_property
    def size(self) -> int:
        return int(self.is_free.sum())

    @functools.cached_property
    def unknowns(self) -> Int[np.ndarray, "3 triangles"]:
        """The unknown at each corner, or `size` on the boundary."""
        numbers = np.where(self.is_free, np.cumsum(self.is_free) - 1, self.size)
        return np.ascontiguousarray(numbers[self.triangles.T], np.int32)

    @functools.cached_property
    def corners(self) -> Float[np.ndarray, "triangles 3 dimension"]:
        return self.vertices[self.triangles]

    @functools.cached_property
    def sides(self) -> Float[np.ndarray, "triangles 2 dimension"]:
        return self.corners[:, 1:] - self.corners[:, :1]

    @functools.cached_property
    def areas(self) -> Float[np.ndarray, " triangles"]:
        return np.sqrt(np.abs(np.linalg.det(self.sides @ self.sides.swapaxes(1, 2)))) / 2

    @functools.cached_property
    def slopes(self) -> Float[np.ndarray, "3 dimension triangles"]:
        """The gradient of each corner's hat function."""
        dual = np.linalg.solve(self.sides @ self.sides.swapaxes(1, 2), self.sides)
        slopes = np.concatenate([-dual.sum(axis=1, keepdims=True), dual], axis=1)
        return np.ascontiguousarray(slopes.transpose(1, 2, 0))

    @functools.cached_property
    def points(self) -> Float[np.ndarray, "dimension 7*triangles"]:
        points = np.einsum("qc,tcd->dqt", HAMMER_POINTS, self.corners).reshape(
            self.vertices.shape[1], -1
        )
        return points / np.linalg.norm(points, axis=0) if len(points) == 3 else points

    @functools.cached_property
    def weights(self) -> Float[np.ndarray, " 7*triangles"]:
        return np.outer(HAMMER_WEIGHTS, self.areas).ravel()

    @functools.cached_property
    def assembly(self) -> tuple[Pattern, Int[np.ndarray, " 9*triangles"]]:
        """The matrices' pattern, and the flat entry that each pair of corners adds to."""
        size = self.size
        rows, columns = (
            a.ravel().astype(np.int64)
            for a in np.broadcast_arrays(self.unknowns[:, None], self.unknowns[None])
        )
        inner = (rows < size) & (columns < size)
        # Counting columns from the diagonal puts that first in each row.
        codes, pair = np.unique(
            rows[inner] * size + (columns - rows)[inner] % size, return_inverse=True
        )
        row = codes // size
        rank = np.arange(len(row)) - np.searchsorted(row, row)
        table = np.tile(np.arange(size, dtype=np.int32), (rank.max() + 1, 1))
        table[rank, row] = (row + codes) % size
        slots = np.full(len(rows), table.size, np.int32)
        slots[inner] = (rank * size + row)[pair]
        return Pattern(table, self.vertices[self.is_free]), slots
