"""`compare_kernels`: which kind of memory the data support.

Each family of kernels is fitted to the same data, by `fit_record`, `emulate` or `calibrate`. The
fits are ranked by Akaike's criterion, and tested on the years that they did not see.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, cast

import pandas as pd

from jebm.calibration.calibrate import Calibration, calibrate
from jebm.calibration.emulate import emulate
from jebm.calibration.experiment import Experiment
from jebm.calibration.observations import ASSESSED
from jebm.calibration.record import fit_record, record_and_forcing
from jebm.calibration.setups import require_family, with_family
from jebm.calibration.simulation import CO2_EXPERIMENTS
from jebm.core.display import views
from jebm.data.tables.sources import Source, parsed_once
from jebm.inference.priors import Free, as_priors, overridden, paths_of, without
from jebm.inference.result import Reported
from jebm.models.base import EnergyBalance
from jebm.physics.series import Forcing

DEFAULT_KERNELS = ("none", "exponential", "two-exponentials", "heavy-tail", "fractional")


class Comparison(pd.DataFrame):
    """A table of kernels with a picture of its own. Tables derived from it are plain ones."""

    plot = property(lambda table: views().comparison_plot(table))


def _calibrated(
    kernel: str,
    experiments: list[Experiment],
    model: EnergyBalance | None = None,
    free: Free = (),
    memory: str = "ocean",
    **options: Any,
) -> Calibration:
    if model is None:
        raise ValueError("To compare kernels on experiments, pass model= and free= too.")
    model, priors, penalty = with_family(model, kernel, memory)
    given = as_priors(free)
    for path in (path for path in paths_of(given) if "_memory.kernel" in path):
        raise ValueError(f"Each family has the priors of its own kernel; leave {path} out of free.")
    # A family without a kernel has no memory whose coupling could be free.
    absent = [f"{n}_memory" for n in ("ocean", "ice") if n not in model.memories]
    kept = without(given, absent)
    # A fractional order changes the capacity's unit, so the family's prior must hold.
    own = {path: prior for path, prior in priors.items() if path == "heat_capacity"}
    options.setdefault("penalty", penalty)
    return calibrate(model, experiments, overridden(overridden(priors, kept), own), **options)


def ranking(kernels: Sequence[str], fitter: Callable[[str], Calibration]) -> pd.DataFrame:
    """A row for the fit of each family, the best by AIC first."""
    rows, left_out, readings = {}, [], {}
    for kernel in kernels:
        fit = fitter(kernel)
        left_out, readings = fit.left_out, fit.readings
        row: dict[str, Reported] = {"converged": fit.converged, "aic": math.nan}
        if fit.converged:
            row |= {"aic": fit.result.aic, "bic": fit.result.bic}
            row |= {f"rmse_{name}": value for name, value in fit.rmse.items()}
            row |= {f"holdout_{name}": value for name, value in (fit.holdout_rmse or {}).items()}
            if (score := fit.holdout_log_likelihood) is not None:
                row["holdout_log_likelihood"] = score
            row |= {"ecs": fit.ecs.value, "tcr": fit.tcr.value}
        rows[kernel] = row
    table = pd.DataFrame.from_dict(rows, orient="index").rename_axis("kernel").sort_values("aic")
    table.insert(1, "delta_aic", table.aic - table.aic.min())
    table = Comparison(table)
    table.attrs |= {"left_out": left_out, "readings": readings}
    return table


def compare_kernels(
    temperature: Source | Experiment | Sequence[Experiment] | None = None,
    forcing: Forcing | Source | None = None,
    kernels: Sequence[str] = DEFAULT_KERNELS,
    until: float | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit each family of kernels to the years up to `until`, and test it on the later ones.

    The table has a row to a family, the best by AIC first. A difference in AIC under about 2
    means that the data cannot tell two families apart. Its `plot()` draws the AIC and the errors.

    Args:
        temperature: As in `fit_record`; or the experiments of `calibrate`.
        forcing: As in `fit_record`; or a CO₂ experiment such as "abrupt-4xCO2", which compares
            emulators. `until` and the options are then those of `emulate`.
        kernels: The families' names.
        until: The last year to fit. By default the last sixth of a record is held out, and of
            experiments what they say themselves.
        **options: Passed on to `fit_record`, whose `uncertainty` is here "parameters" by default,
            since the full fit's prior suits one family. With experiments, the `model`, its `free`
            numbers apart from the kernel's, the `memory` as in `fit_record`, and options of
            `calibrate`.
    """
    kernels = [
        require_family(kernel) for kernel in ([kernels] if isinstance(kernels, str) else kernels)
    ]
    for name in options.keys() & {"net_flux", "heat_content"}:
        # As gains, the assessed ones are the same data for every family.
        given = options[name]
        is_assessed = isinstance(given, str) and given in ASSESSED
        options[name] = ASSESSED[given] if is_assessed else parsed_once(given)
    if isinstance(temperature, Experiment | list | tuple):
        if forcing is not None:
            raise ValueError("An experiment has its own forcing; leave forcing out.")
        listed = [temperature] if isinstance(temperature, Experiment) else list(temperature)
        if not all(isinstance(experiment, Experiment) for experiment in listed):
            raise ValueError("A list in the place of temperature must hold jebm.Experiments.")
        listed = listed if until is None else [experiment.up_to(until) for experiment in listed]
        table = ranking(kernels, lambda kernel: _calibrated(kernel, listed, **options))
    elif isinstance(forcing, str) and forcing in CO2_EXPERIMENTS:
        if temperature is None:
            raise ValueError(f"To compare kernels on {forcing}, pass the run's temperature.")
        run, shared = parsed_once(temperature), {"experiment": forcing, "until": until, **options}
        table = ranking(
            kernels, lambda kernel: cast(Calibration, emulate(run, kernel=kernel, **shared))
        )
    else:
        observed, history, reading = record_and_forcing(temperature, forcing)
        options.setdefault("uncertainty", "parameters")
        if until is None:
            first, last = observed.time.values[[0, -1]]
            until = math.floor(last - (last - first) / 6)
        table = ranking(
            kernels, lambda kernel: fit_record(observed, history, kernel, until, **options)
        )
        table.attrs["readings"] |= {"forcing": reading} if reading else {}
    table.attrs["until"] = until
    return table
