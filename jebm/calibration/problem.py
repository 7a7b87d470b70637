"""A model and its experiments, turned into what `fit` takes."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Self

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, PyTree

from jebm.calibration.experiment import Experiment
from jebm.calibration.observations import Series
from jebm.calibration.simulation import (
    Outcome,
    Simulation,
    Table,
    co2_law,
    default_step,
    is_global,
    period_means,
    yearly,
)
from jebm.core.parameters import as_scalar, is_number
from jebm.core.paths import numbers_under, parameters, split_index
from jebm.data.tables.table import GLOBE
from jebm.inference.coordinates import Free
from jebm.inference.errors import AR1Errors, Errors, PersistentErrors, Pooled, WhiteErrors
from jebm.models.base import EnergyBalance
from jebm.models.plausibility import warn_of_units
from jebm.physics.series import CO2Forcing, Forcing
from jebm.spaces.icosphere import Icosphere, unit_vectors

# MERGED: What a model predicts for its experiments' series. It knows where they lie, but no value.
#
# So all fits to series of the same extent share one program, and nothing is traced again.


Pairs = tuple[tuple[float, ...], ...]


def as_pairs(table: Float[np.ndarray, "rows 2"]) -> Pairs:
    return tuple(map(tuple, table.tolist()))


class Probe(eqx.Module):
    """How one series is measured in a run.

    Attributes:
        periods: On the run's clock, or for a periodic state within a year.
        places: The edges of each band, or for a map the latitude and longitude of each point.
        is_gain: Whether the first period is only that from which the others are counted.
        scale: The observed quantity over the model's, in each band.
    """

    quantity: str = eqx.field(static=True)
    periods: Pairs = eqx.field(static=True)
    places: Pairs = eqx.field(static=True)
    is_map: bool = eqx.field(static=True)
    is_gain: bool = eqx.field(static=True)
    periodic: bool = eqx.field(static=True)
    absolute: bool = eqx.field(static=True)
    scale: Float[np.ndarray, " bands"]

    def __call__(self, outcome: Outcome) -> Float[Array, "time bands"]:
        run, places = outcome.run, np.array(self.places)
        # A periodic state is one year, which may be any.
        periods = np.array(self.periods) + self.periodic * run.solution.grid.t0
        if self.is_map:
            means = period_means(run.solution.grid, run.coefficients, periods)
            return run.model.space.evaluate(means, unit_vectors(*places.T), False)
        means = outcome.means(self.quantity, periods, places, self.absolute)
        return (means[1:] - means[:1] if self.is_gain else means) * self.scale[None]


class Prediction(eqx.Module):
    """The `predict` of a calibration: each series by name, or bare if there is one."""

    runs: tuple[tuple[Simulation, dict[str, Probe]], ...]

    def __call__(self, model: EnergyBalance) -> PyTree:
        found: dict[str, Array] = {}
        for simulation, probes in self.runs:
            outcome = simulation(model)
            found |= {name: probe(outcome) for name, probe in probes.items()}
        return found if len(found) > 1 else found.popitem()[1]


# The errors of a heat content come from the instruments and their coverage, which last a decade.
_HEAT_PERSISTENCE = 0.9
# Fewer rows say nothing of a level and a persistence for each band.
_FEWEST_ROWS = 8
# No anomaly stays this far from zero, in kelvin.
_ABSOLUTE = 5
_SUBJECTS = {"net_flux": "net flux", "heat_content": "heat content", "ice_edge": "ice edge"}


@dataclasses.dataclass(frozen=True)
class Target:
    """One series, and how a run is compared with it.

    Attributes:
        until: The last year that is fitted.
        origin: The time of the series at which the run's clock shows zero.
        scale: The observed quantity over the model's, in each band.
    """

    series: Series
    baseline: str
    error_model: str
    until: float | None
    origin: float
    scale: Float[np.ndarray, " bands"]
    periodic: bool

    @property
    def rows(self) -> Bool[np.ndarray, " time"]:
        return self.series.rows_until(self.until)

    @property
    def training(self) -> Table:
        return np.where(self.rows[:, None], self.series.data.values, np.nan)

    @property
    def sigma(self) -> Table | None:
        """Where one is missing, the largest of those that are fitted."""
        if (sigma := self.series.sigma) is None or not (sigma[self.rows] > 0).any():
            return None
        return np.where(sigma > 0, sigma, np.nanmax(sigma[self.rows]))

    @property
    def errors(self) -> Errors:
        offset = self.baseline == "unknown"
        if self.error_model == "known" or len(self.rows) < _FEWEST_ROWS or self.series.is_map:
            return Pooled(offset)
        if self.error_model == "white":
            return WhiteErrors(offset=offset)
        if self.series.quantity == "heat_content" and self.sigma is not None:
            return PersistentErrors(_HEAT_PERSISTENCE**self.series.step, offset)
        return AR1Errors(offset=offset)

    @property
    def probe(self) -> Probe:
        series, periods, places = self.series, self.series.periods, self.series.bounds
        if series.since is not None:
            periods = np.vstack([yearly(series.since, 1), periods])
        if series.is_map:
            places = np.column_stack([series.data.lat.values, series.data.lon.values])
        return Probe(
            series.quantity,
            as_pairs(periods - self.origin),
            as_pairs(places),
            is_map=series.is_map,
            is_gain=series.since is not None,
            periodic=self.periodic,
            absolute=self.periodic or self.baseline == "absolute",
            scale=self.scale,
        )


def _is_dated(forcing: PyTree) -> bool:
    return bool(getattr(forcing, "time", ()))


def _series_parts(model: EnergyBalance) -> list[PyTree]:
    return [part for part in (model.forcing, getattr(model, "co2", None)) if _is_dated(part)]


def _require_observable(model: EnergyBalance, series: Series, baseline: str, cycle: bool) -> None:
    kind, quantity = type(model).__name__, series.quantity
    if quantity == "ice_edge" and (is_global(model) or not hasattr(model, "modes")):
        kind = "global model" if is_global(model) else kind
        raise ValueError(f"A {kind} has no ice edge; use a jebm.ZonalEBM, or leave ice_edge out.")
    if quantity == "ice_edge" and np.nanmax(np.abs(series.data.values)) > 90:
        raise ValueError("ice_edge must be a latitude in degrees, not an area or an extent.")
    if series.is_map and not (isinstance(model.space, Icosphere) and baseline == "absolute"):
        raise ValueError("points needs a SphereEBM and an absolute baseline; or leave it out.")
    whole = series.bounds.tolist() == [list(GLOBE)]
    if quantity == "temperature" and is_global(model) and not whole:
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
    if baseline == "absolute" and getattr(model, "of_anomalies", False):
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
    if series.quantity == "net_flux" and "heat_content" not in experiment.series:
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


def _planned(
    model: EnergyBalance, experiment: Experiment, draft: Simulation
) -> tuple[Simulation, dict[str, Target]]:
    """`draft` lacks only its times."""
    named = isinstance(draft.forcing, str)
    forcings = [] if named else _series_parts(draft.forced(model))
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
            subject = f"The {_SUBJECTS.get(name, name)} record"
            for forcing in forcings:
                forcing.require_cover(*series.span, subject)
            if series.span[0] < start - 0.01:
                raise ValueError(
                    f"{subject} begins in {series.span[0]:g}, before the run does in {start:g}; "
                    f"cut it, or pass an earlier start=."
                )
        end = min([end, *(forcing.span[1] for forcing in forcings)])
        # Runs that differ only in how their years are numbered then share one program.
        origin = float(math.floor(start + 1e-6)) if named else 0.0

    targets = {}
    for name, series in found.items():
        default = _default_baseline(experiment, series, bool(forcings))
        baseline = experiment.baselines.get(name, default)
        _require_observable(model, series, baseline, cycle)
        seasonal = name != "temperature" or baseline == "absolute"
        if seasonal and not cycle and not (model.has_seasons and baseline == "absolute"):
            # The data have seasons, which what they are compared with lacks.
            series = _whole_years(series)
        scale = np.ones(len(series.bounds))
        if name == "heat_content":
            scale *= experiment.heat_share or series.data.attrs.get("share", 1.0)
        if name == "ice_edge":
            scale = np.sign(series.bounds.sum(axis=1) + 0.5) * np.sign(
                series.data.mean("time").values
            )
        errors = experiment.errors.get(name, "ar1")
        if errors == "known" and series.sigma is None:
            raise ValueError(f"errors='known' needs the errors of {name}; pass them in sigma=.")
        targets[name] = Target(series, baseline, errors, experiment.until, origin, scale, cycle)
    if experiment.until is not None and all(target.rows.all() for target in targets.values()):
        until, last = experiment.until, math.ceil(end - 0.01) - 1
        raise ValueError(f"until={until:g} holds nothing out: the record ends in {last}.")
    dt = experiment.dt or default_step(model, min(t.series.step for t in targets.values()))
    simulation = dataclasses.replace(draft, start=start - origin, end=end - origin, dt=dt)
    # In the fit all the model's numbers are traced, and nothing can be said of them.
    forced = simulation.forced(model)
    forced.require_step(dt)
    warn_of_units(forced)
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
    """The model with an experiment's forcing if none uses its own, and what each must then swap in.

    That gives the forcing's numbers their paths, and a projection its history.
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
    return model.changed(forcing=chosen), swapped


@dataclasses.dataclass(frozen=True)
class Problem:
    """The runs that a calibration makes, each with its series by name.

    A series is named by its quantity, after its experiment's name if there are several.
    """

    model: EnergyBalance
    runs: tuple[tuple[Simulation, dict[str, Target]], ...]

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
        paths = [free] if isinstance(free, str) else list(free)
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
        problem = cls(model, tuple(runs))
        if not problem.fitted:
            raise ValueError("until leaves nothing to fit; choose a later year.")
        return problem

    @property
    def targets(self) -> dict[str, Target]:
        return {name: target for _, targets in self.runs for name, target in targets.items()}

    @property
    def fitted(self) -> dict[str, Target]:
        """Without those that are held out altogether."""
        return {n: t for n, t in self.targets.items() if np.isfinite(t.training).any()}

    def packed(self, values: Mapping[str, PyTree]) -> PyTree:
        """As `fit` takes them: by name, or bare if there is one series."""
        return dict(values) if len(self.fitted) > 1 else next(iter(values.values()))

    def unpacked(self, values: PyTree) -> dict[str, PyTree]:
        return values if len(self.fitted) > 1 else dict.fromkeys(self.fitted, values)

    def each(self, attribute: str) -> PyTree:
        return self.packed({name: getattr(t, attribute) for name, t in self.fitted.items()})

    @property
    def predict(self) -> Prediction:
        fitted = self.fitted
        runs = (
            (simulation, {name: fitted[name].probe for name in targets if name in fitted})
            for simulation, targets in self.runs
        )
        return Prediction(tuple(run for run in runs if run[1]))
