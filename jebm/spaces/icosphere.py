"""Linear elements on the unit sphere, and fields on a grid of latitudes and longitudes.

The mesh is an icosahedron whose triangles are split again and again, so it is nearly uniform and
does not crowd at the poles. Points are unit vectors. Data come on regular grids instead: `Gridded`
reads such a field at any unit vectors, and `Icosphere.to_grid` goes the other way.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpy.typing as npt
from jaxtyping import Array, ArrayLike, Float

from jebm.core.arrays import as_numpy, full_precision, namespace
from jebm.core.parameters import Domain, Module, as_array, as_count, real, require
from jebm.spaces.elements import LinearElements
from jebm.spaces.mesh import Mesh, edges_of

_MOST_REFINEMENTS = 7


def _icosahedron() -> Mesh:
    """With a vertex at each pole."""
    longitudes = np.pi / 5 * np.arange(10)
    ring = np.column_stack([np.cos(longitudes), np.sin(longitudes), 0.5 * (-1) ** np.arange(10)])
    vertices = np.vstack([[0, 0, 1], ring / 1.25**0.5, [0, 0, -1]])
    adjacent = vertices @ vertices.T > 0.4
    faces = [c for c in itertools.combinations(range(12), 3) if adjacent[np.ix_(c, c)].all()]
    return Mesh(vertices, np.array(faces))


@functools.cache
def _refined(times: int) -> Mesh:
    if times == 0:
        return _icosahedron()
    coarse = _refined(times - 1)
    edges, opposite, _ = edges_of(coarse.triangles)
    middles = coarse.vertices[edges].sum(axis=1)
    vertices = np.vstack([coarse.vertices, middles / np.linalg.norm(middles, axis=1)[:, None]])
    six = np.hstack([coarse.triangles, opposite + len(coarse.vertices)])
    return Mesh(vertices, six[:, [[0, 5, 4], [1, 3, 5], [2, 4, 3], [3, 4, 5]]].reshape(-1, 3))


def unit_vectors(latitudes: npt.ArrayLike, longitudes: npt.ArrayLike) -> Float[Array, "3 ..."]:
    """Points in degrees, which broadcast together, as unit vectors along a first axis."""
    require("latitudes", latitudes, Domain(-90.0, 90.0))
    xp = namespace(latitudes, longitudes)
    degrees = (real("A latitude or longitude", a) for a in (latitudes, longitudes))
    lat, lon = xp.broadcast_arrays(*(xp.deg2rad(xp.asarray(a, float)) for a in degrees))
    return xp.stack([xp.cos(lat) * xp.cos(lon), xp.cos(lat) * xp.sin(lon), xp.sin(lat)])


class Icosphere(LinearElements):
    """Linear elements on an icosahedron whose triangles are split in four `refinements` times.

    It has 10 · 4^refinements + 2 vertices; at most 7 refinements are allowed. Points are unit
    vectors, whose last coordinate is the sine of latitude. The triangles are flat.
    """

    refinements: int = eqx.field(static=True)

    def __init__(self, refinements: int) -> None:
        self.refinements = as_count("refinements", refinements, 0, _MOST_REFINEMENTS)

    @classmethod
    def of_size(cls, size: int) -> "Icosphere":
        sizes = [10 * 4**times + 2 for times in range(_MOST_REFINEMENTS + 1)]
        if size not in sizes:
            raise ValueError(f"No Icosphere has {size} vertices; they have {str(sizes)[1:-1]}.")
        return cls(sizes.index(size))

    def adopted(self, coefficients: Float[Array, "*batch other"]) -> Float[Array, "*batch size"]:
        if coefficients.shape[-1] == self.size:
            return coefficients
        return self.of_size(coefficients.shape[-1]).evaluate(coefficients, self.vertices.T, False)

    @property
    def mesh(self) -> Mesh:
        return _refined(self.refinements)

    def lifted(self, points: Float[Array, "n 3"]) -> Float[Array, "n 3"]:
        return points

    @property
    def uniform(self) -> Float[Array, " size"]:
        return jnp.ones(self.size)

    def south_of(self, latitudes: Float[Array, "*points"]) -> Float[Array, "size *points"]:
        # A ramp over two rows of vertices, since a sharp step would follow the mesh's zigzag.
        circles, own = latitudes.reshape(1, -1), np.arcsin(self.vertices[:, 2:].clip(-1, 1))
        reach = jnp.minimum(1.2 / 2**self.refinements, np.pi / 2 - jnp.abs(circles))
        ramp = jnp.clip(0.5 + (circles - own) / (2 * jnp.maximum(reach, 1e-6)), 0.0, 1.0)
        return jnp.where(reach < 1e-6, circles > 0, ramp).reshape(-1, *latitudes.shape)

    @full_precision()
    def area_mean(self, coefficients: Float[Array, "*batch size"]) -> Float[Array, " *batch"]:
        """The mean over the sphere of the function with these coefficients."""
        return coefficients @ self.load(1 / self.weights.sum())

    def to_grid(
        self,
        coefficients: Float[Array, "*batch size"],
        latitudes: Float[ArrayLike, " lat"],
        longitudes: Float[ArrayLike, " lon"],
    ) -> Float[Array, "*batch lat lon"]:
        """The function on a grid of latitudes and longitudes in degrees."""
        x = unit_vectors(
            np.asarray(latitudes).reshape(-1, 1), np.asarray(longitudes).reshape(1, -1)
        )
        return self.evaluate(jnp.asarray(coefficients), x, gradient=False)

    def from_grid(self, field: Any) -> Float[Array, " size"]:
        """The coefficients of a field from `read_field`: its bilinear values at the vertices."""
        return Gridded.of("field", field)(jnp.asarray(self.vertices.T))


class Gridded(Module):
    """Bilinear between increasing latitudes, and increasing longitudes from 0 to 360."""

    values: Float[Array, "lat lon"]
    latitudes: tuple[float, ...] = eqx.field(static=True, repr=False)
    longitudes: tuple[float, ...] = eqx.field(static=True, repr=False)

    def __init__(
        self, values: npt.ArrayLike, latitudes: Iterable[float], longitudes: Iterable[float]
    ) -> None:
        self.values = as_array("values", values)
        self.latitudes, self.longitudes = (
            tuple(map(float, axis)) for axis in (latitudes, longitudes)
        )

    @classmethod
    def of(cls, name: str, field: Any) -> "Gridded":
        """From an xarray field with the axes "lat" and "lon", which must cover the globe."""
        if isinstance(field, cls):
            return field
        axes = getattr(field, "dims", None)
        if set(axes or ()) != {"lat", "lon"} or not {"lat", "lon"} <= set(field.coords):
            found = f"none: it is a {type(field).__name__}" if axes is None else axes
            raise ValueError(
                f"{name} must be a field over the axes lat and lon, but its axes are {found}; "
                f"read it with jebm.read_field, and select one month if it has several."
            )
        latitudes, rows = np.unique(field.lat.values, return_index=True)
        longitudes, columns = np.unique(field.lon.values % 360, return_index=True)
        values = field.transpose("lat", "lon").values[np.ix_(rows, columns)]
        values = real(name, values).astype(float)
        if gaps := int(np.sum(~np.isfinite(values))):
            raise ValueError(f"{name} has {gaps} missing values; fill the gaps first.")
        across = np.diff([-90, *latitudes, 90])
        around = np.diff(longitudes, append=longitudes[0] + 360)
        if min(values.shape) < 2 or any(
            d.min() < 0 or d.max() > 3 * np.median(d) for d in (across, around)
        ):
            raise ValueError(f"{name} must cover the whole globe, in degrees, but it leaves a gap.")
        return cls(values, latitudes, longitudes)

    def __call__(self, x: Float[ArrayLike, "3 *points"]) -> Float[Array, " *points"]:
        # Fixed points are placed on the grid once, outside the compiled program.
        xp = namespace(x)
        x, y, z = xp.asarray(x)
        (rows, columns), values = self.values.shape, as_numpy((self.values, x))[0]
        latitude = xp.rad2deg(xp.arctan2(z, xp.hypot(x, y)))
        longitude = (xp.rad2deg(xp.arctan2(y, x)) - self.longitudes[0]) % 360
        around = np.append(np.subtract(self.longitudes, self.longitudes[0]), 360)
        row = xp.interp(latitude, xp.asarray(self.latitudes), xp.arange(float(rows)))
        column = xp.interp(longitude, xp.asarray(around), xp.arange(columns + 1.0))
        i, j = xp.minimum(row.astype(int), rows - 2), column.astype(int)
        west, east = (
            values[i, k] + (row - i) * (values[i + 1, k] - values[i, k])
            for k in (j % columns, (j + 1) % columns)
        )
        return west + (column - j) * (east - west)
