"""The Mittag-Leffler function, which solves the linear fractional problems."""

import math

import numpy as np
from scipy.integrate import quad


def relaxation(order: float, rate: float, t: float) -> float:
    """E_order(−rate · t^order), for an order in (0, 2) other than one, by its spectral integral."""
    x, angle = rate ** (1 / order) * t, math.pi * order

    def density(y: float) -> float:
        return math.exp(-x * y ** (1 / order)) / (y * y + 2 * y * math.cos(angle) + 1)

    parts = (quad(density, *ends, epsabs=1e-14, epsrel=1e-13)[0] for ends in ((0, 1), (1, np.inf)))
    waves = (
        2
        / order
        * math.exp(x * math.cos(math.pi / order))
        * math.cos(x * math.sin(math.pi / order))
    )
    return math.sin(angle) / angle * sum(parts) + (waves if order > 1 else 0.0)
