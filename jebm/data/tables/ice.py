"""`read_ice_edge`: the latitude of the sea ice's edge in one hemisphere."""

import re

import numpy as np
import xarray as xr

from jebm.data.tables.errors import measured_columns
from jebm.data.tables.record import choose_column, filled_span, labelled, meaning_of
from jebm.data.tables.sources import Source, open_table
from jebm.data.tables.table import plain
from jebm.data.tables.timeline import timeline_of

_SOUTH = r"\b(south(ern)?|sh|antarctic|deg(rees?)? s)\b|^90s equ$"
_AREA = r"km ?2|sq km|extent|area|volume|concentration|fraction|^rad(ians?)?$"
# In degrees. Nothing but an area or a fraction stays below this.
_LOWEST = 25


def read_ice_edge(
    source: Source, column: str | int | None = None, *, dayfirst: bool | None = None
) -> xr.DataArray:
    """The ice edge in degrees north, from the same sources and labelled as by `read_temperature`.

    Its one band is the hemisphere. That is the southern one if the latitudes are negative or the
    column's name says so, and its latitudes are then negative.

    Args:
        source: A file, or a pandas or xarray object.
        column: The column or variable to read, by name or by number from 1, if there is a choice.
        dayfirst: Whether 01/02/2000 is in February, if the dates themselves do not settle it.
    """
    table, chosen = open_table(source, column, "ice_edge")
    timeline = timeline_of(table, dayfirst)
    if chosen is None:
        chosen = choose_column(table, measured_columns(table, timeline), "edge", r"\blat(itude)?\b")
    values = timeline.by_period(table.values(chosen))
    filled_span(table.source, values[:, None])
    name, unit = plain(table.names[chosen]), plain(table.described(chosen, []).stated_unit)
    lowest, highest = np.nanmin(values), np.nanmax(values)
    is_area = re.search(_AREA, unit) or (re.search(_AREA, name) and not re.search("edge|lat", name))
    if is_area or lowest * highest < 0 or not _LOWEST < max(-lowest, highest) <= 90:
        raise ValueError(
            f"{table.source}: column {table.label(chosen)}, from {lowest:g} to {highest:g}, is no "
            f"latitude in one hemisphere; give the edge in degrees, not the extent, or choose "
            f"another column with {table.option}."
        )
    is_south = (
        lowest < 0 or re.search(_SOUTH, name) or re.fullmatch("(deg(rees?)? )?s(outh)?", unit)
    )
    parts = {"extent": "the south (file)" if is_south else "the north (default)"}
    bands = [(-90.0, 0.0) if is_south else (0.0, 90.0)]
    values = (-np.abs(values) if is_south else values)[:, None]
    meanings = {chosen: meaning_of(table, timeline, chosen)}
    record = labelled(table, timeline, meanings, values, parts, bands)
    return record.assign_attrs(long_name="latitude of the ice edge", units="degrees_north")
