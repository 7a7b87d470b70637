"""Settings that can be solved but are almost surely slips, above all of units."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

from jebm.climate.insolation import is_seasonal
from jebm.parameters import is_number, is_traced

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
        warnings.warn(slip, stacklevel=4)
