"""The transport of heat between latitudes.

It is usually the diffusion div(D grad T), and most parts here are a D that follows the state. A
model may instead take any heating as its `transport`, such as Budyko's relaxation to the mean.
"""

from collections.abc import Callable

import jax.numpy as jnp

from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_scalar,
)
from jebm.physics.process import AbstractProcess
from jebm.solver.coefficients import AtPoints, Coefficient, value
from jebm.solver.state import State
from jebm.spaces.base import Values, Weight


class BudykoTransport(Module):
    """The heating −rate · (T − global mean), for `transport=`. `rate` is in W m⁻² K⁻¹."""

    rate: Scalar

    def __init__(self, rate: ScalarLike = 3.81) -> None:
        self.rate = as_scalar("rate", rate)

    def ranges(self) -> dict[str, Domain]:
        return {"rate": NON_NEGATIVE}

    def __call__(self, s: State) -> Values:
        return self.rate * (s.mean(s.u) - s.u)

    def damping(self) -> Scalar:
        return self.rate


class ExponentialDiffusivity(Module):
    """D = D0 · exp(rate · T), for `D=`. A positive `rate`, per kelvin, stands for latent heat."""

    D0: Scalar
    rate: Scalar

    def __init__(self, D0: ScalarLike = 0.555, rate: ScalarLike = 0.01) -> None:
        self.D0, self.rate = as_scalar("D0", D0), as_scalar("rate", rate)

    def ranges(self) -> dict[str, Domain]:
        return {"D0": NON_NEGATIVE}

    def __call__(self, s: State) -> Values:
        return self.D0 * jnp.exp(self.rate * s.u)


class StoneDiffusivity(Module):
    """D = D0 · (|grad T| / gradient)^exponent, for `D=`: the p-Laplacian with p = exponent + 2.

    `gradient` is in kelvin per radian. A thousandth of it is added in quadrature to |grad T|, so
    that derivatives exist where the slope is zero.
    """

    D0: Scalar
    gradient: Scalar
    exponent: Scalar

    def __init__(
        self, D0: ScalarLike = 0.555, gradient: ScalarLike = 40, exponent: ScalarLike = 1
    ) -> None:
        self.D0, self.gradient = as_scalar("D0", D0), as_scalar("gradient", gradient)
        self.exponent = as_scalar("exponent", exponent)

    def ranges(self) -> dict[str, Domain]:
        return {"D0": NON_NEGATIVE, "gradient": POSITIVE, "exponent": NON_NEGATIVE}

    def __call__(self, s: State) -> Values:
        squared = jnp.sum(jnp.atleast_2d(s.grad / self.gradient) ** 2, axis=0)
        return self.D0 * (squared + 1e-6) ** (self.exponent / 2)


class MoistDiffusivity(Module):
    """For `D=`: the diffusion of moist static energy, as in Flannery and in Roe et al.

    The diffusivity of temperature is D (1 + L r q′(T) / cₚ), where q is the saturation specific
    humidity at 1000 hPa, L the latent heat of vapour, cₚ the heat capacity of air and r the
    `relative_humidity`. `D` alone carries the dry part of the transport.
    """

    D: Scalar
    relative_humidity: Scalar

    def __init__(self, D: ScalarLike = 0.24, relative_humidity: ScalarLike = 0.8) -> None:
        self.D = as_scalar("D", D)
        self.relative_humidity = as_scalar("relative_humidity", relative_humidity)

    def ranges(self) -> dict[str, Domain]:
        return {"D": NON_NEGATIVE, "relative_humidity": Domain(0.0, 1.0, advice="80% is 0.8")}

    @property
    def dry(self) -> Scalar:
        """The part of the diffusivity that carries no vapour."""
        return self.D

    def __call__(self, s: State) -> Values:
        # Bolton's vapour pressure e, as a share of the air's, and q = 0.622 e / (1 − 0.378 e).
        vapour = 6.112e-3 * jnp.exp(17.67 * s.T / (s.T + 243.5))
        slope = 0.622 / (1 - 0.378 * vapour) ** 2 * vapour * 17.67 * 243.5 / (s.T + 243.5) ** 2
        return self.D * (1 + 2.5e6 / 1004 * self.relative_humidity * slope)


class Diffusion(AbstractProcess):
    """div(D grad T), all of which is implicit."""

    D: Coefficient

    def heating(self, s: State) -> float:
        return 0.0

    def diffusivity(self) -> Coefficient:
        return self.D


class Transport(AbstractProcess):
    """A heating that takes the place of diffusion. The function may have a `damping`."""

    function: Callable[[State], Weight]

    def heating(self, s: State) -> AtPoints:
        return value("transport", self.function, s)

    def damping(self) -> Coefficient | None:
        declared = getattr(self.function, "damping", None)
        return declared() if callable(declared) else None
