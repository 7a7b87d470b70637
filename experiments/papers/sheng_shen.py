"""Examples 1 to 5 and the Burgers problem of Sheng and Shen, "A space-time Petrov-Galerkin spectral
method for time fractional diffusion equation". The paper shows its errors only in figures.

The errors here are the largest over x and over 0 ≤ t ≤ 1, with α = 0.7.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from jaxtyping import Array

import jebm
from experiments.report import begin, save_figure, table

ALPHA, X = 0.7, np.linspace(-1, 1, 81)
TIMES = jebm.TimeGrid(1, 50)
DIFFUSIVITIES = {"u": 0.5, "v": 0.7, "w": 1.0}


class Series:
    """Σ cₖ t^(pₖ), whose fractional derivative is known term by term."""

    def __init__(self, coefficients: np.ndarray, powers: np.ndarray) -> None:
        self.coefficients, self.powers = coefficients, powers

    def __call__(self, t: Any) -> Array:
        return (t**self.powers) @ self.coefficients

    def derivative(self, t: Any) -> Array:
        factors = [math.exp(math.lgamma(p + 1) - math.lgamma(p + 1 - ALPHA)) for p in self.powers]
        return (t ** (self.powers - ALPHA)) @ (self.coefficients * factors)


_K = np.arange(40.0)
_FACTORIALS = np.array([math.gamma(k + 1) for k in _K])
_WAVE = (1j * np.pi) ** _K / _FACTORIALS
GROWTHS = {
    "u": Series(_WAVE.imag, _K + ALPHA),
    "v": Series(_WAVE.real, _K + ALPHA),
    "w": Series((-1) ** _K / _FACTORIALS, _K + ALPHA),
}
ROUGH = Series(_WAVE.imag[1:], _K[1:] * ALPHA)


def sine(x: Array) -> Array:
    return jnp.sin(np.pi * x)


def _needed(growth: Series, offset: float, diffusivity: float, s: jebm.State) -> Array:
    """∂ₜᵅu − D Δu for u = sin πx (offset + growth(t))."""
    return sine(s.x) * (growth.derivative(s.t) + diffusivity * np.pi**2 * (offset + growth(s.t)))


def competition(f: dict[str, Array]) -> dict[str, Array]:
    u, v, w = f["u"], f["v"], f["w"]
    return {
        "u": u * (0.5 - u - 0.4 * v - 0.3 * w),
        "v": v * (0.34 - u - 0.3 * v - 0.1 * w),
        "w": w * (1 + 2 / 3 * u - 0.1 * v),
    }


def _manufactured_system(s: jebm.State) -> dict[str, Array]:
    ours, exact = (
        competition(s.u),
        competition({n: sine(s.x) * (1 + g(s.t)) for n, g in GROWTHS.items()}),
    )
    return {n: ours[n] - exact[n] + _needed(g, 1, DIFFUSIVITIES[n], s) for n, g in GROWTHS.items()}


def _advection(s: jebm.State) -> Array:
    return -s.u * s.grad


# The diffusivity, the source, the initial data and, where it is known, the amplitude of sin πx.
EXAMPLES: dict[int, tuple[Any, Callable, Any, Any]] = {
    1: (1.0, lambda s: _needed(GROWTHS["u"], 1, 1, s), sine, lambda t: 1 + GROWTHS["u"](t)),
    2: (1.0, lambda s: _needed(ROUGH, 0, 1, s), 0.0, ROUGH),
    3: (1.0, lambda s: sine(s.x) * jnp.sin(np.pi * s.t), 0.0, None),
    4: (
        DIFFUSIVITIES,
        _manufactured_system,
        dict.fromkeys("uvw", sine),
        lambda t: {n: 1 + g(t) for n, g in GROWTHS.items()},
    ),
    5: (DIFFUSIVITIES, lambda s: competition(s.u), dict.fromkeys("uvw", sine), None),
}


def example(number: int, in_space: int, in_time: int) -> jebm.Solution:
    diffusivity, source, initial, _ = EXAMPLES[number]
    equation = jebm.Equation(diffusivity, source=source, order=ALPHA)
    return jebm.solve(equation, jebm.FourierLike(in_space), initial, TIMES, jebm.SpaceTime(in_time))


def difference(a: Any, b: Any) -> float:
    return float(np.abs(np.array(jax.tree.leaves(a)) - np.array(jax.tree.leaves(b))).max())


def exact_error(number: int, in_space: int, in_time: int) -> float:
    exact = jax.tree.map(lambda a: np.outer(a, sine(X)), jax.vmap(EXAMPLES[number][3])(TIMES.times))
    return difference(example(number, in_space, in_time).evaluate(X), exact)


def changes(number: int, degrees: list[tuple[int, int]]) -> list[float]:
    """The difference of each solution from the last, which is the finest."""
    *others, finest = (example(number, *pair).evaluate(X) for pair in degrees)
    return [difference(other, finest) for other in others]


def burgers(
    method: Any, degree: int = 60, alpha: float = ALPHA, grid: jebm.TimeGrid = TIMES
) -> jebm.Solution:
    equation = jebm.Equation(0.025, source=_advection, order=alpha)
    return jebm.solve(equation, jebm.FourierLike(degree), lambda x: -sine(x), grid, method)


def main() -> None:
    begin()
    rows = [
        [n, "both 8, 16, 24", *(f"{exact_error(n, d, d):.1e}" for d in (8, 16, 24))] for n in (1, 4)
    ]
    for n in (2, 3, 5):
        rows.append(
            [
                n,
                "space 8, 16, 24",
                *(f"{e:.1e}" for e in changes(n, [(d, 16) for d in (8, 16, 24, 40)])),
            ]
        )
        rows.append(
            [
                n,
                "time 8, 16, 32",
                *(f"{e:.1e}" for e in changes(n, [(24, d) for d in (8, 16, 32, 80)])),
            ]
        )
    table(["Example", "Degrees", "Errors", "", ""], rows)

    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    x, times = np.linspace(-1, 1, 401), [0, 0.1, 0.25, 0.5, 1, 1.5]
    solution = burgers(jebm.SpaceTime(40), grid=jebm.TimeGrid(1.5, 1))
    print(
        f"Burgers: {solution.iterations} Newton steps from the two-grid start (the paper: under 10)"
    )
    axes[0].plot(x, solution.evaluate(x, times).T, label=[f"t = {t}" for t in times])
    for alpha in (0.3, 0.5, 0.7, 0.9):
        axes[1].plot(
            x, burgers(jebm.SpaceTime(40), alpha=alpha).evaluate(x, 0.971), label=f"α = {alpha}"
        )
    for name, values in example(5, 40, 16).evaluate(x, 0.1).items():
        axes[2].plot(x, values, label=name)
    for ax, title in zip(
        axes, ("Burgers, α = 0.7", "Burgers at t = 0.971", "Three species at t = 0.1"), strict=True
    ):
        ax.set(xlabel="x", xticks=[-1, 0, 1], title=title)
        ax.legend()
    save_figure(figure, "sheng_shen")


if __name__ == "__main__":
    main()
