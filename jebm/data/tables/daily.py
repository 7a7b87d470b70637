"""Series with several values a month, and their monthly means."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int

_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
# In days. Values every ten days are still averaged, since a month has three of them.
_LONGEST_STEP = 11


@dataclass
class Days:
    """Each row's month, counted from the year 0, and its day of that month, from 1."""

    month: Int[np.ndarray, " rows"]
    day: Int[np.ndarray, " rows"]

    @classmethod
    def of_year(cls, year: Float[np.ndarray, " rows"], day: Float[np.ndarray, " rows"]) -> "Days":
        """From the day of the year, which counts from 1."""
        dates = (year.astype(int) - 1970).astype("datetime64[Y]") + (day - 1).astype(
            "timedelta64[D]"
        )
        months = dates.astype("datetime64[M]")
        return cls(months.astype(int) + 12 * 1970, (dates - months).astype(int) + 1)

    @classmethod
    def of_fractions(cls, time: Float[np.ndarray, " rows"]) -> "Days":
        """From fractional years. A stamp at the start of its day may have been rounded down."""
        year = np.floor(time)
        is_leap = (year % 4 == 0) & ((year % 100 != 0) | (year % 400 == 0))
        return cls.of_year(year, np.floor((time - year) * (365 + is_leap) + 0.2) + 1)

    @property
    def count(self) -> Int[np.ndarray, " rows"]:
        """A number that tells the days apart, and rises by one within a month."""
        return 31 * self.month + self.day

    @property
    def are_frequent(self) -> bool:
        steps = np.diff(np.unique(self.count))
        return len(steps) > 0 and bool(np.median(steps) <= _LONGEST_STEP)

    def monthly_means(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " months"]:
        """NaN for a month with a long gap, since the seasons would bias what is left of it."""
        months, index = np.unique(self.month, return_inverse=True)
        order = np.argsort(self.count, kind="stable")
        rows = order[~np.isnan(values[order])]
        index, day = index[rows], self.day[rows]

        is_first = np.diff(index, prepend=-1) != 0
        last, gap = np.zeros((2, len(months)), int)
        np.maximum.at(last, index, day)
        np.maximum.at(gap, index, np.where(is_first, day, np.diff(day, prepend=0)))
        gap = np.maximum(gap, _LENGTHS[months % 12] + 1 - last)

        sums, counts = (np.bincount(index, w, len(months)) for w in (values[rows], None))
        return np.where(gap <= _LONGEST_STEP, sums / np.maximum(counts, 1), np.nan)
