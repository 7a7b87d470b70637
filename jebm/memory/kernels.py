"""The kernels with a formula, and the one that wraps any function.

A new kernel goes here; the docstring of this folder's `__init__.py` lists the steps. Each class
gives its `density`, and most also give their `moments` in closed form. A closed form is a
difference of two integrals, which cancels over a narrow cell. The density is smooth over such a
cell, so Gauss's rule takes over there.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln, xlogy
from jax.tree_util import Partial
from jaxtyping import Array, Float, Int

from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Scalar,
    ScalarLike,
    as_array,
    as_function,
    as_scalar,
    real,
    steps_to_cover,
)
from jebm.memory import laplace, moments, transform
from jebm.memory.base import AbstractKernel, Numbers, Terms
from jebm.memory.laplace import Rational
from jebm.memory.moments import Cells, Moments, Rule, Times
from jebm.memory.transform import Filon, Transform

# As a function of √(lag / scale), the gamma density is a bell that is below rounding this far out.
_BELL = 6.5
# Up to this shape, the gamma kernel's transform is a chain of exponentials.
_MOST_STAGES = 100


class Gaussian(AbstractKernel):
    """K(s) = amplitude · exp(−(s − center)² / (2 width²)): a delay with some spread."""

    center: Scalar
    width: Scalar

    def __init__(
        self,
        center: ScalarLike,
        width: ScalarLike,
        amplitude: ScalarLike = 1,
        horizon: float | None = None,
    ) -> None:
        self.center = as_scalar("center", center)
        self.width = as_scalar("width", width)
        self.set_common(amplitude, horizon)

    def ranges(self) -> dict[str, Domain]:
        return {"center": self.lag_domain(), "width": POSITIVE}

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-0.5 * ((lag - self.center) / self.width) ** 2)

    def _mass_beyond(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return math.sqrt(math.pi / 2) * self.width * erfc(distance / (math.sqrt(2) * self.width))

    def whole_mass(self) -> Scalar:
        return self._mass_beyond(-self.center)

    def smooth_over(self) -> Scalar:
        return self.width

    def lags_to_show(self) -> float:
        return float(self.center + 4 * self.width)

    def transform(self) -> Transform:
        edges = self.center + self.width * np.linspace(-8, 8, 21)
        return Filon.of(self, jnp.clip(edges, 1e-9 * self.width, self.horizon))

    def rational_transform(self, speed: float) -> Rational:
        # A power of two, so that nearby kernels share a compiled program.
        reach = 2.0 ** math.ceil(math.log2(self.center + 8 * self.width))
        return laplace.over_window(self, reach, speed)

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        ends = (jnp.asarray(starts), jnp.asarray(starts + widths))
        # Each cell is measured in its own tail, where the masses are small and do not cancel.
        side = jnp.where(starts < self.center, -1.0, 1.0)
        near, far = (self._mass_beyond(side * (e - self.center)) for e in ends)
        mass = side * (near - far)
        first = (self.center - starts) * mass - self.width**2 * (
            self.density(ends[1]) - self.density(ends[0])
        )
        smooth = self.width > widths
        exact = jnp.stack([mass, first / widths])
        return moments.gauss_or_exact(self.density, starts, widths, smooth, exact)


class PowerLaw(AbstractKernel):
    """K(s) = amplitude · s^(order − 1) / Γ(order): the fractional integral of that order."""

    order: Scalar

    def __init__(
        self, order: ScalarLike, amplitude: ScalarLike = 1, horizon: float | None = None
    ) -> None:
        self.order = as_scalar("order", order)
        self.set_common(amplitude, horizon)

    def ranges(self) -> dict[str, Domain]:
        return {"order": POSITIVE}

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return lag ** (self.order - 1) * jnp.exp(-gammaln(self.order))

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        def primitive(lag: Array, order: Array) -> Array:
            logarithm = jnp.log(jnp.where(lag > 0, lag, 1.0))
            return jnp.where(lag > 0, jnp.exp(order * logarithm - gammaln(order + 1)), 0.0)

        near, far, order = jnp.asarray(starts), jnp.asarray(starts + widths), self.order
        rise = (primitive(far, order + 1) - primitive(near, order + 1)) / widths
        exact = jnp.stack(
            [primitive(far, order) - primitive(near, order), primitive(far, order) - rise]
        )
        return moments.gauss_or_exact(self.density, starts, widths, near >= widths, exact)


class Exponential(AbstractKernel):
    """K(s) = amplitude · e^(−s / timescale) / timescale. Arrays give a sum of such terms.

    Without a horizon an exact recursion replaces the history, so long memory costs nothing.
    """

    timescale: Float[Array, " *terms"]
    amplitude: Float[Array, " *#terms"]

    def __init__(
        self, timescale: Numbers, amplitude: Numbers = 1, horizon: float | None = None
    ) -> None:
        self.timescale = as_array("timescale", timescale)
        self.set_common(as_array("amplitude", amplitude), horizon)
        shape = self.timescale.shape
        if len(shape) > 1 or 0 in shape or self.amplitude.shape not in ((), shape):
            raise ValueError(
                f"timescale must be a number or a list, and amplitude a number or a list as long, "
                f"but their shapes are {shape} and {self.amplitude.shape}."
            )

    def ranges(self) -> dict[str, Domain]:
        shares = {"amplitude": NON_NEGATIVE} if self.is_normalized else {}
        return {"timescale": POSITIVE, **shares}

    def _terms(self) -> tuple[Terms, Terms]:
        timescale = jnp.atleast_1d(self.timescale)
        return timescale, jnp.broadcast_to(self.amplitude, timescale.shape)

    def multiplier_for(self, mass: Scalar) -> Scalar:
        return super().multiplier_for(mass) if self.is_normalized else jnp.ones(())

    def whole_mass(self) -> Scalar:
        return self._terms()[1].sum()

    def recursion_terms(self) -> tuple[Terms, Terms] | None:
        if self.horizon is not None:
            return None
        timescale, amplitude = self._terms()
        return timescale, amplitude * self.multiplier

    def smooth_over(self) -> Float[Array, " *terms"]:
        return self.timescale

    def lags_to_show(self) -> float:
        return 5 * float(np.max(self.timescale))

    def transform(self) -> Transform:
        timescale, amplitude = self._terms()
        masses = amplitude * self.multiplier
        return Partial(transform.of_exponentials, timescale, masses, self.horizon)

    def rational_transform(self, speed: float) -> Rational:
        timescale, amplitude = map(np.asarray, self._terms())
        return laplace.of_exponentials(1 / timescale, amplitude * float(self.multiplier))

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        timescale, amplitude = self._terms()
        return jnp.exp(-jnp.tensordot(lag, 1 / timescale, 0)) @ (amplitude / timescale)

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        timescale, amplitude = self._terms()
        remaining = jnp.exp(-jnp.outer(starts, 1 / timescale))
        return (
            moments.decay_moments(jnp.outer(widths, 1 / timescale)) * remaining[None]
        ) @ amplitude


class HeavyTail(AbstractKernel):
    """K(s) = amplitude · (a/T) (1 + s/T)^(−1−a), with T the timescale and a the exponent."""

    timescale: Scalar
    exponent: Scalar

    def __init__(
        self,
        timescale: ScalarLike,
        exponent: ScalarLike,
        amplitude: ScalarLike = 1,
        horizon: float | None = None,
    ) -> None:
        self.timescale = as_scalar("timescale", timescale)
        self.exponent = as_scalar("exponent", exponent)
        self.set_common(amplitude, horizon)

    def ranges(self) -> dict[str, Domain]:
        return {"timescale": POSITIVE, "exponent": POSITIVE}

    def whole_mass(self) -> Scalar:
        return jnp.ones(())

    def smooth_over(self) -> Scalar:
        return self.timescale

    def lags_to_show(self) -> float:
        return 5 * float(self.timescale)

    def transform(self) -> Transform:
        last = 30.0 if self.horizon is None else jnp.log1p(self.horizon / self.timescale)
        # The density falls by e over a share of the timescale that shrinks with the exponent.
        first = 1e-9 / (1 + self.exponent)
        return Filon.of(self, self.timescale * jnp.expm1(first + last * np.linspace(0, 1, 97) ** 2))

    def rational_transform(self, speed: float) -> Rational:
        # A heavy tail is a mixture of exponentials whose rates have a gamma distribution.
        a = float(self.exponent)
        spacing = 0.6 / max(1.0, a**0.5)
        scaled = a * np.exp(np.arange(-min(20, 12 / a + 6 / a**0.5), math.log(1 + 30 / a), spacing))
        shares = spacing * np.exp(a * np.log(scaled) - scaled - math.lgamma(a))
        shares[0] += 1 - shares.sum()
        return laplace.of_exponentials(scaled / float(self.timescale), shares * float(self.mass))

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        decay = jnp.exp(-(1 + self.exponent) * jnp.log1p(lag / self.timescale))
        return self.exponent / self.timescale * decay

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        a, origin = self.exponent, self.timescale + starts
        remaining = jnp.exp(-a * jnp.log1p(starts / self.timescale))
        span = jnp.log1p(widths / origin)
        # (eᶻ − 1)/z by its series near z = 0, which is the exponent one.
        z = (1 - a) * span
        near = jnp.abs(z) < 1e-3
        safe = jnp.where(near, 1.0, z)
        growth = jnp.where(near, 1 + z / 2 + z**2 / 6 + z**3 / 24, jnp.expm1(safe) / safe)
        mass = -remaining * jnp.expm1(-a * span)
        first = remaining * (origin * span * growth / widths - jnp.exp(-a * span))
        smooth = (1 + a) * span < 0.5
        return moments.gauss_or_exact(
            self.density, starts, widths, smooth, jnp.stack([mass, first])
        )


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
        """By a series for the part of a cell near lag zero, and by quadrature for the rest.

        JAX's incomplete gamma function would give a closed form. But it has no second derivative in
        the shape, and its differences cancel over narrow cells.
        """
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

    def transform(self) -> Transform:
        if self.horizon is not None:
            return super().transform()
        return Partial(transform.of_gamma, self.shape, self.scale, self.multiplier)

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


class Delay(AbstractKernel):
    """Ju(t) = amplitude · u(t − lag), interpolated linearly between steps under either rule.

    The horizon is the longest lag that the same compiled program can take. It is required.
    """

    lag: Scalar

    def __init__(
        self, lag: ScalarLike, amplitude: ScalarLike = 1, horizon: float | None = None
    ) -> None:
        if horizon is None:
            raise ValueError("Delay needs a horizon, the longest lag it may take; pass horizon=...")
        self.lag = as_scalar("lag", lag)
        self.set_common(amplitude, horizon)

    def ranges(self) -> dict[str, Domain]:
        return {"lag": self.lag_domain()}

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        raise ValueError("A Delay is a point mass at its lag, so it has no density to evaluate.")

    def point_mass_lag(self) -> Scalar:
        return self.lag

    def transform(self) -> Transform:
        return Partial(transform.of_delay, self.lag, self.multiplier)

    def _curved(self, interpolation: Callable[[Scalar], Array], step: ScalarLike) -> Array:
        """`interpolation(lag)`, with the second and third derivatives in the lag that u has.

        Linear interpolation has none. The added term takes them from second differences, and it
        changes neither the value nor the slope.
        """
        fixed = jax.lax.stop_gradient(self.lag)
        shift = self.lag - fixed
        center = jnp.maximum(jnp.minimum(fixed + shift / 3, (self.horizon or 0.0) - step), step)
        before, middle, after = (interpolation(center + k * step) for k in (-1, 0, 1))
        return interpolation(self.lag) + (shift / step) ** 2 / 2 * (before - 2 * middle + after)

    def unscaled_weights(self, step: float, reach: float, rule: Rule) -> Float[Array, " lags"]:
        index = np.arange(steps_to_cover(reach, step))
        low, high = np.where(index > 0, 0, -np.inf), np.where(index < index[-1], 1, np.inf)

        def interpolation(lag: Scalar) -> Float[Array, " lags"]:
            position = lag / step
            # On a step the weights have a kink. Landing on it exactly makes every mode of
            # differentiation take the mean of the two slopes, as central differences do.
            nearest = jnp.round(position)
            on_step = jnp.abs(position - nearest) <= 8 * jnp.finfo(position.dtype).eps * nearest
            exactly = nearest + (position - jax.lax.stop_gradient(position))
            passed = jnp.clip(jnp.where(on_step, exactly, position) - index, low, high)
            return -jnp.diff(passed, prepend=1.0, append=0.0)

        return self._curved(interpolation, step)

    def graded_weights(self, times: Times, n: Int[Array, ""]) -> Float[Array, " steps+1"]:
        t, widths = jnp.asarray(times), jnp.asarray(np.diff(times))

        def interpolation(lag: Scalar) -> Float[Array, " steps+1"]:
            passed = jnp.clip((t[n] - lag - t[:-1]) / widths, 0.0, 1.0)
            return -jnp.diff(passed, prepend=1.0 * (t[n] >= lag), append=0.0)

        return self.mass * self._curved(interpolation, widths[n - 1])


class Kernel(AbstractKernel):
    """K(s) = amplitude · function(s), for any function of one lag, a neural network included.

    The function may have an integrable singularity at zero, where it is never evaluated.
    Elsewhere quadrature resolves features down to half a step or 1/2000 of the span of lags,
    whichever is finer.
    """

    function: Callable[[Scalar], Scalar]

    def __init__(
        self,
        function: Callable[[Scalar], ScalarLike],
        amplitude: ScalarLike = 1,
        horizon: float | None = None,
    ) -> None:
        self.function = as_function("function", function)
        self.set_common(amplitude, horizon)

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        values = real("The kernel's function", jax.vmap(self.function)(lag.ravel()))
        return jnp.asarray(values, float).reshape(lag.shape)
