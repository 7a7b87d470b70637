"""`read_heat_content`: the heat that the Earth or its ocean has gained, in zettajoules."""

import re

import numpy as np
import xarray as xr

from jebm.data.tables.errors import errors_of, measured_columns
from jebm.data.tables.record import ByPeriod, choose_column, filled_span, labelled, meaning_of
from jebm.data.tables.sources import Source, open_table
from jebm.data.tables.table import GLOBE, band_name, flag, is_fill, plain
from jebm.data.tables.timeline import timeline_of

# In order of preference: the whole Earth, the whole ocean, and anything named like heat.
_WHOLE = (r"^(total|earth|eei)\b", r"full depth", r"^(wo|world|glob(al|e)?)\b", r"heat|ohc|energy")
# In ZJ. Quadrupled CO₂ adds 50,000 in the end, and no two years differ by less than 0.001.
_PLAUSIBLE = (1e-3, 1e6)


def _is_surely_fill(value: float) -> bool:
    """Joules are as large as the usual fill values, and 99.9 ZJ is a likely heat content."""
    size = abs(value)
    return size > 1e29 or f"{size:.6g}" == "1e+20" or (998 < size < 1e15 and is_fill(value))


def _without_flags(values: ByPeriod) -> ByPeriod:
    """NaN for values such as −99.9, unless they continue the series around them."""
    doubtful = np.array([abs(value) < 1e3 and is_fill(value) for value in values])
    sure = np.flatnonzero(~doubtful & ~np.isnan(values))
    if len(sure) < 2:
        return np.where(doubtful, np.nan, values)
    jump = np.abs(values - np.interp(np.arange(len(values)), sure, values[sure]))
    return np.where(doubtful & (jump > 2 * np.abs(np.diff(values[sure])).max()), np.nan, values)


def read_heat_content(
    source: Source,
    column: str | int | None = None,
    units: str | None = None,
    *,
    dayfirst: bool | None = None,
    depths: tuple[float, float | None] | None = None,
) -> xr.DataArray:
    """Heat content in ZJ, from the same sources and with the same labels as `read_temperature`.

    It takes the Earth's total, or else the whole ocean. The series keeps the zero of its source.
    One of the ocean has the attribute `depths`, if its source gives them. `share` is the part
    of the Earth's gain that it measures, or NaN: 0.91 for the whole ocean, 0.84 to
    2,000 m and 0.57 to 700 m. A fit needs one of the two.

    Args:
        source: A file, or a pandas or xarray object.
        column: The column or variable to read, by name or by number from 1, if there is a choice.
        units: "ZJ", "1e22 J" or "J", in place of what the source says.
        dayfirst: Whether 01/02/2000 is in February, if the dates themselves do not settle it.
        depths: The top and the bottom of what it measures, in metres. `None` is the sea floor.
    """
    table, chosen = open_table(source, column, "heat_content", _is_surely_fill)
    timeline = timeline_of(table, dayfirst)
    measured = measured_columns(table, timeline)
    chosen = choose_column(table, measured, *_WHOLE) if chosen is None else chosen
    values = timeline.by_period(_without_flags(table.values(chosen)))[:, None]
    filled_span(table.source, values)
    meaning = meaning_of(table, timeline, chosen, units=units, depths=depths)
    values = meaning.factor * values
    largest = np.nanmax(np.abs(values))
    if largest and not _PLAUSIBLE[0] < largest < _PLAUSIBLE[1]:
        raise ValueError(
            f"{table.source} would reach {largest:.3g} ZJ, which is no gain of heat by the Earth, "
            f"so it must be in another unit; say which with {flag('heat_content', 'units')}."
        )
    ocean = [i for i in measured if "full depth" in plain(table.names[i])]
    # A total without errors of its own takes the whole ocean's, which outweigh all others.
    is_total = len(ocean) == 1 and re.search(_WHOLE[0], plain(table.names[chosen]))
    lender = ocean[0] if is_total and errors_of(table, timeline, chosen, 1)[0] is None else None
    if meaning.band != GLOBE:
        meaning.parts["extent"] += f", in {band_name(*meaning.band)} (file)"
    name = "ocean heat content" if "depths" in meaning.attributes else "heat content"
    return labelled(table, timeline, {chosen: meaning}, values, {}, (), lender, long_name=name)
