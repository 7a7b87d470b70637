"""`to_fair`: a global model as the parameters of FaIR's chain of ocean layers.

A kernel of n exponentials is n reservoirs that each exchange heat with the surface. FaIR, the
simple climate model, stacks its layers, each under the last. Both are linear systems with the same
response at the surface, so a change of basis turns one into the other.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import NotRequired, TypedDict

import numpy as np
from jaxtyping import Float
from scipy.linalg import hessenberg

from jebm.calibration.calibrate import Calibration
from jebm.calibration.simulation import co2_law
from jebm.calibration.store import load_stored_fit
from jebm.core.messages import warn
from jebm.core.parameters import is_number
from jebm.data.files import PathLike, write_table
from jebm.memory.kernels import Exponential
from jebm.models.base import EnergyBalance
from jebm.models.zonal import GlobalEBM
from jebm.physics.noise import RedNoise
from jebm.physics.ocean import Ocean

Layers = Float[np.ndarray, " layers"]

# Timescales whose logarithms are closer than this are one layer.
_SAME = 1e-4
# Per year. For a quicker noise, the covariance of FaIR's yearly steps is lost in rounding.
_FASTEST = 20.0
# In W m⁻²: FaIR's forcing of quadrupled CO₂ with its defaults, by the formula of Meinshausen et al.
_QUADRUPLING = 8.2624


class FairParameters(TypedDict):
    """The arguments of `fair.energy_balance_model.EnergyBalanceModel`, from the top layer down."""

    ocean_heat_capacity: Layers
    ocean_heat_transfer: Layers
    deep_ocean_efficacy: float
    forcing_4co2: float
    stochastic_run: NotRequired[bool]
    sigma_xi: NotRequired[float]
    sigma_eta: NotRequired[float]
    gamma_autocorrelation: NotRequired[float]


def _obstacle(model: EnergyBalance) -> str | None:
    """What the model has that FaIR's layers cannot stand for."""
    ocean = model.ocean_memory
    if not isinstance(model, GlobalEBM):
        return f"it is a {type(model).__name__}, not a GlobalEBM"
    if model.order is not None or model.processes:
        return "it has a fractional order or processes of its own"
    if not is_number(model.heat_capacity):
        return "its heat capacity is a function"
    if ocean is None or not ocean.coupling > 0:
        return "it has no deep ocean"
    if not isinstance(ocean.kernel, Exponential) or ocean.kernel.horizon is not None:
        return "its kernel is no sum of whole exponentials"
    return None


def _distinct_terms(ocean: Ocean) -> tuple[Layers, Layers]:
    """Each timescale, and the part of the felt uptake that has it."""
    assert isinstance(ocean.kernel, Exponential)
    timescales, shares = np.broadcast_arrays(
        np.ravel(ocean.kernel.timescale), np.ravel(ocean.kernel.amplitude)
    )
    order = [i for i in np.argsort(timescales) if shares[i] > 0]
    timescales, shares = timescales[order], shares[order] / shares.sum()
    group = np.cumsum(np.diff(np.log(timescales), prepend=-np.inf) > _SAME) - 1
    merged = np.bincount(group, shares)
    coupling = float(ocean.coupling * ocean.efficacy)
    return np.bincount(group, shares * timescales) / merged, coupling * merged


def _chain(timescales: Layers, couplings: Layers) -> tuple[Layers, Layers]:
    """The capacities and transfers of layers in series that take up what these do side by side.

    Scaled by the roots of its capacities, a chain has a symmetric tridiagonal matrix. Reflections
    that leave the surface alone bring the matrix of the layers side by side to that form.
    """
    matrix = np.diag([0, *(1 / timescales)])
    matrix[0, 1:] = matrix[1:, 0] = np.sqrt(couplings / timescales)
    chain = hessenberg(matrix)
    capacities, transfers = [1.0], [couplings.sum()]
    for rate, link in zip(np.diag(chain)[1:], np.diag(chain, -1), strict=True):
        capacities.append(transfers[-1] ** 2 / (link**2 * capacities[-1]))
        transfers.append(rate * capacities[-1] - transfers[-1])
    # The first capacity only scaled the surface, and the last transfer, through the floor, is zero.
    return np.array(capacities[1:]), np.array(transfers[:-1])


def _with_noise(parameters: FairParameters, model: EnergyBalance) -> FairParameters:
    """FaIR has white noise ξ in its top layer, and a forcing that follows F′ = −γ F + η."""
    red = [noise for noise in model.noises if isinstance(noise, RedNoise)]
    if len(red) > 1 or any(noise.pattern is not None for noise in model.noises):
        warn("FaIR has one red noise and no patterns, so the model's noise is not exported.")
    elif model.noises:
        white = (float(noise.std) for noise in model.noises if not isinstance(noise, RedNoise))
        parameters |= {"stochastic_run": True, "sigma_xi": math.hypot(*white), "sigma_eta": 0.0}
        for noise in red:
            rate = parameters["gamma_autocorrelation"] = min(1 / float(noise.timescale), _FASTEST)
            # This keeps the power at long periods, also where the rate was lowered.
            parameters["sigma_eta"] = rate * float(noise.std) * math.sqrt(2 * noise.timescale)
    return parameters


def to_fair(fitted: Calibration | EnergyBalance | PathLike) -> FairParameters:
    """A global fit as the arguments of FaIR's `EnergyBalanceModel`, which has the same warming.

    A kernel of n exponentials is a chain of n deep layers. FaIR's efficacy acts on the deepest
    exchange alone, and jebm's on all uptake. With several deep layers, FaIR's is therefore chosen
    to store the same heat in equilibrium, and its net flux differs on the way there. A fit with
    `errors="model"`, or a model whose `noise` is a list, also gives the arguments of FaIR's
    stochastic mode.

    Args:
        fitted: A fit, the folder that it was saved in, or a `GlobalEBM`.
    """
    if isinstance(fitted, Calibration):
        if not fitted.converged:
            raise ValueError("The fit did not converge, so it has no parameters for FaIR.")
        model, is_stochastic = fitted.model, any(fitted.problem.variabilities)
    elif isinstance(fitted, EnergyBalance):
        model, is_stochastic = fitted, isinstance(fitted.noise, list | tuple)
    else:
        stored = load_stored_fit(fitted)
        model, is_stochastic = stored.model, stored.is_stochastic
    if reason := _obstacle(model):
        raise ValueError(
            f"FaIR's layers cannot stand for this model, since {reason}; fit a GlobalEBM with "
            f"the kernel 'exponential', 'two-exponentials' or 'three-exponentials'."
        )
    assert isinstance(model, GlobalEBM)
    assert model.ocean_memory is not None
    capacities, transfers = _chain(*_distinct_terms(model.ocean_memory))
    # An efficacy on the last exchange leaves every temperature as it is if that exchange and the
    # last capacity are divided by it.
    deepest = capacities.sum() / float(model.ocean_memory.efficacy) - capacities[:-1].sum()
    if deepest <= 0:
        raise ValueError(
            "FaIR's layers cannot store as little heat as this model, whose efficacy is large and "
            "whose deepest layer is small; fit fewer exponentials."
        )
    efficacy = capacities[-1] / deepest
    capacities[-1], transfers[-1] = deepest, transfers[-1] / efficacy
    law = co2_law(model)
    parameters: FairParameters = {
        "ocean_heat_capacity": np.array([model.heat_capacity, *capacities], float),
        "ocean_heat_transfer": np.array([model.B, *transfers], float),
        "deep_ocean_efficacy": float(efficacy),
        "forcing_4co2": float(law.changed(concentration=4 * law.reference, time=())(0.0)),
    }
    return _with_noise(parameters, model) if is_stochastic else parameters


def _columns(parameters: FairParameters) -> dict[str, float]:
    """FaIR's runs take their forcing from its own formula, and only its ECS from `forcing_4co2`."""
    return {
        f"{key}[{layer}]" if isinstance(values, np.ndarray) else key: value
        for key, values in parameters.items()
        for layer, value in enumerate(np.atleast_1d(np.asarray(values)))
    } | {"forcing_scale[CO2]": parameters["forcing_4co2"] / _QUADRUPLING}


def write_fair_table(fits: Mapping[str, Calibration], file: Path) -> list[str]:
    """Write the file that FaIR's `override_defaults` reads, and say what it holds and lacks."""
    rows, remarks = {}, []
    for name, fit in fits.items():
        try:
            rows[name] = _columns(to_fair(fit))
        except ValueError as error:
            remarks.append(f"{name} is not exported. {error}")
    if not rows:
        # An earlier table would pass for that of these fits.
        file.unlink(missing_ok=True)
        return remarks
    write_table(rows, "config", file)
    remarks.append(f"Wrote the parameters of FaIR's layers and its scale of CO2 in {file}")
    if any(
        "ocean_heat_capacity[2]" in r and abs(r["deep_ocean_efficacy"] - 1) > 1e-9
        for r in rows.values()
    ):
        remarks.append(
            "With FaIR's default formula for CO2 they give the same warming. Its efficacy acts on "
            "its deepest layer alone, so its net flux differs, most in the first decade."
        )
    return remarks
