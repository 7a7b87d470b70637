"""The leading roots of a steady state's characteristic equation, kernels included.

A disturbance v e^(λt) must satisfy (λ − A − Σₖ Aₖ K̂ₖ(λ)) v = 0, where K̂ is a kernel's Laplace
transform. Each K̂ is written as c (λ − a)⁻¹ b, which turns this into an ordinary eigenproblem.
Its eigenvalues are then refined by Newton's method on the determinant.

This is a diagnosis of concrete values, in NumPy: the size of the problem depends on them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.polynomial import legendre

from jebm.core.parameters import ScalarLike
from jebm.core.tracing import compiled
from jebm.linalg.matrices import Vector
from jebm.memory.kernels import AbstractKernel, Exponential, Gaussian, HeavyTail
from jebm.solver.equation import Equation, State, value
from jebm.solver.steady.balance import steady_state
from jebm.spaces.base import Space

Square = Float[np.ndarray, "n n"]

_LAGS = 2**15
_MOST_STATES = 400
_MOST_POLYNOMIALS = 200


class _Rational(NamedTuple):
    a: Square
    b: Float[np.ndarray, " n"]
    c: Float[np.ndarray, " n"]

    def value_and_slope(self, root: complex) -> tuple[complex, complex]:
        shifted = root * np.eye(len(self.b)) - self.a
        once = np.linalg.solve(shifted, self.b)
        return self.c @ once, -self.c @ np.linalg.solve(shifted, once)


@compiled
def _fine_weights(kernel: AbstractKernel, reach: float) -> Float[Array, " lags"]:
    return kernel.weights(reach / _LAGS, _LAGS, "trapezoid")


def _over_window(kernel: AbstractKernel, reach: float, speed: float) -> _Rational:
    """The recent past as a Legendre series, long enough for frequencies up to `speed`."""
    count = min(_MOST_POLYNOMIALS, 14 + math.ceil(0.7 * speed * reach))
    i, j = np.indices((count, count))
    a = (2 * i + 1) * np.where(i < j, -1.0, (-1.0) ** (i - j + 1)) / reach
    b = (2 * i[:, 0] + 1) * (-1.0) ** i[:, 0] / reach
    weights = np.asarray(_fine_weights(kernel, reach))
    return _Rational(a, b, weights @ legendre.legvander(np.linspace(-1, 1, _LAGS + 1), count - 1))


def _rational(kernel: AbstractKernel, speed: float) -> _Rational:
    if kernel.horizon is not None:
        return _over_window(kernel, kernel.horizon, speed)
    if isinstance(kernel, Gaussian):
        # A power of two, so that nearby kernels share a compiled program.
        reach = 2.0 ** math.ceil(math.log2(kernel.center + 8 * kernel.width))
        return _over_window(kernel, reach, speed)
    if isinstance(kernel, Exponential):
        timescales, shares = map(np.asarray, kernel.terms())
        rates = 1 / timescales
    elif isinstance(kernel, HeavyTail):
        # A heavy tail is a mixture of exponentials whose rates have a gamma distribution.
        a = float(kernel.exponent)
        spacing = 0.6 / max(1.0, a**0.5)
        scaled = a * np.exp(np.arange(-min(20, 12 / a + 6 / a**0.5), math.log(1 + 30 / a), spacing))
        shares = spacing * np.exp(a * np.log(scaled) - scaled - math.lgamma(a))
        shares[0] += 1 - shares.sum()
        rates = scaled / float(kernel.timescale)
    else:
        raise ValueError(f"The stability of a {type(kernel).__name__} needs a horizon.")
    return _Rational(-np.diag(rates), rates, shares * float(kernel.mass) / (shares.sum() or 1))


@compiled
def _linearized(
    equation: Equation, space: Space, t: Array, u: Vector
) -> tuple[Array, dict[str, Array]]:
    s = steady_state(equation, space, t, u)
    memory = {name: kernel.mass * u for name, kernel in equation.kernels.items()}
    jacobians = jax.jacfwd(
        lambda point: equation.tendency(State(space, t, point[0], equation.like_memory(point[1])))
    )((u, memory))
    capacity = jax.jacfwd(lambda v: space.apply(value("capacity", equation.capacity, s), None, v))(
        u
    )
    return jax.tree.map(lambda jacobian: jnp.linalg.solve(capacity, jacobian), jacobians)


def _generator(present: Square, terms: list[tuple[Square, _Rational]], speed: float) -> Square:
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


def _refined(root: complex, present: Square, terms: list[tuple[Square, _Rational]]) -> complex:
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
    equation: Equation, space: Space, t: ScalarLike, u: Vector, count: int
) -> Complex[np.ndarray, " count"]:
    """The roots with the largest real parts, in that order."""
    if equation.order is not None:
        raise ValueError("The stability of a model with a fractional order is not available.")
    present, delayed = jax.tree.map(
        np.asarray, _linearized(equation, space, jnp.asarray(t, float), u)
    )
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
