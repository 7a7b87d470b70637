"""`project`: the warming that a fit implies under a scenario or in an experiment.

A model with memory cannot start from today's temperature alone. So a scenario is joined to the
fitted history of forcing by `splice`, and the model is run through both. The uncertainty of the
parameters becomes that of the warming either to first order, by the Jacobian of that run, or by a
run for each of many draws. The weather can be added: the model's response to its own noise if
that was fitted, and otherwise an AR(1) process like the fit's residuals.
"""

import functools
import math
import os
from collections.abc import Callable, Iterator, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jebm.calibration.calibrate import Calibration
from jebm.calibration.experiment import ForcingSource, forcing_of
from jebm.calibration.projection import (
    BOUNDS,
    PATTERN_EFFECT,
    PERIOD,
    FirstOrder,
    Projection,
    Sampled,
    Weather,
    scenario_name,
    weather_paths,
)
from jebm.calibration.simulation import (
    Bounds,
    Simulation,
    area_mean,
    band_bounds,
    default_step,
    has_dates,
    yearly,
)
from jebm.calibration.splice import LARGE_SHIFT, ByTime, Joined, joined
from jebm.calibration.store import (
    DrawnValues,
    Draws,
    StoredFit,
    load_stored_fit,
    stored_file,
    stored_fit_of,
)
from jebm.calibration.uncertainty import DRIFT, lacking_parts, patterns_of
from jebm.calibration.variability import unforced_response
from jebm.core.messages import warn
from jebm.core.parameters import Domain, as_count, as_static, require
from jebm.core.paths import parameters, replace, split_index
from jebm.data.embedded import SCENARIOS
from jebm.data.files import MOST_ENTRIES, PathLike, reading
from jebm.data.netcdf.file import load_netcdf
from jebm.data.tables.table import band_name
from jebm.inference.jacobian import Differentiable
from jebm.inference.posterior import quantile
from jebm.inference.result import require_convergence
from jebm.models.base import EnergyBalance
from jebm.physics.forcing import forcing_at
from jebm.physics.series import CO2Forcing, Forcing
from jebm.staging.capture import capture
from jebm.staging.failures import watch
from jebm.studies.response import covariances

Residuals = tuple[ByTime, ByTime]
Baseline = tuple[int, int] | str | None
Warming = Callable[[Array], Float[Array, "years bands"]]

_EXPERIMENT_YEARS = 150
_QUANTITIES = ("temperature", "heat_content")
# Series whose years lie further apart than this count them from different origins.
_OTHER_CALENDAR = 1000
# Bands that span fewer degrees than this do not stand for the globe.
_GLOBAL = 170


def _residuals(fit: Calibration | PathLike) -> Residuals | None:
    """The times of the main series and its global mean residuals, if it is such a temperature."""
    if isinstance(fit, Calibration):
        data, time = fit.series[fit.main], fit.observed.time.values
        is_temperature = fit.problem.fitted[fit.main].series.quantity == "temperature"
    else:
        if not (file := stored_file(fit).with_suffix(".nc")).is_file():
            return None
        data = load_netcdf(file)
        with reading(file, "is damaged"):
            data = data[["observed", "fitted"]].transpose("time", "band")
            time, is_temperature = data.year.values, data.observed.units in ("K", "degC")
            band_bounds(data.observed)
    bounds = band_bounds(data.observed)
    if not is_temperature or np.ptp(bounds, axis=1).sum() < _GLOBAL:
        return None
    return time, area_mean(data.observed.values - data.fitted.values, bounds)


def observed_warming(
    fit: Calibration | PathLike, end: float | None, years: ByTime, warming: ByTime
) -> ByTime:
    """The model's `warming` plus each year's residual, up to the record's `end`; else NaN.

    So the record stands to the projection as it does to the fit, whatever the baseline.
    """
    none = np.full(len(years), np.nan)
    try:
        found = None if end is None else _residuals(fit)
    except ValueError as error:
        warn(f"The figure leaves out the observations: {error}")
        return none
    # A series that ends elsewhere is of another experiment than the history.
    if found is None or end is None or len(found[0]) < 2:
        return none
    time, residuals = found
    step = time[1] - time[0]
    if not abs(time[-1] + step / 2 - end) < 0.05:
        return none
    rows = np.floor(time - np.floor(years[0])).astype(int)
    kept = np.isfinite(residuals) & (rows >= 0) & (rows < len(years))
    counts = np.bincount(rows[kept], minlength=len(years))
    sums = np.bincount(rows[kept], residuals[kept], len(years))
    return warming + sums / np.where(counts >= max(1, round(1 / step)), counts, np.nan)


@eqx.filter_jit
def _at_each(warming: Warming, points: DrawnValues) -> Array:
    return jax.lax.map(lambda point: warming(point), points, batch_size=math.gcd(len(points), 40))


def _scenario(given: ForcingSource, until: int | None) -> PyTree:
    """An embedded scenario has its extension beyond 2100 only for a projection that goes there.

    A series is linear between the middles of its years, so 2101 would reach into 2100.
    """
    scenario = forcing_of(given)[0]
    is_embedded = isinstance(given, str) and given in SCENARIOS and not os.path.isfile(given)
    if is_embedded and (until is None or as_static("until", until) <= 2100):
        return scenario.up_to(int(np.searchsorted(scenario.time, 2101)))
    return scenario


def _plan(
    fit: StoredFit, scenario: PyTree, until: int | None, splice: bool
) -> tuple[StoredFit, Simulation, Joined | None]:
    """The fit with the scenario joined to its history, the run to make, and how they were joined.

    If there is no history that the scenario could continue, the fit comes back without an `end`.
    """
    model, dt = fit.model, default_step(fit.model)
    simulation = functools.partial(Simulation, free=tuple(fit.paths), balanced=fit.balanced)
    if not has_dates(scenario):
        years = max(_EXPERIMENT_YEARS, round(fit.years)) if until is None else until
        run = simulation(0.0, as_count("until", years), dt, scenario)
        return fit._replace(end=None), run, None
    history, join = model.forcing, None
    if fit.end is None or (
        max(scenario.span[0] - history.span[1], history.span[0] - scenario.span[1])
        > _OTHER_CALENDAR
    ):
        fit, forcing = fit._replace(end=None), scenario
    else:
        if not isinstance(scenario, Forcing):
            values = scenario(np.array(scenario.time))
            scenario = Forcing(scenario.time, values, co2=values)
        join = joined(history, scenario, fit.end, splice)
        forcing, scenario = join.forcing, None
        fit = fit._replace(model=model.changed(forcing=forcing))
    start, last = forcing.first_year, math.floor(forcing.span[1] + 0.01) - 1
    earliest = math.ceil(start) if fit.end is None else math.floor(fit.end)
    if until is None:
        until = min(2100, last) if _OTHER_CALENDAR < earliest < 2100 else last
    require("until", until, Domain(earliest, last, advice="it must be a year of the scenario"))
    end = min(as_count("until", until, earliest) + 1.0, forcing.span[1])
    return fit, simulation(start, end, dt, scenario), join


def _unjoined(model: EnergyBalance, scenario: PyTree) -> Iterator[str]:
    """A sentence if the scenario begins within or after a history to which it was not joined."""
    if not (has_dates(scenario) and has_dates(history := model.forcing)):
        return
    if history.span[0] + 1 < scenario.span[0] < history.span[1] + _OTHER_CALENDAR:
        yield (
            f"The run starts from the unforced state in {scenario.first_year:g}, and leaves out "
            f"the model's own forcing since {history.first_year:g}; give the scenario those years."
        )


def _baseline(given: Baseline, first: int, last: int, end: float | None) -> tuple[int, int] | None:
    if given is None:
        if _OTHER_CALENDAR < first <= 1850 and (end or last) > 1900:
            return 1850, 1900
        return None if end is None else (first, min(first + PERIOD, int(end)) - 1)
    if isinstance(given, str) and given == "unforced":
        return None
    if (
        isinstance(given, str)
        or np.shape(given) != (2,)
        or not first <= given[0] <= given[1] <= last
    ):
        raise ValueError(
            f"baseline must be 'unforced', or a first and a last year within {first} to {last}, "
            f"but is {given!r}."
        )
    return int(given[0]), int(given[1])


def _weather(fit: StoredFit, bounds: Bounds, years: int, start: float) -> Weather:
    """That of the bands that were observed, and zero in the others."""
    known = {tuple(entry[:2]): entry[2:] for entry in fit.weather}
    size, persistence = np.array([known.get(tuple(band), [0.0, 0.0]) for band in bounds.tolist()]).T
    if fit.is_stochastic:
        shown, found = np.union1d(0, np.flatnonzero(size)), np.zeros((years, len(bounds)))
        response = unforced_response(fit.model, start, bounds[shown], with_flux=False)
        found[:, shown] = np.diagonal(covariances(response, 1.0, years), axis1=1, axis2=2)
        return found
    if not size[0]:
        raise ValueError(
            "This fit holds no estimate of the weather, which needs ten years of global "
            "temperatures; if it was stored by an earlier jebm, fit it again."
        )
    return size**2 * persistence ** np.arange(years)[:, None]


def project(
    fit: Calibration | PathLike,
    scenario: ForcingSource,
    until: int | None = None,
    *,
    level: float = 0.9,
    draws: Draws | None = None,
    weather: bool = False,
    baseline: Baseline = None,
    seed: int = 0,
    splice: bool = True,
) -> Projection:
    """Run a fitted model under another forcing, as `jebm project` does.

    A series of forcing takes over where the fitted history ends, if there is one. Any other run
    starts from the unforced state.

    Args:
        fit: The result of `calibrate` or `fit_record`, or the folder that it was saved in.
        scenario: Any forcing that `Experiment` takes, such as "ssp245" or "1pctCO2".
        until: The last year. By default 2100, or the scenario's last if that is earlier. For a
            forcing without dates, the number of years: by default 150, or as many as were fitted.
        level: The probability between the ends of a band.
        draws: Run the model for so many draws of the parameters, or for the samples that
            `fit.result.sample` gave. By default the bands are of first order.
        weather: Widen the bands by the variability of single years that the fit left unexplained.
            After a fit with `errors="model"` that is the model's own.
        baseline: The first and last year to measure from, or "unforced". By default 1850 to 1900
            if the run holds those.
        seed: Of the draws and their weather.
        splice: Shift the scenario so that it goes on from the history without a step. The `notes`
            say by how much.
    """
    quantile(level)
    if isinstance(fit, Calibration):
        require_convergence(fit.result, "a projection")
    posterior = stored_fit_of(fit) if isinstance(fit, Calibration) else load_stored_fit(fit)
    if not np.isfinite(posterior.covariance).all() and not isinstance(draws, Mapping):
        raise ValueError("The fit leaves a parameter undetermined, so a projection has no bands.")
    name, scenario = scenario_name(scenario), _scenario(scenario, until)
    posterior, run, join = _plan(posterior, scenario, until, bool(splice))
    model, first = posterior.model, math.ceil(run.start)
    remarks = list(_unjoined(model, scenario) if join is None else join.notes(posterior.paths))
    if remarks and (join is None or abs(join.shift or 0) > LARGE_SHIFT):
        warn(remarks[0])
    remarks += [*posterior.misfits, *(lacking_parts(model, posterior.paths) if join else ())]
    periods = yearly(first, round(run.end) - first)
    years, bounds = periods.mean(axis=1), BOUNDS[:1] if model.is_global else BOUNDS
    counted = not has_dates(scenario)
    labels = np.floor(years).astype(int) + counted
    baseline = _baseline(baseline, int(labels[0]), int(labels[-1]), posterior.end)
    noise = np.zeros((1, len(bounds)))
    if weather:
        noise = _weather(posterior, bounds, len(years), run.start)
    # The last column of every table is the heat content, which is given no weather.
    noise = np.pad(noise, ((0, 0), (0, 1)))
    unseen = (0.0, 0.0) if posterior.unseen is None else posterior.unseen.under(scenario)

    def measured(trial: PyTree) -> Float[Array, "years bands"]:
        outcome = run(trial)
        return jnp.hstack([outcome.means(name, periods, bounds) for name in _QUANTITIES])

    def warming(flat: Array) -> Float[Array, "years bands"]:
        means, ok = watch(measured)(replace(model, posterior.by_path(flat)))
        if baseline is not None:
            rows = (labels >= baseline[0]) & (labels <= baseline[1])
            means -= means[rows].mean(axis=0, keepdims=True)
        return jnp.where(ok, means, jnp.nan)

    values = posterior.values
    spread: FirstOrder | Sampled
    if draws is None:
        z = jnp.asarray(values)
        best, jacobian = map(np.asarray, Differentiable.of(warming, z).value_and_jacobian(z))
        spread = FirstOrder(jacobian, posterior.covariance, noise, unseen)
        usable = np.isfinite(jacobian)
    else:
        generator = np.random.default_rng(as_count("seed", seed, 0))
        most = 4 * MOST_ENTRIES // (len(years) * len(bounds))
        if not isinstance(draws, Mapping):
            require("draws", draws, Domain(2, most, advice="more would not fit in memory"))
        points = posterior.points(draws, generator)
        # The best fit goes first, and copies of it fill the last batch.
        padded = np.vstack([np.tile(values, (40 - len(points) % 40, 1)), points])
        runs = np.asarray(_at_each(capture(warming, values), padded))
        best, runs = runs[0], runs[-len(points) :]
        good = np.isfinite(runs).all(axis=(1, 2))
        if not good.all():
            remarks.append(f"The runs of {(~good).sum()} more draws failed, and are left out.")
        # The weather is drawn last, so that a seed gives the same members with it and without.
        runs = runs * generator.lognormal(*unseen, (len(runs), 1, 1)).astype(runs.dtype)
        paths = weather_paths(noise[:, :-1], runs[good][..., :-1].shape, generator)
        paths = np.pad(paths, ((0, 0), (0, 0), (0, 1)))
        spread, usable = Sampled(runs[good], paths, posterior.by_path(points[good])), good.any()
    if not (np.isfinite(best).all() and usable.all()):
        raise ValueError("The model blows up under this scenario; check that it is in W m-2.")
    if not posterior.banded and not model.is_global:
        remarks.append("The fit saw one series, so no data tested the pattern by latitude.")
    if unseen[1]:
        remarks.insert(0, posterior.unseen.note("The ranges also carry", unseen))  # type: ignore[union-attr]
    forced = run.forced(model)
    names = ["the globe", *(band_name(*band) for band in bounds[1:])]
    return Projection(
        baseline,
        float(level),
        years,
        best,
        spread,
        _mean_forcing(forced, years),
        posterior.end,
        counted,
        tuple(name for name, size in zip(names, noise[0, :-1], strict=True) if size),
        tuple(remarks),
        name,
        observed_warming(fit, posterior.end, years, best[:, 0]),
        None if join is None else join.shift or 0.0,
        posterior.banded,
        bool(unseen[1]),
        _terms(forced, posterior.paths, run.end),
    )


def _terms(forced: PyTree, free: list[str], end: float) -> tuple[str, ...]:
    """In words, what the run allows for beside the model's own parameters."""
    numbers = {split_index(path)[0] for path in free} & parameters(forced).keys()
    terms = {
        "the scales of the forcing": "forcing.other_scale" in numbers,
        "the drift of the aerosols": DRIFT in numbers,
        PATTERN_EFFECT: any(
            f"processes.{name}.strength" in numbers and pattern.since < end
            for name, pattern in patterns_of(forced).items()
        ),
    }
    return tuple(words for words, is_there in terms.items() if is_there)


def _mean_forcing(model: PyTree, years: Float[np.ndarray, " years"]) -> Float[np.ndarray, " years"]:
    if isinstance(model.forcing, Forcing | CO2Forcing):
        return np.asarray(model.forcing(years))
    space = model.space
    x, uniform = jnp.asarray(space.x), space.project(1.0)
    loads = jax.vmap(lambda t: space.load(forcing_at(model.forcing, x, t)))(years)
    return np.asarray(loads @ uniform / (space.load(1.0) @ uniform))
