"""The sunlight that the planet absorbs."""

from collections.abc import Mapping

import jax.numpy as jnp
from jaxtyping import Array, PyTree

from jebm.core.parameters import FRACTION, Domain, Module, Scalar, ScalarLike, as_scalar, calling
from jebm.linalg.matrices import Vector
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.physics.albedo import Albedo
from jebm.physics.insolation import Insolation, is_seasonal
from jebm.physics.process import AbstractProcess
from jebm.physics.series import CO2Forcing
from jebm.solver.coefficients import AtPoints, at_points
from jebm.solver.equation import Schedule
from jebm.solver.state import State, sine_at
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


class Shortwave(AbstractProcess):
    """(S0/4 · S + the forcing of `co2`) (1 − albedo). Only Bermejo et al. let CO₂ act so."""

    S0: Scalar
    insolation: Insolation
    albedo: Albedo
    ice_memory: IceMemory | None
    co2: Scalar | CO2Forcing | None = None
    # Sunlight without seasons, at the points where `load` needs it, once it is prepared.
    sunlight: AtPoints | None = None

    def kernels(self) -> dict[str, AbstractKernel]:
        return {} if self.ice_memory is None else {"ice": self.ice_memory.kernel.normalized()}

    def ice_temperature(self, u: Array, memory: Mapping[str, Array]) -> Array:
        """The coefficients of the temperature that the albedo sees."""
        return u if self.ice_memory is None else u + self.ice_memory.weight * (memory["ice"] - u)

    def _ice_temperature_in(self, s: State) -> Vector:
        return self.ice_temperature(s.coefficients, s.memory_coefficients)

    def albedo_at(self, s: State) -> Weight:
        return self.albedo.at(s, s.points.values(self._ice_temperature_in(s)))

    def sunlight_at(self, sines: Values, t: Scalar) -> Array:
        with calling("insolation", "f(x, t)"):
            return self.S0 / 4 * jnp.asarray(self.insolation(sines, t))

    def co2_forcing(self, s: State) -> ScalarLike:
        if isinstance(self.co2, CO2Forcing):
            return self.co2(s.t) if s.row is None else s.row
        return 0.0 if self.co2 is None else 5.35 * jnp.log(self.co2 / 300)

    def light(self, s: State) -> AtPoints:
        sunlight = self.sunlight_at(s.sine, s.t) if self.sunlight is None else self.sunlight
        sunlight = at_points("insolation", sunlight, s.points)
        return sunlight if self.co2 is None else sunlight + self.co2_forcing(s)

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
        rows = self.co2.over_steps(schedule)[0] if isinstance(self.co2, CO2Forcing) else None
        if is_seasonal(self.insolation):
            return self, rows
        sines = sine_at(jnp.asarray(self._points(space).x))
        return self.changed(sunlight=self.sunlight_at(sines, schedule.start)), rows
