"""A population in which each node is one person."""

from __future__ import annotations

import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from functools import cached_property
from types import MappingProxyType

import numpy as np

from stochepi.errors import StochepiError, shorten
from stochepi.libraries import nx, sparse
from stochepi.populations.network import Network, read_graph, read_matrix, without_diagonal

Attribute = str | float | None


class ContactNetwork(Network):
    """People and their contacts. `contact(X)` counts a person's neighbours in X, by weight.

    Parameters:
        graph: A networkx graph. An edge i -> j exposes i to j; self-loops are ignored. Its nodes' attributes
            are kept as `attributes`, and one that is named after a stratum gives each person's label.
        weight: The edge attribute that holds the weights, or None to count each edge as 1.
        normalize: Divide by the mean weighted degree, so that `beta` keeps its meaning. Without it, `beta` is
            a rate per edge.

    Examples:
        >>> import networkx as nx
        >>> people = se.ContactNetwork(nx.cycle_graph(100))
    """

    _SETTINGS = ("normalize",)
    _is_symmetric = False
    # A value for each person, in the order of `labels`, or None where they have none.
    attributes: Mapping[str, tuple[Attribute, ...]] = MappingProxyType({})

    def __init__(self, graph: nx.Graph, *, weight: str | None = "weight", normalize: bool = True) -> None:
        self._set(*read_graph(graph, weight), normalize)
        self._is_symmetric = self._acts_both_ways(graph)
        if names := dict.fromkeys(name for _, own in graph.nodes(data=True) for name in own):
            people = [graph.nodes[label] for label in self.labels]
            self._keep({name: [own.get(name) for own in people] for name in names if isinstance(name, str)})

    @classmethod
    def from_matrix(
        cls,
        matrix: object,
        labels: Iterable[Hashable] | None = None,
        *,
        normalize: bool = True,
        attributes: Mapping[str, Collection[object]] | None = None,
    ) -> ContactNetwork:
        """From an adjacency matrix.

        Parameters:
            matrix: An array, a sparse matrix or a DataFrame. Row i holds those whom i is exposed to.
            labels: A name for each row. Default: the DataFrame's index, or numbers from 0.
            normalize: As for `ContactNetwork`.
            attributes: For each name, a list with a value for each row, or a Series or dict by label.

        Returns:
            The network.

        Examples:
            >>> ages = {"age": [31, 67]}
            >>> couple = se.ContactNetwork.from_matrix([[0, 1], [1, 0]], ["a", "b"], attributes=ages)
        """
        network = cls.__new__(cls)
        network._set(*read_matrix(matrix, labels), normalize)
        if attributes is not None:
            if not hasattr(attributes, "items"):
                raise StochepiError(
                    f'attributes is a dict such as {{"age": [31, 67]}}, not {shorten(attributes)}.'
                )
            network._keep({str(name): network._in_order(name, values) for name, values in attributes.items()})
        return network

    def _in_order(self, name: str, values: Collection[object]) -> Iterable[object]:
        if hasattr(values, "items"):
            by_label = dict(values.items())
            self._locate(by_label)
            return map(by_label.get, self.labels)
        if isinstance(values, str | set) or not isinstance(values, Collection) or len(values) != len(self):
            raise StochepiError(
                f"The attribute {name!r} needs a list of {len(self):,} values, one for each person, not "
                f"{shorten(values)}."
            )
        return values

    def _keep(self, attributes: Mapping[str, Iterable[object]]) -> None:
        columns = {name: tuple(map(_plain, values)) for name, values in attributes.items()}
        self.attributes = {
            name: values for name, values in columns.items() if values.count(None) < len(values)
        }

    def _set(self, labels: tuple[Hashable, ...], weights: sparse.csr_array, normalize: bool) -> None:
        self.labels, self.weights, self.normalize = labels, without_diagonal(weights), bool(normalize)

    @cached_property
    def _exposure(self) -> sparse.csr_array:
        """The matrix that turns each person's membership of X into each person's contact(X)."""
        mean_degree = self.weights.data.sum() / len(self)
        return self.weights / mean_degree if self.normalize and mean_degree else self.weights

    def __repr__(self) -> str:
        return f"<ContactNetwork of {len(self):,} people and {self.weights.nnz:,} directed contacts>"


def _plain(value: object) -> Attribute:
    """What a file can hold. A position, or any other collection, could never be a label."""
    if type(value) is str or type(value) is int:
        return value or (None if value == "" else 0)
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, int | float):
        return None if math.isnan(value) else value
    return (
        None
        if value is None or (isinstance(value, Collection) and not isinstance(value, str))
        else str(value)
    )
