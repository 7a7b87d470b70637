"""What the zonal and the spherical model share: sunlight, radiation and transport."""

from collections.abc import Callable
from typing import Self

from jaxtyping import PyTree

from jebm.core.parameters import FRACTION, NON_NEGATIVE, Domain, Scalar, ScalarLike, as_function
from jebm.models.base import EnergyBalance, RunOfModel
from jebm.physics.albedo import Albedo, as_albedo
from jebm.physics.forcing import ConstantForcing
from jebm.physics.insolation import INSOLATIONS, Insolation, Orbital
from jebm.physics.longwave import Emission, LinearLongwave, Longwave
from jebm.physics.noise import NoiseLike
from jebm.physics.ocean import Ocean
from jebm.physics.process import AbstractProcess
from jebm.physics.series import Dated
from jebm.physics.shortwave import IceMemory, Shortwave
from jebm.physics.transport import Diffusion, Transport
from jebm.solver.coefficients import is_fixed
from jebm.solver.state import State
from jebm.spaces.base import Weight


class SunlitModel(EnergyBalance[RunOfModel]):
    """C ∂ₜT = div(D grad T) + (S0/4) S (1 − albedo) − (A + B T) + F − γ (T − K∗T) + processes."""

    S0: PyTree
    # Each coefficient is a number, a field or a part, and `None` if another part takes its place.
    A: PyTree
    B: PyTree
    D: PyTree
    heat_capacity: PyTree
    insolation: Insolation
    albedo: PyTree
    forcing: PyTree
    ice_memory: IceMemory | None
    ocean_memory: Ocean | None
    radiation: Emission | None
    transport: Callable[[State], Weight] | None
    noise: NoiseLike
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

    @property
    def memories(self) -> dict[str, Ocean | IceMemory]:
        return super().memories | ({} if self.ice_memory is None else {"ice": self.ice_memory})

    @property
    def series(self) -> list[Dated]:
        # A user's insolation may have an `orbit` or a `year_length`, as the built-in ones do.
        parts = (self.S0, getattr(self.insolation, "orbit", None))
        return super().series + [part for part in parts if isinstance(part, Dated)]

    @property
    def year_length(self) -> float:
        return getattr(self.insolation, "year_length", None) or 1.0

    def under_constant_forcing(
        self, time: float, added: ScalarLike = 0, rate: ScalarLike | None = None
    ) -> Self:
        model = super().under_constant_forcing(time, added, rate)
        if callable(self.S0):
            model = model.changed(S0=ConstantForcing(self.S0, time))
        if isinstance(self.insolation, Orbital):
            model = model.changed(insolation=self.insolation.on_orbit_of(time))
        return model

    def radiation_and_transport(self) -> dict[str, AbstractProcess]:
        A, B, D = map(self.coefficient, "ABD")
        longwave = LinearLongwave(A, B) if self.radiation is None else Longwave(self.radiation)
        transport = Diffusion(D) if self.transport is None else Transport(self.transport)
        return {"shortwave": self.shortwave, "longwave": longwave, "transport": transport}
