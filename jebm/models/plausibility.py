"""Warnings of settings that can be solved but are almost surely mistakes, above all of units."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PyTree

from jebm.core.messages import warn
from jebm.core.parameters import Scalar, is_number, is_traced
from jebm.physics.pattern import EARLIEST_DATE, PatternEffect
from jebm.solver.methods.base import Method
from jebm.solver.methods.space_time import SpaceTime
from jebm.solver.state import Variables
from jebm.solver.time_grid import TimeGrid
from jebm.spaces.base import Weight
from jebm.staging.capture import compiled, holds_user_code

if TYPE_CHECKING:
    from jebm.models.base import EnergyBalance

# No surface is this hot in °C or this cold in kelvin.
_KELVIN = 150
# In W yr m⁻² K⁻¹ the whole ocean holds about 500, and in J m⁻² K⁻¹ even land holds 10⁵.
_JOULES = 1e5
_LONGEST_SEASONAL_STEP = 0.25


def _exceeds(value: PyTree, limit: float) -> bool:
    return is_number(value) and not is_traced(value) and bool(np.asarray(value) > limit)


def warn_of_units(model: "EnergyBalance", initial: PyTree = None) -> None:
    freezing = model.shortwave.albedo.freezing_point if model.shortwave else 0
    for name, value in (("initial", initial), ("albedo.Tf", freezing)):
        if _exceeds(value, _KELVIN):
            warn(f"{name} is {value:g}, which looks like kelvin; temperatures are in °C.")
    if _exceeds(model.heat_capacity, _JOULES):
        warn("heat_capacity looks like J m⁻² K⁻¹; divide it by 3.156e7 for W yr m⁻² K⁻¹.")


def warn_of_long_step(years: float, dt: float) -> None:
    # A step of up to a year may just have been left as it was for a short run.
    if dt > max(years, 1):
        warn(f"dt is {dt:g}, so the whole run is one step; dt is in years, not seconds or days.")


def warn_of_seasons(model: "EnergyBalance", step: float) -> None:
    if step > _LONGEST_SEASONAL_STEP * model.year_length and model.has_seasons:
        warn(
            f"The insolation varies in time, and a step of {step:g} years skips its seasons; "
            f"shorten dt, or take an annual mean such as jebm.AnnualMeanInsolation()."
        )


def warn_of_dates(model: "EnergyBalance", grid: TimeGrid, method: Method | None) -> None:
    for name, process in model.processes.items():
        is_counted = grid.t0 < EARLIEST_DATE and not any(series.time for series in model.series)
        if (
            is_counted
            and isinstance(process, PatternEffect)
            and _exceeds(grid.t1 - process.since, 0)
        ):
            warn(
                f"This run reaches the calendar years in which the process {name!r} acts; if it is "
                f"no history, leave that process out."
            )
    if isinstance(method, SpaceTime):
        knots = sum(grid.t0 < time < grid.t1 for series in model.series for time in series.time)
        if knots > method.degree:
            warn(
                f"{method} cannot follow the {knots} values of the forcing in this run, and may "
                f"miss some; use a method that takes steps."
            )


@compiled
def _albedos(model: "EnergyBalance", times: Array, saved: Variables) -> Float[Array, "8 *points"]:
    def albedo(t: Scalar, variables: Variables) -> Weight:
        assert model.shortwave is not None
        return model.shortwave.albedo_at(model.equation.state(model.space, t, variables))

    return jnp.asarray(jax.vmap(albedo)(times, saved))


def warn_of_albedo(
    model: "EnergyBalance", times: Float[ArrayLike, " saved"], saved: Variables
) -> None:
    """Check the albedo. A user's own is only known in the states that were reached."""
    if (shortwave := model.shortwave) is None or is_traced((shortwave.albedo, saved)):
        return
    if holds_user_code(shortwave.albedo):
        some = np.linspace(0, np.size(times) - 1, 8).astype(int)
        states = jax.tree.map(lambda rows: np.asarray(rows)[some], (times, saved))
        values = np.asarray(_albedos(model, *states))
    else:
        values = shortwave.albedo.extremes()
    if (outside := values[np.abs(values - 0.5) > 0.5 + 1e-6]).size:
        worst = outside[np.abs(outside - 0.5).argmax()]
        warn(f"The albedo reaches {worst:.3g}; it is a share of the sunlight, between 0 and 1.")
