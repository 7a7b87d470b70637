"""Memory on a grid whose steps differ, where every step has weights of its own.

That costs the square of the number of steps, in time and in memory.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.memory.base import AbstractKernel
from jebm.memory.moments import Times

MOST_STEPS = 5000


def _each_row(row: Callable[[Array], Array], steps: int) -> Float[Array, "steps n"]:
    return jax.lax.map(jax.checkpoint(row), jnp.arange(1, steps + 1), batch_size=8)


def hat_weights(
    kernel: AbstractKernel, times: Times, from_start: bool
) -> Float[Array, "steps steps+1"]:
    """The weight of each state in Ju at each later time, for u linear between the times."""
    weights = _each_row(lambda n: kernel.graded_weights(times, n), len(times) - 1)
    if from_start or (kernel.horizon is None and not kernel.has_mass):
        return weights
    return weights.at[:, 0].add(kernel.mass - weights.sum(axis=1))


def mean_weights(kernel: AbstractKernel, times: Times) -> Float[Array, "steps steps"]:
    """The weight of each step's value in the mean of Ju over each step, for u constant on steps.

    The lags between two steps are spread like a trapezoid, which is three cells of moments.
    """
    t, widths, index = jnp.asarray(times), jnp.asarray(np.diff(times)), jnp.arange(len(times) - 1)

    def row(n: Array) -> Float[Array, " steps"]:
        cell = (n - 2 - index) % len(index)
        own, used = widths[n - 1], index < n - 1
        gap, short, long = (
            t[n - 1] - t[cell + 1],
            jnp.minimum(own, widths[cell]),
            jnp.maximum(own, widths[cell]),
        )
        starts = jnp.concatenate([jnp.zeros(1), gap, gap + short, gap + long])
        spans = jnp.concatenate([own[None], short, long - short, short])
        # The first two cells start at lag zero, so each leads a call of its own.
        mass, first = jnp.hstack(
            [
                kernel.cut_moments(starts[:1], spans[:1], jnp.ones(1, bool)),
                kernel.cut_moments(starts[1:], spans[1:], jnp.tile(used, 3)),
            ]
        )
        (_, level, falling), (rising, _, fallen) = (m[1:].reshape(3, -1) for m in (mass, first))
        earlier = (short / own * (rising + level + falling - fallen))[cell]
        return jnp.where(index == n - 1, mass[0] - first[0], earlier)

    return _each_row(row, len(index))
