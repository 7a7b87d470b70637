"""The loops that a careful user would write in Numba, with the BDF2 steps of `ZonalEBM`.

With ice memory, the history is one BLAS product a step over a doubled ring buffer, so no row is
ever moved. With a nonlinear diffusivity, each step calls LAPACK's Cholesky solver in place.
"""

import ctypes

import numba
import numpy as np
from numba.extending import get_cython_function_address
from numpy.polynomial import legendre

from experiments.peers.modal import Numbers, Tables, Vector

_TABLES = Tables.of(32)
_dposv = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 8)(
    get_cython_function_address("scipy.linalg.cython_lapack", "dposv")
)


def gaussian_weights(center: float, width: float, lags: int, dt: float) -> Vector:
    """The normalised Gaussian against a hat at each lag, by Gauss quadrature."""
    nodes, shares = legendre.leggauss(4)
    nodes = (nodes + 1) / 2
    density = shares * np.exp(
        -0.5 * (((np.arange(lags)[:, None] + nodes) * dt - center) / width) ** 2
    )
    weights = np.append(density @ (1 - nodes), 0) + np.append(0, density @ nodes)
    return weights / weights.sum()


@numba.njit(fastmath=True, inline="always")
def _heat(local: Vector, p2: Vector, p: Numbers) -> None:
    """Replace the temperatures that the ice sees by the heating."""
    for j in range(len(local)):
        ice, bare = 1 / (1 + np.exp(2 * (local[j] - p.Tf) / p.width)), p.a0 + p.a2 * p2[j]
        local[j] = p.S0 / 4 * (1 - 0.48 * p2[j]) * (1 - bare - ice * (p.ai - bare)) - p.A


@numba.njit(fastmath=True)
def _remembering(
    y: Vector, tables: Tables, weights: Vector, p: Numbers, dt: float, steps: int
) -> Vector:
    n, rows, inertia = np.arange(len(y)), len(weights), p.heat_capacity / dt
    operator, backwards = p.B + p.D * n * (n + 1), weights[::-1].copy()
    ring = np.empty((2 * rows, len(y)))
    ring[:] = y
    memory, ahead, change = y.copy(), y.copy(), np.zeros_like(y)
    following, load, local = np.empty_like(y), np.empty_like(y), np.empty_like(tables.p2)
    means = np.full(steps + 1, y[0])
    # Step −1 is the backward Euler predictor, which only sets the trends.
    for step in range(-1, steps):
        np.dot(tables.values, ahead, local)
        _heat(local, tables.p2, p)
        np.dot(tables.loads, local, load)
        if step < 0:
            change[:] = (load - operator * y) / (inertia + operator)
            ahead += weights[0] * change
            continue
        slot = step % rows
        for i in range(len(y)):
            known = load[i] - operator[i] * y[i] + 0.5 * inertia * change[i]
            change[i] = known / (1.5 * inertia + operator[i])
            y[i] += change[i]
            ring[slot, i] = ring[slot + rows, i] = y[i]
        np.dot(backwards, ring[slot + 1 : slot + 1 + rows], following)
        for i in range(len(y)):
            ahead[i], memory[i] = 2 * following[i] - memory[i], following[i]
        means[step + 1] = y[0]
    return means


def with_memory(
    center: float, width: float, lags: int, steps: int, dt: float = 0.01, **changes: float
) -> Vector:
    """The global mean at every step, with a Gaussian ice memory and 32 modes."""
    weights = gaussian_weights(center, width, lags, dt)
    return _remembering(_TABLES.start, _TABLES, weights, Numbers(**changes), dt, steps)


@numba.njit(fastmath=True)
def _diffusing(y: Vector, tables: Tables, rate: float, p: Numbers, dt: float, steps: int) -> Vector:
    size, inertia = len(y), p.heat_capacity / dt
    change, ahead, load = np.zeros_like(y), np.empty_like(y), np.empty_like(y)
    local, scaled, matrix = np.empty_like(tables.p2), tables.slopes.copy(), np.empty((size, size))
    lower, sizes = np.array([ord("L")], np.uint8), np.array([size], np.int32)
    one, info = np.ones(1, np.int32), np.zeros(1, np.int32)
    means = np.full(steps + 1, y[0])
    for step in range(-1, steps):
        kappa = 0.0 if step < 0 else 0.5
        np.add(y, change, ahead)
        np.dot(tables.values, ahead, local)
        for j in range(len(local)):
            diffusivity = p.D * np.exp(rate * local[j])
            for i in range(size):
                scaled[j, i] = diffusivity * tables.slopes[j, i]
        np.dot(tables.slope_loads, scaled, matrix)
        _heat(local, tables.p2, p)
        np.dot(tables.loads, local, load)
        for i in range(size):
            matrix[i, i] += (1 + kappa) * inertia + p.B
            load[i] += inertia * ((1 + kappa) * y[i] + kappa * change[i])
        n = sizes.ctypes
        _dposv(lower.ctypes, n, one.ctypes, matrix.ctypes, n, load.ctypes, n, info.ctypes)
        np.subtract(load, y, change)
        if step >= 0:
            y[:] = load
            means[step + 1] = y[0]
    return means


def with_diffusivity(rate: float, steps: int, dt: float = 0.01) -> Vector:
    """The global mean at every step, with the diffusivity D exp(rate · T) and 32 modes."""
    return _diffusing(_TABLES.start, _TABLES, rate, Numbers(), dt, steps)
