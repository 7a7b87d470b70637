"""Alternatives to linear radiation, constant diffusion and constant heat capacity."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jebm.core.parameters import (
    FRACTION,
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_scalar,
)
from jebm.physics.albedo import ice_cover
from jebm.solver.equation import State
from jebm.spaces.base import Values

_STEFAN_BOLTZMANN = 5.670374419e-8
_KELVIN = 273.15


class StefanBoltzmann(Module):
    """For `radiation=`: emissivity · σ T⁴. The default gives 239 W m⁻² at 15 °C."""

    emissivity: Scalar

    def __init__(self, emissivity: ScalarLike = 0.612) -> None:
        self.emissivity = as_scalar("emissivity", emissivity)

    def ranges(self) -> dict[str, Domain]:
        return {"emissivity": FRACTION}

    def __call__(self, x: Float[ArrayLike, "*points"], T: Float[ArrayLike, "*points"]) -> Array:
        return self.emissivity * _STEFAN_BOLTZMANN * (T + _KELVIN) ** 4


class BudykoTransport(Module):
    """The heating −rate · (T − global mean), for `transport=`. `rate` is in W m⁻² K⁻¹."""

    rate: Scalar

    def __init__(self, rate: ScalarLike = 3.81) -> None:
        self.rate = as_scalar("rate", rate)

    def ranges(self) -> dict[str, Domain]:
        return {"rate": NON_NEGATIVE}

    def __call__(self, s: State) -> Values:
        return self.rate * (s.mean(s.u) - s.u)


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


class IceHeatCapacity(Module):
    """For `heat_capacity=`: `water` where it is warm and `ice` where it is cold.

    The blend is that of `SmoothAlbedo`. It follows the remembered temperature JT if the model has
    an `IceMemory`, and T if not.
    """

    water: Scalar
    ice: Scalar
    Tf: Scalar
    width: Scalar

    def __init__(
        self,
        water: ScalarLike = 9.7,
        ice: ScalarLike = 0.1,
        Tf: ScalarLike = -10,
        width: ScalarLike = 4,
    ) -> None:
        self.water, self.ice = as_scalar("water", water), as_scalar("ice", ice)
        self.Tf, self.width = as_scalar("Tf", Tf), as_scalar("width", width)

    def ranges(self) -> dict[str, Domain]:
        return dict.fromkeys(("water", "ice", "width"), POSITIVE)

    def __call__(self, s: State) -> Values:
        seen = s.memory["ice"] if "ice" in (s.memory_coefficients or {}) else s.u
        return self.water + ice_cover(seen - self.Tf, self.width) * (self.ice - self.water)
