"""What the CF attributes of a dataset say about its times, its packing and its missing values.

xarray decodes much of the Climate and Forecast conventions. It does not decode times in months or
years, or CDO's absolute times, and it applies neither the bounds of periods nor a valid range.
"""

import re

import cftime
import numpy as np
import xarray as xr

from jebm.physics.series import fractional_year

_DAYS_BEFORE = np.cumsum([0, 31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30])


def bounds_of(dataset: xr.Dataset, name: str) -> str | None:
    """The variable with the cells' ends along an axis. Decoding may move its name."""
    bounds = (dataset[name].attrs | dataset[name].encoding).get("bounds")
    return bounds if isinstance(bounds, str) and bounds in dataset.variables else None


def _from_digits(stamps: np.ndarray, units: str) -> np.ndarray:
    """Years from CDO's absolute times, such as 185006.5 in "month as %Y%m.%f"."""
    if units.startswith("year"):
        return stamps
    if units.startswith("month"):
        year, month = np.divmod(stamps, 100)
        return year + (month - 1) / 12
    year, rest = np.divmod(stamps, 10_000)
    month, day = np.divmod(rest, 100)
    is_leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
    before = _DAYS_BEFORE[np.clip(month.astype(int) - 1, 0, 11)] + (is_leap & (month > 2))
    return year + (before + day - 1) / (365 + is_leap)


def _ends(dataset: xr.Dataset, name: str) -> np.ndarray | None:
    """The starts and the ends of the periods, where usable bounds give them."""
    axis, bounds = dataset[name], bounds_of(dataset, name)
    if bounds is None or (ends := dataset[bounds]).shape != (len(axis), 2) or ends.isnull().any():
        return None
    found = np.sort(ends.values, axis=1).T
    # The months of a climatology all span the same decades, so their bounds say nothing.
    overlapping = len(axis) > 1 and found[1].min() > found[0].max()
    alike = (ends.dtype.kind in "fiu") == (axis.dtype.kind in "fiu")
    return found if alike and not overlapping else None


def _middles(dataset: xr.Dataset, name: str) -> np.ndarray:
    """A stamp may be at the end of its period."""
    ends = _ends(dataset, name)
    return dataset[name].values if ends is None else ends[0] + (ends[1] - ends[0]) / 2


def times_of(dataset: xr.Dataset, name: str) -> tuple[np.ndarray, bool]:
    """The times as dates or plain numbers, and whether those are years from a stated origin."""
    attributes = dataset[name].attrs
    units = str(attributes.get("units", ""))
    if re.fullmatch(r"(year as %Y|month as %Y%m|day as %Y%m%d)(\.%f)?", units):
        # Digits are no scale, so they become years before the middle of the bounds is taken.
        names = filter(None, (name, bounds_of(dataset, name)))
        years = {n: dataset[n].variable.to_base_variable() for n in names}
        years = {n: v.copy(data=_from_digits(v.values, units)) for n, v in years.items()}
        return _middles(dataset.assign(years), name), True
    values = _middles(dataset, name)
    since = re.fullmatch(r"(\w+?)s? since (-?\d+)-?(\d*).*", units.strip().lower())
    if since is None:
        return values, False
    if since[1] in ("year", "month"):
        origin = int(since[2]) + (int(since[3] or 1) - 1) / 12
        return origin + values / (12 if since[1] == "month" else 1), True
    if not np.isfinite(values).all():
        raise ValueError(f"Some values of {name} are missing.")
    try:
        dates = cftime.num2date(values, units, attributes.get("calendar", "standard"))
    except OverflowError:
        raise ValueError(f"The values of {name} are too large for dates in {units!r}.") from None
    return np.atleast_1d(dates), False


def bounds_in_years(dataset: xr.Dataset, name: str) -> list[np.ndarray]:
    """The starts and the ends of the periods, if the dataset has them, or a reader gave them."""
    if {"start", "end"} <= set(dataset.coords) and dataset["start"].dims == (name,):
        return [dataset["start"].values, dataset["end"].values]
    if (ends := _ends(dataset, name)) is None:
        return []
    attributes = {key: value for key, value in dataset[name].attrs.items() if key != "bounds"}
    found = (times_of(xr.Dataset(coords={name: (name, end, attributes)}), name)[0] for end in ends)
    found = (
        end.astype("datetime64[us]").astype(object) if end.dtype.kind == "M" else end
        for end in found
    )
    return [np.array([*map(fractional_year, e)]) if e.dtype.kind == "O" else e for e in found]


def unpacked(dataset: xr.Dataset) -> xr.Dataset:
    """With packing and fill values applied, in case it was opened without."""
    raw = {"scale_factor", "add_offset", "_FillValue", "missing_value"}
    if not any(raw & variable.attrs.keys() for variable in dataset.data_vars.values()):
        return dataset
    dataset = dataset.copy()
    for name, variable in list(dataset.data_vars.items()):
        if raw & variable.attrs.keys() and not raw & variable.encoding.keys():
            alone = xr.Dataset({name: variable.variable})
            dataset[name] = xr.decode_cf(alone, decode_times=False, decode_coords=False)[name]
    return dataset


def _stated_range(field: xr.DataArray) -> tuple[float, float, np.dtype] | None:
    """The ends of the valid range, and the type in which the file states them."""
    attributes = field.attrs
    stated = np.ravel(
        attributes.get(
            "valid_range",
            [attributes[end] for end in ("valid_min", "valid_max") if end in attributes],
        )
    )
    if stated.dtype.kind == "i" and field.encoding.get("_Unsigned") == "true":
        stated = stated.view(f"u{stated.itemsize}")
    try:
        ends = stated.astype(float).tolist()
    except (TypeError, ValueError):
        return None
    if len(ends) == 1 and "valid_range" not in attributes:
        ends = [*ends, np.inf] if "valid_min" in attributes else [-np.inf, *ends]
    return (ends[0], ends[1], stated.dtype) if len(ends) == 2 else None


def _is_plausible(values: np.ndarray, valid: np.ndarray) -> bool:
    """Whether a range keeps most values, or rejects only a few flags, however often they occur."""
    rejected = values[~valid & ~np.isnan(values)]
    return len(rejected) <= valid.sum() or len(np.unique(rejected)) < len(np.unique(values[valid]))


def within_valid_range(field: xr.DataArray) -> xr.DataArray:
    """The field with NaN outside its stated range.

    CF states the range of packed data in packed units. Providers also state it in unpacked units,
    which its type then tells, or in units that the data no longer have, and then it is ignored.
    """
    if (stated := _stated_range(field)) is None:
        return field
    low, high, stated_type = stated
    values, encoding = field.values, field.encoding
    readings, is_certain = [values], False
    if {"scale_factor", "add_offset"} & encoding.keys():
        stored_type = np.dtype(encoding.get("dtype", values.dtype))
        offset, scale = encoding.get("add_offset", 0), encoding.get("scale_factor", 1)
        packed = (values.astype(float) - offset) / scale
        is_packed = stated_type.kind in "iu" or stated_type == stored_type
        if stored_type.kind in "iu":
            # Rounding recovers the stored integers, so that a value on a limit stays valid.
            packed = packed.round()
            is_certain = stated_type.kind in "iu" and stated_type.itemsize == stored_type.itemsize
            # Whole limits far beyond all that the packing can hold are packed, whatever their type.
            reach = abs(offset) + abs(scale) * 2.0 ** (8 * stored_type.itemsize)
            is_packed |= any(end.is_integer() and abs(end) > 2 * reach for end in (low, high))
            # An unpacked limit is known only to half a step of the packing.
            values = np.where(np.abs(values - low) < abs(scale) / 2, low, values)
            values = np.where(np.abs(values - high) < abs(scale) / 2, high, values)
        readings = [packed, values] if is_packed else [values, packed]
    for reading in readings:
        valid = (reading >= low) & (reading <= high)
        if (is_certain and valid.any()) or _is_plausible(reading, valid):
            return field.where(valid)
        is_certain = False
    return field
