"""The models without longitude: the zonal one, and the global one of anomalies.

Both are solved in Legendre polynomials of the sine of latitude, so they share their kinds of run
and of equilibrium. The global model is the case of one polynomial, without sunlight or transport.
"""

import abc
from collections.abc import Callable
from typing import ClassVar, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jebm.core.arrays import as_numpy
from jebm.core.messages import explaining_keywords, warn
from jebm.core.parameters import (
    Scalar,
    ScalarLike,
    as_function,
    as_scalar,
    default,
    was_given,
)
from jebm.models.base import FROM_CLIMLAB, EnergyBalance, Processes
from jebm.models.climate import Climate, Degrees
from jebm.models.equilibrium import Equilibrium, find_equilibrium
from jebm.models.run import Run, sine_of
from jebm.models.sunlit import SunlitModel
from jebm.physics.albedo import AlbedoLike, StepAlbedo
from jebm.physics.forcing import ForcingLike, as_forcing
from jebm.physics.insolation import AnnualInsolation, Insolation, SeasonalInsolation, p2
from jebm.physics.longwave import Emission, LinearLongwave
from jebm.physics.noise import NoiseLike
from jebm.physics.ocean import Ocean
from jebm.physics.process import AbstractProcess
from jebm.physics.sea_ice import SeaIce, SeaIceAlbedo
from jebm.physics.shortwave import IceMemory
from jebm.solver.coefficients import Coefficient, Field, as_coefficient
from jebm.solver.solution import Solution
from jebm.solver.start import Initial
from jebm.solver.state import Positions, State
from jebm.spaces.base import Values, Weight
from jebm.spaces.legendre import Legendre

_ZONAL_FROM_CLIMLAB = {
    **FROM_CLIMLAB,
    **{name: f"write albedo=jebm.StepAlbedo({name}=...)." for name in ("a0", "a2", "ai", "Tf")},
    "s2": "write insolation=jebm.AnnualInsolation(s2=...).",
    "num_lat": "there is no grid of latitudes, and modes sets the resolution.",
}


class LatitudeModel(EnergyBalance[Run]):
    """A model in Legendre's modes."""

    @property
    @abc.abstractmethod
    def space(self) -> Legendre: ...

    def positions(
        self, latitudes: Degrees | None, longitudes: Degrees | None
    ) -> tuple[Positions, tuple[int, ...]]:
        if latitudes is None or longitudes is not None:
            raise ValueError(f"A {type(self).__name__} has latitudes and no longitudes.")
        return sine_of(latitudes).ravel(), np.shape(latitudes)

    def result(self, solution: Solution) -> Run:
        return Run(self, solution)

    def equilibrium(
        self, guess: "Initial | Climate | None" = None, time: float | None = None, dt: float = 0.01
    ) -> Equilibrium:
        """The steady state or, under seasons, the state that repeats every year.

        It is differentiable in every parameter, and `run(initial=...)` accepts it.

        Args:
            guess: Where Newton's method starts: a number, a function of x, a run or an
                equilibrium. It may then find an unstable state. By default the result is the
                state that a run from the default start settles in.
            time: The forcing is held at its value at this time, by default its first.
            dt: The step of the periodic state, which a run with this step repeats exactly.
        """
        return cast(Equilibrium, find_equilibrium(self, guess, time, dt, settle=guess is None))

    @property
    def kind_of_equilibrium(self) -> type[Equilibrium]:
        return Equilibrium


def _unless_replaced(
    name: str, value: Coefficient | None, usual: float, part: object
) -> Coefficient | None:
    """A coefficient, or `None` if it has its default value and `part` takes its place."""
    if part is not None and isinstance(value, int | float) and value == usual:
        if was_given(value):
            warn(f"{name} is ignored, since {type(part).__name__} takes its place; leave it out.")
        return None
    return None if value is None else as_coefficient(name, value)


class ZonalEBM(SunlitModel[Run], LatitudeModel):
    """C ∂ₜT = div(D grad T) + (S0/4) S(x,t) (1 − albedo) − (A + B T) + F − γ (T − K∗T).

    The defaults are those of climlab's `EBM`, which starts from 12 − 40 P₂(x). Units are °C,
    years and W m⁻², and x is the sine of latitude. Any function may be an Equinox module, whose
    numbers can then be fitted.

    Args:
        S0: The solar constant: a number, a series such as `Forcing`, or a function of `t`.
        A: The outgoing radiation at 0 °C: a number or a `Field`.
        B: Its slope, in W m⁻² K⁻¹: a number or a `Field`.
        D: The diffusivity, in W m⁻² K⁻¹: a number, a `Field` or a function of the `State`.
        heat_capacity: C, in W yr m⁻² K⁻¹, in the forms of `D`. 1.325 is ten metres of water.
        insolation: A function `S(x, t)` whose mean is one. By default `AnnualInsolation()`.
        albedo: A number or a function of `(x, T)`. By default `StepAlbedo()`.
        forcing: A number, a series such as `Forcing`, an xarray field over `lat`, or a function
            of `t` or of `(x, t)`.
        ice_memory: Lets the albedo see past temperatures.
        ocean_memory: Heat uptake by the deep ocean: an `OceanMemory` or a `LayeredOcean`.
        radiation: A function of `(x, T)` that takes the place of A + B T.
        transport: A heating, as a function of the `State`, that takes the place of diffusion.
        noise: Random forcing: `WhiteNoise`, `RedNoise`, or a list of them.
        order: The order of the time derivative, if it is fractional.
        modes: The number of Legendre modes over both hemispheres. One is a global model. The
            default is the fewest that give the step albedo's branch and its slopes to 1%.
        nodes: The number of quadrature points, as in `Legendre`.
        processes: Further terms of the heating, each an `AbstractProcess` under a name.
    """

    modes: int = eqx.field(static=True)
    nodes: int = eqx.field(static=True)

    @explaining_keywords(_ZONAL_FROM_CLIMLAB)
    def __init__(
        self,
        *,
        S0: ForcingLike = 1365.2,
        A: ScalarLike | Field | None = default(210),
        B: ScalarLike | Field | None = default(2),
        D: Coefficient | None = default(0.555),
        heat_capacity: Coefficient = 1.325,
        insolation: Insolation | None = None,
        albedo: AlbedoLike | None = None,
        forcing: ForcingLike = 0,
        ice_memory: IceMemory | None = None,
        ocean_memory: Ocean | None = None,
        radiation: Emission | None = None,
        transport: Callable[[State], Weight] | None = None,
        noise: NoiseLike = None,
        order: ScalarLike | None = None,
        modes: int = 44,
        nodes: int | None = None,
        processes: Processes | None = None,
    ) -> None:
        self.S0 = as_forcing(S0, "S0")
        self.A = _unless_replaced("A", A, 210, radiation)
        self.B = _unless_replaced("B", B, 2, radiation)
        self.D = _unless_replaced("D", D, 0.555, transport)
        self.heat_capacity = as_coefficient("heat_capacity", heat_capacity)
        insolation = AnnualInsolation() if insolation is None else insolation
        self.insolation = as_function("insolation", insolation)
        self.albedo = as_coefficient("albedo", StepAlbedo() if albedo is None else albedo)
        self.set_optional_parts(ice_memory, radiation, transport)
        self.set_common_parts(forcing, ocean_memory, noise, order, processes)
        space = Legendre(modes, nodes=nodes)
        self.modes, self.nodes = space.modes, space.nodes

    @classmethod
    def preset(cls, name: str, **parts: PyTree) -> "ZonalEBM":
        """The model with a named set of parts, and any further arguments.

        "sea-ice" is the seasonal model of Wagner and Eisenman. Its `SeaIce` is the process
        "sea_ice", and a `heat_capacity` given here is that of its mixed layer.
        """
        if name != "sea-ice":
            raise ValueError(f"The preset must be 'sea-ice', but is {name!r}.")
        ice = SeaIce(parts.pop("heat_capacity")) if "heat_capacity" in parts else SeaIce()
        modes = parts.get("modes", 96)
        paper = {
            "S0": 1360,
            "insolation": SeasonalInsolation(-338 / 340, -160 / 340, eccentricity=0),
            "albedo": SeaIceAlbedo(),
            "heat_capacity": 0.098,
            "modes": modes,
            "nodes": modes,
        }
        paper |= {} if parts.get("radiation") else {"A": 193, "B": 2.1}
        paper |= {} if parts.get("transport") else {"D": 0.6}
        processes = {"sea_ice": ice, **(parts.pop("processes", None) or {})}
        return cls(**(paper | parts), processes=processes)

    @property
    def space(self) -> Legendre:
        return Legendre(self.modes, nodes=self.nodes)

    def default_initial(self, x: Positions) -> Values:
        return 12 - 40 * p2(as_numpy(x))


class GlobalEBM(LatitudeModel):
    """C dT/dt = F − B T − γ (T − K∗T), for the anomaly T of the global mean, which starts from 0.

    Args:
        B: The feedback parameter, in W m⁻² K⁻¹.
        heat_capacity: C, in W yr m⁻² K⁻¹. The default is sixty metres of water.
        forcing: A number, a series such as `Forcing`, or a function of `t`.
        ocean_memory: Heat uptake by the deep ocean: an `OceanMemory` or a `LayeredOcean`.
        noise: Random forcing: `WhiteNoise`, `RedNoise`, or a list of them.
        order: The order of the time derivative, if it is fractional.
        processes: Further terms of the heating, each an `AbstractProcess` under a name.
    """

    B: Scalar
    heat_capacity: PyTree
    forcing: PyTree
    ocean_memory: Ocean | None
    noise: NoiseLike
    order: Scalar | None
    processes: dict[str, AbstractProcess]
    of_anomalies: ClassVar[bool] = True

    @explaining_keywords(FROM_CLIMLAB)
    def __init__(
        self,
        *,
        B: ScalarLike = 1.2,
        heat_capacity: Coefficient = 8,
        forcing: ForcingLike = 0,
        ocean_memory: Ocean | None = None,
        noise: NoiseLike = None,
        order: ScalarLike | None = None,
        processes: Processes | None = None,
    ) -> None:
        self.B = as_scalar("B", B)
        self.heat_capacity = as_coefficient("heat_capacity", heat_capacity)
        self.set_common_parts(forcing, ocean_memory, noise, order, processes)

    @property
    def space(self) -> Legendre:
        return Legendre(1)

    def radiation_and_transport(self) -> dict[str, AbstractProcess]:
        return {"longwave": LinearLongwave(0.0, self.B)}

    def default_initial(self, x: Positions) -> Values:
        return jnp.zeros_like(x)
