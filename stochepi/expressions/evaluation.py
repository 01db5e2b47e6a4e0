"""Evaluating trees with numpy."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi.expressions.operations import OPERATIONS
from stochepi.expressions.tree import Expr, walk

# The columns of a table. Row r holds from its time until the next row's; row 0 covers all earlier times.
TABLE_TIME, TABLE_VALUE, TABLE_SLOPE = range(3)


def _row(table: NDArray[np.float64], time: Any) -> Any:
    return np.searchsorted(table[1:, TABLE_TIME], time, side="right") * 1.0


def _cell(column: NDArray[np.float64], row: Any) -> Any:
    return column[np.asarray(row).astype(np.intp)]


class Evaluator:
    """Several trees flattened once, then evaluated for numbers or arrays that broadcast together."""

    def __init__(self, roots: Iterable[Expr], tables: Sequence[NDArray[np.float64]] = ()) -> None:
        roots = list(roots)
        nodes = list(walk(roots))
        place = {node: index for index, node in enumerate(nodes)}
        self._constants: list[Any] = [node.value if node.op == "const" else None for node in nodes]
        self._inputs = [(place[node], node) for node in nodes if not node.args and node.op != "const"]
        self._steps = [
            (place[node], self._function(node, tables), [place[arg] for arg in node.args])
            for node in nodes
            if node.args
        ]
        self._outputs = [place[root] for root in roots]

    @staticmethod
    def _function(node: Expr, tables: Sequence[NDArray[np.float64]]) -> Callable[..., Any]:
        if node.op == "row":
            return partial(_row, tables[node.value])
        if node.op == "cell":
            return partial(_cell, tables[node.value[0]][:, node.value[1]])
        return OPERATIONS[node.op].numpy

    def __call__(self, bindings: Mapping[Expr, Any]) -> list[Any]:
        """The value of each root, given a value for each leaf. Invalid arithmetic gives NaN or inf."""
        values = self._constants.copy()
        for index, leaf in self._inputs:
            values[index] = bindings[leaf]
        with np.errstate(all="ignore"):
            for index, function, args in self._steps:
                values[index] = function(*[values[arg] for arg in args])
        return [values[index] for index in self._outputs]
