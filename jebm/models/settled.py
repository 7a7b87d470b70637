"""What the steady and yearly repeating states of all models share."""

import abc
import functools
import math
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jebm.core.parameters import Scalar, as_scalar
from jebm.core.tracing import compiled
from jebm.linalg.matrices import Vector
from jebm.models.climate import Climate
from jebm.models.run import ClimateRun
from jebm.solver.start import Initial, Snapshot
from jebm.solver.state import Positions, Variables, Vectors
from jebm.solver.steady.balance import Steady, steady_state
from jebm.spaces.base import Values

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance


class Settled(Climate):
    """A state that a model keeps, or repeats every year, under the forcing of one time."""

    coefficients: Vector
    ok: Bool[Array, ""]
    cycle: ClimateRun | None
    time: float = eqx.field(static=True)
    field_coefficients: Vectors = eqx.field(default_factory=dict)

    @property
    @abc.abstractmethod
    def global_mean(self) -> Scalar: ...

    def as_initial(self, start: float) -> Initial:
        def profile(coefficients: Vector, x: Positions) -> Values:
            return jnp.where(self.ok, self.model.space.evaluate(coefficients, x, False), jnp.nan)

        if self.cycle is None:
            return Snapshot(*jax.tree.map(lambda c: functools.partial(profile, c), self.steady))
        years = (start - self.time) / self.model.year_length
        if not math.isclose(years, round(years), abs_tol=1e-9):
            raise ValueError(
                f"This periodic state is for the season of t = {self.time:g}, and the run starts "
                f"at {start:g}; use equilibrium(time={start:g})."
            )
        return self.cycle.as_initial(start)

    @property
    def steady(self) -> Steady:
        return Steady(self.coefficients, self.field_coefficients)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.ok.shape

    def states(self) -> tuple[Float[Array, " saved"], Variables]:
        if self.cycle is not None:
            return jax.tree.map(lambda rows: rows[1:], self.cycle.states())
        return _as_states(self.model, as_scalar("time", self.time), self.steady)

    def over_time(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return values.mean(axis=self.ok.ndim)

    @property
    def acting_model(self) -> "EnergyBalance":
        return self.model.under_constant_forcing(self.time)


@compiled
def _as_states(
    model: "EnergyBalance", t: Scalar, state: Steady
) -> tuple[Float[Array, " 1"], Variables]:
    s = steady_state(model.equation, model.space, t, *state)
    variables = Variables(state.u, s.memory_coefficients, s.field_coefficients)
    return jax.tree.map(lambda a: a[None], (t, variables))
