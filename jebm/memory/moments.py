"""Integrals of a kernel over the cells of a time grid, and the weights made from them.

Each cell has two moments: the kernel's mass, and its mass weighted by the position in the cell,
from 0 to 1. No weight is a difference of large antiderivatives, so long runs keep their digits.
"""

import math
from collections.abc import Callable
from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jebm.core.arrays import full_precision
from jebm.core.parameters import real, steps_to_cover

Rule = Literal["trapezoid", "rectangle"]
Cells = Float[np.ndarray | Array, " cells"]
Times = Float[np.ndarray, " steps+1"]
Moments = Float[Array, "2 cells"]
Density = Callable[[Float[Array, "*shape"]], Float[Array, "*shape"]]


def cells(reach: float, step: float) -> tuple[Cells, Cells]:
    """The start and width of each cell up to the lag `reach`. The last one may be short."""
    starts = step * np.arange(steps_to_cover(reach, step))
    widths = np.full_like(starts, step)
    widths[-1] = reach - starts[-1]
    return starts, widths


@full_precision()
def _integrate(
    density: Density,
    starts: Cells,
    widths: Cells,
    nodes: Float[np.ndarray, " nodes"],
    weights: Float[np.ndarray, " nodes"],
) -> Moments:
    lags = jnp.asarray(starts)[None] + nodes[:, None] * jnp.asarray(widths)[None]
    values = real("The kernel's density", density(lags))
    return jnp.asarray(np.stack([weights, weights * nodes])) @ values * widths[None]


def gauss(density: Density, starts: Cells, widths: Cells, panels: int = 1) -> Moments:
    """Ten Gauss points a panel: exact to rounding a panel's width or more from a singularity."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    nodes = (np.arange(panels)[:, None] + (nodes + 1) / 2).ravel() / panels
    return _integrate(density, starts, widths, nodes, np.tile(weights, panels) / (2 * panels))


def _tanh_sinh(density: Density, start: Cells, width: Cells) -> Moments:
    """The moments of one cell, at whose start the density may be singular."""
    # The smallest node leaves room for the squares that derivatives of the density take.
    deepest = np.arcsinh(-np.log(jnp.finfo(jnp.result_type(float)).tiny) / (3 * np.pi))
    k, spacing = np.linspace(-deepest, 3.2, 1024, retstep=True)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(k)))
    weights = spacing * np.pi * np.cosh(k) * nodes * (1 - nodes)
    return _integrate(density, start, width, nodes, weights)


def of_any_density(density: Density, starts: Cells, widths: Cells) -> Moments:
    """Allowing for a singularity at lag zero, and with at least a thousand panels in all."""
    rest = gauss(density, starts[1:], widths[1:], math.ceil(1024 / len(starts)))
    return jnp.concatenate([_tanh_sinh(density, starts[:1], widths[:1]), rest], axis=1)


def gauss_or_exact(
    density: Density, starts: Cells, widths: Cells, smooth: Bool[Array, " cells"], exact: Moments
) -> Moments:
    """Quadrature where the density is `smooth` over a cell, since a closed form cancels there."""
    return jnp.where(jnp.atleast_2d(smooth), gauss(density, starts, widths), exact)


def decay_moments(z: Float[Array, "*shape"]) -> Float[Array, "2 *shape"]:
    """The moments of z e^(−zs) over (0, 1)."""
    small = z < 0.01
    large, tiny = jnp.where(small, 1.0, z), jnp.where(small, z, 0.0)
    series = jnp.polyval(jnp.array([-1 / 840, 1 / 144, -1 / 30, 1 / 8, -1 / 3, 1 / 2, 0]), tiny)
    closed = -jnp.expm1(-large) / large - jnp.exp(-large)
    return jnp.stack([-jnp.expm1(-z), jnp.where(small, series, closed)])


def product_weights(moments: Moments, fill: Cells, rule: Rule) -> Float[Array, " cells+1"]:
    """The kernel integrated against a hat or a box at each lag. `fill` is width over step."""
    mass, first = moments
    far = first * fill if rule == "trapezoid" else jnp.zeros_like(mass)
    return jnp.pad(mass - far, (0, 1)) + jnp.pad(far, (1, 0))


def within(
    moments: Callable[[Cells, Cells], Moments],
    horizon: float | None,
    starts: Array,
    widths: Array,
    used: Array,
) -> Moments:
    """The `moments` of the `used` cells, as far as they lie inside the horizon, and else zero."""
    reach = np.inf if horizon is None else horizon
    used &= (starts < reach) & (widths > 0)
    inside = jnp.where(used, jnp.minimum(widths, reach - starts), 1.0)
    mass, first = moments(jnp.where(used, starts, 1.0), inside)
    first *= inside / jnp.where(used, widths, 1.0)
    return jnp.where(used[None], jnp.stack([mass, first]), 0.0)


def graded_weights(
    moments: Callable[[Array, Array, Array], Moments], times: Times, n: Int[Array, ""]
) -> Float[Array, " steps+1"]:
    """The kernel integrated against the hat of each of the `times`, looking back from the n-th."""
    t, widths, index = jnp.asarray(times), jnp.asarray(np.diff(times)), jnp.arange(len(times) - 1)
    # The newest cell comes first, since a kernel expects that one at lag zero.
    cell = (n - 1 - index) % len(index)
    mass, first = moments(t[n] - t[cell + 1], widths[cell], index < n)[:, cell]
    return jnp.pad(mass - first, (1, 0)) + jnp.pad(first, (0, 1))
