"""The methods by which results show themselves.

Drawing needs Matplotlib and tables need pandas, which the layers that make results do not import.
So these methods hand the result to `jebm.views`, which is loaded when one is first called.
"""

from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from pandas import DataFrame


def views() -> ModuleType:
    """The one import that runs against the order of the layers."""
    import jebm.views

    return jebm.views


class BatchError(ValueError):
    """A batch of results was asked for what only a single one has."""


class Tabulated:
    """Something that a notebook shows as a table."""

    __slots__ = ()

    def to_dataframe(self, table: str | None = None) -> "DataFrame":
        """The main table as a pandas `DataFrame`, or another one by name, such as "correlation"."""
        return views().dataframe(self, table)

    def _repr_html_(self) -> str | None:
        return views().html(self)


class Displayed(Tabulated):
    """A result that has a figure as well."""

    __slots__ = ()

    def plot(self, ax: "Axes | None" = None, panel: str | None = None, **options: Any) -> "Axes":
        """Draw the result, and return the axes of its main panel.

        Args:
            ax: Where to draw a single panel. By default all panels are drawn on a new figure.
            panel: The name of the single panel to draw. By default the main one.
            **options: Those of this kind of result, which the manual's page on figures lists.
        """
        return views().plot(self, ax, panel, options)


class Figured(Tabulated):
    """A result whose `plot()` returns the `Figure`, where that of `Displayed` returns axes."""

    __slots__ = ()

    def plot(
        self, ax: "Axes | None" = None, panel: str | None = None, **options: Any
    ) -> "Axes | Figure":
        """Draw all panels and return the `Figure`; or draw one panel and return its axes.

        Args:
            ax: Where to draw a single panel.
            panel: The name of the single panel to draw. By default the main one.
            **options: Those of this kind of result, which the manual's page on figures lists.
        """
        drawn = views().plot(self, ax, panel, options)
        return drawn.figure if ax is None and panel is None else drawn
