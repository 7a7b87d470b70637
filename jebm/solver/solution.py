"""The result of `solve`, and what it keeps in order to be continued.

The saved steps may be too sparse to go on from, so a solution also has a `Restart`, with its last
steps in full. A run that fails is still returned: `ok` says so, and `message` says when and why.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jebm.core.arrays import as_numpy
from jebm.core.display import Displayed
from jebm.core.parameters import (
    Domain,
    Record,
    Scalar,
    Time,
    as_array,
    is_traced,
    report_ok,
    require,
)
from jebm.memory.convolution import Rows
from jebm.memory.tracker import Averages
from jebm.numerics.matrices import Vector
from jebm.solver.state import Variables, Vectors
from jebm.solver.time_grid import Grid, TimeGrid, saved_steps
from jebm.spaces.base import Space

FAILED_STEP = (
    "blew up at t = {time}, or an iteration failed there: try a shorter step, or check the "
    "equation and the method's arguments"
)


class Advice:
    """What to say of a failure. All advice is equal, so that runs of different methods stack."""

    def __init__(self, text: str) -> None:
        self.text = text

    def __hash__(self) -> int:
        return 0

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Advice)


class Restart(eqx.Module):
    """The end of a run, in full.

    `rows` are the last states, one step apart, and `averages` the exponential recursions.

    A step extrapolates by the trend, which is the change over the step before. A fresh run has to
    predict its first trend, and `correction` is how far such a prediction would miss the true one
    at the end of this run. The next run adds it to its own prediction. With the same equation that
    repeats the unbroken run; with a changed one the first step still keeps its order.
    """

    rows: Rows
    averages: Averages
    correction: Variables


class Resumed(NamedTuple):
    """What a stepper's state adds to a start. It is all traced, since a scan carries it."""

    # Whether no step has come before.
    is_fresh: Bool[Array, ""]
    # Whether the correction is the whole trend, so that no prediction is added to it.
    has_trend: Bool[Array, ""]
    # The further load of the last step.
    load: Vector


class Solution(Record, Displayed):
    """The saved steps of a run. Pass it to `solve` as `initial` to continue it with its memory.

    Attributes:
        coefficients: u in the space's basis, shape `(saved, size)`.
        memory_coefficients: Ju likewise: an array, a dict of them, or `None` without memory.
        ok: False after a non-finite value, a failed iteration or a parameter outside its range,
            or if `SpaceTime` has not resolved the solution. `message` then gives advice.
        space: The space of the run.
        grid: Its time grid.
        iterations: The steps of Newton's method, from `SpaceTime`.
    """

    coefficients: Float[Array, "saved size"]
    memory_coefficients: PyTree
    ok: Bool[Array, ""]
    # The time of the first failed step, or else the end. A NaN here would trip `jax_debug_nans`.
    reached: Scalar = eqx.field(repr=False)
    space: Space
    grid: Grid
    save_every: int = eqx.field(static=True)
    restart: Restart = eqx.field(repr=False)
    # The time since the first of the runs that this one continues began.
    age: float = eqx.field(static=True, repr=False)
    iterations: Array | None = None
    # From a method that solves for all times at once: u at any times after the start.
    expansion: Callable[[Array], PyTree] | None = eqx.field(default=None, repr=False)
    field_coefficients: Vectors = eqx.field(default_factory=dict, repr=False)
    # The last saved row as it was computed, by which an edit of it is seen.
    unedited: Variables | None = eqx.field(default=None, repr=False)
    # The method's `failure`, which `message` fills in.
    failure: Advice = eqx.field(default=Advice(FAILED_STEP), static=True, repr=False)

    @property
    def time(self) -> Float[Array, " saved"]:
        """The saved times, starting with t0."""
        if isinstance(self.grid, TimeGrid):
            return as_array("times", self.times)
        return jnp.add(*jnp.broadcast_arrays(self.grid.start[..., None], self.elapsed))

    @property
    def t(self) -> Float[Array, " saved"]:
        """The same as `time`."""
        return self.time

    @property
    def times(self) -> Float[np.ndarray, " saved"]:
        return self.grid.known.times_at(saved_steps(self.grid.steps, self.save_every))

    @property
    def elapsed(self) -> Float[np.ndarray, " saved"]:
        """The saved times since the start, which are known even if that is traced."""
        return self.grid.from_zero.times_at(saved_steps(self.grid.steps, self.save_every))

    @property
    def end(self) -> Time:
        return self.grid.end

    def with_record_of_end(self) -> "Solution":
        """The solution with a copy of its last row, by which a later run sees an edit of it."""
        last = jax.tree.map(lambda rows: jax.device_put(as_numpy(rows)[-1]), self.variables)
        return dataclasses.replace(self, unedited=last._replace(fields={}))

    def ending_at(self, end: Time) -> "Solution":
        """The same run on a shifted calendar."""
        if is_traced((end, self.grid)) or np.ndim(self.grid.start):
            planned = self.grid.from_zero
            return dataclasses.replace(self, grid=planned.starting_at(end - planned.t1))
        grid = self.grid.known
        grid = grid.changed(t0=grid.t0 + (float(end) - grid.t1), t1=float(end))
        return dataclasses.replace(self, grid=grid)

    def failed_unless(self, is_valid: Bool[Array, ""] | bool) -> "Solution":
        """The solution, as one that failed at its start unless a traced check holds."""
        if is_valid is True:
            return self
        report_ok(jnp.asarray(is_valid))
        reached = jnp.where(is_valid, self.reached, self.grid.start)
        return dataclasses.replace(self, ok=self.ok & is_valid, reached=reached)

    @property
    def failure_time(self) -> Scalar:
        """The time of the first step that failed, or NaN if none did."""
        if is_traced((self.ok, self.reached)):
            return jnp.where(self.ok, jnp.nan, self.reached)
        return jax.device_put(np.where(self.ok, np.nan, self.reached))

    @property
    def message(self) -> str:
        """How the run ended, in words."""
        if is_traced((self.ok, self.reached)):
            return "traced: read `ok` once the values are known"
        return _describe_failure(
            np.where(self.ok, np.nan, self.reached), self.grid.start, self.failure.text
        )

    @property
    def variables(self) -> Variables:
        """What was saved, for an equation whose kernels are a dict."""
        return Variables(self.coefficients, self.memory_coefficients, self.field_coefficients)

    def __repr__(self) -> str:
        span = f"t from {self.grid.span}"
        return f"Solution({self.space}, {span}, {len(self.elapsed)} saved steps, {self.message})"

    def _at(self, x: ArrayLike, t: ArrayLike | None, gradient: bool) -> PyTree:
        coefficients = self.coefficients
        if t is not None:
            if self.expansion is None:
                raise ValueError(
                    "Only SpaceTime can be evaluated at any t; other methods have solution.t."
                )
            if not is_traced(self.grid):
                require("t", t, Domain(self.grid.t0, self.grid.t1))
            rows = self.expansion(jnp.ravel(jnp.asarray(t, dtype=float)) - self.grid.start)
            coefficients = jax.tree.map(lambda a: a.reshape(*np.shape(t), -1), rows)
        return jax.tree.map(lambda a: self.space.evaluate(a, x, gradient), coefficients)

    def evaluate(
        self, x: Float[ArrayLike, "..."], t: Float[ArrayLike, "..."] | None = None
    ) -> PyTree:
        """u at the points `x` and the saved times, or for `SpaceTime` any times `t`.

        The shape is `(times, points)`. A system gives a dict.
        """
        return self._at(x, t, gradient=False)

    def gradient(
        self, x: Float[ArrayLike, "..."], t: Float[ArrayLike, "..."] | None = None
    ) -> PyTree:
        """The gradient of u likewise, as `s.grad` defines it."""
        return self._at(x, t, gradient=True)


def _describe_failure(times: Float[np.ndarray, " *batch"], start: ArrayLike, failure: str) -> str:
    failed = ~np.isnan(times)
    if not failed.any():
        return "ok"
    first = times[failed].min()
    members = f"{failed.sum()} of {failed.size} members failed; the first " if times.ndim else ""
    if first <= np.broadcast_to(start, times.shape)[times == first].min():
        return (
            f"{members}failed at the start: a parameter, a time or the initial state is out of "
            f"range, a normalised kernel has no mass, or the run that it continues had failed"
        )
    return members + failure.format(time=f"{first:.10g}")
