"""What the CF attributes of a dataset say about its times and its missing values."""

import re

import cftime
import numpy as np
import xarray as xr


def bounds_of(dataset: xr.Dataset, name: str) -> str | None:
    """The variable with the cells' ends along an axis. Decoding may move its name."""
    bounds = (dataset[name].attrs | dataset[name].encoding).get("bounds")
    return bounds if bounds in dataset.variables else None


def times_of(dataset: xr.Dataset, name: str, share: float = 0.5) -> tuple[np.ndarray, bool]:
    """The times as dates or plain numbers, and whether those are years from a stated origin.

    Where the periods have bounds, each time lies this `share` of the way through its own, since
    its stamp may be at the very end.
    """
    axis, bounds = dataset[name], bounds_of(dataset, name)
    values = axis.values
    if bounds is not None and _is_number(dataset[bounds]) == _is_number(axis):
        first, last = np.sort(dataset[bounds].transpose(name, ...).values, axis=1).T
        values = first + (last - first) * share
    units = str(axis.attrs.get("units", ""))
    since = re.fullmatch(r"(\w+?)s? since (-?\d+)-?(\d*).*", units.strip().lower())
    if since is None:
        return values, False
    if since[1] in ("year", "month"):
        origin = int(since[2]) + (int(since[3] or 1) - 1) / 12
        return origin + values / (12 if since[1] == "month" else 1), True
    return np.atleast_1d(
        cftime.num2date(values, units, axis.attrs.get("calendar", "standard"))
    ), False


def _is_number(values: xr.DataArray) -> bool:
    return values.dtype.kind in "fiu"


def within_valid_range(field: xr.DataArray) -> xr.DataArray:
    """The field with NaN outside its stated range.

    Providers also state ranges in packed or in other units. One that rejects most values is such.
    """
    low, high = field.attrs.get("valid_min", -np.inf), field.attrs.get("valid_max", np.inf)
    try:
        low, high = np.asarray(field.attrs.get("valid_range", (low, high)), float)
    except (TypeError, ValueError):
        return field
    valid = (field >= low) & (field <= high)
    packed = {"scale_factor", "add_offset"} & field.encoding.keys()
    return field if packed or 2 * valid.sum() < field.count() else field.where(valid)
