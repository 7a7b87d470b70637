"""What runs and equilibria both are: states of a model, which a run can start from."""

import abc
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Self

import equinox as eqx
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.parameters import Record, Scalar
from jebm.models.budget import Budget, Sampled, at_each_time, budget, field_at, heating_at, sampled
from jebm.solver.start import Initial
from jebm.solver.state import State, Variables
from jebm.spaces.base import Weight

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance

Degrees = Float[ArrayLike, "*#points"]
Diagnostic = Callable[["EnergyBalance", State], Weight]


@dataclasses.dataclass(frozen=True)
class Named:
    """One of this package's functions with a name as its first argument, as a key for `jit`."""

    function: Callable[[str, "EnergyBalance", State], Weight]
    name: str

    def __call__(self, model: "EnergyBalance", s: State) -> Weight:
        return self.function(self.name, model, s)


class _AtPoints(eqx.Module):
    quantity: Diagnostic = eqx.field(static=True)
    points: Sampled | None
    model: "EnergyBalance"

    def __call__(self, t: Scalar, variables: Variables) -> Array:
        return sampled(self.quantity, self.points, self.model, t, variables)


class Climate(Record):
    """The quantities of a run have time as their first axis. Those of an equilibrium have none."""

    model: "EnergyBalance"

    @property
    @abc.abstractmethod
    def batch(self) -> tuple[int, ...]:
        """The shape of the batch that this result is, which is empty for a single one."""

    @abc.abstractmethod
    def as_initial(self, start: float) -> Initial:
        """What `solve` takes as `initial` for a run from `start`."""

    @property
    def end(self) -> float | None:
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

    def budget_function(self) -> Callable[[Scalar, Variables], Budget]:
        return Partial(budget, self.model)

    def budgets(self) -> Budget:
        return self.each_member(lambda one: at_each_time(one.budget_function(), *one.states()))

    def at_points(
        self, quantity: Diagnostic, latitudes: Degrees | None, longitudes: Degrees | None
    ) -> Float[Array, "..."]:
        points = None
        shape: tuple[int, ...] = ()
        if latitudes is not None or longitudes is not None:
            x, shape = self.model.positions(latitudes, longitudes)
            points = Sampled.of(self.model.space, x)
        values = self.each_member(
            lambda one: at_each_time(_AtPoints(quantity, points, one.model), *one.states())
        )
        return self.over_time(values.reshape(values.shape[: len(self.batch) + 1] + shape))

    @property
    def net_flux(self) -> Float[Array, " *saved"]:
        """The global mean net radiation into the climate, in W m⁻², without the noise."""
        heatings, uptake, _ = self.budgets()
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
