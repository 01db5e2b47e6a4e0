"""The contact terms that a mixing matrix makes: one for each label of the person exposed."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import NamedTuple

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.expressions.tree import ONE, Expr, contact
from stochepi.model.expansion import Expansion
from stochepi.model.strata import Dims, Labels

# Their numbers start here, clear of the compartments and the weighted terms.
FIRST_MIXED = 1 << 24
# Compartments, each with what a person in it counts for.
Members = tuple[tuple[int, Expr], ...]
# Each layer's scale and matrix.
Layers = tuple[tuple[Expr, FloatArray], ...]


class Group(NamedTuple):
    """The people by whose number a contact term divides."""

    hosts: tuple[int, ...]
    share: Expr  # of N0


class MixedTerms(NamedTuple):
    """For each label met: who counts, and among whom. The a-th term is row a of the layers times those."""

    first: int
    members: tuple[Members, ...]
    groups: tuple[Group, ...]
    layers: Layers

    @property
    def terms(self) -> range:
        return range(self.first, self.first + len(self.members))


class MixingTerms:
    """Numbers the terms as formulas ask for them. `meaning` gives a parameter's tree."""

    def __init__(self, expansion: Expansion, hosts: Collection[int], meaning: Callable[[str], Expr]) -> None:
        self._strata, self._meaning = expansion.strata, meaning
        self._labels = [cell.labels for cell in expansion.compartments.values()]
        self._hosts = hosts
        self._blocks: dict[tuple[Dims, Members], MixedTerms] = {}
        self._owners: dict[int, MixedTerms] = {}

    def block_of(self, term: int) -> MixedTerms:
        return self._owners[term]

    def strata_met(self, compartment: int, person: Labels) -> Dims:
        """The strata whose matrices apply between this person and those in a compartment."""
        return tuple(stratum for stratum in person if stratum in self._labels[compartment])

    def term(self, dims: Dims, members: Members, person: Labels) -> Expr:
        if (dims, members) not in self._blocks:
            first = FIRST_MIXED + len(self._owners)
            hosts = self._by_cell(dims, dict.fromkeys(self._hosts, ONE))
            groups = tuple(
                Group(tuple(host for host, _ in each), self._share(cell))
                for each, cell in zip(hosts, self._strata.cells(dims), strict=True)
            )
            block = MixedTerms(first, self._by_cell(dims, dict(members)), groups, self._layers(dims))
            self._blocks[dims, members] = block
            self._owners |= dict.fromkeys(block.terms, block)
        return contact(self._blocks[dims, members].first + self._place(dims, person))

    def _place(self, dims: Dims, labels: Labels) -> int:
        place = 0
        for stratum in map(self._strata.__getitem__, dims):
            place = place * len(stratum.labels) + stratum.labels.index(labels[stratum.name])
        return place

    def _by_cell(self, dims: Dims, weights: Mapping[int, Expr]) -> tuple[Members, ...]:
        cells: list[list[tuple[int, Expr]]] = [[] for _ in self._strata.cells(dims)]
        for compartment, weight in weights.items():
            if self._labels[compartment].keys() >= set(dims):
                cells[self._place(dims, self._labels[compartment])].append((compartment, weight))
        return tuple(map(tuple, cells))

    def _share(self, labels: Labels) -> Expr:
        shares = (self._meaning(self._strata[stratum].share(label)) for stratum, label in labels.items())
        return reduce(Expr.__mul__, shares)

    def _layers(self, dims: Dims) -> Layers:
        """Layers with the same scale are added up. Those of several strata multiply."""
        each = [
            [
                (self._meaning(stratum.layer_scale(layer)) if layer in stratum.scale else ONE, matrix)
                for layer, matrix in stratum.mixing.items()
            ]
            for stratum in map(self._strata.__getitem__, dims)
        ]
        layers: dict[Expr, FloatArray] = {}
        for chosen in itertools.product(*each):
            scale = reduce(Expr.__mul__, (scale for scale, _ in chosen))
            matrix = reduce(lambda a, b: np.kron(a, b).astype(float), (matrix for _, matrix in chosen))
            layers[scale] = layers.get(scale, 0) + matrix
        return tuple(layers.items())
