"""Linear elements in the plane."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, Float

from jebm.core.parameters import FINITE, as_count, real, require
from jebm.spaces.elements import LinearElements
from jebm.spaces.mesh import Mesh, edges_of


class Triangulation(LinearElements):
    """Linear elements on a plane mesh, with u = 0 on its boundary.

    Args:
        vertices: The coordinates, shape `(n, 2)`.
        triangles: The numbers of each triangle's vertices, counting from 0, shape `(m, 3)`.
    """

    _mesh: Mesh = eqx.field(static=True)

    def __init__(self, vertices: npt.ArrayLike, triangles: npt.ArrayLike) -> None:
        vertices, triangles = (
            np.array(real("vertices", vertices), dtype=float),
            np.asarray(triangles),
        )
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
