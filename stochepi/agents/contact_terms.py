"""contact() as agents need it: in terms of single compartments, so that the person met can be drawn."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stochepi.expressions.tree import ONE, SIZE0, Expr, apply, contact, leaves, state, substitute, total
from stochepi.model.mixing_terms import FIRST_MIXED, Group
from stochepi.problem import Structure


class Term(NamedTuple):
    """The share of a group that one compartment makes up, each person counting for `weight`."""

    compartment: int
    weight: Expr
    group: Group


class ContactTerms:
    """Those of a mixing matrix are written as sums of others, which are numbered after the model's own."""

    def __init__(self, structure: Structure, roots: Iterable[Expr]) -> None:
        source, self._structure = structure.resolution, structure
        self._everyone = Group(tuple(structure.hosts), ONE)
        own = [*((index, ONE) for index in range(len(structure.compartments))), *source.weighted_terms]
        self._numbers = {Term(*term, self._everyone): number for number, term in enumerate(own)}
        # For each term of a matrix: its tree, and what each of the others adds to it.
        self._sums: dict[Expr, Expr] = {}
        self.parts: dict[int, list[tuple[int, Expr, Expr]]] = {}
        for term in leaves(roots, "contact"):
            if term >= FIRST_MIXED:
                self._split(term)
        self.terms = list(self._numbers)

    def _split(self, term: int) -> None:
        block = self._structure.resolution.mixing_terms.block_of(term)
        row, self.parts[term], sums = term - block.first, [], []
        for column, (members, group) in enumerate(zip(block.members, block.groups, strict=True)):
            contacts = total(scale * float(matrix[row, column]) for scale, matrix in block.layers)
            if self._structure.kind == "individuals":
                contacts, group = ONE, self._everyone
            elif not np.any([matrix[row, column] for _, matrix in block.layers]):
                continue
            met = dict(self._member(index, weight, group) for index, weight in members)
            self.parts[term] += [(number, contacts, share) for number, share in met.items()]
            sums.append(contacts * total(met.values()))
        self._sums[contact(term)] = total(sums)

    def _member(self, compartment: int, weight: Expr, group: Group) -> tuple[int, Expr]:
        """Between nodes a weight is that of the other person's node, and so stays within the term."""
        is_within = self._structure.kind in ("contact", "commuting") and weight.op != "const"
        term = Term(compartment, weight if is_within else ONE, group)
        number = self._numbers.setdefault(term, len(self._numbers))
        return number, contact(number) if is_within else weight * contact(number)

    def written_out(self, roots: Iterable[Expr]) -> list[Expr]:
        return substitute(roots, self._sums) if self._sums else list(roots)

    def size(self, group: Group) -> Expr:
        """What a term divides by in one node."""
        is_density = self._structure.model.incidence == "density"
        return group.share * SIZE0 if is_density else total(map(state, group.hosts))

    def within_one_node(self, numbers: Iterable[int]) -> dict[Expr, Expr]:
        terms = {number: self.terms[number] for number in numbers}
        inverses = {group: apply("inverse", self.size(group)) for group in {x.group for x in terms.values()}}
        return {contact(k): state(x.compartment) * inverses[x.group] for k, x in terms.items()}
