"""Inputs and labels as JSON that keeps their types. Reading it builds only the types listed here."""

import datetime as dt
import json
from collections.abc import Callable, Iterable, Mapping
from decimal import Decimal
from fractions import Fraction
from typing import Any
from uuid import UUID

import numpy as np

from stochepi.errors import shorten, warn
from stochepi.model import Table, fields
from stochepi.model.drawn import Drawn
from stochepi.results.contents import printable

# For each tag: the type, the way to plain data, and the way back. A datetime is also a date, so it is first.
_TYPES: dict[str, tuple[type, Callable[[Any], object], Callable[[Any], object]]] = {
    "tuple": (tuple, list, tuple),
    "frozenset": (frozenset, lambda items: sorted(items, key=repr), frozenset),
    "dict": (Mapping, lambda entries: list(map(list, entries.items())), dict),
    "datetime": (dt.datetime, dt.datetime.isoformat, dt.datetime.fromisoformat),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "complex": (complex, lambda z: [z.real, z.imag], lambda parts: complex(*parts)),
    "fraction": (Fraction, lambda x: [x.numerator, x.denominator], lambda parts: Fraction(*parts)),
    "decimal": (Decimal, str, Decimal),
    "uuid": (UUID, str, UUID),
    "drawn": (Drawn, lambda drawn: [drawn.name, drawn.typical], lambda parts: Drawn(*parts)),
    "table": (Table, lambda t: [t.times, t.values, t.interpolate], lambda parts: Table(*parts)),
}


def dumps(value: object) -> str:
    unknown: list[object] = []
    text = json.dumps(_plain(value, unknown))
    if unknown:
        warn(f"A file cannot hold an object such as {shorten(unknown[0])}, so it is saved as text.")
    return text


def loads(text: str) -> Any:
    def restore(tagged: dict[str, object]) -> object:
        ((tag, parts),) = tagged.items()
        return _TYPES[tag][2](parts)

    return json.loads(text, object_hook=restore)


def _plain(value: object, unknown: list[object]) -> object:
    if isinstance(value, np.datetime64):
        value = fields.date(value)
    elif isinstance(value, np.generic):
        value = value.item()
    elif fields.is_series(value):
        value = Table.from_series(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | range | np.ndarray):
        return [_plain(item, unknown) for item in value]
    for tag, (kind, to_plain, _) in _TYPES.items():
        if isinstance(value, kind):
            return {tag: _plain(to_plain(value), unknown)}
    if isinstance(value, type):
        return f"{value.__module__}.{value.__qualname__}"
    unknown.append(value)
    return str(value)


def distinct_texts(labels: Iterable[object]) -> list[str]:
    """Labels as text, kept apart even where they print alike, as 1 and "1" do."""
    labels = list(labels)
    for show in (str, repr):
        texts = [printable(show(label)) for label in labels]
        if len(set(texts)) == len(texts):
            return texts
    return [f"{text} #{place}" for place, text in enumerate(texts)]
