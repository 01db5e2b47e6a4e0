"""A column of values over a column of times or dates."""

import datetime as dt
import os

from stochepi.errors import StochepiError
from stochepi.tabular import dates, headings
from stochepi.tabular.dialect import Dialect
from stochepi.tabular.grid import Grid, make_grid, read_content
from stochepi.tabular.headings import Column

_DATE = ("date", "datum", "data", "fecha", "datetime", "startdate")
TIME_HEADERS = ("time", "t", "day", "days", "start", "from", "tag", "dia", "jour", "zeit", "tempo", *_DATE)


def read_series(
    path: str | os.PathLike[str],
    dialect: Dialect,
    time: Column | None,
    column: Column | None,
    name: str | None,
) -> tuple[list[float] | list[dt.datetime], list[float]]:
    """Times and values. `name` is that of the parameter, and picks its column from among several."""
    grid = make_grid(read_content(path), path, dialect, ("schedule", (name or "").casefold()))
    usual = (headings.fold(name or "value"), "value")
    table = headings.find_header(grid, headings.roles_of({TIME_HEADERS: time, usual: column}))
    table = table or headings.with_own_header(grid)
    when = time_column(table, time)
    table = headings.without_total(table, when, None)
    what = _value_column(table, when, column, usual)
    times = read_times(table, when)
    seen: dict[object, int] = {}
    for row, moment in enumerate(times):
        if seen.setdefault(moment, row) != row:
            table.fail(
                row, when, f"the time repeats that of {table.unit} {table.lines[seen[moment]]}. Remove one."
            )
    return times, table.numbers([what])[:, 0].tolist()


def time_column(table: Grid, chosen: Column | None) -> int:
    dated = [column for column in range(table.width) if table.is_dated(column)]
    named = [
        column for column, title in enumerate(table.header or ()) if headings.fold(title) in TIME_HEADERS
    ]
    if chosen is None and len(dated) == 1 and (dated[0] in named or not named):
        return dated[0]
    found = headings.find_column(table, chosen, TIME_HEADERS, "time")
    if found is None and table.width > 2:
        raise StochepiError(
            f"{table.name} has the columns {headings.titles(table)}, and none is headed time or date. "
            "Head it so, or name it with time=."
        )
    return found or 0


def _value_column(table: Grid, when: int, chosen: Column | None, usual: tuple[str, ...]) -> int:
    found = headings.find_column(table, chosen, usual, "column")
    if found is not None and found != when:
        return found
    # A column with no header in a table that has one is an index, as pandas and R write it.
    others = [c for c in range(table.width) if c != when and (not table.header or table.header[c])]
    clocks = [c for c in others if table.header and headings.fold(table.header[c]) in TIME_HEADERS]
    numeric = [column for column in others if table.is_numeric(column) and column not in clocks] or others
    if not numeric:
        raise StochepiError(f"{table.name} needs two columns, one of times or dates and one of values.")
    if len(numeric) > 1:
        raise StochepiError(
            f"{table.name} has several columns of values: {headings.titles(table, numeric)}. Head one with "
            'the parameter\'s name, or choose with read_schedule(path, column="NAME") or, in a model file, '
            '{ table = "FILE", column = "NAME" }.'
        )
    return numeric[0]


def read_times(table: Grid, column: int) -> list[float] | list[dt.datetime]:
    if table.is_dated(column):
        return table.dates(column)
    times: list[float] = table.numbers([column])[:, 0].tolist()
    if table.header and headings.fold(table.header[column]) in _DATE:
        converted = [date for date in map(dates.from_number, times) if date]
        if len(converted) == len(times):
            return converted
    return times
