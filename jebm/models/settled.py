"""What the steady and yearly repeating states of all models share.

An equilibrium has the diagnostics of a run, without the axis of time. For those, a steady state
counts as a single saved step, and a periodic one as the steps of its cycle, which are averaged. The
search for an equilibrium is in equilibrium.py.
"""

import abc
import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jebm.core.arrays import as_numpy, namespace
from jebm.core.parameters import Scalar, Time, as_scalar, is_traced
from jebm.models.climate import Climate
from jebm.models.frozen import Quantity
from jebm.models.run import ClimateRun
from jebm.numerics.matrices import Vector
from jebm.solver.start import Initial, Snapshot
from jebm.solver.state import Positions, Variables, Vectors
from jebm.solver.steady.balance import Steady, steady_state
from jebm.spaces.base import Values
from jebm.staging.capture import compiled

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance


class AbstractEquilibrium(Climate):
    """A state that a model keeps, or repeats every year, under the forcing of one time."""

    coefficients: Vector
    ok: Bool[Array, ""]
    cycle: ClimateRun | None
    time: float = eqx.field(static=True)
    field_coefficients: Vectors = eqx.field(default_factory=dict)

    @property
    @abc.abstractmethod
    def global_mean(self) -> Scalar: ...

    def as_initial(self, start: Time) -> Initial:
        def profile(coefficients: Vector, x: Positions) -> Values:
            return jnp.where(self.ok, self.model.space.evaluate(coefficients, x, False), jnp.nan)

        if self.cycle is None:
            return Snapshot(*jax.tree.map(lambda c: functools.partial(profile, c), self.steady))
        years: PyTree = (start - self.time) / self.model.year_length
        is_in_season = abs((years + 0.5) % 1 - 0.5) <= 1e-9 * (1 + abs(years))
        if not (is_traced(is_in_season) or is_in_season):
            raise ValueError(
                f"This periodic state is for the season of t = {self.time:g}, and the run starts "
                f"at {start:g}; use equilibrium(time={start:g})."
            )
        solution = self.cycle.as_initial(start)
        is_edited = self._differs_from(self.cycle)
        if not is_traced(is_edited) and is_edited:
            raise ValueError(
                "This periodic state was edited, so its means are not those of its cycle. To start "
                "from a changed state, edit the run state.cycle and pass that as initial."
            )
        if is_traced((is_in_season, is_edited)):
            return solution.failed_unless(is_in_season & ~is_edited)
        return solution

    def _differs_from(self, cycle: ClimateRun) -> Bool[Array, ""]:
        """Whether the annual means are not those of the cycle, beyond rounding."""
        saved = Steady(cycle.solution.coefficients, cycle.solution.field_coefficients)
        pairs = map(jax.tree.leaves, as_numpy((self.steady, saved)))
        faults = [
            abs(mean - rows[..., 1:, :].mean(axis=-2)).max()
            > rows.shape[-2] * np.finfo(rows.dtype).eps * abs(rows).max()
            for mean, rows in zip(*pairs, strict=True)
        ]
        return namespace(self.steady, saved).stack(faults).any()

    @property
    def steady(self) -> Steady:
        return Steady(self.coefficients, self.field_coefficients)

    @property
    def batch(self) -> tuple[int, ...]:
        return self.ok.shape

    def states(self) -> tuple[Float[Array, " saved"], Variables]:
        if self.cycle is not None:
            return jax.tree.map(lambda rows: rows[1:], self.cycle.states())
        return _as_states(self.function(_at_rest), as_scalar("time", self.time), self.steady)

    def over_time(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        return values.mean(axis=self.ok.ndim)

    @property
    def held_at(self) -> float:
        return self.time

    def names_of_variables(self) -> tuple[Iterable[str], Iterable[str]]:
        return self.model.equation.kernels, self.field_coefficients

    def quantities(self, t: PyTree, variables: Variables) -> dict[Quantity, tuple[PyTree, ...]]:
        steady = Steady(variables.u, variables.fields)
        return super().quantities(t, variables) | {_at_rest: (t, steady)}


def _at_rest(model: "EnergyBalance", t: Scalar, state: Steady) -> Variables:
    """The variables of a steady state, in which each memory has seen only that state."""
    s = steady_state(model.equation, model.space, t, *state)
    return Variables(state.u, s.memory_coefficients, s.field_coefficients)


@compiled
def _as_states(
    at_rest: Callable[[Scalar, Steady], Variables], t: Scalar, state: Steady
) -> tuple[Float[Array, " 1"], Variables]:
    return jax.tree.map(lambda a: a[None], (t, at_rest(t, state)))
