"""Pictures of kernels, branches and sensitivities."""

import numpy as np
from matplotlib.axes import Axes

from jebm.core.parameters import POSITIVE, as_static
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.models.equilibrium import Equilibrium
from jebm.physics.ocean import OceanMemory
from jebm.physics.shortwave import IceMemory
from jebm.plot.common import axes_or_new, require_single
from jebm.studies.continuation import Branch
from jebm.studies.sensitivity import Sensitivity


def kernel(
    kernel: AbstractKernel | IceMemory | OceanMemory,
    until: float | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A kernel, or that of an `IceMemory` or `OceanMemory`, against the lags up to `until`."""
    kernel = kernel.kernel if isinstance(kernel, IceMemory | OceanMemory) else kernel
    check_kernel("kernel", kernel)
    until = as_static("until", until or kernel.horizon or kernel.lags_to_show(), POSITIVE)
    ax = axes_or_new(ax)
    label = None if label is None else label.replace("$", r"\$")
    if (lag := kernel.point_mass_lag()) is not None:
        ax.plot([lag] * 2, [0, float(kernel.mass)], marker="^", markevery=[1], label=label)
    else:
        lags = np.linspace(0, until, 801)[1:]
        ax.plot(lags, kernel(lags), label=label)
    ax.set(xlabel="Lag", ylabel="Kernel", xlim=(0, until))
    if label is not None:
        ax.legend()
    return ax


def bifurcation(branch: Branch, quantity: str = "global_mean", ax: Axes | None = None) -> Axes:
    """A branch's "global_mean" or northern "ice_edge", solid where it is stable."""
    require_single(branch, Branch)
    labels = {"global_mean": "Global mean temperature (°C)", "ice_edge": "Northern ice edge (°)"}
    if quantity not in labels:
        raise ValueError(f"quantity must be 'global_mean' or 'ice_edge', but is {quantity!r}.")

    def height(state: Branch | Equilibrium) -> np.ndarray:
        return np.asarray(
            state.global_mean if quantity == "global_mean" else state.ice_edge[..., 1]
        )

    ax, heights = axes_or_new(ax), height(branch)
    for stable, style, name in ((True, "C0-", "stable"), (False, "C0:", "unstable")):
        here = branch.stable == stable
        if here.any():
            ax.plot(
                branch.values,
                np.where(here | np.append(False, here[:-1]), heights, np.nan),
                style,
                label=name,
            )
    for points, marker, name in (
        (branch.folds, "C3o", "fold"),
        (branch.hopf_points, "C2s", "Hopf point"),
    ):
        if points:
            ax.plot(
                [float(p.value) for p in points],
                [height(p.equilibrium) for p in points],
                marker,
                label=name,
            )
    if np.ptp(heights) < 0.1:
        ax.set_ylim(heights[0] - 1, heights[0] + 1)
    ax.set_xlabel(branch.path, parse_math=False)
    ax.set_ylabel(labels[quantity])
    ax.legend()
    return ax


def sensitivity(result: Sensitivity, count: int = 12, ax: Axes | None = None) -> Axes:
    """Bars for the `count` parameters whose growth by 1% changes the output most."""
    require_single(result, Sensitivity)
    paths, changes = zip(*result.ranked()[:count][::-1], strict=True)
    ax = axes_or_new(ax)
    ax.barh(range(len(paths)), changes, color=["C3" if change > 0 else "C0" for change in changes])
    ax.set_yticks(range(len(paths)), paths, parse_math=False)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set_xlabel("Change of the output when the parameter grows by 1%")
    return ax
