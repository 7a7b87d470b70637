"""The energy balance model of the whole Earth."""

from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from jebm.core.parameters import POSITIVE, Domain, Scalar, ScalarLike, as_function, as_scalar
from jebm.models import presets
from jebm.models.base import Processes
from jebm.models.climate import Degrees
from jebm.models.sphere_run import SphereRun
from jebm.models.sunlit import SunlitModel
from jebm.physics.albedo import AlbedoLike, as_albedo
from jebm.physics.coalbedo import CoAlbedo, SurfaceAlbedo, SurfaceShortwave
from jebm.physics.forcing import ForcingLike, as_forcing
from jebm.physics.insolation import Insolation, SeasonalInsolation, p2
from jebm.physics.longwave import Emission
from jebm.physics.noise import Noise
from jebm.physics.ocean import OceanMemory
from jebm.physics.series import CO2Forcing, Dated
from jebm.physics.shortwave import IceMemory, Shortwave
from jebm.physics.surface import (
    BySurface,
    Geography,
    LatitudeDiffusivity,
    Mask,
    OnSurface,
    SurfaceCoefficient,
)
from jebm.solver.coefficients import Coefficient, Field, as_coefficient
from jebm.solver.solution import Solution
from jebm.solver.start import Initial
from jebm.solver.state import Positions, State
from jebm.spaces.base import Values, Weight
from jebm.spaces.gridded import Gridded
from jebm.spaces.icosphere import Icosphere, unit_vectors

if TYPE_CHECKING:
    import xarray

SphereCoefficient: TypeAlias = "Coefficient | SurfaceCoefficient | xarray.DataArray | None"

_DEFAULT: PyTree = object()


def _given(name: str, value: PyTree, usual: PyTree, part: object = None) -> PyTree:
    if value is _DEFAULT:
        value = usual if part is None else None
    if hasattr(value, "dims"):
        return Field(Gridded.of(name, value))
    own = value is None or isinstance(value, SurfaceCoefficient | CoAlbedo)
    return value if own else as_coefficient(name, value)


class SphereEBM(SunlitModel[SphereRun]):
    """The model of Bermejo et al., on land, sea and ice, with the parts and `run` of `ZonalEBM`.

    C ∂ₜT = div(D grad T) + (S0/4 · S + 5.35 ln(co2/300)) (1 − albedo) − (A + B T) + F − γ (T − K∗T)

    The defaults are the paper's average-sky coefficients; see `preset` for others. A, B, D, the
    heat capacity and a run's `initial` may also be fields from `read_field`. Your own functions
    get `x` as unit vectors, except `insolation`, which gets the sine of latitude.

    Args:
        refinements: Of the `Icosphere`.
        S0: The solar constant: a number, a series such as `Forcing`, or a function of `t`.
        A: By default 212.8. It may also be a `BySurface`, as may B, D and the heat capacity.
        B: By default 1.9.
        D: By default `LatitudeDiffusivity()`.
        heat_capacity: By default `BySurface(water=9.7, land=0.016, ice=0.1)`.
        insolation: By default `SeasonalInsolation()`.
        albedo: By default `CoAlbedo()`. Any albedo of `ZonalEBM` will do too.
        co2: The concentration in ppm, or a `CO2Forcing`. It acts through the co-albedo.
        land: The share of land in each cell of a field. By default the real Earth's.
        ice: The share of lasting ice. By default Antarctica, Greenland and the polar seas.
        processes: Further terms of the heating, each an `AbstractProcess` under a name.
    """

    co2: Scalar | CO2Forcing
    refinements: int = eqx.field(static=True)
    land: Mask | None = eqx.field(static=True)
    ice: Mask | None = eqx.field(static=True)

    def __init__(
        self,
        refinements: int = 5,
        *,
        S0: ForcingLike = 1360,
        A: SphereCoefficient = _DEFAULT,
        B: SphereCoefficient = _DEFAULT,
        D: SphereCoefficient = _DEFAULT,
        heat_capacity: SphereCoefficient = _DEFAULT,
        insolation: Insolation | None = None,
        albedo: "AlbedoLike | CoAlbedo | xarray.DataArray | None" = None,
        co2: ScalarLike | CO2Forcing = 300,
        forcing: ForcingLike = 0,
        ice_memory: IceMemory | None = None,
        ocean_memory: OceanMemory | None = None,
        radiation: Emission | None = None,
        transport: Callable[[State], Weight] | None = None,
        noise: Noise | None = None,
        order: ScalarLike | None = None,
        land: "xarray.DataArray | None" = None,
        ice: "xarray.DataArray | None" = None,
        processes: Processes | None = None,
    ) -> None:
        self.refinements = Icosphere(refinements).refinements
        self.land, self.ice = Mask.of("land", land), Mask.of("ice", ice)
        self.S0 = as_forcing(S0, "S0")
        self.A, self.B = _given("A", A, 212.8, radiation), _given("B", B, 1.9, radiation)
        self.D = _given("D", D, LatitudeDiffusivity(), transport)
        self.heat_capacity = _given("heat_capacity", heat_capacity, BySurface(9.7, 0.016, 0.1))
        insolation = SeasonalInsolation() if insolation is None else insolation
        self.insolation = as_function("insolation", insolation)
        self.albedo = _given("albedo", CoAlbedo() if albedo is None else albedo, None)
        self.co2 = co2 if isinstance(co2, CO2Forcing) else as_scalar("co2", co2)
        self.set_optional_parts(ice_memory, radiation, transport)
        self.set_common_parts(forcing, ocean_memory, noise, order, processes)

    @classmethod
    def preset(cls, name: str, refinements: int = 5, **parts: PyTree) -> "SphereEBM":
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
    def geography(self) -> Geography:
        return Geography(self.land, self.ice)

    @property
    def series(self) -> list[Dated]:
        return super().series + ([self.co2] if isinstance(self.co2, Dated) else [])

    @property
    def shortwave(self) -> Shortwave:
        rest = (self.ice_memory, self.co2)
        if isinstance(self.albedo, CoAlbedo):
            albedo = SurfaceAlbedo(self.albedo, self.geography)
            return SurfaceShortwave(self.S0, self.insolation, albedo, *rest)
        return Shortwave(self.S0, self.insolation, as_albedo(self.albedo), *rest)

    def coefficient(self, name: str) -> Coefficient:
        value = getattr(self, name)
        return OnSurface(value, self.geography) if isinstance(value, SurfaceCoefficient) else value

    def positions(
        self, latitudes: Degrees | None, longitudes: Degrees | None
    ) -> tuple[ArrayLike, tuple[int, ...]]:
        if latitudes is None or longitudes is None:
            raise ValueError("Points on the sphere need latitudes and longitudes.")
        x = unit_vectors(latitudes, longitudes)
        return x.reshape(3, -1), x.shape[1:]

    def default_initial(self, x: Positions) -> Values:
        return 13 - 30 * p2(x[2])

    def converted_initial(self, initial: PyTree) -> Initial:
        return Gridded.of("initial", initial) if hasattr(initial, "dims") else initial

    def result(self, solution: Solution) -> SphereRun:
        return SphereRun(self, solution)
