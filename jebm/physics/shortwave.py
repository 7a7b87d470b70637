"""The sunlight that the planet absorbs: the insolation times one less the albedo.

The albedo may follow a remembered temperature, since ice takes time to grow and to melt. If it has
jumps, the load is taken at the space's `jump_points`, with each ice edge located between them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jebm.core.parameters import (
    FRACTION,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_scalar,
    calling,
    real,
)
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.numerics.matrices import Vector
from jebm.physics.albedo import Albedo
from jebm.physics.forcing import AnyForcing, forcing_at
from jebm.physics.insolation import Insolation, Stepwise, stepwise
from jebm.physics.process import AbstractProcess
from jebm.physics.series import CO2Forcing, TimeSeries
from jebm.solver.coefficients import AtPoints, at_points
from jebm.solver.equation import Schedule
from jebm.solver.state import State, Variables, sine_at
from jebm.spaces.base import Jumps, Points, Space, Values, Weight


class IceMemory(Module):
    """The albedo sees (1 − weight) T + weight · JT, with the kernel normalised."""

    kernel: AbstractKernel
    weight: Scalar

    def __init__(self, kernel: AbstractKernel, weight: ScalarLike = 1) -> None:
        check_kernel("kernel", kernel)
        self.kernel = kernel.normalized()
        self.weight = as_scalar("weight", weight)

    def __check_init__(self) -> None:
        check_kernel("kernel", self.kernel)
        self.kernel.normalized()

    def ranges(self) -> dict[str, Domain]:
        return {"weight": FRACTION}


class _Row(NamedTuple):
    """A step's share of each series, which holds its whole energy, and the insolation's row."""

    S0: Array | None = None
    co2: Array | None = None
    sunlight: PyTree = None


class Shortwave(AbstractProcess):
    """(S0/4 · S + the forcing of `co2`) (1 − albedo). Only Bermejo et al. let CO₂ act so."""

    S0: AnyForcing
    insolation: Insolation
    albedo: Albedo
    ice_memory: IceMemory | None
    co2: Scalar | CO2Forcing | None = None
    # The insolation at the points where `load` needs it, once it is prepared.
    sunlight: Stepwise | None = None

    def __check_init__(self) -> None:
        if self.ice_memory is not None and not self.albedo.reads_temperature:
            kind = type(self.albedo).__name__
            raise ValueError(f"{kind} follows the ice itself, so ice_memory would have no effect.")

    def kernels(self) -> dict[str, AbstractKernel]:
        if self.ice_memory is None:
            return {}
        return {"ice": self.ice_memory.kernel.changed(is_normalized=True)}

    def ice_temperature(self, u: Array, memory: Mapping[str, Array]) -> Array:
        """The coefficients of the temperature that the albedo sees."""
        return u if self.ice_memory is None else u + self.ice_memory.weight * (memory["ice"] - u)

    def _ice_temperature_in(self, s: State) -> Vector:
        return self.ice_temperature(s.coefficients, s.memory_coefficients)

    def albedo_at(self, s: State) -> Weight:
        return self.albedo.at(s, s.points.values(self._ice_temperature_in(s)))

    def light_at(self, sines: Values, s: State, insolation: ArrayLike | None = None) -> Array:
        """What arrives at these latitudes, where the insolation may be known already."""
        row = s.row or _Row()
        S0 = forcing_at(self.S0, s.x, s.t) if row.S0 is None else row.S0
        with calling("insolation", "f(x, t)"):
            shape = self.insolation(sines, s.t) if insolation is None else insolation
        light = jnp.asarray(real("S0", S0)) / 4 * shape
        if isinstance(self.co2, CO2Forcing):
            return light + (self.co2(s.t) if row.co2 is None else row.co2)
        return light if self.co2 is None else light + 5.35 * jnp.log(self.co2 / 300)

    def light(self, s: State) -> AtPoints:
        """The sunlight that arrives at the points of `s`, in W m⁻²."""
        with calling("insolation", "f(x, t)"):
            known = None if self.sunlight is None else self.sunlight(s.t, s.row.sunlight)
        return at_points("insolation", self.light_at(s.sine, s, known), s.points)

    def ice_level(self, variables: Variables) -> tuple[Array, ScalarLike]:
        return self.albedo.ice_level(self.ice_temperature(*variables[:2]), variables)

    def ice_load(self, s: State) -> Vector:
        """The load of what is one on ice and zero elsewhere."""
        level, threshold = self.ice_level(s.variables)
        regions = s.elsewhere(lambda s: self.albedo.ice_regions(s, threshold), s.space.jump_points)
        return s.space.load_with_jumps(0.0, level, regions)

    def heating(self, s: State) -> AtPoints:
        return self.light(s) * (1 - self.albedo_at(s))

    def _points(self, space: Space) -> Points:
        return space.jump_points if self.albedo.jumps() else space

    def load(self, s: State) -> Vector:
        if not self.albedo.jumps():
            return s.space.load(self.heating(s))
        ice = self._ice_temperature_in(s)

        def absorbed(s: State) -> tuple[AtPoints, Jumps]:
            light, (albedo, jumps) = self.light(s), self.albedo.split(s, s.points.values(ice))
            return light * (1 - albedo), [(at, -light * size) for at, size in jumps]

        values, jumps = s.elsewhere(absorbed, self._points(s.space))
        return s.space.load_with_jumps(values, ice, jumps)

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, PyTree]:
        S0, co2 = (
            part.over_steps(schedule)[0] if isinstance(part, TimeSeries) else None
            for part in (self.S0, self.co2)
        )
        with calling("insolation", "f(x, t)"):
            sines = sine_at(jnp.asarray(self._points(space).x))
            sunlight, rows = stepwise(self.insolation, sines, schedule.times)
        return self.changed(sunlight=sunlight), _Row(S0, co2, rows)
