"""`sensitivity_map`: where a local change matters.

The model gets one more process, a `Perturbation`, which holds a change of the forcing, the albedo
or another field as coefficients in the model's own basis. The change is zero, so the model is the
same. But one backward pass gives the output's derivative in all those coefficients. They are the
integrals of the map against the basis functions, so a solve with the mass matrix gives the map.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import xarray as xr
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import FINITE, Scalar, ScalarLike, is_traced, require
from jebm.memory.base import AbstractKernel
from jebm.models.base import EnergyBalance
from jebm.models.dataset import LATITUDE, LONGITUDE
from jebm.numerics.matrices import Vector
from jebm.physics.process import AbstractProcess, Prepared
from jebm.physics.shortwave import Shortwave
from jebm.solver.coefficients import Coefficient
from jebm.solver.equation import Schedule
from jebm.solver.state import State
from jebm.spaces.base import Space, Weight
from jebm.staging.capture import compiled
from jebm.studies.sensitivity import checked_derivatives


class Kind(NamedTuple):
    """What may change: in which process, and what one unit of it adds to heating and uptake."""

    process: str
    unit: str
    heating: Callable[[PyTree, State], Weight]
    uptake: Callable[[PyTree, State], Weight] = lambda process, s: 0.0


KINDS = {
    "forcing": Kind("forcing", "W m⁻²", lambda p, s: 1.0),
    "albedo": Kind("shortwave", "unit of albedo", lambda p, s: -p.light(s)),
    "feedback": Kind("longwave", "W m⁻² K⁻¹", lambda p, s: -s.T),
    "ocean coupling": Kind(
        "ocean",
        "W m⁻² K⁻¹",
        lambda p, s: -p.ocean.efficacy * p.contrast(s),
        lambda p, s: p.contrast(s),
    ),
}


class Perturbation(AbstractProcess):
    """A change in the model's own basis: for all time, or with a row for each of some years."""

    change: Float[Array, "*years size"]
    kind: str = eqx.field(static=True)
    years: tuple[float, ...] | None = eqx.field(static=True)

    def heating(self, s: State) -> Weight:
        return 0.0

    def amend(self, processes: dict[str, AbstractProcess]) -> dict[str, AbstractProcess]:
        name = KINDS[self.kind].process
        return processes | {name: _Amended(processes[name], self)}

    def kept_at(self, time: float) -> "Perturbation":
        return Perturbation(self.at(jnp.asarray(time, float)), self.kind, None)

    def year_of(self, t: Scalar) -> tuple[Array, Scalar]:
        """The index of the last of the years that has begun, or 0, and the time since its start."""
        years = jnp.asarray(self.years)
        index = jnp.maximum(jnp.sum(years <= t) - 1, 0)
        return index, t - years[index]

    def at(self, t: Scalar) -> Vector:
        if self.years is None:
            return self.change
        index, elapsed = self.year_of(t)
        return jnp.where((elapsed >= 0) & (elapsed < 1), self.change[index], 0.0)


class _Amended(AbstractProcess):
    """A process with a perturbation, which so counts as its own in every diagnostic."""

    process: AbstractProcess
    perturbation: Perturbation

    def added(self, s: State, change: Vector) -> Weight:
        per_unit = KINDS[self.perturbation.kind].heating(self.process, s.changed(row=None))
        return s.points.values(change) * per_unit

    def heating(self, s: State) -> Weight:
        return self.process.heating(s) + self.added(s, self.perturbation.at(s.t))

    def load(self, s: State) -> Vector:
        return self.process.load(s) + s.space.load(self.added(s, self.perturbation.at(s.t)))

    def uptake(self, s: State) -> Weight:
        per_unit = KINDS[self.perturbation.kind].uptake(self.process, s)
        return self.process.uptake(s) + s.points.values(self.perturbation.at(s.t)) * per_unit

    def albedo_at(self, s: State) -> Weight:
        own = cast(Shortwave, self.process).albedo_at(s)
        return own + s.points.values(self.perturbation.at(s.t))

    def kernels(self) -> Mapping[str, AbstractKernel]:
        return self.process.kernels()

    def damping(self) -> Coefficient | None:
        return self.process.damping()

    def jumps(self) -> Sequence[ScalarLike]:
        return self.process.jumps()

    def prepare(self, space: Space, schedule: Schedule) -> tuple[AbstractProcess, PyTree]:
        prepared, rows = self.process.prepare(space, schedule)
        if self.perturbation.years is None:
            return _InLoop(prepared, self, None), (rows, None)
        edges = jnp.asarray(schedule.edges)
        widths, change = jnp.diff(edges), self.perturbation.change
        # A step needs the change's integral at three times: its own ends, and the start of the
        # step before. Each mean is a difference of two of those, which gives their weights.
        times = jnp.column_stack([edges[:-2], edges[1:-1], edges[2:]])
        before = jnp.outer(1 / widths[:-1], jnp.array([-1.0, 1.0, 0.0]))
        own = jnp.outer(1 / widths[1:], jnp.array([0.0, -1.0, 1.0]))
        weights = jax.vmap(schedule.from_means, 1, 1)(before, own)
        earlier = jnp.cumsum(change, axis=0) - change
        return _InLoop(prepared, self, earlier), (rows, (times, weights))


class _InLoop(Prepared):
    """An amended process as the time loop has it, where a step takes the change's mean over it."""

    prepared: AbstractProcess
    amended: _Amended
    # The integral of the change up to the start of each year. A step's mean is a difference of
    # two integrals, wherever the years begin and however long the step is.
    earlier: Float[Array, "years size"] | None

    def load(self, s: State) -> Vector:
        (row, step), perturbation = s.row, self.amended.perturbation
        change = perturbation.change
        if self.earlier is not None:
            times, weights = step
            index, elapsed = eqx.filter_vmap(perturbation.year_of)(times)
            change = weights @ (
                self.earlier[index] + jnp.clip(elapsed, 0, 1)[:, None] * change[index]
            )
        return self.prepared.load(s.changed(row=row)) + s.space.load(self.amended.added(s, change))


@compiled
def _densities(space: Space, derivatives: Float[Array, "n size"]) -> Float[Array, "n size"]:
    """The coefficients of the functions whose global means against the basis are `derivatives`."""
    area = space.uniform @ space.load(1.0)
    return area * jax.lax.map(space.matrix(1.0, 0.0).solve, derivatives)


def _axis(name: str, given: ArrayLike | Sequence[float]) -> Float[np.ndarray, " n"]:
    require(name, given, FINITE)
    values = np.atleast_1d(np.asarray(given, float))
    if values.ndim != 1 or not values.size:
        raise ValueError(f"{name} must be a list of numbers, but has the shape {values.shape}.")
    return values


def _years(given: Sequence[int]) -> Float[np.ndarray, " years"]:
    years = _axis("years", given) if np.ndim(given) else None
    if years is None or (years % 1).any() or (np.diff(years) < 1).any():
        raise ValueError("years must be increasing whole years, such as range(2000, 2050).")
    return years


def _require_kind(model: EnergyBalance, kind: str) -> None:
    if not isinstance(model, EnergyBalance):
        raise ValueError(f"model must be a climate model, but is a {type(model).__name__}.")
    if not isinstance(kind, str) or kind not in KINDS:
        raise ValueError(f"kind must be one of {', '.join(map(repr, KINDS))}, but is {kind!r}.")
    if KINDS[kind].process not in model.all_processes:
        needed = "sunlight" if kind == "albedo" else "an ocean_memory, whose coupling may be 0"
        raise ValueError(f"This model has no {kind} to change; that takes a model with {needed}.")


def sensitivity_map(
    model: EnergyBalance,
    output: Callable[[PyTree], ArrayLike],
    kind: str = "forcing",
    *,
    years: Sequence[int] | None = None,
    latitudes: ArrayLike | None = None,
    longitudes: ArrayLike | None = None,
) -> xr.DataArray:
    """The derivative of `output(model)` with respect to a local change, per unit of global mean.

    A small change δ(x) changes the output by the area-weighted mean of map × δ. One backward pass
    gives the whole map, over `lat` and on the sphere `lon`. `jebm.plot.sensitivity_map` draws it.

    Args:
        model: A zonal, spherical or global model.
        output: Maps a model to a number, or to an array, whose axes come first in the result.
        kind: What changes: "forcing", "albedo", "feedback" (B) or "ocean coupling" (γ).
        years: Gives a map for a change during each of these years alone, along `year`. By default
            the change holds at all times. An equilibrium feels the change of its own year.
        latitudes: Where to give the map, in degrees. By default at every degree.
        longitudes: Likewise, on the sphere.
    """
    _require_kind(model, kind)
    space = model.space
    lat = np.arange(-90.0, 91) if latitudes is None else _axis("latitudes", latitudes)
    axes: dict[str, tuple] = {"lat": ("lat", lat, LATITUDE)}
    if not model.has_longitudes:
        x, shape = model.positions(lat, longitudes)
    else:
        lon = np.arange(360.0) if longitudes is None else _axis("longitudes", longitudes)
        axes["lon"] = ("lon", lon, LONGITUDE)
        x, shape = model.positions(lat[:, None], lon[None])
    periods = None if years is None else tuple(_years(years).tolist())
    if periods is not None:
        axes = {"year": ("year", np.array(periods, int))} | axes
    zero = jnp.zeros((space.size,) if periods is None else (len(periods), space.size))

    # The name is longer than any of the model's own, so it takes the place of none.
    name = "_".join(["perturbation", *model.processes])
    probed = model.changed(processes=model.processes | {name: Perturbation(zero, kind, periods)})
    path = f"processes.{name}.change"
    derivatives, result = checked_derivatives(probed, output, {path: zero})
    if is_traced(result):
        raise ValueError(
            "A labelled map needs concrete values; call it outside jit, vmap and grad."
        )
    if not np.isfinite(derivatives[path]).all():
        raise ValueError(f"The derivative of output in the {kind} is not finite for this model.")
    densities = _densities(space, derivatives[path].reshape(-1, space.size))
    values = np.asarray(space.evaluate(densities, x, False))
    own = ["output"] if result.ndim == 1 else [f"output_{i}" for i in range(result.ndim)]
    return xr.DataArray(
        values.reshape(derivatives[path].shape[:-1] + shape),
        axes,
        [*own, *axes],
        "sensitivity",
        {"long_name": f"Response per {KINDS[kind].unit}", "kind": kind},
    )
