"""The change of coordinates that turns the free parameters into one unbounded vector.

A model's parameters have ranges: a timescale is positive, and an albedo lies between 0 and 1. A
prior may narrow them. The search, the sampler and the posterior all work in coordinates z that may
take any value: the logit of a number between two bounds, the logarithm of its distance from a
single bound, or else the number in units of its starting value. `Coordinates` is that map, and also
gives the priors at any z. It treats the whole vector at once, with masks for the kinds of bounds,
since each operation on a single path would be one more kernel to compile.
"""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Mapping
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
    Free,
    LogNormal,
    as_priors,
    priors_by_path,
    taken_apart,
)

Point = Float[Array, " coordinates"]
Mask = Bool[Array, " coordinates"]
Bounds = tuple[Float[np.ndarray, " coordinates"], Float[np.ndarray, " coordinates"]]

# A start on a bound has no finite coordinate, so it moves this far inside.
_INSIDE = 0.02


def _share_of_gap(logit: Point) -> Point:
    """The distance from the nearer of two bounds, which keeps the digits of a small gap."""
    xp = namespace(logit)
    odds = xp.exp(xp.where(logit < 0, logit, -logit))
    return odds / (1 + odds)


class Axis(NamedTuple):
    """One free number or array, with its bounds and the kind of its prior."""

    path: str
    shape: tuple[int, ...]
    low: float
    high: float
    has_prior: bool = False
    is_logarithmic: bool = False


class _Limits(NamedTuple):
    """The bounds, with zero for those that are missing."""

    has_low: Mask
    has_high: Mask
    low: Point
    high: Point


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

    axes: tuple[Axis, ...] = eqx.field(static=True)
    # The size of the starting value, or one where that is zero and so not `sized`. It is the unit
    # of an unbounded coordinate.
    unit: Point
    sized: Mask
    # The mean and the standard deviation of each prior, or its median and that of the logarithm.
    center: Point
    spread: Point
    # The integers in the freed parts, which stay as they are.
    left_out: tuple[str, ...] = eqx.field(static=True, default=())
    # If any prior is joint: the matrix that makes the marginal priors' residuals independent.
    whitening: Square | None = None

    @classmethod
    def of(cls, model: PyTree, free: Free) -> "Coordinates":
        singles, groups = taken_apart(model, as_priors(free))
        axes, columns = [], []
        for path, prior in priors_by_path(model, singles).items():
            value, domain = parameter(model, path)
            low, high = max(domain.low, prior.low), min(domain.high, prior.high)
            if not low < high:
                raise ValueError(f"The bounds of {path} leave it no room: it must be {domain}.")
            numbers = jax.tree.leaves(prior)
            axes.append(
                Axis(path, value.shape, low, high, bool(numbers), isinstance(prior, LogNormal))
            )
            own = as_numpy([value, *(numbers or np.ones(2, value.dtype))])
            columns.append([namespace(a).broadcast_to(a, value.shape).ravel() for a in own])
        if not axes:
            raise ValueError("free must name at least one parameter.")
        start, center, spread = (namespace(c).concatenate(c) for c in zip(*columns, strict=True))
        size = abs(jax.lax.stop_gradient(start) if is_traced(start) else start)
        unit = namespace(size).where(size > 0, size, 1.0)
        # What a prior could not refuse under a trace fails the fit.
        spread = namespace(spread).where(spread > 0, spread, np.nan)
        found = cls(tuple(axes), unit, size > 0, center, spread, integers_under(model, [*singles]))
        whitening = _whitening(found.names, groups) if groups else None
        return dataclasses.replace(found, whitening=whitening)

    @classmethod
    def between(cls, lows: Iterable[float], highs: Iterable[float]) -> "Coordinates":
        """Those of numbers of which only the bounds are known."""
        axes = tuple(Axis("", (), float(a), float(b)) for a, b in zip(lows, highs, strict=True))
        ones: PyTree = np.ones(len(axes))
        return cls(axes, ones, ones == 0, ones, ones)

    def slices(self) -> Iterator[tuple[Axis, slice]]:
        start = 0
        for axis in self.axes:
            size = math.prod(axis.shape)
            yield axis, slice(start, start + size)
            start += size

    def each(self, attribute: str) -> np.ndarray:
        """An attribute of the axes, for each coordinate."""
        sizes = [math.prod(axis.shape) for axis in self.axes]
        return np.repeat([getattr(axis, attribute) for axis in self.axes], sizes)

    @property
    def bounds(self) -> Bounds:
        return self.each("low"), self.each("high")

    @property
    def bounded(self) -> Bool[np.ndarray, " coordinates"]:
        return np.logical_or(*np.isfinite(self.bounds))

    @property
    def chart(self) -> Chart:
        has_low, has_high = map(namespace(self).asarray, np.isfinite(self.bounds))
        return Chart(has_low, has_high, self.sized)

    @property
    def names(self) -> list[str]:
        """The path of each coordinate, with its index if it is part of an array."""
        return [element_path(a.path, index) for a in self.axes for index in np.ndindex(a.shape)]

    def by_path(self, flat: Float[Array, "*batch coordinates"]) -> dict[str, Array]:
        batch = flat.shape[:-1]
        return {a.path: flat[..., part].reshape(batch + a.shape) for a, part in self.slices()}

    def _limits(self, like: Point) -> _Limits:
        bounds = np.array(self.bounds)
        parts = *np.isfinite(bounds), *np.where(np.isfinite(bounds), bounds, 0).astype(like.dtype)
        return _Limits._make(np.broadcast_to(part, like.shape) for part in parts)

    def _gaps(self, z: Point) -> tuple[Point, Point, Point]:
        """Each value's distance from its nearer bound, the slope of that, and the `unit`."""
        xp, (has_low, has_high, low, high) = namespace(self, z), self._limits(z)
        share, both = _share_of_gap(z), has_low & has_high
        single = xp.exp(z * (has_low.astype(z.dtype) - has_high))
        gap = xp.where(both, (high - low) * share, single)
        return gap, xp.where(both, gap * (1 - share), gap), xp.broadcast_to(self.unit, z.shape)

    @np.errstate(all="ignore")
    def values(self, z: Point) -> Point:
        xp, z = namespace(self, z), as_numpy(z)
        (has_low, has_high, low, high), (gap, _, unit) = self._limits(z), self._gaps(z)
        from_low = has_low & (~has_high | (z < 0))
        return xp.where(from_low, low + gap, xp.where(has_high, high - gap, unit * z))

    @np.errstate(all="ignore")
    def slopes(self, z: Point) -> Point:
        """The derivatives of the `values`."""
        return namespace(self, z).where(self.bounded, *self._gaps(as_numpy(z))[1:])

    @np.errstate(all="ignore")
    def at_values(self, values: Point) -> Point:
        """The inverse of `values`."""
        xp, values = namespace(self, values), as_numpy(values)
        has_low, has_high, low, high = self._limits(values)
        inside = _INSIDE * np.where(has_low & has_high, high - low, 1)
        above, below = (
            xp.where(is_there, xp.where(gap > 0, gap, inside), 1)
            for is_there, gap in ((has_low, values - low), (has_high, high - values))
        )
        plain = values / xp.broadcast_to(self.unit, values.shape)
        return xp.where(has_low | has_high, xp.log(above / below), plain)

    def extents(self, z: Point) -> Point:
        """The step in each coordinate that is as large as its value or its start."""
        xp = namespace(self, z)
        return xp.maximum(xp.where(self.bounded, self.unit / self.slopes(z), xp.abs(z)), 1.0)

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
            parts.append(value)
        return self.at_values(namespace(parts).concatenate(parts))

    @np.errstate(all="ignore")
    def marginal_residuals(self, z: Point) -> Point:
        """Each value in standard deviations of its own prior, or zero if that is flat."""
        xp, values, is_logarithmic = namespace(self, z), self.values(z), self.each("is_logarithmic")
        ratios = xp.where(is_logarithmic, values, 1) / xp.where(is_logarithmic, self.center, 1)
        gaps = xp.where(is_logarithmic, xp.log(ratios), values - self.center)
        return xp.where(self.each("has_prior"), gaps / self.spread, 0)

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
        xp = namespace(self, z)
        logarithms = xp.log(xp.where(self.each("is_logarithmic"), self.values(z), 1))
        return -(self.prior_residuals(z) ** 2 / 2 + logarithms).sum()
