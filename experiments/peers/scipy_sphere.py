"""The default `SphereEBM` run in NumPy and SciPy, with `splu`: the peer for its benchmark.

It takes the same BDF2 steps and locates the ice lines in the same way. Only the mesh and the
surface come from jebm; the assembly and the loop are its own.
"""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

import jebm
from jebm.spaces.mesh import HAMMER_POINTS

Vector = Float[np.ndarray, " n"]


def _icy_moments(warmth: Float[np.ndarray, "triangles 3"]) -> Float[np.ndarray, "triangles 3"]:
    """Only the few triangles that the ice line crosses need any work."""
    icy = warmth < 0
    count = icy[:, 0].astype(int) + icy[:, 1] + icy[:, 2]
    moments = np.repeat((count >= 2)[:, None] / 3, 3, axis=1)
    (cut,) = np.nonzero(count % 3)
    tip = np.argmax(icy[cut] == (count[cut] == 1)[:, None], axis=1)
    corners = (tip[:, None] + np.arange(3)) % 3
    values = warmth[cut[:, None], corners]
    a, b = (values[:, :1] / (values[:, :1] - values[:, 1:])).T
    signed = np.where(count[cut] == 1, 1, -1) * a * b / 3
    moments[cut[:, None], corners] += signed[:, None] * np.column_stack([3 - a - b, a, b])
    return moments


def final_state(model: jebm.SphereEBM, years: int, dt: float = 0.01) -> Vector:
    space, ((_, _, x), land, ice) = model.space, model.geography.at(model.space)
    triangles, weights, count = space.triangles, space.weights, len(space.triangles)
    rows = np.repeat(np.arange(7 * count), 3)
    hats = np.repeat(HAMMER_POINTS, count, axis=0).ravel()
    values = sparse.csr_array((hats, (rows, np.tile(triangles, (7, 1)).ravel())))

    def load(f: Vector) -> Vector:
        return values.T @ (weights * f)

    def mass(f: Vector | float) -> sparse.csr_array:
        return values.T @ sparse.diags_array(weights * f) @ values

    def per_triangle(f: Vector) -> Vector:
        return (weights * f).reshape(7, -1).sum(axis=0)

    corners = space.vertices[triangles]
    opposite = np.roll(corners, 1, axis=1) - np.roll(corners, -1, axis=1)
    scale = per_triangle(1.1175 * (1 - 0.957 * x**2)) / (2 * per_triangle(np.ones_like(x))) ** 2
    local = opposite @ opposite.swapaxes(1, 2) * scale[:, None, None]
    pairs = (np.repeat(triangles, 3, axis=1).ravel(), np.tile(triangles, 3).ravel())
    operator = (sparse.csr_array((local.ravel(), pairs)) + mass(1.9)).tocsr()
    inertia = mass((9.7 * (1 - land) + 0.016 * land) * (1 - ice) + 0.1 * ice).tocsr() / dt
    # Of SuperLU's orderings, this one suits a symmetric matrix best.
    settings = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
    euler, bdf2 = (
        splu((k * inertia + operator).tocsc(), "MMD_AT_PLUS_A", **settings) for k in (1, 1.5)
    )

    # Sunlight is two fixed patterns with seasonal amplitudes, so its loads are made once.
    p2 = 1.5 * x**2 - 0.5
    patterns = 340 * np.array([1 - 0.477 * p2, -0.796 * x])
    bare = np.array([load(p * (0.679 - 0.012 * x - 0.241 * p2)) for p in patterns])
    jumps = {
        threshold: np.array([per_triangle(p * jump) for p in patterns])
        for threshold, jump in ((-2, -0.14 * land), (-7, -0.07 * (1 - land)))
    }
    emitted, perihelion = load(np.full_like(x, 212.8)), np.radians(-20)

    def heating(t: float, seen: Vector) -> Vector:
        phase = 2 * np.pi * (t + 10 / 365)
        season = np.cos(phase) + 0.034 * np.sin(perihelion) * np.sin(phase)
        amplitudes, local = (
            np.array([1 + 0.034 * np.cos(phase - perihelion), season]),
            seen[triangles],
        )
        icy = sum(_icy_moments(local - Tf) * (amplitudes @ j)[:, None] for Tf, j in jumps.items())
        return amplitudes @ bare - emitted + np.bincount(triangles.ravel(), icy.ravel())

    u = sparse.linalg.cg(mass(1.0), load(13 - 30 * p2), rtol=1e-13)[0]
    change = euler.solve(heating(dt, u) - operator @ u)
    for step in range(1, round(years / dt) + 1):
        change = bdf2.solve(
            heating(step * dt, u + change) - operator @ u + 0.5 * (inertia @ change)
        )
        u = u + change
    return u
