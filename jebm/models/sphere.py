"""The energy balance model of the whole Earth."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array

from jebm.core.parameters import POSITIVE, Domain, ScalarLike, as_function, as_scalar
from jebm.linalg.matrices import Vector
from jebm.models import presets
from jebm.models.model import EnergyBalance
from jebm.models.sphere_run import SphereRun
from jebm.physics.absorption import SAMPLES, absorbed, absorbed_quadratic, is_quadratic
from jebm.physics.forcing import CO2Forcing, TimeSeries
from jebm.physics.insolation import SeasonalInsolation, p2
from jebm.physics.memories import IceMemory, OceanMemory
from jebm.physics.noise import Noise
from jebm.physics.surface import (
    BySurface,
    CoAlbedo,
    LatitudeDiffusivity,
    Mask,
    Surface,
    SurfaceCoefficient,
    surface_of,
)
from jebm.solver.equation import Field, Schedule, State, as_coefficient, at_points
from jebm.solver.solution import Solution
from jebm.spaces.base import Values
from jebm.spaces.gridded import Gridded
from jebm.spaces.icosphere import Icosphere

_DEFAULT: Any = object()


def _given(name: str, value: Any, default: Any, part: Any = None) -> Any:
    if value is _DEFAULT:
        value = default if part is None else None
    if hasattr(value, "dims"):
        return Field(Gridded.of(name, value))
    own = value is None or isinstance(value, SurfaceCoefficient | CoAlbedo)
    return value if own else as_coefficient(name, value)


def _on_surface(coefficient: SurfaceCoefficient, model: "SphereEBM", x: Array) -> Values:
    return coefficient.on(model._surface)


class SphereEBM(EnergyBalance):
    """The model of Bermejo et al., on land, sea and ice, with the parts and `run` of `ZonalEBM`.

    C ∂ₜT = div(D grad T) + (S0/4 · S + 5.35 ln(co2/300)) (1 − albedo) − (A + B T) + F − γ (T − K∗T)

    The defaults are the paper's average-sky coefficients; see `preset` for others. A, B, D, the
    heat capacity and a run's `initial` may also be fields from `read_field`. Your own functions
    get `x` as unit vectors, except `insolation`, which gets the sine of latitude.

    Args:
        refinements: Of the `Icosphere`.
        S0: The solar constant.
        A: By default 212.8. It may also be a `BySurface`, as may B, D and the heat capacity.
        B: By default 1.9.
        D: By default `LatitudeDiffusivity()`.
        heat_capacity: By default `BySurface(water=9.7, land=0.016, ice=0.1)`.
        insolation: By default `SeasonalInsolation()`.
        albedo: By default `CoAlbedo()`. Any albedo of `ZonalEBM` will do too.
        co2: The concentration in ppm, or a `CO2Forcing`. It acts through the co-albedo.
        land: The share of land in each cell of a field. By default the real Earth's.
        ice: The share of lasting ice. By default Antarctica, Greenland and the polar seas.
    """

    co2: Any
    refinements: int = eqx.field(static=True)
    land: Mask | None = eqx.field(static=True)
    ice: Mask | None = eqx.field(static=True)

    def __init__(
        self,
        refinements: int = 5,
        *,
        S0: ScalarLike = 1360,
        A: Any = _DEFAULT,
        B: Any = _DEFAULT,
        D: Any = _DEFAULT,
        heat_capacity: Any = _DEFAULT,
        insolation: Any = None,
        albedo: Any = None,
        co2: Any = 300,
        forcing: Any = 0,
        ice_memory: IceMemory | None = None,
        ocean_memory: OceanMemory | None = None,
        radiation: Any = None,
        transport: Any = None,
        noise: Noise | None = None,
        order: ScalarLike | None = None,
        land: Any = None,
        ice: Any = None,
    ) -> None:
        self.refinements = Icosphere(refinements).refinements
        self.land, self.ice = Mask.of("land", land), Mask.of("ice", ice)
        self.S0 = as_scalar("S0", S0)
        self.A, self.B = _given("A", A, 212.8, radiation), _given("B", B, 1.9, radiation)
        self.D = _given("D", D, LatitudeDiffusivity(), transport)
        self.heat_capacity = _given("heat_capacity", heat_capacity, BySurface(9.7, 0.016, 0.1))
        insolation = SeasonalInsolation() if insolation is None else insolation
        self.insolation = as_function("insolation", insolation)
        self.albedo = _given("albedo", CoAlbedo() if albedo is None else albedo, None)
        self.co2 = co2 if isinstance(co2, CO2Forcing) else as_scalar("co2", co2)
        self.set_optional_parts(
            forcing, ice_memory, ocean_memory, radiation, transport, noise, order
        )

    @classmethod
    def preset(cls, name: str, refinements: int = 5, **parts: Any) -> "SphereEBM":
        """The model with a named set of coefficients, and any further arguments.

        "average-sky" and "clear-sky" are the paper's. "reanalysis" is fitted to the monthly
        climatology of the NCEP reanalysis.
        """
        return cls(refinements, **(presets.coefficients(name) | parts))

    def ranges(self) -> dict[str, Domain]:
        return super().ranges() | {"co2": POSITIVE}

    @property
    def space(self) -> Icosphere:
        return Icosphere(self.refinements)

    @property
    def _surface(self) -> Surface:
        return surface_of(self.space, self.land, self.ice)

    @property
    def _series(self) -> list[TimeSeries]:
        return [part for part in (self.forcing, self.co2) if isinstance(part, TimeSeries)]

    def _coefficient(self, name: str) -> Any:
        value = getattr(self, name)
        return (
            Field(Partial(_on_surface, value, self))
            if isinstance(value, SurfaceCoefficient)
            else value
        )

    def sine(self, x: Array) -> Values:
        return x[2]

    def _sunlit_sines(self, space: Icosphere) -> Values:
        return jnp.asarray(space.x[2])

    def default_initial(self, x: Array) -> Values:
        return 13 - 30 * p2(x[2])

    def converted_initial(self, initial: Any) -> Any:
        return Gridded.of("initial", initial) if hasattr(initial, "dims") else initial

    def _light_over_steps(self, schedule: Schedule) -> dict[str, Array]:
        return {"co2": self.co2.over_steps(schedule)[0]} if callable(self.co2) else {}

    def result(self, solution: Solution) -> SphereRun:
        return SphereRun(self, solution)

    def _absorbed(self, space: Icosphere, s: State, sunlight: Values) -> Vector:
        seen = self.ice_temperature(s.coefficients, s.memory_coefficients)
        co2 = self.co2(s.t) if callable(self.co2) else 5.35 * jnp.log(self.co2 / 300)
        co2 = (s.row or {}).get("co2", co2)
        if is_quadratic(self.insolation, self.albedo):
            light = self.S0 / 4 * self.insolation(jnp.asarray(SAMPLES), s.t) + co2
            return absorbed_quadratic(self.albedo, space, self.land, self.ice, s.t, light, seen)
        light = at_points("insolation", sunlight, space) + co2
        return absorbed(self.albedo, space, self._surface, s.t, light, seen)
