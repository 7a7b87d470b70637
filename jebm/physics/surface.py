"""Land, sea and ice on the sphere, and the coefficients that depend on them."""

import abc
import dataclasses
import functools
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_array,
    as_scalar,
    require,
)
from jebm.physics.insolation import p2
from jebm.spaces.gridded import Gridded
from jebm.spaces.icosphere import unit_vectors

Points = Float[Array, " points"]

_EMBEDDED_LAND = Path(__file__).parents[1] / "data" / "records" / "land.npz"


@dataclasses.dataclass(frozen=True, repr=False)
class Mask:
    """A share of the area on a grid. It is geography and no parameter, so it is static."""

    latitudes: tuple[float, ...]
    longitudes: tuple[float, ...]
    shares: bytes

    @classmethod
    def of(cls, name: str, field: Any) -> "Mask | None":
        if field is None or isinstance(field, cls):
            return field
        grid = Gridded.of(name, field)
        require(name, grid.values, Domain(0.0, 1.0, advice="a mask gives the share of each cell"))
        return cls(grid.latitudes, grid.longitudes, np.asarray(grid.values, float).tobytes())

    @property
    def values(self) -> Float[np.ndarray, "lat lon"]:
        return np.frombuffer(self.shares).reshape(len(self.latitudes), -1)

    def at(self, x: Float[np.ndarray, "3 points"]) -> Float[np.ndarray, " points"]:
        with jax.ensure_compile_time_eval():
            return np.asarray(Gridded(self.values, self.latitudes, self.longitudes)(x))

    def __repr__(self) -> str:
        return "Mask({}×{})".format(*self.values.shape)


@functools.cache
def embedded_land() -> Mask:
    with np.load(_EMBEDDED_LAND) as file:
        shares = file["percent"] / 100
    return Mask(
        tuple(np.arange(-89.5, 90).tolist()), tuple(np.arange(0.5, 360).tolist()), shares.tobytes()
    )


class Surface(NamedTuple):
    """At each quadrature point: its place, and the shares of land and of lasting ice."""

    x: Float[np.ndarray, "3 points"]
    land: Float[np.ndarray, " points"]
    ice: Float[np.ndarray, " points"]

    @property
    def sine(self) -> Float[np.ndarray, " points"]:
        return self.x[2]

    @property
    def shapes(self) -> Float[np.ndarray, "5 points"]:
        """1, x, P₂(x), land without lasting ice, and that ice."""
        x = self.sine
        return np.stack([np.ones_like(x), x, p2(x), self.land * (1 - self.ice), self.ice])

    @property
    def regions(self) -> Float[np.ndarray, "2 points"]:
        """Land and sea."""
        return np.stack([self.land, 1 - self.land])


@functools.lru_cache(maxsize=8)
def surface_of(space: Any, land_mask: Mask | None, ice_mask: Mask | None) -> Surface:
    """Without a mask of its own, ice covers Antarctica, Greenland and the polar seas."""
    x = space.x
    land = (land_mask or embedded_land()).at(x)
    if ice_mask is not None:
        return Surface(x, land, ice_mask.at(x))
    latitude, longitude = np.degrees(np.arcsin(x[2])), np.degrees(np.arctan2(x[1], x[0]))
    west = np.interp(latitude, [60, 70, 77], [-55, -58, -73])
    greenland = (
        (latitude > 60) & (longitude > west) & (longitude < np.where(latitude < 68, -28, -15))
    )
    atlantic = (longitude > -20) & (longitude < 60)
    polar = (latitude > np.where(atlantic, 80, 72)) | (latitude < -70)
    return Surface(x, land, np.where(polar, 1.0, land * ((latitude < -60) | greenland)))


class SurfaceCoefficient(Module):
    """A coefficient that `SphereEBM` evaluates on its surface."""

    @abc.abstractmethod
    def on(self, surface: Surface) -> Points: ...


def _blend(surface: Surface, water: Any, land: Any, ice: Any) -> Points:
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

    def on(self, surface: Surface) -> Points:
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

    def on(self, surface: Surface) -> Points:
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

    def __init__(self, base: SurfaceCoefficient, places: Any, changes: Any) -> None:
        self.base, self.changes = base, as_array("changes", changes)
        if not isinstance(base, SurfaceCoefficient) or np.shape(places) != (self.changes.size, 3):
            raise ValueError(
                "Patched needs a BySurface or a LatitudeDiffusivity, and a (latitude, longitude, "
                "radius) for each change."
            )
        self.places = tuple(tuple(map(float, place)) for place in places)
        require("Each radius", np.array(self.places)[:, 2], POSITIVE)

    def on(self, surface: Surface) -> Points:
        latitudes, longitudes, radii = np.transpose(self.places)
        cosines = np.clip(unit_vectors(latitudes, longitudes).T @ surface.x, -1, 1)
        shapes = np.exp(-0.5 * (np.degrees(np.arccos(cosines)) / radii[:, None]) ** 2)
        return self.base.on(surface) * jnp.exp(self.changes @ shapes)


class CoAlbedo(Module):
    """The absorbed share of sunlight, a0 + a1 x + a2 P₂(x), which drops where it is cold.

    The defaults are the average-sky values of Bermejo et al. The ice line is located inside the
    elements, so derivatives carry the ice feedback.

    Args:
        a0: A number, or twelve from January on, which are interpolated between mid-months.
        a1: Likewise.
        a2: Likewise.
        land_ice: What is added on land that is colder than `land_Tf`.
        land_Tf: In °C.
        sea_ice: What is added at sea where that is colder than `sea_Tf`.
        sea_Tf: In °C.
        land: What is always added on land.
        ice: What is always added on lasting ice, in place of `land`.
        width: If given, the two steps are smoothed as in `SmoothAlbedo`.
    """

    a0: Float[Array, " *months"]
    a1: Float[Array, " *months"]
    a2: Float[Array, " *months"]
    land_ice: Scalar
    land_Tf: Scalar
    sea_ice: Scalar
    sea_Tf: Scalar
    land: Scalar
    ice: Scalar
    width: Scalar | None

    def __init__(
        self,
        a0: Any = 0.679,
        a1: Any = -0.012,
        a2: Any = -0.241,
        land_ice: ScalarLike = -0.14,
        land_Tf: ScalarLike = -2,
        sea_ice: ScalarLike = -0.07,
        sea_Tf: ScalarLike = -7,
        land: ScalarLike = 0,
        ice: ScalarLike = 0,
        width: ScalarLike | None = None,
    ) -> None:
        self.a0, self.a1, self.a2 = as_array("a0", a0), as_array("a1", a1), as_array("a2", a2)
        if any(a.shape not in ((), (12,)) for a in (self.a0, self.a1, self.a2)):
            raise ValueError("a0, a1 and a2 must each be one number, or twelve for the months.")
        self.land_ice, self.land_Tf = as_scalar("land_ice", land_ice), as_scalar("land_Tf", land_Tf)
        self.sea_ice, self.sea_Tf = as_scalar("sea_ice", sea_ice), as_scalar("sea_Tf", sea_Tf)
        self.land, self.ice = as_scalar("land", land), as_scalar("ice", ice)
        self.width = None if width is None else as_scalar("width", width)

    def ranges(self) -> dict[str, Domain]:
        jumps = dict.fromkeys(("land_ice", "sea_ice"), Domain(-1.0, 1.0))
        return {"a0": Domain(0.0, 1.0), "width": POSITIVE, **jumps}

    def extremes(self) -> Float[np.ndarray, " n"]:
        """The albedo of warm and cold land and sea, at some latitudes in each month."""
        own, x = jax.tree.map(np.asarray, self), np.linspace(-1, 1, 41)[:, None]
        zonal = own.a0 + own.a1 * x + own.a2 * p2(x)
        added = (0.0, own.sea_ice, own.land, own.land + own.land_ice, own.ice + own.land_ice)
        return 1 - np.add.outer(zonal, added).ravel()

    def amplitudes(self, t: Scalar) -> Float[Array, " 5"]:
        """The factor of each of the surface's `shapes`, where it is warm."""
        middles = (jnp.arange(12.0) + 0.5) / 12
        zonal = [
            jnp.interp(t, middles, a, period=1) if a.ndim else a
            for a in (self.a0, self.a1, self.a2)
        ]
        return jnp.stack([*zonal, self.land, self.ice])

    @property
    def drops(self) -> tuple[tuple[Scalar, Scalar], ...]:
        """The threshold and what is added below it, for each of the surface's `regions`."""
        return (self.land_Tf, self.land_ice), (self.sea_Tf, self.sea_ice)
