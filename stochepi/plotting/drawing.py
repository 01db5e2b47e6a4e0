"""What every plot shares: its colours, its figure, and saving."""

from __future__ import annotations

import base64
import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from html import escape
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stochepi.errors import StochepiError, listing
from stochepi.tabular.writing import replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from stochepi.model.strata import Stratum

Destination = str | os.PathLike[str] | None
# The first seven stay distinct under the common kinds of colour blindness.
COLOURS = (
    *("#0072B2", "#E69F00", "#D55E00", "#009E73", "#CC79A7"),
    *("#56B4E9", "#332288", "#8C6D31", "#882255", "#999933"),
)
INK, FAINT = "#1a1a1a", "#b8b8b8"
DPI = 200


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def label_colours(stratum: Stratum) -> list[str]:
    """Ordered labels run from light to dark, short of the yellow that is hard to see on white."""
    from matplotlib import colormaps, colors

    if not stratum.is_ordered:
        return list(map(colour, range(len(stratum.labels))))
    return list(map(colors.to_hex, colormaps["viridis"](np.linspace(0.85, 0, len(stratum.labels)))))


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


def new_axes(size: tuple[float, float], on_screen: bool) -> Axes:
    return plain_axes(new_figure(size, on_screen).add_subplot())


@contextmanager
def drawing(ax: Axes | None, path: Destination, size: tuple[float, float] = (6.8, 4.0)) -> Iterator[Axes]:
    """The caller's axes or new ones, saved afterwards if there is a path."""
    own_window = ax is None and path is None
    if ax is None:
        ax = new_axes(size, own_window)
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
