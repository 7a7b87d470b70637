"""The two ways in which the climate remembers: its ice and its deep ocean."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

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
from jebm.memory.base import AbstractKernel, check_kernel


def _normalized(kernel: AbstractKernel) -> AbstractKernel:
    check_kernel("kernel", kernel)
    return kernel.normalized()


class IceMemory(Module):
    """The albedo sees (1 − weight) T + weight · JT, with the kernel normalised."""

    kernel: AbstractKernel
    weight: Scalar

    def __init__(self, kernel: AbstractKernel, weight: ScalarLike = 1) -> None:
        self.kernel = _normalized(kernel)
        self.weight = as_scalar("weight", weight)

    def __check_init__(self) -> None:
        _normalized(self.kernel)

    def ranges(self) -> dict[str, Domain]:
        return {"weight": FRACTION}


class OceanMemory(Module):
    """Heat uptake γ (T − K∗T), with the kernel normalised.

    With one exponential this is the two-layer model, whose deep ocean has the heat capacity
    coupling × timescale.

    Args:
        kernel: K, with lags in years.
        coupling: The global mean of γ, in W m⁻² K⁻¹.
        asymmetry: If given, γ is proportional to exp(asymmetry · x). The Southern Ocean
            takes up most heat, which is a negative value.
        efficacy: The surface feels the uptake multiplied by this. The excess goes to space, as
            in Geoffroy et al., "Transient climate response in a two-layer energy-balance model,
            part II", so only the net flux tells it apart from the coupling.
    """

    kernel: AbstractKernel
    coupling: Scalar
    asymmetry: Scalar | None
    efficacy: Scalar

    def __init__(
        self,
        kernel: AbstractKernel,
        coupling: ScalarLike,
        asymmetry: ScalarLike | None = None,
        efficacy: ScalarLike = 1,
    ) -> None:
        self.kernel = _normalized(kernel)
        self.coupling = as_scalar("coupling", coupling)
        self.asymmetry = None if asymmetry is None else as_scalar("asymmetry", asymmetry)
        self.efficacy = as_scalar("efficacy", efficacy)

    def __check_init__(self) -> None:
        _normalized(self.kernel)

    def ranges(self) -> dict[str, Domain]:
        return {"coupling": NON_NEGATIVE, "efficacy": POSITIVE}

    def coupling_at(self, x: Float[Array, " points"]) -> Float[Array, " *#points"]:
        if self.asymmetry is None:
            return self.coupling
        nodes, weights = np.polynomial.legendre.leggauss(24)
        mean = jnp.exp(self.asymmetry * nodes) @ weights / 2
        return self.coupling / mean * jnp.exp(self.asymmetry * x)
