"""The heat map of node by time, whose colours the network graph shares."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.model.fields import choice
from stochepi.plotting.drawing import Destination, drawing
from stochepi.plotting.labels import label_ticks, label_time, literal, plotted_times
from stochepi.results import statistics, totals
from stochepi.results.contents import Contents

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize

    from stochepi.results.result import Result

HEAT = "YlOrRd"


def plot_heatmap(
    self: Result,
    name: str | None = None,
    *,
    run: int | None = None,
    per_person: bool = True,
    order: str = "given",
    log: bool = False,
    ax: Axes | None = None,
    path: Destination = None,
) -> Axes:
    """Plot a variable as colours, with a row for each node and time across.

    Parameters:
        name, log, ax, path: As in `plot_nodes`.
        run: Show this run, instead of the median.
        per_person: Divide counts by the size of the node.
        order: "given", or "peak" to sort the nodes by when they peak.

    Returns:
        The matplotlib axes.

    Examples:
        >>> towns = se.Metapopulation.from_matrix([[0, 0.1], [0.1, 0]], [500, 500])
        >>> ax = se.solve(se.load("sir"), population=towns).plot_heatmap("I")
    """
    contents = self._contents
    labels = contents.need_nodes("A heat map")
    contents.need_one_scenario("A heat map")
    values, title = by_node(contents, name or contents.main_variable(), run, per_person)
    times, rows = plotted_times(contents, contents.problem.times), np.arange(len(labels))
    if choice(order, ("given", "peak")) == "peak":
        filled = np.nan_to_num(values)
        peaks = np.argsort(np.where(filled.any(axis=0), filled.argmax(axis=0), len(values)), kind="stable")
        values, labels = values[:, peaks], tuple(labels[node] for node in peaks)
    with drawing(ax, path) as ax:
        norm = colour_scale(values, log)
        mesh = ax.pcolormesh(times, rows, values.T, cmap=HEAT, norm=norm, shading="nearest", rasterized=True)
        label_ticks(ax.yaxis, labels, most=24)
        ax.set_ylim(len(labels) - 0.5, -0.5)
        label_time(contents, ax.xaxis)
        ax.set_ylabel("node")
        ax.figure.colorbar(mesh, ax=ax, label=title)
    return ax


def by_node(contents: Contents, name: str, run: int | None, per_person: bool) -> tuple[FloatArray, str]:
    """Values over (time, node), of one run or the median, and what to call them."""
    title = literal(contents.title(name))
    if run is None:
        values = statistics.over_runs(contents, name, [0.5], total=False)["50%"].values
        title = f"median {title}" if contents.has_several_runs else title
    else:
        contents.need_paths("A single run")
        values = contents.curve(name).isel(run=contents.read_run(run), missing_dims="ignore").values
    if not per_person or totals.is_share(contents.problem, name):
        return values, title
    initial = contents.initial_sizes()
    sizes = initial.mean(axis=0) if run is None else initial[run % len(initial)]
    return values / np.where(sizes > 0, sizes, np.nan), f"{title} per person"


def colour_scale(values: FloatArray, log: bool) -> Normalize:
    from matplotlib import colors

    positive = values[np.isfinite(values) & (values > 0)]
    top = positive.max() if positive.size else 1.0
    if log:
        return colors.LogNorm(max(positive.min(initial=top / 10), top * 1e-8), top)
    return colors.Normalize(np.min(values, initial=0, where=np.isfinite(values)), top)
