"""Numbers taken from each run, so that its path need not be kept.

Each kind of measure has a public function that makes it, and an entry in `KINDS` that works it out.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from stochepi.arrays import BoolArray, FloatArray, IntArray, NumberArray
from stochepi.errors import StochepiError, shorten, suggestion, warn
from stochepi.expressions.parser import NAME, plain, without_labels
from stochepi.model import fields

if TYPE_CHECKING:
    from stochepi.problem import Problem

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

MeasuresInput: TypeAlias = "str | Measure | Iterable[str | Measure] | Mapping[str, str | Measure]"
_BY_NODE = "by_node"


@dataclass(frozen=True)
class Measure:
    """What to take from each run. Its text, such as "time_above(I, 500)", can stand in its place.

    Parameters:
        kind: The name of a function in this module, such as "peak".
        quantity: A compartment, an output, a transition's running count, or an expression such as "E + I",
            "I[old]" or "incidence(infection)". Labels that it does not name are summed.
        level: A number or an expression to compare the quantity with, for the kinds that take one.
        by_node: On a metapopulation, whether to give a value for each node rather than for the total.
        by: A stratum, to give a value for each of its labels.

    Examples:
        >>> highest = se.measures.Measure("peak", "I")
        >>> se.simulate(se.load("sir"), population=1000, runs=5, measures=highest)["peak_I"].shape
        (5,)
    """

    kind: str
    quantity: str | None = None
    level: float | str | None = None
    by_node: bool = False
    by: str | None = None

    def __post_init__(self) -> None:
        fields.choice(self.kind, list(KINDS))
        fields.flag(self.by_node)
        if not isinstance(self.by, str | None):
            raise StochepiError(f'by takes the name of one stratum, such as "age", not {shorten(self.by)}.')
        if KINDS[self.kind].argument_count > 0 and not isinstance(self.quantity, str):
            raise StochepiError(f'{self.kind} needs a quantity such as "I", not {shorten(self.quantity)}.')
        if KINDS[self.kind].argument_count > 1 and not isinstance(self.level, str):
            object.__setattr__(self, "level", fields.number(self.level, f"The level of {self.kind}"))

    @property
    def name(self) -> str:
        """Its name in a result, unless another is given: "peak_I" for peak("I")."""
        by = [] if self.by is None else ["by", self.by]
        return "_".join([self.kind, *re.findall(r"\w+", self.quantity or ""), *by])

    def __str__(self) -> str:
        level = repr(self.level).removesuffix(".0") if isinstance(self.level, float) else self.level
        apart = _BY_NODE if self.by_node else None, self.by and f"by={self.by}"
        given = [part for part in (self.quantity, level, *apart) if part]
        return f"{self.kind}({', '.join(given)})"


def peak(quantity: str, *, by_node: bool = False, by: str | None = None) -> Measure:
    """The highest value at the output times.

    Parameters:
        quantity, by_node, by: As in `Measure`.

    Returns:
        A `Measure`, to give as `measures=`.

    Examples:
        >>> se.measures.peak("I").name
        'peak_I'
    """
    return Measure("peak", quantity, by_node=by_node, by=by)


def peak_time(quantity: str, *, by_node: bool = False, by: str | None = None) -> Measure:
    """The first output time with the highest value.

    Parameters:
        quantity, by_node, by: As in `Measure`.

    Returns:
        A `Measure`, to give as `measures=`.

    Examples:
        >>> se.measures.peak_time("E + I").name
        'peak_time_E_I'
    """
    return Measure("peak_time", quantity, by_node=by_node, by=by)


def final(quantity: str, *, by_node: bool = False, by: str | None = None) -> Measure:
    """The value at the last output time.

    Parameters:
        quantity, by_node, by: As in `Measure`.

    Returns:
        A `Measure`, to give as `measures=`.

    Examples:
        >>> se.measures.final("R").name
        'final_R'
    """
    return Measure("final", quantity, by_node=by_node, by=by)


def final_size(*, by_node: bool = False, by: str | None = None) -> Measure:
    """Those infected at the start, plus every infection, and every case that an event brings.

    Parameters:
        by_node, by: As in `Measure`.

    Returns:
        A `Measure`, to give as `measures=`.

    Examples:
        >>> print(se.measures.final_size(by_node=True))
        final_size(by_node)
    """
    return Measure("final_size", by_node=by_node, by=by)


def extinction_time(*, by_node: bool = False, by: str | None = None) -> Measure:
    """The first moment at which infection that was there has gone; NaN if it does not come.

    Parameters:
        by_node, by: As in `Measure`.

    Returns:
        A `Measure`, to give as `measures=`.

    Examples:
        >>> se.measures.extinction_time().name
        'extinction_time'
    """
    return Measure("extinction_time", by_node=by_node, by=by)


def first_passage(
    quantity: str, threshold: float | str, *, by_node: bool = False, by: str | None = None
) -> Measure:
    """The first moment at which the quantity is `threshold` or more; NaN if it does not come.

    Parameters:
        quantity, threshold, by_node, by: As in `Measure`, whose `level` is the threshold.

    Returns:
        A `Measure`, to give as `measures=`.

    Examples:
        >>> print(se.measures.first_passage("I", 100))
        first_passage(I, 100)
    """
    return Measure("first_passage", quantity, threshold, by_node, by)


def reaches(
    quantity: str, threshold: float | str, *, by_node: bool = False, by: str | None = None
) -> Measure:
    """1 if the quantity is ever `threshold` or more, else 0. Its mean is a probability.

    Parameters:
        quantity, threshold, by_node, by: As in `Measure`, whose `level` is the threshold.

    Returns:
        A `Measure`, to give as `measures=`.

    Examples:
        >>> print(se.measures.reaches("I", "0.05 * N0"))
        reaches(I, 0.05 * N0)
    """
    return Measure("reaches", quantity, threshold, by_node, by)


def time_above(
    quantity: str, capacity: float | str, *, by_node: bool = False, by: str | None = None
) -> Measure:
    """The total time for which the quantity is more than `capacity`.

    Parameters:
        quantity, capacity, by_node, by: As in `Measure`, whose `level` is the capacity.

    Returns:
        A `Measure`, to give as `measures=`.

    Examples:
        >>> print(se.measures.time_above("I", 500))
        time_above(I, 500)
    """
    return Measure("time_above", quantity, capacity, by_node, by)


class Paths(NamedTuple):
    """The quantity and any level at the output times, over (run, time) or (run, time, node).

    The first output time may be later than `problem.start`.
    """

    problem: Problem
    quantity: NumberArray
    level: NumberArray | float = np.nan

    def first_time(self, holds: BoolArray) -> FloatArray:
        return np.where(holds.any(axis=1), self.problem.times[holds.argmax(axis=1)], np.nan)


class Condition(NamedTuple):
    """What to watch for during a run, as for an event. `when` may use {quantity} and {level}.

    For a kind that takes no quantity, it is all the infected.
    """

    when: str
    once: bool = False
    fire_at_start: bool = True


class Firings(NamedTuple):
    """The moments at which a condition turned true. A cell is a run or, by node, one node in a run."""

    problem: Problem
    is_of_part: bool  # of each node or of one label, which infection may miss, or reach again and again
    cell_count: int
    cells: IntArray
    times: FloatArray

    def time_of_each(self) -> FloatArray:
        """For a condition that fires once: its time in each cell, or NaN."""
        found = np.full(self.cell_count, np.nan)
        found[self.cells] = self.times
        return found


class Kind(NamedTuple):
    """How a measure is worked out: from the firings of its conditions, or else from the paths.

    Incidence exists only at the output times, so a measure of it is always taken from the paths.
    """

    argument_count: int  # a quantity, then a level
    from_paths: Callable[[Paths], NumberArray] | None = None
    conditions: tuple[Condition, ...] = ()
    from_firings: Callable[..., FloatArray] | None = None  # given the `Firings` of each condition
    is_exact: bool = False  # whether the paths give it exactly, whatever the output times
    is_binary: bool = False


def _peak(paths: Paths) -> NumberArray:
    return np.asarray(np.fmax.reduce(paths.quantity, axis=1))


def _periods_above(paths: Paths) -> NumberArray:
    """Each output time stands for the period before it."""
    periods = np.diff(paths.problem.times, prepend=paths.problem.start)
    return np.tensordot(paths.quantity > paths.level, periods, axes=(1, 0))


def _time_above(rises: Firings, falls: Firings) -> FloatArray:
    """Each rise is credited with the time that remains, and each fall takes it back."""
    end = rises.problem.times[-1]
    gained, lost = (np.bincount(each.cells, end - each.times, each.cell_count) for each in (rises, falls))
    return np.asarray(gained - lost, float)


def _extinction_time(ends: Firings, beginnings: Firings) -> FloatArray:
    found, outbreaks = ends.time_of_each(), np.bincount(beginnings.cells, minlength=ends.cell_count)
    if not ends.is_of_part:
        found[outbreaks == 0] = ends.problem.start
        if (outbreaks > 1).any():
            warn(
                "In some runs infection comes back after dying out, and extinction_time is the first "
                "time that it dies out. For the time with any cases, use time_above(I, 0)."
            )
    return found


_REACHED = Condition("({quantity}) >= ({level})", once=True)
_RISES = Condition("({quantity}) > ({level})")
_FALLS = Condition("({quantity}) <= ({level})", fire_at_start=False)
_BEGINS = Condition("{quantity} > 0")
_ENDS = Condition("{quantity} <= 0", once=True, fire_at_start=False)  # It must begin before it ends.
KINDS = {
    "final_size": Kind(0, is_exact=True),  # Counted from the transitions, in ensemble/measuring.py.
    "extinction_time": Kind(0, conditions=(_ENDS, _BEGINS), from_firings=_extinction_time),
    "peak": Kind(1, _peak),
    "peak_time": Kind(1, lambda paths: paths.first_time(paths.quantity == _peak(paths)[:, None])),
    "final": Kind(1, lambda paths: paths.quantity[:, -1], is_exact=True),
    "first_passage": Kind(
        2, lambda paths: paths.first_time(paths.quantity >= paths.level), (_REACHED,), Firings.time_of_each
    ),
    "reaches": Kind(
        2,
        lambda paths: np.asarray((paths.quantity >= paths.level).any(axis=1), float),
        (_REACHED,),
        lambda firings: 1.0 - np.isnan(firings.time_of_each()),
        is_binary=True,
    ),
    "time_above": Kind(2, _periods_above, (_RISES, _FALLS), _time_above),
}


def read_measures(given: object) -> dict[str, Measure]:
    """Measures by name, from one, a list, or a dict that names them."""
    if isinstance(given, Mapping):
        with fields.at("measures"):
            return {fields.symbol(name): _read(entry) for name, entry in given.items()}
    named: dict[str, Measure] = {}
    entries = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for measure in map(_read, entries):
        name = measure.name
        if named.get(name, measure) != measure:
            name = "_".join(re.findall(r"\w+", str(measure)))
        if named.setdefault(name, measure) != measure:
            raise StochepiError(f"Two measures would be called {name}. Name them in a dict.")
    return named


def _read(entry: object) -> Measure:
    if isinstance(entry, Measure):
        return entry
    text = plain(entry).strip() if isinstance(entry, str) else ""
    call = re.fullmatch(rf"({NAME})\s*(?:\((.*)\))?", text, re.S)
    if call is None:
        raise StochepiError(
            f'{shorten(entry)} is not a measure. Write measures.peak("I"), or its text "peak(I)".'
        )
    kind, arguments = call[1], _split(call[2] or "")
    if kind not in KINDS:
        raise StochepiError(f"Unknown measure {shorten(kind)}. {suggestion(kind, KINDS)}")
    by_node, by = False, None
    while arguments:
        if not by_node and arguments[-1].replace(" ", "") in (_BY_NODE, f"{_BY_NODE}=True"):
            by_node = True
        elif by is None and (stratum := re.fullmatch(rf"by\s*=\s*[\"']?({NAME})", arguments[-1])):
            by = stratum[1]
        else:
            break
        arguments.pop()
    if len(arguments) != KINDS[kind].argument_count:
        example = ", ".join(["I", "500"][: KINDS[kind].argument_count])
        labels = " For each label of one stratum, end it with by=age." * bool(by or not example)
        raise StochepiError(
            f"Cannot read the measure {shorten(entry)}. Write it as {kind}({example}).{labels}"
        )
    quantity, level = [*arguments, None, None][:2]
    is_number = level is not None and re.fullmatch(r"-?[0-9]+\.?[0-9]*([eE][-+]?[0-9]+)?", level)
    return Measure(kind, quantity, float(level) if level and is_number else level, by_node, by)


def _split(text: str) -> list[str]:
    """The parts between those commas that are outside all brackets."""
    parts, depth = [""], 0
    for character, sign in zip(text, without_labels(text), strict=True):
        depth += (sign == "(") - (sign == ")")
        if sign == "," and not depth:
            parts.append("")
        else:
            parts[-1] += character
    return [part.strip().strip("\"'") for part in parts if part.strip()]
