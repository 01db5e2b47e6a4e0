"""The caller's `parameters`, checked and in canonical form."""

import datetime as dt
from collections.abc import Hashable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from stochepi.errors import StochepiError, shorten, suggestion, warn
from stochepi.expressions.parser import plain
from stochepi.model import Model, fields
from stochepi.model.by_label import (
    ByLabel,
    deciding_keys,
    group_by_name,
    is_by_label,
    labelled_entries,
    named_strata,
)
from stochepi.model.by_node import ByNode, DeclaredByNode, is_by_node, read_by_node
from stochepi.model.drawn import Drawn
from stochepi.model.expansion import Expansion
from stochepi.model.fields import ParameterValue, at
from stochepi.model.table import days_since
from stochepi.populations import Metapopulation, Population

NodeValues = dict[Hashable, ParameterValue | Drawn]
Override = ParameterValue | Drawn | NodeValues


def read_parameters(model: Model, population: Population | None, given: object) -> dict[str, Override]:
    """Keys may name labels, and a value by label becomes an entry for each."""
    if not isinstance(given, Mapping):
        raise StochepiError(f'parameters must be a dict such as {{"beta": 0.4}}, not {shorten(given)}.')
    overrides: dict[str, Override] = {}
    for key, written in given.items():
        name = plain(key) if isinstance(key, str) else key
        with at("parameters", str(name)):
            declared = model._strata.select(name)[0] if isinstance(name, str) else name
            if declared not in model.parameters:
                hint = (
                    "Set it with initial=."
                    if declared in model.initial
                    else suggestion(declared, model.parameters)
                )
                raise StochepiError(f"Unknown parameter {shorten(declared)}. {hint}")
            value = _as_dict_by_node(population, declared, written)
            entries = by_label(model, population, name, value)
            for cell, entry in ({name: value} if entries is None else entries).items():
                if entries is not None and cell in given:
                    continue
                if isinstance(entry, Drawn) or not fields.is_keyed_by_node(entry):
                    overrides[cell] = (
                        entry if isinstance(entry, Drawn) else _one_value(population, declared, entry)
                    )
                else:
                    overrides[cell] = _by_node(population, declared, entry)
    return overrides


def _as_dict_by_node(population: Population | None, name: str, value: object) -> object:
    """A value by node in the form that a model has it, for every node."""
    if not is_by_node(value):
        return value
    declared = read_by_node(name, value)
    return dict.fromkeys(getattr(population, "labels", ()), declared.others) | _at_nodes(population, declared)


def _at_nodes(population: Population | None, declared: DeclaredByNode) -> NodeValues:
    nodes = {str(label): label for label in getattr(population, "labels", ())}
    return {nodes.get(node, node): value for node, value in declared.values.items()}


def with_declared_nodes(
    model: Model, population: Population | None, given: dict[str, Override]
) -> dict[str, Override]:
    """`given`, with the model's own values by node wherever it leaves them."""
    found = dict(given)
    for name, declared in model._by_node.items():
        if isinstance(own := given.get(name, {}), dict):
            with at("parameters", name):
                found[name] = _by_node(population, name, _at_nodes(population, declared) | own)
    return found


def by_label(model: Model, population: Population | None, name: str, value: Any) -> dict[str, object] | None:
    """A value by label as entries such as ifr[old]; None for any other."""
    entries = labelled_entries(name, value, model._strata)
    is_keyed = entries is not None and not is_by_label(value) and isinstance(population, Metapopulation)
    if is_keyed and set(value.keys()) <= set(getattr(population, "labels", ())):
        raise StochepiError(
            f"The keys name both nodes and labels. For labels, write {next(iter(entries or ()))!r}. "
            "For nodes, rename them or the labels."
        )
    return entries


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
    model: Model,
    population: Metapopulation,
    key: str,
    overrides: Mapping[str, Override],
    origin: dt.datetime | None,
) -> dict[str, ByNode]:
    """One of the `overrides` in every node, with dates as days. Nodes that it does not name keep their value.

    That value may differ by label, and then so does the result.
    """
    strata, given = model._strata, overrides[key]
    assert isinstance(given, dict)
    name = strata.select(key)[0]
    declared, own = model.parameters[name], group_by_name(overrides)[name]
    entries = declared.entries(name, strata) if isinstance(declared, ByLabel) else {name: declared}
    dims = strata.in_order(named_strata([*entries, *own], strata))
    others = {other: value for other, value in own.items() if not isinstance(value, dict)}
    defaults = {
        cell: part[k] for part in (entries, others) for cell, k in deciding_keys(part, dims, strata).items()
    }
    found = {}
    for cell in [cell for cell, decider in deciding_keys(own, dims, strata).items() if decider == key]:
        default = defaults[cell] if strata else model._resolution.free.get(name, declared)
        values = (given.get(label, default) for label in population.labels)
        with at("parameters", key):
            found[cell] = ByNode(
                tuple(days_since(origin, x) if isinstance(x, dt.datetime) else x for x in values)
            )
    return found


def is_free(model: Model, key: str) -> bool:
    """Whether a number can be given for this key with no change to the model's structure."""
    source = model._resolution
    name, labels = model._strata.select(key)
    is_known = labels.keys() <= set(source.expansion.dims(name))
    return is_known and all(cell in source.free for cell in source.expansion.cells_of(key))


def cells_by_key(expansion: Expansion, keys: Iterable[str]) -> dict[str, list[str]]:
    """The cells to which each key gives its value. Where two cover a cell, the one with more labels does."""
    cells: dict[str, list[str]] = {key: [] for key in keys}
    if not expansion.strata:
        return {key: [key] for key in cells}
    for name, group in group_by_name(cells).items():
        with at("parameters", name):
            for cell, key in deciding_keys(group, expansion.dims(name), expansion.strata).items():
                cells[key].append(cell)
            for key in [key for key in group if not cells[key]]:
                raise StochepiError(
                    f"{key} has no effect, since all its labels are given values of their own."
                )
    return cells
