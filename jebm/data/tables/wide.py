"""Tables with a column for each year, as IAMC, RCMIP and FaIR's calibration have them.

Each row is a variable of some run, which its first columns describe. Such a table is turned into
one ordinary `Table` for each run, with a column for each variable. A run is named by those of its
descriptions that differ between the rows, and is chosen as a sheet of a workbook is.
"""

import itertools
import re
from collections.abc import Sequence

from jebm.data.tables.table import (
    GLOBE,
    Cell,
    Table,
    date_words,
    is_blank,
    number,
    parse_band,
    plain,
    require_table_size,
)

_FEWEST_YEARS = 3
# The header stands within so many rows of the top.
REACH = 20
# The columns that describe a run, and those that describe a variable or only number the rows.
_OF_RUN = r".*model|scenario|experiment|source|member|ensemble|variant|run|unit"
_OF_VARIABLE = (
    r"|unnamed \d|index|variable|unit|depth|layer|region|(long|standard) name|description|note"
    r"|comment"
)


def _stamp(cell: Cell) -> Cell | None:
    """A name as a year or a date. R writes an X before a name that is a number."""
    text = re.sub(r"^[XY](?=\d)", "", str(cell))
    return text if date_words(text) or re.fullmatch(r"\d{1,4}(\.\d+)?", text) else None


def first_year(header: Sequence[Cell]) -> int | None:
    """The position at which the years begin, if this row is the header of such a table."""
    names = list(itertools.takewhile(lambda cell: _stamp(cell) is None, header))
    stamps = list(itertools.takewhile(bool, map(_stamp, header[len(names) :])))
    years = [year for stamp in stamps if (year := number(stamp or "")) is not None]
    # Small numbers may also be those of months or members, and any may be a row of data.
    is_named = "variable" in (plain(str(name)) for name in names)
    are_years = years == sorted(set(years)) and (is_named or all(1000 <= y <= 3000 for y in years))
    is_whole = all(
        re.fullmatch("(notes?|comments?)?", plain(str(n)))
        for n in header[len(names) + len(stamps) :]
    )
    return len(names) if names and len(stamps) >= _FEWEST_YEARS and are_years and is_whole else None


def _run(
    source: str,
    line: int,
    stamps: list[Cell],
    rows: list[tuple[dict[str, str], list[Cell]]],
    remarks: str,
) -> Table:
    names = [
        f"{a.get('variable', 'value')} {a.get('depth', a.get('layer', ''))}".strip()
        for a, _ in rows
    ]
    years = zip(stamps, *(cells for _, cells in rows), strict=True)
    kept = [list(year) for year in years if not all(map(is_blank, year[1:]))]
    require_table_size(source, len(kept), len(kept) * len(rows), len(rows))
    units = {name: about.get("unit", "") for name, (about, _) in zip(names, rows, strict=True)}
    experiment = " ".join(v for k, v in rows[0][0].items() if re.match("scenario|experiment", k))
    lines = [line] * len(kept)
    return Table(source, ["year", *names], kept, lines, remarks, units, experiment=experiment)


def runs_of(
    source: str, rows: Sequence[tuple[int, Sequence[Cell]]], comments: str = ""
) -> dict[str, Table]:
    """Each run by its name, from numbered rows of cells; or nothing if they are no such table."""
    # Under a header of years, an ordinary table would still have its own time first.
    top = (
        index
        for index, ((_, header), (_, below)) in enumerate(itertools.pairwise(rows[: REACH + 1]))
        if any(number(c) is None and not date_words(c) for c in below[: first_year(header) or 0])
    )
    if (index := next(top, None)) is None:
        for at, cells in rows[:REACH]:
            words = [plain(word) for cell in cells for word in re.split("[,;\t]", str(cell))]
            if "variable" in words and sum(len(w) == 4 and w.isdigit() for w in words) > 2:
                raise ValueError(
                    f"{source}, line {at}: in a table with a column for each year, put the years "
                    f"last and in rising order, and the values right under them."
                )
        return {}
    (line, header), *body = rows[index:]
    start = first_year(header) or 0
    keys = [plain(str(name)).removesuffix("s") for name in header[:start]]
    remarks = " ".join([comments, *(str(cell) for _, cells in rows[:index] for cell in cells)])
    others = [i for i, key in enumerate(keys) if not re.match(_OF_RUN, key)]
    if "variable" not in keys and others:
        keys[others[-1]] = "variable"
    stamps = [stamp for stamp in map(_stamp, header[start:]) if stamp]
    described = []
    for at, cells in body:
        is_long = not all(map(is_blank, cells[len(header) :]))
        is_uneven = is_long or len(cells) < start + len(stamps)
        if is_uneven and any(number(c) is not None for c in cells[start:]):
            raise ValueError(
                f"{source}, line {at}: it has {len(cells)} fields, and not {len(header)}."
            )
        about = dict(zip(keys, map(str, cells), strict=False))
        if len(cells) > start and parse_band(plain(about.get("region", "")) or "world") == GLOBE:
            described.append((about, list(cells[start : start + len(stamps)])))
    if not described:
        raise ValueError(f"{source} has a column for each year, but no row whose region is World.")
    naming = [
        k
        for k in keys
        if not re.fullmatch(_OF_VARIABLE, k) and len({a[k] for a, _ in described}) > 1
    ]
    runs: dict[str, list[tuple[dict[str, str], list[Cell]]]] = {}
    for about, cells in described:
        runs.setdefault(" ".join(about[key] for key in naming), []).append((about, cells))
    return {
        name: _run(f"{source}, {name}" if name else source, line, stamps, run, remarks)
        for name, run in runs.items()
    }
