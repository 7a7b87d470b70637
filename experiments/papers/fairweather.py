"""The four methods of Fairweather, "ADI finite element methods for an evolution equation with a
positive type kernel", and a relaxation kernel recovered from synthetic readings.

From u₀ = sin πx sin πy the solution keeps its shape, with a known amplitude.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jebm
from experiments.papers.mittag_leffler import relaxation
from experiments.report import begin, table

RATE = 2 * np.pi**2
POINTS = np.random.default_rng(0).uniform(size=(2, 4000))
SENSORS = np.array([[0.3, 0.5, 0.8], [0.4, 0.5, 0.25]])
METHODS = {
    "Galerkin, Crank-Nicolson": (False, jebm.ADICrankNicolson, False),
    "Galerkin, BDF2": (False, jebm.ADIBDF2, False),
    "Collocation, Crank-Nicolson": (True, jebm.ADICrankNicolson, False),
    "Collocation, singular kernel": (True, jebm.ADICrankNicolson, True),
}


def bump(x: Float[Array, "2 *points"]) -> Array:
    return jnp.sin(np.pi * x[0]) * jnp.sin(np.pi * x[1])


def amplitude(singular: bool, t: float = 0.5) -> float:
    """For β = s^(−½)/Γ(½), or else for β = e^(−s)."""
    if singular:
        return relaxation(1.5, RATE, t)
    frequency = math.sqrt(RATE - 0.25)
    return math.exp(-t / 2) * (math.cos(frequency * t) + math.sin(frequency * t) / (2 * frequency))


def solved(
    space: jebm.Splines, method: Any, singular: bool, steps: int, grading: float = 1
) -> jebm.Solution:
    equation = jebm.Equation(flux_memory=jebm.PowerLaw(0.5) if singular else jebm.Exponential(1))
    return jebm.solve(
        equation, space, bump, jebm.TimeGrid(0.5, steps, grading=grading), method, steps
    )


def norms(solution: jebm.Solution, size: float) -> list[float]:
    """The L², maximum and H¹ error against `size` times the bump, at the last time."""
    values = solution.evaluate(POINTS)[-1] - size * bump(POINTS)
    slopes = solution.gradient(POINTS)[-1] - size * jax.vmap(jax.grad(bump), 1, 1)(POINTS)
    return [
        float(e)
        for e in (
            np.sqrt(np.mean(values**2)),
            np.abs(values).max(),
            np.sqrt(np.sum(slopes**2, axis=0).mean()),
        )
    ]


def time_errors(name: str, grading: float = 2) -> list[float]:
    collocation, method, singular = METHODS[name]
    space, grading = jebm.Splines(8, 5, collocation), grading if singular else 1
    return [
        norms(solved(space, method(), singular, n, grading), amplitude(singular))[0]
        for n in (50, 100)
    ]


def space_errors(name: str, degree: int = 3) -> np.ndarray:
    collocation, method, singular = METHODS[name]
    runs = (solved(jebm.Splines(n, degree, collocation), method(), singular, 2000) for n in (8, 16))
    return np.array([norms(run, amplitude(singular)) for run in runs])


def recovered_kernel() -> tuple[jebm.FitResult, dict[str, float]]:
    def readings(kernel: jebm.Exponential) -> Array:
        problem = (jebm.Splines(6), lambda x: bump(x) * (1 + x[0]), jebm.TimeGrid(2, 200))
        return jebm.solve(jebm.Equation(flux_memory=kernel), *problem, save_every=5).evaluate(
            SENSORS
        )

    truth = {"timescale": 0.4, "amplitude": 0.3}
    synthetic = readings(jebm.Exponential(**truth)) + 0.01 * np.random.default_rng(1).normal(
        size=(41, 3)
    )
    return jebm.fit(jebm.Exponential(0.25, 0.22), readings, synthetic, list(truth), 0.01), truth


def main() -> None:
    begin()
    rows = []
    for name in METHODS:
        errors = np.column_stack([time_errors(name), space_errors(name)])
        rows.append([name, *(f"{b:.1e} ({math.log2(a / b):.2f})" for a, b in errors.T)])
    table(["Error (order)", "Time, 100 steps", "L², 16 cubic cells", "Maximum", "H¹"], rows)
    result, truth = recovered_kernel()
    print(f"From three sensors' synthetic readings, made with {truth}:\n{result}")


if __name__ == "__main__":
    main()
