"""Functions of a fitted model, and how the fit's uncertainty carries over to them."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.arrays import namespace, plain
from jebm.core.compiler import full_precision
from jebm.core.parameters import as_count, is_traced
from jebm.core.standalone import Standalone
from jebm.core.tracing import capture, holds_user_code
from jebm.core.watching import watch
from jebm.inference.coordinates import Coordinates, Point
from jebm.inference.jacobian import Differentiable
from jebm.inference.laplace import DrawnPoints, Laplace, draw, is_undetermined, quantile
from jebm.inference.objective import model_at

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
    width, (coordinates, fit) = quantile(level), plain((coordinates, fit))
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
