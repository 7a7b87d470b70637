"""The co-albedo of Bermejo et al., with ice lines on land and at sea inside the elements.

The co-albedo is the share of sunlight that is absorbed. `CoAlbedo` is the part that users pass, and
holds only numbers. `SurfaceAlbedo` places it on a model's geography, and `SurfaceShortwave` is a
quicker way to the same heating.
"""

import functools
from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jebm.core.parameters import POSITIVE, Domain, Module, Scalar, ScalarLike, as_array, as_scalar
from jebm.numerics.matrices import Vector
from jebm.physics.albedo import Albedo, ice_cover
from jebm.physics.insolation import AnnualInsolation, SeasonalInsolation, p2
from jebm.physics.shortwave import Shortwave
from jebm.physics.surface import Geography
from jebm.solver.state import State
from jebm.spaces.base import Jumps, Values
from jebm.spaces.icosphere import Icosphere

Monthly: TypeAlias = ArrayLike | Sequence[float]

# The sines of latitude at which a quadratic is given.
_SAMPLES = np.array([-1.0, 0.0, 1.0])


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
        a0: Monthly = 0.679,
        a1: Monthly = -0.012,
        a2: Monthly = -0.241,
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


class SurfaceAlbedo(Albedo):
    """One less a `CoAlbedo`, on a model's land and ice."""

    coalbedo: CoAlbedo
    geography: Geography = eqx.field(static=True)

    def _warm_and_drops(self, s: State) -> tuple[Values, Jumps]:
        surface, own = self.geography.at(s.points), self.coalbedo
        terms = zip(own.amplitudes(s.t), surface.shapes, strict=True)
        pairs = zip(own.drops, surface.regions, strict=True)
        warm = 1 - jnp.asarray(sum(amplitude * shape for amplitude, shape in terms))
        return warm, [(Tf, -drop * region) for (Tf, drop), region in pairs]

    def at(self, s: State, T: Values) -> Values:
        (albedo, drops), width = self._warm_and_drops(s), self.coalbedo.width
        for Tf, size in drops:
            albedo += size * (jnp.less(T, Tf) if width is None else ice_cover(T - Tf, width))
        return albedo

    def jumps(self) -> Sequence[ScalarLike]:
        return [Tf for Tf, _ in self.coalbedo.drops] if self.coalbedo.width is None else []

    def ice_regions(self, s: State, threshold: ScalarLike) -> Jumps:
        pairs = zip(self.coalbedo.drops, self.geography.at(s.points).regions, strict=True)
        return [(Tf, region) for (Tf, _), region in pairs]

    def split(self, s: State, T: Values) -> tuple[Values, Jumps]:
        return self._warm_and_drops(s)

    def extremes(self) -> Float[np.ndarray, " n"]:
        return self.coalbedo.extremes()


@functools.lru_cache(maxsize=8)
def _tables(
    space: Icosphere, geography: Geography
) -> tuple[Float[np.ndarray, "5*3 size"], Float[np.ndarray, "2 3 triangles"]]:
    """For the quadratic of each sample: its load on each shape, and integral in each region."""
    surface = geography.at(space)
    quadratics = (np.vander(surface.sine, 3) @ np.linalg.inv(np.vander(_SAMPLES))).T
    loads = [
        space.fixed_load(shape * light)
        for shape in np.asarray(surface.shapes)
        for light in quadratics
    ]
    weighted = np.asarray(surface.regions)[:, None] * quadratics * space.weights
    return np.array(loads), weighted.reshape(2, 3, -1, len(space.triangles)).sum(axis=2)


class SurfaceShortwave(Shortwave):
    """The same heating, with a shortcut for light that is quadratic in the sine of latitude.

    The quadrature is then done once, and not at every step, where it would take a quarter of it.
    """

    albedo: SurfaceAlbedo

    def load(self, s: State) -> Vector:
        quadratic = type(self.insolation) in (SeasonalInsolation, AnnualInsolation)
        if not (quadratic and self.albedo.jumps() and isinstance(s.space, Icosphere)):
            return super().load(s)
        own, (loads, integrals) = self.albedo.coalbedo, _tables(s.space, self.albedo.geography)
        light = self.light_at(jnp.asarray(_SAMPLES), s)
        pairs = zip(own.drops, integrals, strict=True)
        gains = [(threshold, drop * light @ table) for (threshold, drop), table in pairs]
        ice = self.ice_temperature(s.coefficients, s.memory_coefficients)
        return jnp.outer(own.amplitudes(s.t), light).ravel() @ loads + s.space.load_below(
            ice, gains
        )
