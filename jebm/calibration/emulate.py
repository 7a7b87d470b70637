"""`emulate`: a global model that stands in for a coupled one."""

from collections.abc import Mapping, Sequence
from typing import TypeGuard

import jax.numpy as jnp

from jebm.calibration.calibrate import Calibration, solved
from jebm.calibration.coupled import CoupledRun, coupled_run
from jebm.calibration.families import Setup, with_family
from jebm.calibration.observations import Observed
from jebm.calibration.problem import Problem
from jebm.calibration.simulation import CO2_EXPERIMENTS
from jebm.core.parameters import as_count, is_number
from jebm.inference.fit import Starts
from jebm.inference.priors import LogNormal, Prior
from jebm.models.zonal import GlobalEBM
from jebm.physics.series import CO2Forcing

# With this, a quadrupling has 2.09 times the forcing of a doubling, as in the line-by-line
# calculations of Etminan et al., "Radiative forcing of carbon dioxide, methane, and nitrous oxide".
CURVATURE = 0.046
_FEWEST_FITTED = 10
# Running so many years in vain costs as much as compiling another program.
_MOST_FILLED = 2000
_NO_FLUX = (
    "No net flux was fitted, so the efficacy is held at 1, and only the prior tells the forcing "
    "from the feedback."
)


def _setup(kernel: str, with_flux: bool, given: Mapping[str, Prior]) -> Setup:
    """The priors are wide, since coupled models differ more than estimates of the Earth do."""
    # A mixed layer of 75 m under 70% of the surface, and the assessed feedback and forcing.
    model = GlobalEBM(B=1.2, heat_capacity=7, forcing=CO2Forcing(280, curvature=CURVATURE))
    priors: dict[str, Prior] = {
        "B": LogNormal(1.2, 0.5),
        "heat_capacity": LogNormal(7, 0.7),
        "forcing.coefficient": LogNormal(5.35, 0.3),
    }
    family = with_family(model, kernel)
    for path, prior in family.priors.items():
        priors[path] = prior
        if isinstance(prior, LogNormal):
            priors[path] = prior.changed(log_std=jnp.maximum(prior.log_std, 1))
    if with_flux and family.model.ocean_memory is not None:
        priors["ocean_memory.efficacy"] = LogNormal(1, 0.3)
    return family._replace(priors=priors | dict(given))


def _are_runs(given: object) -> TypeGuard[list[Observed]]:
    """Whether it is a list of files or series, and not one series as a list of numbers."""
    return isinstance(given, list | tuple) and not any(map(is_number, given))


def _runs(temperature: object, net_flux: object, experiment: str) -> list[CoupledRun]:
    if not _are_runs(temperature):
        temperature, net_flux = [temperature], [net_flux]
    elif net_flux is None:
        net_flux = [None] * len(temperature)
    if not (
        _are_runs(temperature) and _are_runs(net_flux) and 0 < len(net_flux) == len(temperature)
    ):
        raise ValueError("Give one temperature or more, and no net flux or one for each of them.")
    return [coupled_run(a, b, experiment) for a, b in zip(temperature, net_flux, strict=True)]


def _shared_lengths(lengths: list[int]) -> list[int]:
    """How far each run is filled with missing values, so that all are the same program."""
    shared, length = {}, max(lengths)
    for own in sorted(lengths, reverse=True):
        shared[own] = length = length if length - own <= _MOST_FILLED else own
    return [shared[own] for own in lengths]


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
) -> Calibration | list[Calibration]:
    """Fit the kernel, feedback, forcing and efficacy of a `GlobalEBM` to a coupled model's run.

    The data are changes from the control run. Their first row is the run's first year, whatever
    its label. A list of runs gives a list of fits, which share one compiled program unless
    their lengths differ by millennia.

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
    """
    if not isinstance(experiment, str) or experiment not in CO2_EXPERIMENTS:
        raise ValueError(
            f"experiment must be one of {', '.join(CO2_EXPERIMENTS)}, but is {experiment!r}; "
            f"jebm.calibrate takes any other forcing."
        )
    until = None if until is None else as_count("until", until, _FEWEST_FITTED)
    runs = _runs(temperature, net_flux, experiment)
    lengths = [len(run.temperature) for run in runs]
    if until is not None and until >= max(lengths):
        raise ValueError(f"until={until} holds nothing out of a run of {max(lengths)} years.")

    fits = []
    for run, years, filled in zip(runs, lengths, _shared_lengths(lengths), strict=True):
        model, free, penalty = _setup(kernel, run.net_flux is not None, priors or {})
        padded, problem = (
            Problem.of(model, run.experiment(experiment, until, n), free) for n in (filled, years)
        )
        result = solved(padded, free, penalty, starts, max_steps, progress)
        fits.append(Calibration(result, problem, kernel, (_NO_FLUX,) * (run.net_flux is None)))
    return fits if _are_runs(temperature) else fits[0]
