"""Albedo as a function of position and of the temperature that the ice sees.

That temperature is T itself, or a blend with its past if the model has an `IceMemory`.

A step in the albedo has no derivative at any fixed point, so sampling it would hide the ice
feedback from `jax.grad`. An albedo therefore declares the temperatures of its `jumps`, and `split`
parts it into those and a continuous rest. The space then locates each jump between its points.
"""

import abc
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import (
    FRACTION,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_scalar,
    calling,
)
from jebm.physics.insolation import p2
from jebm.physics.process import split_jumps
from jebm.solver.coefficients import Fixed, at_points, is_fixed, value
from jebm.solver.state import State, Variables
from jebm.spaces.base import Jumps, Values, Weight

Shares = Float[Array, "*points"]
AnyShape = Float[ArrayLike, "*points"]

# Budyko's annual mean at the edge of the ice, in °C.
_FREEZING = -10.0


def ice_cover(warmth: Array, width: Scalar) -> Shares:
    """A smooth step from one to zero as it gets warmer."""
    return 0.5 - 0.5 * jnp.tanh(warmth * (1 / width))


class Albedo(Module):
    """An albedo as the shortwave process uses it. T is the temperature that the ice sees."""

    @abc.abstractmethod
    def at(self, s: State, T: Values) -> Weight:
        """The albedo at the points of `s`."""

    def jumps(self) -> Sequence[ScalarLike]:
        """The temperatures at which it is discontinuous."""
        return ()

    def split(self, s: State, T: Values) -> tuple[Weight, Jumps]:
        """The albedo's continuous part, and what it gains below each of its `jumps`."""
        return split_jumps(lambda T: at_points("albedo", self.at(s, T), s.points), T, self.jumps())

    @property
    def freezing_point(self) -> ScalarLike:
        """The temperature below which there is said to be ice."""
        # Any albedo may have a `Tf`, a user's subclass included.
        return getattr(self, "Tf", _FREEZING)

    @property
    def reads_temperature(self) -> bool:
        return True

    def ice_level(self, temperature: Array, variables: Variables) -> tuple[Array, ScalarLike]:
        """The coefficients of a function, and the value below which it marks ice."""
        return temperature, self.freezing_point

    def ice_regions(self, s: State, threshold: ScalarLike) -> Jumps:
        """That value in each region, with the region's share of each point."""
        return [(threshold, 1.0)]

    def extremes(self) -> Float[np.ndarray, " n"]:
        """Values that span its range, as far as that is known without a run."""
        return np.zeros(0)


class _Given(Albedo):
    """A number, a `Field`, or a user's function of (x, T), which may have a method `jumps`."""

    albedo: PyTree

    def at(self, s: State, T: Values) -> Weight:
        if is_fixed(self.albedo):
            return value("albedo", self.albedo, s)
        with calling("albedo", "f(x, T)"):
            return at_points("albedo", self.albedo(s.x, T), s.points)

    def jumps(self) -> Sequence[ScalarLike]:
        return list(getattr(self.albedo, "jumps", tuple)())

    @property
    def freezing_point(self) -> ScalarLike:
        return getattr(self.albedo, "Tf", next(iter(self.jumps()), _FREEZING))


def as_albedo(albedo: "AlbedoLike") -> Albedo:
    return albedo if isinstance(albedo, Albedo) else _Given(albedo)


AlbedoLike: TypeAlias = ScalarLike | Albedo | Fixed | Callable[[Array, Array], Weight]


def _p2_extremes(a0: Scalar, a2: Scalar) -> Float[np.ndarray, " 2"]:
    """a0 + a2 P₂(x) at the equator and at the poles."""
    return float(a0) + float(a2) * np.array([-0.5, 1.0])


class P2Albedo(Albedo):
    """a0 + a2 P₂(x) at any temperature. The defaults are those of climlab's `EBM_seasonal`."""

    a0: Scalar
    a2: Scalar

    def __init__(self, a0: ScalarLike = 0.33, a2: ScalarLike = 0.25) -> None:
        self.a0, self.a2 = as_scalar("a0", a0), as_scalar("a2", a2)

    def ranges(self) -> dict[str, Domain]:
        return {"a0": FRACTION}

    def at(self, s: State, T: Values) -> Weight:
        return self(s.sine, T)

    def extremes(self) -> Float[np.ndarray, " 2"]:
        return _p2_extremes(self.a0, self.a2)

    def __call__(self, x: AnyShape, T: AnyShape) -> Shares:
        return self.a0 + self.a2 * p2(x)


class IceAlbedo(Albedo):
    """a0 + a2 P₂(x) where there is no ice, `ai` on ice, and a blend where ice covers a part."""

    a0: Scalar
    a2: Scalar
    ai: Scalar
    Tf: Scalar

    def __init__(
        self,
        a0: ScalarLike = 0.3,
        a2: ScalarLike = 0.078,
        ai: ScalarLike = 0.62,
        Tf: ScalarLike = -10,
    ) -> None:
        self.a0 = as_scalar("a0", a0)
        self.a2 = as_scalar("a2", a2)
        self.ai = as_scalar("ai", ai)
        self.Tf = as_scalar("Tf", Tf)

    def ranges(self) -> dict[str, Domain]:
        return {"a0": FRACTION, "ai": FRACTION, "width": POSITIVE}

    @abc.abstractmethod
    def _ice_cover(self, warmth: Array) -> Shares:
        """The share of the area under ice, `warmth` degrees above `Tf`."""

    def at(self, s: State, T: Values) -> Weight:
        return self(s.sine, T)

    def extremes(self) -> Float[np.ndarray, " 2"]:
        return _p2_extremes(self.a0, self.a2)

    def blend(self, x: AnyShape, ice: Shares) -> Shares:
        open_ground = self.a0 + self.a2 * p2(x)
        return open_ground + ice * (self.ai - open_ground)

    def __call__(self, x: AnyShape, T: AnyShape) -> Shares:
        """The albedo at the sine of latitude `x` and the temperature `T` in °C."""
        return self.blend(x, self._ice_cover(jnp.asarray(T) - self.Tf))


class StepAlbedo(IceAlbedo):
    """Budyko's albedo: `ai` wherever it is colder than `Tf`, and a0 + a2 P₂(x) elsewhere.

    The model locates the ice edges between its nodes, so derivatives carry the ice feedback.
    """

    __init__ = IceAlbedo.__init__

    def _ice_cover(self, warmth: Array) -> Shares:
        return jnp.where(warmth < 0, 1.0, 0.0)

    def jumps(self) -> Sequence[ScalarLike]:
        return [self.Tf]

    def split(self, s: State, T: Values) -> tuple[Weight, Jumps]:
        # Known in advance, so that T is not needed at the points.
        bare = self.a0 + self.a2 * p2(s.sine)
        return bare, [(self.Tf, self.ai - bare)]


class _GradualAlbedo(IceAlbedo):
    width: Scalar

    def __init__(
        self,
        a0: ScalarLike = 0.3,
        a2: ScalarLike = 0.078,
        ai: ScalarLike = 0.62,
        Tf: ScalarLike = -10,
        width: ScalarLike = 4,
    ) -> None:
        super().__init__(a0, a2, ai, Tf)
        self.width = as_scalar("width", width)


class SmoothAlbedo(_GradualAlbedo):
    """Ice covers the share (1 − tanh((T − Tf) / width)) / 2 of the area."""

    __init__ = _GradualAlbedo.__init__

    def _ice_cover(self, warmth: Array) -> Shares:
        return ice_cover(warmth, self.width)


class RampAlbedo(_GradualAlbedo):
    """Sellers's albedo: the ice cover falls linearly over `width` degrees centred on `Tf`."""

    __init__ = _GradualAlbedo.__init__

    def _ice_cover(self, warmth: Array) -> Shares:
        return jnp.clip(0.5 - warmth / self.width, 0.0, 1.0)
