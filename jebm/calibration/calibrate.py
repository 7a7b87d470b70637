"""`calibrate`: the parameters of a climate model that explain its experiments.

`Design` plans the runs and calls `fit`. The `Calibration` here reads that result as climate: the
fitted series and their errors, the climate sensitivity, and what the residuals say. Their mean over
the last years shows where a projection will be off, and their scatter is the weather.
"""

import dataclasses
import functools
import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
import xarray as xr
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jebm.calibration.design import Design, Target
from jebm.calibration.experiment import Experiment
from jebm.calibration.setups import Penalty, preindustrial
from jebm.calibration.simulation import (
    Simulation,
    area_mean,
    balanced_responses,
    effective_sensitivity,
    log_responses,
    rmse,
)
from jebm.calibration.uncertainty import DRIFT, Unseen, assumptions, has_pattern
from jebm.core.display import Figured, views
from jebm.core.messages import warn
from jebm.core.paths import part, split_index
from jebm.data.files import PathLike
from jebm.data.tables.meaning import UNITS
from jebm.data.tables.table import GLOBE
from jebm.inference.errors import PersistentErrors
from jebm.inference.fit import Starts
from jebm.inference.posterior import REACH
from jebm.inference.priors import Free
from jebm.inference.result import (
    Estimate,
    FitResult,
    marginals_by_name,
    prior_interval,
    weighted_estimate,
    without_completion,
)
from jebm.memory.kernels import Delay
from jebm.models.base import EnergyBalance

# The span in years over which a residual is recent, and the standard errors that it may reach.
_RECENT, _ALLOWED = 10, 1.96
_FEWEST_YEARS, _DRAWS = 10, 1023
# The ECS is wide if its standard error is over this share of it.
_WIDE = 0.2
# In years: where each memory's kernel is tabulated.
_LAGS = {"ocean": np.geomspace(0.5, 400, 60), "ice": np.geomspace(0.02, 40, 60)}


def _variance_of_mean(persistence: ArrayLike, rows: np.ndarray) -> Float[np.ndarray, "..."]:
    """Of the mean over these rows of an AR(1) process whose variance is one."""
    lags = np.abs(np.subtract.outer(rows, rows))
    return (np.asarray(persistence)[..., None, None] ** lags).mean(axis=(-2, -1))


def recent_misfits(
    name: str, target: Target, data: xr.Dataset, noise: Mapping[str, ArrayLike]
) -> Iterator[str]:
    """A sentence for each band whose mean residual of the last years is beyond its errors."""
    series, sigma = target.series, target.sigma
    if target.periodic or target.error_model == "model" or np.ptp(series.time) < 2 * _RECENT:
        return
    residuals, bands = data.observed.values - data.fitted.values, len(series.bounds)
    level, persistence = (
        np.broadcast_to(noise.get(key, 0.0), bands) for key in ("level", "autocorrelation")
    )
    errors = target.errors
    lasting = errors.persistence if isinstance(errors, PersistentErrors) else 0.0
    recent = series.time > series.time[-1] - _RECENT + 1e-6
    for band, label in enumerate(data.band.values):
        if not len(rows := np.flatnonzero(recent & np.isfinite(residuals[:, band]))):
            continue
        variance = level[band] ** 2 * _variance_of_mean(persistence[band], rows)
        if sigma is not None:
            variance += np.mean(sigma[rows, band] ** 2) * _variance_of_mean(lasting, rows)
        gap, allowed = residuals[rows, band].mean(), _ALLOWED * math.sqrt(variance)
        if abs(gap) > allowed:
            first, last = np.floor(series.time[rows[[0, -1]]])
            where, unit = f" of {label}" if bands > 1 else "", UNITS[series.quantity]
            advice = f": expect projections of it to be too {'low' if gap > 0 else 'high'}"
            yield (
                f"In {first:.0f}-{last:.0f} the observed {name.replace('_', ' ')}{where} is "
                f"{abs(gap):.2f} {unit} {'above' if gap > 0 else 'below'} the model's, and its "
                f"errors allow {allowed:.2f} (95%){advice * (series.quantity == 'temperature')}."
            )


def weather_of(target: Target, data: xr.Dataset) -> list[list[float]]:
    """For the globe and each band: its edges, and the size and persistence of yearly residuals."""
    series = target.series
    if series.quantity != "temperature" or target.periodic or series.step > 1.01:
        return []
    gaps = series.data.copy(data=data.observed.values - data.fitted.values)
    yearly, bounds = dataclasses.replace(series, data=gaps).annual().data.values, series.bounds
    if len(bounds) > 1 and np.ptp(bounds, axis=1).sum() > 179:
        yearly, bounds = (
            np.column_stack([area_mean(yearly, bounds), yearly]),
            np.vstack([GLOBE, bounds]),
        )
    found = []
    for band, values in zip(bounds.tolist(), yearly.T, strict=True):
        if np.isfinite(pairs := values[1:] * values[:-1]).sum() >= _FEWEST_YEARS:
            variance = max(np.nanmean(values**2), np.finfo(float).tiny)
            persistence = np.clip(np.nanmean(pairs) / variance, -0.99, 0.99)
            found.append([*band, math.sqrt(variance), float(persistence)])
    return found


@dataclasses.dataclass(frozen=True, repr=False)
class Calibration(Figured):
    """A model fitted to its experiments. Printing it gives a table, with the `notes`.

    Attributes:
        result: The `FitResult`, with intervals, profiles and sampling.
        problem: The runs that were made, and the series that they were compared with.
        kernel: The name of the kernel's family, if it was chosen by name.
        remarks: What the maker of the fit adds to its `notes`.
        first_order: Whether the ECS and the TCR have intervals of first order however wide they
            are. Otherwise wide ones come from weighted draws, unless the model has seasons or is
            the sphere, or the errors are its own noise, which are all too slow for that.
        unseen: For an emulator, the error that is added to its TCR and its projections.
        inputs: Further `readings`, of inputs that were read before the fit.
    """

    result: FitResult
    problem: Design
    kernel: str | None = None
    remarks: tuple[str, ...] = ()
    first_order: bool = False
    unseen: Unseen | None = None
    inputs: Mapping[str, str] = dataclasses.field(default_factory=dict)

    @property
    def converged(self) -> bool:
        return bool(self.result.converged)

    @property
    def model(self) -> EnergyBalance:
        """The fitted model. If it had no forcing of its own, it has an experiment's."""
        return self.result.model

    @functools.cached_property
    def series(self) -> dict[str, xr.Dataset]:
        """Each fitted series by name, as `observed` and `fitted` over `(time, band)`.

        Where the baseline is unknown, the model has the data's mean over the fitted years.
        """
        found, predictions = {}, self.problem.unpacked(self.result.predicted)
        for name, target in self.problem.fitted.items():
            # Fits that share one program are all run for as long as the longest.
            observed = target.series.data
            predicted = np.asarray(predictions[name])[: len(observed)]
            if target.baseline == "unknown":
                gaps = np.ma.masked_invalid(target.training - predicted)
                predicted = predicted + gaps.mean(axis=0).filled(np.nan)
            found[name] = xr.Dataset(
                {"observed": observed, "fitted": observed.copy(data=predicted)}
            )
        return found

    @property
    def readings(self) -> dict[str, str]:
        """For each input, one line on what it was taken to mean, and where that came from."""
        series = {name: target.series for name, target in self.problem.targets.items()}
        found = {name: str(one.data.attrs.get("reading", "")) for name, one in series.items()}
        for name, one in series.items():
            has_flux = f"{name.removesuffix('temperature')}net_flux" in series
            found[name] += "" if has_flux else one.unused_flux
        return {name: line for name, line in {**found, **self.inputs}.items() if line}

    @property
    def main(self) -> str:
        """The name of the first series of temperatures, or else of the first series."""
        targets = self.problem.fitted
        return min(targets, key=lambda name: targets[name].series.quantity != "temperature")

    @property
    def observed(self) -> xr.DataArray:
        """The first record of temperature, whole, over `(time, band)`."""
        return self.problem.fitted[self.main].series.data

    @property
    def fitted(self) -> xr.DataArray:
        """The model's values for `observed`."""
        return self.observed.copy(data=self.series[self.main].fitted.values)

    @property
    def until(self) -> float | None:
        """The last year of `observed` that the fit saw, if later ones were held out."""
        return self.problem.fitted[self.main].until

    def errors_of(self, name: str, held_out: bool) -> dict[str, float]:
        """The root mean square errors of one series, if it has such years."""
        target, data = self.problem.fitted[name], self.series[name]
        residuals = (data.fitted.values - data.observed.values)[target.rows != held_out]
        if not np.isfinite(residuals).any():
            return {}
        if target.series.quantity != "temperature":
            return {name: float(np.sqrt(np.nanmean(residuals**2)))}
        prefix = "" if name == self.main else name.removesuffix("temperature")
        errors = rmse(residuals, target.series.bounds)
        if target.series.is_map:
            errors["local"] = errors.pop("zonal")
        return {prefix + key: v for key, v in errors.items()}

    @property
    def rmse(self) -> dict[str, float]:
        """The root mean square errors of the fitted years.

        The first temperature's are "global", and "zonal" for bands or "local" for points. The
        others go by their series' names.
        """
        return {k: v for name in self.series for k, v in self.errors_of(name, False).items()}

    @property
    def holdout_rmse(self) -> dict[str, float] | None:
        """The same for the years after `until`."""
        return {k: v for name in self.series for k, v in self.errors_of(name, True).items()} or None

    @functools.cached_property
    def holdout_log_likelihood(self) -> float | None:
        """The log density of the years after `until`, given those before, with `errors="model"`."""
        return self.problem.held_out_log_likelihood(self.model)

    def _record(self) -> tuple[Simulation, Target | None]:
        """The run of the main series, and that series unless it is a climatology."""
        runs = self.problem.predict.runs  # type: ignore[attr-defined]
        simulation, targets = next(run for run in runs if self.main in run[1])
        return simulation, None if simulation.periodic else targets[self.main]

    def _to_first_order(self, logarithms: Partial) -> list[Estimate]:
        value, stderr, low, high = map(
            np.atleast_1d, without_completion(self.result).derived(logarithms)
        )
        with np.errstate(over="ignore"):
            rows = np.array([np.exp(value), np.exp(value) * stderr, np.exp(low), np.exp(high)])
        return [Estimate(*column) for column in rows.T.tolist()]

    @functools.cached_property
    def _responses(self) -> list[Estimate]:
        """The ECS and the TCR, and if they come from weighted draws, the effective sensitivity.

        The logarithm of a wide ECS is far from linear in the parameters. With a pattern effect it
        is always wide, so the first order need not be tried.
        """
        model, logarithms = self.model, Partial(log_responses, balanced=self.problem.balanced)
        may_draw = (
            not self.first_order
            and self.converged
            and not (model.has_seasons or model.has_longitudes or any(self.problem.variabilities))
            and all(np.isfinite(error).all() for error in self.result.stderr.values())
        )
        if not (may_draw and has_pattern(model)):
            ecs, tcr = self._to_first_order(logarithms)
            if not (may_draw and ecs.stderr > _WIDE * ecs.value):
                return [ecs, tcr]
        try:
            rows = weighted_estimate(
                without_completion(self.result), Partial(_sensitivities, *self._record())
            )
        except ValueError as error:
            warn(f"The intervals of the ECS and the TCR are only of first order. {error}")
            return self._to_first_order(logarithms)
        return [Estimate(*column) for column in np.array(rows).T.tolist()]

    @property
    def ecs(self) -> Estimate:
        """The warming in equilibrium for doubled CO₂ in kelvin, with its 90% interval.

        The forcing of the doubling is the fitted one, and a pattern effect has passed.
        """
        return self._responses[0]

    @property
    def tcr(self) -> Estimate:
        """The transient climate response in kelvin, with its 90% interval."""
        tcr = self._responses[1]
        bias, spread = (0.0, 0.0) if self.unseen is None else self.unseen.under("1pctCO2")
        if not spread:
            return tcr
        spread = math.hypot(spread, tcr.stderr / tcr.value)
        with np.errstate(over="ignore"):
            ends = tcr.value * np.exp(bias + REACH * spread * np.array([-1, 1]))
        return Estimate(tcr.value, tcr.value * spread, *ends.tolist())

    @functools.cached_property
    def effective_sensitivity(self) -> Estimate:
        """Like `ecs`, but with the feedback that held over the first record of temperature.

        That is the slope of the forcing less the net flux against the warming, in the model's run.
        """
        logarithm = Partial(_log_effective, *self._record())
        return (self._responses[2:] or self._to_first_order(logarithm))[0]

    @property
    def sensitivities(self) -> dict[str, Estimate]:
        """Those that its table shows. The effective one is there if it has a pattern effect."""
        found = {"ECS": self.ecs, "TCR": self.tcr}
        if has_pattern(self.model):
            found["effective sensitivity"] = self.effective_sensitivity
        return found

    @functools.cached_property
    def kernel_curve(self) -> xr.Dataset | None:
        """The ocean's normalised kernel over lag, or else the ice's, with its 90% interval.

        That of its prior is there too.
        """
        memories = self.model.memories
        memory = next(iter(memories), None)
        # A delay has no density to draw.
        if memory is None or isinstance(memories[memory].kernel, Delay):
            return None
        result, density = without_completion(self.result), Partial(_density, memory)
        value, _, low, high = result.derived(density, draws=_DRAWS)
        named = {"kernel": value, "kernel_low": low, "kernel_high": high}
        prior = prior_interval(result, density, _DRAWS)
        named |= {"kernel_prior_low": prior[0], "kernel_prior_high": prior[1]}
        curves = {
            n: ("lag", np.asarray(v), {"long_name": f"{memory} {n}", "units": "common_year-1"})
            for n, v in named.items()
        }
        lag = ("lag", _LAGS[memory], {"long_name": "lag", "units": "common_year"})
        return xr.Dataset(curves, {"lag": lag})

    @property
    def misfits(self) -> list[str]:
        """A sentence for each band whose last years are further from the model than its errors."""
        noises, targets = self.problem.unpacked(self.result.noise), self.problem.fitted
        return [
            note
            for name, data in self.series.items()
            for note in recent_misfits(name, targets[name], data, noises[name])
        ]

    @property
    def left_out(self) -> list[str]:
        """A sentence for each series that has nothing up to `until`."""
        return [
            f"{name} was left out, since it ends after {target.until:g}."
            for name, target in self.problem.targets.items()
            if name not in self.series
        ]

    @functools.cached_property
    def recast(self) -> list[str]:
        """The free arrays whose elements mean little: a drift, and a kernel's amplitudes."""
        shares = [f"{name}_memory.kernel.amplitude" for name in self.model.memories]
        free = Counter(split_index(name)[0] for name in marginals_by_name(self.result, None))
        return [path for path in (DRIFT, *shares) if 1 < free[path] == part(self.model, path).size]

    @property
    def notes(self) -> list[str]:
        """In plain words, what the data do not determine, and where the model misses them."""
        misfits = self.misfits if self.converged else []
        # The table shows such an array in other terms, of which a note on its elements is untrue.
        elements = tuple(f"{path}[" for path in self.recast)
        notes = [note for note in self.result.notes if not any(e in note for e in elements)]
        paths, last = list(self.result.values), float(self.observed.time[-1])
        assumed = assumptions(self.model, paths, last, self.problem.has_depths)
        noisy = [note for one in self.problem.variabilities if one for note in one.notes()]
        return [*notes, *misfits, *self.left_out, *assumed, *dict.fromkeys(noisy), *self.remarks]

    def save(self, folder: PathLike, *, figure: bool = True) -> None:
        """Write fit.json, fit.nc and, with `figure`, fit.png. `project` takes the folder."""
        from jebm.calibration.store import save_fit

        save_fit(self, folder, figure)

    def __repr__(self) -> str:
        return views().calibration_text(self)


def _sensitivities(simulation: Simulation, target: Target | None, model: EnergyBalance) -> Array:
    """The ECS, the TCR and the effective sensitivity, which in a steady climate is the ECS."""
    model, start = preindustrial(model) if simulation.balanced else (model, None)
    found = jnp.exp(
        log_responses(model, False) if start is None else balanced_responses(model, start)
    )
    if target is None:
        return jnp.append(found, found[0])
    outcome, periods = simulation(model, start), np.array(target.periods)
    return jnp.append(found, effective_sensitivity(model, outcome, periods))


def _log_effective(simulation: Simulation, target: Target | None, model: EnergyBalance) -> Array:
    return jnp.log(_sensitivities(simulation, target, model)[2])


def _density(memory: str, model: EnergyBalance) -> Array:
    return model.memories[memory].kernel(_LAGS[memory])


def calibrate(
    model: EnergyBalance,
    experiments: Experiment | Sequence[Experiment],
    free: Free,
    *,
    penalty: Penalty | None = None,
    starts: Starts = 1,
    max_steps: int | None = None,
    progress: bool = True,
) -> Calibration:
    """Fit the `free` parameters of a climate model to all its experiments at once.

    Each run starts from the model's state without forcing, and leaves out its noise. It is
    averaged over the periods and bands of each series, whose errors are estimated with the fit.
    With `errors="model"` they are the model's response to that noise.

    Args:
        model: A `GlobalEBM`, `ZonalEBM` or `SphereEBM`. Its values are the first start.
        experiments: One `Experiment` or several.
        free: As in `fit`. A path such as "forcing.aerosol_scale" is one number for all the
            experiments whose forcing has it. For the historical record, see `with_uncertainty`.
        penalty: As in `fit`.
        starts: As in `fit`.
        max_steps: As in `fit`.
        progress: As in `fit`.
    """
    design = Design.of(model, experiments, free)
    result = design.fit(penalty=penalty, starts=starts, max_steps=max_steps, progress=progress)
    listed = experiments if isinstance(experiments, Sequence) else [experiments]
    names = [
        f"{e.name or i}.forcing" if len(listed) > 1 else "forcing" for i, e in enumerate(listed, 1)
    ]
    inputs = {name: e.forcing_reading for name, e in zip(names, listed, strict=True)}
    return Calibration(result, design, inputs=inputs)
