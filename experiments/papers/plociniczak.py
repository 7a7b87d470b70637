"""Figures 1 and 2 of Płociniczak, "Linear Galerkin-Legendre spectral scheme for a degenerate
nonlinear and nonlocal parabolic equation arising in climatology": convergence in space and time.

The paper gives no values for its constants. Here β = A = 1, σ = 0.1 and α = ½.
"""

from collections.abc import Callable

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array, Float

import jebm
from experiments.report import begin, save_figure, table

CASES = ("nonlinear", "Gaussian", "power law")


def polynomial_past(x: Array, t: Array) -> Array:
    return x**20 / (1 + t)


def analytic_past(x: Array, t: Array) -> Array:
    return 1 / (1 + 4 * x**2) / (1 + t)


def _diffusivity(s: jebm.State) -> Array:
    return jnp.exp(-s.u)


def _memory(s: jebm.State) -> Array:
    return s.memory


def equation(case: str) -> jebm.Equation:
    if case == "nonlinear":
        return jebm.Equation(diffusivity=_diffusivity, damping=1, source=1)
    kernels = {
        "Gaussian": jebm.Gaussian(center=0.2, width=0.1, horizon=0.4),
        "power law": jebm.PowerLaw(order=0.5, horizon=0.4),
    }
    return jebm.Equation(diffusivity=1, damping=1, source=_memory, memory=kernels[case])


def final_state(
    case: str,
    modes: int,
    t1: float,
    steps: int,
    method: jebm.Theta | jebm.BDF2 | None = None,
    past: Callable[[Array, Array], Array] = polynomial_past,
) -> Float[np.ndarray, " modes"]:
    space, grid = jebm.Legendre(modes, symmetric=True), jebm.TimeGrid(t1, steps)
    solution = jebm.solve(equation(case), space, jebm.History(past), grid, method, steps)
    return np.asarray(solution.coefficients[-1])


def space_errors(
    case: str, modes: list[int], past: Callable[[Array, Array], Array] = polynomial_past
) -> list[float]:
    """L² errors against 31 modes. The paper's time 0.125 is no multiple of its step; 0.12 is."""
    reference = final_state(case, 31, 0.12, 6, past=past)
    states = (final_state(case, n, 0.12, 6, past=past) for n in modes)
    return [float(np.linalg.norm(np.pad(y, (0, 31 - len(y))) - reference)) for y in states]


def time_errors(case: str, steps: list[int]) -> list[float]:
    reference = final_state(case, 16, 0.5, 20_000)
    return [float(np.linalg.norm(final_state(case, 16, 0.5, n) - reference)) for n in steps]


def main() -> None:
    begin()
    modes, steps = [3, 5, 7, 9, 11, 14, 18, 22, 26], [50, 100, 200, 400, 800]
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    rows = []
    for colour, case in zip(("C0", "C1", "C2"), CASES, strict=True):
        degrees = np.array(modes) - 1
        left.semilogy(degrees, space_errors(case, modes), "o-", color=colour, label=case)
        left.semilogy(degrees, space_errors(case, modes, analytic_past), ":", color=colour)
        errors = time_errors(case, steps)
        right.loglog(2 * np.array(steps), errors, "o-", color=colour, label=case)
        rows.append([case, f"{errors[-1]:.1e}", f"{np.log2(errors[-2] / errors[-1]):.3f}"])
    right.loglog([100, 1600], [2e-4, 2e-4 / 256], "k--", label="order 2")
    left.set(xlabel="N", ylabel="L² error", title="Space: x²⁰ (solid), 1/(1 + 4x²) (dotted)")
    right.set(xlabel="1/h", ylabel="L² error", title="Time: θ = ½, trapezoid rule")
    right.legend()
    table(["Case", "Error at 800 steps", "Order"], rows)
    save_figure(figure, "plociniczak")


if __name__ == "__main__":
    main()
