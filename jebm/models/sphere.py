"""The energy balance model of the whole Earth, and its named sets of coefficients.

It has the zonal model's processes, on the finite elements of an `Icosphere`. What it adds is
geography: `coefficient` places each coefficient on the model's land, sea and ice, and mountains and
ocean currents may join the heating.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, Self, TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike, PyTree

from jebm.core.arrays import as_numpy
from jebm.core.messages import explaining_keywords, warn
from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Scalar,
    ScalarLike,
    as_function,
    as_scalar,
    is_traced,
)
from jebm.models.base import FROM_CLIMLAB, Processes
from jebm.models.climate import Climate, Degrees
from jebm.models.equilibrium import find_equilibrium
from jebm.models.sphere_results import SphereEquilibrium, SphereRun
from jebm.models.sunlit import SunlitModel
from jebm.numerics.matrices import Vector
from jebm.physics.albedo import AlbedoLike, as_albedo
from jebm.physics.coalbedo import CoAlbedo, SurfaceAlbedo, SurfaceShortwave
from jebm.physics.currents import Currents
from jebm.physics.elevation import AtSeaLevel, as_elevation, kilometres
from jebm.physics.forcing import ForcingLike, as_forcing
from jebm.physics.insolation import DailyInsolation, Insolation, SeasonalInsolation, p2
from jebm.physics.longwave import Emission
from jebm.physics.noise import NoiseLike
from jebm.physics.ocean import Ocean
from jebm.physics.process import AbstractProcess
from jebm.physics.series import CO2Forcing, Dated
from jebm.physics.shortwave import IceMemory, Shortwave
from jebm.physics.surface import (
    BySurface,
    Geography,
    Harmonics,
    LatitudeDiffusivity,
    Mask,
    OnSurface,
    Patched,
    SurfaceCoefficient,
)
from jebm.physics.transport import Transport
from jebm.solver.coefficients import Coefficient, Field, Fixed, as_coefficient, is_fixed
from jebm.solver.solution import Solution
from jebm.solver.start import Initial, Start
from jebm.solver.state import Positions, State
from jebm.spaces.base import Values, Weight
from jebm.spaces.icosphere import Gridded, Icosphere, unit_vectors

if TYPE_CHECKING:
    import xarray

# "reanalysis" has no mountains, winds or currents. Patches stand in for the highlands of Tibet,
# East Antarctica and Greenland, for the Nordic Seas, and for the interiors of Siberia and Canada.
HEAT_PATCHES = ((33, 88, 7), (-78, 70, 11), (73, -41, 6), (68, 5, 12), (62, 125, 14), (62, -90, 14))
MIXING_PATCHES = ((33, 88, 10), (-78, 70, 14), (62, 120, 18), (62, -95, 16))
# The q-flux of "currents" has all of degree one, and the zonal harmonics up to degree four.
CURRENT_TERMS = ((1, -1), (1, 0), (1, 1), (2, 0), (3, 0), (4, 0))

SphereCoefficient: TypeAlias = "Coefficient | SurfaceCoefficient | xarray.DataArray | None"
# Marks a coefficient that was left out, since `None` means that a part takes its place.
_DEFAULT: PyTree = object()
_STANDARD_LAPSE_RATE = 6.5


def _given(name: str, value: PyTree, usual: PyTree, part: object = None) -> PyTree:
    """An argument as the model stores it. One left out is `usual`, unless a `part` replaces it."""
    if value is _DEFAULT:
        value = usual if part is None else None
    if hasattr(value, "dims"):
        return Field(Gridded.of(name, value))
    own = value is None or isinstance(value, SurfaceCoefficient | CoAlbedo)
    return value if own else as_coefficient(name, value)


def _lapse_rate(rate: ScalarLike | None, elevation: object) -> Scalar | None:
    """The lapse rate, or `None` for a flat planet."""
    if elevation is False or (elevation is None and rate is None):
        return None
    rate = as_scalar("lapse_rate", _STANDARD_LAPSE_RATE if rate is None else rate)
    if not is_traced(rate) and 0 < float(rate) < 0.02:
        warn(f"lapse_rate is {rate:g}, which looks like K m⁻¹; it is in K km⁻¹.")
    return rate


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
        elevation: A field in metres, or `True` for the real Earth's. The surface is then colder
            than sea level, whose temperature only the transport sees. Depths count as zero.
        lapse_rate: In K km⁻¹, by default 6.5. Given alone, it acts on the real Earth's elevation.
        q_flux: The heat in W m⁻² that currents bring to the open sea, as a field or `Harmonics`.
            Its mean there is taken off. It is the process "q_flux", and no part of
            `heat_transport`, which is the atmosphere's.
    """

    co2: Scalar | CO2Forcing
    refinements: int = eqx.field(static=True)
    land: Mask | None = eqx.field(static=True)
    ice: Mask | None = eqx.field(static=True)
    elevation: Mask | None = eqx.field(static=True)
    # Without one, the planet is flat.
    lapse_rate: Scalar | None
    q_flux: SurfaceCoefficient | Fixed | None
    has_longitudes: ClassVar[bool] = True

    @explaining_keywords(FROM_CLIMLAB)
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
        ocean_memory: Ocean | None = None,
        radiation: Emission | None = None,
        transport: Callable[[State], Weight] | None = None,
        noise: NoiseLike = None,
        order: ScalarLike | None = None,
        land: "xarray.DataArray | None" = None,
        ice: "xarray.DataArray | None" = None,
        processes: Processes | None = None,
        elevation: "xarray.DataArray | bool | None" = None,
        lapse_rate: ScalarLike | None = None,
        q_flux: "SurfaceCoefficient | Fixed | xarray.DataArray | None" = None,
    ) -> None:
        self.refinements = Icosphere(refinements).refinements
        self.land, self.ice = Mask.of("land", land), Mask.of("ice", ice)
        self.elevation = as_elevation(elevation)
        self.lapse_rate = _lapse_rate(lapse_rate, elevation)
        self.q_flux = _given("q_flux", q_flux, None)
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

    def __check_init__(self) -> None:
        if not isinstance(self.q_flux, SurfaceCoefficient | Fixed | None):
            raise ValueError(
                "q_flux must be a fixed pattern, such as jebm.Harmonics or a field from "
                "read_field; for a uniform or changing heating, use forcing."
            )
        if self.q_flux is not None and "q_flux" in self.processes:
            raise ValueError("The process 'q_flux' has the name of the model's own; rename it.")

    @classmethod
    def preset(cls, name: str, refinements: int = 5, **parts: PyTree) -> "SphereEBM":
        """The model with a named set of coefficients, and any further arguments.

        "average-sky" and "clear-sky" are the paper's. The others are fitted to the monthly
        climatology of the NCEP reanalysis: "reanalysis" with patches, "mountains" with the real
        elevation, and "currents", which is the closest, with that and a `q_flux`.
        """
        if name not in _PRESETS:
            raise ValueError(f"The preset must be one of {', '.join(_PRESETS)}, but is {name!r}.")
        return cls(refinements, **(_PRESETS[name]() | parts))

    def ranges(self) -> dict[str, Domain]:
        return super().ranges() | {"co2": POSITIVE, "lapse_rate": NON_NEGATIVE}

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
        if isinstance(value, SurfaceCoefficient):
            return OnSurface(value, self.geography)
        if name == "D" and not is_fixed(value) and self.lapse is not None:
            return AtSeaLevel(value, self.lapse)
        return value

    @property
    def lapse(self) -> Vector | None:
        if self.lapse_rate is None:
            return None
        return self.lapse_rate * kilometres(self.elevation, self.space)

    def radiation_and_transport(self) -> dict[str, AbstractProcess]:
        processes = super().radiation_and_transport()
        if self.transport is not None and self.lapse is not None:
            processes["transport"] = Transport(AtSeaLevel(self.transport, self.lapse))
        if self.q_flux is not None:
            processes["q_flux"] = Currents(cast(Fixed, self.coefficient("q_flux")), self.geography)
        return processes

    def under_constant_forcing(
        self, time: float, added: ScalarLike = 0, rate: ScalarLike | None = None
    ) -> Self:
        still = super().under_constant_forcing(time, added, rate)
        if not isinstance(self.co2, CO2Forcing):
            return still
        return still.changed(co2=300 * jnp.exp(self.co2(time) / 5.35))

    def equilibrium(
        self,
        guess: "Initial | Climate | xarray.DataArray | None" = None,
        time: float | None = None,
        dt: float = 0.01,
    ) -> SphereEquilibrium:
        """The steady state or, under seasons, the state that repeats every year.

        It is as `ZonalEBM.equilibrium`. `co2` is held with the forcing, and `guess` may also be a
        field, or a state on another mesh.
        """
        return cast(
            SphereEquilibrium, find_equilibrium(self, guess, time, dt, settle=guess is None)
        )

    @property
    def kind_of_equilibrium(self) -> type[SphereEquilibrium]:
        return SphereEquilibrium

    def positions(
        self, latitudes: Degrees | None, longitudes: Degrees | None
    ) -> tuple[ArrayLike, tuple[int, ...]]:
        if latitudes is None or longitudes is None:
            raise ValueError("Points on the sphere need latitudes and longitudes.")
        x = unit_vectors(latitudes, longitudes)
        return x.reshape(3, -1), x.shape[1:]

    def default_initial(self, x: Positions) -> Values:
        return 13 - 30 * p2(as_numpy(x)[2])

    def converted_initial(self, initial: PyTree) -> Initial:
        if isinstance(initial, Start):
            return initial._replace(past=jax.tree.map(self.space.adopted, initial.past))
        return Gridded.of("initial", initial) if hasattr(initial, "dims") else initial

    def result(self, solution: Solution) -> SphereRun:
        return SphereRun(self, solution)


def _clear_sky() -> dict[str, PyTree]:
    return {
        "A": 249.8,
        "B": 2.26,
        "D": LatitudeDiffusivity(1.331, -2.258, 1.616),
        "albedo": CoAlbedo(
            0.848, -0.02, -0.045, land_ice=-0.5, land_Tf=-5, sea_ice=-0.25, sea_Tf=-12
        ),
    }


def _reanalysis() -> dict[str, PyTree]:
    """What experiments/fits/reanalysis.py finds."""
    radiation = BySurface(197.2, 211.3, 205.0)
    mixing = LatitudeDiffusivity(1.456, k2=0.2541, tilt=-0.06156, land=1.116, ice=0.5233)
    return {
        "A": Patched(radiation, HEAT_PATCHES, [0.8503, 0.5272, 0.7462, -0.7166, 0.2745, 0.5157]),
        "D": Patched(mixing, MIXING_PATCHES, [-2.92, -1.368, 0.08946, 0.09985]),
        "heat_capacity": BySurface(5.452, 0.016, 0.1),
        "albedo": CoAlbedo(a1=0.06022, a2=-0.2137, land=-0.01762, land_ice=-0.03396, width=3),
        "insolation": DailyInsolation(),
    }


def _mountains() -> dict[str, PyTree]:
    """What experiments/fits/elevation.py finds."""
    return {
        "A": BySurface(208.2, 223.2, 241.9),
        "D": LatitudeDiffusivity(1.455, -1.501, 0.908, 0.0715, land=0.9486, ice=0.3401),
        "heat_capacity": BySurface(5.906, 0.016, 0.1),
        "albedo": CoAlbedo(
            a1=0.0165, a2=-0.1824, land=0.0552, land_ice=-0.0801, sea_Tf=-16.1, width=3
        ),
        "insolation": DailyInsolation(),
        "lapse_rate": 5.596,
    }


def _currents() -> dict[str, PyTree]:
    """What experiments/fits/elevation.py finds with a q-flux.

    That flux also stands for all else that keeps the polar seas mild, so it carries several times
    as much heat polewards as the real ocean does at 45°.
    """
    return {
        "A": BySurface(212.4, 205.4, 220.5),
        "D": LatitudeDiffusivity(1.093, -2.207, 1.521, 0.1149, land=1.401, ice=0.6394),
        "heat_capacity": BySurface(5.746, 0.016, 0.1),
        "albedo": CoAlbedo(a1=0.0168, a2=-0.2386, land=0.0029, land_ice=-0.0612, width=3),
        "insolation": DailyInsolation(),
        "lapse_rate": 5.546,
        "q_flux": Harmonics(CURRENT_TERMS, [-0.49, 4.52, -5.31, 63.39, 3.39, 34.55]),
    }


_PRESETS: dict[str, Callable[[], dict[str, PyTree]]] = {
    "average-sky": dict,
    "clear-sky": _clear_sky,
    "reanalysis": _reanalysis,
    "mountains": _mountains,
    "currents": _currents,
}
