"""The load of the sunlight that the sphere absorbs, with ice lines inside the elements."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import Scalar, calling
from jebm.linalg.matrices import Vector
from jebm.physics.albedo import IceAlbedo, P2Albedo, StepAlbedo, ice_cover
from jebm.physics.insolation import AnnualInsolation, SeasonalInsolation
from jebm.physics.surface import CoAlbedo, Mask, Surface, surface_of
from jebm.solver.equation import Field, at_points
from jebm.spaces.base import Space, Values
from jebm.spaces.icosphere import Icosphere

# The sines of latitude at which a quadratic is given.
SAMPLES = np.array([-1.0, 0.0, 1.0])


def albedo_at(albedo: Any, x: Array, space: Space, seen: Vector) -> Values:
    with calling("albedo", "f(x, T)"):
        values = albedo(x) if isinstance(albedo, Field) else albedo(x, space.values(seen))
    return at_points("albedo", values, space)


def absorbed(
    albedo: Any, space: Icosphere, surface: Surface, t: Scalar, light: Values, seen: Vector
) -> Vector:
    """For any albedo and any `light`, which is given at the quadrature points."""
    steps = []
    if isinstance(albedo, CoAlbedo):
        terms = zip(albedo.amplitudes(t), surface.shapes, strict=True)
        share = sum(amplitude * shape for amplitude, shape in terms)
        pairs = zip(albedo.drops, surface.regions, strict=True)
        steps = [(threshold, jump * region) for (threshold, jump), region in pairs]
        if albedo.width is not None:
            T = space.values(seen)
            share += sum(ice_cover(T - Tf, albedo.width) * jump for Tf, jump in steps)
            steps = []
    elif isinstance(albedo, StepAlbedo):
        bare = albedo.blend(surface.sine, jnp.zeros(()))
        share, steps = 1 - bare, [(albedo.Tf, bare - albedo.ai)]
    elif callable(albedo):
        x = surface.sine if isinstance(albedo, IceAlbedo | P2Albedo) else surface.x
        share = 1 - albedo_at(albedo, jnp.asarray(x), space, seen)
    else:
        share = 1 - albedo
    load = space.load(light * share)
    gains = [(threshold, space.per_triangle(light * jump)) for threshold, jump in steps]
    return load + space.load_below(seen, gains) if gains else load


def is_quadratic(insolation: Any, albedo: Any) -> bool:
    """Whether `absorbed_quadratic` applies, as it does to the defaults and the presets."""
    stepped = isinstance(albedo, CoAlbedo) and albedo.width is None
    return stepped and type(insolation) in (SeasonalInsolation, AnnualInsolation)


@functools.lru_cache(maxsize=8)
def _tables(
    space: Icosphere, land: Mask | None, ice: Mask | None
) -> tuple[Float[np.ndarray, "5*3 size"], Float[np.ndarray, "2 3 triangles"]]:
    """For the quadratic of each sample: its load on each shape, and integral in each region."""
    surface = surface_of(space, land, ice)
    quadratics = (np.vander(surface.sine, 3) @ np.linalg.inv(np.vander(SAMPLES))).T
    loads = [space.fixed_load(shape * light) for shape in surface.shapes for light in quadratics]
    weighted = surface.regions[:, None] * quadratics * space.weights
    return np.array(loads), weighted.reshape(2, 3, -1, len(space.triangles)).sum(axis=2)


def absorbed_quadratic(
    albedo: CoAlbedo,
    space: Icosphere,
    land: Mask | None,
    ice: Mask | None,
    t: Scalar,
    light: Float[Array, " 3"],
    seen: Vector,
) -> Vector:
    """The same for light that is quadratic in the sine of latitude, and given at `SAMPLES`.

    The quadrature is then done once, and not at every step, where it would take a quarter of it.
    """
    loads, integrals = _tables(space, land, ice)
    pairs = zip(albedo.drops, integrals, strict=True)
    gains = [(threshold, jump * light @ table) for (threshold, jump), table in pairs]
    return jnp.outer(albedo.amplitudes(t), light).ravel() @ loads + space.load_below(seen, gains)
