"""How an epidemic moves through the nodes: arrival times, and the node-by-time heat map."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from stochepi.errors import StochepiError
from stochepi.model import fields
from stochepi.plotting.drawing import COLOURS, clock, label_nodes, label_time, literal
from stochepi.results import statistics, tables, totals
from stochepi.results.contents import Contents

HEAT = "YlOrRd"


def arrivals(contents: Contents, names: Sequence[str], threshold: float) -> Any:
    contents.need_nodes("An arrival time")
    contents.need_paths("An arrival time")
    level = fields.number(threshold, "threshold")
    if not names:
        raise StochepiError('The model lists nothing as infected. Name what arrives, as in arrivals("I").')
    curves = [contents.curve(name) for name in names]

    def work(selection: dict[str, slice]) -> Any:
        reached: Any = sum(curve.isel(selection) for curve in curves) >= level
        ever = reached.any("time")
        first = contents.problem.times[reached.values.argmax(axis=reached.get_axis_num("time"))]
        return ever.copy(data=first).where(ever).rename("arrival").drop_attrs()

    return totals.blockwise(curves[0], "run", work)


def plot_arrivals(ax: Any, contents: Contents, names: Sequence[str], threshold: float) -> None:
    labels = contents.need_nodes("An arrival time")
    contents.need_one_scenario("A plot of arrival times")
    times = arrivals(contents, names, threshold).values.reshape(-1, len(labels))
    share = np.isfinite(times).mean(axis=0)
    reached = np.flatnonzero(share)
    low, median, high = np.nanquantile(times[:, reached], [0.025, 0.5, 0.975], axis=0).reshape(3, -1)
    order, rows = np.argsort(median, kind="stable"), np.arange(len(reached))
    crowded = len(reached) > 60
    ax.hlines(
        rows,
        clock(contents, low[order]),
        clock(contents, high[order]),
        color=COLOURS[0],
        alpha=0.35,
        linewidth=0.8 if crowded else 2,
    )
    ax.plot(clock(contents, median[order]), rows, "o", color=COLOURS[0], markersize=1.5 if crowded else 5)
    shown = [
        labels[place] if share[place] == 1 else f"{labels[place]} ({share[place]:.0%})"
        for place in reached[order]
    ]
    label_nodes(ax.yaxis, shown)
    ax.set_ylim(max(len(reached), 1) - 0.5 + len(reached) / 60, -0.5 - len(reached) / 60)
    label_time(contents, ax.xaxis, "arrival time")
    notes = [f"{literal(' + '.join(names))} first reaches {threshold:g}"]
    if len(times) > 1:
        notes[0] += ": median and 95% of runs"
    if (share[reached] < 1).any():
        notes.append("In brackets, the share of runs in which it does")
    if len(reached) < len(labels):
        notes.append(f"Never reached: {len(labels) - len(reached):,} of {len(labels):,} nodes")
    ax.set_title("\n".join(notes), loc="left", fontsize="medium")


def by_node(contents: Contents, name: str, run: int | None, per_person: bool) -> tuple[Any, str]:
    """Values over (time, node), of one run or the median, and what to call them."""
    title = literal(contents.title(name))
    if run is None:
        values = statistics.over_runs(contents, name, [0.5], total=False)["50%"].values
        title = f"median {title}" if (contents.runs or 1) > 1 else title
    else:
        contents.need_paths("A single run")
        values = contents.curve(name).isel(run=tables.run_number(contents, run), missing_dims="ignore").values
    if not per_person or totals.is_share(contents.problem, name):
        return values, title
    initial = contents.initial_sizes()
    sizes = initial.mean(axis=0) if run is None else initial[run % len(initial)]
    return values / np.where(sizes > 0, sizes, np.nan), f"{title} per person"


def colour_scale(values: Any, log: bool) -> Any:
    from matplotlib import colors

    positive = values[np.isfinite(values) & (values > 0)]
    top = positive.max() if positive.size else 1.0
    if log:
        return colors.LogNorm(max(positive.min(initial=top / 10), top * 1e-8), top)
    return colors.Normalize(np.min(values, initial=0, where=np.isfinite(values)), top)


def plot_heatmap(
    ax: Any, contents: Contents, name: str, run: int | None, per_person: bool, order: str, log: bool
) -> None:
    labels = contents.need_nodes("A heat map")
    contents.need_one_scenario("A heat map")
    values, title = by_node(contents, name, run, per_person)
    rows = np.arange(len(labels))
    if fields.choice(order, ("given", "peak")) == "peak":
        filled = np.nan_to_num(values)
        rows = np.argsort(np.where(filled.any(axis=0), filled.argmax(axis=0), len(values)), kind="stable")
    mesh = ax.pcolormesh(
        clock(contents, contents.problem.times),
        np.arange(len(labels)),
        values[:, rows].T,
        cmap=HEAT,
        norm=colour_scale(values, log),
        shading="nearest",
        rasterized=True,
    )
    label_nodes(ax.yaxis, [labels[row] for row in rows], most=24)
    ax.set_ylim(len(labels) - 0.5, -0.5)
    label_time(contents, ax.xaxis)
    ax.set_ylabel("node")
    ax.figure.colorbar(mesh, ax=ax, label=title)
