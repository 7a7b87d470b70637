"""`fit_record`: the memory, feedback and forcing scales that explain the observed record.

It is a calibration with one experiment, the Earth's history, and with the model and the priors of
`setups.record_setup` and by default the terms of `uncertainty`.
The model is balanced: its unforced state stays at the pre-industrial mean.
"""

import dataclasses

import numpy as np
import xarray as xr

from jebm.calibration.calibrate import Calibration
from jebm.calibration.design import Design
from jebm.calibration.experiment import Experiment, Heat
from jebm.calibration.setups import PREINDUSTRIAL, UNCERTAINTIES, record_setup
from jebm.calibration.uncertainty import Learned, OtherFeedback, terms
from jebm.core.paths import numbers_under, parameter, replace
from jebm.data.embedded import embedded_forcing, embedded_temperature
from jebm.data.tables.forcing import forcing_and_reading
from jebm.data.tables.sources import Source
from jebm.data.tables.temperature import read_temperature
from jebm.inference.fit import Starts
from jebm.inference.priors import JointPrior, Prior, Priors, Uniform, overridden, paths_of
from jebm.models.base import EnergyBalance
from jebm.physics.series import Forcing

_FEWEST_YEARS = 20
# The feedback of the model's ice, and how far that follows the prior of the ice's albedo.
ICE_FEEDBACK = OtherFeedback(0.33, 0.095, "albedo.ai", 0.49, 0.035 / 0.49)
_NEED_CO2 = {"forcing", "forcing.co2", "forcing.co2_scale", "forcing.other_scale"}
_TOO_NARROW = (
    "These intervals leave out the pattern effect and most of the forcing's uncertainty, so they "
    "are too narrow for the real Earth."
)
_BY_DEPTH = (
    "The ocean's heat by depth determines its timescales: use --kernel layers --heat assessed "
    '(kernel="layers", heat_content="assessed").'
)


class RecordFit(Calibration):
    """The `Calibration` of the zonal model to a record. Unforced, its `model` is at 13.8 °C."""


def record_and_forcing(
    temperature: Source | None, forcing: Forcing | Source | None
) -> tuple[xr.DataArray, Forcing, str]:
    """The record and the forcing, or else the embedded ones; and any reading of the forcing."""
    observed = embedded_temperature() if temperature is None else read_temperature(temperature)
    if forcing is None:
        return observed, embedded_forcing(), "RCMIP's ssp245, which comes with jebm (default)"
    return observed, *(
        (forcing, "") if isinstance(forcing, Forcing) else forcing_and_reading(forcing)
    )


def _within(model: EnergyBalance, priors: Priors) -> EnergyBalance:
    """The model with each start that a prior's bounds exclude moved to the nearer of them."""
    for path, prior in priors.items():
        prior = Uniform(*prior) if isinstance(prior, tuple | list) and len(prior) == 2 else prior
        if isinstance(prior, Prior):
            for number in numbers_under(model, path):
                value = np.clip(parameter(model, number)[0], prior.low, prior.high)
                model = replace(model, {number: value})
    return model


def _with_terms(
    model: EnergyBalance, defaults: Priors, learned: Learned | None
) -> tuple[EnergyBalance, Priors]:
    """The model of the full fit at the centre of its priors, and those priors."""
    model, added = terms(model, learned, ICE_FEEDBACK, PREINDUSTRIAL)
    for paths, prior in added.items():
        if isinstance(prior, JointPrior):
            model = replace(model, dict(zip(paths, np.asarray(prior.centre), strict=True)))
    return model, {**added, **overridden(defaults, added)}


def fit_record(
    temperature: Source | None = None,
    forcing: Forcing | Source | None = None,
    kernel: str = "exponential",
    until: float | None = None,
    *,
    errors: str = "ar1",
    priors: Priors | None = None,
    starts: Starts = 4,
    max_steps: int | None = None,
    progress: bool = True,
    heat_content: Heat | None = None,
    heat_share: float | None = None,
    net_flux: Source | None = None,
    memory: str = "ocean",
    feedback: str = "uniform",
    moist: bool = False,
    uncertainty: str = "full",
    learned: Learned | None = None,
) -> RecordFit:
    """Fit the zonal model to temperature anomalies, as `jebm fit` does.

    Args:
        temperature: Whatever `read_temperature` takes or gives. By default the embedded record.
        forcing: Whatever `read_forcing` takes or gives. By default the embedded forcing.
        kernel: "none", "exponential", "two-exponentials", "heavy-tail", "spline",
            "layers" for a `LayeredOcean`, or "fractional" for a fractional time derivative in place
            of the ocean.
        until: The last year to fit. Later years test the fit.
        errors: "ar1" for errors that are correlated in time and between bands, or "white".
        priors: Priors or bounds by path, which replace the defaults or free more parameters.
        starts: As in `fit`.
        max_steps: As in `fit`.
        progress: As in `fit`.
        heat_content: As in `Experiment`, such as "assessed". With "layers" that is the gain of each
            layer.
        heat_share: As in `Experiment`.
        net_flux: As in `Experiment`.
        memory: Which memory has the kernel: "ocean" or "ice". With "both" the ocean has it, and
            the ice an exponential.
        feedback: "latitude" lets the feedback differ by latitude, for a record with bands.
        moist: Diffuse moist static energy, for a record with bands.
        uncertainty: "full" adds the terms of `with_uncertainty`. "parameters" fits the model's own
            parameters and two scales of the forcing, whose intervals are too narrow for the Earth.
        learned: As in `with_uncertainty`.
    """
    observed, forcing, reading = record_and_forcing(temperature, forcing)
    if errors not in ("ar1", "white"):
        raise ValueError(f"errors must be 'ar1' or 'white', but is {errors!r}.")
    if uncertainty not in UNCERTAINTIES:
        raise ValueError(f"uncertainty must be 'full' or 'parameters', but is {uncertainty!r}.")
    if uncertainty != "full" and learned is not None:
        raise ValueError("learned is a prior of the full fit; leave it out, or uncertainty.")
    priors, is_full = priors or {}, uncertainty == "full"
    if "A" in paths_of(priors):
        raise ValueError("Anomalies say nothing of A, which is set from the others; leave it out.")
    if kernel == "layers" and isinstance(heat_content, str) and heat_content == "assessed":
        heat_content = "assessed-layers"
    history = Experiment(
        None,
        observed,
        net_flux,
        heat_content,
        errors={"temperature": errors},
        heat_share=heat_share,
        until=until,
    )
    banded = observed.sizes["band"] > 1
    if not is_full and _NEED_CO2.isdisjoint(paths_of(priors)):
        # Such a fit is then stored in the first format, which has no part for CO₂.
        forcing = forcing.without_unscaled_co2()
    model, defaults, penalty = record_setup(kernel, forcing, banded, memory, feedback, moist)
    model, free = _with_terms(model, defaults, learned) if is_full else (model, defaults)
    design = Design.of(_within(model, priors), history, overridden(free, priors), balanced=True)
    record = design.targets["temperature"]
    years = record.series.step * np.isfinite(record.training).any(axis=1).sum()
    if years < _FEWEST_YEARS:
        raise ValueError(f"A fit needs {_FEWEST_YEARS} years of data or more, but has {years:.0f}.")
    result = design.fit(penalty=penalty, starts=starts, max_steps=max_steps, progress=progress)
    remarks = [_TOO_NARROW] * (not is_full) + [_BY_DEPTH] * (
        memory != "ice" and not design.has_depths and kernel in ("exponential", "layers")
    )
    fit = RecordFit(
        result, design, kernel, tuple(remarks), not is_full, inputs={"forcing": reading}
    )
    if banded and feedback == "uniform" and fit.converged and fit.misfits:
        advice = 'A feedback that varies may fit better: --feedback latitude (feedback="latitude").'
        return dataclasses.replace(fit, remarks=(advice, *fit.remarks))
    return fit
