"""A population in which each node is one person."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import Any

from stochepi.populations.network import Network, acts_both_ways, read_graph, read_matrix, without_diagonal


class ContactNetwork(Network):
    """People and their contacts. An edge i -> j exposes i to j; self-loops are ignored.

    `contact(X)` is a person's weighted number of neighbours in X over the mean weighted degree, so `beta`
    keeps its meaning. With `normalize=False` there is no division, and `beta` is a rate per edge.
    """

    _is_symmetric = False

    def __init__(self, graph: Any, *, weight: str | None = "weight", normalize: bool = True) -> None:
        self._set(*read_graph(graph, weight), normalize)
        self._is_symmetric = acts_both_ways(graph, self.labels, self.weights)

    @classmethod
    def from_matrix(
        cls, matrix: Any, labels: Iterable[Hashable] | None = None, *, normalize: bool = True
    ) -> ContactNetwork:
        """From an adjacency matrix, dense or sparse, in which row i holds those whom i is exposed to."""
        network = cls.__new__(cls)
        network._set(*read_matrix(matrix, labels), normalize)
        return network

    def _set(self, labels: tuple[Hashable, ...], weights: Any, normalize: bool) -> None:
        self.labels, self.weights, self.normalize = labels, without_diagonal(weights), bool(normalize)

    @cached_property
    def _exposure(self) -> Any:
        """The matrix that turns each person's membership of X into each person's contact(X)."""
        mean_degree = self.weights.data.sum() / len(self)
        return self.weights / mean_degree if self.normalize and mean_degree else self.weights

    def __repr__(self) -> str:
        return f"<ContactNetwork of {len(self):,} people and {self.weights.nnz:,} directed contacts>"
