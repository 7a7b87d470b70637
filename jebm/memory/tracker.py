"""The values Ju of kernels along a run with a uniform step, and along a given series.

A sum of exponentials needs no history, since each term is a moving average with an exact
`Recursion`. Any other kernel is a weighted sum of earlier states, and one `Convolution` holds the
weights of all those. A `Tracker` sorts a run's kernels into the two kinds, and gives every Ju.

`convolve` applies the same weights to a series that is known beforehand, by one FFT.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.messages import warn
from jebm.core.parameters import (
    FINITE,
    POSITIVE,
    as_array,
    as_static,
    is_traced,
    require,
    steps_to_cover,
)
from jebm.memory import convolution, moments
from jebm.memory.base import AbstractKernel, Numbers, check_kernel
from jebm.memory.convolution import Convolution, Rows
from jebm.memory.moments import Rule
from jebm.numerics.matrices import Vector
from jebm.staging.capture import compiled

Kernels = dict[str, AbstractKernel]
# Ju of each kernel, by its name.
Remembered = dict[str, Vector]
Averages = dict[str, Float[Array, "terms size"]]

# For a periodic series and a kernel without a horizon, this many periods are summed, of which the
# last few fade out.
_PERIODS, _FADING = 64, 16


class Past(eqx.Module):
    """What came before a run. The state was constant before the oldest row.

    `rows` are one step apart and end with the initial state. `averages` are the states of the
    exponential recursions, where an earlier run left them. `age` counts the steps since kernels
    that start at t0 started.
    """

    rows: Rows
    averages: Averages
    age: float = eqx.field(static=True, default=0.0)
    # The prognostic fields, as far as they are known.
    fields: dict[str, Float[Array, " size"]] = eqx.field(default_factory=dict)


def lags_needed(kernel: AbstractKernel, step: float, age: float) -> int:
    """How many steps back `kernel` reaches once a run is `age` steps old."""
    if kernel.horizon is None:
        return steps_to_cover(age, 1.0)
    return steps_to_cover(kernel.horizon, step)


class Recursion(NamedTuple):
    """The exact update of exponential moving averages when u is linear over a step."""

    relaxation: Float[Array, "terms 1"]
    response: Float[Array, "terms 1"]
    amplitude: Float[Array, "terms 1"]

    @classmethod
    def of(cls, kernel: AbstractKernel, step: float, rule: Rule) -> "Recursion":
        terms = kernel.recursion_terms()
        assert terms is not None
        timescale, amplitude = terms
        mass, first = moments.decay_moments(step / timescale[:, None])
        return cls(mass, mass - first if rule == "trapezoid" else mass, amplitude[:, None])

    def advance(
        self, average: Float[Array, "terms size"], old: Vector, new: Vector
    ) -> Float[Array, "terms size"]:
        return average + self.relaxation * (old[None] - average) + self.response * (new - old)[None]

    def replay(self, rows: Rows) -> Float[Array, "terms size"]:
        """The averages after these states, before which the state was constant."""
        average = jnp.tile(rows[0], (len(self.amplitude), 1))
        if len(rows) == 1:
            return average
        return jax.lax.scan(
            lambda average, pair: (self.advance(average, *pair), None),
            average,
            (rows[:-1], rows[1:]),
        )[0]


class Tracker:
    """Exponential kernels by recursion, and all others by one convolution."""

    def __init__(
        self,
        kernels: Kernels,
        past: Past,
        step: float,
        steps: int,
        rule: Rule,
        from_start: str | None = None,
    ) -> None:
        """The kernel named `from_start` sees no past before the run, whatever its kind."""
        self._recursions = {
            name: Recursion.of(kernel, step, rule)
            for name, kernel in kernels.items()
            if kernel.is_recursive
        }
        self.averages = {
            name: past.averages[name] if name in past.averages else recursion.replay(past.rows)
            for name, recursion in self._recursions.items()
        }
        if from_start in self.averages:
            self.averages[from_start] = jnp.zeros_like(self.averages[from_start])
        convolved = {name: k for name, k in kernels.items() if name not in self._recursions}
        self._names = list(convolved)
        # One step more than the run, so that its end can look ahead.
        lags = max(
            (lags_needed(k, step, past.age + steps + 1) for k in convolved.values()), default=0
        )
        weights = [kernel.weights(step, lags, rule) for kernel in convolved.values()]
        masses = [
            mass_on_past(kernel, w, step, past.age, steps + 2, name == from_start)
            for (name, kernel), w in zip(convolved.items(), weights, strict=True)
        ]
        self.convolution = Convolution(
            jnp.asarray(weights, float).reshape(len(convolved), lags + 1),
            jnp.asarray(masses, float).reshape(len(convolved), steps + 2).T,
            past.rows[-(lags + 1) :],
        )
        # The weight of the newest state in each Ju.
        self.present = {name: w[0] for name, w in zip(convolved, weights, strict=True)}
        self.present |= {n: jnp.sum(r.amplitude * r.response) for n, r in self._recursions.items()}

    def advance(self, averages: Averages, old: Vector, new: Vector) -> Averages:
        return {n: r.advance(averages[n], old, new) for n, r in self._recursions.items()}

    def values(
        self, averages: Averages, row: Vector, lagged: Float[Array, "kernels size"]
    ) -> Remembered:
        """Ju of every kernel at the state `row`, given the `lagged` sums over all earlier ones."""
        values = {n: (r.amplitude * averages[n]).sum(0) for n, r in self._recursions.items()}
        for name, earlier in zip(self._names, lagged, strict=True):
            values[name] = earlier + self.present[name] * row
        return values


def mass_on_past(
    kernel: AbstractKernel,
    weights: Float[Array, " lags+1"],
    step: float,
    age: float,
    count: int,
    from_start: bool,
) -> Float[Array, " count"]:
    """The mass of `kernel` that falls on a defined past, at each of the next `count` steps."""
    if kernel.horizon is not None and not from_start:
        return jnp.full(count, weights.sum())
    if kernel.has_mass and not from_start:
        return jnp.full(count, kernel.mass)
    # The kernel started `age` steps ago, which is a fraction if the step has changed since.
    whole = math.floor(age)
    lags = max(whole + count, lags_needed(kernel, step, 0))
    mass = kernel.weights(step, lags, "rectangle")[: whole + count]
    before = jnp.pad(jnp.cumsum(mass), (1, 0))[whole : whole + count]
    return before + (age - whole) * mass[whole:]


@compiled
def _after_constant(kernel: AbstractKernel, rows: Rows, dt: float) -> Rows:
    """Ju along a series whose past is its first value."""
    steps, changes = len(rows), rows - rows[:1]
    weights = kernel.weights(dt, lags_needed(kernel, dt, steps), "trapezoid")
    masses = mass_on_past(kernel, weights, dt, 0.0, steps, from_start=False)
    lagged = convolution.convolve(weights[None], changes, 0, steps)[:, 0]
    return jnp.outer(masses, rows[0]) + weights[0] * changes + lagged


@compiled
def _repeated(kernel: AbstractKernel, rows: Rows, dt: float) -> Rows:
    """Ju along one period of a series, with the weights of all earlier periods folded onto it."""
    steps = len(rows)
    weights = kernel.weights(dt, lags_needed(kernel, dt, _PERIODS * steps), "trapezoid")
    if kernel.horizon is None:
        # What a smooth fade leaves of a tail is smooth too, so it sees only the series' mean.
        # A sharp cut would leave an error in every harmonic.
        periods = jnp.arange(len(weights), dtype=float) / steps
        weights *= jax.scipy.special.ndtr((_PERIODS - _FADING / 2 - periods) / 1.15)
    folded = jnp.pad(weights, (0, -len(weights) % steps)).reshape(-1, steps).sum(axis=0)
    response = jnp.fft.rfft(folded)
    if kernel.horizon is None:
        response += jnp.where(jnp.arange(len(response)) == 0, kernel.mass - folded.sum(), 0)
    return jnp.fft.irfft(response[:, None] * jnp.fft.rfft(rows, axis=0), steps, axis=0)


@compiled
def _far_roughness(kernel: AbstractKernel, period: float) -> Float[Array, ""]:
    """The share of the mass that lies in features shorter than a period, where the sum fades."""
    masses = kernel.weights(period / 2, 2**13, "rectangle")[:-1]
    rough = jnp.diff(masses[2 * (_PERIODS - _FADING) - 8 :], 8) / 2**8
    return jnp.abs(rough).sum() / jnp.abs(masses).sum()


def convolve(
    kernel: AbstractKernel, values: Numbers, dt: float, periodic: bool = False
) -> Float[Array, "steps ..."]:
    """∫ K(s) u(t − s) ds at each time of a series u, which is taken as linear between its values.

    Args:
        kernel: K. If it has neither a horizon nor a known mass, it starts with the series.
        values: The series, along the first axis. Before it, u is its first value.
        dt: The time between two values, in the unit of the kernel's lags.
        periodic: Whether the series is one period, and its own past. Do not repeat the first
            value at the end.
    """
    check_kernel("kernel", kernel)
    dt, series = as_static("dt", dt, POSITIVE), as_array("values", values)
    if not series.ndim or not len(series):
        raise ValueError(f"values must be a series along its first axis, but is {values!r}.")
    require("values", series, FINITE)
    if periodic:
        kernel.require_mass("for a periodic series")
        with jax.ensure_compile_time_eval():
            unbounded = kernel.horizon is None and not is_traced(kernel)
            if unbounded and np.asarray(_far_roughness(kernel, dt * len(series))) > 1e-5:
                warn(
                    f"The kernel has sharp features more than {_PERIODS - _FADING} periods back, "
                    f"which see only the mean of the series. Give it a horizon."
                )
    rows = series.reshape(len(series), math.prod(series.shape[1:]))
    result = (_repeated if periodic else _after_constant)(kernel, rows, dt).reshape(series.shape)
    if kernel.is_normalized and not is_traced(result) and not np.isfinite(result).all():
        kernel.require_normalizable()
    return result
