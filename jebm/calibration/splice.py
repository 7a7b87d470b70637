"""A scenario of forcing joined to the history that a model was fitted to.

The two come from different sources, which differ a little in the years that they share. Joined as
they are, they would make a step, and the model would warm by that. So each part of the scenario is
shifted to go on from the same part of the history. A large shift means that the scenario is no
continuation of this history at all, which is why every shift is reported.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jebm.physics.series import AGENTS, Forcing

ByTime = Float[np.ndarray, " time"]

# The two sources are compared over a solar cycle, and their passing differences fade as fast.
_CYCLE = 11.0
# In W m⁻²: the standard error of today's forcing, within which two estimates of it should agree.
LARGE_SHIFT = 0.5


class Joined(NamedTuple):
    """A history that goes on as a scenario.

    Attributes:
        shift: What was added to the scenario for good in W m⁻², or `None` if it was not spliced.
        step: By how much the scenario as it was given is below the history where that ends.
        lacking: The parts that the history has, and the scenario does not.
        unused: The scenario's own factors, where the history's take their place.
    """

    forcing: Forcing
    shift: float | None
    step: float
    lacking: list[str]
    unused: list[str]

    def notes(self, free: Sequence[str]) -> Iterator[str]:
        if self.shift is None:
            yield f"The scenario is not shifted, and starts with a step of {-self.step:+.2f} W/m2."
        else:
            first = f", and at first by {self.step:+.2f}," * (abs(self.step - self.shift) > 0.05)
            yield (
                f"The scenario is shifted by {self.shift:+.2f} W/m2{first} to go on from the "
                f"history; splice=False (--no-splice) takes it as it is."
            )
        for name in self.unused:
            yield f"The scenario's {name} is not used, but the fit's; scale its series instead."
        for name in self.lacking:
            if f"forcing.{name}_scale" in free:
                yield (
                    f"The scenario has no {name} part, so the fitted {name} scale does not reach "
                    f"its changes, which count as the rest; give it a column named {name}."
                )


def _parts(forcing: Forcing, names: list[str], time: ByTime) -> dict[str, ByTime]:
    """The named parts at these times, and under "values" all the rest."""
    parts = {name: np.interp(time, forcing.time, getattr(forcing, name)) for name in names}
    return parts | {"values": np.interp(time, forcing.time, forcing.values) - sum(parts.values())}


def _unused(history: Forcing, scenario: Forcing) -> Iterator[str]:
    neutral = {f"{name}_scale": 1 for name in (*AGENTS, "other")}
    for name, value in (neutral | {"aerosol_drift": 0, "aerosol_asymmetry": 0}).items():
        given = getattr(scenario, name)
        is_set = given is not None and np.any(np.asarray(given) != value)
        if is_set and not np.array_equal(given, getattr(history, name)):
            yield name


def joined(history: Forcing, scenario: Forcing, end: float, splice: bool = True) -> Joined:
    """`history` up to `end`, then `scenario`, shifted so that each part goes on from there.

    The median difference of their last years stays, as a difference of baseline. The rest of the
    last year's difference fades, and so does all of the volcanic one.
    """
    times = np.array(history.time)
    past = times[times <= end]
    if scenario.span[0] > end + 0.01 or scenario.span[1] < end + 1:
        first, last = scenario.span
        raise ValueError(f"The scenario covers {first:g} to {last:g}, but must go on from {end:g}.")
    future = np.array([t for t in scenario.time if t > past[-1] + 0.01])
    shared = past[(past > past[-1] - _CYCLE) & (past >= min(scenario.time[0], past[-1]))]
    fading = np.clip(1 - (future - past[-1]) / _CYCLE, 0, 1)

    common = [name for name in history.agents if name in scenario.agents]
    lacking = [name for name in history.agents if name not in common]
    ours, theirs = _parts(history, common, shared), _parts(scenario, common, shared)
    later, shift, step = _parts(scenario, common, future), 0.0, 0.0
    for name in later:
        gap = ours[name] - theirs[name]
        lasting = 0.0 if name == "volcanic" else float(np.median(gap))
        later[name] += (lasting + (gap[-1] - lasting) * fading) * splice
        shift, step = shift + lasting, step + float(gap[-1])
    later["values"] = sum(later.values(), np.zeros(len(future)))
    # A part that the scenario lacks is already in its total. Only its rescaling needs a value.
    for name in lacking:
        last = np.asarray(getattr(history, name))[len(past) - 1]
        later[name] = last * (fading if name == "volcanic" else np.ones_like(fading))

    series = {
        n: jnp.asarray(np.append(getattr(history, n)[: len(past)], v)) for n, v in later.items()
    }
    forcing = history.changed(time=tuple(np.append(past, future).tolist()), **series)
    return Joined(
        forcing, shift if splice else None, step, lacking, list(_unused(history, scenario))
    )
