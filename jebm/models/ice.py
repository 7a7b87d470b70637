"""Where the ice is in a zonal model.

The ice begins where the temperature crosses the freezing point. The crossings are found on the same
panels that the model uses for its albedo (see spaces/panels.py), so an edge lies where the run had
it, and is differentiable. Two edges describe polar caps, but not a belt of ice.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jebm.core.messages import warn
from jebm.core.parameters import Scalar, is_traced
from jebm.models.budget import ice_level
from jebm.models.climate import Climate
from jebm.numerics.matrices import Vector
from jebm.solver.state import Variables
from jebm.spaces.legendre import Legendre
from jebm.spaces.panels import crossings, panels
from jebm.staging.capture import compiled

if TYPE_CHECKING:
    from jebm.models.zonal import LatitudeModel

# Open water within the caps, up to this share of the globe, is a ripple of the modes.
_SPECK = 0.01


@compiled
def cover_of(
    level: Callable[[Scalar, Variables], Vector],
    space: Legendre,
    times: Float[Array, " saved"],
    variables: Variables,
) -> tuple[Float[Array, "saved 2"], Float[Array, " saved"]]:
    """The ends of the ice-free belt around the warmest latitude, and the share under ice."""
    rule = panels(space)

    def edges(coefficients: Float[Array, " size"]) -> Float[Array, " 3"]:
        cubics = rule.cubics(coefficients)
        root, before, after = crossings(cubics)
        x = rule.x[0] + root * (rule.x[-1] - rule.x[0])
        at_ends = jnp.append(cubics[0], cubics[:, -1].sum())
        north_of_warmest = jnp.arange(len(x)) >= jnp.argmax(at_ends)
        south = jnp.where(before & ~after & ~north_of_warmest, x, -1.0).max()
        north = jnp.where(after & ~before & north_of_warmest, x, 1.0).min()
        sines = jnp.stack([south, north])
        polar = jnp.abs(sines) >= 1
        degrees = jnp.where(polar, 90 * sines, jnp.rad2deg(jnp.arcsin(jnp.where(polar, 0, sines))))
        degrees = jnp.where(at_ends.max() < 0, 0.0, degrees)
        fraction = (before * (x - rule.x[0]) + after * (rule.x[-1] - x)).sum() / 2
        return jnp.where(jnp.isfinite(coefficients).all(), jnp.append(degrees, fraction), jnp.nan)

    levels = jax.vmap(lambda *state: level(*state))(times, variables)
    flat = jax.lax.map(edges, levels, batch_size=1024)
    return flat[:, :2], flat[:, 2]


@jax.jit
def _of_caps(edges: Array, fraction: Array) -> tuple[Array, Bool[Array, ""]]:
    """The edges, or NaN where the caps that they bound are not all ice; and whether any is NaN."""
    caps = 1 - jnp.diff(jnp.sin(jnp.deg2rad(edges)))[..., 0] / 2
    belts = caps - fraction > _SPECK
    return jnp.where(belts[..., None], jnp.nan, edges), belts.any()


def warn_of_belts(
    edges: Float[Array, "*batch 2"], fraction: Float[Array, " *batch"]
) -> Float[Array, "*batch 2"]:
    """The edges, with NaN and a warning where a belt of ice parts the open water."""
    edges, has_belts = _of_caps(edges, fraction)
    if not is_traced(has_belts) and has_belts:
        warn("ice_edge is NaN where the ice is a belt and not polar caps; see ice_fraction.")
    return edges


class ZonalClimate(Climate):
    """A run or an equilibrium without longitude, whose ice ends at circles of latitude."""

    model: "LatitudeModel"

    @property
    def ice_edge(self) -> Float[Array, "*saved 2"]:
        """The southern and northern ice edge in degrees: ±90 without ice, 0 for a snowball.

        They are where the temperature that the albedo sees falls to its `Tf`, or to −10 °C for
        an albedo that has none. They are NaN where a belt of ice parts the open water.
        """
        return self.over_time(warn_of_belts(*self.ice_cover()))

    @property
    def ice_fraction(self) -> Float[Array, " *saved"]:
        """The share of the globe under ice, wherever that is, from the crossings themselves."""
        return self.over_time(self.ice_cover()[1])

    def ice_cover(self) -> tuple[Float[Array, "saved 2"], Float[Array, " saved"]]:
        """In each state, the two edges and the share of the globe under ice."""
        if self.model.of_anomalies:
            raise ValueError("A GlobalEBM has no ice; use a ZonalEBM.")
        return self.each_member(
            lambda one: cover_of(one.function(ice_level), one.model.space, *one.states())
        )
