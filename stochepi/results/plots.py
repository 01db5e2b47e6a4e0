"""The plots that a result offers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Hashable, Iterable
from typing import TYPE_CHECKING, Any

from stochepi.errors import StochepiError, StochepiWarning
from stochepi.plotting import curves, graphs
from stochepi.plotting.drawing import Destination, drawing
from stochepi.results import scenarios, spread, tables
from stochepi.results.contents import Contents, Names

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

    from stochepi.results.result import Result


class Plots:
    _contents: Contents

    def _infected(self, names: Names) -> list[str]:
        return self._contents.chosen(self._contents.problem.model.infected if names is None else names)

    def plot(
        self,
        names: Names = None,
        *,
        ode: Result | None = None,
        bands: Iterable[float] = (0.5, 0.95),
        paths: int = 3,
        node: Hashable = None,
        log: bool = False,
        ax: Axes | None = None,
        path: Destination = None,
    ) -> Axes:
        """The median, bands holding these shares of the runs, and a few single runs, with `ode` on top.

        It shows totals, or one `node`. A sweep shows one variable, with a curve for each scenario.
        Like every plot it draws on `ax` or a new figure, and writes the picture to `path` if one is given.
        """
        contents, limit = self._contents, _solution(ode)
        chosen = [] if contents.sweep and names is None else contents.plotted(names)
        chosen = chosen or [contents.main_variable()]
        if limit is not None and not contents.sweep:
            _check_alike(contents, limit, chosen, by_node=node is not None)
        if contents.sweep and (len(chosen) > 1 or ode is not None):
            raise StochepiError("A sweep is plotted one variable at a time, without ode=. Name just one.")
        with drawing(ax, path) as axes:
            if contents.sweep:
                curves.plot_scenarios(axes, contents, chosen[0], bands, node, log)
            else:
                curves.plot(axes, contents, chosen, limit, bands, paths, node, log)
        return axes

    def plot_nodes(
        self,
        name: str | None = None,
        *,
        nodes: Iterable[Hashable] | None = None,
        ode: Result | None = None,
        bands: Iterable[float] = (0.95,),
        log: bool = False,
        ax: Axes | None = None,
        path: Destination = None,
    ) -> Axes:
        """A curve for each of `nodes`. By default the ten highest are named, and the others grey."""
        contents, limit = self._contents, _solution(ode)
        name = name or contents.main_variable()
        if limit is not None and not contents.sweep:
            _check_alike(contents, limit, [name], by_node=True)
        with drawing(ax, path) as axes:
            curves.plot_nodes(axes, contents, name, nodes, limit, bands, log)
        return axes

    def plot_heatmap(
        self,
        name: str | None = None,
        *,
        run: int | None = None,
        per_person: bool = True,
        order: str = "given",
        log: bool = False,
        ax: Axes | None = None,
        path: Destination = None,
    ) -> Axes:
        """Node by time, for the median or one `run`. `order="peak"` sorts nodes by when they peak."""
        contents = self._contents
        with drawing(ax, path) as axes:
            spread.plot_heatmap(axes, contents, name or contents.main_variable(), run, per_person, order, log)
        return axes

    def plot_arrivals(
        self, names: Names = None, *, threshold: float = 1, ax: Axes | None = None, path: Destination = None
    ) -> Axes:
        """The nodes in the order that the epidemic reaches them; see `arrivals`."""
        with drawing(ax, path) as axes:
            spread.plot_arrivals(axes, self._contents, self._infected(names), threshold)
        return axes

    def plot_graph(
        self,
        name: str | None = None,
        *,
        time: Any = None,
        run: int = 0,
        positions: graphs.Positions = None,
        log: bool = False,
        ax: Axes | None = None,
        path: Destination = None,
    ) -> Axes:
        """The graph at a time, by default the peak. Places are coloured by `name`, people by state."""
        contents = self._contents
        moment = graphs.busiest_time(contents, name, run) if time is None else tables.moment(contents, time)
        with drawing(ax, path, graphs.SIZE) as axes:
            graphs.draw(axes, contents, name, run, [moment], positions, log)
        return axes

    def animate(
        self,
        name: str | None = None,
        *,
        run: int = 0,
        positions: graphs.Positions = None,
        log: bool = False,
        frames: int = 60,
        fps: float = 10,
        path: Destination = None,
    ) -> FuncAnimation:
        """`plot_graph` through time, written to `path` (.gif, or .mp4 with ffmpeg) if one is given."""
        film: FuncAnimation = graphs.animate(self._contents, path, name, run, positions, log, frames, fps)
        return film

    def plot_sweep(
        self,
        quantity: Any = None,
        *,
        x: str | None = None,
        kind: str | None = None,
        ax: Axes | None = None,
        path: Destination = None,
    ) -> Axes:
        """A measure against the swept parameter, or against two as a "map" (the default) or as "lines"."""
        return scenarios.plot(self._contents, quantity, x, kind, ax, path)


def _solution(ode: Result | None) -> Contents | None:
    if ode is None:
        return None
    if not isinstance(ode, Plots) or ode.runs is not None or ode._contents.sweep:
        raise StochepiError("ode takes one solution of the ODE, as in plot(ode=solve(model, ...)).")
    return ode._contents


def _check_alike(contents: Contents, ode: Contents, names: Iterable[str], by_node: bool) -> None:
    """Catch an ODE solved without the runs' population. Outputs may be shares, which compare at any size."""
    if contents.problem.carried is not None and (
        ode.problem.carried is None or ode.problem.start != contents.problem.start
    ):
        raise StochepiError(
            f"These runs were carried on from an earlier result at t = {contents.problem.start:g}, but the "
            "ODE was not, so its curve does not describe them. Leave out ode=."
        )
    remedy = "Give solve() the same population."
    if by_node and contents.problem.labels is not None and ode.problem.labels is None:
        raise StochepiError(f"The ODE was not solved on a Metapopulation, so it has no nodes. {remedy}")
    ours, theirs = (float(each.problem.amounts.sizes[0].sum()) for each in (contents, ode))
    counts = any(name not in contents.problem.model.outputs for name in names)
    if counts and not math.isclose(ours, theirs, rel_tol=0.01):
        warnings.warn(
            f"The ODE is of {theirs:,.0f} people, but this result is of {ours:,.0f}. {remedy}",
            StochepiWarning,
            stacklevel=3,
        )
