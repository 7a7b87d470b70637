"""`emulate`: a global model that stands in for a coupled one.

Coupled models are run under standard experiments, such as an abrupt quadrupling of CO₂. Their
global warming and net flux are read as a `CoupledRun`, whose years count from the first, and a
`GlobalEBM` is fitted to both in two passes. Least squares gives residuals, whose size and
persistence set the errors of the second pass. Short runs are filled up with missing values, so that
a whole ensemble is fitted by one compiled program.

With `errors="model"` there is one pass, in which the emulator's own noise is fitted as the errors.
"""

import functools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Self, TypeGuard

import numpy as np
import pandas as pd
from jaxtyping import Float

from jebm.calibration.calibrate import Calibration
from jebm.calibration.design import Design
from jebm.calibration.experiment import Experiment
from jebm.calibration.observations import SOURCES, Observed, Series, has_years, series_of
from jebm.calibration.setups import Setup, with_family
from jebm.calibration.simulation import CO2_EXPERIMENTS, area_mean
from jebm.calibration.uncertainty import Unseen
from jebm.core.parameters import as_array, as_count, is_number
from jebm.core.paths import parameters
from jebm.data.tables.flux import has_flux
from jebm.data.tables.sources import DataFile, open_table, parsed_once, runs_in
from jebm.data.tables.table import Table
from jebm.data.tables.temperature import AbsoluteError
from jebm.data.tables.timeline import timeline_of
from jebm.inference.fit import Starts, fit
from jebm.inference.priors import LogNormal, Prior
from jebm.inference.result import FitResult, with_likelihood
from jebm.models.zonal import GlobalEBM
from jebm.physics.noise import RedNoise, WhiteNoise
from jebm.physics.series import CO2Forcing

ByYear = Float[np.ndarray, " years"]

# How CMIP and LongRunMIP spell an experiment in a file's name.
_EXPERIMENT = re.compile(
    r"(?<![a-z\d])(?:abrupt-?(?P<factor>[\dp.]+)x(?:co2)?|(?P<ramp>1pct)(?:co2)?"
    r"|historical|ssp\d{3}|rcp\d\d|(?:pi)?control)(?![a-z])",
    re.IGNORECASE,
)
_FLUX_NAMES = ("rtmt", "netTOA")
_FEWEST_YEARS = 20
# In kelvin. No run under CO₂ has warmed by more in its first year.
_FIRST_WARMING = 6
_ABSOLUTE = (
    "An emulator needs the warming against the control run, but {} is no such change; "
    "subtract the control run's temperature."
)
# With this, a quadrupling has 2.09 times the forcing of a doubling, as in the line-by-line
# calculations of Etminan et al., "Radiative forcing of carbon dioxide, methane, and nitrous oxide".
CURVATURE = 0.046
# As experiments/intervals/emulators.py finds it in twenty CMIP6 models.
UNSEEN = Unseen("abrupt-4xCO2", co2=(-0.062, 0.077), scenario=(-0.066, 0.163))
_FEWEST_FITTED = 10
# Running so many years in vain costs as much as compiling another program.
_MOST_FILLED = 500
# In K or W m⁻². Data without noise still differ from a run by the error of its steps.
_LEAST_SCATTER = 1e-3
_NO_FLUX = (
    "No net flux was fitted, so the efficacy is held at 1, and only the prior tells the forcing "
    "from the feedback."
)


class CoupledRun(NamedTuple):
    """Global annual means against the control run, with NaN in the gaps."""

    temperature: ByYear
    net_flux: ByYear | None
    readings: dict[str, str]

    def experiment(
        self,
        name: str,
        until: float | None,
        years: int,
        sigma: dict[str, float] | None,
        errors: str = "white",
    ) -> Experiment:
        """With missing values from the end of the run to the end of so many years."""
        temperature, net_flux = (
            None if v is None else np.pad(v, (0, years - len(v)), constant_values=np.nan)
            for v in self[:2]
        )
        until = until if until is not None and until < years else None
        errors, time = "known" if sigma else errors, 1 + np.arange(years)
        return Experiment(
            name, temperature, net_flux, errors=errors, sigma=sigma, time=time, until=until
        )


def _experiments_in(text: str) -> set[str]:
    return {
        f"abrupt-{m['factor']}xCO2" if m["factor"] else "1pctCO2" if m["ramp"] else m[0]
        for m in _EXPERIMENT.finditer(text)
    }


def _require_experiment(file: object, named: set[str], experiment: str) -> None:
    if named and experiment not in named:
        raise ValueError(
            f"{file} is named as a run of {min(named)}, but would be fitted as {experiment}; say "
            f"which it is with --experiment (experiment= in Python), or rename the file."
        )


def flux_beside(file: Path) -> Path | None:
    """The file whose name has the flux's variable in the place of "tas"."""
    names = {re.sub(r"(?<![A-Za-z])tas(?![A-Za-z])", flux, file.name) for flux in _FLUX_NAMES}
    others = (file.with_name(name) for name in sorted(names - {file.name}, reverse=True))
    return next(filter(Path.is_file, others), None)


def _annual(quantity: str, source: Observed) -> tuple[Series, float | None]:
    """The means of the run's own years, and the time at which its first row starts.

    That row may lack a value. Plain arrays have no such time.
    """
    series = series_of(quantity, source, None, None, False, False)
    first = series.time[0]
    if isinstance(source, SOURCES) or (has_years(source) and getattr(source, "ndim", 0) == 1):
        # The readers drop the empty rows at the start. A table may also have a year to a row.
        time = timeline_of(open_table(source)[0], None).time
        first = time[0] if np.diff(time).min() < 1.5 * series.step else first
    start = round(12 * (first - series.step / 2)) / 12
    series = series.annual(start)
    if np.ptp(series.bounds, axis=1).sum() < 179 or np.abs(np.diff(series.periods) - 1).max() > 0.1:
        raise ValueError(f"An emulator needs {quantity} over the whole globe, for every year.")
    return series, start if has_years(source) else None


def coupled_run(temperature: Observed, net_flux: Observed | None, experiment: str) -> CoupledRun:
    """Without `net_flux`, the flux is sought in the temperature's source, and then beside it."""
    temperature, net_flux = parsed_once(temperature), parsed_once(net_flux)
    file, flux_file = (s.path if isinstance(s, DataFile) else None for s in (temperature, net_flux))
    for named in filter(None, (file, flux_file)):
        _require_experiment(named, _experiments_in(named.stem), experiment)
    if file is not None and flux_file == file:
        net_flux = temperature
    subject = temperature.source if isinstance(temperature, Table) else str(file or "temperature")
    try:
        found = [_annual("temperature", temperature)]
    except AbsoluteError:
        raise ValueError(_ABSOLUTE.format(subject)) from None
    if (
        net_flux is None
        and isinstance(temperature, SOURCES)
        and not isinstance(temperature, pd.Series)
        and has_flux(temperature)
    ):
        net_flux = temperature
    elif net_flux is None and file is not None:
        net_flux = parsed_once(flux_beside(file))
    if net_flux is not None:
        found.append(_annual("net_flux", net_flux))

    firsts = [first for _, first in found if first is not None]
    if firsts and np.ptp(firsts) > 0.04:
        raise ValueError(
            f"{subject} starts in the year {firsts[0]:.6g}, but its net flux in {firsts[1]:.6g}; "
            f"both must start with the run."
        )
    columns = []
    for series, first in found:
        skipped = 0 if first is None else int(series.time[0] - first)
        means = np.asarray(area_mean(series.data.values, series.bounds))
        columns.append(pd.Series(means, skipped + np.arange(len(means))))
    frame = pd.concat(columns, axis=1)
    warming, *flux = frame.reindex(range(frame.index.max() + 1)).to_numpy().T
    known = warming[~np.isnan(warming)]
    if len(known) < _FEWEST_YEARS:
        raise ValueError(
            f"{subject} has {len(known)} years, but an emulator needs {_FEWEST_YEARS} or more."
        )
    if np.abs(known).min() > _FIRST_WARMING:
        raise ValueError(_ABSOLUTE.format(subject))
    readings = {series.quantity: series.data.attrs["reading"] for series, _ in found}
    readings["temperature"] += "" if flux else found[0][0].unused_flux
    return CoupledRun(warming, flux[0] if flux else None, readings)


def _setup(kernel: str, with_flux: bool, with_noise: bool, given: Mapping[str, Prior]) -> Setup:
    """The priors are wide, since coupled models differ more than estimates of the Earth do."""
    # A mixed layer of 75 m under 70% of the surface, and the assessed feedback and forcing.
    model = GlobalEBM(B=1.2, heat_capacity=7, forcing=CO2Forcing(280, curvature=CURVATURE))
    priors: dict[str, Prior] = {
        "B": LogNormal(1.2, 0.5),
        "heat_capacity": LogNormal(7, 0.7),
        "forcing.coefficient": LogNormal(5.35, 0.3),
    }
    if with_noise:
        # As in Cummins et al., "Optimal estimation of stochastic energy balance model parameters":
        # clouds that last some months, and heat from below. Only the flux tells the two apart.
        noise = [RedNoise(0.6, 0.3)] * with_flux + [WhiteNoise(0.5, radiative=not with_flux)]
        model = model.changed(noise=tuple(noise))
        of_noise = {p: v for p, v in parameters(model).items() if p.startswith("noise.")}
        priors |= {path: LogNormal(value, 1) for path, value in of_noise.items()}
    family = with_family(model, kernel)
    for path, prior in family.priors.items():
        priors[path] = prior
        if isinstance(prior, LogNormal):
            priors[path] = prior.changed(log_std=as_array("log_std", np.maximum(prior.log_std, 1)))
    if with_flux and family.model.ocean_memory is not None:
        priors["ocean_memory.efficacy"] = LogNormal(1, 0.3)
    return family._replace(priors=priors | dict(given))


def _are_runs(given: object) -> TypeGuard[list[Observed]]:
    """Whether it is a list of files or series, and not one series as a list of numbers."""
    return isinstance(given, list | tuple) and not any(map(is_number, given))


def runs_of_experiment(source: Observed, experiment: str) -> dict[str, Observed]:
    """Those of a table with a column for each year, by name. Any other source is one run."""
    source = parsed_once(source)
    # A file that is missing may be misnamed too, which `coupled_run` says first.
    if (isinstance(source, DataFile) and not source.path.exists()) or not (runs := runs_in(source)):
        return {"": source}
    own = source.path.stem if isinstance(source, DataFile) else ""
    named = {n: _experiments_in(run.experiment) or _experiments_in(own) for n, run in runs.items()}
    # A run of an unknown experiment is taken only if none is known to be of the right one.
    kept = [name for name in runs if experiment in named[name]]
    kept = kept or [name for name in runs if not named[name]]
    if not kept:
        _require_experiment(
            next(iter(runs.values())).source, set.union(*named.values()), experiment
        )
    return {name: runs[name] for name in kept}


def _runs(temperature: object, net_flux: object, experiment: str) -> list[CoupledRun]:
    if not _are_runs(temperature):
        temperature, net_flux = [temperature], [net_flux]
    elif net_flux is None:
        net_flux = [None] * len(temperature)
    if not (
        _are_runs(temperature) and _are_runs(net_flux) and 0 < len(net_flux) == len(temperature)
    ):
        raise ValueError("Give one temperature or more, and no net flux or one for each of them.")
    found = []
    for source, flux in zip(temperature, net_flux, strict=True):
        source, flux = parsed_once(source), parsed_once(flux)
        if isinstance(source, DataFile) and isinstance(flux, DataFile) and flux.path == source.path:
            flux = source
        runs = runs_of_experiment(source, experiment)
        fluxes = dict.fromkeys(runs) if flux is None else runs_of_experiment(flux, experiment)
        if len(runs) == 1 == len(fluxes):
            fluxes = dict(zip(runs, fluxes.values(), strict=True))
        for name in runs.keys() - fluxes.keys():
            raise ValueError(f"The net flux has no run {name!r}, which the temperature has.")
        found += [coupled_run(run, fluxes[name], experiment) for name, run in runs.items()]
    return found


def _shared_lengths(lengths: list[int]) -> list[int]:
    """How far each run is filled with missing values, so that all are the same program."""
    shared, length = {}, max(lengths)
    for own in sorted(lengths, reverse=True):
        shared[own] = length = length if length - own <= _MOST_FILLED else own
    return [shared[own] for own in lengths]


class _Scatter(NamedTuple):
    """The residuals of one series as an AR(1) process."""

    variance: float
    persistence: float
    years: int

    @classmethod
    def of_each(cls, design: Design, result: FitResult) -> dict[str, Self]:
        found = {}
        for name, predicted in design.unpacked(result.predicted).items():
            residuals = np.ravel(design.fitted[name].training - np.asarray(predicted))
            variance = max(float(np.nanmean(residuals**2)), _LEAST_SCATTER**2)
            count = int(np.isfinite(residuals).sum())
            lagged = np.nansum(residuals[1:] * residuals[:-1]) / (count * variance)
            found[name] = cls(variance, float(np.clip(lagged, 0, 0.99)), count)
        return found

    @property
    def widening(self) -> float:
        """The factor by which persistence raises the error of a mean over many years."""
        return math.sqrt((1 + self.persistence) / (1 - self.persistence))

    @property
    def log_likelihood(self) -> float:
        shocks = self.variance * (1 - self.persistence**2)
        return -self.years / 2 * (math.log(2 * math.pi * shocks) + 1)

    def remark(self, name: str) -> str:
        return (
            f"The residuals of {name} persist at {self.persistence:.2f} from year to year, so its "
            f"errors count {self.widening:.1f}-fold."
        )


def _sigma(scatter: Mapping[str, _Scatter]) -> dict[str, float]:
    return {name: math.sqrt(part.variance) * part.widening for name, part in scatter.items()}


def _fitted(
    setup: Setup,
    describe: Callable[[int, dict[str, float] | None], Experiment],
    years: int,
    starts: Starts,
    **options: Any,
) -> tuple[FitResult, Design, dict[str, _Scatter]]:
    """Least squares, and again with errors that are widened for the residuals' persistence.

    AR(1) errors that are estimated with the fit can take up half a kelvin of lasting misfit in
    exchange for the first years' shape, and an emulator is there to follow the run itself.
    `describe` makes the experiment from its number of years and its errors.
    """
    model, free, penalty = setup
    design = Design.of(model, describe(years, None), free)
    options["penalty"] = penalty
    observed = design.each("training")
    rough = fit(design.model, design.predict, observed, free, starts=starts, **options)
    scatter = _Scatter.of_each(design, rough)
    design = Design.of(rough.model, describe(years, _sigma(scatter)), free)
    result = design.fit(**options)
    # Widened errors are no model of the data, so families are compared by the AR(1) likelihood.
    likelihood = sum(part.log_likelihood for part in _Scatter.of_each(design, result).values())
    return with_likelihood(result, likelihood), design, scatter


def _unseen(experiment: str) -> Unseen:
    """Emulators of any other experiment get an error as large, but of unknown sign."""
    if experiment == UNSEEN.seen:
        return UNSEEN
    return Unseen(experiment, (0.0, math.hypot(*UNSEEN.co2)), (0.0, math.hypot(*UNSEEN.scenario)))


def emulate(
    temperature: Observed | Sequence[Observed],
    net_flux: Observed | Sequence[Observed | None] | None = None,
    experiment: str = "abrupt-4xCO2",
    kernel: str = "two-exponentials",
    *,
    until: int | None = None,
    priors: Mapping[str, Prior] | None = None,
    starts: Starts = 1,
    max_steps: int | None = None,
    progress: bool = True,
    errors: str = "ar1",
) -> Calibration | list[Calibration]:
    """Fit the kernel, feedback, forcing and efficacy of a `GlobalEBM` to a coupled model's run.

    The data are changes from the control run. Their first row starts the run's first year,
    whatever its label. A list of runs gives a list of fits, and so does a table with a column for
    each year and several runs of the experiment. The fits share one compiled program unless their
    lengths differ by over five centuries.

    Args:
        temperature: A file, an array of annual means, a pandas or xarray object, or a list of them.
        net_flux: In the same forms. By default it is taken from the temperature's source, or from
            the file beside it that has "rtmt" or "netTOA" for "tas" in its name.
        experiment: "abrupt-4xCO2", "abrupt-2xCO2" or "1pctCO2".
        kernel: The family, as in `fit_record`. n exponentials are n deep layers.
        until: The number of years to fit. Later years test the fit.
        priors: By path, in place of the default ones or beside them.
        starts: As in `fit`.
        max_steps: As in `fit`.
        progress: As in `fit`.
        errors: "ar1" for least squares with errors that are widened for their persistence. "model"
            gives the emulator a `noise`, which is fitted to the run's variability.
    """
    if not isinstance(experiment, str) or experiment not in CO2_EXPERIMENTS:
        raise ValueError(
            f"experiment must be one of {', '.join(CO2_EXPERIMENTS)}, but is {experiment!r}; "
            f"jebm.calibrate takes any other forcing."
        )
    if errors not in ("ar1", "model"):
        raise ValueError(f"errors must be 'ar1' or 'model', but is {errors!r}.")
    until = None if until is None else as_count("until", until, _FEWEST_FITTED)
    runs = _runs(temperature, net_flux, experiment)
    lengths = [len(run.temperature) for run in runs]
    if until is not None and until >= max(lengths):
        raise ValueError(f"until={until} holds nothing out of a run of {max(lengths)} years.")

    fits = []
    options: dict[str, Any] = {"max_steps": max_steps, "progress": progress}
    for run, years, filled in zip(runs, lengths, _shared_lengths(lengths), strict=True):
        setup = _setup(kernel, run.net_flux is not None, errors == "model", priors or {})
        describe = functools.partial(run.experiment, experiment, until)
        if errors == "model":
            design = Design.of(setup.model, describe(years, None, errors), setup.priors)
            result = design.fit(penalty=setup.penalty, starts=starts, **options)
            scatter: dict[str, _Scatter] = {}
        else:
            result, design, scatter = _fitted(setup, describe, filled, starts, **options)
            if filled > years:
                design = Design.of(setup.model, describe(years, _sigma(scatter)), setup.priors)
        remarks = [part.remark(name) for name, part in scatter.items()]
        remarks += [_NO_FLUX] * (run.net_flux is None)
        unseen = _unseen(experiment)
        if (error := unseen.under("1pctCO2"))[1]:
            remarks.append(unseen.note("The TCR's interval holds", error))
        fits.append(
            Calibration(result, design, kernel, tuple(remarks), unseen=unseen, inputs=run.readings)
        )
    return fits if _are_runs(temperature) or len(fits) > 1 else fits[0]
