"""A Kalman filter in NumPy for two boxes with red and white noise, seen as means over periods."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, expm, solve_discrete_lyapunov

import jebm

# The variance of an unknown baseline.
_WIDE = 1e7


class Boxes(NamedTuple):
    B: float = 1.1
    capacity: float = 6
    coupling: float = 0.8
    efficacy: float = 1.3
    timescale: float = 90
    red: float = 0.6
    persistence: float = 0.4
    white: float = 0.5

    def model(self, forcing: float = 0.0) -> jebm.GlobalEBM:
        kernel = jebm.Exponential(self.timescale)
        return jebm.GlobalEBM(
            B=self.B,
            heat_capacity=self.capacity,
            forcing=forcing,
            ocean_memory=jebm.OceanMemory(kernel, self.coupling, efficacy=self.efficacy),
            noise=[
                jebm.RedNoise(self.red, self.persistence),
                jebm.WhiteNoise(self.white, radiative=False),
            ],
        )

    def state_space(self, step: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """A step's matrix, the covariance that it adds, and the stationary covariance.

        The state is the red noise, the two boxes, and the step's means of temperature and flux.
        """
        B, C, coupling, efficacy, timescale, red, persistence, white = self
        felt, lost = efficacy * coupling, (efficacy - 1) * coupling
        rates = np.zeros((5, 5))
        rates[:, :3] = [
            [-1 / persistence, 0, 0],
            [1 / C, -(B + felt) / C, felt / C],
            [0, 1 / timescale, -1 / timescale],
            [0, 1 / step, 0],
            [1 / step, -(B + lost) / step, lost / step],
        ]
        shocks = np.diag([2 * red**2 / persistence, (white / C) ** 2, 0, 0, 0])
        # Van Loan's block matrix gives the covariance that a step adds.
        blocks = expm(step * np.block([[-rates, shocks], [0 * rates, rates.T]]))
        advance = blocks[5:, 5:].T
        added, advance = advance @ blocks[:5, 5:], advance * [1, 1, 1, 0, 0]
        return advance, added, solve_discrete_lyapunov(advance, added)

    def simulated(self, rows: int, seed: int, step: float = 1.0) -> np.ndarray:
        """A synthetic record of temperature and flux."""
        advance, added, stationary = self.state_space(step)
        generator = np.random.default_rng(seed)
        states = [generator.multivariate_normal(np.zeros(5), stationary)]
        for shock in generator.multivariate_normal(np.zeros(5), added, rows - 1):
            states.append(advance @ states[-1] + shock)
        return np.array(states)[:, 3:]

    def log_likelihoods(
        self,
        data: np.ndarray,
        sigma: tuple[float, float] = (0, 0),
        unknown: tuple[bool, bool] = (False, False),
        step: float = 1.0,
    ) -> np.ndarray:
        """That of each row. An unknown baseline is a state with a very wide prior."""
        advance, added, covariance = self.state_space(step)
        advance, added = block_diag(advance, np.eye(2)), block_diag(added, np.zeros((2, 2)))
        covariance = block_diag(covariance, np.diag(_WIDE * np.array(unknown)))
        covariance = covariance.astype(np.longdouble if any(unknown) else float)
        mean, found, sensors = np.zeros(7), np.zeros(len(data)), np.eye(7)[3:5] + np.eye(7)[5:]
        for row, values in enumerate(data):
            for value, seen, error in zip(values, sensors, sigma, strict=True):
                if value != value:  # A gap.
                    continue
                shared = covariance @ seen
                variance, surprise = seen @ shared + error**2, value - seen @ mean
                found[row] -= (surprise**2 / variance + np.log(2 * np.pi * variance)) / 2
                gain = shared / variance
                mean, covariance = mean + gain * surprise, covariance - gain[:, None] * shared
            mean, covariance = advance @ mean, advance @ covariance @ advance.T + added
        found[0] += sum(unknown) * np.log(2 * np.pi * _WIDE) / 2
        return found
