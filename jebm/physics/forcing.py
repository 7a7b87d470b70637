"""The heating that is prescribed, F(x, t) in W m⁻², in each of its forms.

Users may pass a number, a series, a field or a function. `as_forcing` turns each into a pytree that
the model stores, `forcing_at` evaluates any of those, and `Forced` is the process. Series and
fields are a few fixed patterns times an amplitude, so their loads are computed before the loop.
"""

import inspect
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import (
    Function,
    Module,
    Scalar,
    ScalarLike,
    as_array,
    as_scalar,
    as_tree,
    real,
)
from jebm.physics.process import AbstractProcess, FixedLoad, Patterns
from jebm.physics.series import Forcing, TimeSeries, is_dated, mid_periods
from jebm.solver.coefficients import AtPoints, Field, Fixed, at_points, fixed_value
from jebm.solver.equation import Schedule
from jebm.solver.state import Positions, State, sine_at
from jebm.spaces.base import Places, Space, Weight
from jebm.spaces.icosphere import Gridded

if TYPE_CHECKING:
    import pandas
    import xarray

# A number, a series, a `Field`, or a function of t or of (x, t).
AnyForcing: TypeAlias = Scalar | Callable[..., Weight]
ForcingLike: TypeAlias = "ScalarLike | AnyForcing | pandas.Series | xarray.DataArray | None"


def _takes_position(function: Callable[..., Weight]) -> bool:
    """Whether a function is F(x, t) rather than F(t)."""
    unwrapped = function.function if isinstance(function, Function) else function
    parameters = inspect.signature(unwrapped).parameters.values()
    positional = (p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD))
    return sum(p.default is p.empty for p in positional) >= 2


class ByLatitude(Fixed):
    """A field that is linear between increasing latitudes in degrees, from pole to pole."""

    values: Float[Array, " lat"]
    latitudes: tuple[float, ...] = eqx.field(static=True, repr=False)

    def __init__(self, values: ArrayLike, latitudes: Iterable[float]) -> None:
        self.values, self.latitudes = as_array("values", values), tuple(map(float, latitudes))
        gaps = np.diff([-90, *self.latitudes, 90])
        ordered = len(gaps) > 2 and gaps.min() >= 0 and gaps[1:-1].min() > 0
        if not ordered or max(gaps[0], gaps[-1]) > 1.5 * gaps[1:-1].max():
            raise ValueError(
                "A forcing over latitude needs different latitudes in degrees from pole to pole; "
                "give it zeros where there is none."
            )
        if self.values.shape != (len(self.latitudes),):
            raise ValueError("A forcing over latitude needs one value for each latitude.")

    def at(self, name: str, places: Places) -> Weight:
        sines = jnp.clip(sine_at(jnp.asarray(places.x)), -1, 1)
        return jnp.interp(jnp.rad2deg(jnp.arcsin(sines)), jnp.asarray(self.latitudes), self.values)


def _is_latitude(name: object) -> bool:
    return str(name).lower() in ("lat", "lats", "latitude", "latitudes")


def as_forcing(forcing: PyTree, name: str = "forcing") -> AnyForcing:
    """A number, a series, a field or a function, as the model stores it."""
    if callable(forcing):
        return as_tree(name, forcing)
    axes = getattr(forcing, "dims", ())
    if len(axes) > 1 and any(map(_is_latitude, axes)):
        return Field(Gridded.of(name, forcing))
    if hasattr(forcing, "to_series") and np.ndim(forcing) == 1:
        forcing = forcing.to_series()
    if hasattr(forcing, "iloc") and np.ndim(forcing) == 1:
        real(name, forcing.to_numpy())
        if _is_latitude(forcing.index.name):
            if gaps := forcing.isna().sum():
                raise ValueError(f"forcing has {gaps} missing values; fill the gaps first.")
            ordered = forcing.sort_index()
            return ByLatitude(ordered.to_numpy(float), ordered.index)
        if str(forcing.index.name).lower() in ("lon", "longitude"):
            raise ValueError("forcing is over longitude alone; a field needs latitudes too.")
        if is_dated(forcing.index):
            return Forcing(forcing.index, forcing.to_numpy(float))
        if forcing.index.dtype.kind in "iuf":
            return Forcing(mid_periods(forcing.index.to_numpy(float)), forcing.to_numpy(float))
    if isinstance(forcing, str | os.PathLike):
        raise ValueError(
            f"{name} must be a number, a function or a series with its years, but is {forcing!r}; "
            'use jebm.embedded_forcing("ssp245") for a scenario, or jebm.read_forcing(path).'
        )
    if np.ndim(forcing):
        raise ValueError(
            f"{name} must be a number, a function or a series with its years, or a field; "
            "use jebm.Forcing(time, values), jebm.read_forcing(path) or jebm.read_field(path)."
        )
    return as_scalar(name, 0 if forcing is None else forcing)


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
    """The process that adds a forcing to the heating."""

    forcing: AnyForcing

    def heating(self, s: State) -> AtPoints:
        return at_points("forcing", forcing_at(self.forcing, s.x, s.t), s.points)

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, PyTree]:
        if isinstance(self.forcing, Fixed):
            return FixedLoad(space.load(fixed_value("forcing", self.forcing, space))), None
        if not isinstance(self.forcing, TimeSeries):
            return self, None
        shapes: tuple[Weight, ...] = (1.0, sine_at(jnp.asarray(space.x)))
        pairs = zip(shapes, self.forcing.over_steps(schedule), strict=True)
        loads, amplitudes = zip(
            *((space.load(p), a) for p, a in pairs if a is not None), strict=True
        )
        return Patterns(jnp.stack(loads)), jnp.column_stack(amplitudes)
