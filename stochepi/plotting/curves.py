"""Curves over time: the median and its bands, a few single runs, and the ODE on top."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from stochepi.errors import StochepiError, listing, shorten, warn
from stochepi.libraries import xr
from stochepi.plotting.drawing import (
    FAINT,
    INK,
    Destination,
    colour,
    drawing,
    html_image,
    label_colours,
    new_axes,
)
from stochepi.plotting.labels import (
    colour_key,
    count_ticks,
    label_time,
    legend,
    literal,
    plotted_times,
    value_text,
)
from stochepi.plotting.series import Edges, Series, read_stratum
from stochepi.results import statistics
from stochepi.results.contents import Contents, Names, statistic_name

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

    from stochepi.model.strata import Stratum
    from stochepi.results.result import Result

_NAMED_CURVES = 10
_DASHES = (0, (4, 2.5))


def plot(
    self: Result,
    names: Names = None,
    *,
    by: str | None = None,
    every: float | None = None,
    ode: Result | None = None,
    bands: Iterable[float] = (0.5, 0.95),
    paths: int = 3,
    node: Hashable = None,
    log: bool = False,
    ax: Axes | None = None,
    path: Destination = None,
) -> Axes:
    """Plot the median over time, with bands and a few single runs. A sweep has a curve for each scenario.

    Parameters:
        names: The variables, such as "I" or "I[old]". By default, the compartments. A sweep shows one.
        by: A stratum, such as "age": one variable, with a curve and the widest band for each label.
        every: Show how often recorded transitions happened in each period of this length, such as 7.
        ode: A result of `solve`, to draw on top.
        bands, paths: The share of the runs in each band, and how many single runs to draw.
        node: Show this node, instead of the total.
        log: Use a logarithmic scale.
        ax, path: Axes to draw on, instead of a new figure; and a file to write, such as "runs.png".

    Returns:
        The matplotlib axes.

    Examples:
        >>> ax = se.simulate(se.load("sir"), population=100, runs=10).plot("I")
    """
    contents = self._contents
    if names is None and every is not None:
        raise StochepiError('every= counts a transition in each period. Name one, as in plot("infection").')
    chosen = [] if (contents.sweep or by is not None) and names is None else contents.plotted(names)
    chosen = chosen or [contents.main_variable()]
    solution = _checked_ode(contents, ode, chosen, by_node=node is not None)
    series = Series(contents, node, every)
    if contents.sweep and (len(chosen) > 1 or ode is not None):
        raise StochepiError("A sweep is plotted one variable at a time, without ode=. Name just one.")
    if by is not None:
        contents.need_one_scenario("A plot by label")
        if len(chosen) > 1:
            raise StochepiError("A plot by label shows one variable. Name just one.")
    with drawing(ax, path) as ax:
        if contents.sweep:
            _draw_scenarios(ax, series, chosen[0], bands, log)
        elif by is not None:
            _draw_labels(ax, series, chosen[0], read_stratum(contents, chosen[0], by), bands, solution, log)
        else:
            _draw_variables(ax, series, chosen, bands, ode=solution, paths=paths, log=log)
    return ax


def plot_nodes(
    self: Result,
    name: str | None = None,
    *,
    nodes: Iterable[Hashable] | None = None,
    ode: Result | None = None,
    bands: Iterable[float] = (0.95,),
    log: bool = False,
    ax: Axes | None = None,
    path: Destination = None,
) -> Axes:
    """Plot a curve for each node.

    Parameters:
        name: The variable. By default I, or else the last infected compartment.
        nodes: The nodes to show. By default the ten highest are named, and the others are grey.
        ode, bands, log, ax, path: As in `plot`.

    Returns:
        The matplotlib axes.

    Examples:
        >>> towns = se.Metapopulation.from_matrix([[0, 0.1], [0.1, 0]], [500, 500])
        >>> ax = se.solve(se.load("sir"), population=towns).plot_nodes("I")
    """
    contents = self._contents
    name = name or contents.main_variable()
    solution = _checked_ode(contents, ode, [name], by_node=True)
    labels, edges = contents.need_nodes("A plot by node"), _band_edges(contents, bands)
    contents.need_one_scenario("A plot by node")
    quantiles = Series(contents).quantiles(name, edges, by=["node"])
    with drawing(ax, path) as ax:
        if nodes is not None:
            indices = contents.problem.locate([nodes] if isinstance(nodes, str) else nodes)
        else:
            indices = _highest(ax, contents, quantiles["50%"], "nodes")
        for k, index in enumerate(indices):
            _draw_bands(ax, contents, quantiles.isel(node=index), edges, colour(k), literal(labels[index]))
            if solution is not None:
                _draw_ode(ax, contents, solution, Series(solution, labels[index]).values(name))
        _label_axes(ax, contents, literal(contents.title(name)), log)
        legend(ax, _key(contents, edges, ode=ode is not None))
    return ax


def preview(contents: Contents, names: Sequence[str]) -> str:
    """A small plot, as HTML, for a notebook's display of the result."""
    ax = new_axes((6.0, 2.8), on_screen=False)
    _draw_variables(ax, Series(contents), names, [0.95])
    return html_image(ax.figure.figure, f"{listing(names)} over time", dpi=120)


def _draw_variables(
    ax: Axes,
    series: Series,
    names: Sequence[str],
    bands: Iterable[float],
    *,
    ode: Contents | None = None,
    paths: int = 0,
    log: bool = False,
) -> None:
    if not isinstance(paths, int | np.integer) or paths < 0:
        raise StochepiError(f"paths is how many single runs to draw, 0 or more, not {shorten(paths)}.")
    contents = series.contents
    model, edges = contents.problem.model, _band_edges(contents, bands)
    paths = paths if contents.has_several_runs and not contents.statistics else 0
    declared = list(map(contents.declared, names))
    # A compartment keeps its colour from plot to plot, unless it is shown more than once.
    order = [*model.compartments, *contents.values, *names]
    own = [base if base in model.compartments else name for name, base in zip(names, declared, strict=True)]
    places = list(map(order.index, own)) if len(set(own)) == len(own) else range(len(names))
    for name, shade in zip(names, map(colour, places), strict=True):
        _draw_bands(ax, contents, series.quantiles(name, edges), edges, shade, series.title(name))
        if paths:
            shown = series.values(name, runs=paths)
            ax.plot(_times(contents, shown), shown.values.T, color=shade, linewidth=0.5, alpha=0.6)
        if ode is not None:
            _draw_ode(ax, contents, ode, series._replace(contents=ode).values(name))
    if len(names) == 1:
        title = series.title(names[0])
    elif series.every is not None:
        title = f"count {series.period}"
    elif all(contents.title(name) != name for name in names):
        title = "cumulative count"
    else:
        title = "people" if set(declared).isdisjoint(model.outputs) else "value"
    _label_axes(ax, contents, title + series.place, log)
    legend(ax, _key(contents, edges, paths=paths > 0, ode=ode is not None))


def _draw_labels(
    ax: Axes,
    series: Series,
    name: str,
    stratum: Stratum,
    bands: Iterable[float],
    ode: Contents | None,
    log: bool,
) -> None:
    contents, by, labels = series.contents, stratum.name, stratum.labels
    edges = _band_edges(contents, bands)[:1]
    quantiles = series.quantiles(name, edges, by=[by])
    shades = dict(enumerate(label_colours(stratum)))
    if not stratum.is_ordered:
        shades = {
            index: colour(k) for k, index in enumerate(_highest(ax, contents, quantiles["50%"], "labels"))
        }
    many = len(shades) > _NAMED_CURVES
    for index, shade in shades.items():
        label = None if many else literal(labels[index])
        _draw_bands(ax, contents, quantiles.isel({by: index}), edges, shade, label)
    if ode is not None:
        read_stratum(ode, name, by)
        _draw_ode(ax, contents, ode, series._replace(contents=ode).values(name, by=[by]))
    _label_axes(ax, contents, series.title(name) + series.place, log)
    legend(ax, _key(contents, edges, ode=ode is not None), None if many else literal(by), above=many)
    if many:
        colour_key(ax, labels, list(shades.values()), by)


def _highest(ax: Axes, contents: Contents, medians: xr.DataArray, kind: str) -> list[int]:
    """The few curves to name, from medians over time and one more axis. The others are drawn in grey."""
    highest = np.argsort(-medians.values.max(axis=0), kind="stable")
    others, times = medians.values[:, highest[_NAMED_CURVES:]], _times(contents, medians)
    if count := others.shape[1]:
        # One line with gaps draws thousands of nodes as fast as one.
        gapped = np.vstack([others, np.full(count, np.nan)]).T.ravel()
        repeated = np.tile(np.append(times, times[-1]), count)
        ax.plot(repeated, gapped, color=FAINT, linewidth=0.5, label=f"{count:,} other {kind}")
    return sorted(highest[:_NAMED_CURVES].tolist())


def _draw_scenarios(ax: Axes, series: Series, name: str, bands: Iterable[float], log: bool) -> None:
    """A median for each scenario; with many, the colour runs along the sweep."""
    from matplotlib import cm, colors

    contents = series.contents
    points = list(np.ndindex(contents.sweep_shape))
    few = len(points) <= _NAMED_CURVES
    edges = _band_edges(contents, bands)[:1] if few else []
    quantiles = series.quantiles(name, edges)
    first, *_ = columns = contents.entries_of("sweep")
    levels = first.array if first.array.dtype.kind in "iuf" else np.arange(len(first.array))
    scale = cm.ScalarMappable(colors.Normalize(levels.min(), levels.max()), "viridis")
    for index, point in enumerate(points):
        where = dict(zip(contents.sweep_dims, point, strict=True))
        parts = (f"{literal(c.name)} = {literal(value_text(c.array[where[c.dims[0]]]))}" for c in columns)
        shade = colour(index) if few else tuple(scale.to_rgba(levels[point[0]]))
        _draw_bands(ax, contents, quantiles.isel(where), edges, shade, ", ".join(parts) if few else None)
    _label_axes(ax, contents, series.title(name), log)
    if few:
        legend(ax, _key(contents, edges))
    else:
        ax.figure.colorbar(scale, ax=ax, label=literal(first.name))


def _checked_ode(
    contents: Contents, ode: Result | None, names: Iterable[str], by_node: bool
) -> Contents | None:
    """Catch an ODE of another start or population. Outputs may be shares, which compare at any size."""
    if ode is None:
        return None
    solution = getattr(ode, "_contents", None)
    if not isinstance(solution, Contents) or solution.runs is not None or solution.sweep:
        raise StochepiError("ode takes one solution of the ODE, as in plot(ode=solve(model, ...)).")
    if contents.sweep:
        return solution
    ours, theirs, remedy = contents.problem, solution.problem, "Give solve() the same population."
    if ours.carried is not None and (theirs.carried is None or theirs.start != ours.start):
        raise StochepiError(
            f"These runs were carried on from an earlier result at t = {ours.start:g}, but the ODE was not, "
            "so its curve does not describe them. Leave out ode=."
        )
    if by_node and ours.labels is not None and theirs.labels is None:
        raise StochepiError(f"The ODE was not solved on a Metapopulation, so it has no nodes. {remedy}")
    size, ode_size = (float(each.ode_start.sizes[0].sum()) for each in (ours, theirs))
    has_counts = any(contents.declared(name) not in ours.model.outputs for name in names)
    if has_counts and not math.isclose(size, ode_size, rel_tol=0.01):
        warn(f"The ODE is of {ode_size:,.0f} people, but this result is of {size:,.0f}. {remedy}")
    return solution


def _band_edges(contents: Contents, bands: Iterable[float]) -> Edges:
    widths = statistics.read_fractions(bands, "A band") if contents.has_several_runs else []
    return sorted((round((1 - width) / 2, 12), round((1 + width) / 2, 12)) for width in widths)


def _times(contents: Contents, curves: xr.Dataset | xr.DataArray) -> NDArray[np.float64 | np.datetime64]:
    return plotted_times(contents, curves["time"].values)


def _draw_bands(
    ax: Axes, contents: Contents, quantiles: xr.Dataset, edges: Edges, shade: ColorType, label: str | None
) -> None:
    times = _times(contents, quantiles)
    for pair in edges:
        low, high = (quantiles[statistic_name(edge)].values for edge in pair)
        ax.fill_between(times, low, high, color=shade, alpha=0.18, linewidth=0)
    ax.plot(times, quantiles["50%"].values, color=shade, linewidth=1.8, label=label, zorder=3)


def _draw_ode(ax: Axes, contents: Contents, ode: Contents, curve: xr.DataArray) -> None:
    dated = contents.problem.origin is not None and ode.problem.origin is not None
    times = _times(ode if dated else contents, curve)
    ax.plot(times, curve.values, color=INK, linewidth=1.0, linestyle=_DASHES, zorder=4)


def _key(contents: Contents, edges: Edges, paths: bool = False, ode: bool = False) -> list[Artist]:
    """What each kind of line and band means, for the legend."""
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    median = Line2D([], [], color="0.4", linewidth=1.8, label="median")
    key: list[Artist] = [median] if contents.has_several_runs else []
    for depth, (low, high) in enumerate(edges, 1):
        label = f"{100 * (high - low):.6g}% of runs"
        key.append(Patch(color="0.4", alpha=1 - 0.82**depth, linewidth=0, label=label))
    key += [Line2D([], [], color="0.4", linewidth=0.5, label="single runs")] * bool(paths)
    return key + [Line2D([], [], color=INK, linewidth=1.0, linestyle=_DASHES, label="ODE")] * ode


def _label_axes(ax: Axes, contents: Contents, title: str, log: bool) -> None:
    label_time(contents, ax.xaxis)
    ax.set_ylabel(title)
    ax.margins(x=0)
    if log:
        ax.set_yscale("log", nonpositive="clip")
    else:
        count_ticks(ax.yaxis)
        if ax.dataLim.y0 >= 0:
            ax.set_ylim(bottom=0, auto=None)
