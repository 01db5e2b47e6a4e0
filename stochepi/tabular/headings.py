"""Finding the table among a file's titles, notes and totals, and its columns by name."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.tabular.dialect import option
from stochepi.tabular.grid import Grid, as_label
from stochepi.tabular.numbers import is_number
from stochepi.tabular.rows import Cell

# A column as a user names it: by its header, or by its position counted from 1.
Column = str | int
_MOST_TITLE_ROWS = 60
_TOTAL = re.compile(r"(?i)(grand |sub)?(totals?|sum|summe|insgesamt|gesamt|totale|totaal|итого|合计|合計):?")
_NOTE = re.compile(r"(?i)[#*©(\[_]|(sources?|notes?|quelle|fonte|fuente|stand)\b|\S+ \S+ \S+ \S")
_UNIT = re.compile(r"(?i)|[-–%#]|[(\[].*[)\]]|(1 ?/|per ).*|people|persons|days?|count|number|units?")


def fold(cell: Cell) -> str:
    """A header without its case, accents, spacing and bracketed unit."""
    text = unicodedata.normalize("NFKD", as_label(cell).casefold())
    return "".join(filter(str.isalnum, re.sub(r"(?<=.)[(\[][^()\[\]]*[)\]]$", "", text)))


def is_total(cell: Cell) -> bool:
    return isinstance(cell, str) and _TOTAL.fullmatch(cell) is not None


def is_year(cell: Cell) -> bool:
    return re.fullmatch("(19|20)[0-9][0-9]", as_label(cell)) is not None


def without_titles(grid: Grid) -> Grid:
    """The rows from the first that is about as full as the table's, and the columns that they use."""
    grid = _without_notes(grid.take(grid.lines > grid.comments) if grid.comments else grid)
    filled = np.count_nonzero(grid.codes[: _MOST_TITLE_ROWS + 200], axis=1)
    usual = int(np.median(filled[len(filled) // 2 :])) if len(filled) else 0

    def is_title(index: int) -> bool:
        cells = [cell for cell in grid.row(index) if cell != ""]
        lone = len(cells) == 1 and usual > 1 and not is_number(cells[0])
        # Between spaces, a title falls into any number of words.
        prose = grid.separator == " " and len(cells) != usual and not all(map(is_number, cells[1:]))
        return lone or (prose and index + 1 < len(grid) and len(cells) + 1 != usual)

    start = next((index for index in range(len(filled)) if not is_title(index)), 0)
    grid = grid.take(slice(start, None))
    return _not_empty(grid.take(columns=grid.codes.any(axis=0)))


def _without_notes(grid: Grid) -> Grid:
    def is_note(index: int) -> bool:
        cells = [cell for cell in grid.row(index) if cell != ""]
        text = " ".join(map(as_label, cells))
        return (len(cells) == 1 or text.startswith("# ")) and _NOTE.match(text) is not None

    end = len(grid)
    if end and np.count_nonzero(grid.codes[:_MOST_TITLE_ROWS], axis=1).max() > 1:
        while end > 1 and is_note(end - 1):
            end -= 1
    return grid.take(slice(end))


def _not_empty(grid: Grid) -> Grid:
    if not len(grid):
        raise StochepiError(f"{grid.name} has no rows of data. Export it again.")
    return grid


def find_header(grid: Grid, wanted: Mapping[tuple[str, ...], object], fewest: int = 1) -> Grid | None:
    """The table under the row that names the most `wanted` columns, and at least `fewest`.

    Each column is known by its synonyms, unless the user has chosen a header for it.
    """
    known = [{fold(own)} if isinstance(own, str) else set(map(fold, usual)) for usual, own in wanted.items()]
    best, most = None, (fewest - 1, np.inf)
    for index in range(min(len(grid), _MOST_TITLE_ROWS)):
        names = list(map(fold, grid.row(index)))
        places = [place for place, name in enumerate(names) if any(name in group for group in known)]
        score = sum(not group.isdisjoint(names) for group in known), int(np.count_nonzero(grid.codes[index]))
        if score > most and _heads(grid, index, places):
            best, most = index, score
        if grid.lines[index] > grid.comments and _is_data(grid, index):
            break
    return None if best is None else under_header(grid, best)


def _is_data(grid: Grid, index: int) -> bool:
    """Whether a row is as wide as those below and like them in where it has numbers."""
    rows = range(index, min(index + 4, len(grid)))
    kinds = [[cell != "" and 1 + is_number(cell) for cell in grid.row(row)] for row in rows]
    return 2 in kinds[0] and all(kind == kinds[0] for kind in kinds) and len(kinds) > 3


def _heads(grid: Grid, index: int, places: list[int]) -> bool:
    """Whether a row can be a header. "home,work,5" is data if other rows also start with "home"."""
    below = grid.codes[index + 1 : index + 200]
    below = below[(below != grid.codes[index]).any(axis=1)]
    if not len(below):
        return not any(map(is_number, grid.row(index)))
    narrow = np.count_nonzero(grid.codes[index]) == 1 and np.count_nonzero(below[-1]) > 2
    return not narrow and not (below[:, places] == grid.codes[index, places]).any()


def under_header(grid: Grid, index: int) -> Grid:
    """The rows below row `index`, without repeats of the header, a row of units, or notes."""
    header = grid.codes[index]
    table = replace(grid, header=tuple(map(as_label, grid.row(index)))).take(slice(index + 1, None))
    table = _without_notes(table.take((table.codes != header).any(axis=1)))
    # Labels such as (0, 1) look like units too, but go on doing so.
    if len(table) > 1 and _is_units(table.row(0)) and not _is_units(table.row(1)):
        table = table.take(slice(1, None))
    last = int(np.flatnonzero(header)[-1])
    for row, column in np.argwhere(table.codes[:, last + 1 :])[:1]:
        table.fail(
            row,
            last + 1 + column,
            "the row has more cells than the header. Put quotes round any cell that holds the separator, "
            "or give the column a header.",
        )
    return _not_empty(table.take(columns=table.codes.any(axis=0) | (header > 0)))


def _is_units(row: list[Cell]) -> bool:
    return all(_UNIT.fullmatch(as_label(cell)) for cell in row)


def with_own_header(grid: Grid) -> Grid:
    """A table with no known header: its first row is one if it has words where the others have numbers."""
    grid = without_titles(grid)
    body, first = grid.take(slice(1, None)), grid.row(0)
    typed = [column for column in range(grid.width) if body.is_numeric(column) or body.is_dated(column)]
    top = grid.take(slice(1))
    words = [c for c in typed if first[c] != "" and not (top.is_numeric(c) or top.is_dated(c))]
    return under_header(grid, 0) if words and len(words) == sum(first[c] != "" for c in typed) else grid


def columns_headed(table: Grid, name: str) -> list[int]:
    """Those headed exactly so or, if there are none, nearly so."""
    header = table.header or ()
    exact = [place for place, title in enumerate(header) if title == name]
    return exact or [place for place, title in enumerate(header) if fold(title) == fold(name)]


def find_column(table: Grid, chosen: object, synonyms: Sequence[str], keyword: str) -> int | None:
    """The column that the user chose, or else one with a usual name. The first synonym outranks the rest."""
    header = table.header or ()
    names = list(map(fold, header))
    if chosen is None:
        places = [place for place, name in enumerate(names) if name in synonyms[:1]]
        places = places or [place for place, name in enumerate(names) if name in synonyms]
    elif isinstance(chosen, int):
        if not 1 <= chosen <= table.width:
            raise StochepiError(
                f"{table.name} has columns 1 to {table.width}, so {keyword} cannot be {chosen}."
            )
        return chosen - 1
    elif not isinstance(chosen, str):
        raise StochepiError(
            f"{keyword} chooses a column by its header or its position, not {shorten(chosen)}."
        )
    elif not (places := columns_headed(table, chosen)):
        hint = suggestion(chosen, header) if header else "It has no header; give the column's position."
        raise StochepiError(f"{table.name} has no column {shorten(chosen)} for {keyword}. {hint}")
    if len(places) > 1:
        raise StochepiError(
            f"{table.name} has several columns that could be the {keyword}: {titles(table, places)}. "
            f"Choose one, as in {choice(table, keyword, places[0])}."
        )
    return places[0] if places else None


def titles(table: Grid, columns: Sequence[int] | None = None) -> str:
    return listing(map(table.title, range(table.width) if columns is None else columns))


def choice(table: Grid, keyword: str, column: int) -> str:
    name = table.header[column] if table.header else ""
    return option(keyword, name if name and (table.header or ()).count(name) == 1 else column + 1)


def without_total(table: Grid, key: int, value: int | None) -> Grid:
    """Without a first or last row called "Total", unless its value shows it to be an ordinary row."""
    for index in (len(table) - 1, 0):
        if len(table) > 1 and any(map(is_total, table.row(index))):
            rest = table.take(np.arange(len(table)) != index)
            row = table.row(index)
            if is_total(row[key]) or row[key] == "":
                if value is None or row[value] == "":
                    return rest
                values = table.numbers([value])[:, 0]
                if np.isclose(2 * values[index], values.sum(), rtol=2e-3):
                    return rest
    return table
