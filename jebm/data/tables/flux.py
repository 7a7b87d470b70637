"""`read_flux`: the net downward flux at the top of the atmosphere.

In order of preference it is the column that the user chose, one that is named as a net flux, the
sum of CMIP's three parts, the mean of bands that tile the globe, or the only series there is.
"""

import re

import numpy as np
import xarray as xr

from jebm.data.tables.errors import measured_columns
from jebm.data.tables.record import choose_column, labelled, meaning_of
from jebm.data.tables.sources import Source, open_table
from jebm.data.tables.table import GLOBE, Table, parse_band, spoken
from jebm.data.tables.timeline import Timeline, timeline_of

_NET = r"^(rtmt|rndt|restom|nettoa|eei|n)( |$)|\bnet\b(?!.*\b(sw|lw|clr|clear)\b)|imbalance"
_ALSO_NET = r"flux|\btoa\b"
# CMIP's names for the incoming sunlight, the reflected sunlight and the outgoing radiation.
_PARTS = {"rsdt": "down", "rsut": "up", "rlut": "up"}
_PART = r"^(rsdt|rsut|rlut)\b(?! ?cs)"
FLUX_LIKE = rf"{_NET}|{_ALSO_NET}|{_PART}|\b(olr|asr)\b|heat uptake"
_OTHER_FLUX = (
    r"^(?!.*\b(minus|less)\b).*\b(surface|sfc|lw|sw|olr|asr|clr|clear|net \w+wave)\b|heat uptake"
)
_OTHER_QUANTITY = rf"^(tas|gmst|gsat|rsdt|rsut|rlut)( |$)|temp|{_OTHER_FLUX}"
# In W m⁻². The global mean swings by 10 with the seasons, and octupled CO₂ gives 12.
_LARGEST = 50


def _terms(table: Table, timeline: Timeline) -> list[int]:
    """The column that is named as the net flux, or else its three parts. It may be unreadable."""
    names = {
        i: name
        for i in measured_columns(table, timeline)
        if re.search(FLUX_LIKE, name := spoken(table.names[i]))
        and not (table.is_empty(i) or re.search(_OTHER_FLUX, name))
    }
    parts = {i: name.split()[0] for i, name in names.items() if re.search(_PART, name)}
    has_net = any(re.search(_NET, name) for name in names.values())
    if not has_net and sorted(parts.values()) == sorted(_PARTS):
        return list(parts)
    others = [i for i in names if i not in parts]
    return [choose_column(table, others, _NET, _ALSO_NET)] if others else []


def _tiles(table: Table, timeline: Timeline) -> dict[int, float]:
    """The share of the globe that each column's band has, if they tile it."""
    bands = sorted((band, i) for i in timeline.columns if (band := parse_band(table.names[i])))
    edges = [-90.0, *(north for (_, north), _ in bands)]
    if len(bands) < 2 or [south for (south, _), _ in bands] != edges[:-1] or edges[-1] != 90:
        return {}
    return dict(zip((i for _, i in bands), np.diff(np.sin(np.deg2rad(edges))) / 2, strict=True))


def _only_series(table: Table, timeline: Timeline) -> int:
    filled = list(filter(table.has_numbers, measured_columns(table, timeline)))
    columns = [i for i in filled if not re.search(_OTHER_QUANTITY, spoken(table.names[i]))]
    if filled and not columns:
        raise ValueError(
            f"{table.source} has {', '.join(map(table.label, filled))}, but no net flux; give a "
            f"file with a net flux such as rtmt, or with all of rsdt, rsut and rlut, or choose a "
            f"column with {table.option}."
        )
    return choose_column(table, columns, r"^glob(al|e)?\b")


def has_flux(source: Source) -> bool:
    """Whether the source names a net flux, or its three parts, among its columns."""
    table, _ = open_table(source)
    return bool(_terms(table, timeline_of(table, None)))


def read_flux(
    source: Source,
    column: str | int | None = None,
    *,
    dayfirst: bool | None = None,
    units: str | None = None,
    positive: str | None = None,
) -> xr.DataArray:
    """Net downward flux in W m⁻², from the same sources and labelled as by `read_temperature`.

    It takes the column that is named as a net flux, such as `rtmt`, or else rsdt − rsut − rlut.
    A grid, or bands that tile the globe, give their global mean.

    Args:
        source: A file, or a pandas or xarray object.
        column: The column or variable to read, by name or by number from 1, if there is a choice.
        dayfirst: Whether 01/02/2000 is in February, if the dates themselves do not settle it.
        units: "W m-2" or "mW m-2", in place of what the source says.
        positive: "up" or "down", in place of the direction that the source states.
    """
    table, chosen = open_table(source, column, "net_flux")
    timeline = timeline_of(table, dayfirst)
    terms = _terms(table, timeline) if chosen is None else [chosen]
    weights = dict.fromkeys(terms, 1.0) or _tiles(table, timeline)
    weights = weights or {_only_series(table, timeline): 1.0}
    if len(terms) > 1 and positive is not None:
        raise ValueError(f"{table.source} has the three parts of the flux, so leave out positive.")
    meanings, parts = {}, {}
    for i in weights:
        usual = _PARTS[spoken(table.names[i]).split()[0]] if len(terms) > 1 else None
        meanings[i] = meaning_of(table, timeline, i, units=units, positive=positive, usual=usual)
    if len(terms) > 1:
        parts["sign"] = "the incoming less the reflected and the outgoing (file)"
    rows = np.sum([weights[i] * table.values(i, m.factor) for i, m in meanings.items()], axis=0)
    band = meanings[i].band if terms or len(weights) == 1 else GLOBE
    flux = labelled(table, timeline, meanings, timeline.by_period(rows)[:, None], parts, [band])
    if band == GLOBE and (largest := float(abs(flux).max())) > _LARGEST:
        raise ValueError(
            f"{table.source} reaches {largest:g}, which is no global net flux in W m⁻²; give the "
            f"incoming less the outgoing radiation, and mark missing values with NaN."
        )
    return flux.assign_attrs(long_name="net downward flux at the top of the atmosphere")
