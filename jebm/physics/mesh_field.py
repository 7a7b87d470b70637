"""A coefficient with a free value at each vertex of a mesh."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jebm.core.parameters import as_array
from jebm.physics.surface import Surface, SurfaceCoefficient
from jebm.spaces.base import Values
from jebm.spaces.icosphere import Icosphere, unit_vectors


class MeshField(SurfaceCoefficient):
    """A `SphereEBM`'s A, B, D or heat capacity, linear between the vertices of an `Icosphere`.

    Args:
        values: One for each vertex. Their number sets the mesh, which need not be the model's.
        base: A coefficient such as a `BySurface`. The field is then base · exp(values), which
            keeps the coasts sharp and a heat capacity positive.
    """

    values: Float[Array, " vertices"]
    base: SurfaceCoefficient | None

    def __init__(self, values: ArrayLike, base: SurfaceCoefficient | None = None) -> None:
        self.values, self.base = as_array("values", values), base

    def __check_init__(self) -> None:
        if self.values.ndim != 1:
            raise ValueError("values must be one list; Icosphere.from_grid makes it from a grid.")
        Icosphere.of_size(len(self.values))
        if not isinstance(self.base, SurfaceCoefficient | None):
            raise ValueError("base must be a BySurface, a LatitudeDiffusivity or None.")

    @property
    def space(self) -> Icosphere:
        return Icosphere.of_size(len(self.values))

    def on(self, surface: Surface) -> Values:
        space = self.space
        if surface.x is space.x:
            values = space.values(self.values)
        else:
            values = space.evaluate(self.values, surface.x, False)
        return values if self.base is None else self.base.on(surface) * jnp.exp(values)

    def at(
        self, latitudes: Float[ArrayLike, "*#points"], longitudes: Float[ArrayLike, "*#points"]
    ) -> Float[Array, "*points"]:
        """`values` at points in degrees, without the base."""
        return self.space.evaluate(self.values, unit_vectors(latitudes, longitudes), False)

    def roughness(self) -> Float[Array, " slopes"]:
        """Residuals for a fit's `penalty`, whose squares add up to the mean of |grad values|².

        The gradient is per radian, so the sum does not depend on the mesh.
        """
        areas = self.space.mesh.areas
        return (self.space.slopes(self.values) * np.sqrt(areas / areas.sum())[None]).ravel()
