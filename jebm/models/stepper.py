"""A climate model one step at a time: the solver's `Stepper`, with noise, dates and latitudes."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, ClassVar

import equinox as eqx
import jax
from jaxtyping import Array, Bool, Float, PyTree

from jebm.core.parameters import Scalar, Time
from jebm.memory.moments import Rule
from jebm.memory.tracker import Kernels, Past, Tracker
from jebm.models.climate import Climate
from jebm.models.ice import ZonalClimate
from jebm.solver.equation import Equation
from jebm.solver.start import Initial
from jebm.solver.state import Variables
from jebm.solver.step_state import Draw, StepState
from jebm.solver.stepper import Stepper
from jebm.staging.capture import compiled

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance


class ClimateState(StepState):
    """A model's state between two steps. `stepper.climate(state)` has its other quantities."""


@compiled
def _as_states(kernels: Kernels, state: StepState, rule: Rule) -> tuple[Array, Variables]:
    """The state as a run's one row, with Ju as these kernels have it."""
    now, averages, _ = state.carry
    tracker = Tracker(kernels, Past(state.rows, averages), state.dt, 0, rule)
    memory = tracker.values(averages, now.u, tracker.convolution.direct(state.rows[:-1], 0))
    return jax.tree.map(lambda a: a[None], (state.time, now._replace(memory=memory)))


class Instant(Climate):
    """A model in one state. It has the diagnostics of a run, without the axis of time."""

    state: StepState
    rule: Rule = eqx.field(static=True, default="trapezoid")

    @property
    def batch(self) -> tuple[int, ...]:
        return self.state.start.shape

    def as_initial(self, start: Time) -> Initial:
        return self.state.ending_at(start)

    @property
    def end(self) -> Scalar:
        return self.state.time

    def states(self) -> tuple[Float[Array, " 1"], Variables]:
        return _as_states(self.model.equation.kernels, self.state, self.rule)

    def over_time(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return values.squeeze(len(self.batch))

    def names_of_variables(self) -> tuple[Iterable[str], Iterable[str]]:
        return self.state.carry.now[1:]

    def _repr_html_(self) -> None:
        """It has no table, so a notebook shows its text."""

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.state})"


class ZonalInstant(Instant, ZonalClimate):
    """The same for a model without longitudes, which has an `ice_edge`."""


class ClimateStepper(Stepper):
    """Takes one step of a climate model at a time. `model.stepper` makes one."""

    subject: "EnergyBalance"

    state_type: ClassVar[type[StepState]] = ClimateState

    def equation(self, draw: Draw | None) -> Equation:
        key = draw.typed_key if draw is not None and self.has_noise else None
        return self.subject.noisy_equation(key, self.method)

    @property
    def has_noise(self) -> bool:
        return bool(self.subject.noises)

    def covers(self, first: Time, last: Time) -> Bool[Array, ""] | bool:
        return self.subject.covers(first, last)

    def beginning(self, initial: PyTree, start: Time | None) -> tuple[Initial, Time]:
        return self.subject.beginning(initial, start)

    def climate(self, state: StepState) -> Instant:
        """The model in this state, with a run's quantities, such as `ice_edge` and `net_flux`."""
        self._require_fit(state)
        kind = Instant if self.subject.has_longitudes else ZonalInstant
        return kind(self.subject, state, self.method.rule).freeze()
