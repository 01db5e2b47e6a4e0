"""Well-mixed sub-populations joined by a graph."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Set
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stochepi import limits
from stochepi.errors import StochepiError, listing, shorten
from stochepi.model import fields
from stochepi.populations.network import (
    Network,
    acts_both_ways,
    numbers_or_nan,
    read_graph,
    read_matrix,
    without_diagonal,
)

COUPLINGS = ("contact", "commuting", "migration")


class Scaled(NamedTuple):
    """The sparse matrix `base + scale * slope`."""

    base: Any
    slope: Any

    def at(self, scale: float) -> Any:
        return self.base + scale * self.slope


class Metapopulation(Network):
    """Sub-populations coupled by "contact", "commuting" or "migration".

    `size` names the node attribute that holds the sizes, or is one number for all. `away` is the share of
    the day that commuters spend at work. `immobile` lists compartments that do not migrate. `scale`
    multiplies every link between different nodes; like a parameter it may be a number, a table, or an
    expression of t and the model's parameters, such as "1 - 0.9 * step(30)".
    """

    sizes: NDArray[np.float64]

    def __init__(
        self,
        graph: Any,
        coupling: str = "contact",
        *,
        size: str | float | Mapping[Hashable, float] = "population",
        weight: str | None = "weight",
        away: float = 1 / 3,
        immobile: Iterable[str] = (),
        scale: Any = 1.0,
    ) -> None:
        self.labels, self.weights = read_graph(graph, weight)
        acts_both_ways(graph, self.labels, self.weights)
        own = np.ones(len(self))
        for place, label in enumerate(self.labels):
            if graph.has_edge(label, label):
                own[place] = 0
        if isinstance(size, str):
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
        self._set(size, np.where(own, 1.0, self.weights.diagonal()), coupling, away, immobile, scale)

    @classmethod
    def from_matrix(
        cls,
        matrix: Any,
        sizes: Any,
        labels: Iterable[Hashable] | None = None,
        coupling: str = "contact",
        *,
        away: float = 1 / 3,
        immobile: Iterable[str] = (),
        scale: Any = 1.0,
    ) -> Metapopulation:
        """From an age contact matrix or a table of flows. The diagonal is taken as written, 0 included."""
        population = cls.__new__(cls)
        keyed = isinstance(sizes, Mapping) or fields.is_series(sizes)
        if labels is None and keyed and not hasattr(matrix, "columns"):
            labels = list(sizes.keys())
        population.labels, population.weights = read_matrix(matrix, labels)
        if fields.is_series(sizes):
            by_position = list(sizes.index) == list(range(len(sizes))) and 0 not in population.labels
            sizes = sizes.to_numpy() if by_position else dict(sizes)
        population._set(sizes, population.weights.diagonal(), coupling, away, immobile, scale)
        return population

    def _set(
        self, sizes: Any, own: NDArray[np.float64], coupling: str, away: float, immobile: Any, scale: Any
    ) -> None:
        from scipy import sparse

        self.sizes = self._read_sizes(sizes)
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

    def _read_sizes(self, sizes: Any) -> NDArray[np.float64]:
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
    def _mixing(self) -> tuple[Scaled, Scaled]:
        """Exposure and presence: contact(X) = exposure @ ((presence @ X) / (presence @ N))."""
        from scipy import sparse

        identity = sparse.eye_array(len(self), format="csr")
        at_home = Scaled(identity, sparse.csr_array(identity.shape))
        if self.coupling == "contact":
            return Scaled(sparse.diags_array(self.weights.diagonal(), format="csr"), self._links), at_home
        if self.coupling == "migration":
            return at_home, at_home
        per_person = np.divide(self.away, self.sizes, out=np.zeros(len(self)), where=self.sizes > 0)
        visits = sparse.diags_array(per_person) @ (self._links - sparse.diags_array(self._outflow))
        return Scaled(identity, sparse.csr_array(visits)), Scaled(identity, sparse.csr_array(visits.T))

    @cached_property
    def _largest_scale(self) -> float:
        """The scale at which some node would spend more than the whole day away."""
        most_away = -self._mixing[0].slope.diagonal().min()
        return float(1 / most_away) * (1 + 1e-9) if most_away > 0 else np.inf

    def __repr__(self) -> str:
        return (
            f"<Metapopulation of {self.sizes.sum():,.0f} people in {len(self):,} nodes, by {self.coupling}>"
        )
