"""A table with a row for each edge."""

from itertools import pairwise

import numpy as np
from scipy import sparse

from stochepi.errors import StochepiError
from stochepi.formats.networks.links import WEIGHT, EdgeOptions, Links, without_weights
from stochepi.tabular import headings
from stochepi.tabular.grid import Grid
from stochepi.tabular.headings import Column
from stochepi.tabular.numbers import is_number, readings


def _spellings(*stems: str) -> tuple[str, ...]:
    endings = ("", "id", "node", "name", "code", "fips", "zone", "region", "county", "city", "place")
    return (*(stem + ending for stem in stems for ending in endings), *(f"id{stem}" for stem in stems))


_PAIRS = ("node", "id", "person", "agent", "vertex", "v", "place", "city", "region")
SOURCE = (
    *_spellings("source", "from", "origin", "src", "orig", "home", "residence", "fromnode", "ego"),
    *(stem + end for stem in _PAIRS for end in "1ai"),
    *("i", "u", "von", "quelle", "wohnort", "origem", "origen", "origine"),
)
TARGET = (
    *_spellings("target", "to", "destination", "dst", "dest", "work", "workplace", "tonode", "alter"),
    *(stem + end for stem in _PAIRS for end in "2bj"),
    *("j", "v", "nach", "ziel", "arbeitsort", "destino", "destinazione"),
)
_NOT_WEIGHTS = ("", "id", "index", "t", "time", "timestamp", "year", "unnamed0")


def headed_edges(grid: Grid, options: EdgeOptions) -> Grid | None:
    """The table, if a header names the ends of its edges."""
    fewest = 2 - isinstance(options.source, int) - isinstance(options.target, int)
    wanted = {SOURCE: options.source, TARGET: options.target}
    return headings.find_header(grid, wanted, fewest) if fewest else None


def read_edges(table: Grid, options: EdgeOptions) -> Links:
    ends = _ends(table, options.source, options.target)
    column = None if options.weight is False else _weight_column(table, ends, options)
    table = headings.without_total(table, ends[0], column)
    labels, places = table.labels(ends)
    values = np.ones(len(table)) if column is None else table.numbers([column])[:, 0]
    for row in np.flatnonzero(values < 0)[:1]:
        edge = " -> ".join(repr(labels[place]) for place in places[row])
        problem = f"the edge {edge} has weight {values[row]:g}. Weights must be 0 or more."
        table.fail(row, column or 0, problem)
    matrix = sparse.coo_array((values, tuple(places.T)), shape=(len(labels), len(labels)))
    title = "" if column is None or table.header is None else table.header[column]
    return Links(table.name, matrix, labels, _declared_direction(table), weight_title=title)


def _ends(table: Grid, source: Column | None, target: Column | None) -> list[int]:
    first = headings.find_column(table, source, SOURCE, "source")
    second = headings.find_column(table, target, TARGET, "target")
    if first is not None and second is not None and first != second:
        return [first, second]
    if table.width < 2:
        raise StochepiError(
            f"{table.name} has one column, but an edge list needs source and target. If there are more, give "
            "the separator (--separator)."
        )
    likely = _likely_ends(table)
    unmarked = source is None and target is None and table.header is None and table.width <= 3
    if unmarked and likely == 0 and not _may_be_header(table) and not _has_fractions(table):
        return [0, 1]
    found = f"the columns {headings.titles(table)}" if table.header else f"{table.width} columns"
    raise StochepiError(
        f"{table.name} is not a square matrix, and has {found} with no header to mark an edge's two ends. "
        f"Head them source and target, or choose them, as in {headings.choice(table, 'source', likely)} and "
        f"{headings.choice(table, 'target', likely + 1)}."
    )


def _likely_ends(table: Grid) -> int:
    """The first of the two neighbouring columns that share the most labels. Logs start with a time."""
    labels = [table.distinct_labels(column) for column in range(min(table.width, 8))]
    shared = [len(a & b) if len(a & b) > 0.6 * len(a | b) else 0 for a, b in pairwise(labels)]
    return int(np.argmax(shared)) if max(shared) > 2 * len(labels[0] & labels[1]) + 2 else 0


def _may_be_header(table: Grid) -> bool:
    """With no numbers to go by, a first row whose words never recur is likelier a header than an edge."""
    words = table.width == 2 and not table.is_numeric(0)
    return words and len(table) > 2 and not np.isin(table.codes[0], table.codes[1:]).any()


def _has_fractions(table: Grid) -> bool:
    """Ends such as 0.5 are likelier to be part of a matrix than to be labels."""
    labels = table.take(slice(200)).labels([0, 1])[0]
    return any(is_number(label) and readings(label)[0] % 1 != 0 for label in labels)


def _weight_column(table: Grid, ends: list[int], options: EdgeOptions) -> int | None:
    column = headings.find_column(table, options.weight, WEIGHT, "weight")
    if column in ends:
        raise StochepiError(
            f"Column {table.title(column)} of {table.name} is an end of the edges, not a weight."
        )
    others = [place for place in range(table.width) if place not in ends]
    if column is not None or not others:
        return column
    if table.header is None and others == [2]:
        return 2
    if table.header is None:
        names = [str(place + 1) for place in others if place > max(ends) and table.is_numeric(place)]
    else:
        numeric = [table.header[place] for place in others if table.is_numeric(place)]
        names = [name for name in numeric if headings.fold(name) not in _NOT_WEIGHTS]
    without_weights(table.name, names, options.needs_weights)
    return None


def _declared_direction(table: Grid) -> bool | None:
    """Gephi's exports say in a column whether their edges are directed."""
    for column, title in enumerate(table.header or ()):
        if headings.fold(title) == "type":
            kinds = {kind.casefold() for kind in table.distinct_labels(column)}
            if kinds == {"directed", "undirected"}:
                raise StochepiError(
                    f"{table.name} mixes directed and undirected edges. Make them all directed."
                )
            if kinds in ({"directed"}, {"undirected"}):
                return kinds == {"directed"}
    return None
