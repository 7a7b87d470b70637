"""What all pictures share."""

import numpy as np
from matplotlib.axes import Axes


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
