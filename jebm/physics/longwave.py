"""The radiation that the planet emits: Budyko's A + B T, or any function of x and T.

Radiation damps the temperature, and a step is stable only if it takes that damping implicitly. For
the linear law this is B. For any other, it is the law's slope at a warm temperature.
"""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jebm.core.parameters import FRACTION, Domain, Module, Scalar, ScalarLike, as_scalar, calling
from jebm.numerics.matrices import Vector
from jebm.physics.process import AbstractProcess, FixedLoad
from jebm.solver.coefficients import AtPoints, Coefficient, Fixed, at_points, fixed_value, value
from jebm.solver.equation import Schedule
from jebm.solver.state import Positions, State
from jebm.spaces.base import Places, Space, Values, Weight
from jebm.staging.derivatives import with_forward_mode

Emission: TypeAlias = Callable[[Positions, Values], Weight]

_STEFAN_BOLTZMANN = 5.670374419e-8
_KELVIN = 273.15
# Nonlinear radiation is implicit with its slope here, which few places exceed by much.
_WARM = 30.0


class StefanBoltzmann(Module):
    """For `radiation=`: emissivity · σ T⁴. The default gives 239 W m⁻² at 15 °C."""

    emissivity: Scalar

    def __init__(self, emissivity: ScalarLike = 0.612) -> None:
        self.emissivity = as_scalar("emissivity", emissivity)

    def ranges(self) -> dict[str, Domain]:
        return {"emissivity": FRACTION}

    def __call__(self, x: Float[ArrayLike, "*points"], T: Float[ArrayLike, "*points"]) -> Array:
        return self.emissivity * _STEFAN_BOLTZMANN * (T + _KELVIN) ** 4


class LinearLongwave(AbstractProcess):
    """The cooling A + B T."""

    A: Coefficient
    B: Coefficient

    def heating(self, s: State) -> Values:
        return -value("A", self.A, s) - value("B", self.B, s) * s.T

    def damping(self) -> Coefficient:
        return self.B

    def load(self, s: State) -> Vector:
        return -s.space.load(value("A", self.A, s))

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, None]:
        return FixedLoad(-space.load(fixed_value("A", self.A, space))), None


class _WarmSlope(Fixed):
    """The mean slope of a law of radiation at the temperature `_WARM`."""

    radiation: Emission

    def at(self, name: str, places: Places) -> Scalar:
        x, warm = jnp.asarray(places.x), jnp.full(places.x.shape[-1], _WARM)

        def emitted(T: Values) -> AtPoints:
            return at_points("radiation", self.radiation(x, T), places)

        return jax.jvp(with_forward_mode(emitted, warm), (warm,), (jnp.ones_like(warm),))[1].mean()


class Longwave(AbstractProcess):
    """The cooling by any function of position and temperature."""

    radiation: Emission

    def heating(self, s: State) -> AtPoints:
        with calling("radiation", "f(x, T)"):
            return -at_points("radiation", self.radiation(s.x, s.T), s.points)

    def damping(self) -> Coefficient:
        return _WarmSlope(self.radiation)

    def jumps(self) -> Sequence[ScalarLike]:
        # A user's function may have a method `jumps`, as a process does.
        return getattr(self.radiation, "jumps", tuple)()
