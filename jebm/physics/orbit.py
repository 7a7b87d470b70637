"""The elements of an orbit through time, and the sun's place on it.

The sunlight of a day depends on the sun's longitude, which does not advance evenly on an ellipse.
Berger's series gives it for an orbit like the Earth's, and agrees with climlab. Kepler's equation
gives it for any. `sun` blends the two smoothly, so that it stays differentiable in the
eccentricity.
"""

from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import ArrayLike as Numbers

from jebm.core.messages import warn
from jebm.core.parameters import Domain, as_array, is_traced
from jebm.physics.series import Dated

RANGES = {"eccentricity": Domain(0.0, 0.9), "obliquity": Domain(0.0, 180.0)}
# In years of the planet after the start of 1 January.
_VERNAL_EQUINOX = 80 / 365.2422
# Between these eccentricities, Kepler's equation takes over from Berger's series.
_SERIES_UP_TO, _KEPLER_FROM = 0.07, 0.1


class OrbitalElements(NamedTuple):
    """The shape of an orbit and the tilt of the axis, with angles in degrees."""

    eccentricity: Array
    obliquity: Array
    perihelion: Array


def warn_of_radians(obliquity: Array | None) -> None:
    if obliquity is not None and not is_traced(obliquity):
        tilt = np.max(np.asarray(obliquity))
        if 0 < tilt <= np.pi / 2:
            warn(f"obliquity is {tilt:g}, which looks like radians; angles are in degrees.")


class Orbit(Dated):
    """An orbit whose elements change linearly between some times, for an insolation's `orbit`.

    Args:
        time: Increasing times in years. Those of the past are negative.
        eccentricity: One number, or one for each time, up to 0.9.
        obliquity: Likewise, in degrees up to 180.
        perihelion: Likewise, as in `DailyInsolation`. It turns the shorter way between two times.
    """

    time: tuple[float, ...] = eqx.field(static=True, repr=False)
    eccentricity: Float[Array, " time"]
    obliquity: Float[Array, " time"]
    perihelion: Float[Array, " time"]
    kind: ClassVar[str] = "orbit"

    def __init__(
        self, time: Numbers, eccentricity: Numbers, obliquity: Numbers, perihelion: Numbers
    ) -> None:
        def each(name: str, values: Numbers) -> Array:
            array = as_array(name, values)
            return self.as_series(name, array if array.ndim else jnp.full(len(self.time), array))

        self.time = self.as_times(time)
        self.eccentricity = each("eccentricity", eccentricity)
        self.obliquity = each("obliquity", obliquity)
        self.perihelion = each("perihelion", perihelion)

    def __check_init__(self) -> None:
        warn_of_radians(self.obliquity)

    def ranges(self) -> dict[str, Domain]:
        return RANGES

    @property
    def span(self) -> tuple[float, float]:
        return self.time[0], self.time[-1]

    def __call__(self, t: Float[ArrayLike, "*t"]) -> OrbitalElements:
        """The eccentricity, obliquity and perihelion at the times `t`."""
        series = self.eccentricity, self.obliquity, jnp.unwrap(self.perihelion, period=360)
        return OrbitalElements(*(self.interpolate(t, values) for values in series))


def _by_series(e: Array, perihelion: Array, turned: Array) -> Array:
    """The sun's longitude by Berger's series, when a uniform sun has `turned` from the equinox."""
    beta = jnp.sqrt(1 - e**2)
    at_equinox = (
        (e + e**3 / 4) * (1 + beta) * jnp.sin(perihelion)
        - e**2 / 2 * (1 / 2 + beta) * jnp.sin(2 * perihelion)
        + e**3 / 4 * (1 / 3 + beta) * jnp.sin(3 * perihelion)
    )
    anomaly = at_equinox - perihelion + turned
    center = (
        (2 * e - e**3 / 4) * jnp.sin(anomaly)
        + 5 / 4 * e**2 * jnp.sin(2 * anomaly)
        + 13 / 12 * e**3 * jnp.sin(3 * anomaly)
    )
    return perihelion + anomaly + center


def _by_kepler(e: Array, perihelion: Array, turned: Array) -> Array:
    """The same from Kepler's equation, by Newton's method."""
    beta = e / (1 + jnp.sqrt(1 - e**2))

    def converted(anomaly: Array, sign: int) -> Array:
        """From the eccentric anomaly to the true one or back, with no jump of a whole turn."""
        lead = jnp.arctan(beta * jnp.sin(anomaly) / (1 - sign * beta * jnp.cos(anomaly)))
        return anomaly + 2 * sign * lead

    at_equinox = converted(-perihelion, -1)
    mean = at_equinox - e * jnp.sin(at_equinox) + turned

    def newton(_: int, eccentric: Array) -> Array:
        return eccentric - (eccentric - e * jnp.sin(eccentric) - mean) / (
            1 - e * jnp.cos(eccentric)
        )

    # From Danby's start, these steps reach rounding for every e up to 0.9.
    start = jax.lax.stop_gradient(mean + 0.85 * e * jnp.sign(jnp.sin(mean)))
    return perihelion + converted(jax.lax.fori_loop(0, 8, newton, start), 1)


def sun(elements: OrbitalElements, season: Array) -> tuple[Array, Array]:
    """The square of the sun's nearness and the sine of its declination, at a share of the year."""
    e, perihelion = elements.eccentricity, jnp.deg2rad(elements.perihelion)
    given = e, perihelion, 2 * jnp.pi * (season - _VERNAL_EQUINOX)
    exact = jnp.clip((e - _SERIES_UP_TO) / (_KEPLER_FROM - _SERIES_UP_TO), 0.0, 1.0)
    longitude = _by_series(*given)
    longitude += exact**2 * (3 - 2 * exact) * (_by_kepler(*given) - longitude)
    nearness = (1 + e * jnp.cos(longitude - perihelion)) / (1 - e**2)
    return nearness**2, jnp.sin(jnp.deg2rad(elements.obliquity)) * jnp.sin(longitude)
