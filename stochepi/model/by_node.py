"""A parameter that is a number, a table or an expression in each node, as one tree for all nodes.

What differs between nodes becomes data: numbers in hidden parameters, and tables stacked into one. So the
tree grows with the number of different forms, and not with the nodes.
"""

from __future__ import annotations

import datetime as dt
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, shorten
from stochepi.expressions import schedules
from stochepi.expressions.evaluation import TABLE_SLOPE, TABLE_TIME
from stochepi.expressions.parser import parse, split_numbers
from stochepi.expressions.tree import TIME, Expr, apply, parameter, substitute
from stochepi.model import fields
from stochepi.model.drawn import Drawn
from stochepi.model.fields import ParameterValue
from stochepi.model.table import Table

if TYPE_CHECKING:
    from stochepi.model.resolution import Resolution


class DeclaredByNode(NamedTuple):
    """Values by node in a model, which knows the nodes only by their text."""

    values: dict[str, ParameterValue]
    others: ParameterValue

    def declared(self) -> dict[str, object]:
        return {"by": "node", **self._asdict()}


def is_by_node(value: object) -> bool:
    return isinstance(value, Mapping) and value.get("by") == "node"


def read_by_node(name: str, value: object) -> DeclaredByNode:
    with fields.at("parameters", name):
        if "[" in name:
            raise StochepiError(
                "A model gives values by node to a whole parameter. For one label, use parameters=."
            )
        if not isinstance(value, Mapping) or set(value) != {"by", "values", "others"}:
            raise StochepiError('A value by node is { by = "node", values = { Leeds = 2 }, others = 1 }.')
        if not isinstance(value["values"], Mapping):
            raise StochepiError(
                f"Expected a value under the name of each node, not {shorten(value['values'])}."
            )
        values = {str(node): fields.parameter_value(each) for node, each in value["values"].items()}
        return DeclaredByNode(values, fields.parameter_value(value["others"]))


@dataclass(frozen=True)
class ByNode:
    """A value for each node, in order."""

    values: tuple[float | str | Table | Drawn, ...]

    def tree(self, resolution: Resolution, name: str) -> Expr:
        """A parsed tree. The hidden parameters and tables that it reads are added to `resolution`."""
        groups: dict[Hashable, list[int]] = {}
        for node, value in enumerate(self.values):
            groups.setdefault(_form(value), []).append(node)

        trees = [self._group(resolution, name, nodes) for nodes in groups.values()]
        if len(trees) == 1:
            return trees[0]
        forms = {node: float(k) for k, nodes in enumerate(groups.values()) for node in nodes}
        form, tree = self._hidden(resolution, name, list(forms), list(forms.values())), trees[0]
        for k, other in enumerate(trees[1:], 1):
            tree = apply("select", apply("eq", form, k), other, tree)
        return tree

    def _hidden(self, resolution: Resolution, name: str, nodes: list[int], numbers: list[float]) -> Expr:
        # Nodes of another form get the first number, so that what they do not use is still valid.
        column = np.full(len(self.values), float(numbers[0]))
        column[nodes] = numbers
        key = f"{name} by node {len(resolution.free)}"
        resolution.free[key] = column
        return parameter(key)

    def _group(self, resolution: Resolution, name: str, nodes: list[int]) -> Expr:
        hidden = partial(self._hidden, resolution, name, nodes)
        values = [self.values[node] for node in nodes]
        first = values[0]
        if isinstance(first, Drawn):
            resolution.free[first.name] = first.typical
            return parameter(first.name)
        if isinstance(first, float):
            return hidden([value for value in values if isinstance(value, float)])
        if isinstance(first, str):
            return _template([str(value) for value in values], hidden)
        tables = [value for value in values if isinstance(value, Table)]
        places = {table: place for place, table in enumerate(dict.fromkeys(tables))}
        stack = _Stack(tuple(places))
        times, keys, rows = (
            resolution.add_table(part, "parameters", name) for part in (stack.times, stack.keys, stack.rows)
        )
        key = Expr("row", (TIME,), times) + hidden([places[table] * stack.stride for table in tables])
        return schedules.value_in(rows, Expr("row", (key,), keys), any(table.interpolate for table in places))


def _form(value: float | str | Table | Drawn) -> Hashable:
    if isinstance(value, str):
        return split_numbers(value)[0]
    return value if isinstance(value, Drawn) else type(value).__name__


def _template(texts: Sequence[str], hidden: Callable[[list[float]], Expr]) -> Expr:
    """One tree for expressions that differ only in their numbers."""
    for text in set(texts):
        parse(text)
    tokens = split_numbers(texts[0])[0]
    columns = iter(zip(*(split_numbers(text)[1] for text in texts), strict=True))
    prefix, words, stand_ins = "_" * max(map(len, tokens)), [], {}
    for place, token in enumerate(tokens):
        numbers = () if token else next(columns)
        if len(set(numbers)) > 1:
            words.append(f"{prefix}_{place}")
            stand_ins[Expr("name", value=words[-1])] = hidden(list(numbers))
        else:
            words.append(token or repr(numbers[0]))
    return substitute([parse(" ".join(words))], stand_ins)[0]


class _Stack:
    """Tables end to end. The row among all their `times`, plus a table's offset, is a key to its own row."""

    def __init__(self, tables: Sequence[Table]) -> None:
        self.tables, self.stride = tables, 1 + sum(len(table.times) for table in tables)

    def rows(self, origin: dt.datetime | None) -> FloatArray:
        parts = [table._rows(origin) for table in self.tables]
        for table, part in zip(self.tables, parts, strict=True):
            part[:, TABLE_SLOPE] *= table.interpolate
        return np.concatenate(parts)

    def times(self, origin: dt.datetime | None) -> FloatArray:
        times = np.unique(self.rows(origin)[:, TABLE_TIME])
        return _only_times(np.append(times[0], times))

    def keys(self, origin: dt.datetime | None) -> FloatArray:
        times, keys = self.times(origin)[1:, TABLE_TIME], []
        for place, table in enumerate(self.tables):
            own = np.searchsorted(times, table._rows(origin)[1:, TABLE_TIME], side="right")
            keys.append(place * self.stride + np.append(0, own))
        return _only_times(np.concatenate(keys))


def _only_times(times: NDArray[np.number]) -> FloatArray:
    rows = np.zeros((len(times), 3))
    rows[:, TABLE_TIME] = times
    return rows
