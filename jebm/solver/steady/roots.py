"""The leading roots of a steady state's characteristic equation, kernels included.

A disturbance v e^(λt) must satisfy (λ − A − Σₖ Aₖ K̂ₖ(λ)) v = 0, where K̂ is a kernel's Laplace
transform. Each K̂ is written as c (λ − a)⁻¹ b, which turns this into an ordinary eigenproblem.
Its eigenvalues are then refined by Newton's method on the determinant.

This is a diagnosis of concrete values, in NumPy: the size of the problem depends on them.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jebm.core.parameters import ScalarLike
from jebm.memory.base import AbstractKernel
from jebm.memory.laplace import Rational, over_window
from jebm.solver.equation import Equation
from jebm.solver.steady.balance import Steady
from jebm.solver.steady.linear import linearized
from jebm.spaces.base import Space

RateMatrix = Float[np.ndarray, "n n"]

_MOST_STATES = 400


def _rational(kernel: AbstractKernel, speed: float) -> Rational:
    if kernel.horizon is None:
        return kernel.rational_transform(speed)
    return over_window(kernel, kernel.horizon, speed)


def _generator(
    present: RateMatrix, terms: list[tuple[RateMatrix, Rational]], speed: float
) -> RateMatrix:
    """The ordinary system, with a memory only for the patterns that feed back most."""
    from scipy.linalg import block_diag

    size, parts = len(present), []
    for matrix, (a, b, c) in terms:
        response = np.linalg.solve(2 * speed * np.eye(size) - present, matrix)
        _, strengths, patterns = np.linalg.svd(response)
        rank = min(int(np.sum(strengths > 1e-9)), max(4, _MOST_STATES // len(b)))
        patterns = patterns[:rank]
        feedback = np.kron(matrix @ patterns.T, c[None])
        parts.append((np.kron(np.eye(rank), a), np.kron(patterns, b[:, None]), feedback))
    if not parts:
        return present
    own, inputs, outputs = zip(*parts, strict=True)
    return np.block([[present, np.hstack(outputs)], [np.vstack(inputs), block_diag(*own)]])


def _refined(
    root: complex, present: RateMatrix, terms: list[tuple[RateMatrix, Rational]]
) -> complex:
    """Successive linear problems, which converge quadratically at double roots too."""
    identity, refined = np.eye(len(present)), root
    try:
        for _ in range(8):
            parts = [(matrix, *rational.value_and_slope(refined)) for matrix, rational in terms]
            matrix = refined * identity - present - sum(m * v for m, v, _ in parts)
            slope = identity - sum(m * s for m, _, s in parts)
            step = min(np.linalg.eigvals(np.linalg.solve(slope, matrix)), key=abs)
            refined -= step
            if abs(step) <= 1e-10 * abs(refined):
                # A long way from its seed, it has found another root, which has its own seed.
                return refined if abs(refined - root) < 0.1 * abs(root) else root
    except np.linalg.LinAlgError:
        pass
    return root


def leading_roots(
    equation: Equation, space: Space, t: ScalarLike, state: Steady, count: int
) -> Complex[np.ndarray, " count"]:
    """The roots with the largest real parts, in that order."""
    if equation.order is not None:
        raise ValueError("The stability of a model with a fractional order is not available.")
    slopes, _ = linearized(equation, space, jnp.asarray(t, float), state)
    present, delayed = jax.tree.map(np.asarray, slopes)
    # No root to the right of the imaginary axis is farther from zero than about this.
    speed = max(np.linalg.eigvals(present).real.max(), 0.0) + 1e-3
    speed += sum(
        np.abs(np.linalg.eigvals(matrix)).max() * abs(float(equation.kernels[name].mass))
        for name, matrix in delayed.items()
    )
    terms = [(matrix, _rational(equation.kernels[name], speed)) for name, matrix in delayed.items()]
    seeds = np.linalg.eigvals(_generator(present, terms, speed)).astype(complex)
    roots = seeds[np.argsort(-seeds.real)][: count + 2]
    if terms:
        roots = np.array([_refined(root, present, terms) for root in roots])
    return roots[np.lexsort((-roots.imag, -roots.real.round(12)))][:count]
