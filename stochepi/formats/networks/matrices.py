"""A square table with a row and a column for each node, labelled or not."""

import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from scipy import sparse

from stochepi.errors import StochepiError, StochepiWarning, listing
from stochepi.formats.networks.links import Links
from stochepi.tabular import layout
from stochepi.tabular.grid import Grid, as_label
from stochepi.tabular.numbers import is_number
from stochepi.tabular.rows import Cell
from stochepi.tabular.style import option

_DIAGONAL_FILLERS = ("", "-", "–", "—", "x", "X", ".", "NA")


def read_matrix(grid: Grid, insist: bool) -> Links | None:
    """The matrix, or None if the table looks to be an edge list. With `insist` it is a matrix regardless."""
    table = _labelled_both_ways(grid)
    if table is not None:
        return _with_row_labels(table)
    table = layout.without_titles(grid)
    rows, columns = table.codes.shape
    top = table.row(0)
    if rows == columns + 1 and (not any(map(is_number, top)) or (columns > 3 and _counts_up(top))):
        table = layout.under_header(table, 0)
        if all(map(table.is_numeric, range(columns))):
            return _links(table, list(table.header or ()))
    elif columns == rows + 1 and not table.is_numeric(0) and all(map(table.is_numeric, range(1, columns))):
        return _links(table.take(columns=slice(1, None)), _row_labels(table))
    elif rows == columns and table.is_numeric(0) and table.is_numeric(min(1, columns - 1)):
        if not insist and _could_be_edges(table):
            raise StochepiError(
                f"{grid.name} could be a matrix or a list of {rows} edges. Say which with "
                f"{option('layout', 'matrix')} or {option('layout', 'edges')}."
            )
        return _links(table, None)
    if insist or (columns > 5 and all(map(table.is_numeric, range(1, columns)))):
        raise StochepiError(
            f"{grid.name} has {rows} rows and {columns} columns, but a matrix has as many of each, with the "
            f"same labels on both. For an edge list, give {option('source', 1)} and {option('target', 2)}."
        )
    return None


def _counts_up(cells: list[Cell]) -> bool:
    return [*map(as_label, cells)] == [*map(str, range(len(cells)))]


def _could_be_edges(table: Grid) -> bool:
    """Two or three rows that each start with a different pair of small whole numbers."""
    if len(table) not in (2, 3):
        return False
    pairs = {tuple(map(as_label, table.row(index)[:2])) for index in range(len(table))}
    small = all(end.isdigit() and len(end) == 1 for pair in pairs for end in pair)
    return small and len(pairs) == len(table) and all(a != b for a, b in pairs)


def _labelled_both_ways(grid: Grid) -> Grid | None:
    """The table under a row that repeats most of the labels in the first column."""
    for index in range(min(len(grid) - 1, 30)):
        # Only rows as full as the header count, so that a long edge list is passed over at once.
        if len(grid) - index > 2 * grid.width + 30:
            continue
        part = grid.take(slice(index, None))
        part = part.take(columns=part.codes.any(axis=0))
        if part.width < 2:
            continue
        down = [as_label(part.cells[code]) for code in part.codes[1:, 0].tolist() if code]
        top = [as_label(cell) for cell in part.row(0)]
        if top[-1] == "" and top[0] in down and not is_number(top[0]):
            # R leaves out the corner, so that the header is one cell short.
            codes = part.codes.copy()
            codes[0] = np.roll(codes[0], 1)
            part, top = replace(part, codes=codes), top[-1:] + top[:-1]
        across = [label for label in top[1:] if label]
        shared = set(across) & set(down)
        numbered = all(map(is_number, across))
        # Numbers can head a matrix, but must then match in full, since they could also be its first row.
        if numbered and not (
            sorted(across) == sorted(down) and len(shared) == len(down) and not is_number(top[0])
        ):
            continue
        body = part.take(slice(1, None))
        if (2 * len(shared) > len(across) or (top[0] == "" and part.width > 3)) and body.is_numeric(
            part.width - 1
        ):
            if body.is_numeric(1) and len(across) == part.width - 1:
                return layout.under_header(part, 0)
    return None


def _row_labels(table: Grid) -> list[str]:
    distinct, places = table.labels([0])
    return [distinct[place] for place in places[:, 0]]


def _with_row_labels(table: Grid) -> Links:
    table = layout.without_total(table, 0, 1)
    down, across = _row_labels(table), list(table.header or ())[1:]
    if layout.is_total(across[-1]) and across[-1] not in down:
        across.pop()
    if set(down) != set(across) or len(down) != len(across):
        _refuse_repeats(table.name, down)
        _refuse_repeats(table.name, across)
        raise StochepiError(
            f"The rows and columns of {table.name} have different labels. Only in rows: "
            f"{listing(repr(a) for a in down if a not in across) or 'none'}. Only in columns: "
            f"{listing(repr(a) for a in across if a not in down) or 'none'}. Give each node both."
        )
    places = {label: place for place, label in enumerate(across, 1)}
    return _links(table.take(columns=[places[label] for label in down]), down)


def _refuse_repeats(name: str, labels: list[str]) -> None:
    if repeated := [repr(label) for label, count in Counter(labels).items() if count > 1]:
        raise StochepiError(f"{name} has the label {listing(repeated)} more than once. Make each different.")


def _links(table: Grid, labels: list[str] | None) -> Links:
    _refuse_repeats(table.name, labels or [])
    codes = table.codes.copy()
    fillers = [place for place, code in enumerate(codes.diagonal()) if table.cells[code] in _DIAGONAL_FILLERS]
    codes[fillers, fillers] = 0
    gaps = np.argwhere((codes == 0) & ~np.eye(len(codes), dtype=bool))
    if len(gaps) and labels is None:
        table.fail(*gaps[0], "the cell is empty. Write 0 where there is no link.")
    values = replace(table, codes=codes).numbers(range(table.width), blank=0.0)
    for row, column in np.argwhere(values < 0)[:1]:
        table.fail(row, column, f"the weight is {values[row, column]:g}. Weights must be 0 or more.")
    if len(gaps):
        warnings.warn(
            f"{table.name} has empty cells ({len(gaps):,}, the first in {table.unit} {table.lines[gaps[0][0]]}), "
            "which were read as 0. Write 0 in them if that is right.",
            StochepiWarning,
            stacklevel=2,
        )
    return Links(table.name, sparse.coo_array(values), labels, directed=True, is_matrix=True)
