"""Land, sea and ice on the sphere, and the coefficients that depend on them.

A `Geography` holds a model's masks of land and of lasting ice. It is static, and its values at a
space's points, a `Surface`, are computed once in NumPy, outside any compiled program.

A `SurfaceCoefficient` is a formula for A, B, D or the heat capacity on any such surface, and its
numbers are parameters. `SphereEBM` joins the two in an `OnSurface`, which the solver can evaluate.
"""

import abc
import dataclasses
import functools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.polynomial import legendre

from jebm.core.arrays import namespace
from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_array,
    as_count,
    as_scalar,
    is_traced,
    require,
)
from jebm.physics.insolation import p2
from jebm.solver.coefficients import Fixed
from jebm.spaces.base import Places, Space, Values
from jebm.spaces.icosphere import Gridded, Icosphere, unit_vectors

if TYPE_CHECKING:
    import xarray

Vectors3 = Float[np.ndarray | Array, "3 points"]
AtPlaces = Float[np.ndarray | Array, " points"]

_EMBEDDED_LAND = Path(__file__).parents[1] / "data" / "records" / "land.npz"
_SHARES = Domain(0.0, 1.0, advice="a mask gives the share of each cell")

# Beyond this the polynomials lose digits near the poles, and a `MeshField` serves better.
_HIGHEST_DEGREE = 20


@dataclasses.dataclass(frozen=True, repr=False)
class Mask:
    """Shares of the area, or heights, on a grid. Geography is no parameter, so it is static."""

    latitudes: tuple[float, ...]
    longitudes: tuple[float, ...]
    shares: bytes

    @classmethod
    def of(
        cls, name: str, field: "xarray.DataArray | Mask | None", domain: Domain = _SHARES
    ) -> "Mask | None":
        if field is None or isinstance(field, Mask):
            return field
        grid = Gridded.of(name, field)
        require(name, grid.values, domain)
        return cls(grid.latitudes, grid.longitudes, np.asarray(grid.values, float).tobytes())

    @classmethod
    def by_degree(cls, values: Float[np.ndarray, "180 360"]) -> "Mask":
        """From cells of one degree, from the south and from Greenwich eastwards."""
        latitudes, longitudes = np.arange(-89.5, 90).tolist(), np.arange(0.5, 360).tolist()
        return cls(tuple(latitudes), tuple(longitudes), values.tobytes())

    @property
    def values(self) -> Float[np.ndarray, "lat lon"]:
        return np.frombuffer(self.shares).reshape(len(self.latitudes), -1)

    def at(self, x: Vectors3) -> AtPlaces:
        if is_traced(x):
            return Gridded(self.values, self.latitudes, self.longitudes)(x)
        with jax.ensure_compile_time_eval():
            return np.asarray(Gridded(self.values, self.latitudes, self.longitudes)(x))

    def __repr__(self) -> str:
        return "Mask({}×{})".format(*self.values.shape)


@functools.cache
def embedded_land() -> Mask:
    with np.load(_EMBEDDED_LAND) as file:
        return Mask.by_degree(file["percent"] / 100)


class Surface(NamedTuple):
    """At each point: its place, and the shares of land and of lasting ice."""

    x: Vectors3
    land: AtPlaces
    ice: AtPlaces

    @property
    def sine(self) -> AtPlaces:
        return self.x[2]

    @property
    def shapes(self) -> Float[np.ndarray | Array, "5 points"]:
        """1, x, P₂(x), land without lasting ice, and that ice."""
        x = self.sine
        return namespace(x).stack([1 + 0 * x, x, p2(x), self.land * (1 - self.ice), self.ice])

    @property
    def regions(self) -> Float[np.ndarray | Array, "2 points"]:
        """Land and sea."""
        return namespace(self.x).stack([self.land, 1 - self.land])


class Geography(NamedTuple):
    """Without a mask of its own, ice covers Antarctica, Greenland and the polar seas."""

    land: Mask | None
    ice: Mask | None

    def at(self, places: Places) -> Surface:
        return _of_space(self, places) if isinstance(places, Space) else _surface(self, places.x)


def _surface(geography: Geography, x: Vectors3) -> Surface:
    xp, land = namespace(x), (geography.land or embedded_land()).at(x)
    if geography.ice is not None:
        return Surface(x, land, geography.ice.at(x))
    latitude, longitude = xp.degrees(xp.arcsin(x[2])), xp.degrees(xp.arctan2(x[1], x[0]))
    west = xp.interp(latitude, np.array([60, 70, 77]), np.array([-55, -58, -73]))
    greenland = (
        (latitude > 60) & (longitude > west) & (longitude < xp.where(latitude < 68, -28, -15))
    )
    atlantic = (longitude > -20) & (longitude < 60)
    polar = (latitude > xp.where(atlantic, 80, 72)) | (latitude < -70)
    return Surface(x, land, xp.where(polar, 1.0, land * ((latitude < -60) | greenland)))


@functools.lru_cache(maxsize=8)
def _of_space(geography: Geography, space: Space) -> Surface:
    return _surface(geography, space.x)


class SurfaceCoefficient(Module):
    """A coefficient that `SphereEBM` evaluates on its surface."""

    @abc.abstractmethod
    def on(self, surface: Surface) -> Values: ...


class OnSurface(Fixed):
    """Such a coefficient on a model's land and ice."""

    coefficient: SurfaceCoefficient
    geography: Geography = eqx.field(static=True)

    def at(self, name: str, places: Places) -> Values:
        return self.coefficient.on(self.geography.at(places))


def _blend(surface: Surface, water: Scalar | float, land: Scalar, ice: Scalar) -> Values:
    """The mean of three values, weighted by each point's shares of water, land and lasting ice."""
    bare = water + surface.land * (land - water)
    return jnp.asarray(bare + surface.ice * (ice - bare))


class BySurface(SurfaceCoefficient):
    """One value each for water, land and lasting ice, for a `SphereEBM`'s capacity, A, B or D."""

    water: Scalar
    land: Scalar
    ice: Scalar

    def __init__(self, water: ScalarLike, land: ScalarLike, ice: ScalarLike) -> None:
        self.water, self.land = as_scalar("water", water), as_scalar("land", land)
        self.ice = as_scalar("ice", ice)

    def ranges(self) -> dict[str, Domain]:
        return dict.fromkeys(("water", "land", "ice"), NON_NEGATIVE)

    def on(self, surface: Surface) -> Values:
        return _blend(surface, self.water, self.land, self.ice)


class LatitudeDiffusivity(SurfaceCoefficient):
    """D = k0 (1 + k1 x² + k2 x⁴) e^(tilt · x), times the factors `land` and `ice` over those."""

    k0: Scalar
    k1: Scalar
    k2: Scalar
    tilt: Scalar
    land: Scalar
    ice: Scalar

    def __init__(
        self,
        k0: ScalarLike = 1.1175,
        k1: ScalarLike = -0.957,
        k2: ScalarLike = 0,
        tilt: ScalarLike = 0,
        land: ScalarLike = 1,
        ice: ScalarLike = 1,
    ) -> None:
        self.k0, self.k1, self.k2 = as_scalar("k0", k0), as_scalar("k1", k1), as_scalar("k2", k2)
        self.tilt = as_scalar("tilt", tilt)
        self.land, self.ice = as_scalar("land", land), as_scalar("ice", ice)

    def ranges(self) -> dict[str, Domain]:
        return dict.fromkeys(("k0", "land", "ice"), NON_NEGATIVE)

    def on(self, surface: Surface) -> Values:
        x = surface.sine
        zonal = self.k0 * (1 + self.k1 * x**2 + self.k2 * x**4) * jnp.exp(self.tilt * x)
        return zonal * _blend(surface, 1.0, self.land, self.ice)


class Patched(SurfaceCoefficient):
    """A coefficient with regional changes: base · exp(Σ change · exp(−distance² / (2 radius²))).

    Args:
        base: A `BySurface` or a `LatitudeDiffusivity`.
        places: The latitude, longitude and radius of each patch, in degrees.
        changes: The logarithm of the factor at each patch's centre.
    """

    base: SurfaceCoefficient
    places: tuple[tuple[float, ...], ...] = eqx.field(static=True)
    changes: Float[Array, " patches"]

    def __init__(
        self,
        base: SurfaceCoefficient,
        places: Sequence[Sequence[float]],
        changes: ArrayLike | Sequence[float],
    ) -> None:
        self.base, self.changes = base, as_array("changes", changes)
        if not isinstance(base, SurfaceCoefficient) or np.shape(places) != (self.changes.size, 3):
            raise ValueError(
                "Patched needs a BySurface or a LatitudeDiffusivity, and a (latitude, longitude, "
                "radius) for each change."
            )
        self.places = tuple(tuple(map(float, place)) for place in places)
        require("Each radius", np.array(self.places)[:, 2], POSITIVE)

    def on(self, surface: Surface) -> Values:
        latitudes, longitudes, radii = np.transpose(self.places)
        xp = namespace(surface.x)
        cosines = xp.clip(unit_vectors(latitudes, longitudes).T @ surface.x, -1, 1)
        shapes = xp.exp(-0.5 * (xp.degrees(xp.arccos(cosines)) / radii[:, None]) ** 2)
        return self.base.on(surface) * jnp.exp(self.changes @ shapes)


def _harmonic(degree: int, order: int, x: Vectors3) -> AtPlaces:
    """As a polynomial in the unit vector, which is smooth at the poles and may be traced."""
    m = abs(order)
    zonal = legendre.legval(x[2], legendre.legder(np.eye(degree + 1)[degree], m))
    wave = (x[0] + 1j * x[1]) ** m
    norm = (2 if m else 1) * (2 * degree + 1) / math.perm(degree + m, 2 * m)
    return math.sqrt(norm) * zonal * (wave.imag if order < 0 else wave.real)


class Harmonics(SurfaceCoefficient):
    """A sum of real spherical harmonics, for a `SphereEBM`'s `q_flux`, A, B, D or heat capacity.

    Each has a root mean square of one, and is positive at 0° longitude or just east of it, near
    the north pole. The term (0, 0) is the global mean.

    Args:
        terms: The degree and the order of each. The order m varies as cos(m · longitude), and −m
            as sin(m · longitude).
        values: The amplitude of each.
    """

    terms: tuple[tuple[int, int], ...] = eqx.field(static=True)
    values: Float[Array, " terms"]

    def __init__(self, terms: Sequence[Sequence[int]], values: ArrayLike | Sequence[float]) -> None:
        self.values = as_array("values", values)
        if self.values.ndim != 1 or np.shape(terms) != (self.values.size, 2):
            raise ValueError("Harmonics needs a list of values, and a (degree, order) for each.")
        degrees = [as_count("A degree", degree, 0, _HIGHEST_DEGREE) for degree, _ in terms]
        self.terms = tuple(
            (n, as_count(f"An order of degree {n}", order, -n, n))
            for n, (_, order) in zip(degrees, terms, strict=True)
        )

    def on(self, surface: Surface) -> Values:
        return self.values @ jnp.stack([_harmonic(*term, surface.x) for term in self.terms])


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
