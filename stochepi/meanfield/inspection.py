"""Looking through the solver's steps for what it passed over, in the rates and in the events' conditions."""

from __future__ import annotations

from functools import partial
from typing import Any

from deterministic.integration import Step
from deterministic.system import Array
from stochepi.expressions.tree import COMPARISONS, SIZE0, Expr, walk
from stochepi.meanfield.brief_changes import BriefChanges
from stochepi.meanfield.field import MeanField
from stochepi.meanfield.modes import mode
from stochepi.meanfield.sliding import Sliding


def _in_rates(field: MeanField, times: Array, states: Array) -> dict[Expr, Any]:
    modes = field.modes.latest if isinstance(field.modes, Sliding) else field.modes
    return field.bindings(times, states) | {mode(k): values for k, values in enumerate(modes)}


def _in_totals(field: MeanField, times: Array, states: Array) -> dict[Expr, Any]:
    bindings = MeanField.bindings(field, times, states)
    if field.problem.nodes > 1:
        for leaf in [leaf for leaf in bindings if leaf.op == "state" or leaf is SIZE0]:
            bindings[leaf] = bindings[leaf].sum(axis=-1, keepdims=True)
    return bindings


def _margins(field: MeanField, by_node: bool) -> list[Expr]:
    conditions = [event.when for event in field.problem.structure.events if event.by_node == by_node]
    tests = [node for node in walk(conditions) if node.op in COMPARISONS and "state" in node.kinds]
    # `and` and `or` compare the results of other comparisons, which are watched themselves.
    plain = [test for test in tests if not _is_logic(test)]
    return [test.args[1] - test.args[0] for test in plain]


def _is_logic(test: Expr) -> bool:
    parts = walk(test.args, lambda node: node.op in COMPARISONS or "state" not in node.kinds)
    return not any(part.op == "state" for part in parts)


class Inspector:
    """The `inspect` of `integrate`."""

    def __init__(self, field: MeanField) -> None:
        equations, tables = field.equations, field.problem.tables
        kinds = [
            (_in_rates, BriefChanges(equations.bare_rates, equations.margins, tables)),
            (MeanField.bindings, BriefChanges([], _margins(field, True), tables)),
            (_in_totals, BriefChanges([], _margins(field, False), tables)),
        ]
        self._kinds = [(bind, features) for bind, features in kinds if features.exist]
        self._shortest = 1e-9 * (field.problem.times[-1] - field.problem.start)

    @classmethod
    def of(cls, field: MeanField) -> Inspector | None:
        """None where there is nothing to pass over."""
        if field.equations.is_gentle:
            return None
        inspector = cls(field)
        return inspector if inspector._kinds else None

    def __call__(self, steps: list[Step]) -> float | None:
        field = steps[0].system
        assert isinstance(field, MeanField)
        found = (
            features.overlooked(partial(bind, field), steps, self._shortest) for bind, features in self._kinds
        )
        return min((time for time in found if time is not None), default=None)
