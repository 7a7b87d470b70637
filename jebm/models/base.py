"""What all models share: their processes, their equation and `run`.

A model stores only its keywords, so that each parameter is one leaf of the pytree, which a fit or
`jax.grad` can reach by its path. All else is rebuilt from those whenever it is needed:
`all_processes` makes the terms of the heating, `equation` adds them up, and `run` hands that to
`solve`. A subclass supplies its space, its radiation and transport, and its kinds of result.
"""

import abc
from collections.abc import Mapping, Sequence
from typing import ClassVar, Generic, Self, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, PRNGKeyArray, PyTree

from jebm.core.display import Tabulated
from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    Time,
    as_key,
    as_scalar,
    as_static,
    as_tree,
    is_traced,
    steps_to_cover,
)
from jebm.models.climate import Climate, Degrees
from jebm.models.plausibility import (
    warn_of_albedo,
    warn_of_dates,
    warn_of_long_step,
    warn_of_seasons,
    warn_of_units,
)
from jebm.models.run import ClimateRun
from jebm.models.settled import AbstractEquilibrium
from jebm.models.stepper import ClimateStepper, Instant
from jebm.numerics.matrices import Vector
from jebm.physics.elevation import Relief
from jebm.physics.forcing import ConstantForcing, Forced, ForcingLike, as_forcing
from jebm.physics.insolation import is_seasonal
from jebm.physics.noise import Noise, NoiseLike, Weather, keys_of
from jebm.physics.ocean import Ocean, OceanUptake
from jebm.physics.process import AbstractProcess, Heating, merged
from jebm.physics.series import Dated, TimeSeries
from jebm.physics.shortwave import IceMemory, Shortwave
from jebm.solver.coefficients import Coefficient, Field, total
from jebm.solver.equation import Equation
from jebm.solver.methods.base import Method
from jebm.solver.methods.two_step import BDF2, TwoStep
from jebm.solver.solution import Solution
from jebm.solver.solve import solve
from jebm.solver.start import Initial
from jebm.solver.state import Positions
from jebm.solver.step_state import Draw, StepState
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space, Values
from jebm.spaces.icosphere import Gridded

RunOfModel = TypeVar("RunOfModel", bound=ClimateRun, covariant=True)
Processes: TypeAlias = Mapping[str, AbstractProcess]

_BUILT_IN = ("shortwave", "longwave", "transport", "ocean", "forcing", "noise")
# What to write for the keywords of climlab that all models lack.
FROM_CLIMLAB = {
    "water_depth": "for a depth in metres, write heat_capacity=0.1325 * depth.",
    "timestep": "the step belongs to a run, and is in years: model.run(years, dt).",
}


class EnergyBalance(Module, Tabulated, Generic[RunOfModel]):
    """C ∂ₜT is the sum of some processes' heatings, in some space.

    A model stores its keywords as they were given, and builds the standard processes from them.
    """

    heat_capacity: eqx.AbstractVar[PyTree]
    forcing: eqx.AbstractVar[PyTree]
    ocean_memory: eqx.AbstractVar[Ocean | None]
    noise: eqx.AbstractVar[NoiseLike]
    order: eqx.AbstractVar[Scalar | None]
    processes: eqx.AbstractVar[dict[str, AbstractProcess]]

    # Whether its temperatures are departures from an unforced state at zero.
    of_anomalies: ClassVar[bool] = False
    # Whether its points are unit vectors on the sphere, and not sines of latitude.
    has_longitudes: ClassVar[bool] = False

    def set_common_parts(
        self,
        forcing: ForcingLike,
        ocean_memory: Ocean | None,
        noise: NoiseLike,
        order: ScalarLike | None,
        processes: Processes | None,
    ) -> None:
        self.forcing, self.ocean_memory = as_forcing(forcing), ocean_memory
        self.noise = (tuple(noise) or None) if isinstance(noise, list | tuple) else noise
        self.order = None if order is None else as_scalar("order", order)
        if not isinstance(processes, Mapping | None):
            raise ValueError('processes must be a dict by name, like {"clouds": Clouds(0.3)}.')
        self.processes = {n: as_tree(f"processes[{n!r}]", p) for n, p in (processes or {}).items()}

    def __check_init__(self) -> None:
        self.require_kind("ocean_memory", Ocean, "OceanMemory(kernel, coupling), a LayeredOcean")
        is_map = isinstance(self.forcing, Field) and isinstance(self.forcing.function, Gridded)
        if is_map and not self.has_longitudes:
            raise ValueError(
                'This model has no longitudes; give it the zonal mean, forcing=field.mean("lon").'
            )
        if not all(isinstance(noise, Noise) for noise in self.noises):
            raise ValueError("noise must be a jebm.WhiteNoise(std), a list of noises, or None.")
        for name, process in self.processes.items():
            if not (isinstance(name, str) and name.isidentifier()) or name in _BUILT_IN:
                raise ValueError(
                    f"The name of a process must be one word other than {', '.join(_BUILT_IN)}, "
                    f"but is {name!r}."
                )
            if not isinstance(process, AbstractProcess):
                raise ValueError(
                    f"processes[{name!r}] must be a jebm.AbstractProcess, but is {process!r}."
                )

    def require_kind(self, name: str, kind: type, example: str) -> None:
        if not isinstance(getattr(self, name), kind | None):
            raise ValueError(f"{name} must be a jebm.{example} or None.")

    def ranges(self) -> dict[str, Domain]:
        order = Domain(0.0, 1.0, strict=True)
        return {"B": NON_NEGATIVE, "heat_capacity": POSITIVE, "order": order}

    @property
    @abc.abstractmethod
    def space(self) -> Space: ...

    @abc.abstractmethod
    def radiation_and_transport(self) -> dict[str, AbstractProcess]:
        """The standard processes in which the models differ."""

    @abc.abstractmethod
    def positions(
        self, latitudes: Degrees | None, longitudes: Degrees | None
    ) -> tuple[ArrayLike, tuple[int, ...]]:
        """Points in degrees as a flat list of x, and the shape that they had."""

    @abc.abstractmethod
    def result(self, solution: Solution) -> RunOfModel:
        """The run that a solution of its equation is."""

    @property
    @abc.abstractmethod
    def kind_of_equilibrium(self) -> type[AbstractEquilibrium]: ...

    @abc.abstractmethod
    def equilibrium(
        self, guess: "Initial | Climate | None" = None, time: float | None = None, dt: float = 0.01
    ) -> AbstractEquilibrium: ...

    @abc.abstractmethod
    def default_initial(self, x: Positions) -> Values:
        """The temperature from which a run starts if it is given none."""

    def coefficient(self, name: str) -> Coefficient:
        """A, B, D or the heat capacity in a form that `Equation` takes."""
        return getattr(self, name)

    def converted_initial(self, initial: PyTree) -> Initial:
        """A user's `initial` in a form that `solve` takes in this model's space."""
        return initial

    @property
    def is_global(self) -> bool:
        """Whether it has only a global mean, as a `GlobalEBM` and a `ZonalEBM` of one mode do."""
        return self.space.size == 1

    @property
    def is_zonal(self) -> bool:
        """Whether it resolves latitude and no longitude, so that its ice has edges."""
        return not (self.is_global or self.has_longitudes)

    @property
    def memories(self) -> dict[str, Ocean | IceMemory]:
        """Those that the model has, under "ocean" and then "ice"."""
        return {} if self.ocean_memory is None else {"ocean": self.ocean_memory}

    @property
    def noises(self) -> list[Noise]:
        """Its `noise` as a list, which may be empty."""
        noise = () if self.noise is None else self.noise
        return list(noise) if isinstance(noise, Sequence) else [noise]

    @property
    def shortwave(self) -> Shortwave | None:
        return None

    @property
    def lapse(self) -> Vector | None:
        """How much warmer sea level is than the surface, if the model has mountains."""
        return None

    @property
    def has_seasons(self) -> bool:
        return (shortwave := self.shortwave) is not None and is_seasonal(shortwave.insolation)

    @property
    def series(self) -> list[Dated]:
        """The parts that cover only some years."""
        return [self.forcing] if isinstance(self.forcing, TimeSeries) else []

    @property
    def all_processes(self) -> dict[str, AbstractProcess]:
        """The standard processes and the user's, by name. Noise joins them in a run."""
        ocean = {} if self.ocean_memory is None else {"ocean": OceanUptake(self.ocean_memory)}
        forcing = {"forcing": Forced(self.forcing)}
        processes = {**self.radiation_and_transport(), **ocean, **forcing, **self.processes}
        for process in self.processes.values():
            processes = process.amend(processes)
        return processes

    @property
    def equation(self) -> Equation:
        """The model as an `Equation`, without its noise. Its own kernels are "ice" and "ocean"."""
        return self._equation(self.all_processes)

    def _equation(self, processes: dict[str, AbstractProcess]) -> Equation:
        diffusivity = total(process.diffusivity() for process in processes.values())
        if (lapse := self.lapse) is not None:
            # No user's process can have this name, which is two words.
            processes = {**processes, "the relief": Relief(diffusivity, lapse)}
        return Equation(
            diffusivity=diffusivity,
            damping=total(process.damping() for process in processes.values()),
            source=Heating(processes, self),
            capacity=self.coefficient("heat_capacity"),
            memory=merged("kernel", ((name, p.kernels()) for name, p in processes.items())),
            order=self.order,
        )

    def without_passing_processes(self) -> Self:
        """The model outside its history, as an equilibrium or an idealised experiment has it."""
        return self.changed(processes={n: p for n, p in self.processes.items() if not p.is_passing})

    def under_constant_forcing(
        self, time: float, added: ScalarLike = 0, rate: ScalarLike | None = None
    ) -> Self:
        """The model without noise or passing processes, and with the forcing of that time held.

        `added` raises that forcing at once, and `rate` by so much a year from then on.
        """
        still = self.changed(forcing=ConstantForcing(self.forcing, time, added, rate), noise=None)
        still = still.without_passing_processes()
        if rate is not None:  # Under a ramp the years go on.
            return still
        return still.changed(processes={n: p.kept_at(time) for n, p in still.processes.items()})

    @property
    def year_length(self) -> float:
        """The period of the seasons."""
        return 1.0

    def require_step(self, step: float) -> None:
        """Refuse a step with which one of the user's processes would be unstable."""
        for name, process in self.processes.items():
            limit = process.longest_step()
            if limit is not None and not is_traced(limit) and np.any(np.less(limit, step)):
                raise ValueError(
                    f"A step of {step:g} years is too long for the process {name!r}; pass a dt of "
                    f"at most {0.995 * limit:.3g}."
                )

    def first_time(self, time: Time | None, name: str = "start") -> float:
        """The given time, or else the first year that all the model's series cover."""
        if time is not None:
            return as_static(name, time)
        return max((series.first_year for series in self.series if series.time), default=0.0)

    def covers(self, first: Time, last: Time) -> Bool[Array, ""] | bool:
        """Whether its series cover these times. Plain ones raise an error if they do not."""
        covered: PyTree = True
        for series in self.series:
            covered = covered & series.require_cover(first, last)
        return covered

    def beginning(self, initial: PyTree, start: Time | None) -> tuple[Initial, Time]:
        """A user's `initial` as `solve` takes it, and the first time."""
        warn_of_units(self, initial)
        if isinstance(initial, Solution):
            initial = self.result(initial)
        elif isinstance(initial, StepState):
            initial = Instant(self, initial)
        if start is None and isinstance(initial, Climate):
            start = initial.end
            if start is not None and np.ndim(start):
                raise ValueError("initial is a batch; continue it under jax.vmap.")
        start = as_scalar("start", start) if is_traced(start) else self.first_time(start)
        if isinstance(initial, Climate):
            initial = initial.as_initial(start)
        return self.default_initial if initial is None else self.converted_initial(initial), start

    def noisy_equation(self, key: PRNGKeyArray | None, method: Method | None) -> Equation:
        """The equation with a process for each noise, under a name that no user's can have."""
        if (key is None) == bool(self.noises):
            raise ValueError(
                "A model with noise needs key=jax.random.key(0), and one without takes no key."
            )
        if key is None:
            return self.equation
        if isinstance(method, Method) and not method.takes_noise:
            raise ValueError(
                f"{type(method).__name__} cannot handle noise, which is drawn for one sequence of "
                f"steps; use jebm.BDF2()."
            )
        pairs = zip(self.noises, keys_of(self.noise, as_key(key)), strict=True)
        weather = {f"noise {index}": Weather(*pair) for index, pair in enumerate(pairs)}
        return self._equation({**self.all_processes, **weather})

    def stepper(self, dt: float = 0.01, method: Method | None = None) -> ClimateStepper:
        """The steps of `run`, to be taken one at a time in a loop of your own.

        Each kernel needs a horizon, unless it is an `Exponential`.

        Args:
            dt: The step in years, which is static.
            method: `BDF2()` by default, or `Theta`, `DouglasDupont` or `ImplicitEuler`.
        """
        dt, chosen = as_static("dt", dt, POSITIVE), cast(TwoStep, method or BDF2())
        self.require_step(dt)
        warn_of_seasons(self, dt)
        # The key only shows the step what a state's will look like.
        draw = Draw.of(jax.random.key(0)) if self.noises else None
        return ClimateStepper(self, self.space, dt, chosen).ready(draw)

    def run(
        self,
        years: float,
        dt: float = 0.01,
        start: Time | None = None,
        initial: "Initial | Climate | None" = None,
        save_every: int = 1,
        method: Method | None = None,
        key: PRNGKeyArray | None = None,
        *,
        progress: bool = True,
    ) -> RunOfModel:
        """Run the model. `years` and `dt` are static; the start and the parameters may be traced.

        Args:
            years: The length of the run.
            dt: The step. It is shortened if need be, so that a whole number of steps make `years`.
            start: The first time. By default the end of the run being continued, else the
                forcing's first year, else 0. Whole years fall on 1 January.
            initial: An earlier run or a stepper's state, which is continued with its memory; an
                equilibrium; or a number, coefficients, a function of x or a `History`.
            save_every: Keep the start, every `save_every`-th step, and the last.
            method: The time method. By default `BDF2()`, which does not ring, or `Alikhanov()`
                for a fractional order.
            key: The `jax.random.key` of a model with `noise`. A state brings its own.
            progress: Show a progress bar if the run takes more than a second.
        """
        years, dt = as_static("years", years, POSITIVE), as_static("dt", dt, POSITIVE)
        if key is None and self.noises and isinstance(initial, StepState) and initial.draw:
            key = initial.draw.typed_key
        equation = self.noisy_equation(key, method)
        initial, start = self.beginning(initial, start)
        is_covered = self.covers(start, start + years)
        grid = TimeGrid(years, steps_to_cover(years, dt)).starting_at(start)
        self.require_step(grid.step)
        warn_of_long_step(years, dt)
        warn_of_seasons(self, grid.step)
        method = BDF2() if method is None and self.order is None else method
        solution = solve(equation, self.space, initial, grid, method, save_every, progress=progress)
        if isinstance(grid, TimeGrid):
            warn_of_dates(self, grid, method)
            warn_of_albedo(self, solution.times, solution.variables)
        return self.result(solution.failed_unless(is_covered)).drawn_with(key).freeze()
