"""Fairweather's alternating direction implicit methods, for memory in the flux.

A step is v − μ Δv = F for the change v. Adding μ² v_xxyy, which is as small as the step's own
error, factors it into banded solves along x and along y.
"""

import abc
from typing import Literal, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import Scalar, is_traced
from jebm.memory import graded
from jebm.memory.base import AbstractKernel
from jebm.memory.blocks import Stack
from jebm.memory.convolution import Convolution, Weights
from jebm.memory.kernels import Exponential
from jebm.memory.tracker import lags_needed
from jebm.numerics import banded
from jebm.numerics.matrices import Vector
from jebm.solver.equation import Equation
from jebm.solver.methods.base import Method, Problem, Trajectory
from jebm.solver.methods.march import Plan, march, march_graded, stack, unstack
from jebm.solver.solution import Restart
from jebm.solver.state import State, Variables
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space
from jebm.spaces.splines import Splines
from jebm.spaces.tensor import along_each


class _Scheme(NamedTuple):
    """A step, for the first one and then for all others:

    c ((1 + κ) v − κ v_old)/k + (B − D Δ)(U + θ v) = f(t + θk) + Δ(lagged + w (U + share · v)),

    after which U + share · v joins the rows that make `lagged`.
    """

    theta: float
    kappa: tuple[float, float]
    share: tuple[float, float]
    # The share of U⁰ that is a row before the first step.
    start: float


class _State(NamedTuple):
    # What later steps' memory reads: U + share · v. `march` needs it first.
    row: Vector
    u: Vector
    change: Vector
    # For each exponential, the decayed sum of the rows before `row`.
    sums: Float[Array, "terms size"]


class _Row(NamedTuple):
    """The numbers of one step. `present` is the weight w of its own row in its memory."""

    time: Scalar
    step: Scalar
    kappa: Scalar
    share: Scalar
    present: Scalar
    is_first: Array


def _is_smooth(kernel: AbstractKernel) -> bool:
    """Whether the kernel may be sampled: it is finite at lag zero, as far as is known."""
    with jax.ensure_compile_time_eval():
        if kernel.point_mass_lag() is not None:
            return False
        return is_traced(kernel) or bool(np.isfinite(kernel(0.0)))


class _ADI(Method):
    @abc.abstractmethod
    def _samples(self, kernel: AbstractKernel | None, grid: TimeGrid) -> bool:
        """Whether the memory is a sum of samples of the kernel, and not of its integrals."""

    @abc.abstractmethod
    def _scheme(self, samples: bool) -> _Scheme: ...

    def unsupported(self, equation: Equation, space: Space, grid: TimeGrid) -> str | None:
        kernel = equation.flux_memory
        samples = self._samples(kernel, grid)
        uneven = grid.grading != 1
        checks = {
            "a system of fields": lambda: bool(equation.unknowns),
            f"the space {type(space).__name__}": lambda: not isinstance(space, Splines),
            "a fractional order": lambda: equation.order is not None,
            "memory in the source": lambda: equation.kernels,
            "a capacity, damping or diffusivity that is not a number": lambda: (
                not all(
                    map(eqx.is_array, (equation.capacity, equation.damping, equation.diffusivity))
                )
            ),
            "a source that depends on the state": lambda: equation.source_reads_state(
                State(space, jnp.zeros(()), jnp.zeros(space.size), None)
            ),
            "a graded grid with its rule for smooth kernels": lambda: samples and uneven,
            "a singular kernel with its rule for smooth ones": lambda: (
                samples and kernel is not None and not _is_smooth(kernel)
            ),
            f"a Delay or more than {graded.MOST_STEPS} steps on a graded grid": lambda: (
                uneven
                and (
                    (kernel is not None and kernel.point_mass_lag() is not None)
                    or grid.steps > graded.MOST_STEPS
                )
            ),
        }
        return next((reason for reason, applies in checks.items() if applies()), None)

    def caution(self, equation: Equation, grid: TimeGrid) -> str | None:
        kernel = equation.flux_memory
        span = kernel.smooth_over() if kernel and self._samples(kernel, grid) else None
        if span is None or is_traced(span) or np.asarray(span).min() >= grid.step:
            return None
        return (
            "The flux_memory is narrower than a step, so sampling it is inaccurate; shorten the "
            "step, or use jebm.ADICrankNicolson(rule='product')."
        )

    def integrate(self, problem: Problem) -> Trajectory:
        equation, grid, u = problem.equation, problem.grid, problem.past.rows[-1]
        space = cast(Splines, problem.space)
        kernel = Exponential(1, 0) if equation.flux_memory is None else equation.flux_memory
        samples, uniform, k = self._samples(kernel, grid), grid.grading == 1, grid.step
        scheme, lengths = self._scheme(samples), np.diff(grid.times)
        c, b, d, theta = equation.capacity, equation.damping, equation.diffusivity, scheme.theta

        weights: Weights = jnp.zeros((0, 1))
        decay = strength = jnp.zeros((0, 1))
        if not uniform:
            dense = graded.mean_weights(kernel, grid.times)
            present = jnp.diagonal(dense)
        elif not samples:
            weights = kernel.weights(k, lags_needed(kernel, k, grid.steps), "trapezoid")[None]
            present = jnp.full(grid.steps, weights[0, 0])
        else:
            present = jnp.full(grid.steps, k * kernel(0.0) / 2)
            if terms := kernel.recursion_terms():
                timescale, mass = (column[:, None] for column in terms)
                decay, strength = jnp.exp(-k / timescale), k * mass / timescale
            else:
                weights = k * kernel(k * np.arange(lags_needed(kernel, k, grid.steps) + 1))[None]

        later = np.minimum(np.arange(grid.steps), 1)
        times = problem.t0 + grid.times[:-1] + theta * lengths
        kappa, share = (np.take(pair, later) for pair in (scheme.kappa, scheme.share))
        rows = _Row(*jax.tree.map(jnp.asarray, (times, lengths, kappa, share, present, later == 0)))
        bands = [banded.lower_bands(axis.mass, axis.stiffness) for axis in space.axes]

        def scale(row: _Row) -> Scalar:
            return c * (1 + row.kappa) / row.step + theta * b

        def factors(row: _Row) -> list[banded.Bands]:
            mu = (theta * d + row.present * row.share) / scale(row)
            return [banded.cholesky(mass + mu * stiffness) for mass, stiffness in bands]

        if uniform:
            # Only the first step differs from the others, so two factorisations serve all.
            both = jax.vmap(factors)(jax.tree.map(lambda column: column[np.array([0, -1])], rows))

        def step(stacked: Stack, row: _Row, lagged: Float[Array, "kernels size"]) -> Stack:
            old: _State = unstack(stacked, initial)
            u, sums = old.u, decay * (old.sums + old.row[None])
            flux = (d + row.present) * u + lagged.sum(axis=0) + (strength * sums).sum(axis=0)
            load = equation.load(State(space, row.time, u, None))
            load -= space.mass_plus_stiffness(b * u - c * row.kappa / row.step * old.change, flux)
            own = [jnp.where(row.is_first, *pair) for pair in both] if uniform else factors(row)
            sweeps = [jax.tree_util.Partial(banded.solve_factored, factor) for factor in own]
            change: Vector = along_each(sweeps, load.reshape(space.shape)).ravel() / scale(row)
            return stack(_State(u + row.share * change, u + change, change, sums))

        initial = _State(scheme.start * u, u, jnp.zeros_like(u), jnp.zeros((len(decay), len(u))))
        first, plan = stack(initial), Plan(grid.steps, problem.save_every, kept=2, light=False)
        if uniform:
            masses = jnp.tile(weights.sum(axis=1), (grid.steps + 2, 1))
            # Flux memory starts at t0, so the constant past is a row of zeros.
            past = jnp.vstack([jnp.zeros_like(u), initial.row])
            past = past[: 2 if scheme.start and len(weights) else 1]
            end = march(step, first, rows, Convolution(weights, masses, past), plan)
        else:
            end = march_graded(step, first, rows, jnp.pad(dense, ((0, 0), (1, 0)))[:, None], plan)
        restart = Restart(
            unstack(end.last, initial).u[None], {}, Variables(jnp.zeros_like(u), {}, {})
        )
        saved = end.saved[:, _State._fields.index("u")]
        return Trajectory(Variables(jnp.vstack([u, saved]), {}, {}), end.failed_step, restart)


class ADICrankNicolson(_ADI):
    """Second-order ADI on `Splines`, in either form, for a source that depends on x and t only.

    With a singular kernel the order in time is at least min(grading, 2).

    Args:
        rule: "midpoint" samples a smooth kernel. "product" integrates any kernel over pairs of
            steps, on any grid. By default the first is taken for Gaussian, exponential and
            heavy-tailed kernels without a horizon on a uniform grid.
    """

    rule: Literal["midpoint", "product"] | None = eqx.field(static=True)

    def __init__(self, rule: Literal["midpoint", "product"] | None = None) -> None:
        if rule not in ("midpoint", "product", None):
            raise ValueError(f"rule must be 'midpoint', 'product' or None, but is {rule!r}.")
        self.rule = rule

    def _samples(self, kernel: AbstractKernel | None, grid: TimeGrid) -> bool:
        if self.rule is not None:
            return self.rule == "midpoint"
        if kernel is None or kernel.horizon is not None or grid.grading != 1:
            return False
        return kernel.smooth_over() is not None

    def _scheme(self, samples: bool) -> _Scheme:
        return _Scheme(0.5, (0.0, 0.0), (0.5 if samples else 1.0, 0.5), 0.0)


class ADIBDF2(_ADI):
    """Second-order ADI by backward differences and the trapezoid rule, for smooth kernels.

    It takes the Galerkin form of `Splines`, and starts with a step of backward Euler.
    """

    def unsupported(self, equation: Equation, space: Space, grid: TimeGrid) -> str | None:
        if isinstance(space, Splines) and space.collocation:
            return "collocation"
        return super().unsupported(equation, space, grid)

    def _samples(self, kernel: AbstractKernel | None, grid: TimeGrid) -> bool:
        return True

    def _scheme(self, samples: bool) -> _Scheme:
        return _Scheme(1.0, (0.0, 0.5), (1.0, 1.0), 0.5)
