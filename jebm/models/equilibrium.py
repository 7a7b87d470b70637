"""The search for a model's equilibrium, and the stability of one without longitude.

An equilibrium is a steady state or, under seasons, a state that repeats every year. A model with
ice may have several, so `find_equilibrium` goes in three stages:

1. It holds the forcing at its value of one time.
2. Unless the user gave a guess, it spins the model up, to get near the state that a run settles in.
3. It solves for the exact state, by one of the methods in `solver.steady`.

Derivatives come from the last stage alone, by the implicit function theorem.
"""

import functools
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Complex, Float, Int, PyTree

from jebm.core.messages import warn
from jebm.core.parameters import (
    Domain,
    Scalar,
    ScalarLike,
    as_count,
    as_scalar,
    as_static,
    in_domain,
    is_traced,
    report_ok,
    steps_to_cover,
)
from jebm.memory.kernels import Exponential
from jebm.memory.tracker import Kernels, Past
from jebm.models.climate import Climate, OfState
from jebm.models.frozen import CHANGED, Quantity
from jebm.models.ice import ZonalClimate
from jebm.models.plausibility import warn_of_albedo
from jebm.models.run import ClimateRun, Run, sine_of
from jebm.models.settled import AbstractEquilibrium
from jebm.models.stepper import Instant
from jebm.numerics.matrices import Vector
from jebm.physics.insolation import varies
from jebm.solver.coefficients import AtPoints, is_fixed, value
from jebm.solver.equation import Equation, Source
from jebm.solver.jumps import guarded
from jebm.solver.methods.two_step import BDF2
from jebm.solver.solution import Solution
from jebm.solver.solve import solve
from jebm.solver.start import Start, start_from
from jebm.solver.state import State, Variables, without_derivatives
from jebm.solver.steady.balance import Steady, find_steady, repeats, steady_state, terms
from jebm.solver.steady.matrix_free import periodic_by_iteration, steady_by_iteration
from jebm.solver.steady.periodic import periodic_start
from jebm.solver.steady.roots import leading_roots
from jebm.solver.step_state import StepState
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space
from jebm.spaces.legendre import Legendre
from jebm.staging.capture import compiled, holds_user_code
from jebm.staging.derivatives import with_forward_mode

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance
    from jebm.models.zonal import LatitudeModel

# A spin-up goes in stretches of so many years, until one changes it by less than `_AT_REST` kelvin.
_STRETCH, _SEASONAL_SPIN_UP, _STEADY_SPIN_UP = 10, 120, 200
_AT_REST = 1e-4


class _Terms(NamedTuple):
    """A model's equation in one state: all that its stability depends on, besides its kernels."""

    capacity: AtPoints
    load: Vector
    tendencies: dict[str, AtPoints]


def _terms(model: "EnergyBalance", s: State) -> _Terms:
    equation = model.equation
    capacity = value("heat_capacity", equation.capacity, s)
    return _Terms(capacity, equation.tendency(s), equation.source.tendencies(s))


def _kernels(model: "EnergyBalance") -> PyTree:
    """Numbers of each kernel that depend on all that defines it."""
    return {
        name: (kernel.weights(kernel.horizon or 1.0, 2, "trapezoid"), kernel.mass, kernel.horizon)
        for name, kernel in model.equation.kernels.items()
    }


class _Replayed(Source):
    """An equation's whole right-hand side, from a function that gives its `_Terms`.

    That function may be a frozen trace, so stability is that of the model as it was when the
    equilibrium was found, even if a user's code has changed since.
    """

    function: Callable[[Scalar, Variables], _Terms]
    names: tuple[str, ...] = eqx.field(static=True)

    def _at(self, s: State) -> _Terms:
        return self.function(s.t, s.variables)

    def equation(self, kernels: Kernels) -> Equation:
        return Equation(source=self, capacity=Partial(_Replayed.capacity, self), memory=kernels)

    def capacity(self, s: State) -> AtPoints:
        return self._at(s).capacity

    def load(self, space: Space, s: State) -> Vector:
        return self._at(s).load

    def fields(self, s: State) -> dict[str, AtPoints]:
        return dict.fromkeys(self.names, jnp.zeros(()))

    def tendencies(self, s: State) -> dict[str, AtPoints]:
        return self._at(s).tendencies


class Equilibrium(AbstractEquilibrium, ZonalClimate):
    """A steady or yearly repeating state. Under seasons, its temperatures are annual means.

    Attributes:
        model: The model that it belongs to.
        coefficients: The temperature in the model's space.
        ok: Whether Newton's method converged. Only a traced search can leave it false.
        cycle: Under seasons, the `Run` of one year; else `None`.
        time: The time at which the forcing is kept.
    """

    model: "LatitudeModel"
    cycle: Run | None

    def __call__(self, x: Float[ArrayLike, "*points"]) -> Float[Array, "*points"]:
        """The temperature at the sines of latitude `x`."""
        return self.model.space.evaluate(self.coefficients, x, gradient=False)

    @property
    def global_mean(self) -> Scalar:
        return self.coefficients[..., 0]

    def temperature(self, latitudes: Float[ArrayLike, "*points"]) -> Float[Array, "*points"]:
        """The temperature in °C at latitudes in degrees."""
        return self(sine_of(latitudes))

    def quantities(self, t: PyTree, variables: Variables) -> dict[Quantity, tuple[PyTree, ...]]:
        return super().quantities(t, variables) | {OfState(_terms): (t, variables), _kernels: ()}

    def require_current(self, only_kernels: bool = False) -> None:
        """Refuse what needs the model's own equation, if a user's code has changed that."""
        needed: list[Quantity] = [_kernels] if only_kernels else [_kernels, OfState(_terms)]
        if self.frozen is not None and not all(map(self.frozen.is_current, needed)):
            raise ValueError(CHANGED)

    def _require_single(self) -> None:
        if is_traced(self) or self.ok.ndim or not self.ok:
            raise ValueError(
                "Stability needs one converged equilibrium, outside jit, vmap and grad."
            )

    def roots(self, count: int = 6) -> Complex[np.ndarray, " count"]:
        """The leading roots λ of the characteristic equation, per year, kernels included.

        A disturbance grows at the rate Re λ and oscillates with the period 2π / Im λ.
        """
        self._require_single()
        if self.cycle is not None:
            raise ValueError("A periodic state has no characteristic equation; see growth_rate.")
        self.require_current(only_kernels=True)
        source = _Replayed(self.function(OfState(_terms)), tuple(self.field_coefficients))
        equation = source.equation(self.acting_model.equation.kernels)
        equation = equation.changed(order=self.model.order)
        count = as_count("count", count)
        return leading_roots(equation, self.model.space, self.time, self.steady, count)

    @property
    def growth_rate(self) -> float:
        """The rate per year of the fastest growing, or the slowest fading, disturbance.

        Under seasons it is measured over the second century of a linearised run.
        """
        self._require_single()
        if self.cycle is None:
            return float(self.roots(1)[0].real)
        self.require_current()
        return float(_seasonal_growth_rate(self))

    @property
    def stable(self) -> bool:
        return self.growth_rate < 0

    def __repr__(self) -> str:
        if is_traced(self) or self.ok.ndim:
            return f"Equilibrium(ok={self.ok})"
        if self.model.of_anomalies:
            return f"Equilibrium(global mean {self.global_mean:.3f} K)"
        with warnings.catch_warnings(action="ignore"):
            south, north = np.asarray(self.ice_edge)
        kind = "" if self.cycle is None else "periodic, "
        edges = f"ice edges {south:.2f}° and {north:.2f}°"
        if np.isnan(south):
            edges = f"ice on {self.ice_fraction:.0%} of the globe"
        return f"Equilibrium({kind}global mean {self.global_mean:.3f} °C, {edges})"


@compiled
def _seasonal_growth_rate(state: Equilibrium) -> Scalar:
    """The leading Floquet exponent, from how a small push grows or fades over 200 years.

    The push may oscillate, so this compares its peaks in the last two thirds of those years.
    """
    assert state.cycle is not None
    solution = state.cycle.solution
    model, steps = state.model.under_constant_forcing(state.time), solution.grid.steps

    def later(push: Vector) -> Float[Array, "years size"]:
        pushed = eqx.tree_at(
            lambda s: s.coefficients, solution, replace_fn=lambda r: r.at[-1].add(push)
        )
        return model.run(
            200 * model.year_length, solution.grid.step, initial=pushed, save_every=steps
        ).solution.coefficients

    push = 1 / (1 + jnp.arange(model.space.size))
    sizes = jnp.linalg.norm(
        jax.jvp(with_forward_mode(later, push), (0 * push,), (push,))[1], axis=1
    )
    # Rounding hides a disturbance that has faded, so only the years before that count.
    last = jnp.maximum(jnp.sum(jax.lax.cummax(sizes, reverse=True) > 1e-11 * sizes[0]) - 1, 3)
    years, third = jnp.arange(len(sizes)), last // 3
    middle, end = (
        jnp.where((years > at - third) & (years <= at), sizes, 0).max()
        for at in (last - third, last)
    )
    return jnp.log(end / middle) / (third * model.year_length)


class _SpinUp(NamedTuple):
    rows: Steady
    changes: Vector
    is_at_rest: Bool[Array, ""]
    done: Int[Array, ""]


def _spun_up(model: "EnergyBalance", initial: Steady, grid: TimeGrid, dt: float) -> Steady:
    """The last year of a spin-up without memory, in which a steady model's capacity is one."""
    equation, initial = without_derivatives((model.equation, initial))
    instant = {name: Exponential(1e-9, kernel.mass) for name, kernel in equation.kernels.items()}
    equation = equation.changed(memory=instant, order=None)
    if grid.steps > 1:
        stretch = TimeGrid(grid.t0, _STRETCH * grid.steps, grid.t0 - _STRETCH * model.year_length)
    else:
        equation = equation.changed(capacity=jnp.ones(()))
        # The built-in processes take long steps. A user's may be stiffer.
        steps = steps_to_cover(_STRETCH, dt if model.processes else 0.1)
        stretch = TimeGrid(grid.t0 + _STRETCH, steps, grid.t0)

    def further(state: _SpinUp) -> _SpinUp:
        before = jax.tree.map(lambda rows: rows[-1], state.rows)
        start = Start(Past(before.u[None], {}, fields=before.fields))
        end = solve(equation, model.space, start, stretch, BDF2())
        saved = Steady(end.coefficients, end.field_coefficients)
        rows = jax.tree.map(lambda a: a[-grid.steps :], saved)
        flat = ravel_pytree(rows)[0]
        changes = abs(flat - ravel_pytree(state.rows)[0])
        # A change that grows in any mode, however small, is a departure from an unstable state.
        rounding = 16 * jnp.finfo(flat.dtype).eps * abs(flat).max()
        fades = changes <= jnp.maximum(jnp.minimum(state.changes, _AT_REST), rounding)
        return _SpinUp(rows, changes, fades.all() & (state.done > 0), state.done + 1)

    most = (_SEASONAL_SPIN_UP if grid.steps > 1 else _STEADY_SPIN_UP) // _STRETCH
    rows = jax.tree.map(lambda a: jnp.tile(a, (grid.steps, 1)), initial)
    first = _SpinUp(rows, 0 * ravel_pytree(rows)[0], jnp.asarray(False), jnp.asarray(0))
    return jax.lax.while_loop(lambda s: ~s.is_at_rest & (s.done < most), further, first).rows


@compiled
def _search(
    model: "EnergyBalance", guess: Steady, grid: TimeGrid, dt: float | None
) -> tuple[Steady, Array, Solution | None]:
    """The equilibrium or its annual mean, whether it was found, and under seasons its cycle.

    `guess` has a row for each step, or one for all. With a `dt`, a spin-up comes first.
    """
    space, equation = model.space, model.equation
    implied = jax.vmap(lambda u: steady_state(equation, space, grid.t0, u).field_coefficients)
    guess = Steady(guess.u, {n: guess.fields.get(n, v) for n, v in implied(guess.u).items()})
    # A mesh is too large for dense Jacobians, and its iteration settles without a spin-up.
    steady, periodic = find_steady, periodic_start
    if not isinstance(space, Legendre):
        steady = functools.partial(steady_by_iteration, settle=dt is not None)
        periodic = functools.partial(periodic_by_iteration, settle=dt is not None)
    elif dt is not None:
        guess = _spun_up(model, jax.tree.map(lambda rows: rows[-1], guess), grid, dt)
    if isinstance(space, Legendre) and not is_fixed(equation.damping):
        # Newton's preconditioner needs a damping that is much the same all year. Sea ice has none.
        periodic = functools.partial(periodic_by_iteration, settle=False)
    if grid.steps == 1:
        state, ok = steady(equation, space, grid.t0, jax.tree.map(lambda a: a[-1], guess))
        return state, ok & in_domain(model), None
    guess = jax.tree.map(lambda a: jnp.broadcast_to(a, (grid.steps, space.size)), guess)
    cycle = solve(equation, space, periodic(equation, space, grid, guess), grid, BDF2())
    rows = Steady(cycle.coefficients, cycle.field_coefficients)
    return jax.tree.map(lambda a: a[1:].mean(axis=0), rows), cycle.ok, cycle


def _first_guess(model: "EnergyBalance", guess: PyTree, grid: TimeGrid) -> Steady:
    """A user's guess as rows of coefficients. A run gives its last year, season by season."""
    if isinstance(guess, Climate) and type(guess.model.space) is not type(model.space):
        raise ValueError(f"guess is a {type(guess.model).__name__}'s; pass a function of x.")
    guess = guess.state if isinstance(guess, Instant) else guess
    if isinstance(guess, StepState):
        u, _, fields = jax.tree.map(lambda a: model.space.adopted(a[None]), guess.carry.now)
        return Steady(u, fields)
    if isinstance(guess, AbstractEquilibrium):
        guess = guess.as_initial(grid.t0) if guess.cycle is None else guess.cycle
    if not isinstance(guess, ClimateRun):
        guess = model.default_initial if guess is None else model.converted_initial(guess)
        past = start_from(guess, Equation(), model.space, grid).past
        return Steady(past.rows, {name: values[None] for name, values in past.fields.items()})
    solution, end = guess.solution, guess.solution.grid.t1
    phases = end - (end - grid.times[1:]) % model.year_length if grid.steps > 1 else [end]
    nearest = np.abs(np.subtract.outer(phases, solution.times)).argmin(axis=1)
    saved = Steady(solution.coefficients, solution.field_coefficients)
    return jax.tree.map(lambda rows: model.space.adopted(rows[nearest]), saved)


def _suits_its_period(model: "EnergyBalance", grid: TimeGrid, u: Vector) -> Bool[Array, ""] | bool:
    """Whether the model repeats every year, or a warning if one without seasons varies in time.

    jebm's own parts are constant or repeat every year, so only a user's are checked.
    """
    if not holds_user_code(model):
        return True
    equation, space = model.equation, model.space
    if grid.steps == 1:
        if varies(lambda t: terms(equation, space, t, u)):
            warn(
                f"A part of the model varies in time, and the equilibrium keeps it as it is at t = "
                f"{grid.t0:g}. For its cycle, run the model until it settles."
            )
        return True
    yearly = repeats(equation, space, as_scalar("time", grid.t0), u, model.year_length)
    if not is_traced(yearly) and not yearly:
        raise ValueError(
            "The insolation or another part does not repeat after one year, so no state does. "
            "Give DailyInsolation a year_length, or run the model until it settles."
        )
    return yearly


def find_equilibrium(
    model: "EnergyBalance",
    guess: PyTree,
    time: float | None,
    dt: float,
    settle: bool,
    added: ScalarLike = 0,
) -> AbstractEquilibrium:
    """The equilibrium under the forcing of `time` plus `added`. `settle` asks for a spin-up."""
    time = model.first_time(time, "time")
    for series in model.series:
        series.require_cover(time, time, "The equilibrium")
    dt = as_static("dt", dt, Domain(0.0, 0.25 * model.year_length, strict=True))
    model.require_step(dt)
    steps = steps_to_cover(model.year_length, dt) if model.has_seasons else 1
    grid = TimeGrid(time + model.year_length, steps, time)
    if grid.steps > 1 and model.order is not None:
        raise ValueError("The periodic state of a model with a fractional order is not available.")
    still = model.under_constant_forcing(time, added)
    first = _first_guess(model, guess, grid)
    in_time = _suits_its_period(still, grid, first.u[-1])
    (u, fields), ok, solution = _search(still, first, grid, dt if settle else None)
    u, ok = guarded(u, still.equation, model.space, time), ok & in_time
    if not is_traced(ok) and not ok:
        for kernel in still.equation.kernels.values():
            kernel.require_normalizable()
        where = "the state that a run settles in" if settle else "the guess"
        raise ValueError(
            f"There is no equilibrium near {where}: the iteration did not converge. "
            f"Try guess=model.run(years=100), or another temperature."
        )
    report_ok(ok)
    cycle = None if solution is None else still.result(solution).freeze()
    state = model.kind_of_equilibrium(model, u, ok, cycle, time, fields)
    if not is_traced(state):
        warn_of_albedo(model, *state.states())
    return state.freeze()
