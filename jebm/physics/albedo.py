"""Albedo as a function of position and of the temperature that the ice sees."""

import abc

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jebm.core.parameters import FRACTION, POSITIVE, Domain, Module, Scalar, ScalarLike, as_scalar
from jebm.physics.insolation import p2

Points = Float[Array, "*points"]
PointsLike = Float[ArrayLike, "*points"]


def ice_cover(warmth: Points, width: Scalar) -> Points:
    """A smooth step from one to zero as it gets warmer."""
    return 0.5 - 0.5 * jnp.tanh(warmth * (1 / width))


def _p2_extremes(a0: Scalar, a2: Scalar) -> Float[np.ndarray, " 2"]:
    """a0 + a2 P₂(x) at the equator and at the poles."""
    return float(a0) + float(a2) * np.array([-0.5, 1.0])


class P2Albedo(Module):
    """a0 + a2 P₂(x) at any temperature. The defaults are those of climlab's `EBM_seasonal`."""

    a0: Scalar
    a2: Scalar

    def __init__(self, a0: ScalarLike = 0.33, a2: ScalarLike = 0.25) -> None:
        self.a0, self.a2 = as_scalar("a0", a0), as_scalar("a2", a2)

    def ranges(self) -> dict[str, Domain]:
        return {"a0": FRACTION}

    def extremes(self) -> Float[np.ndarray, " 2"]:
        return _p2_extremes(self.a0, self.a2)

    def __call__(self, x: PointsLike, T: PointsLike) -> Points:
        return self.a0 + self.a2 * p2(x)


class IceAlbedo(Module):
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
    def _ice_cover(self, warmth: Points) -> Points:
        """The share of the area under ice, `warmth` degrees above `Tf`."""

    def extremes(self) -> Float[np.ndarray, " 2"]:
        return _p2_extremes(self.a0, self.a2)

    def blend(self, x: PointsLike, ice: Points) -> Points:
        open_ground = self.a0 + self.a2 * p2(x)
        return open_ground + ice * (self.ai - open_ground)

    def __call__(self, x: PointsLike, T: PointsLike) -> Points:
        """The albedo at the sine of latitude `x` and the temperature `T` in °C."""
        return self.blend(x, self._ice_cover(jnp.asarray(T) - self.Tf))


class StepAlbedo(IceAlbedo):
    """Budyko's albedo: `ai` wherever it is colder than `Tf`, and a0 + a2 P₂(x) elsewhere.

    The model locates the ice edges between its nodes, so derivatives carry the ice feedback.
    """

    __init__ = IceAlbedo.__init__

    def _ice_cover(self, warmth: Points) -> Points:
        return jnp.where(warmth < 0, 1.0, 0.0)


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

    def _ice_cover(self, warmth: Points) -> Points:
        return ice_cover(warmth, self.width)


class RampAlbedo(_GradualAlbedo):
    """Sellers's albedo: the ice cover falls linearly over `width` degrees centred on `Tf`."""

    __init__ = _GradualAlbedo.__init__

    def _ice_cover(self, warmth: Points) -> Points:
        return jnp.clip(0.5 - warmth / self.width, 0.0, 1.0)
