"""The two standard measures of warming: the climate sensitivity and the transient response."""

import jax.numpy as jnp

from jebm.core.parameters import Scalar, ScalarLike, as_scalar, default, was_given
from jebm.models.base import EnergyBalance
from jebm.models.equilibrium import find_equilibrium
from jebm.models.settled import AbstractEquilibrium
from jebm.physics.series import Forcing

# The effective radiative forcing of doubled CO₂ in the IPCC's sixth assessment, in W m⁻².
DOUBLING = 3.93
_DOUBLING = default(DOUBLING)


def doubling(model: EnergyBalance) -> ScalarLike:
    """The forcing of doubled CO₂, with the `co2_scale` of the model's forcing if that has one."""
    scale = model.forcing.co2_scale if isinstance(model.forcing, Forcing) else None
    return DOUBLING if scale is None else DOUBLING * scale


def _base_state(
    model: EnergyBalance, equilibrium: AbstractEquilibrium | None
) -> AbstractEquilibrium:
    if not isinstance(model, EnergyBalance):
        raise ValueError(
            f"model must be a ZonalEBM, GlobalEBM or SphereEBM, but is a {type(model).__name__}."
        )
    return model.equilibrium() if equilibrium is None else equilibrium


def climate_sensitivity(
    model: EnergyBalance,
    forcing: ScalarLike = _DOUBLING,
    equilibrium: AbstractEquilibrium | None = None,
) -> Scalar:
    """The equilibrium warming in kelvin for an added `forcing`, by default that of doubled CO₂.

    That default follows the `co2_scale` of the model's `Forcing`. The warming starts from
    `equilibrium`, by default `model.equilibrium()`, and includes any tipping on the way. Under a
    trace it is NaN if an equilibrium is not found.
    """
    base = _base_state(model, equilibrium)
    forcing = forcing if was_given(forcing) else doubling(model)
    dt = 0.01 if base.cycle is None else base.cycle.solution.grid.step
    warm = find_equilibrium(model, base, base.time, dt, settle=True, added=forcing)
    return jnp.where(base.ok & warm.ok, warm.global_mean - base.global_mean, jnp.nan)


def transient_response(
    model: EnergyBalance,
    forcing: ScalarLike = _DOUBLING,
    equilibrium: AbstractEquilibrium | None = None,
) -> Scalar:
    """The mean warming over years 60 to 80 of a forcing that rises steadily to `forcing` in 70.

    That is CO₂ growing by 1% a year. The arguments are those of `climate_sensitivity`.
    """
    base = _base_state(model, equilibrium)
    forcing = forcing if was_given(forcing) else doubling(model)
    return warming_on_ramp(model, forcing, base, 0.05)


def warming_on_ramp(
    model: EnergyBalance, forcing: ScalarLike, base: AbstractEquilibrium, dt: float
) -> Scalar:
    """`transient_response` with steps of `dt`, unless the `base` has seasons and so its own."""
    dt = dt if base.cycle is None else base.cycle.solution.grid.step
    ramp = model.under_constant_forcing(base.time, rate=as_scalar("forcing", forcing) / 70)
    # The twenty years are rounded to whole cycles, so that the seasons cancel.
    cycles = max(1, round(20 / model.year_length)) * model.year_length
    first, count = round((70 - cycles / 2) / dt), round(cycles / dt)
    means = ramp.run((first + count) * dt, dt, start=base.time, initial=base).global_mean
    return jnp.trapezoid(means[first:], dx=1 / count) - base.global_mean
