"""Sunlight S(x, t), as a multiple of a quarter of the solar constant."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import Domain, Module, Scalar, ScalarLike, as_scalar, is_traced
from jebm.core.warn import warn

# Of the sine of latitude and the time.
Insolation: TypeAlias = Callable[[Array, Scalar], ArrayLike]

# In years after the start of 1 January.
_VERNAL_EQUINOX = 80 / 365.2422
_WINTER_SOLSTICE = -10 / 365
_ECCENTRICITIES = Domain(0.0, 0.2)


def p2(x: PyTree) -> PyTree:
    """The second Legendre polynomial."""
    return 1.5 * x**2 - 0.5


class AnnualInsolation(Module):
    """North's fit to the annual mean, S = 1 + s2 P₂(x)."""

    s2: Scalar

    def __init__(self, s2: ScalarLike = -0.48) -> None:
        self.s2 = as_scalar("s2", s2)

    def ranges(self) -> dict[str, Domain]:
        return {"s2": Domain(-1.0, 2.0, advice="sunlight cannot be negative")}

    def __call__(
        self, x: Float[ArrayLike, "*points"], t: ScalarLike = 0
    ) -> Float[Array, "*points"]:
        return 1 + self.s2 * p2(x)


class SeasonalInsolation(Module):
    """North and Coakley's series, with τ the time since the northern winter solstice:

    S = (1 + 2e cos(2πτ − λ)) (1 + s2 P₂(x)) + s1 (cos 2πτ + 2e sin λ sin 2πτ) x

    It is negative in the polar night; `DailyInsolation` is not.

    Args:
        s1: The amplitude of the seasons.
        s2: The contrast of the annual mean.
        eccentricity: e.
        perihelion: λ, in degrees after the solstice.
    """

    s1: Scalar
    s2: Scalar
    eccentricity: Scalar
    perihelion: Scalar

    def __init__(
        self,
        s1: ScalarLike = -0.796,
        s2: ScalarLike = -0.477,
        eccentricity: ScalarLike = 0.017,
        perihelion: ScalarLike = -20,
    ) -> None:
        self.s1, self.s2 = as_scalar("s1", s1), as_scalar("s2", s2)
        self.eccentricity = as_scalar("eccentricity", eccentricity)
        self.perihelion = as_scalar("perihelion", perihelion)

    def ranges(self) -> dict[str, Domain]:
        return {"eccentricity": _ECCENTRICITIES}

    def __call__(self, x: Float[ArrayLike, "*points"], t: ScalarLike) -> Float[Array, "*points"]:
        phase = 2 * jnp.pi * (jnp.asarray(t) % 1 - _WINTER_SOLSTICE)
        e, perihelion = self.eccentricity, jnp.deg2rad(self.perihelion)
        nearness = 1 + 2 * e * jnp.cos(phase - perihelion)
        season = jnp.cos(phase) + 2 * e * jnp.sin(perihelion) * jnp.sin(phase)
        return nearness * (1 + self.s2 * p2(x)) + self.s1 * season * x


def _daily_mean(x: ArrayLike, sine_of_declination: Array) -> Array:
    """Four times the day's mean cosine of the sun's zenith angle, while the sun is up."""
    overhead = x * sine_of_declination
    margin = 1 - x**2 - sine_of_declination**2
    # Where the sun neither rises nor sets, the root and the angle have no derivatives.
    sets = margin > 0
    root = jnp.sqrt(jnp.where(sets, margin, 1.0))
    with_sunset = (overhead * jnp.arctan2(root, -overhead) + root) / jnp.pi
    return 4 * jnp.where(sets, with_sunset, jnp.maximum(overhead, 0.0))


class _Orbital(Module):
    eccentricity: Scalar
    obliquity: Scalar
    perihelion: Scalar

    def __init__(
        self,
        eccentricity: ScalarLike = 0.017236,
        obliquity: ScalarLike = 23.446,
        perihelion: ScalarLike = 281.37,
    ) -> None:
        self.eccentricity = as_scalar("eccentricity", eccentricity)
        self.obliquity = as_scalar("obliquity", obliquity)
        self.perihelion = as_scalar("perihelion", perihelion)

    def __check_init__(self) -> None:
        if not is_traced(self.obliquity) and 0 < (tilt := float(self.obliquity)) <= np.pi / 2:
            warn(f"obliquity is {tilt:g}, which looks like radians; angles are in degrees.")

    def ranges(self) -> dict[str, Domain]:
        return {"eccentricity": _ECCENTRICITIES, "obliquity": Domain(0.0, 90.0)}


class DailyInsolation(_Orbital):
    """The daily mean sunlight of an orbit, as in climlab. The defaults are today's.

    The sun's longitude follows Berger, "Long-term variations of daily insolation and Quaternary
    climatic changes", whose series is good to the fourth power of the eccentricity. The vernal
    equinox falls on day 80 of a year of 365.2422 days.

    Attributes:
        eccentricity: Of the orbit, up to 0.2.
        obliquity: The tilt of the axis in degrees.
        perihelion: The sun's longitude at perihelion, in degrees after the vernal equinox.
    """

    __init__ = _Orbital.__init__

    def _longitude(self, t: ScalarLike) -> Array:
        e, perihelion = self.eccentricity, jnp.deg2rad(self.perihelion)
        beta = jnp.sqrt(1 - e**2)
        at_equinox = (
            (e + e**3 / 4) * (1 + beta) * jnp.sin(perihelion)
            - e**2 / 2 * (1 / 2 + beta) * jnp.sin(2 * perihelion)
            + e**3 / 4 * (1 / 3 + beta) * jnp.sin(3 * perihelion)
        )
        anomaly = at_equinox - perihelion + 2 * jnp.pi * (jnp.asarray(t) % 1 - _VERNAL_EQUINOX)
        center = (
            (2 * e - e**3 / 4) * jnp.sin(anomaly)
            + 5 / 4 * e**2 * jnp.sin(2 * anomaly)
            + 13 / 12 * e**3 * jnp.sin(3 * anomaly)
        )
        return perihelion + anomaly + center

    def __call__(self, x: Float[ArrayLike, "*points"], t: ScalarLike) -> Float[Array, "*points"]:
        e, longitude = self.eccentricity, self._longitude(t)
        nearness = (1 + e * jnp.cos(longitude - jnp.deg2rad(self.perihelion))) / (1 - e**2)
        declination = jnp.sin(jnp.deg2rad(self.obliquity)) * jnp.sin(longitude)
        return nearness**2 * _daily_mean(x, declination)

    def annual_mean(self) -> "AnnualMeanInsolation":
        return AnnualMeanInsolation(self.eccentricity, self.obliquity, self.perihelion)


class AnnualMeanInsolation(_Orbital):
    """The annual mean of `DailyInsolation` with the same arguments. The perihelion drops out."""

    __init__ = _Orbital.__init__

    def __call__(
        self, x: Float[ArrayLike, "*points"], t: ScalarLike = 0
    ) -> Float[Array, "*points"]:
        # By Kepler's second law, equal angles of the orbit bring equal sunlight.
        longitudes = np.pi * ((np.arange(512) + 0.5) / 512 - 0.5)
        declinations = jnp.sin(jnp.deg2rad(self.obliquity)) * np.sin(longitudes)
        days = jax.vmap(lambda declination: _daily_mean(x, declination))(declinations)
        return days.mean(axis=0) / jnp.sqrt(1 - self.eccentricity**2)


INSOLATIONS = (AnnualInsolation, SeasonalInsolation, _Orbital)


def varies(function: Callable[[Scalar], PyTree]) -> bool:
    """Whether a function of time depends on the time at all."""
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), jnp.zeros(2))
    except ValueError:
        return True
    return False


def is_seasonal(insolation: Insolation) -> bool:
    return varies(lambda t: insolation(jnp.zeros(1), t))
