"""Curves over time: the median and its bands, a few paths, and the ODE on top."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, shorten
from stochepi.plotting.drawing import FAINT, INK, clock, colour, count_ticks, label_time, legend, literal
from stochepi.results import statistics, totals
from stochepi.results.contents import Contents, statistic_name

_NAMED_CURVES = 10


def band_edges(bands: Any) -> list[tuple[float, float]]:
    """The quantiles at each band's edges, widest first."""
    given = bands if isinstance(bands, Iterable) else [bands]
    widths = sorted((statistics.share(band, "A band") for band in given), reverse=True)
    return [(round((1 - width) / 2, 12), round((1 + width) / 2, 12)) for width in widths]


def _spread(contents: Contents, name: str, edges: Sequence[tuple[float, float]], total: bool) -> Any:
    return statistics.over_runs(contents, name, [0.5, *(edge for pair in edges for edge in pair)], total)


def _draw_spread(
    ax: Any, times: Any, spread: Any, edges: Sequence[tuple[float, float]], shade: Any, label: str | None
) -> None:
    for pair in edges:
        low, high = (spread[statistic_name(edge)].values for edge in pair)
        ax.fill_between(times, low, high, color=shade, alpha=0.18, linewidth=0)
    ax.plot(times, spread["50%"].values, color=shade, linewidth=1.8, label=label, zorder=3)


def _draw_ode(ax: Any, contents: Contents, ode: Contents, name: str, place: int | None) -> None:
    curve = totals.total(ode, name) if place is None else ode.curve(name).isel(node=place)
    dated = contents.problem.origin is not None and ode.problem.origin is not None
    times = clock(ode if dated else contents, ode.problem.times)
    ax.plot(times, curve.values, color=INK, linewidth=1.0, linestyle=(0, (4, 2.5)), zorder=4)


def _key(median: bool, edges: Sequence[tuple[float, float]], paths: int, ode: bool) -> list[Any]:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    key: list[Any] = [Line2D([], [], color="0.4", linewidth=1.8, label="median")] * median
    for depth, (low, high) in enumerate(edges, 1):
        key.append(
            Patch(color="0.4", alpha=1 - 0.82**depth, linewidth=0, label=f"{100 * (high - low):.6g}% of runs")
        )
    key += [Line2D([], [], color="0.4", linewidth=0.5, label="single runs")] * bool(paths)
    return key + [Line2D([], [], color=INK, linewidth=1.0, linestyle=(0, (4, 2.5)), label="ODE")] * ode


def _finish(ax: Any, contents: Contents, title: str, log: bool) -> None:
    label_time(contents, ax.xaxis)
    ax.set_ylabel(title)
    ax.margins(x=0)
    if log:
        ax.set_yscale("log", nonpositive="clip")
    else:
        count_ticks(ax.yaxis)
        if ax.dataLim.y0 >= 0:
            ax.set_ylim(bottom=0, auto=None)


def _place(contents: Contents, node: Hashable) -> int | None:
    if node is None:
        return None
    contents.need_nodes("node=")
    return contents.problem.locate([node])[0]


def plot(
    ax: Any,
    contents: Contents,
    names: Sequence[str],
    ode: Contents | None,
    bands: Any,
    paths: int,
    node: Hashable,
    log: bool,
) -> None:
    if not isinstance(paths, int | np.integer) or paths < 0:
        raise StochepiError(f"paths is how many single runs to draw, 0 or more, not {shorten(paths)}.")
    problem, place = contents.problem, _place(contents, node)
    times, several = clock(contents, problem.times), (contents.runs or 1) > 1
    edges = band_edges(bands) if several else []
    paths = min(paths, contents.runs or 0) if several and not contents.statistics else 0
    for name in names:
        curve = contents.curve(name)
        shade = colour([*problem.model.compartments, *contents.values].index(name))
        spread = _spread(contents, name, edges, total=place is None)
        _draw_spread(
            ax,
            times,
            spread if place is None else spread.isel(node=place),
            edges,
            shade,
            literal(contents.title(name)),
        )
        if paths:
            first: dict[str, Any] = {"run": slice(paths)}
            shown = (
                totals.total_of(contents, name, first)
                if place is None
                else curve.isel(first | {"node": place})
            )
            ax.plot(times, shown.values.T, color=shade, linewidth=0.5, alpha=0.6)
        if ode is not None:
            _draw_ode(ax, contents, ode, name, _place(ode, node))
    counts = set(names).isdisjoint(problem.model.outputs)
    title = literal(contents.title(names[0])) if len(names) == 1 else "people" if counts else "value"
    if len(names) > 1 and set(names) <= problem.model.transitions.keys():
        title = "cumulative count"
    _finish(ax, contents, title if node is None else f"{title} in {literal(node)}", log)
    legend(ax, _key(several, edges, paths, ode is not None))


def plot_scenarios(ax: Any, contents: Contents, name: str, bands: Any, node: Hashable, log: bool) -> None:
    """A median for each scenario; with many, the colour runs along the sweep."""
    from matplotlib import cm, colors

    points, place = list(np.ndindex(contents.sweep_shape)), _place(contents, node)
    few, several = len(points) <= _NAMED_CURVES, (contents.runs or 1) > 1
    edges = band_edges(bands)[:1] if few and several else []
    spread = _spread(contents, name, edges, total=place is None)
    columns = [entry for entry in contents.fields if entry.role == "sweep"]
    first = columns[0]
    levels = first.array if first.array.dtype.kind in "iuf" else np.arange(len(first.array))
    scale = cm.ScalarMappable(colors.Normalize(levels.min(), levels.max()), "viridis")
    for index, point in enumerate(points):
        where = dict(zip(contents.sweep_dims, point, strict=True))
        label = ", ".join(f"{literal(c.name)} = {_value(c.array[where[c.dims[0]]])}" for c in columns)
        shade = colour(index) if few else scale.to_rgba(levels[point[0]])
        shown = spread.isel(where | ({} if place is None else {"node": place}))
        _draw_spread(ax, clock(contents, contents.problem.times), shown, edges, shade, label if few else None)
    _finish(ax, contents, literal(contents.title(name)), log)
    if few:
        legend(ax, _key(several, edges, 0, False))
    else:
        ax.figure.colorbar(scale, ax=ax, label=literal(first.name))


def _value(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else literal(value)


def plot_nodes(
    ax: Any,
    contents: Contents,
    name: str,
    nodes: Iterable[Hashable] | None,
    ode: Contents | None,
    bands: Any,
    log: bool,
) -> None:
    labels, several = contents.need_nodes("A plot by node"), (contents.runs or 1) > 1
    contents.need_one_scenario("A plot by node")
    edges = band_edges(bands) if several else []
    spread, times = _spread(contents, name, edges, total=False), clock(contents, contents.problem.times)
    medians = spread["50%"].values
    if nodes is not None:
        places = contents.problem.locate([nodes] if isinstance(nodes, str) else nodes)
    else:
        highest = np.argsort(-medians.max(axis=0), kind="stable")
        places = sorted(highest[:_NAMED_CURVES].tolist())
        others = medians[:, highest[_NAMED_CURVES:]]
        if others.size:
            # One line with gaps draws thousands of nodes as fast as one.
            gapped = np.vstack([others, np.full(others.shape[1], np.nan)]).T.ravel()
            repeated = np.tile(np.append(times, times[-1]), others.shape[1])
            ax.plot(repeated, gapped, color=FAINT, linewidth=0.5, label=f"{others.shape[1]:,} other nodes")
    for index, place in enumerate(places):
        _draw_spread(ax, times, spread.isel(node=place), edges, colour(index), literal(labels[place]))
        if ode is not None:
            _draw_ode(ax, contents, ode, name, _place(ode, labels[place]))
    _finish(ax, contents, literal(contents.title(name)), log)
    legend(ax, _key(several, edges, 0, ode is not None))
