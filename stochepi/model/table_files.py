"""A parameter's table, read from a file."""

import os
import re
from collections.abc import Mapping
from typing import Any

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.model.table import Table
from stochepi.tabular.dialect import DIALECT_KEYS, Dialect

_TABLE_FILE = re.compile(r"(?i).*\.(?:(?:csv|tsv|tab|txt|dat)(?:\.gz)?|xls[xm]?(?:#[^/]+)?)")
_JSON_FILE = re.compile(r"(?i).*\.(?:geo)?json(?:\.gz)?")
_KEYS = ("table", "column", "time", "interpolate", *DIALECT_KEYS)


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

    Parameters:
        path: The file. `book.xlsx#Sheet` names a sheet.
        column, time: The columns of values and of times, by header or by position from 1.
        interpolate: Join the rows by straight lines. By default each value holds until the next row.
        encoding, separator, decimal, dayfirst: How the file is written, where that is not clear from it.

    Returns:
        A Table, to give to a parameter.

    Examples:
        >>> import pandas as pd
        >>> pd.DataFrame({"day": [0, 14], "beta": [0.5, 0.2]}).to_csv("beta.csv", index=False)
        >>> se.read_schedule("beta.csv")
        <Table of 2 values from 0 to 14, held>
    """
    dialect = Dialect(encoding, separator, decimal, dayfirst)
    return read_table(path, dialect, interpolate, time=time, column=column)


def read_table(
    path: str | os.PathLike[str],
    dialect: Dialect,
    interpolate: bool,
    name: str | None = None,
    time: object = None,
    column: object = None,
) -> Table:
    """The parameter's `name` picks its column from among several."""
    from stochepi.tabular.time_series import read_series

    return Table(*read_series(path, dialect, time, column, name), interpolate)


def names_table(value: object) -> bool:
    """Whether a parameter's value is a path, or a dict such as {"table": path, "interpolate": True}."""
    if isinstance(value, Mapping):
        return "table" in value
    return isinstance(value, os.PathLike) or (isinstance(value, str) and bool(_TABLE_FILE.fullmatch(value)))


def is_data_file(value: object) -> bool:
    """Whether it is the path of a table by node or by label, which may also be JSON."""
    if isinstance(value, str):
        return bool(_TABLE_FILE.fullmatch(value) or _JSON_FILE.fullmatch(value))
    return isinstance(value, os.PathLike)


def named_table(value: object, name: str | None = None, folder: str | os.PathLike[str] = "") -> Table:
    """The table for which `names_table` holds."""
    entry: Mapping[str, Any] = value if isinstance(value, Mapping) else {"table": value}
    for key in entry.keys() - set(_KEYS):
        raise StochepiError(f"Unknown key {shorten(key)} for a table. {suggestion(key, _KEYS)}")
    path, dialect = checked_path(entry["table"], folder), Dialect.from_keys(entry)
    interpolate = entry.get("interpolate", False)
    return read_table(path, dialect, interpolate, name, entry.get("time"), entry.get("column"))


def checked_path(path: object, folder: str | os.PathLike[str] = "") -> str:
    if not isinstance(path, str | os.PathLike) or not _TABLE_FILE.fullmatch(os.fspath(path)):
        raise StochepiError(f"A table is a .csv, .tsv, .txt, .dat or .xlsx file, not {shorten(path)}.")
    return os.path.join(folder, os.path.expanduser(path))
