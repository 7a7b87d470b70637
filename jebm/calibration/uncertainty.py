"""What a fit to the historical record must allow for, beside the errors of its data.

A fit of a model's own parameters takes the forcing as known and the feedback as constant. In worlds
whose truth is known, its intervals then miss half the time. `with_uncertainty` adds what is missing
as ordinary parts, processes and priors: a scale for each agent of the forcing, a drift of the
aerosols' scale, a pattern effect, and a joint prior that `learn_prior` takes from coupled models.

An emulator has the opposite trouble: its own run fixes it closely, but it is off in any other
experiment. `Unseen` is that error. docs/intervals.md has the reasons for all sizes, and the test.
"""

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import numpy as np
import pandas as pd
from jaxtyping import PyTree

from jebm.core.parameters import as_array, as_scalar
from jebm.core.paths import numbers_under, parameters, split_index
from jebm.data.embedded import RECORDS
from jebm.inference.priors import (
    Free,
    MultivariateLogNormal,
    Normal,
    Priors,
    as_priors,
    overridden,
    paths_of,
)
from jebm.memory.kernels import Exponential
from jebm.models.base import EnergyBalance
from jebm.models.responses import DOUBLING, climate_sensitivity
from jebm.models.zonal import GlobalEBM
from jebm.physics.pattern import PatternEffect
from jebm.physics.series import CO2Forcing, Forcing

if TYPE_CHECKING:
    from jebm.calibration.calibrate import Calibration

Model = TypeVar("Model", bound=EnergyBalance)
# One joint prior under its tuple of paths, in which B is the net feedback.
Learned = dict[tuple[str, ...], MultivariateLogNormal]

DRIFT, PATTERN = "forcing.aerosol_drift", "processes.pattern.strength"
# These three mean something else beside any other ocean than one deep layer.
_TWO_LAYERS = ("heat_capacity", "ocean_memory.coupling", "ocean_memory.kernel.timescale")
LEARNED_PATHS = ("B", *_TWO_LAYERS, "ocean_memory.efficacy", "forcing.co2_scale")
# The standard deviations of the scales, from the assessed ranges of the forcing. That of a total
# is for a rest that holds the aerosols.
_AEROSOL, _VOLCANIC, _OTHER, _TOTAL = 0.36, 0.3, 0.12, 0.17
_DRIFT, _DRIFT_MODES = 0.2, 8
# In W m⁻² K⁻¹: the mean of the pattern effect, and also its standard deviation.
_PATTERN = 0.25


def _has_two_layers(model: EnergyBalance) -> bool:
    kernel = model.ocean_memory and model.ocean_memory.kernel
    return isinstance(kernel, Exponential) and kernel.timescale.size == 1 and model.order is None


def two_layer_numbers(emulator: "Calibration") -> list[float]:
    """An emulator's values at `LEARNED_PATHS`."""
    model: PyTree = getattr(emulator, "model", None)
    is_emulator = isinstance(model, GlobalEBM) and isinstance(model.forcing, CO2Forcing)
    if not (is_emulator and _has_two_layers(model)):
        raise ValueError('emulators must be a list of fits by emulate(kernel="exponential").')
    if not emulator.converged or "ocean_memory.efficacy" not in emulator.result.values:
        raise ValueError("Each emulator must have converged, and have been fitted to a net flux.")
    scale = model.forcing.coefficient * math.log(2) / DOUBLING
    values = parameters(model) | {"forcing.co2_scale": scale}
    return [np.asarray(values[path]).item() for path in LEARNED_PATHS]


def learn_prior(emulators: Sequence["Calibration"]) -> Learned:
    """The joint log-normal prior of emulators' numbers, for `with_uncertainty` or `fit_record`.

    It is a dict with one entry, whose key is the tuple of the paths: the feedback, the capacity,
    the ocean's coupling, timescale and efficacy, and the scale of CO₂.

    Args:
        emulators: Seven or more fits by `emulate(kernel="exponential")`, one for each model.
    """
    listed = emulators if isinstance(emulators, Sequence) else [emulators]
    logarithms = np.log([two_layer_numbers(emulator) for emulator in listed])
    if len(np.unique(logarithms, axis=0)) <= (size := len(LEARNED_PATHS)):
        raise ValueError(f"A joint prior of {size} numbers needs over {size} different emulators.")
    median, covariance = np.exp(logarithms.mean(axis=0)), np.cov(logarithms.T)
    return {LEARNED_PATHS: MultivariateLogNormal(median, covariance)}


def _joint(learned: Learned | None) -> tuple[list[str], np.ndarray, np.ndarray]:
    """The paths, medians and covariance of that prior, or else of the one that comes with jebm."""
    if learned is None:
        table = pd.read_csv(RECORDS / "prior.csv", index_col="path")
        median = table.pop("median")
        return list(table.index), median.to_numpy(copy=True), table.to_numpy()
    key, prior = next(iter(learned.items())) if isinstance(learned, dict) and learned else (0, 0)
    if key != LEARNED_PATHS or len(learned) > 1 or not isinstance(prior, MultivariateLogNormal):
        raise ValueError("learned must be what jebm.learn_prior returns.")
    return list(LEARNED_PATHS), np.array(prior.median, float), np.array(prior.covariance, float)


class OtherFeedback(NamedTuple):
    """B less the net feedback, in W m⁻² K⁻¹, which in a model with ice is the feedback of that.

    Attributes:
        spread: Its standard deviation, which comes from the prior of the number at `path`.
        median: That number's, and `log_std` the standard deviation of its logarithm.
    """

    mean: float
    spread: float = 0.0
    path: str = ""
    median: float = 1.0
    log_std: float = 1.0


def _joint_prior(model: EnergyBalance, learned: Learned | None, other: OtherFeedback) -> Priors:
    """The learned prior for the numbers that this model has, with B in place of the net feedback.

    B is the sum of the two feedbacks. It is taken as log-normal too, to first order.
    """
    paths, median, covariance = _joint(learned)
    paths, median = [*paths, other.path], np.append(median, other.median)
    covariance = np.pad(covariance, (0, 1))
    covariance[-1, -1] = other.log_std**2
    slopes, net = np.eye(len(paths)), median[0]
    median[0] = max(net + other.mean, net / 10)
    slopes[0, [0, -1]] = np.array([net, other.spread / other.log_std]) / median[0]
    covariance = slopes @ covariance @ slopes.T

    own = {path for path, value in parameters(model).items() if np.size(value) == 1}
    own -= set(() if _has_two_layers(model) else _TWO_LAYERS)
    kept = [index for index, path in enumerate(paths) if path in own]
    if not kept:
        return {}
    prior = MultivariateLogNormal(median[kept], covariance[np.ix_(kept, kept)])
    return {tuple(paths[index] for index in kept): prior}


def terms(
    model: Model, learned: Learned | None, other: OtherFeedback, reference: float | None
) -> tuple[Model, Priors]:
    """The model with all the terms, and their priors. `reference` is as in `PatternEffect`."""
    forcing = model.forcing
    priors: dict[PyTree, PyTree] = dict(_joint_prior(model, learned, other))
    if forcing.aerosol is not None:
        if forcing.aerosol_drift is None:
            forcing = forcing.changed(aerosol_drift=as_array("drift", np.zeros(_DRIFT_MODES)))
        priors["forcing.aerosol_scale"] = Normal(1, _AEROSOL)
        # One by one, so that each of the default fit's `values` is a plain number.
        priors |= {f"{DRIFT}[{i}]": Normal(0, _DRIFT) for i in range(len(forcing.aerosol_drift))}
    if forcing.volcanic is not None:
        priors["forcing.volcanic_scale"] = Normal(1, _VOLCANIC)
    if forcing.other_scale is None:
        forcing = forcing.changed(other_scale=as_scalar("other_scale", 1))
    priors["forcing.other_scale"] = Normal(1, _TOTAL if forcing.aerosol is None else _OTHER)
    own = list(patterns_of(model))
    if "pattern" in model.processes and not own:
        raise ValueError('The process "pattern" is no jebm.PatternEffect; give it another name.')
    added = {} if own else {"pattern": PatternEffect(_PATTERN, reference)}
    priors[f"processes.{own[0]}.strength" if own else PATTERN] = Normal(_PATTERN, _PATTERN)
    return model.changed(forcing=forcing, processes=model.processes | added), priors


def with_uncertainty(
    model: Model, free: Free = (), *, learned: Learned | None = None
) -> tuple[Model, dict[PyTree, PyTree]]:
    """The `model` and `free` for `calibrate`, with the terms that `jebm fit` adds by default.

    Each agent of the forcing gets an uncertain scale, the aerosols' scale drifts, and a
    `PatternEffect` joins the processes. The feedback, the scale of CO₂ and the ocean's efficacy get
    a joint prior from coupled models. With one exponential for the ocean, so do its timescale, its
    coupling and the heat capacity. B's prior is raised by the model's other feedbacks, such as that
    of its ice, as they are at its present values.

    Args:
        model: Its forcing must be the history, as a `Forcing`.
        free: Further numbers to fit, as in `fit`. A prior here replaces the one that is added.
        learned: From `learn_prior`, in place of the prior that comes with jebm.
    """
    if not (isinstance(model, EnergyBalance) and isinstance(model.forcing, Forcing)):
        raise ValueError(
            "with_uncertainty needs a climate model with the history as its forcing, such as "
            "jebm.GlobalEBM(forcing=jebm.embedded_forcing())."
        )
    other, reference = 0.0, None
    if not isinstance(model, GlobalEBM) or model.processes:
        unforced = model.changed(forcing=as_scalar("forcing", 0), noise=None, order=None)
        base = unforced.equilibrium(time=model.first_time(None))
        reference = None if model.of_anomalies else float(base.global_mean)
        if (B := parameters(model).get("B")) is not None and np.size(B) == 1:
            other = float(B - DOUBLING / climate_sensitivity(unforced, equilibrium=base))
    model, priors = terms(model, learned, OtherFeedback(other), reference)
    # A path without a prior frees its numbers, and leaves them any prior that was added.
    added = {name for path in paths_of(priors) for name in (path, split_index(path)[0])}
    given: dict[PyTree, PyTree] = {}
    for path, prior in as_priors(free).items():
        if prior is None and isinstance(path, str):
            given |= dict.fromkeys(n for n in numbers_under(model, path) if n not in added)
    given |= {path: prior for path, prior in as_priors(free).items() if prior is not None}
    return model, overridden(priors, given)


def patterns_of(model: EnergyBalance) -> dict[str, PatternEffect]:
    return {name: p for name, p in model.processes.items() if isinstance(p, PatternEffect)}


def has_pattern(model: EnergyBalance) -> bool:
    return bool(patterns_of(model))


def assumptions(
    model: EnergyBalance, paths: Sequence[str], last: float, by_depth: bool
) -> Iterator[str]:
    """Sentences on what a fit with these free paths, of a record up to `last`, cannot allow for."""
    if any(last <= float(pattern.since) for pattern in patterns_of(model).values()):
        yield (
            f"The record ends in the year {last:.0f}, before the pattern effect and the aerosols' "
            f"drift begin, so the intervals are too narrow; count its years as the calendar does."
        )
    if by_depth and any(path.startswith("ocean_memory.timescales") for path in paths):
        yield (
            "Heat by depth fixes each layer's rate of uptake. Its timescale is its capacity over "
            "that rate, so it scales with the efficiency, and it assumes that each layer is fed "
            "from the surface, by a circulation that does not change."
        )
    yield from lacking_parts(model, paths)


def lacking_parts(model: EnergyBalance, paths: Sequence[str]) -> Iterator[str]:
    """Sentences on the uncertainty that a forcing without some of its parts cannot carry."""
    if "forcing.other_scale" not in paths:
        return
    if not model.forcing.agents:
        yield (
            "The forcing has only a total, so it gets one scale, and the intervals are too narrow; "
            "give it columns for co2, aerosol and volcanic."
        )
    elif model.forcing.aerosol is None:
        yield "The forcing has no aerosol part, so the intervals leave out most of its uncertainty."
    if model.forcing.co2 is None:
        yield f"The forcing has no CO2 part, so that of a doubling is held at {DOUBLING} W/m2."


class Unseen(NamedTuple):
    """The error of emulators in experiments other than the one that they have `seen`.

    Attributes:
        co2: The mean and the standard deviation of the logarithm of the true warming over the
            emulator's, in another experiment with CO₂ alone.
        scenario: The same under any other forcing.
    """

    seen: str
    co2: tuple[float, float]
    scenario: tuple[float, float]

    def under(self, forcing: PyTree) -> tuple[float, float]:
        if not isinstance(forcing, str):
            return self.scenario
        return (0.0, 0.0) if forcing == self.seen else self.co2

    def note(self, subject: str, error: tuple[float, float]) -> str:
        return (
            f"{subject} the error of emulators of {self.seen} in what they did not see: other "
            f"coupled models warm {math.exp(error[0]):.2f} times as much as theirs, give or take "
            f"{error[1]:.0%}."
        )
