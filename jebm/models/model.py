"""What the zonal and the spherical model share: their parts, their equation and `run`."""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jebm.core.parameters import (
    FRACTION,
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_function,
    as_key,
    as_scalar,
    as_static,
    steps_to_cover,
    was_given,
)
from jebm.core.warn import warn
from jebm.linalg.matrices import Matrix, Vector
from jebm.memory.tracker import Kernels
from jebm.models.slips import warn_of_albedo, warn_of_slips
from jebm.physics.absorption import albedo_at
from jebm.physics.albedo import IceAlbedo, P2Albedo
from jebm.physics.forcing import TimeSeries, as_forcing, forcing_at
from jebm.physics.insolation import INSOLATIONS, is_seasonal
from jebm.physics.memories import IceMemory, OceanMemory
from jebm.physics.noise import Noise
from jebm.physics.physics import BudykoTransport
from jebm.solver.equation import (
    Equation,
    Field,
    PreparedSource,
    Schedule,
    State,
    as_coefficient,
    at_points,
    fixed_value,
    is_fixed,
)
from jebm.solver.methods.base import Method
from jebm.solver.methods.richardson import Richardson
from jebm.solver.methods.space_time import SpaceTime
from jebm.solver.methods.two_step import BDF2
from jebm.solver.solution import Solution
from jebm.solver.solve import solve
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space, Values, Weight

# Nonlinear radiation is implicit with its slope here, which few places exceed by much.
_WARM = 30.0


def unless_replaced(name: str, value: Any, usual: float, part: Any) -> Any:
    """A coefficient, or `None` if it has its default value and `part` takes its place."""
    if part is not None and isinstance(value, int | float) and value == usual:
        if was_given(value):
            warn(f"{name} is ignored, since {type(part).__name__} takes its place; leave it out.")
        return None
    return None if value is None else as_coefficient(name, value)


class Restartable(eqx.Module):
    """A result that `run` can start from."""

    @abc.abstractmethod
    def as_initial(self, start: float) -> Any:
        """What `solve` takes as `initial` for a run from `start`."""

    @property
    def end(self) -> float | None:
        """The time at which a run from here starts by default, if this result sets it."""
        return None


class EnergyBalance(Module):
    """C ∂ₜT = div(D grad T) + (S0/4) S (1 − albedo) − (A + B T) + F − γ (T − K∗T) in some space."""

    S0: Scalar
    A: Any
    B: Any
    D: Any
    heat_capacity: Any
    insolation: Any
    albedo: Any
    forcing: Any
    ice_memory: IceMemory | None
    ocean_memory: OceanMemory | None
    radiation: Any
    transport: Any
    noise: Noise | None
    order: Scalar | None

    def set_optional_parts(
        self,
        forcing: Any,
        ice_memory: IceMemory | None,
        ocean_memory: OceanMemory | None,
        radiation: Any,
        transport: Any,
        noise: Noise | None,
        order: ScalarLike | None,
    ) -> None:
        self.forcing = as_forcing(forcing)
        self.ice_memory, self.ocean_memory, self.noise = ice_memory, ocean_memory, noise
        self.radiation = None if radiation is None else as_function("radiation", radiation)
        self.transport = None if transport is None else as_function("transport", transport)
        self.order = None if order is None else as_scalar("order", order)

    def __check_init__(self) -> None:
        for name, kind, example in (
            ("ice_memory", IceMemory, "IceMemory(kernel)"),
            ("ocean_memory", OceanMemory, "OceanMemory(kernel, coupling)"),
            ("noise", Noise, "WhiteNoise(std)"),
        ):
            if not isinstance(getattr(self, name), kind | None):
                raise ValueError(f"{name} must be a jebm.{example} or None.")
        for name, others in (("albedo", INSOLATIONS), ("insolation", (IceAlbedo, P2Albedo))):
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
        return {
            **dict.fromkeys(("S0", "B", "D"), NON_NEGATIVE),
            "heat_capacity": POSITIVE,
            "albedo": FRACTION,
            "order": Domain(0.0, 1.0, strict=True),
        }

    @property
    @abc.abstractmethod
    def space(self) -> Any: ...

    @abc.abstractmethod
    def sine(self, x: Array) -> Values:
        """The sine of latitude at points of the space."""

    @abc.abstractmethod
    def _sunlit_sines(self, space: Any) -> Values:
        """The sines of latitude at which `_absorbed` needs the sunlight."""

    @abc.abstractmethod
    def _absorbed(self, space: Any, s: State, sunlight: Values) -> Vector:
        """The load of sunlight × (1 − albedo)."""

    @abc.abstractmethod
    def result(self, solution: Solution) -> Any: ...

    @abc.abstractmethod
    def default_initial(self, x: Array) -> Values: ...

    def _coefficient(self, name: str) -> Any:
        """A, B, D or the heat capacity in a form that `Equation` takes."""
        return getattr(self, name)

    def _light_over_steps(self, schedule: Schedule) -> dict[str, Array]:
        """What `_absorbed` wants to find in each step's row."""
        return {}

    def albedo_values(self, seen: Vector) -> Values:
        return albedo_at(self.albedo, jnp.asarray(self.space.x), self.space, seen)

    def converted_initial(self, initial: Any) -> Any:
        return initial

    @property
    def _series(self) -> list[TimeSeries]:
        """The parts that cover only some years."""
        return [self.forcing] if isinstance(self.forcing, TimeSeries) else []

    @property
    def equation(self) -> Equation:
        """The model as an `Equation`, without its noise. Its kernels are "ice" and "ocean"."""
        return self._equation(None)

    def _equation(self, key: PRNGKeyArray | None) -> Equation:
        parts = {"ice": self.ice_memory, "ocean": self.ocean_memory}
        kernels: Kernels = {n: p.kernel.normalized() for n, p in parts.items() if p is not None}
        return Equation(
            diffusivity=0 if self.D is None else self._coefficient("D"),
            damping=Field(Partial(EnergyBalance._damping, self)),
            source=Heating(self, key),
            capacity=self._coefficient("heat_capacity"),
            memory=kernels,
            order=self.order,
        )

    def ice_temperature(self, coefficients: Float[Array, "*t size"], memory: PyTree) -> Array:
        """The temperature that the albedo sees."""
        if self.ice_memory is None:
            return coefficients
        return coefficients + self.ice_memory.weight * (memory["ice"] - coefficients)

    def _implicit_slope(self, x: Array) -> Scalar:
        """What `radiation` and `transport` move to the damping, and add back to the source."""
        slope = (
            self.transport.rate if isinstance(self.transport, BudykoTransport) else jnp.zeros(())
        )
        if self.radiation is not None:
            warm = jnp.full(x.shape[-1], _WARM)
            slope += jax.jvp(lambda T: self.radiation(x, T), (warm,), (jnp.ones_like(warm),))[
                1
            ].mean()
        return slope

    def _ocean_damping(self, x: Array) -> Weight:
        ocean = self.ocean_memory
        return 0.0 if ocean is None else ocean.efficacy * ocean.coupling_at(self.sine(x))

    def _damping(self, x: Array) -> Weight:
        B = 0.0 if self.B is None else fixed_value("B", self._coefficient("B"), self.space)
        return B + self._implicit_slope(x) + self._ocean_damping(x)

    def first_time(self, time: float | None, name: str = "start") -> float:
        if time is not None:
            return as_static(name, time)
        return max((series.first_year for series in self._series if series.time), default=0.0)

    def run(
        self,
        years: float,
        dt: float = 0.01,
        start: float | None = None,
        initial: Any = None,
        save_every: int = 1,
        method: Method | None = None,
        key: PRNGKeyArray | None = None,
    ) -> Any:
        """Run the model. The times are static; every parameter may be traced.

        Args:
            years: The length of the run.
            dt: The step. It is shortened if need be, so that a whole number of steps make `years`.
            start: The first time. By default the end of the run being continued, else the
                forcing's first year, else 0. Whole years fall on 1 January.
            initial: An earlier run, which is continued with its memory; an equilibrium; or a
                number, a function of x or a `History`.
            save_every: Keep the start, every `save_every`-th step, and the last.
            method: The time method. By default `BDF2()`, which does not ring, or `Alikhanov()`
                for a fractional order.
            key: The `jax.random.key` of a model with `noise`.
        """
        years, dt = as_static("years", years, POSITIVE), as_static("dt", dt, POSITIVE)
        if (key is None) != (self.noise is None):
            raise ValueError(
                "A model with noise needs key=jax.random.key(0), and one without takes no key."
            )
        key = None if key is None else as_key(key)
        if self.noise is not None and isinstance(method, SpaceTime | Richardson):
            raise ValueError(
                f"{type(method).__name__} cannot handle noise, which is drawn for one sequence of "
                f"steps; use jebm.BDF2()."
            )
        if isinstance(initial, Solution):
            initial = self.result(initial)
        if start is None and isinstance(initial, Restartable):
            start = initial.end
        start = self.first_time(start)
        for series in self._series:
            series.require_cover(start, start + years)
            if isinstance(method, SpaceTime):
                knots = sum(start < time < start + years for time in series.time)
                if knots > method.degree:
                    warn(
                        f"SpaceTime({method.degree}) cannot follow the {knots} values of the "
                        f"forcing in this run, and may miss some; use a method that takes steps."
                    )
        if isinstance(initial, Restartable):
            initial = initial.as_initial(start)
        grid = TimeGrid(start + years, steps_to_cover(years, dt), start)
        warn_of_slips(self, initial, grid.step)
        solution = solve(
            self._equation(key),
            self.space,
            self.default_initial if initial is None else self.converted_initial(initial),
            grid,
            BDF2() if method is None and self.order is None else method,
            save_every,
        )
        warn_of_albedo(self, solution.coefficients)
        return self.result(solution)


class Heating(PreparedSource):
    """All that heats the surface, except the terms that are linear in the present temperature."""

    model: EnergyBalance
    key: PRNGKeyArray | None = None
    # What `prepare` lifts out of the time loop.
    sunlight: Values | None = None
    exchange: Matrix | None = None
    constant: Vector | None = None
    patterns: Float[Array, "patterns size"] | None = None

    def _sunlight(self, space: Space, t: ScalarLike) -> Values:
        return self.model.S0 / 4 * self.model.insolation(self.model._sunlit_sines(space), t)

    def _exchange(self, space: Space) -> Matrix:
        return space.matrix(self.model._ocean_damping(jnp.asarray(space.x)), 0.0)

    def _constant(self, space: Space) -> Vector:
        return -space.load(
            0.0 if self.model.A is None else fixed_value("A", self.model._coefficient("A"), space)
        )

    def prepare(self, space: Space, schedule: Schedule) -> tuple["Heating", PyTree]:
        """Forcing series and noise become fixed loads, each with an amplitude at every step."""
        model, x = self.model, jnp.asarray(space.x)
        loads, amplitudes = [], []
        if isinstance(model.forcing, TimeSeries):
            series = model.forcing.over_steps(schedule)
            shapes: tuple[Weight, ...] = (1.0, model.sine(x))
            for shape, amplitude in zip(shapes, series, strict=True):
                if amplitude is not None:
                    loads.append(space.load(shape))
                    amplitudes.append(amplitude)
        if model.noise is not None and self.key is not None:
            patterns = model.noise.patterns(x, len(space.weights))
            loads.append(jax.vmap(space.load)(patterns))
            amplitudes.append(model.noise.draws(self.key, schedule, len(patterns)))
        prepared = self.changed(
            key=None,
            sunlight=None
            if is_seasonal(model.insolation)
            else self._sunlight(space, schedule.start),
            exchange=None if model.ocean_memory is None else self._exchange(space),
            constant=self._constant(space),
            patterns=jnp.vstack(loads) if loads else None,
        )
        rows = {"amplitudes": jnp.column_stack(amplitudes)} if loads else {}
        return prepared, rows | model._light_over_steps(schedule)

    def load(self, space: Space, s: State) -> Vector:
        model = self.model
        sunlight = self._sunlight(space, s.t) if self.sunlight is None else self.sunlight
        load = model._absorbed(space, s, sunlight)
        load += self._constant(space) if self.constant is None else self.constant
        if self.patterns is not None:
            load += (s.row["amplitudes"][:, None] * self.patterns).sum(axis=0)
        if self.patterns is None or not isinstance(model.forcing, TimeSeries):
            x = model.sine(s.x) if isinstance(model.forcing, TimeSeries) else s.x
            load += space.load(at_points("forcing", forcing_at(model.forcing, x, s.t), space))
        if model.ocean_memory is not None:
            exchange = self._exchange(space) if self.exchange is None else self.exchange
            load += exchange @ s.memory_coefficients["ocean"]
        if model.radiation is not None or model.transport is not None:
            heating = model._implicit_slope(s.x) * s.u
            if model.radiation is not None:
                heating -= at_points("radiation", model.radiation(s.x, s.u), space)
            if model.transport is not None:
                heating += at_points("transport", model.transport(s), space)
            load += space.load(heating)
        return load
