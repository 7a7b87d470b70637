"""A kernel plus a broken line, whose derivative is that with respect to the kernel at each lag."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jebm.core.parameters import Scalar
from jebm.memory import moments
from jebm.memory.base import AbstractKernel
from jebm.memory.moments import Cells, Moments, Rule, Times


class Perturbed(AbstractKernel):
    """`kernel` plus the line through `heights` at even lags from zero to `reach`.

    It is normalised if the kernel is, so that mass added at one lag is taken from all.
    """

    kernel: AbstractKernel
    heights: Float[Array, " points"]
    reach: float = eqx.field(static=True)

    def __init__(self, kernel: AbstractKernel, reach: float, points: int) -> None:
        kernel.require_mass("for a derivative at each lag")
        self.kernel, self.reach, self.heights = kernel, reach, jnp.zeros(points)
        self.set_common(1, kernel.horizon)
        self.is_normalized = kernel.is_normalized

    @property
    def lags(self) -> Float[np.ndarray, " points"]:
        return np.linspace(0, self.reach, len(self.heights))

    def _line(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.interp(lag, jnp.asarray(self.lags), self.heights, right=0.0)

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return self.kernel(lag) + self._line(lag)

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        return self._line_moments(starts, widths) + self.kernel.multiplier * self.kernel.moments(
            starts, widths
        )

    def _line_moments(self, starts: Cells, widths: Cells) -> Moments:
        return moments.of_any_density(self._line, starts, widths)

    def point_mass_lag(self) -> Scalar | None:
        return self.kernel.point_mass_lag()

    def whole_mass(self) -> Scalar:
        return self.kernel.mass + jnp.trapezoid(self.heights, jnp.asarray(self.lags))

    # The kernel may be a delay, which has only weights. So the two parts' weights are added.
    def unscaled_weights(self, step: float, reach: float, rule: Rule) -> Float[Array, " lags"]:
        starts, widths = moments.cells(reach, step)
        line = moments.product_weights(self._line_moments(starts, widths), widths / step, rule)
        return line + self.kernel.weights(step, len(line) - 1, rule)

    def graded_weights(self, times: Times, n: Int[Array, ""]) -> Float[Array, " steps+1"]:
        cut = functools.partial(moments.within, self._line_moments, self.horizon)
        line = moments.graded_weights(cut, times, n)
        return (line + self.kernel.graded_weights(times, n)) * self.multiplier
