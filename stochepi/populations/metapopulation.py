"""Well-mixed sub-populations joined by a graph."""

from __future__ import annotations

import os
from collections.abc import Hashable, Iterable, Mapping, Sequence, Set
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from stochepi import limits
from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing, shorten
from stochepi.libraries import nx, pd, sparse
from stochepi.model import fields
from stochepi.populations.network import Network, numbers_or_nan, read_graph, read_matrix, without_diagonal
from stochepi.populations.size_tables import SizeTable, read_size_table

COUPLINGS = ("contact", "commuting", "migration")


class ScaledMatrix(NamedTuple):
    """The sparse matrix `base + scale * slope`."""

    base: sparse.csr_array
    slope: sparse.csr_array

    def at(self, scale: float) -> sparse.csr_array:
        return self.base + scale * self.slope


class Metapopulation(Network):
    """Well-mixed sub-populations, such as towns or age groups, joined by a graph.

    Parameters:
        graph: A networkx graph with a node for each sub-population.
        coupling: What the weights measure: "contact", "commuting" or "migration".
        size: The node attribute that holds the sizes, or the sizes by node, or one number for all. For a
            model with strata, a DataFrame or a file with a row for each node and a column for each label.
        weight: The edge attribute that holds the weights, or None to count each edge as 1.
        away: The share of the day that commuters spend at work.
        immobile: The compartments that do not migrate.
        scale: Multiplies every link between different nodes. Like a parameter, it may be a number, a table,
            or an expression of t and the model's parameters, such as "1 - 0.9 * step(30)".

    Examples:
        >>> import networkx as nx
        >>> towns = se.Metapopulation(nx.path_graph(3), size=1000, scale=0.05)
    """

    sizes: FloatArray
    label_sizes: Mapping[str, FloatArray] = {}  # each label's people in each node, in proportion
    _SETTINGS = ("coupling", "away", "immobile", "scale", "label_sizes")

    def __init__(
        self,
        graph: nx.Graph,
        coupling: str = "contact",
        *,
        size: str | float | Mapping[Hashable, float] | pd.DataFrame | os.PathLike[str] = "population",
        weight: str | None = "weight",
        away: float = 1 / 3,
        immobile: Iterable[str] = (),
        scale: object = 1.0,
    ) -> None:
        self.labels, self.weights = read_graph(graph, weight)
        self._acts_both_ways(graph)
        has_loop = [graph.has_edge(label, label) for label in self.labels]
        by_label: Mapping[str, object] = {}
        if (table := read_size_table(size, self.labels)) is not None:
            size, by_label = self._by_node(table, list(graph))
        elif isinstance(size, str):
            missing = [repr(label) for label, value in graph.nodes(data=size) if value is None]
            if missing:
                raise StochepiError(
                    f"These nodes have no {size!r} attribute: {listing(missing)}. "
                    "Set it, name another attribute with size=, or give one number for all with size=1000."
                )
            size = dict(graph.nodes(data=size))
        elif isinstance(size, Iterable) and not isinstance(size, Mapping):
            # A list follows the graph's own order, which for a view need not be that of the labels.
            size = dict(zip(graph, self._read_sizes(size), strict=True))
        self.sizes = self._read_sizes(size)
        self._set_label_sizes(by_label)
        self._set(np.where(has_loop, self.weights.diagonal(), 1.0), coupling, away, immobile, scale)

    @classmethod
    def from_matrix(
        cls,
        matrix: object,
        sizes: Any,
        labels: Iterable[Hashable] | None = None,
        coupling: str = "contact",
        *,
        away: float = 1 / 3,
        immobile: Iterable[str] = (),
        scale: object = 1.0,
        label_sizes: Mapping[str, object] | None = None,
    ) -> Metapopulation:
        """From an age contact matrix or a table of flows. The diagonal is taken as written, 0 included.

        Parameters:
            matrix: An array, a sparse matrix or a DataFrame. Row i holds the weights of the edges from i.
            sizes: A list, a dict or Series by label, or one number for all; or a table, as for
                `Metapopulation`.
            labels: A name for each row. Default: those of the matrix or the sizes, or numbers from 0.
            coupling, away, immobile, scale: As for `Metapopulation`.
            label_sizes: For each label of a stratum, a list or dict by node. They share out `sizes`.

        Returns:
            The metapopulation.

        Examples:
            >>> ages = se.Metapopulation.from_matrix([[9, 3], [1, 5]], {"young": 200, "old": 600})
        """
        population = cls.__new__(cls)
        keyed = isinstance(sizes, Mapping) or fields.is_series(sizes)
        if labels is None and keyed and not hasattr(matrix, "columns"):
            labels = list(sizes.keys())
        labels = None if labels is None else list(labels)
        known = (
            list(getattr(matrix, "index", ())) if labels is None and hasattr(matrix, "columns") else labels
        )
        table = read_size_table(sizes, known)
        if table is not None and known is None:
            labels = table.nodes
        population.labels, population.weights = read_matrix(matrix, labels)
        if table is not None:
            sizes, found = population._by_node(table, population.labels)
            label_sizes = label_sizes or found
        if fields.is_series(sizes):
            by_position = list(sizes.index) == list(range(len(sizes))) and 0 not in population.labels
            sizes = sizes.to_numpy() if by_position else dict(sizes)
        population.sizes = population._read_sizes(sizes)
        population._set_label_sizes(label_sizes or {})
        population._set(population.weights.diagonal(), coupling, away, immobile, scale)
        return population

    def _set(
        self, own: FloatArray, coupling: str, away: float, immobile: Iterable[str], scale: object
    ) -> None:

        self.coupling = fields.choice(coupling, COUPLINGS)
        self.away = fields.number(away, "away")
        # A set's order differs between processes, and a store would take that for another input.
        immobile = sorted(immobile, key=str) if isinstance(immobile, Set) else immobile
        self.immobile = (immobile,) if isinstance(immobile, str) else tuple(immobile)
        self.scale = fields.parameter_value(scale)
        self._links = without_diagonal(self.weights)
        self.weights = sparse.csr_array(self._links + sparse.diags_array(own * (coupling == "contact")))
        self._outflow = np.asarray(self._links.sum(axis=1)).ravel()
        if not 0 <= self.away <= 1:
            raise StochepiError(f"away is a share of the day, from 0 to 1, not {self.away:g}.")
        if self.immobile and coupling != "migration":
            raise StochepiError('immobile applies only to coupling="migration". Remove it.')
        excess = np.flatnonzero(self._outflow > self.sizes * (1 + 1e-9))
        if coupling == "commuting" and len(excess):
            raise StochepiError(
                f"Node {self.labels[excess[0]]!r} sends {self._outflow[excess[0]]:g} commuters but has only "
                f"{self.sizes[excess[0]]:g} people. A weight is the number who live at the edge's source and "
                "work at its target."
            )

    def _by_node(
        self, table: SizeTable, order: Sequence[Hashable]
    ) -> tuple[dict[Hashable, float], dict[str, dict[Hashable, float]]]:
        """The sizes, and those of each label. Rows without labels follow `order`."""
        if table.nodes is None and len(table.sizes) != len(self):
            raise StochepiError(f"There are {len(self)} nodes but {len(table.sizes)} rows of sizes.")
        numbered = range(len(self))
        nodes = table.nodes or (numbered if set(order) == set(numbered) else order)
        by_label = {label: dict(zip(nodes, sizes, strict=True)) for label, sizes in table.by_label.items()}
        return dict(zip(nodes, table.sizes, strict=True)), by_label

    def _set_label_sizes(self, given: Mapping[str, object]) -> None:
        if not isinstance(given, Mapping):
            raise StochepiError(f"label_sizes is a dict with the sizes of each label, not {shorten(given)}.")
        self.label_sizes = {
            str(label): self._read_sizes(dict(sizes) if fields.is_series(sizes) else sizes)  # type: ignore[call-overload]
            for label, sizes in given.items()
        }
        for node in np.flatnonzero((sum(self.label_sizes.values()) == 0) & (self.sizes > 0))[: len(given)]:
            raise StochepiError(f"Node {self.labels[node]!r} has people, but none of any label. Give some.")

    def _read_sizes(self, sizes: object) -> FloatArray:
        if isinstance(sizes, Mapping):
            self._locate(sizes)
            given = [sizes.get(label) for label in self.labels]
        else:
            given = list(sizes) if isinstance(sizes, Iterable) else [sizes] * len(self)
        if len(given) != len(self):
            raise StochepiError(f"There are {len(self)} nodes but {len(given)} sizes. Give one for each.")
        values = numbers_or_nan(given)
        for place in np.flatnonzero(~((values >= 0) & (values <= limits.COUNT)))[:1]:
            shown = "no size" if given[place] is None else f"size {shorten(str(given[place]))}"
            raise StochepiError(
                f"Node {self.labels[place]!r} has {shown}. A size is a number from 0 to {limits.COUNT:g}."
            )
        values.flags.writeable = False
        return values

    @cached_property
    def _mixing(self) -> tuple[ScaledMatrix, ScaledMatrix]:
        """Exposure and presence: contact(X) = exposure @ ((presence @ X) / (presence @ N))."""

        identity = sparse.eye_array(len(self), format="csr")
        at_home = ScaledMatrix(identity, sparse.csr_array(identity.shape))
        if self.coupling == "contact":
            own = sparse.diags_array(self.weights.diagonal(), format="csr")
            return ScaledMatrix(own, self._links), at_home
        if self.coupling == "migration":
            return at_home, at_home
        per_person = np.divide(self.away, self.sizes, out=np.zeros(len(self)), where=self.sizes > 0)
        visits = sparse.diags_array(per_person) @ (self._links - sparse.diags_array(self._outflow))
        exposure, presence = (ScaledMatrix(identity, sparse.csr_array(each)) for each in (visits, visits.T))
        return exposure, presence

    @cached_property
    def _own_exposure(self) -> FloatArray:
        """The weight of a node's own people in its contacts, before any scaled coupling."""
        return np.asarray(self._mixing[0].base.diagonal())

    @cached_property
    def _largest_scale(self) -> float:
        """The scale at which some node would spend more than the whole day away."""
        most_away = -self._mixing[0].slope.diagonal().min()
        return float(1 / most_away) * (1 + 1e-9) if most_away > 0 else np.inf

    def __repr__(self) -> str:
        people = self.sizes.sum()
        return f"<Metapopulation of {people:,.0f} people in {len(self):,} nodes, by {self.coupling}>"
