"""Reading each field of a declaration into its checked, canonical form."""

import datetime as dt
import math
import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from types import MappingProxyType
from typing import Any, TypeVar

from stochepi import limits
from stochepi.errors import DeclarationError, StochepiError, listing, shorten, suggestion
from stochepi.expressions.parser import KEYWORDS, LABELS, NAME, plain
from stochepi.model.drawn import is_distribution
from stochepi.model.table import Table, as_date
from stochepi.model.table_files import named_table, names_table

T = TypeVar("T")
ParameterValue = float | str | Table | dt.datetime
RESERVED = ("t", "N", "N0")
REST = "rest"
_NUMERAL = re.compile(r" *-?[0-9]+(\.[0-9]*)?([eE][-+]?[0-9]+)? *")


def fault(message: str, *key: str | int) -> DeclarationError:
    """An error at this place in the declaration."""
    place = ".".join(str(part + 1 if isinstance(part, int) else part)[:60] for part in key)
    return DeclarationError(f"{place}: {message}", key)


@contextmanager
def at(*key: str | int) -> Iterator[None]:
    """Tag any fault inside with its place in the declaration."""
    try:
        yield
    except DeclarationError:
        raise
    except StochepiError as error:
        raise fault(str(error), *key) from None


def check_keys(given: Iterable[object], known: Sequence[str], *place: str | int) -> None:
    for key in given:
        if key not in known:
            raise fault(f"Unknown key {shorten(key)}. {suggestion(key, known)}", *place, str(key))


def number(value: object, what: str = "The value") -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise StochepiError(f"{what} must be a number, not {shorten(value)}.")
    if (isinstance(value, int) and abs(value) > 1e308) or not math.isfinite(value):
        raise StochepiError(f"{what} must be a finite number.")
    return float(value)


def whole(value: Any, what: str, least: int) -> int:
    is_number = isinstance(value, int | numbers.Real) and not isinstance(value, bool)
    if not (is_number and least <= value < math.inf and value == int(value)):
        raise StochepiError(f"{what} must be a whole number, {least} or more, not {shorten(value)}.")
    return int(value)


def size(value: object) -> float:
    people = number(value, "The population")
    if not 0 <= people <= limits.COUNT:
        raise StochepiError(f"The population must be from 0 to {limits.COUNT:g}, not {people:g}.")
    return people


def text(value: object) -> str:
    if not isinstance(value, str):
        raise StochepiError(f"Expected text in quotes, not {shorten(value)}.")
    return value


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise StochepiError(f"Expected true or false, not {shorten(value)}.")
    return value


def choice(value: object, choices: Sequence[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise StochepiError(f"{shorten(value)} is not an option. {suggestion(value, choices)}")
    return value


def date(value: object) -> dt.datetime:
    found = as_date(value)
    if found is None:
        raise StochepiError(f"Expected a date such as 2020-02-26, not {shorten(value)}.")
    return found


def symbol(name: object) -> str:
    cleaned = plain(text(name)).strip()
    if cleaned in RESERVED or cleaned in KEYWORDS:
        raise StochepiError(f"{cleaned!r} has a fixed meaning in expressions. Choose another name.")
    if not re.fullmatch(NAME, cleaned):
        raise StochepiError(
            f"{shorten(name)} cannot be a name. Use letters, digits and '_', and start with a letter."
        )
    return cleaned


def labelled(name: object) -> str:
    """A name, perhaps with labels."""
    found = re.fullmatch(rf"({NAME})({LABELS})", plain(text(name)).strip())
    return symbol(name) if found is None else symbol(found[1]) + found[2].strip()


def formula(value: object) -> float | str:
    if is_distribution(value):
        raise StochepiError(
            "A distribution gives each run its own value, so it goes in the parameters= or initial= of "
            "simulate() or sweep(). Give a number here."
        )
    if isinstance(value, str) and not _NUMERAL.fullmatch(value):
        return value
    return number(float(value) if isinstance(value, str) else value)


def count(value: object) -> float | str:
    amount = formula(value)
    if isinstance(amount, str):
        return REST if plain(amount).strip().casefold() == REST else amount
    if not 0 <= amount <= limits.COUNT:
        raise StochepiError(f"A count must be from 0 to {limits.COUNT:g}, not {amount:g}.")
    return amount


def check_rest(initial: Mapping[str, object], hosts: Sequence[str]) -> None:
    for name, amount in initial.items():
        if hosts and name not in hosts and isinstance(amount, str) and amount == REST:
            raise StochepiError(
                f'"rest" fills the population, but {name} is not among the hosts. Give {name} a count, or '
                "add it to hosts."
            )


def is_series(value: object) -> bool:
    return hasattr(value, "to_numpy") and hasattr(value, "index") and getattr(value, "ndim", 0) == 1


def is_keyed_by_node(value: Any) -> bool:
    """A dict that is no table, a DataFrame with a column for each node, or a Series indexed by labels."""
    if isinstance(value, Mapping):
        return not (
            {"times", "values"} <= value.keys() or "table" in value or {"by", "values"} <= value.keys()
        )
    if is_series(value):
        index = value.index
        return index.name == "node" or (index.dtype.kind not in "iufM" and not all(map(_is_moment, index)))
    return hasattr(value, "columns")


def _is_moment(label: object) -> bool:
    return as_date(label) is not None or isinstance(label, numbers.Real)


def parameter_value(value: object, name: str | None = None) -> ParameterValue:
    """`name` picks the parameter's column from a file that has several."""
    if isinstance(value, Table):
        return value
    if names_table(value):
        return named_table(value, name)
    if is_series(value):
        return Table.from_series(value)
    if isinstance(value, Mapping):
        if not {"times", "values"} <= set(value) <= {"times", "values", "interpolate"}:
            raise StochepiError(
                'A table is { table = "FILE.csv" } or { times = [...], values = [...] }, optionally with '
                f"interpolate; found the keys {listing(value)}."
            )
        return Table(**value)
    return as_date(value) or formula(value)


def section(
    title: str,
    entries: object,
    read: Callable[[object], T],
    most: int,
    name_of: Callable[[object], str] = symbol,
) -> Mapping[str, T]:
    with at(title):
        if not isinstance(entries, Mapping):
            raise StochepiError(f"Expected names with their values, not {shorten(entries)}.")
        if len(entries) > most:
            raise StochepiError(f"There are {len(entries):,} entries; the limit is {most:,}.")
    result: dict[str, T] = {}
    for key, value in entries.items():
        with at(title, str(key)):
            name = name_of(key)
            if name in result:
                raise StochepiError(f"{name!r} is declared twice. Remove one.")
            result[name] = read(value)
    return MappingProxyType(result)


def sequence(value: object, what: str) -> tuple[object, ...]:
    if not isinstance(value, list | tuple):
        raise StochepiError(f"Expected a list of {what}, not {shorten(value)}.")
    return tuple(value)


def node_label(node: object) -> Hashable:
    """Files have no tuples, so a list stands for one."""
    if isinstance(node, list | tuple):
        return tuple(map(node_label, node))
    if isinstance(node, numbers.Integral) and not isinstance(node, int):
        return int(node)
    if not isinstance(node, str | int | float):
        raise StochepiError(f"A node is named by text, a number or a tuple of them, not {shorten(node)}.")
    return node
