"""The gamma kernel.

JAX's incomplete gamma function has no second derivative in the shape, and its differences cancel
over narrow cells. So the moments come from a series near lag zero and quadrature elsewhere.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, Float

from jebm.core.parameters import POSITIVE, Domain, Scalar, ScalarLike, as_scalar
from jebm.memory import laplace
from jebm.memory.base import AbstractKernel
from jebm.memory.laplace import Rational
from jebm.memory.moments import Cells, Moments

# As a function of √(lag / scale) the density is a bell, which is below rounding this far out.
_BELL = 6.5
_MOST_STAGES = 100


class Gamma(AbstractKernel):
    """K(s) = amplitude · s^(shape − 1) e^(−s / scale) / (Γ(shape) scale^shape).

    Its mean lag is shape · scale. A shape of one is an exponential, a smaller one puts more weight
    on the recent past, and a larger one is a delay with some spread.
    """

    shape: Scalar
    scale: Scalar

    def __init__(
        self,
        shape: ScalarLike,
        scale: ScalarLike,
        amplitude: ScalarLike = 1,
        horizon: float | None = None,
    ) -> None:
        self.shape = as_scalar("shape", shape)
        self.scale = as_scalar("scale", scale)
        self.set_common(amplitude, horizon)

    def ranges(self) -> dict[str, Domain]:
        return {"shape": POSITIVE, "scale": POSITIVE}

    def whole_mass(self) -> Scalar:
        return jnp.ones(())

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        x = lag / self.scale
        return jnp.exp(xlogy(self.shape - 1, x) - x - gammaln(self.shape)) / self.scale

    def _series(self, lag: Float[Array, " cells"], power: int) -> Float[Array, " cells"]:
        """The integral of (s / scale)^power times the density, up to a lag of at most the scale."""
        n, order = np.arange(19.0, -1, -1), self.shape + power
        x = jnp.where(lag > 0, lag, self.scale) / self.scale
        series = jnp.polyval(np.array([1 / math.gamma(i + 1) for i in n]) / (order + n), -x)
        return jnp.where(lag > 0, jnp.exp(order * jnp.log(x) - gammaln(self.shape)) * series, 0.0)

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        starts, widths = jnp.asarray(starts), jnp.asarray(widths)
        # Where a cell is cut does not change its integral, so the cuts need no derivatives.
        shape, scale = jax.lax.stop_gradient((self.shape, self.scale))
        near = starts < jnp.minimum(widths, scale)
        cut = jnp.where(near, jnp.minimum(scale - starts, widths), 0.0)
        ends = (jnp.where(near, starts, 0.0), jnp.where(near, starts + cut, 0.0))
        mass, first = (self._series(ends[1], p) - self._series(ends[0], p) for p in (0, 1))

        low, high = (scale * jnp.maximum(jnp.sqrt(shape) + d, 0) ** 2 for d in (-_BELL, _BELL))
        begin, end = (jnp.clip(lag - starts, cut, widths) for lag in (low, high))
        root = jnp.sqrt(starts + begin)
        span = (end - begin) / (root + jnp.sqrt(starts + end))
        nodes, weights = np.polynomial.legendre.leggauss(48)
        rise = jnp.outer((nodes + 1) / 2, span)
        roots = root[None] + rise
        parts = jnp.outer(weights, span) * roots * self.density(roots**2)
        offsets = begin[None] + rise * (root[None] + roots)
        first = self.scale * first - starts * mass + (parts * offsets).sum(axis=0)
        return jnp.stack([mass + parts.sum(axis=0), first / widths])

    def rational_transform(self, speed: float) -> Rational:
        """(1 + scale · λ)^(−shape), as a chain of exponentials and a mixture for the remainder."""
        from scipy.special import roots_sh_jacobi

        scale, (stages, rest) = float(self.scale), divmod(float(self.shape), 1)
        if stages > _MOST_STAGES:
            reach = 2.0 ** math.ceil(math.log2(scale * (math.sqrt(stages) + _BELL) ** 2))
            return laplace.over_window(self, reach, speed)
        if min(rest, 1 - rest) < 1e-9 and stages + rest > 0.5:
            stages, fractions, shares = round(stages + rest) - 1, np.ones(1), np.ones(1)
        else:
            # The mixture's timescales are the scale times a Beta(rest, 1 − rest) variable.
            count = min(200, 12 + math.ceil(8 * math.sqrt(scale * speed)))
            with np.errstate(invalid="ignore", divide="ignore"):
                fractions, shares = roots_sh_jacobi(count, 0, rest)
        masses = shares / shares.sum() * float(self.mass)
        transform = laplace.of_exponentials(1 / (scale * fractions), masses)
        for _ in range(int(stages)):
            a, b, c = transform
            a = np.block([[a, np.zeros((len(b), 1))], [c / scale, -1 / scale]])
            transform = Rational(a, np.append(b, 0), np.append(0 * c, 1))
        return transform
