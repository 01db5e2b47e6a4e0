"""What every plot shares: its look, labels that stay text, and saving."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing
from stochepi.results.contents import Contents, printable
from stochepi.tabular.writing import replacing

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

Destination = str | os.PathLike[str] | None
# The first seven stay distinct under the common kinds of colour blindness.
COLOURS = (
    *("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7"),
    *("#56B4E9", "#332288", "#8C6D31", "#882255", "#999933"),
)
INK, FAINT = "#1a1a1a", "#b8b8b8"
DPI = 200
_LONGEST_LABEL = 48


def literal(label: object) -> str:
    """A label that matplotlib shows as written: not as mathematics, nor hidden for a leading underscore."""
    text = " ".join(printable(str(label)).split())
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def value_text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def new_figure(size: tuple[float, float], on_screen: bool) -> Figure:
    """Only a figure that may be shown goes through pyplot, which needs a display and never lets go of it."""
    if on_screen:
        from matplotlib import pyplot

        return pyplot.figure(figsize=size, layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=size, layout="constrained")


def plain_axes(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    return ax


@contextmanager
def drawing(ax: Axes | None, path: Destination, size: tuple[float, float] = (6.8, 4.0)) -> Iterator[Axes]:
    """The caller's axes or new ones, saved afterwards if there is a path."""
    own_window = ax is None and path is None
    if ax is None:
        ax = plain_axes(new_figure(size, own_window).add_subplot())
    try:
        yield ax
    except StochepiError:
        if own_window:
            from matplotlib import pyplot

            pyplot.close(ax.figure.figure)
        raise
    save_figure(ax.figure.figure, path)


def save_figure(figure: Figure, path: Destination) -> None:
    if path is None:
        return
    kind, kinds = Path(path).suffix[1:].lower(), figure.canvas.get_supported_filetypes()
    if kind not in kinds:
        raise StochepiError(
            f"Cannot tell the format of {path}. End its name with one of: {listing(kinds, 20)}."
        )
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kind, dpi=DPI)


def html_image(figure: Figure, description: str, dpi: int) -> str:
    """An img element that holds the figure itself."""
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=dpi)
    source = "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
    width = round(figure.get_figwidth() * 96)
    return f'<img alt="{escape(description)}" width="{width}" style="max-width:100%" src="{source}">'


def plotted_times(contents: Contents, times: FloatArray) -> NDArray[np.float64 | np.datetime64]:
    """Times as they are plotted: dates, if the result has them."""
    return times if contents.problem.origin is None else contents.dates(times)


def label_time(contents: Contents, axis: Axis, title: str = "time") -> None:
    from matplotlib import dates

    if contents.problem.origin is None:
        axis.set_label_text(title)
    else:
        locator = dates.AutoDateLocator(minticks=3, maxticks=9)  # type: ignore[no-untyped-call]
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]


def label_ticks(axis: Axis, labels: Sequence[object], most: int = 30) -> None:
    """Ticks at 0, 1, 2...: all of them, or an even selection."""
    ticks = range(0, len(labels), max(1, -(-len(labels) // most)))
    axis.set_ticks(ticks, [literal(labels[tick]) for tick in ticks], fontsize=8 if len(ticks) > 12 else None)


def plain_number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1e5 else f"{value:,.6g}"


def count_ticks(axis: Axis) -> None:
    """Thousands marked, and no multiplier in the corner to be missed."""
    axis.set_major_formatter(lambda value, _: plain_number(value))


def legend(ax: Axes, extra: Sequence[Artist] = (), title: str | None = None) -> None:
    handles = [*ax.get_legend_handles_labels()[0], *extra]
    if handles:
        columns = -(-len(handles) // 18)
        ax.legend(
            handles=handles,
            title=title,
            ncols=columns,
            frameon=False,
            fontsize="small",
            loc="upper left",
            bbox_to_anchor=(1.01, 1),
            borderaxespad=0,
        )
