"""The transport of heat between latitudes."""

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
