"""A scenario joined to the forcing of the past, without a step."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jebm.physics.series import Forcing

Series = Float[np.ndarray, " time"]

# The two sources are compared over a solar cycle, and their passing differences fade as fast.
_CYCLE = 11.0


def _parts(forcing: Forcing, names: list[str], time: Series) -> dict[str, Series]:
    """The named parts at these times, and under "values" all the rest."""
    parts = {name: np.interp(time, forcing.time, getattr(forcing, name)) for name in names}
    return parts | {"values": np.interp(time, forcing.time, forcing.values) - sum(parts.values())}


def joined(history: Forcing, scenario: Forcing, end: float) -> Forcing:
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

    own = [name for name in ("aerosol", "volcanic") if getattr(history, name) is not None]
    common = [name for name in own if getattr(scenario, name) is not None]
    ours, theirs = _parts(history, common, shared), _parts(scenario, common, shared)
    later = _parts(scenario, common, future)
    for name in later:
        gap = ours[name] - theirs[name]
        lasting = 0.0 if name == "volcanic" else np.median(gap)
        later[name] += lasting + (gap[-1] - lasting) * fading
    later["values"] = sum(later.values(), np.zeros(len(future)))
    # A part that the scenario lacks is already in its total. Only its rescaling needs a value.
    for name in set(own) - set(common):
        last = np.asarray(getattr(history, name))[len(past) - 1]
        later[name] = last * (fading if name == "volcanic" else np.ones_like(fading))

    series = {
        n: jnp.asarray(np.append(getattr(history, n)[: len(past)], v)) for n, v in later.items()
    }
    return history.changed(time=tuple(np.append(past, future).tolist()), **series)
