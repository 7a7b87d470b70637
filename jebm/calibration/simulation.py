"""How any model is run for an experiment, and what is measured of that run.

A `Simulation` is a pure function from a model to an `Outcome`, so a fit can differentiate it. It
puts the experiment's forcing into the model, finds the state without forcing, and runs from there.
Observations are means over periods of time and bands of latitude, and mostly changes from that
state, so `Outcome.means` gives the same of the run. The periods and bands are NumPy arrays, which
are known while tracing.
"""

import math
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jebm.calibration.setups import preindustrial
from jebm.calibration.uncertainty import DRIFT, patterns_of
from jebm.core.parameters import Scalar, as_scalar, steps_to_cover
from jebm.core.paths import parameters, part, replace, split_index
from jebm.data.tables.table import GLOBE
from jebm.models.base import EnergyBalance
from jebm.models.responses import climate_sensitivity, doubling, warming_on_ramp
from jebm.models.run import ClimateRun, band_matrix
from jebm.models.sphere import SphereEBM
from jebm.models.zonal import GlobalEBM
from jebm.physics.ocean import Depths, LayeredOcean
from jebm.physics.pattern import EARLIEST_DATE
from jebm.physics.series import CO2Forcing, Forcing
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Space
from jebm.spaces.icosphere import unit_vectors
from jebm.spaces.legendre import Legendre

if TYPE_CHECKING:
    import xarray as xr

# The start and the end of each period, and the southern and northern edge of each band.
Periods = Float[np.ndarray, "periods 2"]
Bounds = Float[np.ndarray, "bands 2"]
Banded = Float[np.ndarray, "time bands"]
Changes: TypeAlias = Mapping[str, PyTree] | Callable[[EnergyBalance], EnergyBalance]

# The concentration over its reference, after so many years.
CO2_EXPERIMENTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "abrupt-2xCO2": lambda years: np.full(years.shape, 2.0),
    "abrupt-4xCO2": lambda years: np.full(years.shape, 4.0),
    "1pctCO2": lambda years: 1.01**years,
}
_SEASONAL_STEP = 1 / 48
_LONGITUDES = np.arange(2.5, 360, 5)


def yearly(first: float, count: int) -> Periods:
    """So many periods of one year."""
    return first + np.arange(count)[:, None] + np.array([0.0, 1.0])


def period_means(
    grid: TimeGrid, values: Float[Array, "steps columns"], periods: Periods
) -> Float[Array, "periods columns"]:
    """The exact means of the broken line through the values at the steps."""
    integral = jnp.cumsum(values, axis=0) - (values + values[:1]) / 2
    position = (periods - grid.t0) / grid.step
    index = np.clip(position.astype(int), 0, grid.steps - 1)
    rest = (position - index)[..., None]
    slope = values[index + 1] - values[index]
    at_ends = integral[index] + rest * (values[index] + rest * slope / 2)
    return (at_ends[:, 1] - at_ends[:, 0]) / np.diff(position)


def band_means(
    space: Space, coefficients: Float[Array, "time size"], bounds: Bounds
) -> Float[Array, "time bands"]:
    if isinstance(space, Legendre):
        return coefficients @ band_matrix(space, bounds)
    means = []
    for south, north in bounds:
        # Gauss's rule in the sine of latitude, on circles about five degrees apart.
        nodes, weights = np.polynomial.legendre.leggauss(2 + math.ceil((north - south) / 5))
        sines = np.interp(nodes, [-1, 1], np.sin(np.deg2rad([south, north])))
        points = unit_vectors(np.rad2deg(np.arcsin(sines))[:, None], _LONGITUDES[None])
        values = jax.vmap(lambda row, x=points: space.evaluate(row, x, False))(coefficients)
        means.append(values.mean(axis=-1) @ weights / 2)
    return jnp.column_stack(means)


def band_bounds(record: "xr.DataArray") -> Bounds:
    return np.column_stack([record.south, record.north]).astype(float)


def area_weights(bounds: Bounds) -> Float[np.ndarray, " bands"]:
    return np.diff(np.sin(np.deg2rad(bounds)), axis=1)[:, 0]


def area_mean(values: Banded, bounds: Bounds) -> Float[np.ndarray, " time"]:
    """Over the bands that have a value."""
    means = np.ma.average(np.ma.masked_invalid(values), axis=1, weights=area_weights(bounds))
    return np.ma.filled(means, np.nan)


def rmse(residuals: Banded, bounds: Bounds) -> dict[str, float]:
    """Of the area-weighted mean residual and, for banded data, area-weighted over the bands."""
    squares = {"global": area_mean(residuals, bounds) ** 2}
    if len(bounds) > 1:
        squares["zonal"] = area_mean(residuals**2, bounds)
    return {name: float(np.sqrt(np.nanmean(values))) for name, values in squares.items()}


def has_dates(forcing: PyTree) -> bool:
    """Whether it is a series over calendar years, and not a constant, a function or a name."""
    return isinstance(forcing, Forcing | CO2Forcing) and bool(forcing.time)


def default_step(model: EnergyBalance, shortest_period: float = 1.0) -> float:
    if model.has_seasons:
        return _SEASONAL_STEP
    # The fastest response takes years, so a quarter of a year resolves it.
    return 1 / 12 if shortest_period < 0.25 else 0.25


def co2_law(model: EnergyBalance) -> CO2Forcing:
    """The model's own forcing by CO₂, or else the logarithm with its forcing of a `doubling`."""
    if isinstance(model.forcing, CO2Forcing):
        return model.forcing
    return CO2Forcing(280, coefficient=doubling(model) / math.log(2))


def _co2_experiment(model: EnergyBalance, name: str, start: float, end: float) -> CO2Forcing:
    law, years = co2_law(model), np.arange(math.ceil(end - start) + 1.0)
    ratio = CO2_EXPERIMENTS[name](years)
    if np.ptp(ratio) == 0:
        return law.changed(concentration=law.reference * ratio[0], time=())
    return law.changed(concentration=law.reference * ratio, time=tuple((start + years).tolist()))


def forcing_of_doubling(model: EnergyBalance) -> Scalar:
    return _co2_experiment(model, "abrupt-2xCO2", 0.0, 1.0)(0.0)


def _with_constant_co2(model: EnergyBalance) -> EnergyBalance:
    """The sphere has a concentration of CO₂ beside its forcing. This holds it at its first."""
    if not (isinstance(model, SphereEBM) and isinstance(co2 := model.co2, CO2Forcing)):
        return model
    return model.changed(co2=300 * jnp.exp(co2(co2.first_year) / 5.35))


def in_place_of(own: PyTree, other: PyTree) -> PyTree:
    """Another forcing, with those factors of the model's own that it lacks and could have."""
    are_series = isinstance(own, Forcing) and isinstance(other, Forcing)
    return other.with_factors_of(own) if are_series else other


def _unforced(model: EnergyBalance) -> EnergyBalance:
    return model.changed(forcing=as_scalar("forcing", 0), noise=None)


def _measured_from(model: EnergyBalance, reference: Scalar) -> EnergyBalance:
    """The model with the `reference` of its pattern effect set."""
    return replace(model, {f"processes.{name}.reference": reference for name in patterns_of(model)})


def with_reference(model: EnergyBalance) -> EnergyBalance:
    """The model with its pattern effect as a `Simulation` sets it, to complete a fit's result."""
    state = _unforced(model).equilibrium(time=model.first_time(None), dt=default_step(model))
    return _measured_from(model, state.global_mean)


class Outcome(NamedTuple):
    """A run, and as its `control` one year of the unforced state if that has seasons."""

    run: ClimateRun
    control: ClimateRun | None

    def means(
        self,
        quantity: str,
        periods: Periods,
        bounds: Bounds,
        absolute: bool = False,
        depths: Depths | None = None,
    ) -> Float[Array, "periods bands"]:
        """Over periods and bands. Unless they are `absolute`, against the unforced state.

        With `depths`, the heat is that of those layers of the ocean.
        """
        values, grid = _at_steps(self.run, quantity, bounds, depths), self.run.solution.grid.known
        if not absolute and self.control is not None:
            cycle = _at_steps(self.control, quantity, bounds, depths)
            values -= cycle[np.arange(len(values)) % (len(cycle) - 1)]
        elif not absolute and quantity != "net_flux":
            # The flux of a steady state is zero, but the run's first has the forcing in it.
            values -= values[:1]
        means = period_means(grid, values, periods)
        if quantity == "temperature":
            return band_means(self.run.model.space, means, bounds)
        return means


def _at_steps(
    run: ClimateRun, quantity: str, bounds: Bounds, depths: Depths | None
) -> Float[Array, "steps columns"]:
    if depths is not None and isinstance(ocean := run.model.ocean_memory, LayeredOcean):
        return run.heat_by_layer[:, ocean.layers_in(depths)].sum(axis=1, keepdims=True)
    if quantity == "temperature":
        return run.solution.coefficients
    if quantity == "ice_edge":
        return run.ice_edge[:, (bounds[:, 1] > 0).astype(int)]  # type: ignore[attr-defined]
    return getattr(run, quantity)[:, None]


class Simulation(eqx.Module):
    """A run from the unforced state at `start`, or the periodic state of that time.

    Attributes:
        forcing: In place of the model's own, or the name of a CO₂ experiment.
        free: Fitted paths. Those such as "forcing.aerosol_scale" are copied from the model's
            forcing to `forcing`, so that they are one number for all experiments.
        changes: As in `Experiment`.
        balanced: Whether A is first set to give the pre-industrial temperature.
    """

    start: float = eqx.field(static=True)
    end: float = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    forcing: PyTree = None
    free: tuple[str, ...] = eqx.field(static=True, default=())
    changes: Changes | None = None
    periodic: bool = eqx.field(static=True, default=False)
    balanced: bool = eqx.field(static=True, default=False)

    def forced(self, model: EnergyBalance) -> EnergyBalance:
        """The model as this experiment runs it."""
        return self.with_noise(model).changed(noise=None)

    def with_noise(self, model: EnergyBalance) -> EnergyBalance:
        forced = model
        if isinstance(self.forcing, str):
            forcing = _co2_experiment(model, self.forcing, self.start, self.end)
            forced = forced.changed(forcing=forcing)
        elif self.forcing is not None:
            forced = forced.changed(forcing=in_place_of(model.forcing, self.forcing))
            # Each forcing keeps its own series.
            own = {p for p, v in parameters(forced).items() if np.ndim(v) == 0 or p == DRIFT}
            shared = [p for p in self.free if p.startswith("forcing.") and split_index(p)[0] in own]
            if shared and all(isinstance(m.forcing, CO2Forcing) for m in (model, forced)):
                # A fitted coefficient belongs with the curvature that it was fitted under.
                forced = forced.changed(
                    forcing=self.forcing.changed(curvature=model.forcing.curvature)
                )
            forced = replace(forced, {path: part(model, path) for path in shared})
        if self.start < EARLIEST_DATE and not (has_dates(forced.forcing) and self.start):
            forced = forced.without_passing_processes()
        if self.changes is None:
            return forced
        return self.changes(forced) if callable(self.changes) else replace(forced, self.changes)

    def _settled(self, model: EnergyBalance) -> tuple[PyTree, ClimateRun | None]:
        """What a run can start from, and its year unless it is steady."""
        state = model.equilibrium(time=self.start, dt=min(self.dt, 0.25))
        return state, state.cycle

    def __call__(self, model: EnergyBalance, initial: PyTree = None) -> Outcome:
        """`initial` is the state of a `balanced` model, if `preindustrial` has given both."""
        if isinstance(self.forcing, str):
            model = _with_constant_co2(model)
        if self.balanced and initial is None:
            model, initial = preindustrial(model)
        unchanged, model, control = model, self.forced(model), None
        if self.periodic:
            state, year = self._settled(model)
            if year is None:
                year = model.under_constant_forcing(self.start).run(1, self.dt, self.start, state)
            return Outcome(year, None)
        if model.of_anomalies:
            initial = None
        elif not self.balanced:
            # The changes are part of the experiment, so the run starts from a state without them.
            initial, control = self._settled(_unforced(unchanged))
            model = _measured_from(model, initial.global_mean)
        years, dt = self.end - self.start, self.dt
        if control is not None:
            dt = control.solution.grid.step
            years = steps_to_cover(years, dt) * dt
        return Outcome(model.run(years, dt, self.start, initial), control)


def balanced_responses(model: EnergyBalance, unforced: PyTree) -> Float[Array, " 2"]:
    """`log_responses` for the model and the state of `preindustrial`."""
    # The start is that of `climate_sensitivity(model)`: in balance with the first forcing.
    base = model.equilibrium(unforced)
    tcr = warming_on_ramp(model, doubling(model), base, default_step(model))
    return jnp.log(jnp.stack([climate_sensitivity(model, equilibrium=base), tcr]))


def log_responses(model: EnergyBalance, balanced: bool) -> Float[Array, " 2"]:
    """The logarithms of the ECS and the TCR, whose intervals are skewed."""
    if balanced:
        return balanced_responses(*preindustrial(model))
    dt = default_step(model)
    model = _with_constant_co2(model)
    ramp = Simulation(0.0, 80.0, dt, "1pctCO2")(model)
    tcr = ramp.means("temperature", np.array([[60.0, 80.0]]), np.array([GLOBE]))[0, 0]
    doubled = forcing_of_doubling(model)

    if isinstance(model, GlobalEBM) and not model.processes:
        return jnp.log(jnp.stack([doubled / model.B, tcr]))

    def settled(forcing: Scalar) -> Scalar:
        forced = model.changed(forcing=forcing, noise=None, order=None)
        return forced.equilibrium(dt=dt).global_mean

    return jnp.log(jnp.stack([settled(doubled) - settled(jnp.zeros(())), tcr]))


def effective_sensitivity(model: EnergyBalance, outcome: Outcome, periods: Periods) -> Scalar:
    """The forcing of a doubling over the feedback in these periods of one of the model's runs.

    That feedback is the slope, through the origin, of the forcing less the net flux against the
    warming. So it holds the pattern effect and the ocean's efficacy.
    """
    run, globe = outcome.run, np.array([GLOBE])
    forcing = run.heating("forcing")
    if isinstance(run.model, SphereEBM) and isinstance(co2 := run.model.co2, CO2Forcing):
        forcing += co2(run.time) - co2(run.time[0])
    warming, flux = (outcome.means(name, periods, globe) for name in ("temperature", "net_flux"))
    response = period_means(run.solution.grid.known, forcing[:, None], periods) - flux
    return forcing_of_doubling(model) * jnp.sum(warming**2) / jnp.sum(response * warming)
