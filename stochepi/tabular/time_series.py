"""Tables with a column of times or dates: a parameter's schedule, or the dated rows of an event."""

import datetime as dt
from collections.abc import Collection

from stochepi.errors import StochepiError, shorten, warn
from stochepi.tabular import dates, headings
from stochepi.tabular.dialect import Dialect
from stochepi.tabular.grid import Grid, as_label, make_grid, read_content
from stochepi.tabular.headings import fold
from stochepi.tabular.text import FilePath

Times = list[float] | list[dt.datetime]
NODE_HEADERS = ("node", "place", "location", "region", "district", "county", "city", "town", "area")
_DATE = ("date", "datum", "data", "fecha", "datetime", "startdate")
_TIME_HEADERS = ("time", "t", "day", "days", "start", "from", "tag", "dia", "jour", "zeit", "tempo", *_DATE)


def read_series(
    path: FilePath, dialect: Dialect, time: object, column: object, name: str | None
) -> tuple[Times, list[float]]:
    """Times and values. `name` is that of the parameter, and picks its column from among several."""
    grid = make_grid(read_content(path), path, dialect, ("schedule", (name or "").casefold()))
    usual = (fold(name or "value"), "value")
    table = headings.find_header(grid, {_TIME_HEADERS: time, usual: column})
    table = table or headings.with_own_header(grid)
    when = _time_column(table, time)
    table = headings.without_total(table, when, None)
    what = _value_column(table, when, column, usual)
    times = _times(table, when)
    seen: dict[object, int] = {}
    for row, moment in enumerate(times):
        if seen.setdefault(moment, row) != row:
            earlier = f"{table.unit} {table.lines[seen[moment]]}"
            table.fail(row, when, f"the time repeats that of {earlier}. Remove one.")
    return times, table.numbers([what])[:, 0].tolist()


def is_schedule(grid: Grid) -> bool:
    """Whether a table has a column that is plainly one of times."""
    has_dates = any(map(grid.is_dated, range(grid.width)))
    return has_dates or headings.find_header(grid, {_TIME_HEADERS: None}) is not None


def read_dated_rows(
    path: FilePath, dialect: Dialect, time: object, needed: Collection[str], optional: Collection[str]
) -> dict[str, Times | list[str]]:
    """The column "time"; as numbers, any headed about as `needed` or just as `optional`; the rest as text."""
    grid = make_grid(read_content(path), path, dialect, ("events",))
    wanted = {_TIME_HEADERS: time, NODE_HEADERS: None} | {(name,): None for name in needed}
    table = headings.find_header(grid, wanted) or headings.under_header(headings.without_titles(grid), 0)
    when = _time_column(table, time)
    table = headings.without_total(table, when, None)
    header, places = table.header or (), {}
    for name in (*needed, *(name for name in optional if name in header)):
        found = headings.columns_headed(table, name)
        if len(found) > 1:
            raise StochepiError(f"{table.name} has {len(found)} columns headed {shorten(name)}. Keep one.")
        if found:
            places[name] = found[0]
    columns: dict[str, Times | list[str]] = {"time": _times(table, when)}
    for column in [k for k, title in enumerate(header) if title and k not in (when, *places.values())]:
        title = header[column]
        while title in (*columns, *places, "date"):
            title += " "
        columns[title] = [as_label(table.cells[code]) for code in table.codes[:, column].tolist()]
    return columns | {name: table.numbers([column])[:, 0].tolist() for name, column in places.items()}


def _time_column(table: Grid, chosen: object) -> int:
    dated = [column for column in range(table.width) if table.is_dated(column)]
    named = [column for column, title in enumerate(table.header or ()) if fold(title) in _TIME_HEADERS]
    if chosen is None and len(dated) == 1 and (dated[0] in named or not named):
        return dated[0]
    found = headings.find_column(table, chosen, _TIME_HEADERS, "time")
    if found is None and table.width > 2:
        raise StochepiError(
            f"{table.name} has the columns {headings.titles(table)}, and none is headed time or date. "
            "Head it so, or name it with time=."
        )
    if found is None and table.header and fold(table.header[0]) in ("age", "ages", "agegroup"):
        warn(
            f"The column {table.title(0)} of {table.name} was taken as time. For values by age, write "
            '{ by = "age", values = FILE }. If it is time, head it so.'
        )
    return found or 0


def _value_column(table: Grid, when: int, chosen: object, usual: tuple[str, ...]) -> int:
    found = headings.find_column(table, chosen, usual, "column")
    if found is not None and found != when:
        return found
    # A column with no header in a table that has one is an index, as pandas and R write it.
    others = [c for c in range(table.width) if c != when and (not table.header or table.header[c])]
    clocks = [c for c in others if table.header and fold(table.header[c]) in _TIME_HEADERS]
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


def _times(table: Grid, column: int) -> Times:
    if table.is_dated(column):
        return table.dates(column)
    times: list[float] = table.numbers([column])[:, 0].tolist()
    if table.header and fold(table.header[column]) in _DATE:
        return dates.from_numbers(times) or times
    return times
