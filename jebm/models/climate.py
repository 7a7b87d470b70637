"""`Climate`, the base of runs and equilibria, with the diagnostics that both have.

A result holds only its model and its states. A diagnostic such as `albedo` is computed on demand: a
`Quantity`, which is a function of the model and one state (see budget.py), is mapped over the
states and over the members of a batch. Then `over_time` reduces it, for example to annual means.

Quantities are keys, both of compiled programs and of the traces that frozen.py stores. A closure
would be a new key each time, so they are built from small frozen dataclasses, which compare equal.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.arrays import full_precision
from jebm.core.display import Displayed
from jebm.core.parameters import Domain, Record, Scalar, Time, require
from jebm.models.budget import (
    Budget,
    LocatedPoints,
    albedo_at,
    at_each_time,
    budget,
    field_at,
    heating_at,
    ice_level,
    ice_share,
    light_at,
    thickness_at,
    transport_load,
)
from jebm.models.frozen import Frozen, Quantity
from jebm.physics.process import AbstractProcess
from jebm.solver.start import Initial
from jebm.solver.state import Positions, State, Variables
from jebm.spaces.base import Weight
from jebm.staging.capture import holds_user_code, is_ours

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance

LATITUDES = Domain(-90.0, 90.0)

Degrees = Float[ArrayLike, "*#points"]
Diagnostic = Callable[["EnergyBalance", State], Weight]

_TRANSPORTS = ("total", "dry", "latent")


@dataclasses.dataclass(frozen=True)
class Named:
    """A function with a name as its first argument: a `partial` that compares by value."""

    function: Callable[[str, "EnergyBalance", State], Weight]
    name: str

    def __call__(self, model: "EnergyBalance", s: State) -> Weight:
        return self.function(self.name, model, s)


@dataclasses.dataclass(frozen=True)
class OfState:
    """The `Quantity` that is a function of the model and its state."""

    function: Callable[["EnergyBalance", State], PyTree]

    def __call__(self, model: "EnergyBalance", t: Scalar, variables: Variables) -> PyTree:
        return self.function(model, model.equation.state(model.space, t, variables))


@dataclasses.dataclass(frozen=True)
class _Mean:
    """The `Quantity` that is a diagnostic's global mean."""

    diagnostic: Diagnostic

    def __call__(self, model: "EnergyBalance", t: Scalar, variables: Variables) -> Scalar:
        s = model.equation.state(model.space, t, variables)
        return s.mean(self.diagnostic(model, s))


@dataclasses.dataclass(frozen=True)
class _Local:
    """The `Quantity` that is a diagnostic at some points."""

    diagnostic: Diagnostic

    def __call__(
        self,
        model: "EnergyBalance",
        where: LocatedPoints | Positions,
        t: Scalar,
        variables: Variables,
    ) -> Float[Array, " points"]:
        points = where if isinstance(where, LocatedPoints) else LocatedPoints.of(model.space, where)
        s = model.equation.state(model.space, t, variables)
        values = s.elsewhere(lambda s: self.diagnostic(model, s), points)
        return jnp.broadcast_to(values, points.x.shape[-1:])


class _OfModel(eqx.Module):
    """A quantity with its first arguments."""

    quantity: Quantity = eqx.field(static=True)
    given: tuple[PyTree, ...]

    def __call__(self, *args: PyTree) -> PyTree:
        return self.quantity(*self.given, *args)


class _EachPoint(eqx.Module):
    """A frozen quantity at any number of points. Its trace has fixed shapes, for one point."""

    at_one: Callable[[Positions, Scalar, Variables], Float[Array, " 1"]]
    x: Positions

    def __call__(self, t: Scalar, variables: Variables) -> Float[Array, " points"]:
        return jax.vmap(lambda x: self.at_one(x[..., None], t, variables)[0], -1)(self.x)


class Climate(Record, Displayed):
    """The quantities of a run have time as their first axis. Those of an equilibrium have none."""

    model: "EnergyBalance"
    # If the model holds a user's code: its quantities, as that code computed them for this result.
    frozen: Frozen | None = eqx.field(default=None, repr=False, kw_only=True)

    @property
    @abc.abstractmethod
    def batch(self) -> tuple[int, ...]:
        """The shape of the batch that this result is, which is empty for a single one."""

    @abc.abstractmethod
    def as_initial(self, start: Time) -> Initial:
        """What `solve` takes as `initial` for a run from `start`."""

    @property
    def end(self) -> Time | None:
        """The time at which a run from here starts by default, if this result sets it."""
        return None

    @abc.abstractmethod
    def states(self) -> tuple[Float[Array, " saved"], Variables]:
        """The times, and the variables with a row to a time."""

    @abc.abstractmethod
    def over_time(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """A quantity as it is reported, from its values in each of the `states`."""

    def each_member(self, function: Callable[[Self], PyTree]) -> PyTree:
        """`function` of this result, or of each member if it is a batch."""
        for _ in self.batch:
            function = eqx.filter_vmap(function)
        return function(self)

    @property
    def held_at(self) -> float | None:
        """The time at which the model's forcing is held in these states, if it is."""
        return None

    @property
    def acting_model(self) -> "EnergyBalance":
        """The model as it acts in these states."""
        time = self.held_at
        return self.model if time is None else self.model.under_constant_forcing(time)

    @abc.abstractmethod
    def names_of_variables(self) -> tuple[Iterable[str], Iterable[str]]:
        """Those of the memories, and those of the fields."""

    def user_processes(self) -> dict[str, AbstractProcess]:
        """The processes that a user's code may enter."""
        model, processes = self.model, self.model.all_processes
        found = {name: process for name, process in processes.items() if holds_user_code(process)}
        # A subclass, an amendment or a function for the mountains reaches into other processes.
        amends = any(type(p).amend is not AbstractProcess.amend for p in found.values())
        return processes if amends or not is_ours(type(model)) or model.lapse is not None else found

    def quantities(self, t: PyTree, variables: Variables) -> dict[Quantity, tuple[PyTree, ...]]:
        """Those that a user's code may enter, with the arguments after the model for each."""
        processes = self.user_processes()
        whole: list[Quantity] = [budget]
        local: list[Diagnostic] = [Named(heating_at, name) for name in processes]
        if "shortwave" in processes:
            whole += [OfState(ice_share), ice_level, _Mean(light_at), _Mean(thickness_at)]
            local += [albedo_at, thickness_at]
        if any(process.diffusivity() is not None for process in processes.values()):
            whole += [OfState(Named(transport_load, part)) for part in _TRANSPORTS]
        point = jax.ShapeDtypeStruct((*self.model.space.x.shape[:-1], 1), t.dtype)
        return dict.fromkeys(whole, (t, variables)) | dict.fromkeys(
            map(_Local, local), (point, t, variables)
        )

    def freeze(self) -> Self:
        """The result with its quantities fixed to what its model's functions compute now."""
        if not holds_user_code(self.model):
            return self
        real = jnp.result_type(float)
        t, u = (jax.ShapeDtypeStruct(shape, real) for shape in ((), (self.model.space.size,)))
        variables: PyTree = u, *(dict.fromkeys(names, u) for names in self.names_of_variables())
        calls = self.quantities(t, Variables(*variables))
        return dataclasses.replace(self, frozen=Frozen.of(self.model, self.held_at, calls))

    def function(self, quantity: Quantity) -> Callable[..., PyTree]:
        """One of the `quantities` of a single result, as a function of its further arguments."""
        if self.frozen is None or quantity not in self.frozen.quantities:
            return _OfModel(quantity, (self.acting_model,))
        return self.frozen.replay(quantity, self.model)

    def in_each_state(self, quantity: Quantity) -> PyTree:
        """A quantity with the axes of the batch first, and then one for the states."""
        return self.each_member(lambda one: at_each_time(one.function(quantity), *one.states()))

    def budgets(self) -> Budget:
        return self.in_each_state(budget)

    def of_states(
        self, quantity: Callable[["EnergyBalance", State], PyTree]
    ) -> Float[Array, "..."]:
        """A function of the model and its state, as this result reports it."""
        # A new object finds no earlier program, whose function may have read other values.
        quantity = quantity if is_ours(quantity) else functools.partial(quantity)
        return self.over_time(self.in_each_state(OfState(quantity)))

    def at_points(
        self, diagnostic: Diagnostic, latitudes: Degrees | None, longitudes: Degrees | None
    ) -> Float[Array, "..."]:
        """A diagnostic at the points, or without any its global mean."""
        local = _Local(diagnostic)
        if latitudes is None and longitudes is None:
            return self.over_time(self.in_each_state(_Mean(diagnostic)))
        x, shape = self.model.positions(latitudes, longitudes)
        # Code that has not changed is given all points at once, as it was in the run.
        is_current = self.frozen is None or self.frozen.is_current(local)
        points = LocatedPoints.of(self.model.space, x) if is_current else jnp.asarray(x)

        def function(one: Climate) -> Callable[[Scalar, Variables], Array]:
            if isinstance(points, LocatedPoints):
                return _OfModel(local, (one.acting_model, points))
            return _EachPoint(one.function(local), points)

        values = self.each_member(lambda one: at_each_time(function(one), *one.states()))
        return self.over_time(values.reshape(values.shape[: len(self.batch) + 1] + shape))

    @property
    def net_flux(self) -> Float[Array, " *saved"]:
        """The global mean net radiation into the climate, in W m⁻², without the noise."""
        heatings, uptake, *_ = self.budgets()
        return self.over_time(sum(heatings.values(), uptake))

    def heating(
        self, name: str, latitudes: Degrees | None = None, longitudes: Degrees | None = None
    ) -> Float[Array, "..."]:
        """A process's heating in W m⁻² at points as in `temperature`, or else its global mean.

        The built-in processes are "shortwave", "longwave", "transport", "ocean" and "forcing".
        """
        if name not in (known := self.model.all_processes):
            raise ValueError(f"The model has no process {name!r}; it has {', '.join(known)}.")
        if latitudes is None and longitudes is None:
            return self.over_time(self.budgets().heatings[name])
        return self.at_points(Named(heating_at, name), latitudes, longitudes)

    def field(
        self, name: str, latitudes: Degrees | None = None, longitudes: Degrees | None = None
    ) -> Float[Array, "..."]:
        """A process's prognostic field at points as in `temperature`, or else its global mean."""
        if name not in (known := self.each_member(lambda one: one.states()[1].fields)):
            raise ValueError(
                f"There is no field {name!r}; the model has {', '.join(known) or 'none'}."
            )
        return self.at_points(Named(field_at, name), latitudes, longitudes)

    def asr(
        self, latitudes: Degrees | None = None, longitudes: Degrees | None = None
    ) -> Float[Array, "..."]:
        """The absorbed sunlight in W m⁻², at points or as a global mean."""
        return self.heating("shortwave", latitudes, longitudes)

    def olr(
        self, latitudes: Degrees | None = None, longitudes: Degrees | None = None
    ) -> Float[Array, "..."]:
        """The outgoing longwave radiation in W m⁻², at points or as a global mean."""
        return -self.heating("longwave", latitudes, longitudes)

    def albedo(
        self, latitudes: Degrees | None = None, longitudes: Degrees | None = None
    ) -> Float[Array, "..."]:
        """The albedo at points, or else the share of all sunlight that the planet reflects."""
        if latitudes is None and longitudes is None:
            return 1 - self.asr() / self.at_points(light_at, None, None)
        return self.at_points(albedo_at, latitudes, longitudes)

    @full_precision()
    def heat_transport(
        self, latitudes: Degrees, part: Literal["total", "dry", "latent"] = "total"
    ) -> Float[Array, "..."]:
        """The northward transport across circles of latitude, in PW on a planet like the Earth.

        It is the heat that the transport takes from all that lies to the south. Only a
        `MoistDiffusivity` has a "latent" part.
        """
        if part not in _TRANSPORTS:
            raise ValueError(f"part must be 'total', 'dry' or 'latent', but is {part!r}.")
        require("latitudes", latitudes, LATITUDES)
        south = self.model.space.south_of(jnp.deg2rad(jnp.asarray(latitudes, dtype=float)))
        return -jnp.tensordot(self.of_states(Named(transport_load, part)), south, 1)

    @property
    def ice_fraction(self) -> Float[Array, " *saved"]:
        """The share of the globe under ice, wherever that is."""
        return self.of_states(ice_share)

    def ice_thickness(
        self, latitudes: Degrees | None = None, longitudes: Degrees | None = None
    ) -> Float[Array, "..."]:
        """The thickness of sea ice in metres, at points or as a global mean."""
        return self.at_points(thickness_at, latitudes, longitudes)
