"""`read_heat_content`: the heat that the Earth or its ocean has gained, in zettajoules.

Providers use ZJ, 10²² J and J, which the numbers alone do not tell apart. So the unit is sought in
the column's attributes, its name and the file's titles, and a file without one is refused.
"""

import math
import re
import unicodedata
from pathlib import Path

import numpy as np
import xarray as xr

from jebm.data.tables.record import (
    ByPeriod,
    choose_column,
    errors_of,
    filled_span,
    labelled,
    measured_columns,
)
from jebm.data.tables.sources import Source, open_table
from jebm.data.tables.table import GLOBE, Table, is_fill, parse_band, plain
from jebm.data.tables.timeline import Timeline, timeline_of
from jebm.physics.ocean import Depths, as_layer

# In order of preference: the whole Earth, the whole ocean, and anything named like heat.
_WHOLE = (r"^(total|earth|eei)\b", r"full depth", r"^(wo|world|glob(al|e)?)\b", r"heat|ohc|energy")
_OCEAN = r"ocean|ohc|^(wo|nh|sh)$|\d ?m\b"
# Each layer's share of the Earth's gain from 1971 to 2020, in the Indicators of Global Climate
# Change (Forster et al.).
SHARES: dict[Depths, float] = {
    (0, math.inf): 0.91,
    (0, 700): 0.57,
    (0, 2000): 0.84,
    (700, 2000): 0.28,
    (2000, math.inf): 0.07,
}
# Two providers state no unit in their files. Each is known by a column that only it has.
_PROVIDERS = {"ocean full depth error": 1.0, "wose": 10.0}
_JOULES = re.compile(
    r"(?<![a-z\d.])(?:(?:10 ?(?:\^|\*\*)? ?\{?|1(?:\.0*)?e\+?)(?P<power>\d\d)\}?[ _*]*)?"
    r"(?P<prefix>z|zetta ?|y|yotta ?|e|exa ?)?j(?:oules?)?(?![a-z\d])"
    r"(?P<per> ?/ ?(m|y|a\b|s\b|dec)| per |[ _.*]+(m|yr?|a|s) ?\^?-[12]|_m2)?"
)
_PREFIXES = {"": 0, "e": 18, "z": 21, "y": 24}
_ADVICE = 'say which with units="ZJ", "1e22 J" or "J"'
# In ZJ. Quadrupled CO₂ adds 50,000 in the end, and no two years differ by less than 0.001.
_PLAUSIBLE = (1e-3, 1e6)


def _stated(text: str) -> set[float | None]:
    """Each unit of energy in the text, in ZJ. `None` stands for one per area or per time."""
    found: set[float | None] = set()
    for match in _JOULES.finditer(unicodedata.normalize("NFKC", text).lower().replace("−", "-")):
        power = int(match["power"] or 0) + _PREFIXES[(match["prefix"] or "")[:1]]
        found.add(None if match["per"] else 10.0 ** (power - 21))
    return found


def _scale(table: Table, column: int, values: ByPeriod, units: str | None) -> float:
    """The column's unit in ZJ."""
    if units is not None:
        found = _stated(str(units))
        if len(found) != 1 or (scale := found.pop()) is None:
            raise ValueError(f'units must be "ZJ", "1e22 J" or "J", not {units!r}.')
        return scale
    unit, are_joules = table.unit(column), np.nanmax(np.abs(values)) > 1e15
    found = _stated(unit) or _stated(table.names[column])
    # Brackets may also hold a depth or a baseline.
    if not found and (not unit or re.search(r"\d{3}", unit)) and not table.units:
        # A lone J in prose is more likely an author's initial than a unit.
        found = {s for s in _stated(table.remarks) if s != 1e-21 or are_joules}
        found = found or {s for name, s in _PROVIDERS.items() if name in map(plain, table.names)}
    if not found and not unit and are_joules:
        return 1e-21
    if len(found) == 1 and (scale := found.pop()) is not None:
        return scale
    problem = f"is in {unit!r}, which is no known unit of heat" if unit else "has no clear unit"
    raise ValueError(
        f"{table.source}: column {table.label(column)} {problem}; it must be an energy, not one "
        f"per area or per year, so convert it if need be and {_ADVICE}."
    )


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


def _errors(table: Table, timeline: Timeline, column: int) -> ByPeriod | None:
    """A total without errors of its own takes the whole ocean's, which outweigh all others."""
    errors = errors_of(table, timeline, column)
    ocean = [i for i in measured_columns(table, timeline) if "full depth" in plain(table.names[i])]
    if errors is None and len(ocean) == 1 and re.search(_WHOLE[0], plain(table.names[column])):
        return errors_of(table, timeline, ocean[0])
    return errors


def _depths(table: Table, column: int) -> Depths | None:
    """Those of a column of the ocean's heat, by its name or else by its file's."""
    name = plain(table.names[column])
    if not re.search(_OCEAN, name):
        return None
    for text in (name, "" if "full depth" in name else plain(Path(table.source).name)):
        if layer := re.search(r"(?:(?<!\d)(\d{1,4}) )?(\d{3,4}) ?m\b", text):
            top, bottom = int(layer[1] or 0), int(layer[2])
            return as_layer("depths", (top if top < bottom else 0, bottom))
    return 0, math.inf


def extent_of(depths: Depths | None) -> dict[str, object]:
    """The attributes that say how much of the Earth a record of heat measures."""
    if depths is None:
        return {"share": 1.0}
    return {"depths": depths} | ({"share": SHARES[depths]} if depths in SHARES else {})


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
    One of the ocean has the attribute `depths`, from its name or its file's. `share` is the part
    of the Earth's gain that it measures, if that is known: 0.91 for the whole ocean, 0.84 to
    2,000 m and 0.57 to 700 m.

    Args:
        source: A file, or a pandas or xarray object.
        column: The column or variable to read, by name or by number from 1, if there is a choice.
        units: "ZJ", "1e22 J" or "J", if the source does not say.
        dayfirst: Whether 01/02/2000 is in February, if the dates themselves do not settle it.
        depths: The top and the bottom of what it measures, in metres. `None` is the sea floor.
    """
    table, chosen = open_table(source, column, is_fill=_is_surely_fill)
    timeline = timeline_of(table, dayfirst)
    if chosen is None:
        chosen = choose_column(table, measured_columns(table, timeline), *_WHOLE)
    values = timeline.by_period(_without_flags(table.values(chosen)))
    filled_span(table.source, values[:, None])
    scale = _scale(table, chosen, values, units)
    largest = scale * np.nanmax(np.abs(values))
    if largest and not _PLAUSIBLE[0] < largest < _PLAUSIBLE[1]:
        raise ValueError(
            f"{table.source} would reach {largest:.3g} ZJ, which is no gain of heat by the Earth, "
            f"so it must be in another unit; {_ADVICE}."
        )
    sigma, name = _errors(table, timeline, chosen), table.names[chosen]
    given = getattr(source, "attrs", {})
    if depths is not None:
        extent = extent_of(as_layer("depths", depths))
    else:
        extent = {key: given[key] for key in ("share", "depths") if key in given}
        extent = extent or extent_of(_depths(table, chosen))
    return labelled(
        table.source,
        timeline.time,
        [parse_band(name) or GLOBE],
        scale * values[:, None],
        None if sigma is None else scale * sigma,
        name="heat_content",
        long_name="ocean heat content" if extent.get("share") != 1 else "heat content",
        units="ZJ",
    ).assign_attrs(extent)
