"""Unsplit Crank-Nicolson for the flux memory e^(−s), with SciPy's `splu`: the ADI methods' peer."""

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import splu

import jebm


def final_state(
    space: jebm.Splines, u: Float[np.ndarray, " size"], t1: float, steps: int
) -> Float[np.ndarray, " size"]:
    """Only the one-dimensional matrices come from jebm."""
    (mx, kx), (my, ky) = (
        (sparse.csr_array(a.mass), sparse.csr_array(a.stiffness)) for a in space.axes
    )
    stiffness, k = (sparse.kron(kx, my) + sparse.kron(mx, ky)).tocsr(), t1 / steps
    matrix = (sparse.kron(mx, my) + k**2 / 4 * stiffness).tocsc()
    # Of SuperLU's orderings, this one suits a symmetric matrix best.
    factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    history = np.zeros_like(u)
    for _ in range(steps):
        change = factor.solve(-(k**2) * (stiffness @ (history + u / 2)))
        history, u = np.exp(-k) * (history + u + change / 2), u + change
    return u
