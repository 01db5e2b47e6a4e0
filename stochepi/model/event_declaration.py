"""Reading the keys of an event into their checked, canonical form."""

import os
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import cast

from stochepi.errors import StochepiError, shorten
from stochepi.expressions.parser import parse, plain
from stochepi.expressions.tree import leaves
from stochepi.model import fields
from stochepi.model.events import DeclaredEvent
from stochepi.model.fields import at
from stochepi.tabular.dialect import DIALECT_KEYS

# The keys of an event that say how to read its file.
_FILE_KEYS = ("time", *DIALECT_KEYS)


def read_event(
    index: int, entry: object, declared: Collection[str], strata: Collection[str]
) -> DeclaredEvent:
    """`declared` holds the model's names, which tells them from the columns of the event's table."""
    with at("events", index):
        if not isinstance(entry, Mapping):
            raise StochepiError(f"An event has keys such as when and set; found {shorten(entry)}.")
        known = (*DeclaredEvent.__annotations__, *_FILE_KEYS * ("table" in entry))
        fields.check_keys(entry, known, "events", index)
        if "when" not in entry and "table" not in entry:
            raise StochepiError('The event needs a condition, such as when = "I > 100", or a table of dates.')
    readers: dict[str, Callable[[object], object]] = {"set": _settings, "move": _moves}
    readers |= dict.fromkeys(("name", "when"), fields.text)
    readers |= dict.fromkeys(("stop", "once", "fire_at_start"), fields.flag)
    readers["scope"] = lambda value: fields.choice(value, ("total", "node"))
    readers["nodes"] = lambda value: tuple(map(fields.node_label, fields.sequence(value, "nodes")))
    event = {}
    for key, value in entry.items():
        with at("events", index, key):
            if "table" in entry and key in ("when", "once", "scope", "fire_at_start"):
                raise StochepiError(f"An event with a table fires once for each row. Remove {key}.")
            if key in readers:
                event[key] = readers[key](value)
    checked = cast(DeclaredEvent, MappingProxyType(event))
    if "table" in entry:
        from stochepi.model.event_tables import read_event_table

        given, used = entry["table"], _names_in(index, checked)
        with at("events", index, "table"):
            options = {key: entry[key] for key in _FILE_KEYS if key in entry}
            event["table"] = read_event_table(given, options, used, declared, strata)
            if "node" in checked["table"] and "nodes" in event:
                raise StochepiError("The table names the node of each row. Remove the event's nodes.")
        if isinstance(given, str | os.PathLike):
            event.setdefault("name", os.path.basename(given))
    return checked


def _settings(value: object) -> Mapping[str, float | str]:
    if not isinstance(value, Mapping):
        raise StochepiError(f"Expected names with values, such as {{ cut = 0.6 }}, not {shorten(value)}.")
    return MappingProxyType(
        {fields.labelled(name): fields.formula(setting) for name, setting in value.items()}
    )


def _moves(value: object) -> tuple[str, ...]:
    moves = [value] if isinstance(value, str) else fields.sequence(value, 'moves such as "S -> V : 100"')
    return tuple(map(fields.text, moves))


def _names_in(index: int, event: DeclaredEvent) -> list[str]:
    with at("events", index, "set"):
        trees = [parse(text) for text in event.get("set", {}).values() if isinstance(text, str)]
    with at("events", index, "move"):
        trees += [parse(plain(move).partition(":")[2].strip() or "0") for move in event.get("move", ())]
    return leaves(trees, "name")
