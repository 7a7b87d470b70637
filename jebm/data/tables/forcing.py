"""`read_forcing`: a forcing series with its parts by agent.

A model needs its forcing at every time, so unlike a record it may have no missing value. Its times
need not be even, since it is interpolated.
"""

import contextlib
import re

import numpy as np
from jaxtyping import PyTree

from jebm.data.tables.errors import measured_columns
from jebm.data.tables.record import choose_column, filled_span, meaning_of, reading_of
from jebm.data.tables.sources import Source, open_table
from jebm.data.tables.table import Table, flag, plain
from jebm.data.tables.timeline import describe, timeline_of
from jebm.physics.series import Forcing

_UNITS = r"( (erf|forcing))?( w ?m ?2)?$"
_TOTAL = rf"^(erf )?(total|all|net){_UNITS}"
_UNSPECIFIC = rf"^(erf|forcing|(effective )?radiative forcing){_UNITS}"
# In W m⁻²: more than any forcing, and less than any concentration of CO₂ in ppm.
_LARGEST = 50
# A series of the solar constant is a `Forcing` too.
_SUN = (1300, 1420)
# Each part's own column, or else the columns that add up to it.
_PARTS = {
    "co2": ([r"co2|carbon dioxide"],),
    "aerosol": (
        [r"aerosols?"],
        [r"aerosol radiation( interactions)?", r"aerosol cloud( interactions)?"],
    ),
    "volcanic": ([r"volcanic|volcanoes"],),
}


def _part_columns(table: Table, total: int, part: str) -> list[int]:
    # IAMC names a part by a path from its total, such as "Forcing|Natural|Volcanic".
    root = f"{table.names[total]}|"
    names = [plain(n.rpartition("|")[2] if n.startswith(root) else n) for n in table.names]
    for patterns in _PARTS[part]:
        named = [f"({pattern})( (erf|forcing))?( m?w ?m ?2)?" for pattern in patterns]
        found = [i for p in named for i, name in enumerate(names) if re.fullmatch(p, name)]
        if len(found) == len(patterns) and not all(map(table.is_empty, found)):
            return found
    return []


def read_forcing(
    path: Source,
    column: str | int | None = None,
    *,
    dayfirst: bool | None = None,
    units: str | None = None,
) -> Forcing:
    """A `Forcing` in W m⁻² from a text table, a workbook, netCDF, pandas or xarray.

    It takes the column "total", or the only one, and never adds up agents, since subtotals stand
    among them. Beside a total, the columns of CO₂, aerosols and volcanoes become its parts. A whole
    year labels that year's mean, and daily values are averaged to months.

    Args:
        path: A file, or a pandas or xarray object.
        column: The column or variable to read, by name or by number from 1, if there is a choice.
            "Sheet!column" or "Sheet!" also chooses among a file's tables.
        dayfirst: Whether 01/02/2000 is in February, if the dates themselves do not settle it.
        units: "W m-2" or "mW m-2", in place of what the source says.
    """
    return forcing_and_reading(path, column, dayfirst, units)[0]


def forcing_and_reading(
    path: Source,
    column: str | int | None = None,
    dayfirst: bool | None = None,
    units: str | None = None,
) -> tuple[Forcing, str]:
    """What `read_forcing` gives, and the line that says what was understood."""
    table, chosen = open_table(path, column, "forcing")
    timeline = timeline_of(table, dayfirst)
    if chosen is None:
        chosen = choose_column(table, measured_columns(table, timeline), _TOTAL, _UNSPECIFIC)
    columns = {"values": [chosen]}
    if re.search(f"{_TOTAL}|{_UNSPECIFIC}", plain(table.names[chosen])):
        columns |= {part: found for part in _PARTS if (found := _part_columns(table, chosen, part))}

    kept = filled_span(table.source, timeline.by_period(table.values(chosen))[:, None])
    time, rows = timeline.time[kept], timeline.order[kept]

    def complete(column: int) -> np.ndarray:
        factor = meaning_of(table, timeline, column, units=units).factor
        values = timeline.by_period(table.values(column, factor))[kept]
        for gap in np.flatnonzero(np.isnan(values)):
            problem = f"{table.label(column)} is missing in {describe(time[gap])}"
            raise table.fail(rows[gap], f"{problem}; fill it in, or delete the row to interpolate")
        return values

    errors = sorted({*timeline.columns} - {*measured_columns(table, timeline)})
    reasons = dict.fromkeys(errors, "a forcing has no errors")
    # A column named CO₂ may also hold concentrations, gaps or text, and is then no part.
    for i in columns.pop("co2", []):
        reasons[i] = "it has gaps, or is no forcing"
        with contextlib.suppress(ValueError):
            if np.abs(complete(i)).max() < _LARGEST:
                columns["co2"] = [i]
    reasons |= {i: "" for found in columns.values() for i in found}
    series: PyTree = {name: sum(map(complete, found)) for name, found in columns.items()}
    parts, total = meaning_of(table, timeline, chosen, units=units).parts, series["values"]
    is_sun = _SUN[0] < total.min() and total.max() < _SUN[1]
    if "default" in parts["unit"] and np.abs(total).max() > _LARGEST and not is_sun:
        raise ValueError(
            f"{table.source} reaches {np.abs(total).max():g}, which is no forcing in W m-2. For "
            f"ppm of CO2, use jebm.CO2Forcing; or confirm the unit with {flag('forcing', 'units')}."
        )
    agents = ", ".join(name for name in _PARTS if name in columns)
    parts["quantity"] = f", with {agents} (file)" * bool(agents)
    return Forcing(time, **series), reading_of(table, timeline, [chosen], parts, reasons)
