"""The text in a plot: labels that stay as written, ticks, dates and the legend."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import FloatArray
from stochepi.results.contents import Contents, printable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

_LONGEST_LABEL = 48


def literal(label: object) -> str:
    """A label that matplotlib shows as written: not as mathematics, nor hidden for a leading underscore."""
    text = " ".join(printable(str(label)).split())
    if len(text) > _LONGEST_LABEL:
        text = text[: _LONGEST_LABEL - 1] + "…"
    return "\u200b" * text.startswith("_") + text.replace("$", r"\$")


def value_text(value: object) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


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


def colour_key(ax: Axes, labels: Sequence[object], shades: Sequence[str], title: str) -> None:
    """For more ordered labels than a legend has room for."""
    from matplotlib import cm, colors

    scale = cm.ScalarMappable(colors.Normalize(-0.5, len(labels) - 0.5), colors.ListedColormap(shades))
    bar = ax.figure.colorbar(scale, ax=ax, label=literal(title))
    label_ticks(bar.ax.yaxis, labels, most=18)


def legend(ax: Axes, extra: Sequence[Artist] = (), title: str | None = None, above: bool = False) -> None:
    """Beside the plot or, where a colour bar is there, `above` it."""
    handles = [*ax.get_legend_handles_labels()[0], *extra]
    if handles:
        columns = len(handles) if above else -(-len(handles) // 18)
        ax.legend(
            handles=handles,
            title=title,
            ncols=columns,
            frameon=False,
            fontsize="small",
            loc="lower right" if above else "upper left",
            bbox_to_anchor=(1, 1.01) if above else (1.01, 1),
            borderaxespad=0,
        )
