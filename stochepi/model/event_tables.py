"""The table of an event that fires once for each dated row."""

import datetime as dt
import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

from stochepi import limits
from stochepi.errors import StochepiError, listing, shorten, suggestion, warn
from stochepi.model import fields
from stochepi.model.events import EventTable
from stochepi.model.table import as_date
from stochepi.model.table_files import checked_path
from stochepi.tabular import dates
from stochepi.tabular.dialect import Dialect
from stochepi.tabular.headings import fold
from stochepi.tabular.time_series import NODE_HEADERS, read_dated_rows

_REMARKS = re.compile("note|remark|comment|source|description|date|day|time")
Columns = Mapping[str, Sequence[object]]


def read_event_table(
    given: object,
    options: Mapping[str, object],
    used: Collection[str],
    declared: Collection[str],
    strata: Collection[str],
) -> EventTable:
    """From a file, a DataFrame or a dict of columns. Columns that no formula has `used` are left out."""
    needed = [name for name in used if name not in declared]
    taken = (*fields.RESERVED, "time", "date", "node")
    optional = [name for name in used if name in declared and name not in taken]
    if isinstance(given, str | os.PathLike):
        path, dialect = checked_path(given), Dialect.from_keys(options)
        columns: Columns = read_dated_rows(path, dialect, options.get("time"), needed, optional)
    elif options:
        raise StochepiError(
            f"{next(iter(options))} says how to read a file, and this table is none. Remove it."
        )
    else:
        columns = _written_out(given)
    clock = next((name for name in ("time", "date") if name in columns), None)
    if clock is None:
        raise StochepiError(f"The table needs a column time or date. {suggestion('time', map(str, columns))}")
    for name in [name for name in needed if name not in columns or name in (clock, "node")]:
        raise StochepiError(
            f"{shorten(name)} is neither a name in the model nor a column of numbers in the table. "
            + suggestion(name, [*map(str, columns), *declared])
        )
    if len({len(column) for column in columns.values()}) > 1:
        raise StochepiError("The table's columns differ in length. Give each a value for every row.")
    if (rows := len(columns[clock])) > limits.EVENT_ROWS:
        raise StochepiError(f"The table has {rows:,} rows; the limit is {limits.EVENT_ROWS:,}.")
    read = {clock, *needed, *optional} & columns.keys()
    for title in columns.keys() - read:
        if str(title).casefold() in map(str.casefold, strata):
            raise StochepiError(
                f"A row cannot name its label in the column {title!r}. Give each label a column of amounts, "
                "and a move such as 'S[old] -> E : old'."
            )
        for name in [name for name in used if name not in read and name.casefold() == str(title).casefold()]:
            raise StochepiError(
                f"{name} could be the model's or the table's column {title!r}. Rename the column."
            )
    table: dict[str, tuple[object, ...]] = {"time": _moments(columns[clock], clock == "date")}
    nodes = tuple("" if _is_blank(node) else fields.node_label(node) for node in _node_column(columns, read))
    if any(node != "" for node in nodes):
        table["node"] = nodes
    for name in [name for name in (*needed, *optional) if name in columns and name not in (clock, "node")]:
        table[name] = tuple(fields.number(x, f"{name} in row {k}") for k, x in enumerate(columns[name], 1))
    return MappingProxyType(table)


def _written_out(given: Any) -> Columns:
    if hasattr(given, "columns"):
        if given.index.dtype.kind == "M" and not {"time", "date"} & {*given.columns}:
            given = given.rename_axis("date")
        named = [name for name in given.index.names if name is not None and name not in given.columns]
        return dict((given.reset_index(named) if named else given).to_dict("list"))
    if isinstance(given, Mapping) and all(
        isinstance(column, Iterable) and not isinstance(column, str | Mapping) for column in given.values()
    ):
        return {name: list(column) for name, column in given.items()}
    raise StochepiError(
        "An event's table is a file, a DataFrame, or columns such as { time = [10, 20], amount = [5, 8] }, "
        f"not {shorten(given)}."
    )


def _node_column(columns: Columns, used: Collection[str]) -> Sequence[object]:
    others = {title: fold(str(title)) for title in columns if title not in used}
    found = [title for title, folded in others.items() if folded == "node"]
    found = found or [title for title, folded in others.items() if folded in NODE_HEADERS]
    if len(found) > 1:
        raise StochepiError(
            f"The columns {listing(found)} could each name the node. Head just one of them node."
        )
    ignored = [title for title, folded in others.items() if not _REMARKS.match(folded)]
    if ignored and not found:
        warn(
            f"The event uses none of the columns {listing(ignored)}, so each row acts in every node. "
            "If one of them names the node, head it node."
        )
    return columns[found[0]] if found else ()


def _moments(column: Iterable[object], is_dated: bool) -> tuple[float | dt.datetime, ...]:
    moments = tuple(as_date(x) or fields.number(x, f"The time in row {k}") for k, x in enumerate(column, 1))
    numbers = [moment for moment in moments if isinstance(moment, float)]
    if 0 < len(numbers) < len(moments):
        raise StochepiError("The table has both numbers and dates as times. Use one or the other.")
    return tuple(dates.from_numbers(numbers) or moments) if is_dated else moments


def _is_blank(cell: object) -> bool:
    return cell is None or (isinstance(cell, float) and cell != cell)
