"""The zonal model with a smooth albedo as a system for its Legendre modes, in NumPy."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.polynomial import legendre

Vector = Float[np.ndarray, " n"]
Matrix = Float[np.ndarray, "n m"]


class Tables(NamedTuple):
    """P₂ at the nodes, and the maps from coefficients to values or slopes there and back."""

    p2: Vector
    values: Matrix
    loads: Matrix
    slopes: Matrix
    slope_loads: Matrix

    @classmethod
    def of(cls, modes: int) -> "Tables":
        x, weights = legendre.leggauss(3 * modes // 2)
        series = np.diag(np.sqrt(2 * np.arange(modes) + 1))
        values = legendre.legval(x, series)
        slopes = np.sqrt(1 - x**2) * legendre.legval(x, legendre.legder(series))
        maps = (values.T, values * weights / 2, slopes.T, slopes * weights / 2)
        return cls(1.5 * x**2 - 0.5, *map(np.ascontiguousarray, maps))

    @property
    def start(self) -> Vector:
        return self.loads @ (12 - 40 * self.p2)


class Numbers(NamedTuple):
    """climlab's numbers, with a tanh albedo."""

    S0: float = 1365.2
    A: float = 210.0
    B: float = 2.0
    D: float = 0.555
    heat_capacity: float = 1.325
    a0: float = 0.3
    a2: float = 0.078
    ai: float = 0.62
    Tf: float = -10.0
    width: float = 4.0


class System(NamedTuple):
    """y′ = constant − decay · y + response @ tanh(values @ seen + offset)."""

    constant: Vector
    decay: Vector
    response: Matrix
    values: Matrix
    offset: float
    start: Vector

    @classmethod
    def of(cls, modes: int) -> "System":
        tables, p, n = Tables.of(modes), Numbers(), np.arange(modes)
        sunlight, bare = p.S0 / 4 * (1 - 0.48 * tables.p2), p.a0 + p.a2 * tables.p2
        loads = tables.loads / p.heat_capacity
        return cls(
            loads @ (sunlight * (1 - (bare + p.ai) / 2) - p.A),
            (p.B + p.D * n * (n + 1)) / p.heat_capacity,
            loads * sunlight * (p.ai - bare) / 2,
            tables.values / p.width,
            -p.Tf / p.width,
            tables.start,
        )
