"""Settings that can be solved but are almost surely mistakes, above all of units."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jebm.core.parameters import is_number, is_traced
from jebm.core.tracing import compiled, holds_user_code
from jebm.core.warn import warn
from jebm.physics.insolation import is_seasonal

# No surface is this hot in °C or this cold in kelvin.
_KELVIN = 150
# In W yr m⁻² K⁻¹ the whole ocean holds about 500, and in J m⁻² K⁻¹ even land holds 10⁵.
_JOULES = 1e5
_LONGEST_SEASONAL_STEP = 0.25


def _exceeds(value: Any, limit: float) -> bool:
    return is_number(value) and not is_traced(value) and bool(np.asarray(value) > limit)


def _slips(model: Any, initial: Any, step: float) -> Iterator[str]:
    for name, value in (("initial", initial), ("albedo.Tf", getattr(model.albedo, "Tf", 0))):
        if _exceeds(value, _KELVIN):
            yield f"{name} is {float(value):g}, which looks like kelvin; temperatures are in °C."
    if _exceeds(model.heat_capacity, _JOULES):
        yield "heat_capacity looks like J m⁻² K⁻¹; divide it by 3.156e7 for W yr m⁻² K⁻¹."
    if step > _LONGEST_SEASONAL_STEP and is_seasonal(model.insolation):
        yield (
            f"The insolation varies in time, and a step of {step:g} years skips its seasons; "
            f"shorten dt, or take an annual mean such as jebm.AnnualMeanInsolation()."
        )


def warn_of_slips(model: Any, initial: Any, step: float) -> None:
    for slip in _slips(model, initial, step):
        warn(slip)


@compiled
def _albedos(model: Any, rows: Float[Array, "saved size"]) -> Float[Array, "8 *points"]:
    some = rows[np.linspace(0, len(rows) - 1, 8).astype(int)]
    return jax.vmap(model.albedo_values)(some)


def warn_of_albedo(model: Any, rows: Float[Array, "saved size"]) -> None:
    """Check the albedo. A user's own is only known at the temperatures that were reached."""
    if is_traced((model.albedo, rows)):
        return
    if holds_user_code(model.albedo):
        values = np.asarray(_albedos(model, rows))
    elif hasattr(model.albedo, "extremes"):
        values = model.albedo.extremes()
    else:
        return
    if (outside := values[np.abs(values - 0.5) > 0.5 + 1e-6]).size:
        worst = outside[np.abs(outside - 0.5).argmax()]
        warn(f"The albedo reaches {worst:.3g}; it is a share of the sunlight, between 0 and 1.")
