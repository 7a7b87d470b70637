"""The times at which a solution is computed."""

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from jebm.core.display import BatchError
from jebm.core.parameters import (
    Domain,
    Module,
    Record,
    Scalar,
    Time,
    as_count,
    as_scalar,
    as_static,
    is_traced,
)


class TimeGrid(Module):
    """The times tₙ = t0 + (t1 − t0) (n / steps)^grading. All four numbers are static."""

    t1: float = eqx.field(static=True)
    steps: int = eqx.field(static=True)
    t0: float = eqx.field(static=True)
    grading: float = eqx.field(static=True)
    # The share of the steps that are graded. The rest go on at the length that those reach.
    _graded_share: float = eqx.field(static=True, repr=False)

    def __init__(self, t1: float, steps: int, t0: float = 0, grading: float = 1) -> None:
        if is_traced(t0):
            raise ValueError(
                "A TimeGrid's t0 must be a plain number; for a traced one, give a grid from zero "
                "to solve(..., start=t0)."
            )
        self.t0 = as_static("t0", t0)
        self.t1 = as_static("t1", t1, Domain(self.t0, strict=True, advice="time runs from t0"))
        self.steps = as_count("steps", steps)
        self.grading = as_static("grading", grading, Domain(1.0))
        self._graded_share = 1.0

    @classmethod
    def graded_then_uniform(
        cls, t1: float, steps: int, t0: float = 0, grading: float = 1, switch: float | None = None
    ) -> "TimeGrid":
        """Graded up to the time `switch` and uniform after it, with no jump in the step.

        By default the graded part covers the share min(2^(−grading), 1 − 1/grading) of the run.
        """
        grid = cls(t1, steps, t0, grading)
        share = min(2**-grid.grading, 1 - 1 / grid.grading)
        if switch is not None:
            switch = as_static("switch", switch, Domain(grid.t0, grid.t1, strict=True))
            share = (switch - grid.t0) / (grid.t1 - grid.t0)
        return grid.changed(_graded_share=grading * share / (1 + (grading - 1) * share) or 1.0)

    @property
    def times(self) -> Float[np.ndarray, " steps+1"]:
        return self.times_at(np.arange(self.steps + 1))

    @property
    def step(self) -> float:
        """The mean step."""
        return (self.t1 - self.t0) / self.steps

    def times_at(self, index: Int[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        # Multiplying before dividing lands exactly on whole years.
        offsets = (self.t1 - self.t0) * index / self.steps
        if self.grading != 1:
            r, knee, share = self.grading, self._graded_share, index / self.steps
            curve = np.where(share < knee, knee * (share / knee) ** r, knee + r * (share - knee))
            offsets = (self.t1 - self.t0) * curve / (knee + r * (1 - knee))
        return np.where(index == self.steps, self.t1, self.t0 + offsets)

    @property
    def start(self) -> float:
        return self.t0

    @property
    def end(self) -> float:
        return self.t1

    @property
    def from_zero(self) -> "TimeGrid":
        return self.changed(t0=0.0, t1=self.t1 - self.t0)

    @property
    def known(self) -> "TimeGrid":
        return self

    @property
    def span(self) -> str:
        return f"{self.t0:g} to {self.t1:g}"

    def starting_at(self, start: Time) -> "Grid":
        """The same steps from another start, which may be traced."""
        if is_traced(start):
            return MovedGrid(self.from_zero, as_scalar("start", start))
        start = as_static("start", start)
        return self.changed(t0=start, t1=start + (self.t1 - self.t0))


class MovedGrid(Record):
    """A grid whose start was traced, and so is an array.

    Once that is one known number, the grid gives its times as a `TimeGrid` does. What needs them
    sooner, such as an annual mean, is refused.
    """

    from_zero: TimeGrid
    start: Scalar

    @property
    def end(self) -> Scalar:
        return self.start + self.from_zero.t1

    @property
    def steps(self) -> int:
        return self.from_zero.steps

    @property
    def step(self) -> float:
        return self.from_zero.step

    @property
    def grading(self) -> float:
        return self.from_zero.grading

    @property
    def _is_known(self) -> bool:
        return not is_traced(self.start) and np.ptp(np.asarray(self.start)) == 0

    @property
    def known(self) -> TimeGrid:
        if not self._is_known:
            raise BatchError(
                "This needs the run's dates as plain numbers, but its start is traced or differs "
                "between members. Use its `time` and its values at those times, or a plain start."
            )
        start = float(np.ravel(self.start)[0])
        return self.from_zero.changed(t0=start, t1=start + self.from_zero.t1)

    @property
    def t0(self) -> float:
        return self.known.t0

    @property
    def t1(self) -> float:
        return self.known.t1

    @property
    def times(self) -> Float[np.ndarray, " steps+1"]:
        return self.known.times

    @property
    def span(self) -> str:
        return self.known.span if self._is_known else f"start to start + {self.from_zero.t1:g}"


Grid = TimeGrid | MovedGrid


def saved_steps(steps: int, save_every: int) -> Int[np.ndarray, " saved"]:
    """The start, every `save_every`-th step and the last."""
    return np.append(np.arange(0, steps, save_every), steps)
