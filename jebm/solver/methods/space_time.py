"""Sheng and Shen's Petrov-Galerkin method, which is spectral in time too.

u = u₀ + Σ wₙ ψₙ(t), where ψₙ is t^α times a Jacobi polynomial, scaled so that its derivative of
order α is the n-th orthonormal Legendre polynomial. Those are the test functions, so the time
derivative's matrix is the identity, and each mode in space has a small linear system of its own.
"""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Int, PyTree

from jebm.core.newton import find_root
from jebm.core.parameters import Scalar, as_count
from jebm.linalg import lapack
from jebm.solver.coefficients import value
from jebm.solver.equation import Equation
from jebm.solver.methods.base import Method, Problem, Trajectory
from jebm.solver.solution import Restart
from jebm.solver.state import State, Variables
from jebm.solver.time_grid import TimeGrid, saved_steps
from jebm.spaces.base import Space
from jebm.spaces.polynomials import jacobi

_COARSEST = 4


def _trials(
    degree: int, alpha: Scalar, duration: float, share: Float[Array, " times"]
) -> Float[Array, "times degree+1"]:
    n = np.arange(degree + 1.0)
    scale = jnp.exp(gammaln(n + 1) - gammaln(n + 1 + alpha)) * np.sqrt(2 * n + 1)
    power = jnp.where(share > 0, (duration * jnp.where(share > 0, share, 1.0)) ** alpha, 0.0)
    return power[:, None] * jacobi(degree, 2 * share - 1, alpha).T * scale[None]


def _quadrature(
    degree: int,
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, "degree+1 times"]]:
    """Shares of the duration, and the test functions times their weights.

    The nodes are Gauss's in t^(1/4). They resolve any power of t, which a plain rule does not.
    """
    nodes, weights = np.polynomial.legendre.leggauss(3 * degree + 24)
    root = (nodes + 1) / 2
    tests = np.polynomial.legendre.legvander(2 * root**4 - 1, degree).T
    return root**4, tests * np.sqrt(2 * np.arange(degree + 1.0) + 1)[:, None] * (
        2 * root**3 * weights
    )


class Expansion(eqx.Module):
    """A solution as a function of time. Each field has a row of `terms` for each trial function."""

    initial: PyTree
    terms: PyTree
    alpha: Scalar
    duration: float = eqx.field(static=True)

    def __call__(self, offsets: Float[Array, " times"]) -> PyTree:
        """The coefficients at these times after the start."""
        degree = len(jax.tree.leaves(self.terms)[0]) - 1
        trials = _trials(degree, self.alpha, self.duration, offsets / self.duration)
        return jax.tree.map(
            lambda start, terms: start[None] + trials @ terms, self.initial, self.terms
        )


def _is_linear(equation: Equation, probe: State) -> bool:
    """Whether the coefficients are uniform numbers and the source does not read the state."""
    weights = jax.tree.leaves((equation.capacity, equation.damping, equation.diffusivity), callable)
    if any(map(callable, weights)):
        return False
    return not equation.source_reads_state(probe)


def _solved(
    equation: Equation, space: Space, t0: Scalar, guess: Expansion
) -> tuple[Expansion, Array, Int[Array, ""]]:
    """The solution of the guess's degree, whether it was found, and Newton's steps."""
    degree = len(jax.tree.leaves(guess.terms)[0]) - 1
    shares, tests = _quadrature(degree)
    offsets = jnp.asarray(guess.duration * shares)
    legendres = np.polynomial.legendre.legvander(2 * shares - 1, degree) * np.sqrt(
        2 * np.arange(degree + 1) + 1
    )
    overlap = tests @ _trials(degree, guess.alpha, guess.duration, jnp.asarray(shares))
    fields = equation.fields_of(guess.initial)

    def named(tree: PyTree) -> dict[str, Array]:
        return tree if isinstance(tree, dict) else {"": tree}

    def imbalance(t: Scalar, u: PyTree, derivative: PyTree) -> dict[str, Array]:
        s = State(space, t, u, None)
        return {
            name: space.apply(value("capacity", field.capacity, s), None, named(derivative)[name])
            - field.tendency(s, named(u)[name])
            for name, field in fields.items()
        }

    def blocks(field: Equation) -> Float[Array, "size n n"]:
        """Each mode's matrix for the mean coefficients at the start: exact if they are uniform."""
        s = State(space, t0 + offsets[0], guess.initial, None)
        c, b, d = (
            space.mean(value(n, getattr(field, n), s))
            for n in ("capacity", "damping", "diffusivity")
        )
        rates = space.matrix(b if linear else jnp.maximum(b, 0.0), d) @ jnp.ones(space.size)
        matrices = c * jnp.eye(degree + 1)[None] + rates[:, None, None] * overlap[None]
        return matrices if linear else jax.lax.stop_gradient(matrices)

    linear = _is_linear(equation, State(space, t0, guess.initial, None))
    inverses = {name: lapack.inverses(blocks(field)) for name, field in fields.items()}
    flat, unravel = ravel_pytree(guess.terms)

    def correction(flat: Array) -> Array:
        terms = unravel(flat)
        u = dataclasses.replace(guess, terms=terms)(offsets)
        loads = jax.vmap(imbalance)(t0 + offsets, u, jax.tree.map(lambda w: legendres @ w, terms))
        return ravel_pytree(
            {n: jnp.einsum("mij,jm->im", inverses[n], tests @ loads[n]) for n in loads}
        )[0]

    if linear:
        flat, ok, steps = flat - correction(flat), jnp.asarray(True), jnp.zeros((), int)
    else:
        flat, ok, steps = find_root(correction, flat, krylov=True)
    return dataclasses.replace(guess, terms=unravel(flat)), ok, steps


class SpaceTime(Method):
    """The space-time spectral method, for any order, nonlinear problems and systems of fields.

    The grid only gives the output times; `solution.evaluate(x, t)` gives any others. A nonlinear
    problem is solved by Newton-Krylov from the solution at half the resolution. Convergence in
    time is spectral if u − u₀ is t^α times a smooth function, and only algebraic otherwise.

    Args:
        degree: The highest degree of the polynomials in time.
    """

    degree: int = eqx.field(static=True)
    takes_noise: ClassVar[bool] = False

    def __init__(self, degree: int) -> None:
        self.degree = as_count("degree", degree, 0)

    def unsupported(
        self, equation: Equation, space: Space, grid: TimeGrid, system: bool
    ) -> str | None:
        if equation.kernels or equation.flux_memory is not None:
            return "memory kernels"
        if equation.has_fields:
            return "the fields of a process"
        return None if space.coarser is not None else f"the space {type(space).__name__}"

    def integrate(self, problem: Problem) -> Trajectory:
        equation, space, grid = problem.equation, problem.space, problem.grid
        alpha = jnp.ones(()) if equation.order is None else equation.order
        initial = jax.tree.map(lambda rows: rows[-1], problem.past.rows)

        def resting(initial: PyTree, degree: int) -> Expansion:
            return Expansion(
                initial,
                jax.tree.map(lambda u: jnp.zeros((degree + 1, len(u))), initial),
                alpha,
                grid.t1,
            )

        def moved(tree: PyTree, source: Space, target: Space) -> PyTree:
            project = jnp.vectorize(target.project, signature="(points)->(size)")
            return jax.tree.map(lambda u: project(source.evaluate(u, target.x, False)), tree)

        guess = resting(initial, self.degree)
        if self.degree >= _COARSEST and not _is_linear(
            equation, State(space, problem.t0, initial, None)
        ):
            coarse = space.coarser or space
            arrays, rest = eqx.partition(
                (equation, resting(moved(initial, space, coarse), self.degree // 2)), eqx.is_array
            )
            fixed, start = eqx.combine(jax.lax.stop_gradient(arrays), rest)
            rough, found, _ = _solved(fixed, coarse, problem.t0, start)
            terms = jax.tree.map(
                lambda w, zeros: zeros.at[: len(w)].set(jnp.where(found, w, 0.0)),
                moved(rough.terms, coarse, space),
                guess.terms,
            )
            guess = dataclasses.replace(guess, terms=terms)

        expansion, ok, iterations = _solved(equation, space, problem.t0, guess)
        saved = expansion(jnp.asarray(grid.times[saved_steps(grid.steps, problem.save_every)]))
        ok &= jnp.isfinite(ravel_pytree(saved)[0]).all()
        last = jax.tree.map(lambda rows: rows[-1:], saved)
        restart = Restart(last, {}, Variables(jax.tree.map(jnp.zeros_like, initial), {}, {}))
        return Trajectory(
            Variables(saved, {}, {}),
            jnp.where(ok, grid.steps + 1, 1),
            restart,
            expansion,
            iterations,
        )
