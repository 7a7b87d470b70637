"""From a function of frequency to one of time: at any instants, or as means over equal steps.

Each takes a `function` of an array of complex rates s with Re s ≥ 0, such as a transfer function.
It gives a row for each rate, and must belong to a real system, so that its value at the conjugate
of s is the conjugate. Nothing is assumed of the left half-plane, so delays are allowed. All the
rates that are asked for are known beforehand, and the result is linear in the values there.

A mean over a step multiplies a transform by sinh(s/2) / (s/2), with s in units of the step.
Sampling once a step then folds every frequency f + k onto f. `_folded` adds these aliases up. The
nearest are evaluated one by one. The others vary slowly, so they are interpolated from a few
hundred values, which reach so far that stiff modes and fractional powers are summed too.
"""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import chebyshev, legendre

OfRates = Callable[[Complex[Array, " rates"]], Complex[Array, "rates ..."]]
Nodes = Float[np.ndarray, " nodes"]

# Gauss's points in a panel of frequencies, and Chebyshev's at which the far aliases are summed.
_POINTS, _SUMS = 12, 24
# So many far aliases are added one by one, and the rest as an integral.
_ALIASES = 1000
# The terms of the series of `inverse_laplace`, of which the last fade out.
_TERMS, _FADING = 160, 48


def _gauss(edges: Nodes) -> tuple[Nodes, Nodes]:
    x, weights = legendre.leggauss(_POINTS)
    halves = np.diff(edges)[:, None] / 2
    return np.ravel(edges[:-1, None] + halves * (x + 1)), np.ravel(halves * weights)


def _interpolation(nodes: Nodes, x: Nodes) -> Float[np.ndarray, "x nodes"]:
    """From a polynomial's values at the nodes to those at x. Both lie in [−1, 1]."""
    at_x, at_nodes = (chebyshev.chebvander(points, len(nodes) - 1) for points in (x, nodes))
    return at_x @ np.linalg.inv(at_nodes)


@functools.cache
def _far_aliases(first: int) -> tuple[Nodes, Float[np.ndarray, "2 sums nodes"]]:
    """Frequencies x from `first` on, and the weights of U(x) in the sum of U(x) / x².

    The sum is over x = k + f, and then over x = k − f, for each f of Chebyshev's in [0, 1/2].
    """
    edges = np.log([*(first + np.array([0, 0.5, 1, 1.5, 2, 3, 4])), *8 * 4.0 ** np.arange(13)])
    nodes = np.exp(_gauss(edges)[0])
    weights = np.zeros((2, _SUMS, len(nodes)))
    tail, spans = _gauss(np.linspace(0, 30, 31))
    for side, row in np.ndindex(2, _SUMS):
        f = (1 + chebyshev.chebpts1(_SUMS)[row]) / 4
        x = first + np.arange(_ALIASES) + (1 - f if side else f)
        beyond = (x[-1] + 0.5) * np.exp(tail)
        logs, sizes = np.log([*x, *beyond]), np.append(x**-2, spans / beyond)
        position = np.interp(logs, edges, np.arange(len(edges)))
        panel = np.minimum(position.astype(int), len(edges) - 2)
        local = _interpolation(legendre.leggauss(_POINTS)[0], 2 * (position - panel) - 1)
        np.add.at(weights[side, row].reshape(-1, _POINTS), panel, sizes[:, None] * local)
    return nodes, weights


def _folded(
    function: OfRates, cycles: Nodes, damping: float, near: int
) -> Complex[Array, "nodes columns"]:
    """The sum of function(s) (sinh(s/2) / (s/2))² over s = damping + 2πi (f + k), for all k.

    Each f of `cycles` is in [0, 1/2]. The aliases with |f + k| ≤ `near` are taken exactly.
    """
    far, weights = _far_aliases(near)
    close = cycles[None] + np.arange(-near, near)[:, None]
    rates = damping + 2j * np.pi * np.append(close, far)
    values = function(jnp.asarray(rates)).reshape(len(rates), -1)
    # The numerator has the period 2πi, so it is the same for all aliases.
    window = (2 * np.sinh(damping / 2 + 1j * np.pi * cycles)) ** 2
    factors = window / rates[: close.size].reshape(close.shape) ** 2
    exact = (factors[..., None] * values[: close.size].reshape(*close.shape, -1)).sum(axis=0)
    bounded = values[close.size :] * (far / rates[close.size :])[:, None] ** 2
    sums = weights[0] @ bounded + weights[1] @ bounded.conj()
    spread = _interpolation(chebyshev.chebpts1(_SUMS), 4 * cycles - 1)
    return exact + window[:, None] * (spread @ sums)


def covariance_of_means(spectrum: OfRates, lags: int) -> Float[Array, "lags columns"]:
    """The covariance of the means over two steps that lie 0, 1, … steps apart.

    `spectrum` is two-sided, and is given s = 2πi f for f in cycles a step. Its integral against
    exp(2πi f lag) is by Gauss's rule. The panels are even and narrow enough for the longest lag, so
    an FFT sums over them. Only the first is cut ever finer, for memories longer than the lags.
    """
    panels, lag = 2 * max(64, math.ceil(lags / 4)), np.arange(lags)
    slow, sizes = _gauss(np.array([0, *4.0 ** np.arange(-13, 0), 0.5, 1]) / panels)
    even, _ = _gauss(np.arange(1, panels // 2 + 1) / panels)
    values = _folded(spectrum, np.append(slow, even), 0.0, 1)
    total = sizes * np.exp(2j * np.pi * np.outer(lag, slow)) @ values[: len(slow)]
    by_panel = values[len(slow) :].reshape(panels // 2 - 1, _POINTS, -1)
    sums = jnp.fft.ifft(by_panel, panels, axis=0)[lag % panels]
    within, sizes = _gauss(np.array([1, 2]) / panels)
    phases = panels * sizes * np.exp(2j * np.pi * np.outer(lag, within))
    return 2 * (total + (phases[..., None] * sums).sum(axis=1)).real


def _digits() -> float:
    """The natural logarithm of the precision."""
    return -math.log(jnp.finfo(jnp.result_type(float)).eps)


def weights_of_means(transfer: OfRates, steps: int) -> Float[Array, "steps columns"]:
    """The mean response in each step to an input of one during the first.

    An FFT makes the response periodic. So it is damped until a period forgets the one before, by
    taking the rates to the right of the imaginary axis, and the damping is then undone.
    """
    size = 4 * max(steps, 16)
    damping = 0.7 * _digits() / size
    values = _folded(transfer, np.arange(size // 2 + 1) / size, damping, 2)
    return jnp.fft.irfft(values, size, axis=0)[:steps] * np.exp(damping * np.arange(steps))[:, None]


def inverse_laplace(
    function: OfRates, times: Float[Array, " times"]
) -> Float[Array, "times columns"]:
    """At positive times, as in Abate and Whitt, "Numerical inversion of Laplace transforms".

    The trapezoid rule on Bromwich's line gives an alternating series, which is summed by Euler's
    means. It sees an oscillation through its first 55 periods.
    """
    damping, k = 0.32 * _digits(), np.arange(_TERMS)
    shares = np.cumsum([math.comb(_FADING, j) / 2**_FADING for j in range(_FADING)])
    weights = np.concatenate([[0.5], np.ones(_TERMS - _FADING - 1), 1 - shares]) * (-1.0) ** k
    values = function(jnp.ravel((damping + 1j * np.pi * k[None]) / times[:, None])).real
    return math.exp(damping) * weights @ values.reshape(len(times), _TERMS, -1) / times[:, None]
