"""The heating that is prescribed, F(x, t) in W m⁻², in each of its forms."""

import inspect
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from jebm.core.parameters import Function, Module, Scalar, ScalarLike, as_scalar, as_tree
from jebm.physics.dates import is_dated, mid_periods
from jebm.physics.process import AbstractProcess, Patterns
from jebm.physics.series import Forcing, TimeSeries
from jebm.solver.coefficients import AtPoints, Fixed, at_points
from jebm.solver.equation import Schedule
from jebm.solver.state import Positions, State, sine_at
from jebm.spaces.base import Space, Weight

if TYPE_CHECKING:
    import pandas
    import xarray

# A number, a series, a `Field`, or a function of t or of (x, t).
AnyForcing: TypeAlias = Scalar | Callable[..., Weight]
ForcingLike: TypeAlias = "ScalarLike | AnyForcing | pandas.Series | xarray.DataArray | None"


def _takes_position(function: Callable[..., Weight]) -> bool:
    """Whether a function is F(x, t) rather than F(t)."""
    plain = function.function if isinstance(function, Function) else function
    parameters = inspect.signature(plain).parameters.values()
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return sum(p.default is p.empty for p in positional) >= 2


def as_forcing(forcing: PyTree) -> AnyForcing:
    """A number, a series or a function, as the model stores it."""
    if callable(forcing):
        return as_tree("forcing", forcing)
    if hasattr(forcing, "to_series") and np.ndim(forcing) == 1:
        forcing = forcing.to_series()
    if hasattr(forcing, "iloc") and np.ndim(forcing) == 1:
        if is_dated(forcing.index):
            return Forcing(forcing.index, forcing.to_numpy(float))
        if forcing.index.dtype.kind in "iuf":
            return Forcing(mid_periods(forcing.index.to_numpy(float)), forcing.to_numpy(float))
    if np.ndim(forcing) or isinstance(forcing, str):
        raise ValueError(
            "forcing must be a number, a function or a series with its years; "
            "use jebm.Forcing(time, values) or jebm.read_forcing(path)."
        )
    return as_scalar("forcing", 0 if forcing is None else forcing)


def forcing_at(forcing: AnyForcing, x: Positions, t: ScalarLike) -> Weight:
    if isinstance(forcing, TimeSeries):
        mean, tilt = forcing.mean_and_tilt(t)
        return mean if tilt is None else mean + tilt * sine_at(x)
    if isinstance(forcing, Fixed):
        return forcing(x)
    if callable(forcing):
        return forcing(x, t) if _takes_position(forcing) else forcing(t)
    return forcing


class ConstantForcing(Module):
    """A forcing kept at its value at `time`, plus `added` and a rise of `rate` a year from then."""

    forcing: AnyForcing
    time: Scalar
    added: Scalar
    rate: Scalar | None

    def __init__(
        self, forcing: PyTree, time: float, added: ScalarLike = 0, rate: ScalarLike | None = None
    ) -> None:
        self.forcing, self.time = as_forcing(forcing), as_scalar("time", time)
        self.added = as_scalar("forcing", added)
        self.rate = None if rate is None else as_scalar("forcing", rate)

    def __call__(self, x: Positions, t: Scalar) -> Array:
        level = self.added + forcing_at(self.forcing, x, self.time)
        return level if self.rate is None else level + self.rate * (t - self.time)


class Forced(AbstractProcess):
    forcing: AnyForcing

    def heating(self, s: State) -> AtPoints:
        return at_points("forcing", forcing_at(self.forcing, s.x, s.t), s.points)

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, PyTree]:
        if not isinstance(self.forcing, TimeSeries):
            return self, None
        shapes: tuple[Weight, ...] = (1.0, sine_at(jnp.asarray(space.x)))
        pairs = zip(shapes, self.forcing.over_steps(schedule), strict=True)
        loads, amplitudes = zip(
            *((space.load(p), a) for p, a in pairs if a is not None), strict=True
        )
        return Patterns(jnp.stack(loads)), jnp.column_stack(amplitudes)
