"""The heat budget of a state, and a process's part in it at any points."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import Scalar
from jebm.core.tracing import capture, compiled
from jebm.linalg.matrices import Vector
from jebm.physics.process import AbstractProcess
from jebm.solver.coefficients import value
from jebm.solver.state import Positions, State, Variables
from jebm.spaces.base import Gradients, Space, Values, Weight

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance

# The Earth's area times a year, in ZJ for each W yr m⁻².
ZETTAJOULES = 4 * np.pi * 6.371e6**2 * 365.2422 * 86400 / 1e21


class Budget(NamedTuple):
    """Global means in W m⁻². `capacity @ change` is the heat that a change of T takes."""

    heatings: dict[str, Scalar]
    uptake: Scalar
    capacity: Vector


def budget(model: "EnergyBalance", t: Scalar, variables: Variables) -> Budget:
    space, equation = model.space, model.equation
    s, uniform = equation.state(space, t, variables), space.uniform
    # Means are taken of the loads, so that they are those of the run, located jumps included.
    per_area = uniform / (uniform @ space.load(1.0))

    def heating(process: AbstractProcess) -> Scalar:
        damping = process.damping()
        if damping is None:
            return per_area @ process.load(s)
        implicit = space.apply(value("damping", damping, s), None, variables.u)
        return per_area @ (process.load(s) - implicit)

    processes = model.all_processes
    uptakes = [s.mean(value("uptake", process.uptake, s)) for process in processes.values()]
    capacity = space.apply(value("heat_capacity", equation.capacity, s), None, per_area)
    return Budget({n: heating(p) for n, p in processes.items()}, jnp.stack(uptakes).sum(), capacity)


class Sampled(eqx.Module):
    """Any points, with the linear maps to a function's values and gradients there."""

    x: Positions
    values: Callable[[Vector], Values]
    gradients: Callable[[Vector], Gradients]

    @classmethod
    def of(cls, space: Space, x: Float[ArrayLike, "*dimension points"]) -> "Sampled":
        # Tracing finds the points on the mesh, once for all saved steps.
        like = np.zeros(space.size, jnp.result_type(float))
        values = capture(lambda u: space.evaluate(u, x, False), like)
        return cls(jnp.asarray(x), values, capture(lambda u: space.evaluate(u, x, True), like))


def heating_at(name: str, model: "EnergyBalance", s: State) -> Weight:
    """A process's heating at the points of `s`, with that by its diffusion."""
    process, space = model.all_processes[name], s.space
    heating, D = process.checked_heating(s), process.diffusivity()
    if D is None:
        return heating
    inside = s.elsewhere(lambda s: value("D", D, s), space)
    convergence = space.matrix(1.0, 0.0).solve(-space.apply(None, inside, s.coefficients))
    return heating + s.points.values(convergence)


def field_at(name: str, model: "EnergyBalance", s: State) -> Weight:
    return s.fields[name]


def sampled(
    quantity: Callable[["EnergyBalance", State], Weight],
    points: Sampled | None,
    model: "EnergyBalance",
    t: Scalar,
    variables: Variables,
) -> Array:
    """A quantity at the points, or without any its global mean."""
    s = model.equation.state(model.space, t, variables)
    if points is None:
        return s.mean(quantity(model, s))
    values = s.elsewhere(lambda s: quantity(model, s), points)
    return jnp.broadcast_to(values, points.x.shape[-1:])


@compiled
def at_each_time(
    function: Callable[[Scalar, Variables], PyTree], times: Float[Array, " saved"], saved: Variables
) -> PyTree:
    batch = max(1, 2**14 // saved.u.shape[-1])
    return jax.lax.map(lambda item: function(*item), (times, saved), batch_size=batch)
