"""The network coloured by its state, still or animated."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing, shorten
from stochepi.libraries import nx, sparse
from stochepi.model.fields import number
from stochepi.plotting.drawing import FAINT, INK, Destination, colour, drawing, new_figure
from stochepi.plotting.heatmap import HEAT, colour_scale, values_by
from stochepi.plotting.labels import legend, literal
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.populations.network import Network, without_diagonal
from stochepi.problem.keywords import Moment
from stochepi.results import tables, totals
from stochepi.results.contents import Contents
from stochepi.tabular.writing import replacing

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

    from stochepi.results.result import Result

Positions = Mapping[Hashable, Sequence[float]] | None
_SIZE = (6.4, 5.2)
_LAID_OUT_NODES = 3_000
_STRONGEST_LINKS = 4
_NAMED_NODES = 30
# Colours the nodes for the k-th of the times.
Recolour = Callable[[int], None]


def plot_graph(
    self: Result,
    name: str | None = None,
    *,
    time: Moment | None = None,
    run: int = 0,
    positions: Positions = None,
    log: bool = False,
    ax: Axes | None = None,
    path: Destination = None,
) -> Axes:
    """Plot the network at one time. Places are coloured by a variable, and people by their compartment.

    Parameters:
        name, log, ax, path: As in `plot_nodes`.
        time, run: A time or a date, by default that of the peak; and the number of the run.
        positions: An (x, y) for each node. By default the nodes are laid out for you.

    Returns:
        The matplotlib axes.

    Examples:
        >>> towns = se.Metapopulation.from_matrix([[0, 0.1], [0.1, 0]], [500, 500])
        >>> ax = se.solve(se.load("sir"), population=towns).plot_graph(time=10)
    """
    contents = self._contents
    times = np.array([_peak_time(contents, name, run) if time is None else contents.read_time(time)])
    with drawing(ax, path, _SIZE) as ax:
        _draw(ax, contents, name, run, times, positions=positions, log=log)
    return ax


def animate(
    self: Result,
    name: str | None = None,
    *,
    run: int = 0,
    positions: Positions = None,
    log: bool = False,
    frames: int = 60,
    fps: float = 10,
    path: Destination = None,
) -> FuncAnimation:
    """Show `plot_graph` through time.

    Parameters:
        name, run, positions, log: As in `plot_graph`.
        frames, fps: The most frames to draw, and how many to show each second.
        path: A file to write: .gif, or .mp4 if ffmpeg is installed.

    Returns:
        The matplotlib animation.

    Examples:
        >>> towns = se.Metapopulation.from_matrix([[0, 0.1], [0.1, 0]], [500, 500])
        >>> movie = se.solve(se.load("sir"), population=towns).animate(frames=2, path="towns.gif")
    """
    from matplotlib import animation

    if not isinstance(frames, int | np.integer) or frames < 1 or number(fps, "fps") <= 0:
        raise StochepiError(
            f"frames must be a whole number and fps a number, both above 0: {shorten((frames, fps))}."
        )
    writer = None if path is None else {".gif": "pillow", ".mp4": "ffmpeg"}.get(Path(path).suffix.lower())
    if path is not None and not (writer and animation.writers.is_available(writer)):
        raise StochepiError(f"Cannot write {path}. End its name with .gif or, if ffmpeg is installed, .mp4.")
    contents, grid = self._contents, self._contents.problem.times
    times = grid[np.unique(np.linspace(0, len(grid) - 1, min(frames, len(grid))).round().astype(int))]
    figure = new_figure(_SIZE, on_screen=path is None)
    show = _draw(figure.add_subplot(), contents, name, run, times, positions=positions, log=log)
    # Laid out once, so that the picture holds still and frames are quick.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    movie = animation.FuncAnimation(figure, show, len(times), interval=1000 / fps)
    if path is not None:
        with replacing(path) as scratch:
            movie.save(scratch, writer, dpi=100)
    return movie


def _links(network: Network) -> sparse.coo_array:
    """The links to draw, in either direction. A dense graph would be a blot, so it keeps its strongest."""

    links = without_diagonal(network.weights)
    links = sparse.csr_array(links + links.T)
    if links.nnz > 12 * len(network) and np.ptp(links.data):
        for first, stop in zip(links.indptr, links.indptr[1:], strict=False):
            row = links.data[first:stop]
            row[np.argsort(-row, kind="stable")[_STRONGEST_LINKS:]] = 0
        links = links.maximum(links.T)
        links.eliminate_zeros()
    return sparse.triu(links, format="coo")


def _node_positions(network: Network, links: sparse.coo_array, positions: Positions) -> FloatArray:

    if positions is None:
        if len(network) > _LAID_OUT_NODES:
            raise StochepiError(
                f"Laying out {len(network):,} nodes would take too long. Give positions={{node: (x, y)}}."
            )
        graph = nx.from_scipy_sparse_array(links)
        if len(network) <= 500 and nx.is_connected(graph):
            found = nx.kamada_kawai_layout(graph, weight=None)
        else:
            found = nx.spring_layout(graph, weight=None, seed=0)
        return np.array([found[node] for node in range(len(network))])
    if missing := [repr(label) for label in network.labels if label not in positions]:
        raise StochepiError(f"positions lacks the nodes {listing(missing)}. Give every node an (x, y).")
    try:
        return np.array([positions[label] for label in network.labels], float).reshape(len(network), 2)
    except (TypeError, ValueError):
        raise StochepiError("Each position must be two numbers, (x, y).") from None


def _draw_people(ax: Axes, contents: Contents, points: FloatArray, run: int, times: FloatArray) -> Recolour:
    from matplotlib import colors
    from matplotlib.lines import Line2D

    codes, names = tables.state_codes(contents, run, times), contents.problem.model.compartments
    # The code for those who have left is -1, and so picks the last colour.
    shades = colors.to_rgba_array([*map(colour, range(len(names))), FAINT])
    area = np.clip(8000 / len(points), 1, 120)
    dots = ax.scatter(points[:, 0], points[:, 1], s=area, linewidths=0, zorder=2)
    labels = [*map(literal, names), *["left"] * bool((codes < 0).any())]
    key = zip(labels, shades, strict=False)
    legend(ax, [Line2D([], [], marker="o", linestyle="", color=shade, label=label) for label, shade in key])
    return lambda frame: dots.set_facecolor(shades[codes[frame]])


def _draw_places(
    ax: Axes, contents: Contents, points: FloatArray, name: str, run: int, times: FloatArray, *, log: bool
) -> Recolour:
    from matplotlib import colormaps

    values, title = values_by(contents, "node", name, None if contents.statistics else run, per_person=True)
    rows = np.maximum(np.searchsorted(contents.problem.times, times, "right") - 1, 0)
    sizes = contents.initial_sizes().mean(axis=0)
    largest = np.clip(12_000 / len(points), 4, 500) * (1 if np.ptp(sizes) == 0 else 2)
    dots = ax.scatter(
        points[:, 0],
        points[:, 1],
        s=largest * np.sqrt(np.maximum(sizes / max(sizes.max(), 1), 0.002)),
        c=values[0],
        cmap=colormaps[HEAT].with_extremes(bad="white"),
        norm=colour_scale(values, log),
        edgecolors=INK,
        linewidths=0.3,
        plotnonfinite=True,
        zorder=2,
    )
    ax.figure.colorbar(dots, ax=ax, label=title, shrink=0.7)
    return lambda frame: dots.set_array(values[rows[frame]])


def _draw(
    ax: Axes,
    contents: Contents,
    name: str | None,
    run: int,
    times: FloatArray,
    *,
    positions: Positions,
    log: bool,
) -> Recolour:
    from matplotlib.collections import LineCollection

    network = contents.problem.population
    if not isinstance(network, Metapopulation | ContactNetwork):
        raise StochepiError("This result has no graph. Simulate on a Metapopulation or a ContactNetwork.")
    contents.need_one_scenario("The graph")
    if isinstance(network, ContactNetwork):
        tables.contact_network(contents)
    links = _links(network)
    points = _node_positions(network, links, positions)
    segments = list(np.stack([points[links.row], points[links.col]], axis=1))
    width = np.clip(30 / np.sqrt(links.nnz + 1), 0.1, 1) * 0.8
    ax.add_collection(LineCollection(segments, colors=FAINT, linewidths=width, zorder=1))
    if isinstance(network, ContactNetwork):
        recolour = _draw_people(ax, contents, points, run, times)
    else:
        recolour = _draw_places(ax, contents, points, name or contents.main_variable(), run, times, log=log)
    if len(network) <= _NAMED_NODES:
        offset = (0, 9 if isinstance(network, ContactNetwork) else 18)
        for label, point in zip(network.labels, points, strict=True):
            ax.annotate(literal(label), point, offset, textcoords="offset points", ha="center", size="small")
    # A margin in both directions, so that nodes in a line still have room to be seen.
    margin = (np.ptp(points, axis=0).max() or 1) * (0.14 if len(network) <= _NAMED_NODES else 0.04)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_aspect("equal")
    ax.set_axis_off()

    def show(frame: int) -> None:
        recolour(frame)
        time, dated = times[frame], contents.problem.origin is not None
        ax.set_title(str(contents.dates(time).astype("M8[D]")) if dated else f"t = {time:g}")

    show(0)
    return show


def _peak_time(contents: Contents, name: str | None, run: int) -> float:
    name = name or contents.main_variable()
    contents.need_one_scenario("The graph")
    if contents.statistics:
        means = totals.total_of(contents, name, {}, by=["node"]).sel(statistic="mean")
        total = means.values.reshape(len(contents.problem.times), -1).sum(axis=1)
    else:
        row = contents.read_run(run)
        total = totals.total_of(contents, name, {"run": slice(row, row + 1)} if contents.runs else {}).values
    return float(contents.problem.times[np.nan_to_num(total).argmax()])
