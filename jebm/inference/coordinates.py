"""The change of coordinates that turns the free parameters into one unbounded vector.

A model's parameters have ranges: a timescale is positive, and an albedo lies between 0 and 1. A
prior may narrow them. The search, the sampler and the posterior all work in coordinates z that may
take any value: the logit of a number between two bounds, the logarithm of its distance from a
single bound, or else the number in units of its starting value. `Axis` is that map for one path,
and `Coordinates` joins the axes of all the free paths. It also gives their priors at any z.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, PyTree

from jebm.core.arrays import as_numpy, namespace, plain_pytree
from jebm.core.parameters import Domain, Scalar, as_array, is_traced, require
from jebm.core.paths import element_path, integers_under, numbers_under, parameter
from jebm.inference.linear import Square, half_solve
from jebm.inference.priors import (
    Correlated,
    Elements,
    Free,
    Prior,
    Uniform,
    as_priors,
    priors_by_path,
    taken_apart,
)

Point = Float[Array, " coordinates"]
Mask = Bool[Array, " coordinates"]
Bounds = tuple[Float[np.ndarray, " coordinates"], Float[np.ndarray, " coordinates"]]

# A start on a bound has no finite coordinate, so it moves this far inside.
_INSIDE = 0.02


def _share_of_gap(logit: Elements) -> Elements:
    """The distance from the nearer of two bounds, which keeps the digits of a small gap."""
    xp = namespace(logit)
    odds = xp.exp(xp.where(logit < 0, logit, -logit))
    return odds / (1 + odds)


@plain_pytree
class Axis:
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
        xp = namespace(z)
        if math.isfinite(self.low) and math.isfinite(self.high):
            gap = (self.high - self.low) * _share_of_gap(z)
            return xp.where(z < 0, self.low + gap, self.high - gap)
        if math.isfinite(self.low):
            return self.low + xp.exp(z)
        return self.high - xp.exp(-z) if math.isfinite(self.high) else self.unit * z

    def slope(self, z: Elements) -> Elements:
        """The derivative of `value`."""
        xp = namespace(z)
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


def _whitening(names: list[str], groups: list[Correlated]) -> Square:
    """The inverse of a square root of the priors' correlations, in the order of the `names`."""
    identity = np.eye(len(names), dtype=groups[0].correlation.dtype)
    whitening: PyTree = identity
    for group in groups:
        rows: PyTree = identity[[names.index(name) for name in group.names]]
        whitening = whitening + rows.T @ (half_solve(group.correlation, rows)[0] - rows)
    return whitening


@plain_pytree
class Coordinates:
    """The axes of all the free paths, end to end in one vector."""

    axes: tuple[Axis, ...]
    # The integers in the freed parts, which stay as they are.
    left_out: tuple[str, ...] = eqx.field(static=True)
    # If any prior is joint: the matrix that makes the marginal priors' residuals independent.
    whitening: Square | None = None

    @classmethod
    def of(cls, model: PyTree, free: Free) -> "Coordinates":
        singles, groups = taken_apart(model, as_priors(free))
        axes = []
        for path, prior in priors_by_path(model, singles).items():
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
        whitening = _whitening(cls(tuple(axes), ()).names, groups) if groups else None
        return cls(tuple(axes), integers_under(model, list(singles)), whitening)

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
        flat = as_numpy(flat)
        with np.errstate(all="ignore"):
            parts = [function(axis, flat[..., part]) for axis, part in self.slices()]
        return namespace(parts).concatenate(parts, axis=-1)

    def values(self, z: Point) -> Point:
        return self._each(Axis.value, z)

    def at_values(self, values: Point) -> Point:
        return self._each(Axis.coordinate, values)

    def slopes(self, z: Point) -> Point:
        return self._each(Axis.slope, z)

    def extents(self, z: Point) -> Point:
        """The step in each coordinate that is as large as its value or its start."""
        parts = [axis.unit for axis in self.axes]
        xp = namespace(z, parts)
        units = xp.concatenate(parts)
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

    def marginal_residuals(self, z: Point) -> Point:
        """Each value in standard deviations of its own prior, or zero if that is flat."""
        return self._each(lambda axis, z: axis.prior._residuals(axis.value(z)), z)

    def prior_residuals(self, z: Point) -> Point:
        """Those of `marginal_residuals` that a joint prior correlates are made independent."""
        residuals = self.marginal_residuals(z)
        return residuals if self.whitening is None else self.whitening @ residuals

    def marginal_rows(self, rows: Float[Array, "coordinates columns"]) -> Array:
        """`prior_residuals` and their derivatives, turned back into the marginal ones."""
        if self.whitening is None:
            return rows
        return namespace(self, rows).linalg.solve(self.whitening, rows)

    def log_prior(self, z: Point) -> Scalar:
        """The log density of the values, up to a constant."""
        densities = (a.prior._log_density(a.value(z[part])).sum() for a, part in self.slices())
        coupling = self.marginal_residuals(z) ** 2 - self.prior_residuals(z) ** 2
        return sum(densities, coupling.sum() / 2)
