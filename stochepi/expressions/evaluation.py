"""Evaluating trees with numpy."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stochepi.arrays import FloatArray
from stochepi.expressions.operations import OPERATIONS
from stochepi.expressions.tree import Expr, walk

# The columns of a table. Row r holds from its time until the next row's; row 0 covers all earlier times.
TABLE_TIME, TABLE_VALUE, TABLE_SLOPE = range(3)


def lookup_column(node: Expr, tables: Sequence[FloatArray]) -> FloatArray:
    """The times that a `row` searches, or the values that a `cell` picks from."""
    if node.op == "row":
        return tables[int(node.value)][1:, TABLE_TIME]
    table, column = map(int, node.value)
    return tables[table][:, column]


def joined_tables(tables: Sequence[FloatArray]) -> FloatArray:
    """As kernels take them: the offset of each and the end, and then their rows."""
    offsets = len(tables) + 1 + np.cumsum([0, *(table.size for table in tables)])
    return np.concatenate([offsets, *(table.ravel() for table in tables)])


def _function(node: Expr, tables: Sequence[FloatArray]) -> Callable[..., ArrayLike]:
    if node.op in OPERATIONS:
        return OPERATIONS[node.op].numpy
    column = lookup_column(node, tables)
    if node.op == "row":
        return lambda time: np.searchsorted(column, time, side="right") * 1.0
    return lambda row: column[np.asarray(row).astype(np.intp)]


class Evaluator:
    """Several trees flattened once, then evaluated for numbers or arrays that broadcast together."""

    def __init__(self, roots: Iterable[Expr], tables: Sequence[FloatArray] = ()) -> None:
        roots = list(roots)
        nodes = list(walk(roots))
        place = {node: index for index, node in enumerate(nodes)}
        self._constants = [node.value if node.op == "const" else None for node in nodes]
        self._inputs = [(place[node], node) for node in nodes if not node.args and node.op != "const"]
        self._steps = [
            (place[node], _function(node, tables), [place[arg] for arg in node.args])
            for node in nodes
            if node.args
        ]
        self._outputs = [place[root] for root in roots]

    def __call__(self, bindings: Mapping[Expr, ArrayLike]) -> list[Any]:
        """The value of each root, given a value for each leaf. Invalid arithmetic gives NaN or inf."""
        values = self._constants.copy()
        for index, leaf in self._inputs:
            values[index] = bindings[leaf]
        with np.errstate(all="ignore"):
            for index, function, args in self._steps:
                values[index] = function(*[values[arg] for arg in args])
        return [values[index] for index in self._outputs]
