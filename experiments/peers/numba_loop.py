"""The loop that a careful user would write in Numba: the peer for the memory benchmarks.

It takes the same BDF2 steps as `ZonalEBM`, with a tanh albedo of a Gaussian ice memory. The
history is one BLAS product a step over a doubled ring buffer, so no row is ever moved.
"""

import numba
import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n m"]


def gaussian_weights(center: float, width: float, lags: int, dt: float) -> Vector:
    """The normalised Gaussian against a hat at each lag, by Gauss quadrature."""
    nodes, shares = legendre.leggauss(4)
    nodes = (nodes + 1) / 2
    density = shares * np.exp(
        -0.5 * (((np.arange(lags)[:, None] + nodes) * dt - center) / width) ** 2
    )
    weights = np.append(density @ (1 - nodes), 0) + np.append(0, density @ nodes)
    return weights / weights.sum()


def tables(modes: int, nodes: int) -> tuple[Vector, Matrix, Matrix]:
    """The nodes, and the maps from coefficients to values and back."""
    x, weights = legendre.leggauss(nodes)
    values = legendre.legvander(x, modes - 1) * np.sqrt(2 * np.arange(modes) + 1)
    return x, np.ascontiguousarray(values), np.ascontiguousarray(values.T * weights / 2)


@numba.njit(fastmath=True)
def _march(
    y: Vector,
    values: Matrix,
    loads: Matrix,
    weights: Vector,
    p2: Vector,
    numbers: Vector,
    dt: float,
    steps: int,
) -> Vector:
    S0, A, B, D, capacity, a0, a2, ai, Tf, width = numbers
    n = np.arange(len(y))
    operator = B + D * n * (n + 1)
    sunlight, bare = S0 / 4 * (1 - 0.48 * p2), a0 + a2 * p2
    rows = len(weights)
    backwards = weights[::-1].copy()
    ring = np.empty((2 * rows, len(y)))
    ring[:] = y
    memory, ahead, change = y.copy(), y.copy(), np.zeros_like(y)
    following, load, local = np.empty_like(y), np.empty_like(y), np.empty(len(p2))
    means = np.empty(steps + 1)
    means[0] = y[0]
    # Step −1 is the backward Euler predictor, which only sets the trends.
    for step in range(-1, steps):
        np.dot(values, ahead, local)
        for j in range(len(local)):
            ice = 1 / (1 + np.exp(2 * (local[j] - Tf) / width))
            local[j] = sunlight[j] * (1 - bare[j] - ice * (ai - bare[j])) - A
        np.dot(loads, local, load)
        if step < 0:
            change[:] = (load - operator * y) / (capacity / dt + operator)
            ahead += weights[0] * change
            continue
        slot = step % rows
        for i in range(len(y)):
            inertia = capacity / dt
            change[i] = (load[i] - operator[i] * y[i] + 0.5 * inertia * change[i]) / (
                1.5 * inertia + operator[i]
            )
            y[i] += change[i]
            ring[slot, i] = ring[slot + rows, i] = y[i]
        np.dot(backwards, ring[slot + 1 : slot + 1 + rows], following)
        for i in range(len(y)):
            ahead[i], memory[i] = 2 * following[i] - memory[i], following[i]
        means[step + 1] = y[0]
    return means


def global_mean(
    center: float, width: float, lags: int, steps: int, dt: float = 0.01, **changes: float
) -> Vector:
    """The global mean at every step, with 32 modes, 48 nodes and climlab's numbers."""
    numbers = {"S0": 1365.2, "A": 210.0, "B": 2.0, "D": 0.555, "heat_capacity": 1.325}
    numbers |= {"a0": 0.3, "a2": 0.078, "ai": 0.62, "Tf": -10.0, "albedo_width": 4.0} | changes
    x, values, loads = _TABLES
    p2 = 1.5 * x**2 - 0.5
    weights = gaussian_weights(center, width, lags, dt)
    start, packed = loads @ (12 - 40 * p2), np.array(list(numbers.values()))
    return _march(start, values, loads, weights, p2, packed, dt, steps)


_TABLES = tables(32, 48)
