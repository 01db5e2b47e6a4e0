"""The heat map of nodes or labels by time, whose colours the network graph shares."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError
from stochepi.model.fields import choice
from stochepi.plotting.drawing import Destination, drawing
from stochepi.plotting.labels import label_ticks, label_time, literal, plotted_times
from stochepi.plotting.series import read_stratum
from stochepi.results import statistics, totals
from stochepi.results.contents import Contents
from stochepi.results.labelled_names import labels_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.colors import Normalize

    from stochepi.results.result import Result

HEAT = "YlOrRd"


def plot_heatmap(
    self: Result,
    name: str | None = None,
    *,
    by: str = "node",
    run: int | None = None,
    per_person: bool = True,
    order: str = "given",
    log: bool = False,
    ax: Axes | None = None,
    path: Destination = None,
) -> Axes:
    """Plot a variable as colours, with a row for each node or label, and time across.

    Parameters:
        name, log, ax, path: As in `plot_nodes`.
        by: "node", or a stratum such as "age". The rest are summed.
        run: Show this run, instead of the median.
        per_person: Divide counts by the size of the node or label at the start.
        order: "given", or "peak" to sort the rows by when they peak.

    Returns:
        The matplotlib axes.

    Examples:
        >>> towns = se.Metapopulation.from_matrix([[0, 0.1], [0.1, 0]], [500, 500])
        >>> ax = se.solve(se.load("sir"), population=towns).plot_heatmap("I")
    """
    contents = self._contents
    name = name or contents.main_variable()
    labels: Sequence[Hashable]
    if by != "node":
        labels = read_stratum(contents, name, by).labels
    elif contents.problem.labels is None and (strata := contents.strata_of(name)):
        raise StochepiError(f"This result has no nodes. For a row for each label, give by={strata[0]!r}.")
    else:
        labels = contents.need_nodes("A heat map")
    contents.need_one_scenario("A heat map")
    values, title = values_by(contents, by, name, run, per_person)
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
        ax.set_ylabel(literal(by))
        ax.figure.colorbar(mesh, ax=ax, label=title)
    return ax


def values_by(
    contents: Contents, by: str, name: str, run: int | None, per_person: bool
) -> tuple[FloatArray, str]:
    """Values over time and the nodes or a stratum, of one run or the median, and what to call them."""
    title = literal(contents.title(name))
    if run is None:
        values = statistics.over_runs(contents, name, [0.5], total=True, by=[by])["50%"].values
        title = f"median {title}" if contents.has_several_runs else title
    else:
        contents.need_paths("A single run")
        row = contents.read_run(run)
        found = totals.total_of(contents, name, {"run": slice(row, row + 1)} if contents.runs else {}, [by])
        values = found.isel(run=0, missing_dims="ignore").values
    if not per_person or totals.is_share(contents.problem, name):
        return values, title
    initial, strata = _sizes(contents, by, name)
    sizes = initial.mean(axis=0) if run is None else initial[run % len(initial)]
    whose = f" of that {literal(' and '.join(strata))}" if strata else ""
    return values / np.where(sizes > 0, sizes, np.nan), f"{title} per person{whose}"


def _sizes(contents: Contents, by: str, name: str) -> tuple[FloatArray, list[str]]:
    """The people at the start over (run, row), and the strata by whose labels they were counted.

    Those are the strata that divide everyone, as ages do and strains do not, with somebody in each label.
    """
    problem, structure = contents.problem, contents.problem.structure
    strata, start = problem.model._strata, problem.ode_start
    cells = list(structure.resolution.expansion.compartments.values())
    hosts = {index: cells[index].labels for index in structure.hosts}
    present = [labels for index, labels in hosts.items() if start.amounts[..., index].any()]
    named = dict(labels_in(problem.model, name))
    dividing = [
        stratum.name
        for stratum in strata
        if stratum.name in (by, *named)
        and all(stratum.name in labels for labels in hosts.values())
        and {labels[stratum.name] for labels in present} == set(stratum.labels)
    ]

    def people(wanted: Mapping[str, str]) -> FloatArray:
        if not dividing:
            return contents.initial_sizes()
        chosen = [k for k, labels in hosts.items() if all(labels[dim] == wanted[dim] for dim in dividing)]
        return np.asarray(start.amounts[..., chosen].sum(axis=-1))

    if by == "node":
        return people(named), dividing
    return np.stack([people(named | {by: label}).sum(axis=1) for label in strata[by].labels], -1), dividing


def colour_scale(values: FloatArray, log: bool) -> Normalize:
    from matplotlib import colors

    positive = values[np.isfinite(values) & (values > 0)]
    top = positive.max() if positive.size else 1.0
    if log:
        return colors.LogNorm(max(positive.min(initial=top / 10), top * 1e-8), top)
    return colors.Normalize(np.min(values, initial=0, where=np.isfinite(values)), top)
