"""What the CF attributes of a dataset say about its times and its missing values."""

import re

import cftime
import numpy as np
import xarray as xr


def bounds_of(dataset: xr.Dataset, name: str) -> str | None:
    """The variable with the cells' ends along an axis. Decoding may move its name."""
    bounds = (dataset[name].attrs | dataset[name].encoding).get("bounds")
    return bounds if bounds in dataset.variables else None


def _middles(dataset: xr.Dataset, name: str) -> np.ndarray:
    """The middle of each period where usable bounds give it, since a stamp may be at the end."""
    axis, bounds = dataset[name], bounds_of(dataset, name)
    if bounds is None or (ends := dataset[bounds]).shape != (len(axis), 2) or ends.isnull().any():
        return axis.values
    first, last = np.sort(ends.values, axis=1).T
    # The months of a climatology all span the same decades, so their middles say nothing.
    overlapping = len(axis) > 1 and last.min() > first.max()
    alike = (ends.dtype.kind in "fiu") == (axis.dtype.kind in "fiu")
    return first + (last - first) / 2 if alike and not overlapping else axis.values


def times_of(dataset: xr.Dataset, name: str) -> tuple[np.ndarray, bool]:
    """The times as dates or plain numbers, and whether those are years from a stated origin."""
    values, attributes = _middles(dataset, name), dataset[name].attrs
    units = str(attributes.get("units", ""))
    since = re.fullmatch(r"(\w+?)s? since (-?\d+)-?(\d*).*", units.strip().lower())
    if since is None:
        return values, False
    if since[1] in ("year", "month"):
        origin = int(since[2]) + (int(since[3] or 1) - 1) / 12
        return origin + values / (12 if since[1] == "month" else 1), True
    dates = cftime.num2date(values, units, attributes.get("calendar", "standard"))
    return np.atleast_1d(dates), False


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
