"""The base of all memory kernels K(s), which define Ju(t) = ∫₀^horizon K(s) u(t − s) ds.

A kernel is a `density` times a `multiplier`, which is its amplitude or, if it is normalised, one
over the density's mass. "Unscaled" means without that factor. Solvers ask for `weights`, which
follow from the density's `moments` over the steps.

Only `density` is required. These methods have defaults, and a kernel may override them:

- `moments`, if its integrals have a closed form, which then replaces quadrature.
- `recursion_terms`, if it is a sum of exponentials. A run then keeps no history.
- `transform` and `rational_transform`, if its Laplace transform is known. They serve the linear
  response and the stability of equilibria.
- `smooth_over`, if it is smooth, so that ADI may sample it.
- `point_mass_lag`, if it is a delay, and `lags_to_show`, for pictures.
"""

import abc
import inspect
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jebm.core.arrays import full_precision
from jebm.core.parameters import (
    NON_NEGATIVE,
    POSITIVE,
    AbstractPart,
    Domain,
    Scalar,
    ScalarLike,
    as_scalar,
    as_static,
    is_traced,
    real,
)
from jebm.memory import laplace, moments
from jebm.memory.laplace import Rational
from jebm.memory.moments import Cells, Moments, Rule, Times
from jebm.memory.transform import Filon, Transform, usual_edges
from jebm.staging.capture import compiled, holds_user_code, under_transform

Numbers = ArrayLike | Sequence[ScalarLike]
Terms = Float[Array, " terms"]

# A prime, so that these cells share no edges with those of the quadrature that they check.
_CHECKING_CELLS = 1021


def _as_horizon(horizon: float | None) -> float | None:
    return None if horizon is None else as_static("horizon", horizon, POSITIVE)


class AbstractKernel(AbstractPart):
    """The base of a kernel K(s) = amplitude · density(s).

    A subclass declares its numbers as fields and defines `density`. It may define `ranges` and
    `whole_mass`. It takes `amplitude=` and `horizon=` without declaring them.

    Attributes:
        amplitude: A factor on the whole.
        horizon: The longest lag, or `None`.
        is_normalized: Whether the mass is kept at one, whatever the amplitude.
    """

    if TYPE_CHECKING:
        amplitude: Float[Array, "..."] = eqx.field(default=1, kw_only=True)
        horizon: float | None = eqx.field(default=None, kw_only=True)
        is_normalized: bool = eqx.field(default=False, kw_only=True)

    def __init_subclass__(cls, **options: object) -> None:
        """Adds the common fields after the subclass's own. Inherited ones would come first."""
        super().__init_subclass__(**options)
        own = inspect.get_annotations(cls)
        if taken := [name for name in own if hasattr(AbstractKernel, name)]:
            raise ValueError(
                f"Every kernel has a `{taken[0]}`, so give that field of {cls.__name__} "
                f"another name."
            )
        common = {
            "amplitude": eqx.field(
                default=1, kw_only=True, converter=lambda a: as_scalar("amplitude", a)
            ),
            "horizon": eqx.field(default=None, kw_only=True, static=True, converter=_as_horizon),
            "is_normalized": eqx.field(default=False, kw_only=True, static=True),
        }
        for name, field in common.items():
            declared = name in own or name in cls.__dataclass_fields__
            # The horizon fixes array shapes, so it is static however it was declared.
            if not declared or (name in own and name != "amplitude"):
                if name in own:  # It keeps its place among the arguments, and its default.
                    given = vars(cls).get(name, field)
                    field.kw_only, field.default = False, getattr(given, "default", given)
                setattr(cls, name, field)
                own.setdefault(name, object)
        cls.__annotations__ = own

    def __check_init__(self) -> None:
        if self.is_normalized:
            self.require_mass("to be normalised")

    def set_common(self, amplitude: ScalarLike, horizon: float | None) -> None:
        """Sets the common fields from a constructor. Their converters then check them."""
        self.amplitude, self.horizon, self.is_normalized = amplitude, horizon, False  # type: ignore[assignment]

    @abc.abstractmethod
    def density(self, lag: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """K before it is scaled, at an array of positive lags. It may be singular at zero."""

    def whole_mass(self) -> ScalarLike:
        """The integral of `density` over all lags.

        A kernel that defines this needs no horizon, and then reaches into the whole past. One
        with neither starts at t0, and has no equilibrium.
        """
        return math.nan

    @property
    def has_mass(self) -> bool:
        """Whether its integral over all lags is known."""
        return type(self).whole_mass is not AbstractKernel.whole_mass

    def moments(self, starts: Cells, widths: Cells) -> Moments:
        """The moments of `density` over cells. Only the first may start at lag zero."""
        return moments.of_any_density(self.density, starts, widths)

    def multiplier_for(self, mass: Scalar) -> Scalar:
        """What multiplies a `density` of this mass."""
        if not self.is_normalized:
            return self.amplitude
        least = self._least_mass(mass)
        if is_traced((mass, least)):
            return 1 / jnp.where(jnp.abs(mass) > least, mass, jnp.nan)
        self._refuse_no_mass(mass, least)
        return 1 / mass

    def _least_mass(self, mass: Scalar) -> ScalarLike:
        """The size up to which this computed `mass` cannot be told from zero.

        jebm's own densities are positive, so nothing cancels. A user's may change sign, and leave
        only rounding, or the error of the quadrature, which a second quadrature reveals. That
        error never counts for more than 1% of the integral of the absolute value.
        """
        if not holds_user_code(self) or self.point_mass_lag() is not None:
            return 0.0
        if self.horizon is None:
            masses, error = laplace.unscaled_masses(self), jnp.zeros(())
        else:
            masses = self.moments(*moments.cells(self.horizon, self.horizon / _CHECKING_CELLS))[0]
            error = jnp.abs(mass - masses.sum())
        size, rounding = jnp.abs(masses).sum(), float(jnp.finfo(masses.dtype).eps) ** 0.5
        return jax.lax.stop_gradient(jnp.clip(100 * error, rounding * size, 0.01 * size))

    def _refuse_no_mass(self, mass: Scalar, least: ScalarLike) -> None:
        if np.any(np.abs(np.asarray(mass)) <= np.asarray(least)):
            raise ValueError(
                f"{type(self).__name__} cannot be normalised, since its mass is zero to within "
                f"the error of its integral. Give it a shape whose integral is not zero, or use "
                f"it as it is, in a process or an Equation."
            )

    def require_normalizable(self) -> None:
        """Raise if it is normalised and has no mass. A traced one has weights of NaN instead."""
        if self.is_normalized and not under_transform():
            self._refuse_no_mass(*_mass_and_least(self))

    def unscaled_weights(self, step: float, reach: float, rule: Rule) -> Float[Array, " lags"]:
        """The weights of `density` at every step back to the lag `reach`."""
        starts, widths = moments.cells(reach, step)
        return moments.product_weights(self.moments(starts, widths), widths / step, rule)

    def _unscaled_mass(self) -> Scalar:
        if self.horizon is None:
            return jnp.asarray(real("whole_mass()", self.whole_mass()), float)
        return self.unscaled_weights(self.horizon / 64, self.horizon, "trapezoid").sum()

    def weights(self, step: float, lags: int, rule: Rule) -> Float[Array, " lags+1"]:
        """The weights of uⁿ, uⁿ⁻¹, …, up to the horizon or, without one, `lags` steps back."""
        if self.horizon is None:
            return self.unscaled_weights(step, lags * step, rule) * self.multiplier
        weights = self.unscaled_weights(step, self.horizon, rule)
        return jnp.pad(weights * self.multiplier_for(weights.sum()), (0, lags + 1 - len(weights)))

    def cut_moments(self, starts: Array, widths: Array, used: Array) -> Moments:
        """The kernel's own moments over the `used` cells, as far as they lie inside its horizon."""
        return moments.within(self.moments, self.horizon, starts, widths, used) * self.multiplier

    def graded_weights(self, times: Times, n: Int[Array, ""]) -> Float[Array, " steps+1"]:
        """The weight of the state at each of the `times` in Ju at the n-th of them."""
        return moments.graded_weights(self.cut_moments, times, n)

    @property
    def multiplier(self) -> Scalar:
        """What multiplies `density` and `moments`."""
        return self.multiplier_for(self._unscaled_mass())

    def lag_domain(self) -> Domain:
        """The range of a parameter that is itself a lag."""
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
        return mass * self.multiplier_for(mass)

    def normalized(self) -> Self:
        """The kernel scaled to mass one. It stays so when its parameters change.

        It may change sign, but one whose mass is zero is refused.
        """
        kernel = self.changed(is_normalized=True)
        # The check compiles a program. Other kernels get it only once a run with them has failed.
        if not self.is_normalized and holds_user_code(self):
            kernel.require_normalizable()
        return kernel

    @full_precision()
    def __call__(self, lag: Float[ArrayLike, "*shape"]) -> Float[Array, "*shape"]:
        """K at the given lags: zero at negative ones and beyond the horizon."""
        lag = jnp.asarray(real("lag", lag), dtype=float)
        inside = (lag >= 0) & (lag <= (self.horizon or math.inf))
        density = self.density(jnp.where(inside, lag, self.horizon or 1.0))
        return jnp.where(inside, real("The kernel's density", density) * self.multiplier, 0.0)

    # What follows is all that solvers and pictures ask of a kernel in place of its type.

    def point_mass_lag(self) -> Scalar | None:
        """The lag of a point mass, if there is one. Such a kernel has weights but no moments."""
        return None

    def recursion_terms(self) -> tuple[Terms, Terms] | None:
        """The timescales and masses of exponentials that add up to K exactly, if there are any."""
        return None

    @property
    def is_recursive(self) -> bool:
        """Whether moving averages replace the history."""
        return self.recursion_terms() is not None

    def smooth_over(self) -> Float[Array, "..."] | None:
        """The spans of lags over which K changes, if it is known to be smooth, at zero too."""
        return None

    def lags_to_show(self) -> float:
        """How far a picture should reach when there is no horizon."""
        if not self.has_mass:
            return 1.0
        masses = laplace.masses_by_scale(self)
        return min(laplace.lag_leaving(masses, 0.005), 10 * laplace.lag_leaving(masses, 0.5))

    def transform(self) -> Transform:
        """The Laplace transform of K, as a function of complex rates."""
        return Filon.of(self, usual_edges(self.horizon))

    def rational_transform(self, speed: float) -> Rational:
        """The Laplace transform of K without a horizon, for frequencies up to `speed`."""
        return laplace.of_any_kernel(self, speed)


@compiled
def _mass_and_least(kernel: AbstractKernel) -> tuple[Scalar, ScalarLike]:
    mass = kernel._unscaled_mass()
    return mass, kernel._least_mass(mass)


def check_kernel(name: str, kernel: object) -> None:
    if not isinstance(kernel, AbstractKernel):
        raise ValueError(
            f"{name} must be a kernel such as jebm.Gaussian, but is {kernel!r}; "
            f"wrap a function of the lag in jebm.Kernel."
        )
