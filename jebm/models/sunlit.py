"""What the zonal and the spherical model share: sunlight, radiation and transport."""

from collections.abc import Callable

from jaxtyping import PyTree

from jebm.core.parameters import FRACTION, NON_NEGATIVE, Domain, Scalar, as_function
from jebm.models.base import EnergyBalance, RunOfModel
from jebm.physics.albedo import Albedo, as_albedo
from jebm.physics.insolation import INSOLATIONS, Insolation
from jebm.physics.longwave import Emission, LinearLongwave, Longwave
from jebm.physics.noise import Noise
from jebm.physics.ocean import OceanMemory
from jebm.physics.process import AbstractProcess
from jebm.physics.shortwave import IceMemory, Shortwave
from jebm.physics.transport import Diffusion, Transport
from jebm.solver.coefficients import is_fixed
from jebm.solver.state import State
from jebm.spaces.base import Weight


class SunlitModel(EnergyBalance[RunOfModel]):
    """C ∂ₜT = div(D grad T) + (S0/4) S (1 − albedo) − (A + B T) + F − γ (T − K∗T) + processes."""

    S0: Scalar
    # Each coefficient is a number, a field or a part, and `None` if another part takes its place.
    A: PyTree
    B: PyTree
    D: PyTree
    heat_capacity: PyTree
    insolation: Insolation
    albedo: PyTree
    forcing: PyTree
    ice_memory: IceMemory | None
    ocean_memory: OceanMemory | None
    radiation: Emission | None
    transport: Callable[[State], Weight] | None
    noise: Noise | None
    order: Scalar | None
    processes: dict[str, AbstractProcess]

    def set_optional_parts(
        self,
        ice_memory: IceMemory | None,
        radiation: Emission | None,
        transport: Callable[[State], Weight] | None,
    ) -> None:
        self.ice_memory = ice_memory
        self.radiation = None if radiation is None else as_function("radiation", radiation)
        self.transport = None if transport is None else as_function("transport", transport)

    def __check_init__(self) -> None:
        self.require_kind("ice_memory", IceMemory, "IceMemory(kernel)")
        for name, others in (("albedo", INSOLATIONS), ("insolation", Albedo)):
            if isinstance(part := getattr(self, name), others):
                raise ValueError(f"{type(part).__name__} is no {name}; are the two swapped?")
        for name in ("A", "B"):
            if not is_fixed(getattr(self, name)):
                raise ValueError(
                    f"{name} must be a number or a jebm.Field; pass radiation= for more."
                )
        for part, numbers in (("radiation", ("A", "B")), ("transport", ("D",))):
            if any((getattr(self, n) is None) == (getattr(self, part) is None) for n in numbers):
                raise ValueError(
                    f"{part} takes the place of {' and '.join(numbers)}: give one or the other, "
                    f"and None for the rest."
                )

    def ranges(self) -> dict[str, Domain]:
        return super().ranges() | {"S0": NON_NEGATIVE, "D": NON_NEGATIVE, "albedo": FRACTION}

    @property
    def shortwave(self) -> Shortwave:
        return Shortwave(self.S0, self.insolation, as_albedo(self.albedo), self.ice_memory)

    def radiation_and_transport(self) -> dict[str, AbstractProcess]:
        A, B, D = map(self.coefficient, "ABD")
        return {
            "shortwave": self.shortwave,
            "longwave": LinearLongwave(A, B)
            if self.radiation is None
            else Longwave(self.radiation),
            "transport": Diffusion(D) if self.transport is None else Transport(self.transport),
        }
