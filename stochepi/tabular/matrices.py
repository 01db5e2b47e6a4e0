"""A square table with a row and a column for each node or label, with its labels or without."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing, warn
from stochepi.tabular import headings
from stochepi.tabular.dialect import option
from stochepi.tabular.grid import Grid, as_label
from stochepi.tabular.numbers import is_number
from stochepi.tabular.rows import Cell

_DIAGONAL_FILLERS = ("", "-", "–", "—", "x", "X", ".", "NA")
_MOST_TITLE_ROWS = 30


class Matrix(NamedTuple):
    name: str
    labels: list[str] | None
    values: FloatArray


def as_matrix(grid: Grid, insist: bool, remedy: str) -> Matrix | None:
    """The matrix, or None if the table looks to be an edge list. With `insist` it is a matrix regardless.

    `remedy` ends the message for a table that is not square.
    """
    table = _labelled_both_ways(grid)
    if table is not None:
        return with_row_labels(table)
    table = headings.without_titles(grid)
    rows, columns = table.codes.shape
    top = table.row(0)
    is_words = 2 * sum(map(is_number, top)) < columns
    headed = rows == columns + 1 and (is_words or (columns > 3 and _counts_up(top)))
    body = headings.under_header(table, 0) if headed else table
    if columns == rows + 1 and not table.is_numeric(0) and all(map(table.is_numeric, range(1, columns))):
        return _matrix(table.take(columns=slice(1, None)), _row_labels(table))
    if len(body) == body.width and all(map(body.is_numeric, range(min(2, columns)))):
        if not insist and _could_be_edges(body):
            raise StochepiError(
                f"{grid.name} could be a matrix or a list of {len(body)} edges. Say which with "
                f"{option('layout', 'matrix')} or {option('layout', 'edges')}."
            )
        return _matrix(body, None if body.header is None else list(body.header))
    if insist or (columns > 5 and all(map(table.is_numeric, range(1, columns)))):
        if rows == columns > 1 and is_words and not table.is_numeric(0):
            # Labels on both sides that do not match, which this names.
            with_row_labels(headings.under_header(table, 0))
        raise StochepiError(
            f"{grid.name} has {rows} rows and {columns} columns, but a matrix has as many of each, with the "
            f"same labels on both. {remedy}"
        )
    return None


def _counts_up(cells: list[Cell]) -> bool:
    return [*map(as_label, cells)] == [*map(str, range(len(cells)))]


def _could_be_edges(table: Grid) -> bool:
    """Two or three rows that each start with a different pair of whole numbers, which link up."""
    if len(table) not in (2, 3):
        return False
    pairs = {tuple(map(as_label, table.row(index)[:2])) for index in range(len(table))}
    ends = {end for pair in pairs for end in pair}
    whole = all(end.isdigit() and (len(table) == 3 or len(end) == 1) for end in ends)
    return whole and len(pairs) == len(table) >= len(ends) - 1 and all(a != b for a, b in pairs)


def _labelled_both_ways(grid: Grid) -> Grid | None:
    """The table under a row that repeats most of a column's labels, with that column first."""
    if len(grid) > 2 * grid.width + _MOST_TITLE_ROWS:
        return None
    for index in range(min(len(grid) - 1, _MOST_TITLE_ROWS)):
        part = grid.take(slice(index, None))
        part = _with_corner(part.take(columns=part.codes.any(axis=0)))
        body, top = part.take(slice(1, None)), part.row(0)
        words = [column for column in range(part.width) if not body.is_numeric(column)]
        titles = {as_label(cell).casefold() for cell in top}
        key = max(words or [0], key=lambda column: len(titles & _folded(body, column)))
        # Other columns of words are remarks.
        values = [column for column in range(part.width) if column != key and column not in words]
        across, down = [as_label(top[column]).casefold() for column in values], _folded(body, key)
        if not across or "" in across:
            continue
        if all(map(is_number, across)):
            # Numbers can head a matrix, but could also be its first row.
            fits = set(across) == down and len(across) == len(down) and not is_number(top[key])
        else:
            fits = 2 * len(down.intersection(across)) > len(across) or (top[key] == "" and len(across) > 2)
        if fits:
            return headings.under_header(part.take(columns=[key, *values]), 0)
    return None


def _folded(table: Grid, column: int) -> set[str]:
    return {label.casefold() for label in table.distinct_labels(column)}


def _with_corner(table: Grid) -> Grid:
    """R leaves out the corner, so that its header is one cell short."""
    codes = table.codes
    is_short = codes[0, 0] and not codes[0, -1]
    if not is_short or codes[0, 0] != codes[1, 0] or set(codes[0, :-1]) != set(codes[1:, 0]):
        return table
    return replace(table, codes=np.vstack([np.roll(codes[0], 1), codes[1:]]))


def _row_labels(table: Grid) -> list[str]:
    distinct, places = table.labels([0])
    return [distinct[place] for place in places[:, 0]]


def with_row_labels(table: Grid) -> Matrix:
    """From a table with a header, and the labels of its rows in the first column."""
    table = headings.without_total(table, 0, 1)
    down, across = _row_labels(table), list(table.header or ())[1:]
    if headings.is_total(across[-1]) and across[-1] not in down:
        across.pop()
    spellings = {label.casefold(): label for label in down}
    if len(spellings) == len(down):
        across = [spellings.get(label.casefold(), label) for label in across]
    if set(down) != set(across) or len(down) != len(across):
        _refuse_repeats(table.name, down)
        _refuse_repeats(table.name, across)
        raise StochepiError(
            f"The rows and columns of {table.name} have different labels. Only in rows: "
            f"{listing(repr(a) for a in down if a not in across) or 'none'}. Only in columns: "
            f"{listing(repr(a) for a in across if a not in down) or 'none'}. Give each label both."
        )
    places = {label: place for place, label in enumerate(across, 1)}
    return _matrix(table.take(columns=[places[label] for label in down]), down)


def _refuse_repeats(name: str, labels: list[str]) -> None:
    if repeated := [repr(label) for label, count in Counter(labels).items() if count > 1]:
        raise StochepiError(f"{name} has the label {listing(repeated)} more than once. Make each different.")


def _matrix(table: Grid, labels: list[str] | None) -> Matrix:
    _refuse_repeats(table.name, labels or [])
    codes = table.codes.copy()
    empty = codes == 0
    if all(table.cells[code] in _DIAGONAL_FILLERS for code in codes.diagonal()):
        np.fill_diagonal(codes, 0)
        np.fill_diagonal(empty, False)
    gaps = np.argwhere(empty)
    if len(gaps) and labels is None:
        table.fail(gaps[0][0], gaps[0][1], "the cell is empty. Write 0 where there is no link.")
    values = replace(table, codes=codes).numbers(range(table.width), blank=0.0)
    for row, column in np.argwhere(values < 0)[:1]:
        table.fail(row, column, f"the weight is {values[row, column]:g}. Weights must be 0 or more.")
    if len(gaps):
        warn(
            f"{table.name} has empty cells, the first in {table.unit} {table.lines[gaps[0][0]]}, which were "
            "read as 0. Write 0 in them if that is right."
        )
    return Matrix(table.name, labels, values)
