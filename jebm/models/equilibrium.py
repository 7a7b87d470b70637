"""Equilibria of the zonal model, and the responses to forcing that start from them."""

import math
import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from jebm.core.newton import find_root
from jebm.core.parameters import (
    Domain,
    Record,
    Scalar,
    ScalarLike,
    as_count,
    as_scalar,
    as_static,
    in_domain,
    is_traced,
    steps_to_cover,
)
from jebm.core.tracing import compiled, holds_user_code
from jebm.core.warn import warn
from jebm.core.watching import report
from jebm.linalg.matrices import Vector
from jebm.memory.kernels import Exponential
from jebm.memory.tracker import Past
from jebm.models.model import Restartable
from jebm.models.run import Run, ice_cover_of, sine_of, warn_of_belts
from jebm.models.slips import warn_of_albedo
from jebm.physics.forcing import Held, TimeSeries
from jebm.physics.insolation import is_seasonal, varies
from jebm.solver.equation import Equation
from jebm.solver.jumps import guarded
from jebm.solver.methods.two_step import BDF2
from jebm.solver.solve import solve
from jebm.solver.start import Start, start_from
from jebm.solver.steady.balance import imbalance, repeats, terms
from jebm.solver.steady.periodic import periodic_start
from jebm.solver.steady.roots import leading_roots
from jebm.solver.time_grid import TimeGrid

# The effective radiative forcing of doubled CO₂ in the IPCC's sixth assessment, in W m⁻².
DOUBLING = 3.93
_SPIN_UP_YEARS = 120


def held(model: Any, time: float, added: ScalarLike = 0, rate: ScalarLike | None = None) -> Any:
    """The model without noise, and with its forcing held at the value of that time."""
    return model.changed(forcing=Held(model.forcing, time, added, rate), noise=None)


class Equilibrium(Record, Restartable):
    """A steady or yearly repeating state. Under seasons, its temperatures are annual means.

    Attributes:
        model: The model that it belongs to.
        coefficients: The temperature in the model's space.
        ok: Whether Newton's method converged. Only a traced search can leave it false.
        cycle: Under seasons, the `Run` of one year; else `None`.
        time: The time at which the forcing is held.
    """

    model: Any
    coefficients: Vector
    ok: Bool[Array, ""]
    cycle: Run | None
    time: float = eqx.field(static=True)

    def __call__(self, x: Float[ArrayLike, "*points"]) -> Float[Array, "*points"]:
        """The temperature at the sines of latitude `x`."""
        return self.model.space.evaluate(self.coefficients, x, gradient=False)

    def as_initial(self, start: float) -> Any:
        if self.cycle is None:
            return lambda x: jnp.where(self.ok, self(x), jnp.nan)
        if not math.isclose(start - self.time, round(start - self.time), abs_tol=1e-9):
            raise ValueError(
                f"This periodic state is for the season of t = {self.time:g}, and the run starts "
                f"at {start:g}; use equilibrium(time={start:g})."
            )
        return self.cycle.as_initial(start)

    @property
    def global_mean(self) -> Scalar:
        return self.coefficients[..., 0]

    def temperature(self, latitudes: Float[ArrayLike, "*points"]) -> Float[Array, "*points"]:
        """The temperature in °C at latitudes in degrees."""
        return self(sine_of(latitudes))

    @property
    def ice_edge(self) -> Float[Array, " 2"]:
        """The southern and northern ice edge, as in `Run.ice_edge`."""
        if self.cycle is not None:
            return self.cycle.ice_edge[..., 1:, :].mean(axis=-2)
        return warn_of_belts(*self._ice())

    @property
    def ice_fraction(self) -> Scalar:
        """The share of the globe under ice."""
        if self.cycle is not None:
            return self.cycle.ice_fraction[..., 1:].mean(axis=-1)
        return self._ice()[1]

    def _ice(self) -> tuple[Array, Array]:
        cover = ice_cover_of
        for _ in self.ok.shape:
            cover = eqx.filter_vmap(cover)
        return cover(self.model, self.coefficients)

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
        equation = held(self.model, self.time).equation
        count = as_count("count", count)
        return leading_roots(equation, self.model.space, self.time, self.coefficients, count)

    @property
    def growth_rate(self) -> float:
        """The rate per year of the fastest growing, or the slowest fading, disturbance.

        Under seasons it is measured over the second century of a linearised run.
        """
        self._require_single()
        if self.cycle is None:
            return float(self.roots(1)[0].real)
        return float(_seasonal_growth_rate(self))

    @property
    def stable(self) -> bool:
        return self.growth_rate < 0

    def __repr__(self) -> str:
        if is_traced(self) or self.ok.ndim:
            return f"Equilibrium(ok={self.ok})"
        with warnings.catch_warnings(action="ignore"):
            south, north = np.asarray(self.ice_edge)
        kind = "" if self.cycle is None else "periodic, "
        edges = f"ice edges {south:.2f}° and {north:.2f}°"
        if np.isnan(south):
            edges = f"ice on {self.ice_fraction:.0%} of the globe"
        return f"Equilibrium({kind}global mean {self.global_mean:.3f} °C, {edges})"


@compiled
def _seasonal_growth_rate(state: Equilibrium) -> Scalar:
    assert state.cycle is not None
    solution = state.cycle.solution
    model, steps = held(state.model, state.time), solution.grid.steps

    def later(push: Vector) -> Float[Array, "years size"]:
        pushed = eqx.tree_at(
            lambda s: s.restart.rows, solution, replace_fn=lambda r: r.at[-1].add(push)
        )
        return model.run(200, 1 / steps, initial=pushed, save_every=steps).solution.coefficients

    push = 1 / (1 + jnp.arange(model.modes))
    sizes = jnp.linalg.norm(jax.jvp(later, (0 * push,), (push,))[1], axis=1)
    # Rounding hides a disturbance that has faded, so only the years before that count.
    last = jnp.maximum(jnp.sum(jax.lax.cummax(sizes, reverse=True) > 1e-11 * sizes[0]) - 1, 3)
    years, third = jnp.arange(len(sizes)), last // 3
    middle, end = (
        jnp.where((years > at - third) & (years <= at), sizes, 0).max()
        for at in (last - third, last)
    )
    return jnp.log(end / middle) / third


def _settled(
    model: Any, initial: Any, grid: TimeGrid, seasonal: bool
) -> Float[Array, "steps size"]:
    """The end of a spin-up without memory, in which a steady model's capacity is one."""
    equation = jax.lax.stop_gradient(eqx.filter(model.equation, eqx.is_array))
    equation = eqx.combine(equation, model.equation)
    instant = {name: Exponential(1e-9) for name in equation.kernels}
    equation = equation.changed(memory=instant, order=None)
    if seasonal:
        spin_up = TimeGrid(grid.t0, _SPIN_UP_YEARS * grid.steps, grid.t0 - _SPIN_UP_YEARS)
    else:
        equation = equation.changed(capacity=jnp.ones(()))
        spin_up = TimeGrid(grid.t0 + 200, 2000, grid.t0)
    start = Start(Past(jax.lax.stop_gradient(initial)[None], {}))
    return solve(equation, model.space, start, spin_up, BDF2()).coefficients[-grid.steps :]


@compiled
def _search(
    model: Any, guess: Float[Array, "steps size"], grid: TimeGrid, settle: bool
) -> tuple[Vector, Array, Any]:
    space, equation, seasonal = model.space, model.equation, grid.steps > 1
    if settle:
        guess = _settled(model, guess[-1], grid, seasonal)
    if not seasonal:
        u, ok, _ = find_root(lambda u: imbalance(equation, space, grid.t0, u), guess[-1])
        return u, ok & in_domain(model), None
    start = periodic_start(equation, space, grid, jnp.broadcast_to(guess, (grid.steps, space.size)))
    solution = solve(equation, space, start, grid, BDF2())
    return solution.coefficients[1:].mean(axis=0), solution.ok, solution


def _first_guess(model: Any, guess: Any, grid: TimeGrid) -> Float[Array, "steps size"]:
    if isinstance(guess, Equilibrium) and guess.cycle is not None:
        guess = guess.cycle
    if isinstance(guess, Run):
        solution = guess.solution
        phases = (
            solution.grid.t1 - (solution.grid.t1 - grid.times[1:]) % 1
            if grid.steps > 1
            else [solution.grid.t1]
        )
        nearest = np.abs(np.subtract.outer(phases, solution.times)).argmin(axis=1)
        rows = solution.coefficients[nearest, : model.modes]
        return jnp.pad(rows, ((0, 0), (0, model.modes - rows.shape[1])))
    guess = model.default_initial if guess is None else guess
    return start_from(guess, Equation(), model.space, grid).past.rows


def _suits_its_period(model: Any, grid: TimeGrid, u: Vector) -> Bool[Array, ""] | bool:
    """jebm's own parts are constant or repeat every year. A user's need not."""
    if not holds_user_code(model):
        return True
    equation, space = model.equation, model.space
    if grid.steps == 1:
        if varies(lambda t: terms(equation, space, t, u)):
            warn(
                f"A part of the model varies in time, and the equilibrium holds it at t = "
                f"{grid.t0:g}. For its cycle, run the model until it settles."
            )
        return True
    yearly = repeats(equation, space, as_scalar("time", grid.t0), u)
    if not is_traced(yearly) and not yearly:
        raise ValueError(
            "The insolation or another part does not repeat after one year, so no state does. "
            "Measure time in the planet's own years, or run the model until it settles."
        )
    return yearly


def find_equilibrium(
    model: Any, guess: Any, time: float | None, dt: float, settle: bool, added: ScalarLike = 0
) -> Equilibrium:
    time = model.first_time(time, "time")
    if isinstance(model.forcing, TimeSeries):
        model.forcing.require_cover(time, time, "The equilibrium")
    dt = as_static("dt", dt, Domain(0.0, 0.25, strict=True))
    grid = TimeGrid(time + 1, steps_to_cover(1, dt) if is_seasonal(model.insolation) else 1, time)
    if grid.steps > 1 and model.order is not None:
        raise ValueError("The periodic state of a model with a fractional order is not available.")
    still = held(model, time, added)
    first = _first_guess(model, guess, grid)
    in_time = _suits_its_period(still, grid, first[-1])
    u, ok, solution = _search(still, first, grid, settle)
    u, ok = guarded(u, still.equation, model.space, time), ok & in_time
    if not is_traced(ok) and not ok:
        where = "the state that a run settles in" if settle else "the guess"
        raise ValueError(
            f"There is no equilibrium near {where}: Newton's method did not converge. "
            f"Try guess=model.run(years=100), or another temperature."
        )
    report(ok)
    warn_of_albedo(model, u[None])
    return Equilibrium(model, u, ok, None if solution is None else Run(still, solution), time)


def _base_state(model: Any, equilibrium: Equilibrium | None) -> Equilibrium:
    if not hasattr(model, "equilibrium"):
        raise ValueError(f"model must be a jebm.ZonalEBM, but is a {type(model).__name__}.")
    return model.equilibrium() if equilibrium is None else equilibrium


def climate_sensitivity(
    model: Any, forcing: ScalarLike = DOUBLING, equilibrium: Equilibrium | None = None
) -> Scalar:
    """The equilibrium warming in kelvin for an added `forcing`, by default that of doubled CO₂.

    It starts from `equilibrium`, by default `model.equilibrium()`, and includes any tipping on
    the way. Under a trace it is NaN if an equilibrium is not found.
    """
    base = _base_state(model, equilibrium)
    dt = 0.01 if base.cycle is None else base.cycle.solution.grid.step
    warm = find_equilibrium(model, base, base.time, dt, settle=True, added=forcing)
    return jnp.where(base.ok & warm.ok, warm.global_mean - base.global_mean, jnp.nan)


def transient_response(
    model: Any, forcing: ScalarLike = DOUBLING, equilibrium: Equilibrium | None = None
) -> Scalar:
    """The mean warming over years 60 to 80 of a forcing that rises steadily to `forcing` in 70.

    That is CO₂ growing by 1% a year. The arguments are those of `climate_sensitivity`.
    """
    base = _base_state(model, equilibrium)
    steps = 20 if base.cycle is None else base.cycle.solution.grid.steps
    ramp = held(model, base.time, rate=as_scalar("forcing", forcing) / 70)
    means = ramp.run(80, 1 / steps, start=base.time, initial=base).global_mean
    return jnp.trapezoid(means[60 * steps :], dx=1 / (20 * steps)) - base.global_mean
