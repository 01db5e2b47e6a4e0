"""A table with a row for each node, giving its label and its size."""

import os
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError
from stochepi.tabular import headings
from stochepi.tabular.dialect import Dialect, option
from stochepi.tabular.grid import Grid, as_label, make_grid, read_content
from stochepi.tabular.headings import Column
from stochepi.tabular.rows import Cell

LABEL = (
    *("node", "nodeid", "id", "label", "name", "code", "fips", "geoid"),
    *("group", "agegroup", "age", "region"),
)
SIZE = (
    *("population", "pop", "size", "n", "n0", "people", "persons", "inhabitants", "residents", "total"),
    *("totalpopulation", "populationtotal", "poptotal", "populationsize", "popsize", "popest", "count"),
    *("value", "einwohner", "bevolkerung", "insgesamt", "populacao", "poblacion", "popolazione"),
    *("habitantes", "habitants"),
)


class Nodes(NamedTuple):
    name: str
    labels: list[str] | None  # None for a bare column of sizes
    sizes: FloatArray | None  # None where they are not wanted
    # Of people: the other columns, by their headers.
    attributes: Mapping[str, Sequence[object]] = {}


def read_nodes(
    path: str | os.PathLike[str],
    dialect: Dialect,
    label: Column | None,
    size: str | float | None,
    sized: bool,
    known: Collection[str],
) -> Nodes:
    """`known` holds the labels in the network file, which pick the column of labels from among several."""
    grid = make_grid(read_content(path), path, dialect, ("nodes", "population", "populations", "sizes"))
    table = headings.find_header(grid, {LABEL: label, SIZE: size}) or _with_other_header(grid, known)
    if sized and not isinstance(size, str | None):
        # A number is one size for all, unless it heads a column, as a year does.
        size = as_label(float(size))
        sized = size in (table.header or ())
    amounts = headings.find_column(table, size, SIZE, "size") if sized else None
    key = _label_column(table, label, amounts, set(known), sized)
    if sized and amounts is None:
        amounts = _only_numbers(table, key)
    if key is not None:
        table = headings.without_total(table, key, amounts)
    sizes = None if amounts is None else table.numbers([amounts], counts=True)[:, 0]
    if sizes is not None:
        for row in np.flatnonzero(sizes < 0)[:1]:
            table.fail(row, amounts or 0, f"the size is {sizes[row]:g}. A size must be 0 or more.")
    if key is None:
        return Nodes(table.name, None, sizes)
    labels, places = table.labels([key])
    for row in np.flatnonzero(places[:, 0] != np.arange(len(table)))[:1]:
        first = f"{table.unit} {table.lines[places[row, 0]]}"
        table.fail(row, key, f"{labels[places[row, 0]]!r} is also in {first}. Give each node one row.")
    others = [] if sized else [column for column in range(table.width) if column != key]
    return Nodes(table.name, labels, sizes, dict(_attribute(table, column) for column in others))


def _attribute(table: Grid, column: int) -> tuple[str, list[Cell]]:
    title = table.header[column] if table.header else ""
    return title or f"column {column + 1}", [table.cells[code] for code in table.codes[:, column].tolist()]


def _with_other_header(grid: Grid, known: Collection[str]) -> Grid:
    table = headings.with_own_header(grid)
    if table.header is None and len(table) > 2:
        # A header such as "Kreis,2020" has a number in it, but is the only row that names no node.
        named = [not set(table.row(row)).isdisjoint(known) for row in range(3)]
        if named == [False, True, True] and headings.is_year(table.row(0)[-1]):
            return headings.under_header(table, 0)
    return table


def _label_column(
    table: Grid, label: Column | None, size: int | None, known: set[str], sized: bool
) -> int | None:
    if label is not None:
        return headings.find_column(table, label, LABEL, "label")
    if table.width == 1 and sized and table.is_numeric(0):
        return None

    def merit(column: int) -> tuple[int, bool, int, bool]:
        title = headings.fold(table.header[column]) if table.header else "?"
        labels = table.distinct_labels(column)
        usual = len(LABEL) - LABEL.index(title) if title in LABEL else 0
        is_index = title == "" and table.is_numeric(column)
        return len(labels & known), len(labels) == len(table), usual, not is_index

    return max((column for column in range(table.width) if column != size), key=merit, default=None)


def _only_numbers(table: Grid, key: int | None) -> int:
    """The sizes, in a table that has no header to say where they are or has only a year over them."""
    numeric = [column for column in range(table.width) if column != key and table.is_numeric(column)]
    titles = {column: headings.fold(table.header[column]) if table.header else "pop" for column in numeric}
    likely = [c for c, title in titles.items() if title.startswith("pop") or headings.is_year(title)]
    if len(likely) == 1:
        return likely[0]
    example = headings.choice(table, "size", numeric[0]) if numeric and table.header else option("size", 1000)
    raise StochepiError(
        f"{table.name} has the columns {headings.titles(table)}, and none is headed population. Head the "
        f"sizes so, or give {example}. If the nodes are people, give {option('coupling', 'individuals')}."
    )
