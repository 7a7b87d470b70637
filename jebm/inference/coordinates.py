"""Priors, and the change of coordinates that turns the free parameters into one unbounded vector.

A model's parameters have ranges: a timescale is positive, and an albedo lies between 0 and 1. A
prior may narrow them. The search, the sampler and the posterior all work in coordinates z that may
take any value: the logit of a number between two bounds, the logarithm of its distance from a
single bound, or else the number in units of its starting value. `Axis` is that map for one path,
and `Coordinates` joins the axes of all the free paths.

A prior enters a fit as further residuals. That of an array may have an array of centres or spreads.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jebm.core.arrays import as_numpy, namespace
from jebm.core.parameters import POSITIVE, Domain, Module, Scalar, as_array, is_traced, require
from jebm.core.paths import element_path, integers_under, numbers_under, parameter, split_index

# The numbers of one parameter, flattened.
Elements = Float[Array, "*batch elements"]
Point = Float[Array, " coordinates"]
Mask = Bool[Array, " coordinates"]
Bounds = tuple[Float[np.ndarray, " coordinates"], Float[np.ndarray, " coordinates"]]

# A start on a bound has no finite coordinate, so it moves this far inside.
_INSIDE = 0.02


class Prior(Module):
    """A prior, cut off at `low` and `high`."""

    low: eqx.AbstractVar[float]
    high: eqx.AbstractVar[float]

    def __check_init__(self) -> None:
        if not self.low < self.high:
            raise ValueError(f"low must be below high, but they are {self.low} and {self.high}.")

    def _residuals(self, values: Elements) -> Elements:
        """What a fit squares and adds to its misfit."""
        return namespace(values).zeros_like(values)

    def _log_density(self, values: Elements) -> Elements:
        """The log density of each value, up to a constant."""
        return -0.5 * self._residuals(values) ** 2


class Uniform(Prior):
    """Bounds and nothing more. A plain `(low, high)` pair means the same; `None` is no bound."""

    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __init__(self, low: float | None, high: float | None) -> None:
        self.low = -math.inf if low is None else float(low)
        self.high = math.inf if high is None else float(high)


class Normal(Prior):
    """A normal prior, optionally cut off at `low` and `high`."""

    mean: Float[Array, "..."]
    std: Float[Array, "..."]
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __init__(
        self, mean: ArrayLike, std: ArrayLike, low: float = -math.inf, high: float = math.inf
    ) -> None:
        self.mean, self.std = as_array("mean", mean), as_array("std", std)
        self.low, self.high = float(low), float(high)

    def ranges(self) -> dict[str, Domain]:
        return {"std": POSITIVE}

    def _residuals(self, values: Elements) -> Elements:
        return (values - self.mean.ravel()) / self.std.ravel()


class LogNormal(Prior):
    """A prior under which the natural logarithm is normal about log(`median`), with `log_std`."""

    median: Float[Array, "..."]
    log_std: Float[Array, "..."]
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)

    def __init__(
        self, median: ArrayLike, log_std: ArrayLike, low: float = 0, high: float = math.inf
    ) -> None:
        self.median, self.log_std = as_array("median", median), as_array("log_std", log_std)
        self.low, self.high = max(float(low), 0.0), float(high)

    def ranges(self) -> dict[str, Domain]:
        return {"median": POSITIVE, "log_std": POSITIVE}

    def _residuals(self, values: Elements) -> Elements:
        return namespace(self, values).log(values / self.median.ravel()) / self.log_std.ravel()

    def _log_density(self, values: Elements) -> Elements:
        return super()._log_density(values) - namespace(values).log(values)


PriorLike = Prior | tuple[float | None, float | None] | None
Free = Sequence[str] | Mapping[str, PriorLike]


def _share_of_gap(logit: Elements) -> Elements:
    """The distance from the nearer of two bounds, which keeps the digits of a small gap."""
    xp = namespace(logit)
    odds = xp.exp(xp.where(logit < 0, logit, -logit))
    return odds / (1 + odds)


class Axis(eqx.Module):
    """One free number or array: its logit between two bounds, its logarithm beyond one bound."""

    path: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    low: float = eqx.field(static=True)
    high: float = eqx.field(static=True)
    prior: Prior
    # The size of the starting value, or one where that is zero and so not `sized`. It is the unit
    # of an unbounded coordinate.
    unit: Elements
    sized: Bool[Array, " elements"]

    @classmethod
    def between(cls, low: float, high: float) -> "Axis":
        """The axis of one number of which only the bounds are known."""
        return cls("", (), low, high, Uniform(None, None), np.ones(1), np.zeros(1, bool))  # type: ignore[arg-type]

    @property
    def is_bounded(self) -> bool:
        return math.isfinite(self.low) or math.isfinite(self.high)

    def value(self, z: Elements) -> Elements:
        xp = namespace(self, z)
        if math.isfinite(self.low) and math.isfinite(self.high):
            gap = (self.high - self.low) * _share_of_gap(z)
            return xp.where(z < 0, self.low + gap, self.high - gap)
        if math.isfinite(self.low):
            return self.low + xp.exp(z)
        return self.high - xp.exp(-z) if math.isfinite(self.high) else self.unit * z

    def slope(self, z: Elements) -> Elements:
        """The derivative of `value`."""
        xp = namespace(self, z)
        if math.isfinite(self.low) and math.isfinite(self.high):
            return (self.high - self.low) * _share_of_gap(z) * (1 - _share_of_gap(z))
        if not self.is_bounded:
            return self.unit * xp.ones_like(z)
        return xp.exp(z if math.isfinite(self.low) else -z)

    def coordinate(self, value: Elements) -> Elements:
        """The inverse of `value`."""
        if not self.is_bounded:
            return value / namespace(self, value).broadcast_to(self.unit, value.shape)
        xp, span = namespace(value), self.high - self.low
        inside = _INSIDE * (span if math.isfinite(span) else 1.0)
        above, below = (
            xp.where(gap > 0, gap, inside) for gap in (value - self.low, self.high - value)
        )
        above = above if math.isfinite(self.low) else xp.ones_like(value)
        return xp.log(above / below if math.isfinite(self.high) else above)


class Chart(NamedTuple):
    """What the optimiser needs to know of each coordinate."""

    has_low: Mask
    has_high: Mask
    sized: Mask

    @property
    def bounded(self) -> Mask:
        return self.has_low | self.has_high

    def bends(self, z: Point) -> Point:
        """The second derivative of each value over its first."""
        xp = namespace(self, z)
        sign = self.has_low.astype(z.dtype) - self.has_high.astype(z.dtype)
        return xp.where(self.has_low & self.has_high, -xp.tanh(z / 2), sign)

    def is_near_bound(self, z: Point) -> Mask:
        """Within e⁻⁵ of a single bound, or within that share of the span between two."""
        return self.has_low & (z < -5) | self.has_high & (z > 5)


def _as_prior(name: str, prior: PriorLike) -> Prior:
    if prior is None:
        return Uniform(None, None)
    if isinstance(prior, tuple | list) and len(prior) == 2:
        try:
            return Uniform(*prior)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be (low, high) in numbers: {error}") from None
    if not isinstance(prior, Prior):
        raise ValueError(
            f"{name} must be a prior such as jebm.Normal, (low, high) or None, but is {prior!r}."
        )
    return prior


def priors_by_path(
    model: PyTree, free: Mapping[str, PriorLike], argument: str = "free"
) -> dict[str, Prior]:
    """One prior for each number. An element's own prior takes the place of its array's."""
    priors: dict[str, Prior] = {}
    for name, given in free.items():
        priors |= dict.fromkeys(
            numbers_under(model, name), _as_prior(f"{argument}[{name!r}]", given)
        )
    split = {array for array, index in map(split_index, priors) if index}
    found = {}
    for path, prior in priors.items():
        shape = parameter(model, path)[0].shape
        if any(leaf.shape not in ((), shape) for leaf in jax.tree.leaves(prior)):
            raise ValueError(f"The prior of {path} does not fit its shape {shape}.")
        if path not in split:
            found[path] = prior
            continue
        for index in np.ndindex(shape):
            shared = jax.tree.map(lambda a, index=index: a[index] if a.ndim else a, prior)
            found[element_path(path, index)] = priors.get(element_path(path, index), shared)
    return found


class Coordinates(eqx.Module):
    """The axes of all the free paths, end to end in one vector."""

    axes: tuple[Axis, ...]
    # The integers in the freed parts, which stay as they are.
    left_out: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, model: PyTree, free: Free) -> "Coordinates":
        if not isinstance(free, Mapping):
            free = dict.fromkeys([free] if isinstance(free, str) else free)
        axes = []
        for path, prior in priors_by_path(model, free).items():
            value, domain = parameter(model, path)
            low, high = max(domain.low, prior.low), min(domain.high, prior.high)
            if not low < high:
                raise ValueError(f"The bounds of {path} leave it no room: it must be {domain}.")
            size = abs(
                jax.lax.stop_gradient(value) if is_traced(value) else as_numpy(value)
            ).ravel()
            unit = namespace(size).where(size > 0, size, 1.0)
            axes.append(Axis(path, value.shape, low, high, as_numpy(prior), unit, size > 0))
        if not axes:
            raise ValueError("free must name at least one parameter.")
        return cls(tuple(axes), integers_under(model, list(free)))

    def slices(self) -> Iterator[tuple[Axis, slice]]:
        start = 0
        for axis in self.axes:
            size = math.prod(axis.shape)
            yield axis, slice(start, start + size)
            start += size

    def _per_coordinate(self, attribute: str) -> np.ndarray:
        return np.concatenate(
            [np.full(math.prod(a.shape), getattr(a, attribute)) for a in self.axes]
        )

    @property
    def bounded(self) -> Bool[np.ndarray, " coordinates"]:
        return self._per_coordinate("is_bounded")

    @property
    def bounds(self) -> Bounds:
        return self._per_coordinate("low"), self._per_coordinate("high")

    @property
    def chart(self) -> Chart:
        xp = namespace(self)
        low, high = (xp.asarray(np.isfinite(bound)) for bound in self.bounds)
        return Chart(low, high, xp.concatenate([axis.sized for axis in self.axes]))

    @property
    def names(self) -> list[str]:
        """The path of each coordinate, with its index if it is part of an array."""
        return [element_path(a.path, index) for a in self.axes for index in np.ndindex(a.shape)]

    def by_path(self, flat: Float[Array, "*batch coordinates"]) -> dict[str, Array]:
        batch = flat.shape[:-1]
        return {a.path: flat[..., part].reshape(batch + a.shape) for a, part in self.slices()}

    def _each(self, function: Callable[[Axis, Elements], Elements], flat: Point) -> Point:
        with np.errstate(all="ignore"):
            parts = [function(axis, as_numpy(flat)[..., part]) for axis, part in self.slices()]
        return namespace(parts).concatenate(parts, axis=-1)

    def values(self, z: Point) -> Point:
        return self._each(Axis.value, z)

    def at_values(self, values: Point) -> Point:
        return self._each(Axis.coordinate, values)

    def slopes(self, z: Point) -> Point:
        return self._each(Axis.slope, z)

    def extents(self, z: Point) -> Point:
        """The step in each coordinate that is as large as its value or its start."""
        xp = namespace(self, z)
        units = xp.concatenate([axis.unit for axis in self.axes])
        return xp.maximum(xp.where(self.bounded, units / self.slopes(z), xp.abs(z)), 1.0)

    def point(self, model: PyTree, changes: Mapping[str, ArrayLike]) -> Point:
        """The coordinates of the model's own values, with some of them changed."""
        given: dict[str, Array] = {}
        for path, value in changes.items():
            value, shape = as_numpy(as_array(path, value)), parameter(model, path)[0].shape
            if value.shape not in ((), shape):
                raise ValueError(f"{path} has shape {shape}, but its start has {value.shape}.")
            whole = numbers_under(model, path)[0]
            elements = {element_path(whole, index): index for index in np.ndindex(shape)}
            if elements.keys().isdisjoint(self.names):
                raise ValueError(f"A start sets {path!r}, which is not free.")
            given |= {name: value[i] if value.ndim else value for name, i in elements.items()}
        parts, names = [], self.names
        for axis, part in self.slices():
            value = as_numpy(parameter(model, axis.path)[0]).ravel()
            if given.keys() & names[part]:
                listed = [given.get(n, value[i]) for i, n in enumerate(names[part])]
                value = namespace(listed).stack(listed)
            require(f"The starting value of {axis.path}", value, Domain(axis.low, axis.high))
            parts.append(axis.coordinate(value))
        return namespace(parts).concatenate(parts)

    def prior_residuals(self, z: Point) -> Point:
        return self._each(lambda axis, z: axis.prior._residuals(axis.value(z)), z)

    def log_prior(self, z: Point) -> Scalar:
        """The log density of the coordinates, up to a constant."""
        densities = (a.prior._log_density(a.value(z[part])).sum() for a, part in self.slices())
        return sum(densities, jnp.log(self.slopes(z)).sum())
