"""Laplace transforms of kernels as rational functions, which make stability an eigenproblem.

A memory whose transform is rational is the output of a small linear system of ordinary differential
equations, which solver/steady/roots.py appends to the model's own. A sum of exponentials is such a
system exactly. Any other kernel is approximated by one, or by a Legendre series of the recent past.
`speed` is the highest frequency at which the approximation must hold.

These take concrete values and work in NumPy, since their sizes depend on the values.
"""

import math
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.polynomial import legendre

from jebm.staging.capture import compiled

if TYPE_CHECKING:
    from jebm.memory.base import AbstractKernel

Masses = Float[np.ndarray, " n"]

_LAGS = 2**15
_MOST_POLYNOMIALS = 200
# Cells of every scale, eight to an octave.
_EDGES = np.append(0.0, 2.0 ** np.arange(-30, 50, 1 / 8))


class Rational(NamedTuple):
    """The transform c (λ − a)⁻¹ b: that of the output c · x of the system x′ = a x + b u."""

    a: Float[np.ndarray, "n n"]
    b: Float[np.ndarray, " n"]
    c: Float[np.ndarray, " n"]

    def value_and_slope(self, root: complex) -> tuple[complex, complex]:
        shifted = root * np.eye(len(self.b)) - self.a
        once = np.linalg.solve(shifted, self.b)
        return self.c @ once, -self.c @ np.linalg.solve(shifted, once)


@compiled
def _fine_weights(kernel: "AbstractKernel", reach: float) -> Float[Array, " lags"]:
    return kernel.weights(reach / _LAGS, _LAGS, "trapezoid")


def over_window(kernel: "AbstractKernel", reach: float, speed: float) -> Rational:
    """The recent past as a Legendre series, long enough for frequencies up to `speed`."""
    count = min(_MOST_POLYNOMIALS, 14 + math.ceil(0.7 * speed * reach))
    i, j = np.indices((count, count))
    a = (2 * i + 1) * np.where(i < j, -1.0, (-1.0) ** (i - j + 1)) / reach
    b = (2 * i[:, 0] + 1) * (-1.0) ** i[:, 0] / reach
    weights = np.asarray(_fine_weights(kernel, reach))
    return Rational(a, b, weights @ legendre.legvander(np.linspace(-1, 1, _LAGS + 1), count - 1))


def of_exponentials(rates: Float[np.ndarray, " n"], masses: Masses) -> Rational:
    return Rational(-np.diag(rates), rates, masses)


def unscaled_masses(kernel: "AbstractKernel") -> Float[Array, " cells"]:
    """The mass of `density` in cells that grow geometrically. Far out it may be ∞ · 0 for zero."""
    return jnp.nan_to_num(kernel.moments(_EDGES[:-1], np.diff(_EDGES))[0], posinf=0, neginf=0)


@compiled
def _cell_masses(kernel: "AbstractKernel") -> Float[Array, " cells"]:
    return unscaled_masses(kernel) * kernel.multiplier


def masses_by_scale(kernel: "AbstractKernel") -> Masses:
    """The kernel's own mass in those cells."""
    return np.asarray(_cell_masses(kernel), float)


def lag_leaving(masses: Masses, share: float) -> float:
    """The lag beyond which at most this share of `masses_by_scale` lies."""
    beyond = np.cumsum(np.abs(masses[::-1]))
    return float(_EDGES[max(1, np.sum(beyond > share * beyond[-1]))])


def _reduced(transform: Rational) -> Rational:
    """Without the states that hardly matter, by balanced truncation, which keeps it stable.

    Their poles belong to the approximation and not to the kernel, and would pass for slow roots.
    """
    from scipy.linalg import solve_continuous_lyapunov

    def gramian_root(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        sizes, directions = np.linalg.eigh(solve_continuous_lyapunov(a, -np.outer(b, b)))
        return directions * np.sqrt(np.maximum(sizes, 0))

    a, b, c = transform
    reached, observed = gramian_root(a, b), gramian_root(a.T, c)
    left, sizes, right = np.linalg.svd(observed.T @ reached)
    matters = sizes > 1e-6 * sizes[0]
    into = (observed @ left[:, matters] / np.sqrt(sizes[matters])).T
    back = reached @ right[matters].T / np.sqrt(sizes[matters])
    return Rational(into @ a @ back, into @ b, c @ back)


def of_any_kernel(kernel: "AbstractKernel", speed: float) -> Rational:
    """A Legendre series for a smooth kernel with a short tail, else a sum of exponentials."""
    masses, name = masses_by_scale(kernel), type(kernel).__name__
    size, reach = np.abs(masses).sum(), lag_leaving(masses, 1e-12)
    beyond = float(kernel.mass) - masses.sum()
    if reach < _EDGES[-1] and abs(beyond) > 1e-3 * size:
        raise ValueError(
            f"The density of {name} does not integrate to its whole_mass(): with the amplitude "
            f"they give {masses.sum():.6g} and {float(kernel.mass):.6g}."
        )
    if not size:
        return of_exponentials(np.array([speed]), np.zeros(1))
    median = lag_leaving(masses, 0.5)
    is_short = reach <= 1e5 * median
    if is_short:
        window = 2.0 ** math.ceil(math.log2(reach))
        series = over_window(kernel, window, _MOST_POLYNOMIALS / window / 0.7)
        # A series that has not converged rings, and each overtone would pass for a root.
        if np.abs(series.c[-10:]).max() < 1e-6 * size:
            return _reduced(series)
    # Match the mass beyond each lag. Lags far below 1 / speed act at once, so they count as one.
    edges, tails = _EDGES[:-1], np.cumsum(masses[::-1])[::-1] + (0 if is_short else beyond)
    last = min(reach, 1e10 * median)
    first = min(max(lag_leaving(masses, 0.9999), 1e-5 / speed), 1e-3 * last)
    used = (edges == 0) | ((edges >= first) & (edges <= last))
    # No term may decay much more slowly than a short tail does, or it would be the leading root.
    slowest = 0.8 * math.log(1e6) / max(reach - lag_leaving(masses, 1e-6), reach / 8) * is_short
    rates = slowest + np.exp(np.arange(-math.log(last), math.log(10 / first), 0.35))
    decays = np.exp(-np.outer(edges[used], rates))
    shares = np.linalg.lstsq(decays, tails[used], rcond=1e-9)[0]
    if np.abs(decays @ shares - tails[used]).max() > 1e-4 * size:
        raise ValueError(
            f"{name} has features that are sharp beside the length of its tail, so its stability "
            f"needs a horizon; pass horizon=..."
        )
    mixture = of_exponentials(rates, shares)
    return _reduced(mixture) if is_short else mixture
