"""Tables 1 to 4 of Kumar, "Error estimates for a linearized fractional Crank-Nicolson FEM for
Kirchhoff type quasilinear subdiffusion equation with memory", beside the paper's values.

The paper's H¹ errors match an integration with one point to a triangle, so both are given.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gamma
from jaxtyping import Array, Float

import jebm
from experiments.report import begin, table

NODES = (3, 5, 9, 17)
PAPER = {
    "L²": {0.4: (1.88e-2, 5.71e-3, 1.51e-3, 3.89e-4), 0.6: (1.88e-2, 5.71e-3, 1.51e-3, 3.83e-4)},
    "H¹": (8.24e-2, 4.38e-2, 2.22e-2, 1.11e-2),
    "graded": {
        0.4: (2.21e-2, 8.52e-3, 2.77e-3, 8.06e-4),
        0.6: (2.06e-2, 7.27e-3, 2.15e-3, 5.85e-4),
    },
    "two-part": {
        0.4: (2.07e-2, 6.76e-3, 1.91e-3, 4.75e-4),
        0.6: (1.96e-2, 6.49e-3, 1.73e-3, 4.41e-4),
    },
}


def shape(x: Float[Array, "2 *points"]) -> Array:
    return (x[0] - x[0] ** 2) * (x[1] - x[1] ** 2)


class Source(eqx.Module):
    """For u = t^α p, with p the `shape`."""

    alpha: float

    def __call__(self, s: jebm.State) -> Array:
        a, t = self.alpha, s.t
        laplacian = -2 * jnp.sum(s.x - s.x**2, axis=0)
        return (
            gamma(1 + a) * shape(s.x)
            - (t**a + t ** (3 * a) / 45 - t ** (a + 1) / (a + 1)) * laplacian
        )


def kirchhoff(s: jebm.State) -> Array:
    return 1 + s.integrate(jnp.sum(s.grad**2, axis=0))


def solved(
    space: jebm.Triangulation | jebm.FourierLike, alpha: float, grid: jebm.TimeGrid
) -> jebm.Solution:
    equation = jebm.Equation(
        kirchhoff, source=Source(alpha), flux_memory=jebm.PowerLaw(1, -1), order=alpha
    )
    return jebm.solve(equation, space, 0.0, grid, jebm.Alikhanov())


@eqx.filter_jit
def _norms(solution: jebm.Solution, alpha: Array) -> Array:
    space, x = solution.space, jnp.asarray(solution.space.x)
    slopes = jax.vmap(jax.grad(shape), 1, 1)(x)

    def at(t: Array, u: Array) -> Array:
        value = (space.values(u) - t**alpha * shape(x)) ** 2
        slope = jnp.sum((space.gradients(u) - t**alpha * slopes) ** 2, axis=0)
        # On triangles, the first seventh of the points are the centroids.
        centroids = (
            jnp.tile(slope[: len(slope) // 7], 7)
            if isinstance(space, jebm.Triangulation)
            else slope
        )
        return jnp.sqrt(jnp.stack([space.integrate(f) for f in (value, slope, centroids)]))

    return jax.vmap(at)(solution.t, solution.coefficients).max(axis=0)


def errors(
    space: jebm.Triangulation | jebm.FourierLike, alpha: float, grid: jebm.TimeGrid
) -> np.ndarray:
    """The largest over time of the L² error, the H¹ error, and that by the centroid rule."""
    return np.asarray(_norms(solved(space, alpha, grid), jnp.asarray(alpha)))


def time_errors(alpha: float, steps: list[int]) -> list[float]:
    """With no error in space: p is a polynomial."""
    space = jebm.FourierLike(2, ((0, 1), (0, 1)))
    return [float(errors(space, alpha, jebm.TimeGrid(1, n, grading=2 / alpha))[0]) for n in steps]


def main() -> None:
    begin()
    rows: list[list[object]] = [[], [], [], []]
    for alpha in (0.4, 0.6):
        for i, nodes in enumerate(NODES):
            space, steps = jebm.Triangulation.unit_square(nodes), math.floor(nodes ** (1 / alpha))
            grids = (
                jebm.TimeGrid(1, 150),
                jebm.TimeGrid(1, steps),
                jebm.TimeGrid(1, nodes, grading=2 / alpha),
                jebm.TimeGrid.graded_then_uniform(1, nodes, grading=2 / alpha),
            )
            first, second, third, fourth = (errors(space, alpha, grid) for grid in grids)
            found = (
                (first[0], PAPER["L²"][alpha][i], first[1], first[2], PAPER["H¹"][i]),
                (second[2], PAPER["H¹"][i]),
                (third[0], PAPER["graded"][alpha][i]),
                (fourth[0], PAPER["two-part"][alpha][i]),
            )
            for lines, grid, numbers in zip(rows, grids, found, strict=True):
                lines.append([alpha, nodes, grid.steps, *(f"{n:.2e}" for n in numbers)])
    names = (
        ("L²", "Paper", "H¹", "By centroids", "Paper"),
        ("H¹ by centroids", "Paper"),
        *[("L²", "Paper")] * 2,
    )
    for number, (header, lines) in enumerate(zip(names, rows, strict=True), 1):
        table([f"Table {number}: α", "Nodes", "Steps", *header], lines)
    pairs = {alpha: time_errors(alpha, [500, 1000]) for alpha in (0.2, 0.4, 0.6)}
    lines = [[alpha, f"{b:.2e}", f"{math.log2(a / b):.2f}"] for alpha, (a, b) in pairs.items()]
    table(["α", "Time error alone at 1,000 graded steps", "Order"], lines)


if __name__ == "__main__":
    main()
