"""A table of numbers by label, in one dimension or several: a row for each, or one dimension across."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing
from stochepi.tabular import age_bands, headings
from stochepi.tabular.grid import Grid
from stochepi.tabular.node_tables import LABEL, names_nodes

# The name of each dimension, with the labels expected of it: none if they are to be found.
Dimensions = Mapping[str, Sequence[str]]


class Labelled(NamedTuple):
    name: str
    labels: list[list[str]] | None  # along each axis of `values`; None for a bare list
    values: FloatArray


def read_labelled(
    grid: Grid, dims: Dimensions, column: object, usual: Sequence[str], counts: bool
) -> Labelled:
    """The values are in the chosen `column`, or in one with a `usual` header, or in the only one of numbers.

    `counts` are of people. They add up over several chosen columns, and over rows that are places.
    """
    chosen = list(column) if counts and isinstance(column, list | tuple) and column else [column]
    wanted = {(*dims, *LABEL): None, tuple(usual): chosen[0]}
    table = grid if grid.header else headings.find_header(grid, wanted) or headings.with_own_header(grid)
    wide, across = _across(table, dims) if column is None else (None, [])
    keys: dict[str, int] = {}
    for name in (name for name in dims if name != wide):
        key = _key_column(table, name, dims[name], [*across, *keys.values()], alone=len(dims) == 1)
        if key is not None:
            keys[name] = key
    columns = across or [_value_column(table, each, usual, list(keys.values())) for each in chosen]
    others = [place for place in range(table.width) if place not in columns]
    for key in list(keys.values()) or others[:1]:
        table = headings.without_total(table, key, columns[0] if counts else None)
    values = table.numbers(columns, counts=counts)
    for row, place in np.argwhere(values < 0)[: int(counts)]:
        table.fail(row, columns[place], f"the size is {values[row, place]:g}. A size must be 0 or more.")
    titles = [(table.header or ())[place] for place in across]
    if not keys and wide is None:
        return Labelled(table.name, None, values.sum(axis=1))
    if not keys:
        if len(table) > 1 and not counts:
            raise StochepiError(f"{table.name} has a column for each label, and {len(table)} rows. Keep one.")
        return Labelled(table.name, [titles], values.sum(axis=0))
    labels, array = _spread(table, list(keys.values()), values)
    if wide is None:
        return Labelled(table.name, labels, array.sum(axis=-1))
    axis = list(dims).index(wide)
    return Labelled(table.name, [*labels[:axis], titles, *labels[axis:]], np.moveaxis(array, -1, axis))


def _across(table: Grid, dims: Dimensions) -> tuple[str | None, list[int]]:
    """The dimension whose labels head the columns, if there is one, and those columns."""
    header = table.header or ()
    numeric = [c for c, title in enumerate(header) if table.is_numeric(c) and not headings.is_total(title)]
    for name, labels in dims.items():
        known = {label.casefold() for label in labels}
        ages = [c for c in numeric if age_bands.span(header[c])]
        if (not labels or age_bands.spans(labels)) and len(ages) > 1:
            return name, ages
        # Any other column of numbers is taken for a label too, so that none is dropped in silence.
        others = [c for c in numeric if header[c] and header[c] not in dims and not names_nodes(header[c])]
        columns = [c for c in numeric if header[c].casefold() in known or c in others]
        is_one_row = len(dims) == len(table) == 1 and len(others) == table.width > 1
        if is_one_row or sum(header[column].casefold() in known for column in numeric) > 1:
            return name, columns
    return None, []


def _key_column(table: Grid, name: str, labels: Sequence[str], taken: list[int], alone: bool) -> int | None:
    known = {label.casefold() for label in labels}

    def merit(column: int) -> tuple[bool, bool, int, bool, bool, bool]:
        title = headings.fold(table.header[column]) if table.header else "?"
        found = [label for label in table.distinct_labels(column) if not headings.is_total(label)]
        is_text = not table.is_numeric(column)
        return (
            title == headings.fold(name),
            (not labels or age_bands.are_bands(labels)) and age_bands.are_bands(found),
            sum(label.casefold() in known for label in found) * (is_text or column < table.width - 1),
            alone and title in LABEL,
            alone and is_text,
            alone and column == 0 and table.width > 1 and all(map(str.isdigit, found)),
        )

    best = max((column for column in range(table.width) if column not in taken), key=merit, default=None)
    if best is not None and any(merit(best)):
        return best
    if not alone:
        raise StochepiError(f"{table.name} has no column with the labels of {name}. Head one {name!r}.")
    return None


def _value_column(table: Grid, chosen: object, usual: Sequence[str], keys: list[int]) -> int:
    found = headings.find_column(table, chosen, usual, "column")
    if found is not None and found not in keys:
        return found
    numeric = [column for column in range(table.width) if column not in keys and table.is_numeric(column)]
    # pandas saves its index under an empty header.
    numeric = [column for column in numeric if column or not table.header or table.header[0]]
    if len(numeric) == 1 and chosen is None:
        return numeric[0]
    if not numeric:
        raise StochepiError(f"{table.name} has no column of numbers beside its labels. Add one.")
    raise StochepiError(
        f"{table.name} has numbers in the columns {headings.titles(table, numeric)}. Choose among them, as "
        f"in {{ table = FILE, column = {table.title(numeric[0])} }}. Sizes may add up a list of columns."
    )


def _spread(table: Grid, keys: list[int], values: FloatArray) -> tuple[list[list[str]], FloatArray]:
    """The labels in each column of `keys`, and the rows of `values` with an axis for each."""
    found = [table.labels([key]) for key in keys]
    labels, rows = [names for names, _ in found], dict[tuple[int, ...], int]()

    def named(cell: Sequence[int]) -> str:
        return listing(repr(names[place]) for names, place in zip(labels, cell, strict=True))

    for row, cell in enumerate(map(tuple, np.hstack([places for _, places in found]).tolist())):
        if rows.setdefault(cell, row) != row:
            first = f"{table.unit} {table.lines[rows[cell]]}"
            table.fail(row, keys[0], f"{named(cell)} is also in {first}. Keep one row for each.")
    shape = tuple(map(len, labels))
    if len(rows) < math.prod(shape):
        missing = next(cell for cell in np.ndindex(shape) if cell not in rows)
        raise StochepiError(f"{table.name} has no row for {named(missing)}. Add one.")
    return labels, values[[rows[cell] for cell in np.ndindex(shape)]].reshape(*shape, -1)
