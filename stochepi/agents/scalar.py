"""Evaluating trees on Python floats, where a numpy call would cost more than the arithmetic."""

import math
import operator
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi.expressions.evaluation import TABLE_TIME
from stochepi.expressions.tree import FUNCTIONS, Expr, walk

_FUNCTIONS: dict[str, Callable[..., float]] = {
    **{op: getattr(operator, op) for op in ("add", "sub", "mul", "neg", "abs")},
    **{op: getattr(math, op) for op in ("pow", "exp", "log", "sqrt", "sin", "cos")},
    "div": lambda a, b: a / b if a else 0.0,
    "inverse": lambda a: 1 / a if a else 0.0,
    "floor": lambda a: float(math.floor(a)),
    "min": lambda a, b: a if a < b or a != a else b,
    "max": lambda a, b: a if a > b or a != a else b,
    "lt": lambda a, b: float(a < b),
    "le": lambda a, b: float(a <= b),
    "eq": lambda a, b: float(a == b),
    "select": lambda condition, a, b: a if condition else b,
}


class Scalar:
    """Several trees flattened once, as a function of a list that holds a value for each of `inputs`."""

    def __init__(
        self, roots: Iterable[Expr], inputs: Sequence[Expr], tables: Sequence[NDArray[np.float64]]
    ) -> None:
        roots = list(roots)
        nodes = list(walk(roots))
        constants = [node for node in nodes if node.op == "const"]
        operations = [node for node in nodes if node.args]
        place = {node: index for index, node in enumerate([*inputs, *constants, *operations])}
        self._constants = [node.value for node in constants]
        self._steps = [
            (_function(node, tables), _picker([place[arg] for arg in node.args]), node.op)
            for node in operations
        ]
        self._pick_roots: Callable[[list[float]], Sequence[float]] = _picker([place[root] for root in roots])

    def __call__(self, inputs: list[float]) -> Sequence[float]:
        values = inputs + self._constants
        for function, pick, op in self._steps:
            try:
                values.append(function(*pick(values)))
            except (ArithmeticError, ValueError):
                # Python raises where every other engine gets NaN or inf.
                with np.errstate(all="ignore"):
                    values.append(float(FUNCTIONS[op](*pick(values))))
        return self._pick_roots(values)


def _picker(places: list[int]) -> Callable[[list[float]], Any]:
    if len(places) > 1:
        return operator.itemgetter(*places)
    return operator.itemgetter(slice(places[0], places[0] + 1) if places else slice(0))


def _function(node: Expr, tables: Sequence[NDArray[np.float64]]) -> Callable[..., float]:
    if node.op == "row":
        times = tables[node.value][1:, TABLE_TIME].tolist()
        return lambda time: bisect_right(times, time)
    if node.op == "cell":
        column: list[float] = tables[node.value[0]][:, node.value[1]].tolist()
        return column.__getitem__
    return _FUNCTIONS[node.op]
