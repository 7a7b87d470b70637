"""Sheng and Shen's Petrov-Galerkin method, which is spectral in time too.

u = u₀ + Σ wₙ ψₙ(t), where ψₙ is t^α times a Jacobi polynomial, scaled so that its derivative of
order α is the n-th orthonormal Legendre polynomial. Those are the test functions, so the time
derivative's matrix is the identity, and each mode in space has a small linear system of its own.

The method makes the equation's residual orthogonal to the test functions, but not small. What is
left of it between the nodes tells whether the degree has resolved the solution.
"""

import dataclasses
import functools
import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.special import gammaln
from jaxtyping import Array, Bool, Float, Int, PyTree

from jebm.core.parameters import Scalar, as_count
from jebm.numerics import lapack
from jebm.numerics.newton import find_root
from jebm.solver.coefficients import value
from jebm.solver.equation import Equation
from jebm.solver.methods.base import Method, Problem, Trajectory
from jebm.solver.solution import Restart
from jebm.solver.state import State, Variables, Vectors, joined, without_derivatives
from jebm.solver.time_grid import TimeGrid, saved_steps
from jebm.spaces.base import Space
from jebm.spaces.legendre import jacobi
from jebm.staging.capture import lift_closure

_COARSEST = 4
# The mean and the largest estimated error that are `ok`, as shares of how far the solution moves.
_MEAN_ERROR, _LARGEST_ERROR = 0.01, 0.05
# A fractional solution starts with an infinite slope, which every degree misses for a moment. So
# this first share of the run counts only towards the mean.
_START = 0.01
# A solution that hardly moves is judged by this share of its size.
_AT_REST = 1e-3
# The residual is sampled as finely as the grid, up to so many steps, and at so many times at once.
_MOST_CHECKED_STEPS, _TIMES_AT_ONCE = 4096, 128


def _trials(
    degree: int, alpha: Scalar, duration: float, share: Float[Array, " times"]
) -> Float[Array, "times degree+1"]:
    n = np.arange(degree + 1.0)
    scale = jnp.exp(gammaln(n + 1) - gammaln(n + 1 + alpha)) * np.sqrt(2 * n + 1)
    power = jnp.where(share > 0, (duration * jnp.where(share > 0, share, 1.0)) ** alpha, 0.0)
    return power[:, None] * jacobi(degree, 2 * share - 1, alpha).T * scale[None]


def _legendres(degree: int, shares: np.ndarray) -> Float[np.ndarray, "times degree+1"]:
    """The test functions, which are also the derivatives of order α of the trial functions."""
    scale = np.sqrt(2 * np.arange(degree + 1) + 1)
    return np.polynomial.legendre.legvander(2 * shares - 1, degree) * scale


def _quadrature(
    degree: int,
) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, "degree+1 times"]]:
    """Shares of the duration, and the test functions times their weights.

    The nodes are Gauss's in t^(1/4). They resolve any power of t, which a plain rule does not.
    """
    nodes, weights = np.polynomial.legendre.leggauss(3 * degree + 24)
    root = (nodes + 1) / 2
    return root**4, _legendres(degree, root**4).T * (2 * root**3 * weights)


class Expansion(eqx.Module):
    """A solution as a function of time. Each field has a row of `terms` for each trial function."""

    initial: PyTree
    terms: PyTree
    alpha: Scalar
    duration: float = eqx.field(static=True)

    @property
    def degree(self) -> int:
        return len(jax.tree.leaves(self.terms)[0]) - 1

    def __call__(self, offsets: Float[Array, " times"]) -> PyTree:
        """The coefficients at these times after the start."""
        trials = _trials(self.degree, self.alpha, self.duration, offsets / self.duration)
        return jax.tree.map(
            lambda start, terms: start[None] + trials @ terms, self.initial, self.terms
        )


def _is_linear(equation: Equation, probe: State) -> bool:
    """Whether the coefficients are uniform numbers and the source does not read the state."""
    weights = jax.tree.leaves((equation.capacity, equation.damping, equation.diffusivity), callable)
    if any(map(callable, weights)):
        return False
    return not equation.source_reads_state(probe)


def _named(tree: PyTree) -> Vectors:
    return tree if isinstance(tree, dict) else {"": tree}


def _imbalance(equation: Equation, space: Space, t: Scalar, u: PyTree, rate: PyTree) -> Vectors:
    """The load of each field's residual, where its derivative of order α is `rate`."""
    s = State(space, t, u, None)
    return {
        name: space.apply(value("capacity", field.capacity, s), None, _named(rate)[name])
        - field.tendency(s, _named(u)[name])
        for name, field in equation.components().items()
    }


def _mean_coefficients(field: Equation, s: State) -> list[Scalar]:
    names = ("capacity", "damping", "diffusivity")
    return [s.space.mean(value(name, getattr(field, name), s)) for name in names]


def _is_resolved(problem: Problem, expansion: Expansion) -> Bool[Array, ""]:
    """Whether each field's estimated error is small, on average over the run and at its worst.

    The residual r has no part of the solution's degree or below, so it oscillates at least as fast
    as the next polynomial, whose frequency is ω = (degree + 1) / √(t (duration − t)). A mode with
    the capacity c and the rate of decay λ answers it with an error of about r / |c (iω)^α + λ|.
    """
    equation, space, degree = problem.equation, problem.space, expansion.degree
    # Chebyshev's points crowd at the ends, as the polynomials' zeros do, and alias no period.
    least = max(2 * min(problem.grid.steps, _MOST_CHECKED_STEPS), 4 * degree + 4)
    count = _TIMES_AT_ONCE * math.ceil(least / _TIMES_AT_ONCE)
    angles = np.pi * (np.arange(count) + 0.5) / count
    shares, weights = np.sin(angles / 2) ** 2, np.sin(angles) / np.sin(angles).sum()
    frequencies = 2 * (degree + 1) / (expansion.duration * np.sin(angles))

    def sizes(at: tuple[Scalar, Scalar, Array]) -> dict[str, Float[Array, " 2"]]:
        """At one time, each field's error and its distance from the initial state."""
        offset, frequency, legendres = at
        u = jax.tree.map(lambda rows: rows[0], expansion(offset[None]))
        rate = jax.tree.map(lambda terms: legendres @ terms, expansion.terms)
        s, found = State(space, problem.t0 + offset, u, None), {}
        residuals = _imbalance(equation, space, s.t, u, rate)
        for name, field in equation.components().items():
            c, b, d = _mean_coefficients(field, s)
            decay = space.matrix(jnp.abs(b), d) @ jnp.ones(space.size)
            error = residuals[name] / jnp.hypot(c * frequency**expansion.alpha, decay)
            change = _named(u)[name] - _named(expansion.initial)[name]
            found[name] = jnp.linalg.norm(jax.lax.stop_gradient(jnp.stack([error, change])), axis=1)
        return found

    points = expansion.duration * shares, frequencies, _legendres(degree, shares)
    points = jax.tree.map(jnp.asarray, points)
    at_one = functools.partial(lift_closure(sizes, jax.tree.map(lambda a: a[0], points)))
    found = jax.lax.map(at_one, points, batch_size=_TIMES_AT_ONCE)
    errors, changes = jnp.stack([found[name] for name in sorted(found)]).transpose(2, 0, 1)
    initial = jax.lax.stop_gradient(jnp.stack(jax.tree.leaves(expansion.initial)))
    scales = jnp.maximum(changes.max(axis=1), _AT_REST * jnp.linalg.norm(initial, axis=1))
    # A field that should stay zero holds only the rounding of the others.
    rounding = jnp.finfo(scales.dtype).eps ** 0.75 * scales.max()
    largest = errors[:, np.searchsorted(shares, _START) :].max(axis=1)
    needed = jnp.maximum(errors @ weights / _MEAN_ERROR, largest / _LARGEST_ERROR)
    return (needed <= scales + rounding / _MEAN_ERROR).all()


def _solved(
    equation: Equation, space: Space, t0: Scalar, guess: Expansion
) -> tuple[Expansion, Array, Int[Array, ""]]:
    """The solution of the guess's degree, whether it was found, and Newton's steps."""
    degree = guess.degree
    shares, tests = _quadrature(degree)
    offsets = jnp.asarray(guess.duration * shares)
    legendres = _legendres(degree, shares)
    overlap = tests @ _trials(degree, guess.alpha, guess.duration, jnp.asarray(shares))
    fields = equation.components()
    imbalance = functools.partial(_imbalance, equation, space)

    def blocks(field: Equation) -> Float[Array, "size n n"]:
        """Each mode's matrix for the mean coefficients at the start: exact if they are uniform."""
        c, b, d = _mean_coefficients(field, State(space, t0 + offsets[0], guess.initial, None))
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

    The grid gives the output times, and sets no accuracy; `solution.evaluate(x, t)` gives any
    others. A nonlinear problem is solved by Newton-Krylov from the solution at half the resolution.
    Convergence in time is spectral if u − u₀ is t^α times a smooth function, and only algebraic
    otherwise.

    The error in time is estimated from the residual, at times as close as the grid's, up to 4,096
    steps. The solution is not `ok` if a field's error exceeds 1% on average over the run, or 5%
    at any time after its first hundredth. Those are shares of the field's largest change from its
    initial state, or of a thousandth of that state if this is more, in the mean square over space.

    Args:
        degree: The highest degree of the polynomials in time.
    """

    degree: int = eqx.field(static=True)
    takes_noise: ClassVar[bool] = False

    def __init__(self, degree: int) -> None:
        self.degree = as_count("degree", degree, 0)

    def unsupported(self, equation: Equation, space: Space, grid: TimeGrid) -> str | None:
        if equation.kernels or equation.flux_memory is not None:
            return "memory kernels"
        if equation.has_fields:
            return "the fields of a process"
        return None if space.coarser is not None else f"the space {type(space).__name__}"

    def failure(self) -> str:
        return (
            f"was not resolved in time by SpaceTime({self.degree}), or its Newton iteration "
            f"failed: try a higher degree, as in method=jebm.SpaceTime({max(2 * self.degree, 8)}), "
            f"or a shorter span of time, since the grid's steps set no accuracy"
        )

    def integrate(self, problem: Problem) -> Trajectory:
        equation, space, grid = problem.equation, problem.space, problem.grid
        alpha = jnp.ones(()) if equation.order is None else equation.order
        initial = equation.split(problem.past.rows[-1])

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
            start = resting(moved(initial, space, coarse), self.degree // 2)
            fixed, start = without_derivatives((equation, start))
            rough, found, _ = _solved(fixed, coarse, problem.t0, start)
            terms = jax.tree.map(
                lambda w, zeros: zeros.at[: len(w)].set(jnp.where(found, w, 0.0)),
                moved(rough.terms, coarse, space),
                guess.terms,
            )
            guess = dataclasses.replace(guess, terms=terms)

        expansion, ok, iterations = _solved(equation, space, problem.t0, guess)
        times = grid.times[saved_steps(grid.steps, problem.save_every)]
        saved = joined(expansion(jnp.asarray(times)))
        ok &= jnp.isfinite(saved).all() & _is_resolved(problem, expansion)
        restart = Restart(saved[-1:], {}, Variables(jnp.zeros_like(saved[0]), {}, {}))
        return Trajectory(
            Variables(saved, {}, {}),
            jnp.where(ok, grid.steps + 1, 1),
            restart,
            expansion,
            iterations,
        )
