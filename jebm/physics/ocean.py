"""Heat uptake by the deep ocean, as a memory of the surface temperature.

The deep ocean has no variable of its own: its temperature is K∗T, a weighted mean of the surface's
past. Of the uptake γ (T − K∗T), the first term is a damping and the second a source.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_scalar,
)
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.numerics.matrices import Matrix, Vector
from jebm.physics.process import AbstractProcess, Prepared
from jebm.solver.coefficients import AtPoints, Coefficient, Fixed, fixed_value
from jebm.solver.equation import Schedule
from jebm.solver.state import State, sine_at
from jebm.spaces.base import Places, Space, Values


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
        check_kernel("kernel", kernel)
        self.kernel = kernel.normalized()
        self.coupling = as_scalar("coupling", coupling)
        self.asymmetry = None if asymmetry is None else as_scalar("asymmetry", asymmetry)
        self.efficacy = as_scalar("efficacy", efficacy)

    def __check_init__(self) -> None:
        check_kernel("kernel", self.kernel)
        self.kernel.normalized()

    def ranges(self) -> dict[str, Domain]:
        return {"coupling": NON_NEGATIVE, "efficacy": POSITIVE}

    def coupling_at(self, x: Float[Array, " points"]) -> Float[Array, " *#points"]:
        """γ at the sines of latitude `x`."""
        if self.asymmetry is None:
            return self.coupling
        nodes, weights = np.polynomial.legendre.leggauss(24)
        mean = jnp.exp(self.asymmetry * nodes) @ weights / 2
        return self.coupling / mean * jnp.exp(self.asymmetry * x)


class _Coupling(Fixed):
    """The efficacy times γ."""

    ocean: OceanMemory

    def at(self, name: str, places: Places) -> AtPoints:
        return self.ocean.efficacy * self.ocean.coupling_at(sine_at(jnp.asarray(places.x)))


class _Release(Prepared):
    """What the ocean gives back, as one product with the remembered temperature."""

    matrix: Matrix

    def load(self, s: State) -> Vector:
        return self.matrix @ s.memory_coefficients["ocean"]


class OceanUptake(AbstractProcess):
    """The process of an `OceanMemory`."""

    ocean: OceanMemory

    def kernels(self) -> dict[str, AbstractKernel]:
        return {"ocean": self.ocean.kernel.changed(is_normalized=True)}

    def uptake(self, s: State) -> Values:
        return self.ocean.coupling_at(s.sine) * (s.T - s.memory["ocean"])

    def heating(self, s: State) -> Values:
        return -self.ocean.efficacy * self.uptake(s)

    def damping(self) -> Coefficient:
        return _Coupling(self.ocean)

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, None]:
        return _Release(space.matrix(fixed_value("coupling", self.damping(), space), 0.0)), None
