"""The state that BDF2 repeats after a period, found for all its steps at once.

On a periodic sequence, differences, extrapolation and memory are each a product in frequency. The
part that is linear with constant coefficients is then solved frequency by frequency, and that
preconditions Newton-Krylov for the rest.

No step is taken here. The residual is the equation that a step of methods/two_step.py solves, with
the new state given, so the two must agree: a run from the result then repeats it exactly.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Complex, Float

from jebm.memory.base import AbstractKernel
from jebm.memory.tracker import Past, Recursion, lags_needed
from jebm.numerics import lapack
from jebm.numerics.matrices import Vector
from jebm.numerics.newton import find_root
from jebm.solver.coefficients import value
from jebm.solver.equation import Equation
from jebm.solver.start import Start
from jebm.solver.state import State, Variables, Vectors
from jebm.solver.steady.balance import Steady, imbalances, masses, steady_state
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space
from jebm.staging.derivatives import with_forward_mode

Cycle = Float[Array, "steps size"]
Response = Complex[Array, "*terms frequencies"]

# A kernel without a horizon sees this many periods, and the period's mean before them.
_PERIODS = 50


def _delay(steps: int) -> Complex[np.ndarray, " frequencies"]:
    """The response of a delay by one step."""
    return np.exp(-2j * np.pi * np.fft.rfftfreq(steps))


def _filtered(response: Response | np.ndarray, cycle: Cycle) -> Cycle:
    """The cycle with each of its harmonics multiplied by the response at that frequency."""
    return jnp.fft.irfft(response[:, None] * jnp.fft.rfft(cycle, axis=0), len(cycle), axis=0)


def _recursion_responses(kernel: AbstractKernel, grid: TimeGrid) -> tuple[Response, Array]:
    relaxation, response, amplitude = Recursion.of(kernel, grid.step, "trapezoid")
    z = _delay(grid.steps)[None]
    return (relaxation * z + response * (1 - z)) / (relaxation * z + (1 - z)), amplitude


def _response(kernel: AbstractKernel, grid: TimeGrid) -> Response:
    """The factor that takes each harmonic of u to that of Ju."""
    if kernel.is_recursive:
        responses, amplitude = _recursion_responses(kernel, grid)
        return (amplitude * responses).sum(axis=0)
    lags = lags_needed(kernel, grid.step, _PERIODS * grid.steps)
    weights = kernel.weights(grid.step, lags, "trapezoid")
    folded = jnp.pad(weights, (0, -len(weights) % grid.steps)).reshape(-1, grid.steps).sum(axis=0)
    response = jnp.fft.rfft(folded)
    return response if kernel.horizon else response.at[0].set(kernel.mass)


def memory_ahead(equation: Equation, grid: TimeGrid, cycle: Cycle) -> dict[str, Cycle]:
    """Each Ju as the steps of a cycle see it, which is extrapolated from the two before."""
    z, kernels = _delay(grid.steps), equation.kernels
    return {n: _filtered((2 * z - z**2) * _response(k, grid), cycle) for n, k in kernels.items()}


def start_of_cycle(equation: Equation, grid: TimeGrid, cycles: Steady, ok: Array) -> Start:
    """The past that has always been this cycle. Without kernels its last two steps will do."""
    cycle = cycles.u
    kernels, h = equation.kernels, grid.step
    recursive = {n: k for n, k in kernels.items() if k.is_recursive}
    averages = {
        name: jax.vmap(lambda r: _filtered(r, cycle)[-1])(_recursion_responses(kernel, grid)[0])
        for name, kernel in recursive.items()
    }
    convolved = [kernel for name, kernel in kernels.items() if name not in recursive]
    lags = max((lags_needed(k, h, _PERIODS * grid.steps) for k in convolved), default=0)
    rows = cycle[np.arange(-lags - 1, 0) % len(cycle)]
    if any(kernel.horizon is None for kernel in convolved):
        rows, lags = jnp.concatenate([cycle.mean(axis=0, keepdims=True), rows]), lags + 1
    memory = {name: _filtered(_response(kernel, grid), cycle) for name, kernel in kernels.items()}
    trend = jax.tree.map(lambda a: a[-1] - a[-2], Variables(cycle, memory, cycles.fields))
    fields = {name: values[-1] for name, values in cycles.fields.items()}
    return Start(Past(rows, averages, lags, fields), lags * h, ok=ok, trend=trend)


def periodic_start(equation: Equation, space: Space, grid: TimeGrid, guess: Steady) -> Start:
    """The past from which a run over `grid`, which is one period, ends where it began.

    `guess` has u and the fields after each of the grid's steps.
    """
    z, times = _delay(grid.steps), jnp.asarray(grid.times[1:])
    # BDF2's time derivative, (3uⁿ − 4uⁿ⁻¹ + uⁿ⁻²) / 2h, and its extrapolation, 2uⁿ⁻¹ − uⁿ⁻².
    rate, ahead = (1.5 - 2 * z + 0.5 * z**2) / grid.step, 2 * z - z**2

    average = jax.tree.map(lambda cycle: cycle.mean(axis=0), guess)
    flat, unravel = ravel_pytree(average)

    def implicit(s: State, state: Steady) -> Steady:
        b, d = (value(n, getattr(equation, n), s) for n in ("damping", "diffusivity"))
        fields = {
            name: space.apply(
                equation.relaxation.get(name, 0.0), None, v - s.field_coefficients[name]
            )
            for name, v in state.fields.items()
        }
        return Steady(space.apply(b, d, state.u), fields)

    def at_step(
        t: Array, new: Array, change: Array, extrapolated: Array, before: Vector, memory: Vectors
    ) -> Array:
        u, fields = unravel(extrapolated)
        s = equation.state(space, t, Variables(u, memory, fields))
        s.before, s.implicit = before, unravel(new).u
        sources = Steady(equation.load(s), equation.field_loads(s))
        sides = masses(equation, s, unravel(change)), implicit(s, unravel(new)), sources
        return ravel_pytree(jax.tree.map(lambda a, b, c: a + b - c, *sides))[0]

    mean = steady_state(equation, space, grid.t0, *average)
    capacity = jax.jacfwd(lambda v: ravel_pytree(masses(equation, mean, unravel(v)))[0])(flat)
    if average.fields:
        # All that ties a field to u is explicit, so the whole linearisation is needed.
        loads = with_forward_mode(lambda v: imbalances(equation, space, grid.t0, unravel(v)), flat)
        operator = -jax.jacfwd(loads)(flat)
    else:
        operator = jax.jacfwd(lambda v: implicit(mean, unravel(v)).u)(flat)
    # The small shift keeps the mean's block regular when nothing damps it.
    blocks = (rate[:, None, None] + 1e-3) * capacity[None] + operator[None]
    inverses = lapack.inverses(jax.lax.stop_gradient(blocks))

    def residual(cycle: Cycle) -> Cycle:
        memory = memory_ahead(equation, grid, cycle[:, : space.size])
        loads = jax.vmap(at_step)(
            times,
            cycle,
            _filtered(rate, cycle),
            _filtered(ahead, cycle),
            jnp.roll(cycle[:, : space.size], 1, axis=0),
            memory,
        )
        solved = jnp.einsum("fij,fj->fi", inverses, jnp.fft.rfft(loads, axis=0))
        return jnp.fft.irfft(solved, grid.steps, axis=0)

    cycle, ok, _ = find_root(residual, jnp.hstack(jax.tree.leaves(guess)), krylov=True)
    return start_of_cycle(equation, grid, jax.vmap(unravel)(cycle), ok)
