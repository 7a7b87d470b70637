"""Memory kernels K(s), which define Ju(t) = ∫₀^horizon K(s) u(t − s) ds."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfc, gammaln
from jaxtyping import Array, ArrayLike, Float, Int

from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    Domain,
    Module,
    Scalar,
    ScalarLike,
    as_array,
    as_function,
    as_scalar,
    as_static,
    steps_to_cover,
)
from jebm.memory import moments
from jebm.memory.moments import Cells, Moments, Rule, Times


class AbstractKernel(Module):
    """A kernel. A subclass gives its density and its moments over cells."""

    amplitude: eqx.AbstractVar[Float[Array, "..."]]
    horizon: eqx.AbstractVar[float | None]
    is_normalized: eqx.AbstractVar[bool]

    # Without a horizon, a kernel of known mass sees a constant past. Others start at t0.
    has_mass: ClassVar[bool] = True

    @property
    def has_density(self) -> bool:
        """False for a kernel with a point mass, which has weights but no moments."""
        return True

    def set_common(self, amplitude: Any, horizon: float | None) -> None:
        self.amplitude = as_scalar("amplitude", amplitude)
        self._set_horizon(horizon)

    def _set_horizon(self, horizon: float | None) -> None:
        self.horizon = None if horizon is None else as_static("horizon", horizon, POSITIVE)
        self.is_normalized = False

    @abc.abstractmethod
    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """K before scaling by `factor`, at positive lags."""

    @abc.abstractmethod
    def moments(self, starts: Cells, widths: Cells) -> Moments:
        """The moments of `density` over cells. Only the first may start at lag zero."""

    def whole_mass(self) -> Scalar:
        """The integral of `density` over all lags."""
        return jnp.ones(())

    def factor(self, mass: Scalar) -> Scalar:
        """What multiplies a `density` of this mass."""
        return 1 / mass if self.is_normalized else self.amplitude

    def unscaled_weights(self, step: float, reach: float, rule: Rule) -> Float[Array, " lags"]:
        starts, widths = moments.cells(reach, step)
        return moments.product_weights(self.moments(starts, widths), widths / step, rule)

    def _unscaled_mass(self) -> Scalar:
        if self.horizon is None:
            return self.whole_mass()
        return self.unscaled_weights(self.horizon / 64, self.horizon, "trapezoid").sum()

    def weights(self, step: float, lags: int, rule: Rule) -> Float[Array, " lags+1"]:
        """The weights of uⁿ, uⁿ⁻¹, …, up to the horizon or, without one, `lags` steps back."""
        if self.horizon is None:
            return self.unscaled_weights(step, lags * step, rule) * self.factor(self.whole_mass())
        weights = self.unscaled_weights(step, self.horizon, rule)
        return jnp.pad(weights * self.factor(weights.sum()), (0, lags + 1 - len(weights)))

    def cut_moments(self, starts: Array, widths: Array, used: Array) -> Moments:
        """The kernel's own moments over the `used` cells, as far as they lie inside its horizon."""
        return moments.within(self.moments, self.horizon, starts, widths, used) * self.scale

    def graded_weights(self, times: Times, n: Int[Array, ""]) -> Float[Array, " steps+1"]:
        """The weight of the state at each of the `times` in Ju at the n-th of them."""
        return moments.graded_weights(self.cut_moments, times, n)

    @property
    def scale(self) -> Scalar:
        """What multiplies `density` and `moments`."""
        return self.factor(self._unscaled_mass())

    def _lag_domain(self) -> Domain:
        if self.horizon is None:
            return NON_NEGATIVE
        return Domain(0.0, self.horizon, advice="the kernel must lie inside its horizon")

    def require_mass(self, purpose: str) -> None:
        if self.horizon is None and not self.has_mass:
            raise ValueError(f"{type(self).__name__} needs a horizon {purpose}; pass horizon=...")

    @property
    def mass(self) -> Scalar:
        """The integral of the kernel up to its horizon."""
        self.require_mass("to have a known mass")
        mass = self._unscaled_mass()
        return mass * self.factor(mass)

    def normalized(self) -> Self:
        """The kernel scaled to mass one. It stays so when its parameters change."""
        self.require_mass("to be normalised")
        return self.changed(is_normalized=True)

    def __call__(self, lag: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """K at the given lags: zero at negative ones and beyond the horizon."""
        lag = jnp.asarray(lag, dtype=float)
        inside = (lag >= 0) & (lag <= (self.horizon or math.inf))
        density = self.density(jnp.where(inside, lag, self.horizon or 1.0))
        return jnp.where(inside, density * self.scale, 0.0)


class Gaussian(AbstractKernel):
    """K(s) = amplitude · exp(−(s − center)² / (2 width²)): a delay with some spread."""

    center: Scalar
    width: Scalar
    amplitude: Scalar
    horizon: float | None = eqx.field(static=True)
    is_normalized: bool = eqx.field(static=True)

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
        return {"center": self._lag_domain(), "width": POSITIVE}

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-0.5 * ((lag - self.center) / self.width) ** 2)

    def _mass_beyond(self, distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return math.sqrt(math.pi / 2) * self.width * erfc(distance / (math.sqrt(2) * self.width))

    def whole_mass(self) -> Scalar:
        return self._mass_beyond(-self.center)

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
    amplitude: Scalar
    horizon: float | None = eqx.field(static=True)
    is_normalized: bool = eqx.field(static=True)
    has_mass: ClassVar[bool] = False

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
    horizon: float | None = eqx.field(static=True)
    is_normalized: bool = eqx.field(static=True)

    def __init__(self, timescale: Any, amplitude: Any = 1, horizon: float | None = None) -> None:
        self.timescale = as_array("timescale", timescale)
        self.amplitude = as_array("amplitude", amplitude)
        self._set_horizon(horizon)
        shape = self.timescale.shape
        if len(shape) > 1 or 0 in shape or self.amplitude.shape not in ((), shape):
            raise ValueError(
                f"timescale must be a number or a list, and amplitude a number or a list as long, "
                f"but their shapes are {shape} and {self.amplitude.shape}."
            )

    def ranges(self) -> dict[str, Domain]:
        shares = {"amplitude": NON_NEGATIVE} if self.is_normalized else {}
        return {"timescale": POSITIVE, **shares}

    def terms(self) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
        timescale = jnp.atleast_1d(self.timescale)
        return timescale, jnp.broadcast_to(self.amplitude, timescale.shape)

    def factor(self, mass: Scalar) -> Scalar:
        return 1 / mass if self.is_normalized else jnp.ones(())

    def whole_mass(self) -> Scalar:
        return self.terms()[1].sum()

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        timescale, amplitude = self.terms()
        return jnp.exp(-jnp.tensordot(lag, 1 / timescale, 0)) @ (amplitude / timescale)

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        timescale, amplitude = self.terms()
        remaining = jnp.exp(-jnp.outer(starts, 1 / timescale))
        return (
            moments.decay_moments(jnp.outer(widths, 1 / timescale)) * remaining[None]
        ) @ amplitude


class HeavyTail(AbstractKernel):
    """K(s) = amplitude · (a/T) (1 + s/T)^(−1−a), with T the timescale and a the exponent."""

    timescale: Scalar
    exponent: Scalar
    amplitude: Scalar
    horizon: float | None = eqx.field(static=True)
    is_normalized: bool = eqx.field(static=True)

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


class Delay(AbstractKernel):
    """Ju(t) = amplitude · u(t − lag), interpolated linearly between steps under either rule.

    The horizon is the longest lag that the same compiled program can take. It is required.
    """

    lag: Scalar
    amplitude: Scalar
    horizon: float | None = eqx.field(static=True)
    is_normalized: bool = eqx.field(static=True)

    def __init__(
        self, lag: ScalarLike, amplitude: ScalarLike = 1, horizon: float | None = None
    ) -> None:
        if horizon is None:
            raise ValueError("Delay needs a horizon, the longest lag it may take; pass horizon=...")
        self.lag = as_scalar("lag", lag)
        self.set_common(amplitude, horizon)

    def ranges(self) -> dict[str, Domain]:
        return {"lag": self._lag_domain()}

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        raise ValueError("A Delay is a point mass at its lag, so it has no density to evaluate.")

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        raise NotImplementedError("A Delay gives its weights directly.")

    @property
    def has_density(self) -> bool:
        return False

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
    amplitude: Scalar
    horizon: float | None = eqx.field(static=True)
    is_normalized: bool = eqx.field(static=True)
    has_mass: ClassVar[bool] = False

    def __init__(
        self,
        function: Callable[[Scalar], ScalarLike],
        amplitude: ScalarLike = 1,
        horizon: float | None = None,
    ) -> None:
        self.function = as_function("function", function)
        self.set_common(amplitude, horizon)

    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.asarray(jax.vmap(self.function)(lag.ravel()), float).reshape(lag.shape)

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        return moments.of_any_density(self.density, starts, widths)


def check_kernel(name: str, kernel: Any) -> None:
    if not isinstance(kernel, AbstractKernel):
        raise ValueError(
            f"{name} must be a kernel such as jebm.Gaussian, but is {kernel!r}; "
            f"wrap a function of the lag in jebm.Kernel."
        )
