"""The history sums Σᵢ₌₁ wᵢ uⁿ⁻ⁱ of some kernels, over states that are already known.

A state is a row of coefficients. The past before a run is constant before its oldest row, so each
sum has two parts: that constant times the kernel's mass, and a convolution with the departures from
it, by FFT. The sums over the rows that the loop itself produces are in blocks.py.
"""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

Weights = Float[Array, "kernels lags+1"]
Rows = Float[Array, "rows size"]
Sums = Float[Array, "steps kernels size"]


def first_weights(weights: Weights, count: int) -> Float[Array, "kernels count"]:
    """The weights of the first `count` lags, with zero at lag zero and beyond the last."""
    lagged = weights[:, 1:count]
    return jnp.pad(lagged, ((0, 0), (1, count - 1 - lagged.shape[1])))


def convolve(weights: Weights, rows: Rows, first: int, steps: int) -> Sums:
    """What `rows` add to `steps` steps, of which the first is at position `first` among them."""
    from scipy.fft import next_fast_len

    weights = first_weights(weights, min(weights.shape[1], first + steps))
    # The shortest circular convolution in which nothing wraps around into the wanted steps.
    unaliased = max(first + steps, len(rows) + weights.shape[1] - first)
    length = next_fast_len(unaliased, real=True)
    spectra = jnp.fft.rfft(weights, length)[:, None] * jnp.fft.rfft(rows.T, length)[None]
    return jnp.fft.irfft(spectra, length)[:, :, first : first + steps].transpose(2, 0, 1)


class Convolution(eqx.Module):
    """Weights with the past of a run.

    `rows` end with the initial state, and the past is constant before the first of them. `masses`
    has the mass of each kernel that falls on a defined past, at each step from the initial one.
    """

    weights: Weights
    masses: Float[Array, "steps kernels"]
    rows: Rows

    @property
    def lags(self) -> int:
        return self.weights.shape[1] - 1

    def direct(self, rows: Rows, index: int | Int[Array, ""]) -> Float[Array, "kernels size"]:
        """The sum at step `index`, given all known rows before that step."""
        rows, oldest = rows[max(0, len(rows) - self.lags) :], self.rows[:1]
        constant = (self.masses[index] - self.weights[:, 0])[:, None] * oldest
        return constant + self.weights[:, len(rows) : 0 : -1] @ (rows - oldest)

    def constant_share(self, steps: int) -> Float[Array, "steps kernels"]:
        """The weight with which the past, taken as constant, enters each of the run's steps."""
        tails = lax.cumsum(self.weights.T, reverse=True)
        reaching = jnp.pad(tails[1 : steps + 1], ((0, max(0, steps - self.lags)), (0, 0)))
        return reaching + (self.masses[1 : steps + 1] - tails[:1])

    def departures(self, steps: int) -> Sums | None:
        """What the past's departures from that constant add to the first steps."""
        if len(self.rows) == 1:
            return None
        changes = self.rows - self.rows[:1]
        return convolve(self.weights, changes, len(changes), min(steps, self.lags))

    def all_sums(self, rows: Rows) -> Sums:
        """The sum at every step of a run whose own `rows` are known."""
        steps, oldest = len(rows), self.rows[:1]
        constant = self.masses[1 : steps + 1] - self.weights[None, :, 0]
        sums = jnp.tensordot(constant, oldest[0], 0)
        if not self.lags:
            return sums
        changes = jnp.concatenate([self.rows, rows]) - oldest
        return sums + convolve(self.weights, changes, len(self.rows), steps)
