"""What all pictures share."""

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from jebm.physics.surface import Mask, embedded_land
from jebm.spaces.icosphere import unit_vectors

LATITUDES = np.linspace(-90, 90, 181)
LONGITUDES = np.linspace(-180, 180, 361)
LATITUDE_TICKS = np.arange(-90, 91, 30)


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(6.4, 4), layout="constrained")[1]


def require_single(state: object, *kinds: type) -> None:
    if not isinstance(state, kinds) or np.ndim(getattr(state, "ok", 0)):
        names = " or ".join(kind.__name__ for kind in kinds)
        given = "batch" if isinstance(state, kinds) else type(state).__name__
        raise ValueError(f"This picture shows one {names}, not a {given}.")


def draw_line(
    ax: Axes, field: Float[np.ndarray, "lat lon"], level: float, colour: str, width: float
) -> None:
    """One contour of a field on the globe, if it has it."""
    if field.min() < level < field.max():
        ax.contour(
            LONGITUDES, LATITUDES, field, [level], colors=colour, linewidths=width, linestyles="-"
        )


def draw_coasts(ax: Axes, land: Mask | None) -> None:
    """The coasts, by default the Earth's, and the axes of a map of the world."""
    shares = (land or embedded_land()).at(unit_vectors(LATITUDES[:, None], LONGITUDES[None]))
    draw_line(ax, np.asarray(shares), 0.5, "k", 0.6)
    ax.set(xlabel="Longitude (°)", ylabel="Latitude (°)", aspect="equal")
    ax.set(xticks=np.arange(-180, 181, 60), yticks=LATITUDE_TICKS)
