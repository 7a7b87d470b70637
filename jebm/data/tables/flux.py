"""`read_flux`: the net downward flux at the top of the atmosphere.

In order of preference it is the column that the user chose, one that is named as a net flux, the
sum of CMIP's three parts, the mean of bands that tile the globe, or the only series there is.
"""

import re

import numpy as np
import xarray as xr

from jebm.data.tables.record import ByPeriod, choose_column, errors_of, labelled, measured_columns
from jebm.data.tables.sources import Source, open_table
from jebm.data.tables.table import GLOBE, Table, parse_band, plain
from jebm.data.tables.timeline import Timeline, timeline_of

_NET = r"^(rtmt|rndt|nettoa|eei|n)( |$)|\bnet\b(?!.*\b(sw|lw|clr|clear)\b)|imbalance"
_ALSO_NET = r"flux|\btoa\b"
# CMIP's names for the incoming sunlight, the reflected sunlight and the outgoing radiation.
_PARTS = {"rsdt": 1, "rsut": -1, "rlut": -1}
_OTHER_QUANTITY = r"^(tas|gmst|gsat|rsdt|rsut|rlut)( |$)|temp"
_WATTS = r"\bw(atts?)? ?(per )?(m ?2|square met(er|re))\b"
# In W m⁻². The global mean swings by 10 with the seasons, and octupled CO₂ gives 12.
_LARGEST = 50


def _terms(table: Table, timeline: Timeline) -> dict[int, int]:
    """The columns that are named as the net flux or as its parts, each with its sign."""
    columns = measured_columns(table, timeline)
    names = {i: plain(table.names[i]) for i in columns if table.has_numbers(i)}
    parts = {
        i: _PARTS[n.split()[0]]
        for i, n in names.items()
        if re.match(r"(rsdt|rsut|rlut)\b(?! ?cs)", n)
    }
    has_net = any(re.search(_NET, name) for name in names.values())
    if not has_net and sorted(names[i].split()[0] for i in parts) == sorted(_PARTS):
        return parts
    if has_net or any(re.search(_ALSO_NET, name) for name in names.values()):
        return {choose_column(table, columns, _NET, _ALSO_NET): 1}
    return {}


def _require_watts(table: Table, column: int) -> None:
    unit = table.unit(column)
    # Brackets may also hold a baseline or a level of confidence.
    if unit and not re.search(rf"{_WATTS}|\d{{4}}|anom", plain(unit)):
        raise ValueError(
            f"{table.source}: column {table.label(column)} is in {unit!r}, but a flux must be in "
            f"W m⁻²; convert it, or choose another column with {table.option}."
        )


def _global_mean(table: Table, timeline: Timeline) -> ByPeriod | None:
    """The mean over the columns' bands, if those tile the globe."""
    bands = sorted((band, i) for i in timeline.columns if (band := parse_band(table.names[i])))
    edges = [-90.0, *(north for (_, north), _ in bands)]
    if len(bands) < 2 or [south for (south, _), _ in bands] != edges[:-1] or edges[-1] != 90:
        return None
    for _, column in bands:
        _require_watts(table, column)
    areas = np.diff(np.sin(np.deg2rad(edges))) / 2
    return timeline.by_period(np.column_stack([table.values(i) for _, i in bands]) @ areas)


def _only_series(table: Table, timeline: Timeline) -> int:
    filled = list(filter(table.has_numbers, measured_columns(table, timeline)))
    columns = [i for i in filled if not re.search(_OTHER_QUANTITY, plain(table.names[i]))]
    if filled and not columns:
        raise ValueError(
            f"{table.source} has {', '.join(map(table.label, filled))}, but no net flux; give a "
            f"file with a net flux such as rtmt, or with all of rsdt, rsut and rlut."
        )
    return choose_column(table, columns, r"^glob(al|e)?\b")


def has_flux(source: Source) -> bool:
    """Whether the source names a net flux, or its three parts, among its columns."""
    table, _ = open_table(source)
    return bool(_terms(table, timeline_of(table, None)))


def read_flux(
    source: Source, column: str | int | None = None, *, dayfirst: bool | None = None
) -> xr.DataArray:
    """Net downward flux in W m⁻², from the same sources and labelled as by `read_temperature`.

    It takes the column that is named as a net flux, such as `rtmt`, or else rsdt − rsut − rlut.
    A grid, or bands that tile the globe, give their global mean.

    Args:
        source: A file, or a pandas or xarray object.
        column: The column or variable to read, by name or by number from 1, if there is a choice.
        dayfirst: Whether 01/02/2000 is in February, if the dates themselves do not settle it.
    """
    table, chosen = open_table(source, column)
    timeline = timeline_of(table, dayfirst)
    terms = _terms(table, timeline) if chosen is None else {chosen: 1}
    band, sigma = GLOBE, None
    if terms or (values := _global_mean(table, timeline)) is None:
        terms = terms or {_only_series(table, timeline): 1}
        for term in terms:
            _require_watts(table, term)
        values = timeline.by_period(
            np.sum([sign * table.values(i) for i, sign in terms.items()], axis=0)
        )
        if len(terms) == 1:
            (only,) = terms
            band, sigma = parse_band(table.names[only]) or GLOBE, errors_of(table, timeline, only)
    flux = labelled(
        table.source,
        timeline.time,
        [band],
        values[:, None],
        sigma,
        name="net_flux",
        long_name="net downward flux at the top of the atmosphere",
        units="W m-2",
    )
    if band == GLOBE and (largest := float(abs(flux).max())) > _LARGEST:
        raise ValueError(
            f"{table.source} reaches {largest:g}, which is no global net flux in W m⁻²; give the "
            f"incoming less the outgoing radiation, and mark missing values with NaN."
        )
    return flux
