"""`Sheet`: the named tables of a result, for pandas and as HTML for a notebook.

`sheet_of` gives the sheet of any result, and the files beside this one register a function with
it for each type. A table is held as a function, since some are costly and a notebook shows only a
brief one. Nothing in this folder may import Matplotlib.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from html import escape

import numpy as np
import pandas as pd

from jebm.core.display import BatchError

Table = Callable[[], pd.DataFrame]

_MOST_ROWS, _MOST_COLUMNS = 50, 12
# There are no colours, so the notebook's own theme holds, light or dark.
_STYLE = (
    "<style>.jebm{overflow-x:auto}"
    ".jebm p{margin:.35em 0;max-width:48em}"
    ".jebm table{margin:.35em 0;border-collapse:collapse;font-variant-numeric:tabular-nums}"
    ".jebm table.dataframe :is(th,td){padding:.2em .7em;text-align:right;white-space:nowrap}"
    ".jebm table.dataframe tr>th:first-child{text-align:left}"
    ".jebm summary{cursor:pointer}</style>"
)


@dataclasses.dataclass(frozen=True)
class Sheet:
    """Tables by name, each made when it is asked for. The first is the main one.

    Attributes:
        brief: What a notebook shows in the place of the main table, if that is long or slow.
        folded: Further tables that a notebook shows on a click, by their headings.
    """

    title: str
    tables: Mapping[str, Table]
    notes: Sequence[str] = ()
    brief: Table | None = None
    folded: Mapping[str, Table] = dataclasses.field(default_factory=dict)

    def dataframe(self, table: str | None = None) -> pd.DataFrame:
        if table is not None and table not in self.tables:
            names = ", ".join(map(repr, self.tables))
            raise ValueError(f"There is no table {table!r}; this result has {names}.")
        return self.tables[table or next(iter(self.tables))]()

    def html(self) -> str:
        folded = "".join(
            f"<details><summary>{escape(heading)}</summary>{_as_html(table())}</details>"
            for heading, table in self.folded.items()
        )
        # The last two classes keep MathJax from typesetting what stands between dollar signs.
        return (
            f'<div class="jebm tex2jax_ignore mathjax_ignore">{_STYLE}'
            f"<p><strong>{escape(self.title)}</strong></p>"
            f"{_as_html((self.brief or self.dataframe)())}{_paragraphs(self.notes)}{folded}</div>"
        )


@functools.singledispatch
def sheet_of(result: object) -> Sheet:
    """The tables of a result, from the function that is registered for its type."""
    raise TypeError(f"No table is registered for a {type(result).__name__}.")


def refuse_batch(flag: object, kind: str) -> None:
    """`flag` is a result's `ok`, which is a single value unless the result is a batch."""
    if np.ndim(flag):  # type: ignore[arg-type]
        raise BatchError(f"This is a batch of {kind}, and a table shows a single one.")


def facts(rows: Mapping[str, object], column: str = "value") -> pd.DataFrame:
    """A table of one column, whose values may be of any type."""
    return pd.DataFrame({column: pd.Series(rows, dtype=object)})


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.5g}"
    return str(value)


def _as_html(frame: pd.DataFrame) -> str:
    left_out = len(frame) - _MOST_ROWS
    shown = frame.head(_MOST_ROWS).astype(object).map(_cell).rename_axis(index=None)
    markup = shown.to_html(border=0, max_cols=_MOST_COLUMNS, escape=True)
    more = f"{left_out} more rows are in to_dataframe()."
    return markup + _paragraphs([more] * (left_out > 0))


def _paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)
