"""Rows that each have a time or date, perhaps a node, and some named numbers."""

import datetime as dt
import os
from collections.abc import Collection

from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.tabular import headings
from stochepi.tabular.dialect import Dialect
from stochepi.tabular.grid import Grid, as_label, make_grid, read_content
from stochepi.tabular.time_series import TIME_HEADERS, read_times, time_column

NODE_HEADERS = ("node", "place", "location", "region", "district", "county", "city", "town", "area")
Columns = dict[str, list[float] | list[dt.datetime] | list[str]]


def read_dated_rows(
    path: str | os.PathLike[str],
    dialect: Dialect,
    time: headings.Column | None,
    needed: Collection[str],
    optional: Collection[str],
) -> Columns:
    """The column "time"; as numbers, those `needed` and any headed as `optional`; the rest as text."""
    grid = make_grid(read_content(path), path, dialect, ("events",))
    roles = [*headings.roles_of({TIME_HEADERS: time}), NODE_HEADERS, *([name] for name in needed)]
    table = headings.find_header(grid, roles) or headings.under_header(headings.without_titles(grid), 0)
    when = time_column(table, time)
    table = headings.without_total(table, when, None)
    headers = list(table.header or ())
    places = {
        name: _column(table, headers, name) for name in (*needed, *optional) if name in (*needed, *headers)
    }
    columns: Columns = {"time": read_times(table, when)}
    for column in [k for k, title in enumerate(headers) if title and k not in (when, *places.values())]:
        title = headers[column]
        while title in (*columns, *places, "date"):
            title += " "
        columns[title] = [as_label(table.cells[code]) for code in table.codes[:, column].tolist()]
    return columns | {name: table.numbers([column])[:, 0].tolist() for name, column in places.items()}


def _column(table: Grid, headers: list[str], name: str) -> int:
    found = [k for k, title in enumerate(headers) if title == name]
    found = found or [k for k, title in enumerate(headers) if headings.fold(title) == headings.fold(name)]
    if not found:
        raise StochepiError(
            f"{shorten(name)} is neither a name in the model nor a column of {table.name}. "
            + suggestion(name, headers)
        )
    if len(found) > 1:
        raise StochepiError(f"{table.name} has {len(found)} columns headed {shorten(name)}. Keep one.")
    return found[0]
