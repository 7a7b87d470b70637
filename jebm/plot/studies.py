"""Pictures of kernels, branches and sensitivities."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm

from jebm.core.parameters import POSITIVE, as_count, as_static
from jebm.memory.base import AbstractKernel, check_kernel
from jebm.models.equilibrium import Equilibrium
from jebm.physics.ocean import OceanMemory
from jebm.physics.shortwave import IceMemory
from jebm.physics.surface import Mask
from jebm.plot.common import LATITUDE_TICKS, axes_or_new, draw_coasts, require_single
from jebm.studies.branch import Branch
from jebm.studies.sensitivity import Sensitivity
from jebm.studies.variance import GlobalSensitivity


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
    """A branch's "global_mean" or northern "ice_edge", solid where stable, with its `others`."""
    require_single(branch, Branch)
    labels = {"global_mean": "Global mean temperature (°C)", "ice_edge": "Northern ice edge (°)"}
    if quantity not in labels:
        raise ValueError(f"quantity must be 'global_mean' or 'ice_edge', but is {quantity!r}.")

    def height(state: Branch | Equilibrium) -> np.ndarray:
        return np.asarray(
            state.global_mean if quantity == "global_mean" else state.ice_edge[..., 1]
        )

    def joined(parts: list[np.ndarray]) -> np.ndarray:
        """One line with a gap between the branches."""
        return np.concatenate([np.append(part, np.nan) for part in parts])[:-1]

    ax, branches = axes_or_new(ax), (branch, *branch.others)
    values, heights = joined([b.values for b in branches]), joined([height(b) for b in branches])
    for stable, style, name in ((True, "C0-", "stable"), (False, "C0:", "unstable")):
        here = joined([b.stable for b in branches]) == stable
        if here.any():
            shown = np.where(here | np.append(False, here[:-1]), heights, np.nan)
            ax.plot(values, shown, style, label=name)
    for points, marker, name in (
        ([fold for b in branches for fold in b.folds], "C3o", "fold"),
        ([hopf for b in branches for hopf in b.hopf_points], "C2s", "Hopf point"),
    ):
        if points:
            ax.plot(
                [float(p.value) for p in points],
                [height(p.equilibrium) for p in points],
                marker,
                label=name,
            )
    if np.nanmax(heights) - np.nanmin(heights) < 0.1:
        ax.set_ylim(heights[0] - 1, heights[0] + 1)
    ax.set_xlabel(branch.path, parse_math=False)
    ax.set_ylabel(labels[quantity])
    ax.legend()
    return ax


def sensitivity(
    result: Sensitivity | GlobalSensitivity, count: int = 12, ax: Axes | None = None
) -> Axes:
    """Bars for the `count` leading parameters: their shares of the variance, or effects of 1%."""
    if not isinstance(result, GlobalSensitivity):
        require_single(result, Sensitivity)
    paths, sizes = zip(*result.ranked()[: as_count("count", count)][::-1], strict=True)
    ax, rows, label = axes_or_new(ax), np.arange(len(paths)), "Share of the output's variance"
    if isinstance(result, GlobalSensitivity):
        columns = result.columns()
        height = 0.8 / len(columns)
        for index, (name, figures) in enumerate(columns.items()):
            values, errors = ([figure[path] for path in paths] for figure in figures)
            ax.barh(rows + 0.4 - (index + 0.5) * height, values, height, xerr=errors, label=name)
        ax.legend()
    else:
        ax.barh(rows, sizes, color=["C3" if size > 0 else "C0" for size in sizes])
        if result.std is None:
            label = "Change of the output when the parameter grows by 1%"
    ax.set_yticks(rows, paths, parse_math=False)
    ax.axvline(0, color="k", linewidth=0.8)
    ax.set_xlabel(label)
    return ax


def sensitivity_map(
    field: xr.DataArray, land: xr.DataArray | None = None, ax: Axes | None = None
) -> Axes:
    """A `sensitivity_map`: over latitude, over year and latitude, or on the globe with coasts.

    The coasts are the Earth's, or those of the field `land`.
    """
    require_single(field, xr.DataArray)
    across = [str(axis) for axis in field.dims if axis != "lat"]
    if "lat" not in field.dims or across not in ([], ["lon"], ["year"]):
        raise ValueError(
            f"A map must be over lat, and lon or year, but its axes are {field.dims}; select from "
            f'the others or add them up, as in field.sel(year=2000) or field.sum("year").'
        )
    ax, label = axes_or_new(ax), str(field.attrs.get("long_name", "")).replace("$", r"\$")
    year = f" in {field.year.item()}" if "year" in field.coords and not field.year.ndim else ""
    ax.set_title(str(field.attrs.get("kind", "")).capitalize() + year, parse_math=False)
    if not across:
        ax.plot(field.lat, field)
        ax.set(xlabel="Latitude (°)", ylabel=label, xlim=(-90, 90), xticks=LATITUDE_TICKS)
        return ax
    if across == ["lon"]:
        field = field.assign_coords(lon=(field.lon + 180) % 360 - 180).drop_duplicates("lon")
    field = field.sortby(["lat", *across]).transpose("lat", ...)
    # A map of one sign would leave half of a diverging scale unused.
    signed = min(field.max(), -field.min()) > 0.02 * abs(field).max()
    colours = "RdBu_r" if signed else "Reds" if field.mean() > 0 else "Blues_r"
    norm = CenteredNorm() if signed else None
    mesh = ax.pcolormesh(
        field[across[0]], field.lat, field, cmap=colours, norm=norm, rasterized=True
    )
    ax.figure.colorbar(mesh, ax=ax, label=label)
    if across == ["lon"]:
        draw_coasts(ax, Mask.of("land", land))
    else:
        ax.set(xlabel="Year of the change", ylabel="Latitude (°)", yticks=LATITUDE_TICKS)
    return ax
