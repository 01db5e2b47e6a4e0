"""What both kinds of network share: labelled nodes and a checked sparse matrix of weights."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing, shorten, suggestion, warn
from stochepi.libraries import nx, sparse

# The labels of the nodes, and the weights between them.
Weighted: TypeAlias = "tuple[tuple[Hashable, ...], sparse.csr_array]"


class Network:
    """`weights[i, j]` is the weight of the edge from `labels[i]` to `labels[j]`."""

    labels: tuple[Hashable, ...]
    weights: sparse.csr_array
    _SETTINGS: tuple[str, ...]

    def _settings(self) -> dict[str, Any]:
        """The keywords with which `from_matrix` makes another like it."""
        settings = {name: getattr(self, name) for name in self._SETTINGS}
        return {name: value for name, value in settings.items() if value != {}}

    def __len__(self) -> int:
        return len(self.labels)

    @cached_property
    def _places(self) -> dict[Hashable, int]:
        return {label: place for place, label in enumerate(self.labels)}

    def _locate(self, nodes: Iterable[Hashable]) -> list[int]:
        nodes = list(nodes)
        unknown = [node for node in nodes if not isinstance(node, Hashable) or node not in self._places]
        if unknown:
            alike = [label for label in self.labels if str(label) == str(unknown[0])]
            hint = f"Did you mean {alike[0]!r}?" if alike else suggestion(unknown[0], map(str, self.labels))
            plural = "s" * (len(unknown) > 1)
            raise StochepiError(f"Unknown node{plural} {listing(map(repr, unknown))}. {hint}")
        return [self._places[node] for node in nodes]

    def _acts_both_ways(self, graph: nx.Graph) -> bool:
        """Whether a graph is undirected. A view can say so, and still show each end another weight."""
        if graph.is_directed() or not _is_view(graph):
            return not graph.is_directed()
        labels, weights = self.labels, self.weights
        rows, columns = (weights != weights.T).nonzero()
        if len(rows):
            i, j = rows[0], columns[0]
            warn(
                f"The graph is an undirected view, but {labels[i]!r} -> {labels[j]!r} has weight "
                f"{weights[i, j]:g} and the way back has {weights[j, i]:g}. Each direction keeps its own. "
                "For one weight both ways, pass a copy, such as graph.to_undirected()."
            )
        return not len(rows)


def read_graph(graph: nx.Graph, weight: str | None) -> Weighted:
    """The labels and weights of a networkx graph. Parallel edges add up."""

    if not hasattr(graph, "adjacency"):
        raise StochepiError(f"Expected a networkx graph, not {shorten(graph)}. For a matrix use from_matrix.")
    if not len(graph):
        raise StochepiError("The graph has no nodes. Add at least one.")
    if _is_view(graph):
        labels, neighbours = _rows_of_view(graph)
    else:
        # No pairs are kept, which would set the garbage collector scanning the whole graph.
        labels = tuple(label for label, _ in graph.adjacency())
        neighbours = [row for _, row in graph.adjacency()]
    pointers = np.concatenate([[0], np.cumsum(np.fromiter(map(len, neighbours), np.int64, len(labels)))])
    targets: Iterable[Hashable] = chain.from_iterable(neighbours)
    if labels != tuple(range(len(labels))):
        targets = map({label: place for place, label in enumerate(labels)}.__getitem__, targets)
    columns = np.fromiter(targets, np.int32, pointers[-1])

    if graph.is_multigraph():
        # From here on each entry holds the parallel edges of one pair, rather than the edges of one node.
        neighbours = [parallel for row in neighbours for parallel in row.values()]
        copies = np.fromiter(map(len, neighbours), np.int64, len(columns))
        columns, pointers = np.repeat(columns, copies), np.concatenate([[0], np.cumsum(copies)])[pointers]

    def edges() -> Iterable[Mapping[Hashable, object]]:
        return chain.from_iterable(row.values() for row in neighbours)

    if weight not in (None, "weight") and len(columns) and not any(weight in edge for edge in edges()):
        names = {str(name) for edge in edges() for name in edge}
        raise StochepiError(f"No edge has the attribute {weight!r}. {suggestion(weight, sorted(names))}")
    if weight is None or not any(edges()):
        values = np.ones(len(columns))
    else:
        values = numbers_or_nan([edge.get(weight, 1.0) for edge in edges()])
    if _is_view(graph):
        # Parallel edges are then added in one order, to the same last bit.
        order = np.lexsort((values, columns, np.repeat(np.arange(len(labels)), np.diff(pointers))))
        values, columns = values[order], columns[order]
    matrix = sparse.csr_array((values, columns, pointers), shape=(len(labels), len(labels)))
    return labels, _checked_weights(matrix, labels)


def _is_view(graph: nx.Graph) -> bool:
    return hasattr(graph, "_graph")


def _rows_of_view(view: nx.Graph) -> tuple[tuple[Hashable, ...], list[dict[Hashable, Any]]]:
    """A view may list its nodes as a set does, and may count edges that it hides."""
    labels = tuple(view)
    # Whole numbers hash alike in every process, unlike text.
    if not all(isinstance(label, int | np.integer) for label in labels):
        whole = view
        while _is_view(whole):
            whole = whole._graph
        labels = tuple(label for label in whole if label in view)
    rows = [dict(view.adj[label]) for label in labels]
    if view.is_multigraph():
        rows = [{other: dict(keys) for other, keys in row.items()} for row in rows]
    return labels, rows


def read_matrix(matrix: Any, labels: Iterable[Hashable] | None) -> Weighted:
    """The labels and weights of an array, a sparse matrix or a DataFrame."""

    if hasattr(matrix, "columns"):
        if set(matrix.columns) == set(matrix.index):
            matrix = matrix[list(matrix.index)]
        labels = matrix.index if labels is None else labels
    try:
        numbers = matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError) as error:
        raise StochepiError(f"The matrix must hold numbers in rows of equal length: {error}.") from None
    if numbers.ndim != 2 or numbers.shape[0] != numbers.shape[1] or not numbers.shape[0]:
        raise StochepiError(f"The matrix must be square, a row and a column a node, not {numbers.shape}.")
    given = range(numbers.shape[0]) if labels is None else labels
    names = tuple(name.item() if isinstance(name, np.generic) else name for name in given)
    if len(names) != numbers.shape[0] or len(set(names)) != len(names):
        raise StochepiError(
            f"The matrix has {numbers.shape[0]} rows, but there are {len(names)} labels, "
            f"{len(set(names))} of them different. Give each row its own label."
        )
    return names, _checked_weights(sparse.csr_array(numbers, dtype=float, copy=True), names)


def numbers_or_nan(values: Sequence[object]) -> FloatArray:
    def convert(value: Any) -> float:
        try:
            return float(value)
        except (TypeError, ValueError, OverflowError):
            return np.nan

    return np.fromiter(map(convert, values), float, len(values))


def _checked_weights(matrix: sparse.csr_array, labels: Sequence[Hashable]) -> sparse.csr_array:
    bad = np.flatnonzero(~(np.isfinite(matrix.data) & (matrix.data >= 0)))
    if len(bad):
        source, target = np.searchsorted(matrix.indptr, bad[0], side="right") - 1, matrix.indices[bad[0]]
        raise StochepiError(
            f"The edge {labels[source]!r} -> {labels[target]!r} has weight {matrix.data[bad[0]]:g}. "
            "Weights must be finite numbers, 0 or more."
        )
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def without_diagonal(matrix: sparse.csr_array) -> sparse.csr_array:

    diagonal = matrix.diagonal()
    return sparse.csr_array(matrix - sparse.diags_array(diagonal)) if diagonal.any() else matrix
