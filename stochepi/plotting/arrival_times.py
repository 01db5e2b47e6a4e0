"""The order in which an epidemic reaches the nodes."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochepi.plotting.drawing import Destination, colour, drawing
from stochepi.plotting.labels import label_ticks, label_time, literal, plotted_times
from stochepi.results import statistics
from stochepi.results.contents import Names

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from stochepi.results.result import Result


def plot_arrivals(
    self: Result,
    names: Names = None,
    *,
    threshold: float = 1,
    ax: Axes | None = None,
    path: Destination = None,
) -> Axes:
    """Plot the nodes in the order that the epidemic reaches them.

    Parameters:
        names, threshold: As in `arrivals`.
        ax, path: As in `plot`.

    Returns:
        The matplotlib axes.

    Examples:
        >>> towns = se.Metapopulation.from_matrix([[0, 0.1], [0.1, 0]], [500, 500])
        >>> ax = se.solve(se.load("sir"), population=towns).plot_arrivals(threshold=50)
    """
    contents, names = self._contents, self._contents.infected(names)
    labels = contents.need_nodes("An arrival time")
    contents.need_one_scenario("A plot of arrival times")
    times = statistics.arrivals(contents, names, threshold).values.reshape(-1, len(labels))
    share = np.isfinite(times).mean(axis=0)
    reached = np.flatnonzero(share)
    quantiles = np.nanquantile(times[:, reached], [0.025, 0.5, 0.975], axis=0).reshape(3, -1)
    order, rows = np.argsort(quantiles[1], kind="stable"), np.arange(len(reached))
    low, median, high = plotted_times(contents, quantiles[:, order])
    shown = [labels[k] if share[k] == 1 else f"{labels[k]} ({share[k]:.0%})" for k in reached[order]]
    notes = [f"{literal(' + '.join(names))} first reaches {threshold:g}"]
    if len(times) > 1:
        notes[0] += ": median and 95% of runs"
    if (share[reached] < 1).any():
        notes.append("In brackets, the share of runs in which it does")
    if len(reached) < len(labels):
        notes.append(f"Never reached: {len(labels) - len(reached):,} of {len(labels):,} nodes")
    crowded = len(reached) > 60
    with drawing(ax, path) as ax:
        ax.hlines(rows, low, high, color=colour(0), alpha=0.35, linewidth=0.8 if crowded else 2)
        ax.plot(median, rows, "o", color=colour(0), markersize=1.5 if crowded else 5)
        label_ticks(ax.yaxis, shown)
        ax.set_ylim(max(len(reached), 1) - 0.5 + len(reached) / 60, -0.5 - len(reached) / 60)
        label_time(contents, ax.xaxis, "arrival time")
        ax.set_title("\n".join(notes), loc="left", fontsize="medium")
    return ax
