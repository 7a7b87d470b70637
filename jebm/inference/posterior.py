"""The posterior of a fit in Laplace's approximation: its intervals, its draws, and what it derives.

Near the best fit the residuals are almost linear in the coordinates, with a Jacobian J. So the
posterior is almost normal there, with the covariance (JᵀJ)⁻¹. The coordinate of a bounded number is
its logarithm or logit, which makes its posterior skewed and keeps it within its bounds.

That fails for a number that the data cannot tell from its bound: the logarithm's spread is then
huge, while the value's own standard error is sound. Such a number is called straight. It is taken
as normal in its value, and cut off at the bound. `Posterior.is_straight` is the only place that
decides this, and every interval, draw, figure and stored fit goes through `Posterior`.

Where J has no full rank, some combinations of parameters have no effect. The covariance leaves them
out, and any number or derived quantity that depends on them gets an infinite error.
"""

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jebm.core.arrays import as_numpy, full_precision, loop, namespace
from jebm.core.parameters import Domain, Scalar, as_count, as_static, is_traced
from jebm.inference.coordinates import Bounds, Coordinates, Mask, Point
from jebm.inference.jacobian import Differentiable
from jebm.inference.linear import Square, cholesky, covariance_of, numpy_or_compiled
from jebm.inference.objective import Datasets, local_of, model_at, whiten
from jebm.inference.search import Optimum
from jebm.staging.capture import capture, holds_user_code
from jebm.staging.failures import watch
from jebm.staging.standalone import Standalone

OfEachDraw = Float[Array, " draws"]
DrawnPoints = Float[Array, "draws coordinates"]
Values = Float[Array, "*shape"]
Quantity = Callable[[PyTree], ArrayLike]
OfPoint = Callable[[Point], Values]

# The probability within an interval, unless another is asked for, and that interval's half width
# in standard errors.
LEVEL = 0.9
REACH = NormalDist().inv_cdf((1 + LEVEL) / 2)
# An interval that reaches further than this in a logarithm or logit is too wide to be believed.
_WIDEST = 2.0
# Beyond so many standard deviations, a normal's tail is taken from its asymptotic form.
_FAR_TAIL = 8.0


def quantile(level: float) -> float:
    """The half width, in standard errors, of the central normal interval of that level."""
    level = as_static("level", level, Domain(0.0, 1 - 1e-12, strict=True, advice="90% is 0.9"))
    return NormalDist().inv_cdf((1 + level) / 2)


class Posterior(NamedTuple):
    """A normal distribution of the coordinates about `z`, but for the numbers that are straight.

    Attributes:
        values: The fitted numbers, and `slopes` their derivatives in the coordinates.
        covariance: That of the coordinates, without the directions that nothing determines.
        spread: Their standard deviations: infinite for the coordinates that nothing determines.
        gradient: That of the cost, where it presses a coordinate against its bound, and else zero.
        has_prior: Whether a prior confines the coordinate, which it does not do next to a bound.
    """

    coordinates: Coordinates
    z: Point
    values: Point
    slopes: Point
    covariance: Square
    spread: Point
    gradient: Point
    has_prior: Mask

    @classmethod
    def of_values(
        cls, values: PyTree, covariance: PyTree, bounds: Bounds, gradient: PyTree, has_prior: PyTree
    ) -> "Posterior":
        """From NumPy's arrays as a file holds them, with `covariance` and `gradient` in values."""
        (low, high), stderr = bounds, np.sqrt(np.diag(covariance))
        coordinates = Coordinates.between(low, high)
        # Rounding may have put a value on its bound, which has no coordinate.
        margin = np.fmax(1e-12 * np.fmin(stderr, high - low), np.spacing(np.abs(values)))
        z = coordinates.at_values(np.clip(values, low + margin, high - margin))
        slopes = coordinates.slopes(z)
        covariance, spread = covariance / slopes[:, None] / slopes[None], stderr / slopes
        return cls(coordinates, z, values, slopes, covariance, spread, gradient * slopes, has_prior)

    @property
    @np.errstate(all="ignore")
    def stderr(self) -> Point:
        return self.slopes * self.spread

    @property
    @np.errstate(all="ignore")
    def correlation(self) -> Square:
        spread = self.covariance.diagonal(axis1=-2, axis2=-1) ** 0.5
        return self.covariance / (spread[..., None] * spread[..., None, :])

    @property
    @np.errstate(all="ignore")
    def value_gradient(self) -> Point:
        """`gradient` per unit of each value, in place of its coordinate."""
        return namespace(self).where(self.gradient == 0, 0.0, self.gradient / self.slopes)

    def is_straight(self, reach: Point) -> Mask:
        """Whether a number is normal in its value, if its interval is `z` ± `reach`.

        A wide spread that a prior allows, as a log-normal one may, is meant as it is.
        """
        return ~self.has_prior & (reach > _WIDEST) | (reach == np.inf)

    @np.errstate(all="ignore")
    def interval(self, level: float) -> tuple[Point, Point]:
        """The central interval. That of a straight number is clipped at its bounds."""
        if self.values.ndim > 1:
            return jax.vmap(lambda member: member.interval(level))(self)
        xp, reach = namespace(self), quantile(level) * self.spread
        straight = self.is_straight(reach)
        low, high = (
            xp.where(
                straight,
                xp.clip(self.values + sign * reach * self.slopes, *self.coordinates.bounds),
                self.coordinates.values(self.z + sign * xp.where(straight, 0.0, reach)),
            )
            for sign in (-1, 1)
        )
        return low, high

    def draw(self, normals: DrawnPoints) -> DrawnPoints:
        """Coordinates drawn from the posterior, one point for each row of standard normals."""
        return _draw(self, normals)


def correlation_factor(correlation: Square) -> Square:
    """The Cholesky factor by which `Posterior.draw` correlates its normals, even if singular."""
    xp, size = namespace(correlation), len(correlation)
    jitter = 100 * size * np.finfo(correlation.dtype).eps * xp.eye(size, dtype=correlation.dtype)
    return cholesky(xp.nan_to_num(correlation) + jitter)


def _truncated(
    normals: OfEachDraw, low: OfEachDraw, high: OfEachDraw
) -> tuple[OfEachDraw, OfEachDraw]:
    """Standard normals mapped into these limits, and the log of the mass between them."""
    xp = namespace(normals, low, high)
    special = scipy.special if xp is np else jax.scipy.special
    # Mirrored into the lower tail, where small probabilities keep their digits.
    sign = xp.where(low > -high, -1, 1).astype(normals.dtype)
    low, high = xp.minimum(sign * low, sign * high), xp.maximum(sign * low, sign * high)
    ratio = xp.exp(special.log_ndtr(low) - special.log_ndtr(high))
    share = ratio + (1 - ratio) * special.ndtr(sign * normals)
    far = -xp.sqrt(high**2 - 2 * xp.log(share))
    found = xp.where(high < -_FAR_TAIL, far, special.ndtri(share * special.ndtr(high)))
    return sign * xp.clip(found, low, high), special.log_ndtr(high) + xp.log1p(-ratio)


@numpy_or_compiled
def _draw(posterior: Posterior, normals: DrawnPoints) -> DrawnPoints:
    """Draws of a normal distribution in which the straight numbers are cut off at their bounds.

    This is the method of Geweke, Hajivassiliou and Keane. The cut numbers go first, and each is
    drawn within its bounds, given those before it. A draw's weight is the probability that it would
    have fallen there by itself, and resampling by weight makes the order immaterial.
    """
    xp, (count, size) = namespace(posterior, normals), normals.shape
    coordinates, z, values, slopes, covariance = posterior[:5]
    spread, (low, high) = xp.sqrt(covariance.diagonal()), coordinates.bounds
    cut = coordinates.bounded & posterior.is_straight(REACH * spread)
    # The gradient against a bound puts the centre of the uncut normal beyond it.
    shift = -covariance @ (posterior.gradient * cut)
    limits = [((bound - values) / slopes - shift) / spread for bound in (low, high)]
    order = xp.argsort(xp.arange(size) - size * cut)
    factor = correlation_factor(posterior.correlation[order][:, order])

    def cut_next(state: tuple[Array, DrawnPoints, OfEachDraw]) -> PyTree:
        i, drawn, log_weights = state
        mean = drawn @ (factor[i] * (xp.arange(size) < i))
        ends = ((limit[order[i]] - mean) / factor[i, i] for limit in limits)
        inside, log_mass = _truncated(drawn[:, i], *ends)
        drawn = xp.where(xp.arange(size)[None] == i, inside[:, None], drawn)
        return i + 1, drawn, log_weights + log_mass

    first = xp.zeros((), int), normals, xp.zeros(count)
    _, drawn, log_weights = loop(lambda state: state[0] < cut.sum(), cut_next, first)
    weights = xp.cumsum(xp.exp(log_weights - log_weights.max()))
    chosen = xp.searchsorted(weights / weights[-1], (xp.arange(count) + 0.5) / count)
    steps = shift[None] + (drawn[chosen] @ factor.T)[:, xp.argsort(order)] * spread[None]
    # No draw may fall on a bound, which has no coordinate.
    margin = 1e-6 * xp.minimum(slopes * spread, high - low)
    within = values[None] + slopes[None] * steps
    within = xp.clip(within, (low + margin)[None], (high - margin)[None])
    return xp.where(cut[None], coordinates.at_values(within), z[None] + steps).astype(z.dtype)


class Laplace(NamedTuple):
    """A fit's posterior, and what else its Jacobian at the optimum tells.

    Attributes:
        null_space: Maps a gradient, divided by `norms`, to its part that nothing determines.
        norms: The lengths of the Jacobian's columns: infinite for those without effect.
        prior_share: The posterior's variance over the prior's: one if the data tell nothing.
        points: The number of observations.
        unknowns: The effective number of parameters, with those of the noise.
    """

    posterior: Posterior
    null_space: Square
    norms: Point
    at_bound: Mask
    prior_share: Point
    log_likelihood: Scalar
    points: Scalar
    unknowns: Scalar


@numpy_or_compiled
def laplace(coordinates: Coordinates, datasets: Datasets, best: Optimum) -> Laplace:
    xp = namespace(coordinates, datasets, best)
    whitened, z = whiten(datasets, best.noises, best.at), best.z
    effective = local_of(whitened, datasets, best.noises, best.at, coordinates, z).effective
    jacobian = whitened.system[:, 1:] * effective[None]
    covariance, parts = covariance_of(jacobian)
    variance, undetermined = xp.diagonal(covariance), xp.diagonal(parts.null_space) > 1e-6
    spread = xp.where(undetermined, xp.inf, xp.sqrt(xp.where(undetermined, 1.0, variance)))
    values, slopes = coordinates.values(z), coordinates.slopes(z)
    low, high = (xp.abs(values - bound) < 0.01 * slopes * spread for bound in coordinates.bounds)
    at_bound = (low != high) & coordinates.chart.is_near_bound(z)
    points = sum(dataset.present.sum() for dataset in datasets)
    misfit = sum(0.5 * xp.sum(system[:, 0] ** 2) for system in whitened.data)
    # A parameter counts to the degree that the data, not its prior, determine it.
    used = sum(xp.sum(system[:, 1:] @ covariance * system[:, 1:]) for system in whitened.data)
    noise = sum(leaf.size for leaf in jax.tree.leaves(best.noises))
    gradient = xp.where(at_bound, whitened.system[:, 0] @ jacobian, 0.0)
    # The priors alone would hold such a coordinate to a standard deviation of about three.
    has_prior = xp.sum(best.at.priors[:, 1:] ** 2, axis=0) > 0.1
    return Laplace(
        Posterior(coordinates, z, values, slopes, covariance, spread, gradient, has_prior),
        null_space=parts.null_space,
        norms=xp.where(effective, parts.norms, xp.inf),
        at_bound=at_bound,
        prior_share=variance
        * xp.diagonal(coordinates.marginal_rows(best.at.priors[: len(z), 1:])) ** 2,
        log_likelihood=-misfit - whitened.log_det - points * math.log(2 * math.pi) / 2,
        points=xp.asarray(points, float),
        unknowns=xp.asarray(used + noise + sum(dataset.offsets for dataset in datasets)),
    )


def _is_undetermined(
    fit: Laplace, value: Values, jacobian: Float[Array, "*shape coordinates"]
) -> Bool[Array, "*shape"]:
    """Whether a quantity changes, beyond rounding, along a direction that the fit leaves open."""
    xp, posterior = namespace(fit, value, jacobian), fit.posterior
    eps = xp.finfo(jacobian.dtype).eps
    rows = jacobian.reshape(-1, len(posterior.z))
    scaled = rows / fit.norms[None]
    along = xp.linalg.norm(scaled @ fit.null_space, axis=1)
    effects = xp.abs(rows) * posterior.coordinates.extents(posterior.z)[None]
    size = xp.abs(value).ravel() + effects.sum(axis=1)
    # Directions within a quantity's own rounding count for nothing, however they point.
    tied = along > eps ** (1 / 3) * xp.linalg.norm(scaled, axis=1)
    tied &= effects @ xp.isinf(posterior.spread) > 100 * eps * size
    return (tied | (effects @ xp.isinf(fit.norms) > 100 * eps * size)).reshape(value.shape)


class _OfPoint(eqx.Module):
    model: PyTree
    coordinates: Coordinates
    complete: Callable[[PyTree], PyTree] | None
    function: Quantity

    def __call__(self, z: Point) -> Values:
        model = model_at(self.model, self.coordinates, z)
        value, ok = watch(self.function)(self.complete(model) if self.complete else model)
        return jnp.where(ok, jnp.asarray(value, float), jnp.nan)


def of_point(
    function: Quantity,
    model: PyTree,
    coordinates: Coordinates,
    complete: Callable[[PyTree], PyTree] | None = None,
) -> OfPoint:
    """A function of the model as one of the coordinates. It is NaN if a run fails."""
    return _OfPoint(model, coordinates, complete and Partial(complete), function)


@np.errstate(all="ignore")
def _first_order(function: OfPoint, fit: Laplace) -> tuple[Values, Values]:
    """The value, and its standard error by the delta method."""
    z, covariance = fit.posterior.z, fit.posterior.covariance
    slopes = Differentiable.of(function, z)
    value, jacobian = slopes.value_and_jacobian(z)
    if slopes.is_misled(z, value, jacobian):
        value, jacobian = slopes.by_differences().value_and_jacobian(z)
    xp, unknown = namespace(value, fit), _is_undetermined(fit, value, jacobian)
    rows = jacobian.reshape(-1, len(z))
    stderr = abs((rows @ covariance * rows).sum(axis=-1)).reshape(value.shape) ** 0.5
    return value, xp.where(xp.isnan(value), np.nan, xp.where(unknown, np.inf, stderr))


class _AtEach(eqx.Module):
    function: OfPoint

    def __call__(self, points: DrawnPoints) -> Float[Array, "draws *shape"]:
        return jax.lax.map(lambda z: self.function(z), points, batch_size=64)


@full_precision()
def at_each(function: OfPoint, points: DrawnPoints) -> Float[Array, "draws *shape"]:
    function = capture(function, points[0]) if holds_user_code(function) else function
    return Standalone(_AtEach(function))(points)


@full_precision()
def estimate(
    function: OfPoint, fit: Laplace, level: float, draws: int | None
) -> tuple[Values, Values, Values, Values]:
    """The value, its standard error and the ends of its interval."""
    width, fit = quantile(level), as_numpy(fit)
    if draws is None:
        value, stderr = _first_order(function, fit)
        return value, stderr, value - width * stderr, value + width * stderr
    z = fit.posterior.z
    normals = np.random.default_rng(0).normal(size=(as_count("draws", draws, 2), len(z)))
    drawn = fit.posterior.draw(normals.astype(z.dtype))  # type: ignore[arg-type]
    values = at_each(function, namespace(drawn).vstack([z, drawn]))
    xp = namespace(values)
    with np.errstate(invalid="ignore"):
        stderr = values[1:].std(axis=0)
        low, high = xp.quantile(values[1:], np.array([1 - level, 1 + level]) / 2, axis=0)
    if is_traced(fit) or np.isinf(fit.posterior.spread).any():
        # The draws do not move along what is not determined.
        unknown = xp.isinf(_first_order(function, fit)[1])
        stderr, high = xp.where(unknown, np.inf, stderr), xp.where(unknown, np.inf, high)
        low = xp.where(unknown, -np.inf, low)
    return values[0], stderr, low, high
