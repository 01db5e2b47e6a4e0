"""The numbers behind a curve: a variable, or a transition's count in each period, in one node or in all."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

from stochepi.errors import StochepiError, shorten
from stochepi.libraries import xr
from stochepi.model.strata import Stratum
from stochepi.plotting.labels import literal
from stochepi.results import incidence, statistics, totals
from stochepi.results.contents import Contents
from stochepi.results.labelled_names import find_part, with_labels

# The quantiles at each band's edges, widest first.
Edges = Sequence[tuple[float, float]]


class Series(NamedTuple):
    """Nodes and strata are summed, but for those in `by`."""

    contents: Contents
    node: Hashable = None
    every: float | None = None

    def values(self, name: str, by: Sequence[str] = (), runs: int | None = None) -> xr.DataArray:
        """Of all the runs, or of the first few."""
        selection = self._in_node | ({} if runs is None else {"run": slice(runs)})
        if self.every is None:
            return totals.total_of(self.contents, name, selection, by)
        if by:
            model = self.contents.problem.model
            names = [with_labels(model, name, cell) for cell in model._strata.cells((by[0],))]
            return xr.concat([self.values(each, by[1:], runs) for each in names], by[0]).transpose(..., *by)
        counts = incidence.by_period(self.contents, name, self.every).isel(selection)
        # No period ends at the start.
        counts = counts.isel(time=counts["time"].values > self.contents.problem.start)
        kept = (*self.contents.sweep_dims, "run", "time")
        return counts.sum([dim for dim in counts.dims if dim not in kept])

    def quantiles(self, name: str, edges: Edges, by: Sequence[str] = ()) -> xr.Dataset:
        """The median and the edges."""
        levels = [0.5, *(edge for pair in edges for edge in pair)]
        if self.every is not None:
            return statistics.described(self.values(name, by), levels)
        in_node = self._in_node
        return statistics.over_runs(self.contents, name, levels, not in_node, by).isel(in_node)

    @property
    def _in_node(self) -> dict[str, int | slice]:
        if self.node is None:
            return {}
        self.contents.need_nodes("node=")
        return {"node": self.contents.problem.locate([self.node])[0]}

    def title(self, name: str) -> str:
        return literal(self.contents.title(name)) if self.every is None else f"{literal(name)} {self.period}"

    @property
    def period(self) -> str:
        if self.contents.problem.origin is None:
            return f"in each period of {self.every:g}"
        return {1.0: "per day", 7.0: "per week"}.get(self.every or 0, f"per {self.every:g} days")

    @property
    def place(self) -> str:
        return "" if self.node is None else f" in {literal(self.node)}"


def read_stratum(contents: Contents, name: str, by: object) -> Stratum:
    if not isinstance(by, str) or by == "node":
        raise StochepiError(f"by names one stratum, not {shorten(by)}. For nodes, use plot_nodes().")
    # A transition may have been recorded only as its incidence.
    recorded = name if find_part(contents.problem, contents.values, name) else f"incidence({name})"
    is_there = find_part(contents.problem, contents.values, recorded)
    return contents.problem.model._strata[contents.read_by([recorded if is_there else name], by)[0]]
