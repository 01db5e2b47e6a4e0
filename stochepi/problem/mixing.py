"""Contact terms as data, for coupled nodes; and those of a mixing matrix written out, for one node.

raw[k]  = the coupling's share of `met[k].members` among the people of `groups[met[k].group]`
term[k] = raw[k] or, within a block, the sum over its layers of scale * (matrix @ raw)[k]
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from stochepi.expressions import schedules
from stochepi.expressions.tree import ONE, SIZE0, ZERO, Expr, apply, contact, state, total
from stochepi.model.mixing_terms import Group, Layers, Members, MixedTerms


class Met(NamedTuple):
    members: Members
    group: int


class Block(NamedTuple):
    """The terms at places `first` to `first + size`."""

    first: int
    size: int
    layers: Layers


class WrittenBlock(NamedTuple):
    """A block whose terms are written out in the rates, as `sums` of the layers times the `shares`."""

    sums: list[Expr]
    shares: list[Expr]
    layers: Layers

    @classmethod
    def of(cls, block: MixedTerms, is_density: bool) -> WrittenBlock:
        return cls(list(map(contact, block.terms)), shares_in_node(block, is_density), block.layers)

    @property
    def formulas(self) -> list[Expr]:
        return [*self.sums, *self.shares, *(scale for scale, _ in self.layers)]

    def rewritten(self, new: Mapping[Expr, Expr]) -> WrittenBlock:
        layers = tuple((new[scale], matrix) for scale, matrix in self.layers)
        return WrittenBlock([new[x] for x in self.sums], [new[x] for x in self.shares], layers)


class Mixing(NamedTuple):
    """`met` has an entry for each of the structure's `contacts`."""

    met: tuple[Met, ...]
    groups: tuple[Group, ...]
    blocks: tuple[Block, ...]
    sizes_are_fixed: bool  # whether each group's divisor holds still within a run

    @property
    def formulas(self) -> list[Expr]:
        """The weights, and then the layers' scales."""
        weights = [weight for met in self.met for _, weight in met.members]
        return [*weights, *(scale for block in self.blocks for scale, _ in block.layers)]

    def rewritten(self, formulas: Mapping[Expr, Expr]) -> Mixing:
        met = (
            Met(tuple((index, formulas[weight]) for index, weight in x.members), x.group) for x in self.met
        )
        blocks = (
            x._replace(layers=tuple((formulas[scale], m) for scale, m in x.layers)) for x in self.blocks
        )
        return self._replace(met=tuple(met), blocks=tuple(blocks))


def formulas_of(blocks: Iterable[MixedTerms]) -> list[Expr]:
    return [
        formula
        for block in blocks
        for formula in (
            *(weight for members in block.members for _, weight in members),
            *(scale for scale, _ in block.layers),
            *(group.share for group in block.groups),
        )
    ]


def make_mixing(
    plain: Sequence[tuple[int, Expr]],
    mixed: Sequence[MixedTerms],
    hosts: Sequence[int],
    lowered: Mapping[Expr, Expr],
    is_fixed: Callable[[Sequence[Group]], bool],
) -> Mixing:
    """The `plain` terms, each a compartment and its weight, come first and divide by all the hosts."""
    groups = {Group(tuple(hosts), ONE): 0} if plain or not mixed else {}
    met = [Met((term,), 0) for term in plain]
    blocks = []
    for block in mixed:
        layers = tuple((lowered[scale], matrix) for scale, matrix in block.layers)
        blocks.append(Block(len(met), len(block.members), layers))
        for members, group in zip(block.members, block.groups, strict=True):
            weighted = tuple((index, lowered[weight]) for index, weight in members)
            met.append(Met(weighted, groups.setdefault(group, len(groups))))
    return Mixing(tuple(met), tuple(groups), tuple(blocks), is_fixed(list(groups)))


def shares_in_node(block: MixedTerms, is_density: bool) -> list[Expr]:
    """For each label, its members' share of its people."""
    return [
        total(weight * state(index) for index, weight in members)
        * apply("inverse", group.share * SIZE0 if is_density else total(map(state, group.hosts)))
        for members, group in zip(block.members, block.groups, strict=True)
    ]


def within_one_node(block: MixedTerms, is_density: bool) -> dict[Expr, Expr]:
    """Each term as a tree."""
    shares = shares_in_node(block, is_density)
    return dict(zip(map(contact, block.terms), through_layers(block.layers, shares), strict=True))


def through_layers(layers: Layers, shares: Sequence[Expr]) -> list[Expr]:
    """The scaled matrices times the shares. A scale that moves smoothly multiplies its layer's product."""
    frozen = schedules.freeze(scale for scale, _ in layers)[0]
    is_smooth = ["time" in scale.kinds for scale in frozen]
    steady = tuple(layer for layer, smooth in zip(layers, is_smooth, strict=True) if not smooth)
    terms = _product(steady, shares) if steady else [ZERO] * len(shares)
    for scale, matrix in compress(layers, is_smooth):
        terms = [x + scale * y for x, y in zip(terms, _product(((ONE, matrix),), shares), strict=True)]
    return terms


def _product(layers: Layers, shares: Sequence[Expr]) -> list[Expr]:
    """The layers are added first, since their sum seldom changes."""
    is_linked = np.any([matrix for _, matrix in layers], axis=0)
    numbers = [(scale, matrix.tolist()) for scale, matrix in layers]
    return [
        total(
            total(scale * matrix[row][met] for scale, matrix in numbers) * shares[met]
            for met in np.flatnonzero(is_linked[row]).tolist()
        )
        for row in range(len(shares))
    ]


def along_links(block: MixedTerms) -> dict[Expr, Expr]:
    """On a contact network the links say who meets whom, so each term is the same sum over all labels."""
    everyone = total(weight * contact(index) for members in block.members for index, weight in members)
    return {contact(term): everyone for term in block.terms}
