"""Sunlight S(x, t), as a multiple of a quarter of the solar constant.

An insolation is any function of the sine of latitude and the time. Two here are short series that
fit the Earth of today, and two follow from the elements of an orbit (see orbit.py).

The orbital formulas are too costly to repeat at every step. So `stepwise` parts an insolation into
arrays with a row to a step, which are computed before the loop, and a cheap function of one row.
"""

import abc
from collections.abc import Callable
from typing import Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import (
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_scalar,
    as_static,
    assembled,
    default,
    real,
    was_given,
)
from jebm.physics.orbit import RANGES, Orbit, OrbitalElements, sun, warn_of_radians
from jebm.spaces.base import Values

# Of the sine of latitude and the time.
Insolation: TypeAlias = Callable[[Array, Scalar], ArrayLike]

# In years after the start of 1 January.
_WINTER_SOLSTICE = -10 / 365
_ECCENTRICITIES = Domain(0.0, 0.2)
# The size of the table of annual means, for an orbit whose obliquity varies.
_OBLIQUITIES = 33

# An insolation at fixed points, as a function of a step's time and its row.
Stepwise: TypeAlias = Callable[[Scalar, PyTree], ArrayLike]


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


class _AtEachTime(Module):
    insolation: Insolation
    sines: Values

    def __call__(self, t: Scalar, row: PyTree) -> ArrayLike:
        return self.insolation(self.sines, t)


class _Unchanging(Module):
    values: Array

    def __call__(self, t: Scalar, row: PyTree) -> Array:
        return self.values


class _ByDay(Module):
    sines: Values

    def __call__(self, t: Scalar, row: tuple[Scalar, Scalar]) -> Values:
        return row[0] * _daily_mean(self.sines, row[1])


class _ByObliquity(Module):
    """Annual means at some obliquities. A step's row has the first of four, and their weights."""

    table: Float[Array, "obliquities points"]

    def __call__(self, t: Scalar, row: tuple[Array, Float[Array, " 4"]]) -> Values:
        return (row[1][:, None] * jax.lax.dynamic_slice_in_dim(self.table, row[0], 4)).sum(axis=0)


class Orbital(Module):
    """An insolation that follows from an orbit, whose elements are fixed or vary in time."""

    # These three are `None` if there is an orbit.
    eccentricity: Scalar | None
    obliquity: Scalar | None
    perihelion: Scalar | None
    orbit: Orbit | None

    def __init__(
        self,
        eccentricity: ScalarLike = default(0.017236),
        obliquity: ScalarLike = default(23.446),
        perihelion: ScalarLike = default(281.37),
        orbit: Orbit | None = None,
    ) -> None:
        given = zip(OrbitalElements._fields, (eccentricity, obliquity, perihelion), strict=True)
        self.eccentricity, self.obliquity, self.perihelion = (
            as_scalar(name, value) if orbit is None or was_given(value) else None
            for name, value in given
        )
        self.orbit = orbit

    def __check_init__(self) -> None:
        if not isinstance(self.orbit, Orbit | None):
            raise ValueError("orbit must be a jebm.Orbit, such as jebm.read_orbit(path) gives.")
        if any((element is None) == (self.orbit is None) for element in self._own_elements):
            raise ValueError("Give either an orbit, or an eccentricity, obliquity and perihelion.")
        warn_of_radians(self.obliquity)

    def ranges(self) -> dict[str, Domain]:
        return RANGES

    @property
    def _own_elements(self) -> PyTree:
        return self.eccentricity, self.obliquity, self.perihelion

    def elements(self, t: ArrayLike) -> OrbitalElements:
        return OrbitalElements(*self._own_elements) if self.orbit is None else self.orbit(t)

    def on_orbit_of(self, time: float) -> Self:
        """The same insolation, with the orbit kept as it is at that time."""
        return (
            self if self.orbit is None else self.changed(orbit=None, **self.orbit(time)._asdict())
        )

    @abc.abstractmethod
    def stepwise(self, sines: Values, times: Float[Array, " steps"]) -> tuple[Stepwise, PyTree]:
        """The sunlight at `sines` as a function of a step's row, and the rows for these times."""


class DailyInsolation(Orbital):
    """The daily mean sunlight of an orbit, as in climlab. The defaults are today's.

    On orbits like the Earth's, the sun's longitude follows Berger, "Long-term variations of daily
    insolation and Quaternary climatic changes". From an eccentricity of 0.1 it solves Kepler's
    equation. The vernal equinox falls on day 80 of a year of 365.2422 days.

    Args:
        eccentricity: Of the orbit, up to 0.9.
        obliquity: The tilt of the axis in degrees, up to 180.
        perihelion: The sun's longitude at perihelion, in degrees after the vernal equinox.
        orbit: An `Orbit`, which takes the place of those three and varies in time.
        year_length: The planet's year in the model's years, if that is not one. It is static.
    """

    year_length: float | None = eqx.field(static=True)

    def __init__(
        self,
        eccentricity: ScalarLike = default(0.017236),
        obliquity: ScalarLike = default(23.446),
        perihelion: ScalarLike = default(281.37),
        orbit: Orbit | None = None,
        year_length: float | None = None,
    ) -> None:
        super().__init__(eccentricity, obliquity, perihelion, orbit)
        self.year_length = (
            None if year_length is None else as_static("year_length", year_length, POSITIVE)
        )

    def _sun(self, t: ArrayLike) -> tuple[Array, Array]:
        season = jnp.asarray(t) / (self.year_length or 1) % 1
        elements = jax.tree.map(lambda a: jnp.broadcast_to(a, season.shape), self.elements(t))
        return sun(elements, season)

    def __call__(self, x: Float[ArrayLike, "*points"], t: ScalarLike) -> Float[Array, "*points"]:
        nearness, declination = self._sun(t)
        return nearness * _daily_mean(x, declination)

    def stepwise(self, sines: Values, times: Float[Array, " steps"]) -> tuple[Stepwise, PyTree]:
        return _ByDay(sines), self._sun(times)

    def annual_mean(self) -> "AnnualMeanInsolation":
        names = (*OrbitalElements._fields, "orbit")
        return assembled(AnnualMeanInsolation, {name: getattr(self, name) for name in names})


def _annual_mean(x: ArrayLike, obliquity: Array) -> Array:
    # By Kepler's second law, equal angles of the orbit bring equal sunlight.
    longitudes = np.pi * ((np.arange(512) + 0.5) / 512 - 0.5)
    declinations = jnp.sin(jnp.deg2rad(obliquity)) * np.sin(longitudes)
    return jax.vmap(lambda declination: _daily_mean(x, declination))(declinations).mean(axis=0)


class AnnualMeanInsolation(Orbital):
    """The annual mean of `DailyInsolation` with the same orbit. The perihelion drops out."""

    __init__ = Orbital.__init__

    def __call__(
        self, x: Float[ArrayLike, "*points"], t: ScalarLike = 0
    ) -> Float[Array, "*points"]:
        e, obliquity, _ = self.elements(t)
        return _annual_mean(x, obliquity) / jnp.sqrt(1 - e**2)

    def stepwise(self, sines: Values, times: Float[Array, " steps"]) -> tuple[Stepwise, PyTree]:
        if self.orbit is None:
            return _Unchanging(self(sines)), None
        # The mean costs hundreds of days, so steps take it from cubics through a table. The table
        # spans the whole orbit, and so serves any steps. Derivatives pass through the weights.
        e, obliquity, _ = self.orbit(times)
        low, high = (jax.lax.stop_gradient(end(self.orbit.obliquity)) for end in (jnp.min, jnp.max))
        spacing = jnp.maximum(high - low, 0.01) / (_OBLIQUITIES - 1)
        table = jax.lax.map(
            lambda k: _annual_mean(sines, low + spacing * k), jnp.arange(_OBLIQUITIES)
        )
        position = (obliquity - low) / spacing
        first = jnp.clip(position.astype(int) - 1, 0, _OBLIQUITIES - 4)
        powers = jnp.stack([(position - first) ** k for k in (3, 2, 1, 0)], axis=1)
        weights = powers @ np.linalg.inv(np.vander(np.arange(4.0)))
        return _ByObliquity(table), (first, weights / jnp.sqrt(1 - e**2)[:, None])


INSOLATIONS = (AnnualInsolation, SeasonalInsolation, Orbital)


def varies(function: Callable[[Scalar], PyTree]) -> bool:
    """Whether a function of time depends on the time at all.

    `vmap` with `out_axes=None` refuses a result that depends on its input, and nothing is computed.
    """
    try:
        jax.eval_shape(jax.vmap(function, out_axes=None), np.zeros(2))
    except ValueError:
        return True
    return False


def _changes(insolation: Insolation) -> bool:
    return varies(lambda t: insolation(jnp.zeros(1), t))


def is_seasonal(insolation: Insolation) -> bool:
    """Whether it varies in time, other than with its orbit."""
    if isinstance(insolation, Orbital):
        return isinstance(insolation, DailyInsolation)
    return _changes(insolation)


def stepwise(
    insolation: Insolation, sines: Values, times: Float[Array, " steps"]
) -> tuple[Stepwise, PyTree]:
    """Any insolation as `Orbital.stepwise` gives it."""
    if type(insolation) in (DailyInsolation, AnnualMeanInsolation):  # A subclass may differ.
        return insolation.stepwise(sines, times)  # type: ignore[attr-defined]
    if _changes(insolation):
        return _AtEachTime(insolation, sines), None
    return _Unchanging(jnp.asarray(real("insolation", insolation(sines, times[0])))), None
