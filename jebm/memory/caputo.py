"""The past part of Alikhanov's L2-1σ formula, as a sum of exponentials.

s^(−α)/Γ(1−α) is the integral of (sin πα/π) λ^(α−1) e^(−λs) over the rates λ. The trapezoid rule
in x, where λ = exp(x − e^(−x)), gives a few dozen rates, each of which forgets by a recursion.
The rates do not depend on α, so the sum is differentiable in it. Each step enters through its own
length alone, so no digits are lost when the first steps are tiny.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import Scalar, ScalarLike
from jebm.memory.moments import decay_moments

PerTerm = Float[Array, "terms 1"]

# The sum keeps its tolerance down to this order.
_LEAST_ORDER = 0.01


class Forgetting(NamedTuple):
    """How the weighted integrals of u′ take in the step before the present one, and what they add.

    On that step u′ is its mean slope plus the bend, the rise to the present step's slope, spread
    linearly. So the integrals become decay · old + sloped · slope + bent · bend.
    """

    decay: PerTerm
    sloped: PerTerm
    bent: PerTerm
    weights: PerTerm


class ExponentialSum(NamedTuple):
    rates: PerTerm
    weights: PerTerm

    @classmethod
    def of(
        cls, order: Scalar, shortest: float, longest: float, tolerance: float
    ) -> "ExponentialSum":
        """Good to a relative `tolerance` at lags from `shortest` to `longest`."""
        digits = -math.log(tolerance)
        spacing = math.pi**2 / (digits + 4)
        x = np.arange(
            -math.log(digits / _LEAST_ORDER),
            math.log((digits + 4) * longest / shortest) + spacing,
            spacing,
        )
        logs = (x - np.exp(-x) - math.log(longest))[:, None]
        weights = (
            jnp.sin(jnp.pi * order)
            / jnp.pi
            * jnp.exp(order * logs)
            * spacing
            * (1 + np.exp(-x))[:, None]
        )
        slowest = math.log(tolerance * 1e-3 / longest)
        return cls(jnp.asarray(np.exp(np.maximum(logs, slowest))), weights)

    def forgetting(
        self, previous: ScalarLike, present: ScalarLike, reach: ScalarLike
    ) -> Forgetting:
        """For steps of these lengths, at the time `reach` into the present one."""
        z = self.rates * previous
        mass, first = decay_moments(z)
        bent = 2 * previous / (previous + present) * (mass / 2 - first) / self.rates
        return Forgetting(
            jnp.exp(-z), mass / self.rates, bent, self.weights * jnp.exp(-self.rates * reach)
        )
