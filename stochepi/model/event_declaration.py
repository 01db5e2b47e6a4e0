"""Reading the keys of an event into their checked, canonical form."""

import os
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType
from typing import Any

from stochepi.errors import StochepiError, shorten
from stochepi.expressions.parser import parse
from stochepi.expressions.tree import leaves
from stochepi.model import fields
from stochepi.model.event_tables import FILE_OPTIONS, read_event_table
from stochepi.model.fields import at

EVENT_KEYS = ("name", "when", "table", "set", "move", "stop", "once", "scope", "nodes", "fire_at_start")


def read_event(index: int, entry: object, declared: Collection[str]) -> Mapping[str, Any]:
    """`declared` holds the model's names, which tells them from the columns of the event's table."""
    with at("events", index):
        if not isinstance(entry, Mapping):
            raise StochepiError(f"An event has keys such as when and set; found {shorten(entry)}.")
        fields.check_keys(entry, EVENT_KEYS + FILE_OPTIONS * ("table" in entry), "events", index)
        if "when" not in entry and "table" not in entry:
            raise StochepiError('The event needs a condition, such as when = "I > 100", or a table of dates.')
    readers: dict[str, Callable[[Any], Any]] = dict.fromkeys(("stop", "once", "fire_at_start"), fields.flag)
    readers |= {"name": fields.text, "when": fields.text, "set": _settings, "move": _moves}
    readers["scope"] = lambda value: fields.choice(value, ("total", "node"))
    readers["nodes"] = lambda value: tuple(map(fields.node_label, fields.sequence(value, "nodes")))
    event = {}
    for key, value in entry.items():
        with at("events", index, key):
            if "table" in entry and key in ("when", "once", "scope", "fire_at_start"):
                raise StochepiError(f"An event with a table fires once for each row. Remove {key}.")
            if key in readers:
                event[key] = readers[key](value)
    if "table" in entry:
        given, used = entry["table"], _names_in(index, event)
        with at("events", index, "table"):
            options = {key: entry[key] for key in FILE_OPTIONS if key in entry}
            event["table"] = read_event_table(given, options, used, declared)
            if "node" in event["table"] and "nodes" in event:
                raise StochepiError("The table names the node of each row. Remove the event's nodes.")
        if isinstance(given, str | os.PathLike):
            event.setdefault("name", os.path.basename(given))
    return MappingProxyType(event)


def _settings(value: object) -> Mapping[str, float | str]:
    if not isinstance(value, Mapping):
        raise StochepiError(f"Expected names with values, such as {{ cut = 0.6 }}, not {shorten(value)}.")
    return MappingProxyType({fields.symbol(name): fields.formula(setting) for name, setting in value.items()})


def _moves(value: object) -> tuple[str, ...]:
    moves = [value] if isinstance(value, str) else fields.sequence(value, 'moves such as "S -> V : 100"')
    return tuple(map(fields.text, moves))


def _names_in(index: int, event: Mapping[str, Any]) -> list[str]:
    with at("events", index, "set"):
        trees = [parse(text) for text in event.get("set", {}).values() if isinstance(text, str)]
    with at("events", index, "move"):
        trees += [parse(move.partition(":")[2].strip() or "0") for move in event.get("move", ())]
    return leaves(trees, "name")
