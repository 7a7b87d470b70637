"""Wagner and Eisenman's sea ice by their own method: cells in one hemisphere, and a ghost layer."""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgtsv

D, A, B, WATER, BASAL, CONDUCTIVITY, LATENT = 0.6, 193, 2.1, 9.8, 4, 2, 9.5
GHOST, CONTACT = 0.098, 0.098 / 1e-5


class Year(NamedTuple):
    """At each step of the last year."""

    global_mean: np.ndarray
    ice_edge: np.ndarray
    polar_thickness: np.ndarray


def last_year(forcing: float = 0, cells: int = 400, steps: int = 1000, years: int = 60) -> Year:
    x, faces, h = (np.arange(cells) + 0.5) / cells, np.arange(1, cells) / cells, 1 / steps
    exchange = D * (1 - faces**2) * cells**2
    diagonal = GHOST / h + CONTACT + np.pad(exchange, (0, 1)) + np.pad(exchange, (1, 0))
    ghost = 7.5 + 20 * (1 - 2 * x**2)
    E, rows = WATER * ghost, []
    for step in range(years * steps):
        sun = 420 - 338 * x * np.cos(2 * np.pi * (step + 0.5) * h) - 240 * x**2
        gain = np.where(E < 0, 0.4, 0.7 - 0.1 * x**2) * sun - A + forcing
        frozen = (gain + CONTACT * ghost) / (B + CONTACT + _through_ice(E))
        T = np.where(E < 0, np.minimum(frozen, 0), E / WATER)
        E = E + h * (gain - B * T + CONTACT * (ghost - T) + BASAL)
        # The ghost layer is implicit, and so is the frozen surface that follows it.
        share = CONTACT * ((E < 0) & (frozen < 0)) / (B + CONTACT + _through_ice(E))
        known = GHOST / h * ghost + CONTACT * np.maximum(E, 0) / WATER
        known += share * (0.4 * sun - A + forcing)
        ghost = dgtsv(-exchange, diagonal - share * CONTACT, -exchange, known)[3]
        if step >= (years - 1) * steps:
            edge = np.degrees(np.arcsin(np.mean(E >= 0)))
            rows.append((T.mean(), edge, max(-E[-1], 0) / LATENT))
    return Year(*np.transpose(rows))


def _through_ice(E: np.ndarray) -> np.ndarray:
    return CONDUCTIVITY * LATENT / np.maximum(-E, 1e-12)
