"""The rows of an event's table, as engines take them."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochepi.arrays import FloatArray, IntArray
from stochepi.expressions.tree import Expr, parameter
from stochepi.model.events import Event
from stochepi.model.table import days_since

if TYPE_CHECKING:
    from stochepi.problem.problem import Problem

EVERYWHERE = -1


class EventRows(NamedTuple):
    """Those from the start on, in order of time and then as written."""

    times: FloatArray
    nodes: IntArray  # EVERYWHERE if the row names none
    values: FloatArray  # over (row, column), in the order of the event's `columns`
    leaves: list[Expr]  # the parameter that stands for each column

    def due_by(self, time: float) -> int:
        """How many rows have come by then."""
        return int(self.times.searchsorted(time, side="right"))

    def bindings(self, row: int) -> dict[Expr, float]:
        return dict(zip(self.leaves, self.values[row].tolist(), strict=True)) if self.leaves else {}


def rows_of(problem: Problem, event: Event) -> EventRows:
    table = event.table or {"time": ()}
    times = np.array(
        [t if isinstance(t, float) else days_since(problem.origin, t) for t in table["time"]], float
    )
    nodes = np.full(len(times), EVERYWHERE)
    if "node" in table:
        # The table's labels may be text where the graph's are numbers, or the other way round.
        known: dict[Hashable, Hashable] = {str(label): label for label in problem.labels or ()}
        known |= {label: label for label in problem.labels or ()}
        named = [row for row, node in enumerate(table["node"]) if node != ""]
        given = (table["node"][row] for row in named)
        nodes[named] = problem.locate(
            known.get(node, known.get(str(node).removesuffix(".0"), node)) for node in given
        )
    columns = [table[name] for name in event.columns]
    values = np.array(columns, float).reshape(len(columns), len(times)).T
    order = np.argsort(times, kind="stable")
    order = order[times[order] >= problem.start]
    return EventRows(times[order], nodes[order], values[order], [*map(parameter, event.columns.values())])
