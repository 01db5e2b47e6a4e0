"""A table with a row for each node, giving its label, its size and perhaps its people of each age."""

import math
import os
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, warn
from stochepi.tabular import age_bands, headings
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
# Published counts by age are rounded or perturbed, so they miss their total by a little.
_SLACK_SHARE, _SLACK_PEOPLE = 0.01, 10


class Nodes(NamedTuple):
    name: str
    labels: list[str] | None  # None for a bare column of sizes
    sizes: FloatArray | None  # None where they are not wanted
    by_label: dict[str, FloatArray]  # the columns that divide each size among the labels of a stratum
    attributes: Mapping[str, Sequence[object]] = {}  # of people: the other columns, by their headers


def read_nodes(
    path: str | os.PathLike[str],
    dialect: Dialect,
    label: Column | None,
    size: str | float | Sequence[str] | None,
    sized: bool,
    known: Collection[str],
    all_labels: bool = False,
) -> Nodes:
    """`known` holds the labels in the network file, which pick the column of labels from among several.

    With `all_labels`, a table without ages is taken to have a label of a stratum in each column of numbers.
    """
    grid = make_grid(read_content(path), path, dialect, ("nodes", "population", "populations", "sizes"))
    listed = list(size) if isinstance(size, list | tuple) else []
    wanted = {LABEL: label, SIZE: listed[0] if listed else size}
    table = headings.find_header(grid, wanted) or _with_other_header(grid, known)
    if sized and not isinstance(size, str | Sequence | None):
        # A number is one size for all, unless it heads a column, as a year does.
        size = as_label(float(size))
        sized = size in (table.header or ())
    amounts = headings.find_column(table, size, SIZE, "size") if sized and not listed else None
    parts = [headings.find_column(table, title, SIZE, "size") or 0 for title in listed]
    is_open = sized and size is None
    parts = _age_columns(table) if is_open else parts
    key = _label_column(table, label, [amounts, *parts], set(known), sized)
    if all_labels and key is not None and not _has_nodes(table, key, known):
        raise StochepiError(f"{table.name} has no column that names the nodes. Head one node.")
    if is_open and not parts and (all_labels or amounts is not None):
        parts = _other_numbers(table, [key, amounts])
    if sized and amounts is None and not parts:
        amounts = _only_numbers(table, key)
    if key is not None:
        table = headings.without_total(table, key, parts[0] if parts and amounts is None else amounts)
    try:
        sizes, by_label = sizes_by_label(table, amounts, parts) if sized else (None, {})
    except StochepiError as error:
        if amounts is None or all_labels:
            raise
        # Columns that nobody asked for must not stop the sizes from being read.
        sizes, by_label = sizes_by_label(table, amounts, [])
        if _age_columns(table):
            totals = headings.choice(table, "size", amounts)
            warn(f"{error} The columns of ages were left out. Confirm that with {totals}.")
    if key is None:
        return Nodes(table.name, None, sizes, by_label)
    labels, places = table.labels([key])
    for row in np.flatnonzero(places[:, 0] != np.arange(len(table)))[:1]:
        first = f"{table.unit} {table.lines[places[row, 0]]}"
        table.fail(row, key, f"{labels[places[row, 0]]!r} is also in {first}. Give each node one row.")
    others = [] if sized else [column for column in range(table.width) if column != key]
    return Nodes(table.name, labels, sizes, by_label, dict(_attribute(table, column) for column in others))


def _attribute(table: Grid, column: int) -> tuple[str, list[Cell]]:
    title = table.header[column] if table.header else ""
    return title or f"column {column + 1}", [table.cells[code] for code in table.codes[:, column].tolist()]


def sizes_by_label(
    table: Grid, total: int | None, parts: list[int]
) -> tuple[FloatArray, dict[str, FloatArray]]:
    """Beside a column of totals, the parts may also be shares or percentages."""
    if total is None:
        counts = _counts(table, parts)
        sizes = counts.sum(axis=1)
    else:
        sizes = _counts(table, [total])[:, 0]
        if not parts:
            return sizes, {}
        counts = _counts(table, parts)
        sums = counts.sum(axis=1)
        wrong = ~np.isclose(sums, sizes, _SLACK_SHARE, _SLACK_PEOPLE) | ((sums == 0) & (sizes > 0))
        are_shares = any(np.allclose(sums[sizes > 0], whole, _SLACK_SHARE) for whole in (1, 100))
        for row in np.flatnonzero(wrong & (not are_shares))[:1]:
            problem = (
                f"the size is {sizes[row]:g}, but {headings.titles(table, parts)} add up to {sums[row]:g}."
            )
            table.fail(row, total, f"{problem} Correct them, or keep only the sizes.")
    titles = [table.header[column] if table.header else str(column + 1) for column in parts]
    if len(set(titles)) < len(titles):
        raise StochepiError(f"{table.name} repeats a column among {headings.titles(table, parts)}. Keep one.")
    return sizes, dict(zip(titles, counts.T, strict=True)) if len(parts) > 1 else {}


def _counts(table: Grid, columns: list[int]) -> FloatArray:
    counts = table.numbers(columns, counts=True)
    for row, place in np.argwhere(counts < 0)[:1]:
        table.fail(row, columns[place], f"the size is {counts[row, place]:g}. A size must be 0 or more.")
    return counts


def names_nodes(title: str) -> bool:
    return headings.fold(title) in LABEL or bool(re.search(r"(?i)(^|[\W_])(id|code|fips)([\W_]|$)", title))


def _has_nodes(table: Grid, column: int, known: Collection[str]) -> bool:
    title = table.header[column] if table.header else ""
    is_named = not title or names_nodes(title) or not table.is_numeric(column)
    return is_named or table.distinct_labels(column) >= set(known) != set()


def _age_columns(table: Grid) -> list[int]:
    """Those headed with ages, if they have every age once."""
    header = table.header or ()
    columns = [column for column, title in enumerate(header) if age_bands.span(title)]
    ages = sorted(age_bands.spans(header[column] for column in columns) or ())
    is_whole = len(ages) > 1 and ages[0][0] == 0 and ages[-1][1] == math.inf and age_bands.are_joined(ages)
    return columns if is_whole else []


def _other_numbers(table: Grid, taken: list[int | None]) -> list[int]:
    titled = [column for column, title in enumerate(table.header or ()) if title and not names_nodes(title)]
    columns = [column for column in titled if column not in taken and table.is_numeric(column)]
    return columns if len(columns) > 1 else []


def _with_other_header(grid: Grid, known: Collection[str]) -> Grid:
    table = headings.with_own_header(grid)
    if table.header is None and len(table) > 2:
        # A header such as "Kreis,2020" has a number in it, but is the only row that names no node.
        named = [not set(table.row(row)).isdisjoint(known) for row in range(3)]
        if named == [False, True, True] and headings.is_year(table.row(0)[-1]):
            return headings.under_header(table, 0)
    return table


def _label_column(
    table: Grid, label: Column | None, sizes: list[int | None], known: set[str], sized: bool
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

    return max((column for column in range(table.width) if column not in sizes), key=merit, default=None)


def _only_numbers(table: Grid, key: int | None) -> int:
    """The sizes, in a table that has no header to say where they are or has only a year over them."""
    numeric = [column for column in range(table.width) if column != key and table.is_numeric(column)]
    titles = {column: headings.fold(table.header[column]) if table.header else "pop" for column in numeric}
    likely = [c for c, title in titles.items() if title.startswith("pop") or headings.is_year(title)]
    if len(likely) == 1:
        return likely[0]
    example = headings.choice(table, "size", numeric[0]) if numeric and table.header else option("size", 1000)
    listed = ", ".join(f'"{table.header[column]}"' for column in numeric[:12]) if table.header else ""
    example += f", or size=[{listed}] to add columns up" * (1 < len(numeric) <= 12 and bool(listed))
    raise StochepiError(
        f"{table.name} has the columns {headings.titles(table)}, and none is headed population. Head the "
        f"sizes so, or give {example}. If the nodes are people, give {option('coupling', 'individuals')}."
    )
