"""A model and its experiments, turned into what `fit` takes.

A `Design` has one `Simulation` for each experiment, and one `Target` for each observed series.
Making it settles what the user left open (when a run starts, its step, and what each series is
measured from), and refuses data that the model cannot predict. Calling it on a model makes the
runs, and measures each target in its run.

JAX compiles a program for each static structure. `Design.predict` is therefore the design without
its data: it knows where each series lies, but no observed value. The values reach `fit` as arrays,
so all fits to series of the same extent share one program.
"""

import dataclasses
import math
from collections import OrderedDict
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jebm.calibration.experiment import Experiment
from jebm.calibration.observations import Series
from jebm.calibration.setups import in_balance
from jebm.calibration.simulation import (
    Banded,
    Outcome,
    Simulation,
    co2_law,
    default_step,
    has_dates,
    in_place_of,
    period_means,
    with_reference,
    yearly,
)
from jebm.calibration.uncertainty import has_pattern
from jebm.calibration.variability import Variability, require_variability
from jebm.core.arrays import as_numpy
from jebm.core.parameters import as_scalar, is_number
from jebm.core.paths import numbers_under, parameters, split_index
from jebm.data.tables.table import GLOBE
from jebm.inference.errors import (
    AR1Errors,
    Conditional,
    Dataset,
    Errors,
    PersistentErrors,
    Pooled,
    WhiteErrors,
)
from jebm.inference.fit import fit
from jebm.inference.priors import Free, as_priors, paths_of
from jebm.inference.result import FitResult, completed
from jebm.models.base import EnergyBalance
from jebm.models.plausibility import warn_of_units
from jebm.models.sphere import SphereEBM
from jebm.physics.feedback import DelayedFeedback
from jebm.physics.ocean import Depths, LayeredOcean, depths_text
from jebm.physics.series import CO2Forcing, Forcing
from jebm.spaces.icosphere import Icosphere, unit_vectors
from jebm.staging.capture import compiled, holds_user_code

Pairs = tuple[tuple[float, ...], ...]


# The errors of a heat content come from the instruments and their coverage, which last a decade.
_HEAT_PERSISTENCE = 0.9
# Fewer rows say nothing of a level and a persistence for each band.
_FEWEST_ROWS = 8
# No anomaly stays this far from zero, in kelvin.
_ABSOLUTE = 5


def _as_pairs(table: Float[np.ndarray, "rows 2"]) -> Pairs:
    """Static fields must be hashable."""
    return tuple(map(tuple, table.tolist()))


class Target(eqx.Module):
    """One observed series, and how it is measured in a run.

    Calling it needs only `scale` and the static fields, which say where the series lies.

    Attributes:
        baseline: As in `Experiment`.
        error_model: "ar1", "white", "known" or "model".
        until: The last year that is fitted.
        scale: The observed quantity over the model's, in each band.
        periods: On the run's clock, or for a `periodic` state within a year.
        places: The edges of each band, or for a map the latitude and longitude of each point.
        depths: Of the layers of a `LayeredOcean` whose heat it is.
        is_gain: Whether the first period is only that from which the others are counted.
    """

    series: Series
    baseline: str
    error_model: str
    until: float | None
    scale: Float[np.ndarray, " bands"]
    quantity: str = eqx.field(static=True)
    periods: Pairs = eqx.field(static=True)
    places: Pairs = eqx.field(static=True)
    depths: Depths | None = eqx.field(static=True)
    is_map: bool = eqx.field(static=True)
    is_gain: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    absolute: bool = eqx.field(static=True)

    def __init__(
        self,
        series: Series,
        experiment: Experiment,
        baseline: str,
        origin: float,
        model: EnergyBalance,
    ) -> None:
        """`origin` is the time of the series at which the run's clock shows zero."""
        self.series, self.quantity, self.baseline = series, series.quantity, baseline
        self.until, self.periodic = experiment.until, experiment.climatology
        self.absolute = self.periodic or baseline == "absolute"
        self.error_model = experiment.errors.get(self.quantity, "ar1")
        if self.error_model == "known" and series.sigma is None:
            raise ValueError(
                f"errors='known' needs the errors of {self.quantity}; pass them in sigma=."
            )
        periods, places = series.periods, series.bounds
        self.is_gain, self.is_map = series.since is not None, series.is_map
        if series.since is not None:
            periods = np.vstack([yearly(series.since, 1), periods])
        if series.is_map:
            places = np.column_stack([series.data.lat.values, series.data.lon.values])
        self.periods, self.places = _as_pairs(periods - origin), _as_pairs(places)
        self.scale = np.ones(len(places))
        self.depths, share = series.depths, experiment.heat_share
        if self.depths and share is None and isinstance(model.ocean_memory, LayeredOcean):
            model.ocean_memory.layers_in(self.depths)
        elif self.quantity == "heat_content":
            share = share or series.data.attrs.get("share", 1.0)
            if math.isnan(share):
                raise ValueError(
                    f"The heat is that of {depths_text(self.depths)}, whose share of the Earth's "
                    f"is not known; use a jebm.LayeredOcean with those depths, or pass heat_share=."
                    if self.depths
                    else "The heat is that of the ocean or another part of the Earth, but its "
                    "source does not say how deep. Pass depths= to read_heat_content "
                    "(--heat-depths), or its share of the Earth's as heat_share= (--heat-share)."
                )
            self.depths, self.scale = None, self.scale * share
        if self.quantity == "ice_edge":
            # The model's southern edge is negative, and the data's need not be.
            hemisphere = np.sign(series.bounds.sum(axis=1) + 0.5)
            self.scale = hemisphere * np.sign(series.data.mean("time").values)

    def __call__(self, outcome: Outcome) -> Float[Array, "time bands"]:
        run, places = outcome.run, np.array(self.places)
        # A periodic state is one year, which may be any.
        periods = np.array(self.periods) + self.periodic * run.solution.grid.t0
        if self.is_map:
            means = period_means(run.solution.grid.known, run.coefficients, periods)
            return run.model.space.evaluate(means, unit_vectors(*places.T), False)
        means = outcome.means(self.quantity, periods, places, self.absolute, self.depths)
        return (means[1:] - means[:1] if self.is_gain else means) * self.scale[None]

    def without_data(self) -> Self:
        """Only what a call needs. The series is no array, so it is dropped with the options."""
        return eqx.filter(self, eqx.is_array)

    @property
    def rows(self) -> Bool[np.ndarray, " time"]:
        """Those that are fitted. The others are held out."""
        return self.series.rows_until(self.until)

    @property
    def training(self) -> Banded:
        """The observed values, with NaN for those that are held out."""
        return np.where(self.rows[:, None], self.series.data.values, np.nan)

    @property
    def sigma(self) -> Banded | None:
        """The known errors. A missing one is taken as the largest of those that are fitted."""
        if (sigma := self.series.sigma) is None or not (sigma[self.rows] > 0).any():
            return None
        return np.where(sigma > 0, sigma, np.nanmax(sigma[self.rows]))

    @property
    def errors(self) -> Errors:
        offset = self.baseline == "unknown"
        if self.error_model == "model":
            return Conditional(offset)
        if self.error_model == "known" or len(self.rows) < _FEWEST_ROWS or self.series.is_map:
            return Pooled(offset)
        if self.error_model == "white":
            return WhiteErrors(offset=offset)
        if self.series.quantity == "heat_content" and self.sigma is not None:
            return PersistentErrors(_HEAT_PERSISTENCE**self.series.step, offset)
        return AR1Errors(offset=offset)


def _dated_forcings(model: EnergyBalance) -> list[PyTree]:
    parts = [model.forcing, model.co2] if isinstance(model, SphereEBM) else [model.forcing]
    return list(filter(has_dates, parts))


def _require_observable(model: EnergyBalance, series: Series, baseline: str, cycle: bool) -> None:
    """Refuse a series that this model cannot predict. `cycle` says that it is a climatology."""
    kind, quantity = type(model).__name__, series.quantity
    if quantity == "ice_edge" and not model.is_zonal:
        kind = "global model" if model.is_global else kind
        raise ValueError(f"A {kind} has no ice edge; use a jebm.ZonalEBM, or leave ice_edge out.")
    if quantity == "ice_edge" and np.nanmax(np.abs(series.data.values)) > 90:
        raise ValueError("ice_edge must be a latitude in degrees, not an area or an extent.")
    if series.is_map and not (isinstance(model.space, Icosphere) and baseline == "absolute"):
        raise ValueError("points needs a SphereEBM and an absolute baseline; or leave it out.")
    whole = series.bounds.tolist() == [list(GLOBE)]
    if quantity == "temperature" and model.is_global and not whole:
        raise ValueError(
            "A global model has no bands of latitude; use a jebm.ZonalEBM, or the global mean."
        )
    if quantity in ("net_flux", "heat_content") and not whole:
        raise ValueError(f"{quantity} must be one series for the whole globe; choose that column.")
    if cycle and series.step < 1 and not model.has_seasons:
        raise ValueError(
            "A monthly climatology needs a model with seasons, such as "
            "jebm.ZonalEBM(insolation=jebm.SeasonalInsolation())."
        )
    if cycle and baseline == "unforced":
        raise ValueError("The baseline of a climatology must be 'absolute' or 'unknown'.")
    if quantity != "temperature":
        return
    if baseline == "absolute" and model.of_anomalies:
        raise ValueError(f"A {kind} has only anomalies; use baseline='unknown', or a ZonalEBM.")
    if baseline == "unforced" and np.nanmin(np.abs(series.data.values)) > _ABSOLUTE:
        raise ValueError(
            "The temperatures look absolute, not like changes from the unforced state; pass "
            "baseline='absolute' or baseline='unknown'."
        )


def _default_baseline(experiment: Experiment, series: Series, dated: bool) -> str:
    if experiment.climatology or series.quantity == "ice_edge":
        return "absolute"
    if series.since is not None or not dated:
        return "unforced"
    # The mean of the satellites' flux is set from the heat content, and must not count twice.
    has_heat = any(other.quantity == "heat_content" for other in experiment.series.values())
    if series.quantity == "net_flux" and not has_heat:
        return "unforced"
    return "unknown"


def _placed(experiment: Experiment, forcings: list[PyTree]) -> dict[str, Series]:
    """The series, with plain arrays put at the start of the others or on the forcing's times."""
    found, undated = dict(experiment.series), experiment.undated
    starts = [series.span[0] for name, series in found.items() if name not in undated]
    for name in undated:
        series, first = found[name], experiment.start
        if first is None and forcings:
            time = np.array(forcings[0].time)
            if len(time) != len(series.time) or not np.allclose(np.diff(time), 1):
                raise ValueError(f"{name} is a plain array, so say which years it has in time=.")
            first = forcings[0].first_year
        first = min(starts, default=0.0) if first is None else first
        data = series.data.assign_coords(time=series.time + first)
        found[name] = dataclasses.replace(series, data=data)
    return found


def _with_model_errors(targets: dict[str, Target]) -> dict[str, Target]:
    return {name: target for name, target in targets.items() if target.error_model == "model"}


def _rests(process: object) -> bool:
    """Whether it is known to give no heat while the anomaly has always been zero."""
    return isinstance(process, DelayedFeedback) and process.reference is None


def _planned(
    model: EnergyBalance, experiment: Experiment, draft: Simulation
) -> tuple[Simulation, dict[str, Target]]:
    """The `draft` with a start, an end and a step that suit the series, and their targets."""
    named = isinstance(draft.forcing, str)
    forcings = [] if named else _dated_forcings(draft.forced(model))
    found, cycle, origin = _placed(experiment, forcings), experiment.climatology, 0.0
    start, end = experiment.start, max(series.span[1] for series in found.values())
    if cycle:
        if named and draft.forcing == "1pctCO2":
            raise ValueError("1pctCO2 has no periodic state; leave out climatology=True.")
        if start is None and forcings:
            raise ValueError("The forcing changes, so say in start= which year the climatology is.")
        start = float(math.floor(start or 0))
        end = start + 1
    else:
        if start is None:
            first = min(series.span[0] for series in found.values())
            start = max((forcing.first_year for forcing in forcings), default=first)
        for name, series in found.items():
            subject = f"The {name.replace('_', ' ')} record"
            for forcing in forcings:
                forcing.require_cover(*series.span, subject)
            if series.span[0] < start - 0.01:
                raise ValueError(
                    f"{subject} begins in {series.span[0]:g}, before the run does in {start:g}; "
                    f"cut it, or pass an earlier start=."
                )
        end = min([end, *(forcing.span[1] for forcing in forcings)])
        # A CO₂ experiment counts from zero, so that it is one program whatever its years' labels.
        origin = float(math.floor(start + 1e-6)) if named else 0.0

    targets, is_joint = {}, list(experiment.errors.values()).count("model") > 1
    for name, series in found.items():
        default = _default_baseline(experiment, series, bool(forcings))
        baseline = experiment.baselines.get(series.quantity, default)
        _require_observable(model, series, baseline, cycle)
        # The model's noise joins the temperature to the flux, so the two need the same periods.
        seasonal = name != "temperature" or baseline == "absolute" or is_joint
        if seasonal and not cycle and not (model.has_seasons and baseline == "absolute"):
            # The data have seasons, which what they are compared with lacks.
            series = _whole_years(series)
        targets[name] = Target(series, experiment, baseline, origin, model)
    if experiment.until is not None and all(target.rows.all() for target in targets.values()):
        until, last = experiment.until, math.ceil(end - 0.01) - 1
        raise ValueError(f"until={until:g} holds nothing out: the record ends in {last}.")
    dt = experiment.dt or default_step(model, min(t.series.step for t in targets.values()))
    simulation = dataclasses.replace(draft, start=start - origin, end=end - origin, dt=dt)
    # These checks need concrete numbers, and in the fit all of the model's are traced.
    forced = simulation.forced(model)
    forced.require_step(dt)
    warn_of_units(forced)
    if noisy := _with_model_errors(targets):
        require_variability(simulation.with_noise(model), noisy)
    return simulation, targets


def _whole_years(series: Series) -> Series:
    if series.step > 0.99:
        return series
    annual = series.annual()
    whole = np.flatnonzero(annual.data.notnull().any("band").values)
    if not len(whole):
        raise ValueError(f"{series.quantity} has no whole year, and the model has no seasons.")
    return dataclasses.replace(annual, data=annual.data[whole[0] : whole[-1] + 1])


def _with_forcing(
    model: EnergyBalance, forcings: list[PyTree], free: list[str]
) -> tuple[EnergyBalance, list[PyTree]]:
    """The model to fit, and the forcing that each experiment swaps in, or `None` for the model's.

    A path such as "forcing.aerosol_scale" must exist in the model, and a projection goes on from
    the model's forcing. So unless an experiment needs the model's own, the model takes over that
    of an experiment: the one that has most of the `free` paths.
    """
    own = model.forcing
    unforced = is_number(own) and not np.any(own) and "forcing" not in free
    named = any(isinstance(forcing, str) for forcing in forcings)
    used = any(forcing is None for forcing in forcings) or (named and isinstance(own, CO2Forcing))
    if (used and not unforced) or all(forcing is None for forcing in forcings):
        return model, forcings
    wanted = {split_index(path)[0] for path in free if path.startswith("forcing.")}
    candidates = [co2_law(model) if isinstance(f, str) else f for f in forcings if f is not None]
    chosen = max(
        candidates,
        key=lambda f: (len(wanted & set(parameters({"forcing": f}))), isinstance(f, Forcing)),
    )
    swapped = [
        as_scalar("forcing", 0) if f is None else None if f is chosen else f for f in forcings
    ]
    return model.changed(forcing=in_place_of(own, chosen)), swapped


class Design(eqx.Module):
    """The runs that a calibration makes, each with its targets by name.

    A target is named by its quantity, after its experiment's name if there are several.

    Attributes:
        model: Where the fit starts.
        free: As in `fit`.
        variabilities: For each run, its series with `errors="model"`, if it has any.
    """

    model: EnergyBalance
    free: Free
    runs: tuple[tuple[Simulation, dict[str, Target]], ...]
    variabilities: tuple[Variability | None, ...]

    @classmethod
    def of(
        cls,
        model: EnergyBalance,
        experiments: Experiment | Sequence[Experiment],
        free: Free,
        balanced: bool = False,
    ) -> Self:
        if not isinstance(model, EnergyBalance):
            raise ValueError(
                f"model must be a GlobalEBM, ZonalEBM or SphereEBM, not a {type(model).__name__}; "
                f"jebm.fit takes any pytree."
            )
        listed = list(experiments) if isinstance(experiments, Sequence) else [experiments]
        if not listed or not all(isinstance(experiment, Experiment) for experiment in listed):
            raise ValueError("experiments must be a list of one jebm.Experiment or more.")
        # The runs need to know only what is free in the forcing. The rest is for `fit` alone.
        paths = [path for path in paths_of(free) if str(path).partition(".")[0] == "forcing"]
        model, forcings = _with_forcing(model, [e.forcing for e in listed], paths)
        fitted = tuple(number for path in paths for number in numbers_under(model, path))
        names = [e.name or (e.forcing if isinstance(e.forcing, str) else "") for e in listed]
        runs = []
        for index, (experiment, forcing) in enumerate(zip(listed, forcings, strict=True)):
            options = (experiment.changes, experiment.climatology, balanced)
            draft = Simulation(0, 1, 1, forcing, fitted, *options)
            simulation, targets = _planned(model, experiment, draft)
            name = names[index] if names.count(names[index]) == 1 else ""
            prefix = f"{name or index + 1}." if len(listed) > 1 else ""
            runs.append((simulation, {prefix + key: value for key, value in targets.items()}))
        # JAX sorts the keys of a plain dict, and cannot compare a path with a tuple of them.
        design = cls(model, OrderedDict(as_priors(free)), tuple(runs), ())._with_variabilities()
        if not any(design.variabilities):
            for path in (path for path in paths_of(free) if str(path).partition(".")[0] == "noise"):
                raise ValueError(
                    f"{path} is free, but the runs leave the noise out; give an experiment "
                    f"errors='model', so that its errors are the model's response to that noise."
                )
        if not design.fitted:
            raise ValueError("until leaves nothing to fit; choose a later year.")
        return design

    def _with_variabilities(self) -> Self:
        found: list[Variability | None] = []
        for simulation, targets in self.runs:
            noisy = _with_model_errors({n: t for n, t in targets.items() if n in self.fitted})
            if not noisy:
                found.append(None)
                continue
            model = simulation.forced(self.model)
            is_unforced = is_number(model.forcing) and not np.any(model.forcing)
            may_move = (
                model.series or simulation.free or simulation.changes or holds_user_code(model)
            )
            # Anomalies start from zero, which a process may leave at once.
            may_move = may_move or (
                model.of_anomalies and not all(map(_rests, model.processes.values()))
            )
            are_changes = noisy.keys() == targets.keys() and not any(
                t.absolute for t in noisy.values()
            )
            found.append(Variability.of(noisy, is_unforced and are_changes and not may_move))
        return dataclasses.replace(self, variabilities=tuple(found))

    def __call__(self, model: EnergyBalance) -> PyTree:
        """What the model predicts for each target by name, or bare if there is one."""
        found: dict[str, Array] = {}
        for (simulation, targets), noisy in zip(self.runs, self.variabilities, strict=True):
            if noisy is not None and noisy.is_still:
                found |= {n: jnp.zeros((len(t.periods), len(t.places))) for n, t in targets.items()}
            else:
                outcome = simulation(model)
                found |= {name: target(outcome) for name, target in targets.items()}
            found |= {} if noisy is None else noisy(model, simulation, found)
        return found if len(found) > 1 else found.popitem()[1]

    def held_out_log_likelihood(self, model: EnergyBalance) -> float | None:
        """That of the later values with `errors="model"`, each given all before it."""
        noisy = _with_model_errors(self.fitted)
        if all(target.rows.all() for target in noisy.values()):
            return None
        whole = eqx.tree_at(
            lambda d: [d.targets[name].until for name in noisy],
            self,
            [None] * len(noisy),
            is_leaf=lambda leaf: leaf is None,
        )
        whole = whole._with_variabilities()
        total, predictions = (
            0.0,
            self.unpacked(as_numpy(compiled(Design.__call__)(whole.predict, model))),
        )
        for name, target in noisy.items():
            data = Dataset.of(name, target.series.data.values, None, target.errors)
            each = data.log_likelihoods({}, predictions[name].ravel())[0]
            total += float(each.reshape(data.shape)[~target.rows].sum())
        return total

    @property
    def balanced(self) -> bool:
        """As in `Simulation`."""
        return self.runs[0][0].balanced

    @property
    def has_depths(self) -> bool:
        """Whether the heat of any single layers is fitted."""
        return any(target.depths for target in self.fitted.values())

    @property
    def targets(self) -> dict[str, Target]:
        return {name: target for _, targets in self.runs for name, target in targets.items()}

    @property
    def fitted(self) -> dict[str, Target]:
        """The targets, without those that are held out altogether."""
        return {n: t for n, t in self.targets.items() if np.isfinite(t.training).any()}

    def each(self, attribute: str) -> PyTree:
        """An attribute of the fitted targets as `fit` takes it: by name, or bare for one."""
        found = {name: getattr(target, attribute) for name, target in self.fitted.items()}
        return found if len(found) > 1 else found.popitem()[1]

    def unpacked(self, values: PyTree) -> dict[str, PyTree]:
        """What `fit` gives for each target, always by name."""
        return values if len(self.fitted) > 1 else dict.fromkeys(self.fitted, values)

    @property
    def predict(self) -> Callable[[EnergyBalance], PyTree]:
        """The design of the fitted targets, with nothing in it that a call does not need."""
        fitted = self.fitted
        runs = (
            (simulation, {name: fitted[name].without_data() for name in targets if name in fitted})
            for simulation, targets in self.runs
        )
        kept = (pair for pair in zip(runs, self.variabilities, strict=True) if pair[0][1])
        return Design(cast(EnergyBalance, None), (), *zip(*kept, strict=True))

    def fit(self, **options: Any) -> FitResult:
        """Fit the model to the targets, each with its own errors. The options are `fit`'s."""
        observed, sigma, errors = map(self.each, ("training", "sigma", "errors"))
        result = fit(self.model, self.predict, observed, self.free, sigma, errors=errors, **options)
        if self.balanced:
            return completed(result, in_balance)
        needs_reference = has_pattern(self.model) and not self.model.of_anomalies
        return completed(result, with_reference) if needs_reference else result
