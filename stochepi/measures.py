"""Numbers taken from each run, so that its path need not be kept.

A `quantity` is a compartment, an output, a transition's running count or an expression such as "E + I" or
"incidence(infection)". On a metapopulation it is the total over nodes, unless `by_node` asks for a value in
each node.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.parser import NAME, plain
from stochepi.model import fields

__all__ = [
    "Measure",
    "extinction_time",
    "final",
    "final_size",
    "first_passage",
    "peak",
    "peak_time",
    "reaches",
    "time_above",
]

# How many arguments each kind takes: a quantity, then a level.
_ARGUMENTS = {"final_size": 0, "extinction_time": 0, "peak": 1, "peak_time": 1, "final": 1}
_ARGUMENTS |= {"first_passage": 2, "reaches": 2, "time_above": 2}
_BY_NODE = "by_node"


@dataclass(frozen=True)
class Measure:
    """What to take from each run. Its text, such as "time_above(I, 500)", can stand in its place."""

    kind: str
    quantity: str | None = None
    level: float | str | None = None
    by_node: bool = False

    def __post_init__(self) -> None:
        fields.choice(self.kind, list(_ARGUMENTS))
        fields.flag(self.by_node)
        if _ARGUMENTS[self.kind] > 0 and not isinstance(self.quantity, str):
            raise StochepiError(f'{self.kind} needs a quantity such as "I", not {shorten(self.quantity)}.')
        if _ARGUMENTS[self.kind] > 1 and not isinstance(self.level, str):
            object.__setattr__(self, "level", fields.number(self.level, f"The level of {self.kind}"))

    @property
    def name(self) -> str:
        """Its name in a result, unless another is given: "peak_I" for peak("I")."""
        return "_".join([self.kind, *re.findall(r"\w+", self.quantity or "")])

    def __str__(self) -> str:
        level = repr(self.level).removesuffix(".0") if isinstance(self.level, float) else self.level
        given = [part for part in (self.quantity, level, _BY_NODE if self.by_node else None) if part]
        return f"{self.kind}({', '.join(given)})"


def peak(quantity: str, *, by_node: bool = False) -> Measure:
    """The highest value at the output times."""
    return Measure("peak", quantity, by_node=by_node)


def peak_time(quantity: str, *, by_node: bool = False) -> Measure:
    """The first output time with the highest value."""
    return Measure("peak_time", quantity, by_node=by_node)


def final(quantity: str, *, by_node: bool = False) -> Measure:
    """The value at the last output time."""
    return Measure("final", quantity, by_node=by_node)


def final_size(*, by_node: bool = False) -> Measure:
    """Those infected at the start, plus every infection, and every case that an event brings."""
    return Measure("final_size", by_node=by_node)


def extinction_time(*, by_node: bool = False) -> Measure:
    """The first moment at which infection that was there has gone; NaN if it does not come."""
    return Measure("extinction_time", by_node=by_node)


def first_passage(quantity: str, threshold: float | str, *, by_node: bool = False) -> Measure:
    """The first moment at which the quantity is `threshold` or more; NaN if it does not come."""
    return Measure("first_passage", quantity, threshold, by_node)


def reaches(quantity: str, threshold: float | str, *, by_node: bool = False) -> Measure:
    """1 if the quantity is ever `threshold` or more, else 0. Its mean is a probability."""
    return Measure("reaches", quantity, threshold, by_node)


def time_above(quantity: str, capacity: float | str, *, by_node: bool = False) -> Measure:
    """The total time for which the quantity is more than `capacity`."""
    return Measure("time_above", quantity, capacity, by_node)


def read_measures(given: Any) -> dict[str, Measure]:
    """Measures by name, from one, a list, or a dict that names them."""
    if isinstance(given, Mapping):
        with fields.at("measures"):
            return {fields.symbol(name): _read(entry) for name, entry in given.items()}
    named: dict[str, Measure] = {}
    for measure in map(
        _read, given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    ):
        name = measure.name
        if named.get(name, measure) != measure:
            name = "_".join(re.findall(r"\w+", str(measure)))
        if named.setdefault(name, measure) != measure:
            raise StochepiError(f"Two measures would be called {name}. Name them in a dict.")
    return named


def _read(entry: Any) -> Measure:
    if isinstance(entry, Measure):
        return entry
    call = (
        re.fullmatch(rf"({NAME})\s*(?:\((.*)\))?", plain(entry).strip(), re.S)
        if isinstance(entry, str)
        else None
    )
    if call is None:
        raise StochepiError(
            f'{shorten(entry)} is not a measure. Write measures.peak("I"), or its text "peak(I)".'
        )
    kind, arguments = call[1], _split(call[2] or "")
    if kind not in _ARGUMENTS:
        raise StochepiError(f"Unknown measure {shorten(kind)}. {suggestion(kind, _ARGUMENTS)}")
    by_node = bool(arguments) and arguments[-1].replace(" ", "") in (_BY_NODE, f"{_BY_NODE}=True")
    arguments = arguments[: len(arguments) - by_node]
    if len(arguments) != _ARGUMENTS[kind]:
        example = ", ".join(["I", "500"][: _ARGUMENTS[kind]])
        raise StochepiError(f"Cannot read the measure {shorten(entry)}. Write it as {kind}({example}).")
    quantity, level = [*arguments, None, None][:2]
    is_number = level is not None and re.fullmatch(r"-?[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?", level)
    return Measure(kind, quantity, float(level) if level and is_number else level, by_node)


def _split(text: str) -> list[str]:
    """The parts between those commas that are outside all brackets."""
    parts, depth = [""], 0
    for character in text:
        depth += (character == "(") - (character == ")")
        if character == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip().strip("\"'") for part in parts if part.strip()]
