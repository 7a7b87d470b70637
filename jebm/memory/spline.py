"""A kernel of free form."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import POSITIVE, ScalarLike, as_array, as_static
from jebm.memory.base import AbstractKernel, Numbers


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
