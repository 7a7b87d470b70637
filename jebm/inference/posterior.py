"""The normal approximation of a posterior: its intervals, its draws and what it leaves open."""

import functools
import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr, ndtr, ndtri
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jebm.core.arrays import as_numpy, full_precision, namespace
from jebm.core.parameters import Domain, Scalar, as_count, as_static, is_traced
from jebm.inference.coordinates import Coordinates, Mask, Point
from jebm.inference.jacobian import Differentiable
from jebm.inference.linear import Square, cholesky, covariance_of, numpy_or_compiled, one_at_a_time
from jebm.inference.objective import Datasets, local_of, model_at, whiten
from jebm.inference.search import Optimum
from jebm.staging.capture import capture, holds_user_code
from jebm.staging.failures import watch
from jebm.staging.standalone import Standalone

OfEachDraw = Float[Array, " draws"]
DrawnPoints = Float[Array, "draws coordinates"]

# Beyond this spread of a logarithm or logit, the value itself is nearer to normal.
_WIDE = 1.2
# Beyond so many standard deviations, a normal's tail is taken from its asymptotic form.
_FAR_TAIL = 8.0


def quantile(level: float) -> float:
    """The half width, in standard errors, of the central normal interval of that level."""
    level = as_static("level", level, Domain(0.0, 1 - 1e-12, strict=True, advice="90% is 0.9"))
    return NormalDist().inv_cdf((1 + level) / 2)


class Laplace(NamedTuple):
    """The posterior of the coordinates about `z`.

    Attributes:
        slopes: The derivative of each value in its coordinate.
        spread: The standard deviations: infinite for the coordinates that nothing determines.
        null_space: Maps a gradient, divided by `norms`, to its part that nothing determines.
        norms: The lengths of the Jacobian's columns: infinite for those without effect.
        gradient: That of the cost, where it presses a coordinate against its bound.
        has_prior: Whether a prior confines the coordinate, which it does not do next to a bound.
    """

    z: Point
    values: Point
    slopes: Point
    covariance: Square
    spread: Point
    null_space: Square
    norms: Point
    gradient: Point
    at_bound: Mask
    has_prior: Mask
    prior_share: Point
    log_likelihood: Scalar
    points: Scalar
    unknowns: Scalar

    @property
    @np.errstate(all="ignore")
    def stderr(self) -> Point:
        return self.slopes * self.spread

    @property
    @np.errstate(all="ignore")
    def correlation(self) -> Square:
        spread = self.covariance.diagonal(axis1=-2, axis2=-1) ** 0.5
        return self.covariance / (spread[..., None] * spread[..., None, :])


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
    return Laplace(
        z=z,
        values=values,
        slopes=slopes,
        covariance=covariance,
        spread=spread,
        null_space=parts.null_space,
        norms=xp.where(effective, parts.norms, xp.inf),
        gradient=xp.where(at_bound, whitened.system[:, 0] @ jacobian, 0.0),
        at_bound=at_bound,
        has_prior=xp.sum(best.at.priors[:, 1:] ** 2, axis=0) > 0.1,
        prior_share=variance * xp.diagonal(best.at.priors[: len(z), 1:]) ** 2,
        log_likelihood=-misfit - whitened.log_det - points * math.log(2 * math.pi) / 2,
        points=xp.asarray(points, float),
        unknowns=xp.asarray(used + noise + sum(dataset.offsets for dataset in datasets)),
    )


@np.errstate(all="ignore")
def interval(coordinates: Coordinates, fit: Laplace, level: float) -> tuple[Point, Point]:
    if fit.values.ndim > 1:
        return jax.vmap(functools.partial(interval, level=level))(coordinates, fit)
    xp, reach = namespace(coordinates, fit), quantile(level) * fit.spread
    # Near a bound the coordinate's spread is huge and says nothing; the value's own is sound.
    straight = ~fit.has_prior & (reach > 2) | xp.isinf(reach)
    low, high = (
        xp.where(
            straight,
            xp.clip(fit.values + sign * reach * fit.slopes, *coordinates.bounds),
            coordinates.values(fit.z + sign * xp.where(straight, 0.0, reach)),
        )
        for sign in (-1, 1)
    )
    return low, high


def is_undetermined(
    coordinates: Coordinates,
    fit: Laplace,
    value: Float[Array, "*shape"],
    jacobian: Float[Array, "*shape coordinates"],
) -> Bool[Array, "*shape"]:
    """Whether a quantity changes, beyond rounding, along a direction that the fit leaves open."""
    xp = namespace(coordinates, fit, value, jacobian)
    eps = xp.finfo(jacobian.dtype).eps
    rows = jacobian.reshape(-1, len(fit.z))
    scaled = rows / fit.norms[None]
    along = xp.linalg.norm(scaled @ fit.null_space, axis=1)
    effects = xp.abs(rows) * coordinates.extents(fit.z)[None]
    size = xp.abs(value).ravel() + effects.sum(axis=1)
    # Directions within a quantity's own rounding count for nothing, however they point.
    tied = along > eps ** (1 / 3) * xp.linalg.norm(scaled, axis=1)
    tied &= effects @ xp.isinf(fit.spread) > 100 * eps * size
    return (tied | (effects @ xp.isinf(fit.norms) > 100 * eps * size)).reshape(value.shape)


def _truncated(
    normals: OfEachDraw, low: OfEachDraw, high: OfEachDraw
) -> tuple[OfEachDraw, OfEachDraw]:
    """Standard normals mapped into these limits, and the log of the mass between them."""
    # Mirrored into the lower tail, where small probabilities keep their digits.
    sign = jnp.where(low > -high, -1.0, 1.0)
    low, high = jnp.minimum(sign * low, sign * high), jnp.maximum(sign * low, sign * high)
    ratio = jnp.exp(log_ndtr(low) - log_ndtr(high))
    share = ratio + (1 - ratio) * ndtr(sign * normals)
    far = -jnp.sqrt(high**2 - 2 * jnp.log(share))
    found = jnp.where(high < -_FAR_TAIL, far, ndtri(share * ndtr(high)))
    return sign * jnp.clip(found, low, high), log_ndtr(high) + jnp.log1p(-ratio)


def _is_straight(coordinates: Coordinates, fit: Laplace) -> Mask:
    return coordinates.bounded & ~fit.has_prior & (fit.covariance.diagonal() > _WIDE**2)


def _correlation_factor(correlation: Square) -> Square:
    xp, size = namespace(correlation), len(correlation)
    jitter = 100 * size * np.finfo(correlation.dtype).eps * xp.eye(size, dtype=correlation.dtype)
    return cholesky(xp.nan_to_num(correlation) + jitter)


def draw(coordinates: Coordinates, fit: Laplace, normals: DrawnPoints) -> DrawnPoints:
    """Coordinates drawn from the approximation, one point for each row of standard normals."""
    if is_traced((coordinates, fit)) or _is_straight(coordinates, fit).any():
        return as_numpy(_draw_within_bounds(coordinates, fit, normals))
    spread = fit.covariance.diagonal() ** 0.5
    return fit.z + normals @ _correlation_factor(fit.correlation).T * spread


@one_at_a_time
def _draw_within_bounds(
    coordinates: Coordinates, fit: Laplace, normals: DrawnPoints
) -> DrawnPoints:
    """Near a bound the approximation is normal in the value, and cut off there.

    Each such value is drawn given the earlier ones, and resampling corrects for the order (the
    Geweke-Hajivassiliou-Keane method).
    """
    spread, straight = jnp.sqrt(jnp.diagonal(fit.covariance)), _is_straight(coordinates, fit)
    # The gradient against a bound puts the centre of the uncut normal beyond it.
    shift = -fit.covariance @ (fit.gradient * straight)
    gaps = ((bound - fit.values) / fit.slopes for bound in coordinates.bounds)
    lows, highs = (
        jnp.where(straight, (gap - shift) / spread, sign * jnp.inf)
        for gap, sign in zip(gaps, (-1, 1), strict=True)
    )
    order = jnp.argsort(~straight)
    factor = _correlation_factor(fit.correlation[order][:, order])

    def cut(i: Array, state: tuple[DrawnPoints, OfEachDraw]) -> tuple[DrawnPoints, OfEachDraw]:
        drawn, log_weights = state
        mean = drawn @ factor[i].at[i].set(0.0)
        limits = ((limit[order[i]] - mean) / factor[i, i] for limit in (lows, highs))
        inside, log_mass = _truncated(drawn[:, i], *limits)
        return drawn.at[:, i].set(inside), log_weights + log_mass

    count = len(normals)
    drawn, log_weights = jax.lax.fori_loop(0, straight.sum(), cut, (normals, jnp.zeros(count)))
    chosen = jnp.searchsorted(
        jnp.cumsum(jax.nn.softmax(log_weights)), (jnp.arange(count) + 0.5) / count
    )
    steps = shift[None] + (drawn[chosen] @ factor.T)[:, jnp.argsort(order)] * spread[None]
    # No draw may fall on a bound, which has no coordinate.
    low, high = coordinates.bounds
    margin = 1e-6 * jnp.minimum(fit.slopes * spread, high - low)
    values = fit.values[None] + fit.slopes[None] * steps
    values = jnp.clip(values, (low + margin)[None], (high - margin)[None])
    return jnp.where(straight[None], jax.vmap(coordinates.at_values)(values), fit.z[None] + steps)


# MERGED: Functions of a fitted model, and how the fit's uncertainty carries over to them.


Quantity = Callable[[PyTree], ArrayLike]
Values = Float[Array, "*shape"]
OfPoint = Callable[[Point], Values]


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
def _first_order(
    function: OfPoint, coordinates: Coordinates, fit: Laplace
) -> tuple[Values, Values]:
    slopes = Differentiable.of(function, fit.z)
    value, jacobian = slopes.value_and_jacobian(fit.z)
    if slopes.is_misled(fit.z, value, jacobian):
        value, jacobian = slopes.by_differences().value_and_jacobian(fit.z)
    xp, unknown = namespace(value, fit), is_undetermined(coordinates, fit, value, jacobian)
    rows = jacobian.reshape(-1, len(fit.z))
    stderr = abs((rows @ fit.covariance * rows).sum(axis=-1)).reshape(value.shape) ** 0.5
    return value, xp.where(xp.isnan(value), np.nan, xp.where(unknown, np.inf, stderr))


class _AtEach(eqx.Module):
    function: OfPoint

    def __call__(self, points: DrawnPoints) -> Float[Array, "draws *shape"]:
        return jax.lax.map(lambda z: self.function(z), points, batch_size=64)


@full_precision()
def estimate(
    function: OfPoint, coordinates: Coordinates, fit: Laplace, level: float, draws: int | None
) -> tuple[Values, Values, Values, Values]:
    """The value, its standard error and the ends of its interval."""
    width, (coordinates, fit) = quantile(level), as_numpy((coordinates, fit))
    if draws is None:
        value, stderr = _first_order(function, coordinates, fit)
        return value, stderr, value - width * stderr, value + width * stderr
    normals = np.random.default_rng(0).normal(size=(as_count("draws", draws, 2), len(fit.z)))
    drawn = draw(coordinates, fit, normals.astype(fit.z.dtype))  # type: ignore[arg-type]
    points = namespace(drawn).vstack([fit.z, drawn])
    at_each = _AtEach(capture(function, fit.z) if holds_user_code(function) else function)
    values = Standalone(at_each)(points)
    xp = namespace(values)
    with np.errstate(invalid="ignore"):
        stderr = values[1:].std(axis=0)
        low, high = xp.quantile(values[1:], np.array([1 - level, 1 + level]) / 2, axis=0)
    if is_traced(fit) or np.isinf(fit.spread).any():
        # The draws do not move along what is not determined.
        unknown = xp.isinf(_first_order(function, coordinates, fit)[1])
        stderr, high = xp.where(unknown, np.inf, stderr), xp.where(unknown, np.inf, high)
        low = xp.where(unknown, -np.inf, low)
    return values[0], stderr, low, high
