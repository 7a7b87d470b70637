"""The diagnostics of one state: its heat budget, its transport, and each process's part in it.

Each is a pure function of a model and a state. `Climate` maps them over the saved steps of a
result, and has the methods that users call. Global means are taken from the same loads that the
time steps use, so they include the ice edges that the model locates between its points.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import Scalar
from jebm.numerics.matrices import Vector
from jebm.physics.ocean import LayeredOcean
from jebm.physics.process import AbstractProcess
from jebm.physics.sea_ice import SeaIce
from jebm.physics.shortwave import Shortwave
from jebm.solver.coefficients import total, value
from jebm.solver.state import Positions, State, Variables
from jebm.spaces.base import Gradients, Space, Values, Weight
from jebm.staging.capture import capture, compiled

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance

_AREA = 4 * np.pi * 6.371e6**2
# The Earth's area times a year, in ZJ for each W yr m⁻².
ZETTAJOULES = _AREA * 365.2422 * 86400 / 1e21


class Budget(NamedTuple):
    """Global means in W m⁻². `capacity @ change` is the heat that a change of T takes."""

    heatings: dict[str, Scalar]
    uptake: Scalar
    capacity: Vector
    # What the processes that know it have stored, in W yr m⁻², and the uptake of the others.
    stored: Scalar
    unstored: Scalar


class LocatedPoints(eqx.Module):
    """Any points, with the linear maps to a function's values and gradients there."""

    x: Positions
    values: Callable[[Vector], Values]
    gradients: Callable[[Vector], Gradients]

    @classmethod
    def of(cls, space: Space, x: Float[ArrayLike, "*dimension points"]) -> "LocatedPoints":
        # Tracing finds the points on the mesh, once for all saved steps.
        like = np.zeros(space.size, jnp.result_type(float))
        values = capture(lambda u: space.evaluate(u, x, False), like)
        return cls(jnp.asarray(x), values, capture(lambda u: space.evaluate(u, x, True), like))


def per_area(space: Space) -> Vector:
    """The vector whose product with a function's load is its global mean."""
    return space.uniform / (space.uniform @ space.load(1.0))


def _heating_load(process: AbstractProcess, s: State) -> Vector:
    """The load of a process's heating, without its diffusion."""
    if (damping := process.damping()) is None:
        return process.load(s)
    return process.load(s) - s.space.apply(value("damping", damping, s), None, s.coefficients)


def budget(model: "EnergyBalance", t: Scalar, variables: Variables) -> Budget:
    equation, mean = model.equation, per_area(model.space)
    s = equation.state(model.space, t, variables)
    heatings, uptake, stored, unstored = {}, *jnp.zeros(3)
    for name, process in model.all_processes.items():
        heatings[name] = mean @ _heating_load(process, s)
        taken, held = s.mean(value("uptake", process.uptake, s)), process.stored(s)
        uptake += taken
        if held is None:
            unstored += taken
        else:
            stored += s.mean(held)
    capacity = s.space.apply(value("heat_capacity", equation.capacity, s), None, mean)
    return Budget(heatings, uptake, capacity, stored, unstored)


def layer_heat(model: "EnergyBalance", s: State) -> Float[Array, " layers"]:
    return jax.vmap(s.mean)(cast(LayeredOcean, model.ocean_memory).heat(s))


def _at_sea_level(model: "EnergyBalance", s: State) -> Vector:
    """The coefficients of the temperature that the transport sees."""
    return s.coefficients if model.lapse is None else s.coefficients + model.lapse


def transport_load(part: str, model: "EnergyBalance", s: State) -> Vector:
    """The load of the heating by all transport, or by its "dry" or "latent" part, in PW."""
    processes, space = model.all_processes, s.space
    if "transport" not in processes:
        raise ValueError(f"A {type(model).__name__} has no transport; use a ZonalEBM.")
    given = [D for process in processes.values() if (D := process.diffusivity()) is not None]
    # A diffusivity that carries vapour has the rest as its `dry`. It may be a user's.
    whole, dry = (value("D", total(Ds), s) for Ds in (given, [getattr(D, "dry", D) for D in given]))
    D = {"total": whole, "dry": dry, "latent": whole - dry}[part]
    load = -space.apply(None, D, _at_sea_level(model, s))
    if part != "latent":
        load += _heating_load(processes["transport"], s)
    return _AREA / 1e15 * load / (space.uniform @ space.load(1.0))


def _shortwave(model: "EnergyBalance") -> Shortwave:
    if model.shortwave is None:
        raise ValueError(
            f"A {type(model).__name__} has no sunlight, albedo or ice; use a ZonalEBM."
        )
    return model.shortwave


def albedo_at(model: "EnergyBalance", s: State) -> Weight:
    # Another process may have amended the model's own.
    amended = model.all_processes.get("shortwave") or _shortwave(model)
    return cast(Shortwave, amended).albedo_at(s)


def light_at(model: "EnergyBalance", s: State) -> Weight:
    return _shortwave(model).light(s)


def ice_share(model: "EnergyBalance", s: State) -> Scalar:
    return per_area(s.space) @ _shortwave(model).ice_load(s)


def thickness_at(model: "EnergyBalance", s: State) -> Weight:
    for process in model.processes.values():
        if isinstance(process, SeaIce):
            if s.x.ndim > 1:
                return process.thickness(s)
            # The ice at each node is its own, and modes would ring between the nodes.
            nodes = s.elsewhere(lambda s: s.latitude, s.space)
            return jnp.interp(s.latitude, nodes, s.elsewhere(process.thickness, s.space))
    raise ValueError('Only a model with a SeaIce has a thickness; try ZonalEBM.preset("sea-ice").')


def heating_at(name: str, model: "EnergyBalance", s: State) -> Weight:
    """A process's heating at the points of `s`, with that by its diffusion."""
    process, space = model.all_processes[name], s.space
    heating, D = process.checked_heating(s), process.diffusivity()
    if D is None:
        return heating
    inside = s.elsewhere(lambda s: value("D", D, s), space)
    convergence = space.matrix(1.0, 0.0).solve(-space.apply(None, inside, _at_sea_level(model, s)))
    return heating + s.points.values(convergence)


def field_at(name: str, model: "EnergyBalance", s: State) -> Weight:
    return s.fields[name]


def ice_level(model: "EnergyBalance", t: Scalar, variables: Variables) -> Vector:
    """The coefficients of what is negative on ice, in a zonal model."""
    level, freezing = _shortwave(model).ice_level(variables)
    return level - model.space.load(freezing)


@compiled
def at_each_time(
    function: Callable[[Scalar, Variables], PyTree], times: Float[Array, " saved"], saved: Variables
) -> PyTree:
    """`function` in each saved state, in batches that are small enough to bound the memory."""
    batch = max(1, 2**14 // saved.u.shape[-1])
    return jax.lax.map(lambda item: function(*item), (times, saved), batch_size=batch)
