"""The network coloured by its state, still or animated."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi.errors import StochepiError, listing, shorten
from stochepi.model.fields import number
from stochepi.plotting.drawing import FAINT, INK, Destination, colour, legend, literal, new_figure
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.populations.network import Network, without_diagonal
from stochepi.results import spread, tables, totals
from stochepi.results.contents import Contents
from stochepi.tabular.writing import replacing

Positions = Mapping[Hashable, Sequence[float]] | None
SIZE = (6.4, 5.2)
_LAID_OUT_NODES = 3_000
_STRONGEST_LINKS = 4
_NAMED_NODES = 30


def _links(network: Network) -> Any:
    """The links to draw, in either direction. A dense graph would be a blot, so it keeps its strongest."""
    from scipy import sparse

    links = without_diagonal(network.weights)
    links = sparse.csr_array(links + links.T)
    if links.nnz > 12 * len(network) and np.ptp(links.data):
        for first, stop in zip(links.indptr, links.indptr[1:], strict=False):
            row = links.data[first:stop]
            row[np.argsort(-row, kind="stable")[_STRONGEST_LINKS:]] = 0
        links = links.maximum(links.T)
        links.eliminate_zeros()
    return sparse.triu(links, format="coo")


def _layout(network: Network, links: Any, positions: Positions) -> NDArray[np.float64]:
    import networkx as nx

    if positions is None:
        if len(network) > _LAID_OUT_NODES:
            raise StochepiError(
                f"Laying out {len(network):,} nodes would take too long. Give positions={{node: (x, y)}}."
            )
        graph = nx.from_scipy_sparse_array(links)
        small = len(network) <= 500 and nx.is_connected(graph)
        found = (
            nx.kamada_kawai_layout(graph, weight=None)
            if small
            else nx.spring_layout(graph, weight=None, seed=0)
        )
        return np.array([found[place] for place in range(len(network))])
    missing = [repr(label) for label in network.labels if label not in positions]
    if missing:
        raise StochepiError(f"positions lacks the nodes {listing(missing)}. Give every node an (x, y).")
    try:
        return np.array([positions[label] for label in network.labels], float).reshape(len(network), 2)
    except (TypeError, ValueError):
        raise StochepiError("Each position must be two numbers, (x, y).") from None


def _people(ax: Any, contents: Contents, points: Any, run: int, times: Any) -> Callable[[int], None]:
    from matplotlib import colors
    from matplotlib.lines import Line2D

    codes, names = tables.state_codes(contents, run, times), contents.problem.model.compartments
    # The code for those who have left is -1, and so picks the last colour.
    shades = colors.to_rgba_array([*map(colour, range(len(names))), FAINT])
    dots = ax.scatter(*points.T, s=np.clip(8000 / len(points), 1, 120), linewidths=0, zorder=2)
    labels = [*map(literal, names), *["left"] * bool((codes < 0).any())]
    key = zip(labels, shades, strict=False)
    legend(ax, [Line2D([], [], marker="o", linestyle="", color=shade, label=label) for label, shade in key])
    return lambda frame: dots.set_facecolor(shades[codes[frame]])


def _places(
    ax: Any, contents: Contents, points: Any, name: str, run: int, times: Any, log: bool
) -> Callable[[int], None]:
    from matplotlib import colormaps

    values, title = spread.by_node(contents, name, None if contents.statistics else run, per_person=True)
    rows = np.maximum(np.searchsorted(contents.problem.times, times, "right") - 1, 0)
    sizes = contents.problem.amounts.sizes[0]
    largest = np.clip(12_000 / len(points), 4, 500) * (1 if np.ptp(sizes) == 0 else 2)
    dots = ax.scatter(
        *points.T,
        s=largest * np.sqrt(np.maximum(sizes / max(sizes.max(), 1), 0.002)),
        c=values[0],
        cmap=colormaps[spread.HEAT].with_extremes(bad="white"),
        norm=spread.colour_scale(values, log),
        edgecolors=INK,
        linewidths=0.3,
        plotnonfinite=True,
        zorder=2,
    )
    ax.figure.colorbar(dots, ax=ax, label=title, shrink=0.7)
    return lambda frame: dots.set_array(values[rows[frame]])


def draw(
    ax: Any, contents: Contents, name: str | None, run: int, times: Any, positions: Positions, log: bool
) -> Callable[[int], None]:
    """Draw the graph, and return the function that colours it for the k-th of `times`."""
    from matplotlib.collections import LineCollection

    network = contents.problem.population
    if not isinstance(network, Metapopulation | ContactNetwork):
        raise StochepiError("This result has no graph. Simulate on a Metapopulation or a ContactNetwork.")
    contents.need_one_scenario("The graph")
    if isinstance(network, ContactNetwork):
        tables.people(contents)
    links = _links(network)
    points = _layout(network, links, positions)
    segments = list(np.stack([points[links.row], points[links.col]], axis=1))
    width = np.clip(30 / np.sqrt(links.nnz + 1), 0.1, 1) * 0.8
    ax.add_collection(LineCollection(segments, colors=FAINT, linewidths=width, zorder=1))
    if isinstance(network, ContactNetwork):
        recolour = _people(ax, contents, points, run, times)
    else:
        recolour = _places(ax, contents, points, name or contents.main_variable(), run, times, log)
    if len(network) <= _NAMED_NODES:
        for label, point in zip(network.labels, points, strict=True):
            offset = {
                "xytext": (0, 9 if isinstance(network, ContactNetwork) else 18),
                "textcoords": "offset points",
            }
            ax.annotate(literal(label), point, ha="center", fontsize="small", **offset)
    # A margin in both directions, so that nodes in a line still have room to be seen.
    margin = (np.ptp(points, axis=0).max() or 1) * (0.14 if len(network) <= _NAMED_NODES else 0.04)
    low, high = points.min(axis=0) - margin, points.max(axis=0) + margin
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set_aspect("equal")
    ax.set_axis_off()

    def show(frame: int) -> None:
        recolour(frame)
        dated = contents.problem.origin is not None
        date = np.datetime_as_string(contents.dates(times[frame]), "D") if dated else None
        ax.set_title(date or f"t = {times[frame]:g}")

    show(0)
    return show


def busiest_time(contents: Contents, name: str | None, run: int) -> float:
    """When the variable peaks in that run."""
    name = name or contents.main_variable()
    contents.need_one_scenario("The graph")
    curve = contents.curve(name)
    if contents.statistics:
        course = curve.sel(statistic="mean").values.reshape(len(contents.problem.times), -1).sum(axis=1)
    else:
        row = tables.run_number(contents, run)
        course = totals.total_of(contents, name, {"run": slice(row, row + 1)} if contents.runs else {}).values
    return float(contents.problem.times[np.nan_to_num(course).argmax()])


def animate(
    contents: Contents,
    path: Destination,
    name: str | None,
    run: int,
    positions: Positions,
    log: bool,
    frames: int,
    fps: float,
) -> Any:
    from matplotlib import animation

    if not isinstance(frames, int | np.integer) or frames < 1 or number(fps, "fps") <= 0:
        raise StochepiError(
            f"frames must be a whole number and fps a number, both above 0: {shorten((frames, fps))}."
        )
    writer = None if path is None else {".gif": "pillow", ".mp4": "ffmpeg"}.get(Path(path).suffix.lower())
    if path is not None and not (writer and animation.writers.is_available(writer)):
        raise StochepiError(f"Cannot write {path}. End its name with .gif or, if ffmpeg is installed, .mp4.")
    grid = contents.problem.times
    times = grid[np.unique(np.linspace(0, len(grid) - 1, min(frames, len(grid))).round().astype(int))]
    figure = new_figure(SIZE, on_screen=path is None)
    show: Any = draw(figure.add_subplot(), contents, name, run, times, positions, log)
    # Laid out once, so that the picture holds still and frames are quick.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    film = animation.FuncAnimation(figure, show, len(times), interval=1000 / fps)
    if path is not None:
        with replacing(path) as scratch:
            film.save(scratch, writer, dpi=100)
    return film
