"""The profile likelihood of one fitted number.

A profile holds that number at a series of values on each side of its optimum and refits the others,
so it follows a posterior that is not normal.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jebm.core.display import Displayed
from jebm.inference.objective import Datasets, Forward
from jebm.inference.search import Optimum, levenberg_marquardt

# On each side of a profile.
_MOST_POINTS = 25


class _Curve(NamedTuple):
    values: Float[np.ndarray, " points"]
    deviance: Float[np.ndarray, " points"]
    interval: tuple[float, float]


class Profile(_Curve, Displayed):
    """`deviance` is twice the rise in minus the log posterior, with the noise held as fitted.

    An end of `interval` is the parameter's bound, or infinite, if the deviance never gets there.
    """

    __slots__ = ()


def _walk(
    forward: Forward, datasets: Datasets, best: Optimum, index: int, step: float, width: float
) -> tuple[list[float], list[float]]:
    """Coordinates on one side of the optimum, and the root of the deviance there, up to `width`."""
    moving = jnp.arange(len(best.z)) != index
    points, heights, current = [float(best.z[index])], [0.0], best
    for _ in range(_MOST_POINTS):
        z = jnp.asarray(current.z).at[index].add(step)
        start = current._replace(z=z, at=forward.linearize(z), steps=jnp.zeros((), int))
        refitted = levenberg_marquardt(forward, datasets, start, 200, lambda *_: None, moving)
        height = float(np.sqrt(np.maximum(2 * (refitted.cost - best.cost), 0)))
        # Each point should rise by between a tenth and a half of the way.
        if not height - heights[-1] < width / 2:
            step /= 4
            continue
        if height - heights[-1] < width / 10:
            step *= 2
        current = refitted
        points.append(float(z[index]))
        heights.append(height)
        if height > width or (
            forward.coordinates.bounded[index] and abs(points[-1] - points[0]) > 50
        ):
            break
    return points, heights


def profile(
    forward: Forward, datasets: Datasets, best: Optimum, index: int, spread: float, width: float
) -> Profile:
    """The profile of one coordinate, out to where the root of the deviance reaches `width`."""

    def values(points: list[float]) -> np.ndarray:
        zs = jnp.tile(best.z, (len(points), 1)).at[:, index].set(jnp.array(points))
        return np.asarray(jax.vmap(forward.coordinates.values)(zs)[:, index])

    # An unbounded coordinate may be of any size, if it started at zero or far from its optimum.
    longest = 1.0 if forward.coordinates.bounded[index] else max(1.0, abs(float(best.z[index])))
    if np.isfinite(spread) and not forward.coordinates.chart.sized[index]:
        longest = longest if forward.coordinates.bounded[index] else np.inf
    sides, ends = [], []
    for sign, bounds in zip((-1, 1), forward.coordinates.bounds, strict=True):
        step = sign * min(spread * width / 4, longest)
        points, heights = _walk(forward, datasets, best, index, step, width)
        side = values(points)
        reached = heights[-1] > width
        ends.append(float(np.interp(width, heights[-2:], side[-2:]) if reached else bounds[index]))
        sides.append(np.stack([side, np.square(heights)]))
    curve = np.hstack([sides[0][:, :0:-1], sides[1]])
    return Profile(curve[0], curve[1], (ends[0], ends[1]))
