"""A parameter's table, read from a file."""

import os
import re
from collections.abc import Mapping
from typing import Any

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.model.table import Table

_TABLE_FILE = re.compile(r"(?i).*\.(?:(?:csv|tsv|tab|txt|dat)(?:\.gz)?|xls[xm]?(?:#[^/]+)?)")
_KEYS = ("table", "column", "time", "interpolate", "encoding", "separator", "decimal", "dayfirst")


def read_schedule(
    path: str | os.PathLike[str],
    *,
    column: str | int | None = None,
    time: str | int | None = None,
    interpolate: bool = False,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
) -> Table:
    """A parameter over time, from a CSV or xlsx file with a column of times or dates and one of values.

    `column` and `time` choose those columns, by header or by position from 1. Values are held until the next
    row or, with `interpolate`, joined by lines. The other options settle what the file leaves open.
    """
    dialect = {"encoding": encoding, "separator": separator, "decimal": decimal, "dayfirst": dayfirst}
    return _read(path, None, column, time, interpolate, **dialect)


def _read(
    table: Any,
    name: str | None,
    column: Any = None,
    time: Any = None,
    interpolate: Any = False,
    **dialect: Any,
) -> Table:
    from stochepi.tabular.dialect import Dialect
    from stochepi.tabular.time_series import read_series

    for chosen in (column, time):
        if not isinstance(chosen, str | int | None):
            raise StochepiError(f"A column is chosen by its header or its position, not {shorten(chosen)}.")
    return Table(*read_series(table, Dialect(**dialect), time, column, name), interpolate)


def names_table(value: object) -> bool:
    """Whether a parameter's value is a path, or a dict such as {"table": path, "interpolate": True}."""
    if isinstance(value, Mapping):
        return "table" in value
    return isinstance(value, os.PathLike) or (isinstance(value, str) and bool(_TABLE_FILE.fullmatch(value)))


def named_table(value: Any, name: str | None = None, folder: str | os.PathLike[str] = "") -> Table:
    """The table for which `names_table` holds. The parameter's `name` picks its column from among several."""
    entry = dict(value) if isinstance(value, Mapping) else {"table": value}
    for key in entry.keys() - set(_KEYS):
        raise StochepiError(f"Unknown key {shorten(key)} for a table. {suggestion(key, _KEYS)}")
    return _read(checked_path(entry.pop("table"), folder), name, **entry)


def checked_path(path: object, folder: str | os.PathLike[str] = "") -> str:
    if not isinstance(path, str | os.PathLike) or not _TABLE_FILE.fullmatch(os.fspath(path)):
        raise StochepiError(f"A table is a .csv, .tsv, .txt, .dat or .xlsx file, not {shorten(path)}.")
    return os.path.join(folder, os.path.expanduser(path))
