"""Time stamps as fractional years."""

import datetime

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

Years = Float[np.ndarray, " time"]

_MONTHLY = (0.06, 0.11)


def mid_periods(stamps: Years) -> Years:
    """The middle of the month or the year that each stamp falls in. Other stamps are kept."""
    gaps = np.diff(np.unique(stamps))
    step = gaps.min() if len(gaps) else 1.0
    if _MONTHLY[0] < step < _MONTHLY[1]:
        # Stamps stand at the start or in the middle of their months, and may be rounded down.
        return (np.floor(12 * stamps + 0.25) + 0.5) / 12
    if abs(step - 1) < 0.01 or (stamps == np.round(stamps)).all():
        return np.floor(stamps + 0.01) + 0.5
    return stamps


def _fractional_year(date: datetime.datetime) -> float:
    """It serves `cftime` dates too, whose years have the length of their own calendar."""
    first = date.replace(month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
    return date.year + (date - first) / (first.replace(year=date.year + 1) - first)


def _as_datetime(date: object) -> datetime.datetime:
    if hasattr(date, "start_time"):  # A pandas Period.
        date = date.start_time
    if type(date) is datetime.date:
        date = datetime.datetime(date.year, date.month, date.day)
    if not (hasattr(date, "microsecond") and date == date):
        raise ValueError(f"time must be years or dates, with none missing, but has {date!r}.")
    return date  # type: ignore[return-value]


def is_dated(time: ArrayLike) -> bool:
    stamps = np.asarray(time)
    return stamps.dtype.kind == "M" or (stamps.size > 0 and hasattr(stamps.flat[0], "year"))


def years_of_dates(time: ArrayLike) -> Years:
    """Monthly and yearly dates stand for the middle of their periods, and others for themselves."""
    stamps = np.asarray(time)
    stamps = stamps.astype("datetime64[us]") if stamps.dtype.kind == "M" else stamps
    dates = [_as_datetime(date) for date in stamps.ravel().tolist()]
    years = np.array([_fractional_year(date) for date in dates])
    step = np.abs(np.diff(years)).min(initial=np.inf)
    if _MONTHLY[0] < step < _MONTHLY[1] and len({(d.year, d.month) for d in dates}) == len(dates):
        return np.array([date.year + (date.month - 0.5) / 12 for date in dates])
    return np.floor(years) + 0.5 if abs(step - 1) < 0.01 else years
