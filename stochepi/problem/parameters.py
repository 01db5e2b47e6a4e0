"""The caller's `parameters`, checked and in canonical form."""

import datetime as dt
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, shorten, suggestion, warn
from stochepi.expressions.parser import plain
from stochepi.model import Model, fields
from stochepi.model.by_node import ByNode
from stochepi.model.drawn import Drawn
from stochepi.model.fields import ParameterValue, at
from stochepi.model.table import as_date, days_since
from stochepi.populations import Metapopulation, Population

NodeValues = dict[Hashable, ParameterValue | Drawn]


def read_parameters(
    model: Model, population: Population | None, given: object
) -> dict[str, ParameterValue | NodeValues]:
    if not isinstance(given, Mapping):
        raise StochepiError(f'parameters must be a dict such as {{"beta": 0.4}}, not {shorten(given)}.')
    overrides: dict[str, ParameterValue | NodeValues] = {}
    for key, value in given.items():
        name = plain(key) if isinstance(key, str) else key
        with at("parameters", str(name)):
            if name not in model.parameters:
                hint = (
                    "Set it with initial=." if name in model.initial else suggestion(name, model.parameters)
                )
                raise StochepiError(f"Unknown parameter {shorten(name)}. {hint}")
            if is_keyed_by_node(value):
                overrides[name] = _by_node(population, name, value)
            else:
                overrides[name] = _one_value(population, name, value)
    return overrides


def is_keyed_by_node(value: Any) -> bool:
    """A dict that is no table, a DataFrame with a column for each node, or a Series indexed by labels."""
    if isinstance(value, Mapping):
        return not ({"times", "values"} <= value.keys() or "table" in value)
    if fields.is_series(value):
        index = value.index
        return index.name == "node" or (index.dtype.kind not in "iufM" and not all(map(_is_moment, index)))
    return hasattr(value, "columns")


def _is_moment(label: object) -> bool:
    return as_date(label) is not None or isinstance(label, int | float | np.number)


def _by_node(population: Population | None, name: str, given: Any) -> NodeValues | ParameterValue:
    if (
        fields.is_series(given)
        and given.index.name != "node"
        and not set(getattr(population, "labels", ())) >= set(given.index)
    ):
        with suppress(StochepiError):
            return fields.parameter_value(given)  # Times may be written as text.
    if not isinstance(population, Metapopulation):
        raise StochepiError("Values by node need a Metapopulation. Give one value.")
    population._locate(given.keys())
    values: NodeValues = {}
    for node, value in given.items():
        try:
            if node in values:
                raise StochepiError("It is given twice. Remove one.")
            values[node] = value if isinstance(value, Drawn) else fields.parameter_value(value, name)
        except StochepiError as error:
            raise StochepiError(f"Node {node!r}: {error}") from None
    return values


def _one_value(population: Population | None, name: str, value: Any) -> ParameterValue:
    if isinstance(value, list | tuple | np.ndarray) and np.ndim(value):
        raise StochepiError(
            "A list holds a draw for each run, so only simulate() and sweep() take one. For values by node "
            "give a dict, and for values over time a Table."
        )
    if fields.is_series(value) and value.index.dtype.kind in "iu" and len(value):
        _warn_of_index(population, name, value.index)
    return fields.parameter_value(value, name)


def _warn_of_index(population: Population | None, name: str, index: Any) -> None:
    """Whole numbers are read as times, though they may label nodes or merely count the rows."""
    labels = population.labels if isinstance(population, Metapopulation) else ()
    counts_rows = not index.is_monotonic_increasing or bool((np.diff(index) == 1).all())
    if set(index) <= set(labels) and index.name not in ("time", "t", "day"):
        remedy = "For values by node, give dict(series)"
    elif len(index) > 1 and counts_rows and index.name is None:
        remedy = "For a draw for each run, give series.to_numpy()"
    else:
        return
    warn(
        f"The Series for {name} is read as a schedule, with its index as the times from {index.min()} to "
        f"{index.max()}. {remedy}. If it is a schedule, name its index time."
    )


def over_nodes(
    model: Model, population: Metapopulation, name: str, given: NodeValues, origin: dt.datetime | None
) -> ByNode:
    """The value in every node, with dates as days. Those not named keep the model's."""
    default = model._resolution.free.get(name, model.parameters[name])
    values = (given.get(label, default) for label in population.labels)
    with at("parameters", name):
        return ByNode(tuple(days_since(origin, x) if isinstance(x, dt.datetime) else x for x in values))
