"""Kernels whose shape is free, for asking what shape the data or an output favour.

`SplineKernel` has a shape that a fit can learn. `Perturbed` adds a broken line of zero height to
any kernel, so that a derivative in the line's heights is one in the kernel at each lag.
"""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jebm.core.parameters import POSITIVE, Scalar, ScalarLike, as_array, as_static
from jebm.memory import moments
from jebm.memory.base import AbstractKernel, Numbers
from jebm.memory.kernels import Kernel
from jebm.memory.moments import Cells, Moments, Rule, Times
from jebm.memory.transform import Filon, Transform, of_sum


class SplineKernel(AbstractKernel):
    """K(s) = amplitude · exp(a cubic B-spline in s), a positive kernel whose shape can be fitted.

    Pass a multiple of `roughness()` as the `penalty` of `fit`. The kernel without roughness is an
    exponential or, with a `resolution`, a power of the lag.

    Args:
        coefficients: Four or more. They are close to log K at evenly spaced knots.
        amplitude: A factor on the whole.
        horizon: The longest lag. It is required.
        resolution: If given, the knots are evenly spaced in log(s + resolution), which suits
            kernels that span many timescales.
    """

    coefficients: Float[Array, " knots"]
    resolution: float | None = eqx.field(static=True)

    def __init__(
        self,
        coefficients: Numbers,
        amplitude: ScalarLike = 1,
        horizon: float | None = None,
        resolution: float | None = None,
    ) -> None:
        self.coefficients = as_array("coefficients", coefficients)
        if self.coefficients.ndim != 1 or len(self.coefficients) < 4:
            raise ValueError("coefficients must be a list of four or more numbers.")
        self.set_common(amplitude, horizon)
        self.require_mass("to place its knots")
        self.resolution = (
            None if resolution is None else as_static("resolution", resolution, POSITIVE)
        )

    def roughness(self) -> Float[Array, " knots-2"]:
        """The second differences of the coefficients."""
        return jnp.diff(self.coefficients, 2)

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        assert self.horizon is not None
        if self.resolution is None:
            share = lag / self.horizon
        else:
            share = jnp.log1p(lag / self.resolution) / np.log1p(self.horizon / self.resolution)
        knots = np.arange(len(self.coefficients)) - 1.0
        position = share.reshape(-1, 1) * (len(knots) - 3)
        distance = jnp.abs(position - knots[None])
        basis = (jnp.maximum(2 - distance, 0) ** 3 - 4 * jnp.maximum(1 - distance, 0) ** 3) / 6
        return jnp.exp(basis @ self.coefficients).reshape(lag.shape)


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

    def transform(self) -> Transform:
        edges = np.maximum(self.lags, 1e-9 * self.reach)
        line = Filon.of(Kernel(self._line, horizon=self.reach), edges)
        return Partial(of_sum, (self.kernel.transform(), line), self.multiplier)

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
