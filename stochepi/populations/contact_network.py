"""A population in which each node is one person."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from functools import cached_property

from stochepi.libraries import nx, sparse
from stochepi.populations.network import Network, read_graph, read_matrix, without_diagonal


class ContactNetwork(Network):
    """People and their contacts. `contact(X)` counts a person's neighbours in X, by weight.

    Parameters:
        graph: A networkx graph. An edge i -> j exposes i to j; self-loops are ignored.
        weight: The edge attribute that holds the weights, or None to count each edge as 1.
        normalize: Divide by the mean weighted degree, so that `beta` keeps its meaning. Without it, `beta` is
            a rate per edge.

    Examples:
        >>> import networkx as nx
        >>> people = se.ContactNetwork(nx.cycle_graph(100))
    """

    _SETTINGS = ("normalize",)
    _is_symmetric = False

    def __init__(self, graph: nx.Graph, *, weight: str | None = "weight", normalize: bool = True) -> None:
        self._set(*read_graph(graph, weight), normalize)
        self._is_symmetric = self._acts_both_ways(graph)

    @classmethod
    def from_matrix(
        cls, matrix: object, labels: Iterable[Hashable] | None = None, *, normalize: bool = True
    ) -> ContactNetwork:
        """From an adjacency matrix.

        Parameters:
            matrix: An array, a sparse matrix or a DataFrame. Row i holds those whom i is exposed to.
            labels: A name for each row. Default: the DataFrame's index, or numbers from 0.
            normalize: As for `ContactNetwork`.

        Returns:
            The network.

        Examples:
            >>> couple = se.ContactNetwork.from_matrix([[0, 1], [1, 0]], ["a", "b"])
        """
        network = cls.__new__(cls)
        network._set(*read_matrix(matrix, labels), normalize)
        return network

    def _set(self, labels: tuple[Hashable, ...], weights: sparse.csr_array, normalize: bool) -> None:
        self.labels, self.weights, self.normalize = labels, without_diagonal(weights), bool(normalize)

    @cached_property
    def _exposure(self) -> sparse.csr_array:
        """The matrix that turns each person's membership of X into each person's contact(X)."""
        mean_degree = self.weights.data.sum() / len(self)
        return self.weights / mean_degree if self.normalize and mean_degree else self.weights

    def __repr__(self) -> str:
        return f"<ContactNetwork of {len(self):,} people and {self.weights.nnz:,} directed contacts>"
