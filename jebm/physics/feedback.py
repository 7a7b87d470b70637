"""A feedback that acts through a memory of the temperature."""

import equinox as eqx

from jebm.core.parameters import Scalar, ScalarLike, as_scalar
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.physics.process import AbstractProcess
from jebm.solver.state import State
from jebm.spaces.base import Values


class DelayedFeedback(AbstractProcess):
    """The heating −strength · (K∗T − reference), with the kernel normalised.

    A damping that comes late overshoots, so it gives the climate a preferred period, as the
    ocean's waves give one to El Niño. Its heat is exchanged with space, and it adds to B in an
    equilibrium.

    Args:
        kernel: K, with lags in years.
        strength: In W m⁻² K⁻¹. A positive one damps.
        reference: The temperature in °C at which it vanishes, for a model that is not of anomalies.
        name: That of its memory in `s.memory`. Two such feedbacks need different ones.
    """

    kernel: AbstractKernel
    strength: Scalar
    reference: Scalar | None
    name: str = eqx.field(static=True)

    def __init__(
        self,
        kernel: AbstractKernel,
        strength: ScalarLike,
        reference: ScalarLike | None = None,
        name: str = "delayed",
    ) -> None:
        check_kernel("kernel", kernel)
        self.name = name
        self.kernel, self.strength = kernel.normalized(), as_scalar("strength", strength)
        self.reference = None if reference is None else as_scalar("reference", reference)

    def kernels(self) -> dict[str, AbstractKernel]:
        return {self.name: self.kernel.changed(is_normalized=True)}

    def heating(self, s: State) -> Values:
        reference = 0 if self.reference is None else self.reference
        return -self.strength * (s.memory[self.name] - reference)
