"""A kernel applied to a series that is given."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import FINITE, POSITIVE, as_array, as_static, is_traced, require
from jebm.core.tracing import compiled
from jebm.core.warn import warn
from jebm.memory import convolution
from jebm.memory.base import AbstractKernel, Numbers, check_kernel
from jebm.memory.convolution import Rows
from jebm.memory.tracker import lags_needed, mass_on_past

# Without a horizon, this many periods are summed, of which the last few fade out.
_PERIODS, _FADING = 64, 16


@compiled
def _after_constant(kernel: AbstractKernel, rows: Rows, dt: float) -> Rows:
    steps, changes = len(rows), rows - rows[:1]
    weights = kernel.weights(dt, lags_needed(kernel, dt, steps), "trapezoid")
    masses = mass_on_past(kernel, weights, dt, 0.0, steps, from_start=False)
    lagged = convolution.convolve(weights[None], changes, 0, steps)[:, 0]
    return jnp.outer(masses, rows[0]) + weights[0] * changes + lagged


@compiled
def _repeated(kernel: AbstractKernel, rows: Rows, dt: float) -> Rows:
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
