"""`Picture`: the named panels of a result, drawn one at a time or laid out on a figure.

A panel is a function that draws on axes that it does not own. So the same code serves a user's
own axes, a whole figure on the screen and a saved file. The layout puts two panels in a row, at a
journal's sizes. `picture_of` gives the picture of any result, and the files beside this one
register a function with it for each type. `drawing` holds what they share.
"""

import dataclasses
import functools
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The widths of a journal's column and page, and the height of a panel, in inches.
COLUMN, PAGE, HEIGHT = 3.4, 7.0, 2.6
# A caption's font size in points, and the letters in one of its lines.
_CAPTION_SIZE, _CAPTION_LINE = 7, 135


class Panel(NamedTuple):
    """A function that draws on the axes that it is given, and the room that it needs.

    Attributes:
        is_wide: Whether it needs the width of a page. If not, it shares a row with a neighbour.
        is_optional: Whether it is drawn only when it is named.
    """

    draw: Callable[[Axes], object]
    is_wide: bool = False
    height: float = HEIGHT
    is_optional: bool = False


@dataclasses.dataclass(frozen=True)
class Picture:
    """Panels by name, of which the first is the main one, and a caption for the whole figure."""

    panels: dict[str, Panel]
    caption: str = ""

    @property
    def _usual(self) -> list[Panel]:
        return [panel for panel in self.panels.values() if not panel.is_optional]

    def draw(self, ax: Axes | None = None, panel: str | None = None) -> Axes:
        """The whole figure, or one panel if `ax` or `panel` is given. Returns the first axes."""
        _require_axes(ax)
        if panel is not None and panel not in self.panels:
            names = ", ".join(map(repr, self.panels))
            raise ValueError(f"There is no panel {panel!r}; this result has {names}.")
        if ax is None and panel is None:
            return _laid_out(self._usual, self.caption, _on_screen).axes[0]
        chosen = self.panels[panel or next(iter(self.panels))]
        if ax is None:
            return _laid_out([chosen], "", _on_screen).axes[0]
        chosen.draw(ax)
        return ax

    def save(self, file: Path) -> None:
        """This needs no pyplot, and so no screen."""
        figure = _laid_out(self._usual, self.caption, lambda size: Figure(figsize=size))
        # With an engine still set, saving would draw everything twice.
        if (engine := figure.get_layout_engine()) is not None:
            engine.execute(figure)
        figure.set_layout_engine(None)
        figure.savefig(file, dpi=150)


@functools.singledispatch
def picture_of(result: object, *args: Any, **options: Any) -> Picture:
    """The picture of a result, from the function that is registered for its type."""
    raise TypeError(f"No picture is registered for a {type(result).__name__}.")


class _ShownOnce(Figure):
    """A figure that a notebook shows only once.

    A notebook shows a cell's value, and then each figure that pyplot still holds. So a figure that
    is the value leaves pyplot when it is shown.
    """

    def _repr_html_(self) -> str | None:
        import matplotlib.pyplot as plt

        if "inline" in matplotlib.get_backend():
            plt.close(self)
        return super()._repr_html_()


def _on_screen(figsize: tuple[float, float]) -> Figure:
    import matplotlib.pyplot as plt

    return plt.figure(figsize=figsize, FigureClass=_ShownOnce)


def _rows(panels: Sequence[Panel]) -> list[list[Panel]]:
    """The panels in order, with neighbours in pairs unless one of them is wide."""
    rows: list[list[Panel]] = []
    if sum(not panel.is_wide for panel in panels) == 3:
        # One of three has no neighbour, and it had best be the main one.
        panels = [panels[0]._replace(is_wide=True), *panels[1:]]
    for panel in panels:
        if rows and len(rows[-1]) == 1 and not (panel.is_wide or rows[-1][0].is_wide):
            rows[-1].append(panel)
        else:
            rows.append([panel])
    return rows


def _laid_out(
    panels: Sequence[Panel], caption: str, new: Callable[[tuple[float, float]], Figure]
) -> Figure:
    """Draw the panels on a figure that `new` makes, given its size in inches."""
    rows, lines = _rows(panels), textwrap.wrap(caption, _CAPTION_LINE)
    heights = [max(panel.height for panel in row) for row in rows]
    # One panel alone is drawn larger than a column, since it is most often seen on a screen.
    is_small = len(panels) == 1 and not panels[0].is_wide and not caption
    scale = 1.35 if is_small else 1.0
    height = scale * sum(heights) + len(lines) * 1.25 * _CAPTION_SIZE / 72
    figure = new((1.5 * COLUMN if is_small else PAGE, height))
    figure.set_layout_engine("constrained")
    # Until the layout runs, these margins tell legends and titles about how much room they have.
    figure.subplotpars.update(0.1, 0.45 / height, 0.98, 1 - 0.25 / height, 0.25, 0.35)
    grid = figure.add_gridspec(len(rows), 1, height_ratios=heights)
    for index, row in enumerate(rows):
        cells = grid[index].subgridspec(1, len(row))
        for column, panel in enumerate(row):
            panel.draw(figure.add_subplot(cells[column]))
    if lines:
        figure.supxlabel("\n".join(lines), fontsize=_CAPTION_SIZE, parse_math=False)
    return figure


def _require_axes(ax: object) -> None:
    if not isinstance(ax, Axes | None):
        raise ValueError(f"ax must be one Matplotlib Axes or None, not a {type(ax).__name__}.")


def axes_or_new(ax: Axes | None) -> Axes:
    _require_axes(ax)
    return ax or _laid_out([Panel(lambda ax: None)], "", _on_screen).axes[0]
