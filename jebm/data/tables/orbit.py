"""`read_orbit`: the orbital tables of Berger and Loutre."""

import re

import numpy as np

from jebm.data.tables.sources import Source, open_table
from jebm.data.tables.table import plain
from jebm.physics.orbit import Orbit

_COLUMNS = {"ECC": r"ecc(entricity)?", "OBL": r"obl(iquity)?", "OMEGA": r"omega"}


def read_orbit(path: Source) -> Orbit:
    """An `Orbit` from a table like Berger and Loutre's `orbit91`.

    Its first column is the time in thousands of years, which is negative in the past. ECC is the
    eccentricity, OBL the obliquity, and OMEGA is half a turn from the `Orbit`'s perihelion.
    """
    # −99 and −999 are times here.
    table, _ = open_table(path, is_fill=lambda _: False)
    names, columns = [plain(name) for name in table.names], []
    for label, pattern in _COLUMNS.items():
        found = [i for i, name in enumerate(names) if i and re.fullmatch(pattern, name)]
        if len(found) != 1:
            raise ValueError(
                f"{table.source} must have the time in thousands of years first, and one column "
                f"named {label}; for another layout, build a jebm.Orbit from its arrays."
            )
        columns += found
    values = np.column_stack([table.values(column) for column in (0, *columns)])
    for row in np.flatnonzero(np.isnan(values).any(axis=1)):
        raise table.fail(
            int(row), "a value is missing; fill it in, or delete the row to interpolate"
        )
    time, eccentricity, obliquity, omega = values[np.argsort(values[:, 0])].T
    if len(time) < 2 or not (np.diff(time) > 0).all():
        raise ValueError(f"{table.source} must have two or more rows, with no time twice.")
    if np.diff(time).min() > 10:
        raise ValueError(f"The times of {table.source} must be in thousands of years.")
    return Orbit(1000 * time, eccentricity, obliquity, (omega + 180) % 360)
