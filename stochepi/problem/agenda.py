"""The dates in a model, sorted before a run, so that a kernel need not search among them all at each one.

A switch is *dated* if it compares t itself with a time that no event can change. An event is *timed* if its
condition can change only at such dates.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochepi.arrays import FloatArray, IntArray
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import COMPARISONS, EPOCH, TIME, Expr, leaves, substitute, walk

if TYPE_CHECKING:
    from stochepi.problem.problem import Draws, Problem
    from stochepi.problem.structure import Structure

# With fewer dates than this, searching costs less than sorting.
_FEWEST = 8
# numpy and a kernel agree on these to the last bit.
_ARITHMETIC = frozenset({"const", "parameter", "add", "sub", "mul", "div", "neg"})


class Agenda:
    def __init__(self, structure: Structure) -> None:
        self._unsure = {*structure.settable, *structure.local}
        dated = [switch for switch in structure.switches if self._is_dated(switch)]
        self.switches = dict.fromkeys(dated if len(dated) >= _FEWEST else ())
        frozen = dict(zip(substitute(self.switches, {TIME: EPOCH}), self.switches, strict=True))
        self.timed: set[int] = set()
        readers: dict[Expr, list[int]] = {switch: [] for switch in self.switches}
        for index, event in enumerate(structure.events if frozen else ()):
            parts = [
                node for node in walk([event.when], frozen.__contains__) if node in frozen or not node.args
            ]
            if (
                not event.by_node
                and event.table is None
                and all(x in frozen or self._is_fixed(x) for x in parts)
            ):
                self.timed.add(index)
                for part in filter(frozen.__contains__, parts):
                    readers[frozen[part]].append(index)
        # A date, whether the switch changes just after it rather than at it, and an event to test or -1.
        entries = [
            (_date(switch), is_after, event)
            for switch, events in readers.items()
            for is_after in ((False, True) if switch.op == "eq" else (_changes_after(switch),))
            for event in events or [-1]
        ]
        self._dates = [date for date, _, _ in entries]
        self._is_after = np.array([is_after for _, is_after, _ in entries], bool)
        self._events = np.array([event for _, _, event in entries], int)
        self._evaluate = Evaluator(self._dates)
        self.parameters = set(leaves(self._dates, "parameter"))

    def __len__(self) -> int:
        return len(self._dates)

    def _is_fixed(self, expr: Expr) -> bool:
        return all(node.op in _ARITHMETIC and node.value not in self._unsure for node in walk([expr]))

    def _is_dated(self, switch: Expr) -> bool:
        return switch.op in COMPARISONS and TIME in switch.args and self._is_fixed(_date(switch))

    def sorted(self, problem: Problem, draws: Draws) -> tuple[FloatArray, IntArray]:
        """Over (run, entry): times, and the event to test at each or -1. One run serves if none is drawn."""
        dates = np.broadcast_arrays(np.empty((1, 1)), *self._evaluate(problem.parameter_bindings(draws)))
        times = np.nan_to_num(np.hstack(dates[1:]), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        times = np.where(self._is_after, np.nextafter(times, np.inf), times)
        order = np.argsort(times, axis=1, kind="stable")
        return np.take_along_axis(times, order, axis=1), self._events[order]


def _date(switch: Expr) -> Expr:
    return switch.args[switch.args[0] is TIME]


def _changes_after(switch: Expr) -> bool:
    """As `t > 5` and `t <= 5` do."""
    return (switch.op == "lt") == (switch.args[1] is TIME)
