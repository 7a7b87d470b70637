"""Quadrature over the part of a zonal domain in which a function is negative.

The domain is cut into panels of four Lobatto points. In each panel where the function changes
sign, the crossing of its cubic interpolant is found and the rule is cut there. The weights then
move smoothly with the crossings, so derivatives see them move, and there may be any number.
"""

import functools
import math
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from numpy.polynomial import polynomial

from jebm.numerics.matrices import Vector
from jebm.spaces.base import Gradients, Values
from jebm.staging.keys import mark_as_own

if TYPE_CHECKING:
    from jebm.spaces.legendre import Legendre

OnPanels = Float[Array, "4 panels"]

_LOBATTO = (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2
# Column k has the power series of the cubic that is one at point k and zero at the others.
_LAGRANGE = np.linalg.inv(np.vander(_LOBATTO, increasing=True))
_PRIMITIVES = polynomial.polyint(_LAGRANGE)
_WEIGHTS = _PRIMITIVES.sum(axis=0)


class _Tabulated(NamedTuple):
    x: Float[np.ndarray, " points"]
    basis: Float[np.ndarray, "size points"]
    slopes: Float[np.ndarray, "size points"]

    def values(self, coefficients: Vector) -> Values:
        return jnp.dot(coefficients, self.basis)

    def gradients(self, coefficients: Vector) -> Gradients:
        return jnp.dot(coefficients, self.slopes)


class Panels(NamedTuple):
    x: Float[np.ndarray, "4 panels"]
    # From coefficients to each panel's power series, in a coordinate that runs from 0 to 1.
    series: Float[np.ndarray, "size 4*panels"]
    loads: Float[np.ndarray, "4*panels size"]
    points: _Tabulated

    def cubics(self, coefficients: Vector) -> OnPanels:
        return jnp.dot(coefficients, self.series).reshape(self.x.shape)

    def load(self, values: Float[Array, " 4*panels"]) -> Vector:
        return jnp.dot(values, self.loads)


@functools.cache
def panels(space: "Legendre") -> Panels:
    """Two panels for every three nodes, evenly spaced in latitude."""
    count = math.ceil(2 * space.nodes / 3)
    edges = np.sin(np.linspace(0 if space.symmetric else -np.pi / 2, np.pi / 2, count + 1))
    x = edges[:-1] + np.outer(_LOBATTO, np.diff(edges))
    basis = space.basis(x.ravel())
    weighted = basis * np.outer(_WEIGHTS, np.diff(edges)).ravel()
    # Dividing by the rule's own mass matrix makes the load exact for every function in the space.
    loads = np.linalg.solve(weighted @ basis.T, weighted).T
    series = _LAGRANGE @ basis.reshape(space.size, *x.shape)
    points = _Tabulated(x.ravel(), basis, np.sqrt(1 - x.ravel() ** 2) * space.basis(x.ravel(), 1))
    return Panels(x, series.reshape(space.size, -1), np.ascontiguousarray(loads), points)


def _horner(cubics: OnPanels, s: Float[Array, " panels"]) -> Float[Array, " panels"]:
    return cubics[0] + s * (cubics[1] + s * (cubics[2] + s * cubics[3]))


def _signs(cubics: OnPanels) -> tuple[Bool[Array, " panels"], Bool[Array, " panels"]]:
    return cubics[0] < 0, _horner(cubics, jnp.ones(())) < 0


def _slope(cubics: OnPanels, s: Float[Array, " panels"]) -> Float[Array, " panels"]:
    """The slope near a crossing, kept from vanishing at a near-double root."""
    rise = cubics[1] + cubics[2] + cubics[3]
    slope = cubics[1] + s * (2 * cubics[2] + 3 * s * cubics[3])
    slope = jnp.where(rise > 0, jnp.maximum(slope, rise / 1000), jnp.minimum(slope, rise / 1000))
    return jnp.where(jnp.not_equal(*_signs(cubics)), slope, 1.0)


def _parabola_root(c: Array, b: Array, a: Array, rise: Array) -> Array:
    """The root of c + b s + a s² at which the slope has the sign of `rise`."""
    divisor = b + jnp.sign(rise) * jnp.sqrt(jnp.abs(b**2 - 4 * a * c))
    return -2 * c / jnp.where(divisor == 0, 1.0, divisor)


@jax.custom_jvp
def _root(cubics: OnPanels) -> Float[Array, " panels"]:
    """The root of a parabola through the panel, refined by the one that touches the cubic there.

    Unlike Newton's steps, these cope with a peak at the panel's end, as where ice meets at the
    equator.
    """
    mark_as_own()
    c, b, a, top = cubics[0], cubics[1], cubics[2], cubics[3]
    rise = b + a + top
    s = jnp.clip(_parabola_root(c, b - top / 2, a + 1.5 * top, rise), 0.0, 1.0)
    s += _parabola_root(_horner(cubics, s), b + s * (2 * a + 3 * s * top), a + 3 * s * top, rise)
    return jnp.where(jnp.not_equal(*_signs(cubics)), jnp.clip(s, 0.0, 1.0), 1.0)


@_root.defjvp
def _root_jvp(primals: tuple[OnPanels], tangents: tuple[OnPanels]) -> tuple[Array, Array]:
    (cubics,), (change,) = primals, tangents
    root = _root(cubics)
    rate = jnp.where(jnp.not_equal(*_signs(cubics)), -1 / _slope(cubics, root), 0.0)
    powers = jnp.stack([rate, rate * root, rate * root**2, rate * root**3])
    return root, (powers * change).sum(axis=0)


@jax.jit
def crossings(
    cubics: OnPanels,
) -> tuple[Float[Array, " panels"], Bool[Array, " panels"], Bool[Array, " panels"]]:
    """Where each cubic changes sign, or 1; and whether it is negative before and after that."""
    return _root(cubics), *_signs(cubics)


@jax.custom_jvp
def _negative_share(cubics: OnPanels) -> OnPanels:
    """The share of each point's weight that belongs to where the function is negative."""
    mark_as_own()  # So that a program's key need not trace the rule, which takes half a second.
    root, before, after = crossings(cubics)
    first = jnp.zeros_like(cubics)
    for power in (_PRIMITIVES / _WEIGHTS)[:0:-1]:
        first = (first + power[:, None]) * root[None]
    return jnp.where(before[None], first, 0.0) + jnp.where(after[None], 1 - first, 0.0)


@_negative_share.defjvp
def _negative_share_jvp(primals: tuple[OnPanels], tangents: tuple[OnPanels]) -> tuple[Array, Array]:
    """The share grows by the integrand at the crossing. Term by term, that takes a dozen sums."""
    (root, before, _), moved = crossings(*primals), _root_jvp(primals, tangents)[1]
    at_root = _horner((_LAGRANGE / _WEIGHTS)[:, :, None], root[None])
    return _negative_share(*primals), jnp.where(before[None], at_root, -at_root) * moved[None]


# A run calls this in several places, and `jit` traces it and its rule only once.
negative_share = jax.jit(_negative_share)
