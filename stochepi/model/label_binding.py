"""Giving labels to the names in a formula.

A compartment follows the labels in hand, and is summed over its other strata. A parameter by label, or a
contact() with a mixing matrix, cannot be summed alone. Where its label is not in hand, the largest product
around it that is linear in the counts is summed instead: `ifr * R / N` is the sum of `ifr[a] * R[a] / N`.
"""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping
from typing import NamedTuple

from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.expressions.tree import ZERO, Expr, total, walk
from stochepi.model.strata import Dims, Labels, Selection, Strata, check_named

Names = frozenset[str]
NONE: Names = frozenset()
_NAMES = ("name", "incidence")
# Within these, other labels are in hand.
ENCLOSING = ("total_of", "contact_of")


class Scope(NamedTuple):
    """The labels in hand, and which of their strata each kind of name follows."""

    labels: Labels
    parameters: Names = NONE
    compartments: Names = NONE
    person: Names = NONE  # those of the person whom contact() exposes
    summed: Names = NONE  # those that an enclosing sum runs over
    named: Names = NONE  # those whose label is named on a side, and so not repeated

    def summing(self, cell: Labels) -> Scope:
        """For one term of a sum, in which every name follows these labels."""
        parameters, compartments, person, summed = (strata.union(cell) for strata in self[1:5])
        return Scope({**self.labels, **cell}, parameters, compartments, person, summed, self.named)


NO_LABELS = Scope({})


class Form(NamedTuple):
    """What a part of a formula needs, before and after sums are put into it."""

    closed: Expr
    needs: Names = NONE  # strata of parameters whose label is not in hand
    wants: Names = NONE  # likewise for contact(), which can do without
    still_needs: Names = NONE
    still_wants: Names = NONE
    has_counts: bool = False
    counted: Names = NONE  # the strata of its counts
    linear_in: Names = NONE  # those over whose labels it is a sum


def name_of(text: str) -> Expr:
    return Expr("name", value=text)


def outer_nodes(parsed: Expr) -> Iterator[Expr]:
    """The nodes of a formula, without what stands inside total() and contact()."""
    return walk([parsed], lambda node: node.op in ENCLOSING)


class Binder:
    """`dims` has the strata of every declared name; `transitions`, those of the running counts."""

    def __init__(
        self,
        strata: Strata,
        dims: Mapping[str, Dims],
        transitions: Mapping[str, Dims],
        compartments: Collection[str],
        hosts: Collection[str],
    ) -> None:
        self.strata, self._dims, self._transitions = strata, dims, transitions
        self._compartments, self._hosts = compartments, hosts
        self.mixing = frozenset(stratum.name for stratum in strata if stratum.mixing)
        # N, N0, and the parameters whose formulas read them.
        self.sized = {"N", "N0"}
        self._forms: dict[tuple[Expr, Names, Names], Form] = {}
        self._enclosed: dict[tuple[Expr, tuple[tuple[str, str], ...], Names], Expr] = {}

    def forget(self) -> None:
        """After `dims` has changed."""
        self._forms.clear()

    def is_compartment(self, node: Expr) -> bool:
        return node.op == "name" and self.strata.read(node.value).name in self._compartments

    def _is_transition(self, node: Expr, name: str) -> bool:
        return name in self._transitions and (node.op == "incidence" or name not in self._dims)

    def is_count(self, node: Expr) -> bool:
        if node.op not in _NAMES:
            return False
        return self.is_compartment(node) or self._is_transition(node, self.strata.read(node.value).name)

    def _strata_of(self, node: Expr, named: Selection) -> Dims:
        if self._is_transition(node, named.name):
            return self._transitions[named.name]
        if named.name in ("N", "N0") and node.op == "name":
            return self.strata.in_order({*named.labels, *named.in_hand})
        known = self._dims if node.op == "name" else self._transitions
        if named.name not in known and node.op == "name":
            raise StochepiError(f"Unknown name {shorten(named.name)}. {suggestion(named.name, known)}")
        return known.get(named.name, ())

    def unnamed(self, node: Expr) -> Names:
        """The strata of a name for which it says nothing."""
        if node.op not in _NAMES:
            return NONE
        named = self.strata.read(node.value)
        dims = self._strata_of(node, named)
        check_named(named.name, dims, [*named.labels, *named.in_hand])
        return frozenset(dims) - named.labels.keys() - named.in_hand

    def said_in_hand(self, parsed: Expr, within_totals: bool = False) -> Names:
        """The strata that a formula names, as in I[age]."""
        nodes = walk([parsed], lambda node: node.op == "total_of" and not within_totals)
        return NONE.union(*(self.strata.read(node.value).in_hand for node in nodes if node.op in _NAMES))

    def met_strata(self, contact: Expr) -> Names:
        """The strata of the compartments inside a contact()."""
        inside = [node for node in walk([contact]) if self.is_compartment(node)]
        return NONE.union(*(self._dims[self.strata.read(node.value).name] for node in inside))

    def form(self, parsed: Expr, parameters: Names = NONE, person: Names = NONE) -> Form:
        key = parsed, parameters, person
        if key not in self._forms:
            forms: dict[Expr, Form] = {}
            for node in outer_nodes(parsed):
                is_leaf = node.op in ENCLOSING or not node.args
                parts = [] if is_leaf else [forms[arg] for arg in node.args]
                forms[node] = self._leaf(node, parameters, person) if is_leaf else self._joined(node, parts)
            self._forms[key] = forms[parsed]
        return self._forms[key]

    def _leaf(self, node: Expr, parameters: Names, person: Names) -> Form:
        if node.op == "contact_of":
            wants = (self.mixing & self.met_strata(node)) - person - parameters
            return Form(node, wants=wants, still_wants=wants)
        unnamed = self.unnamed(node)
        if self.is_count(node):
            dims = frozenset(self._strata_of(node, self.strata.read(node.value)))
            return Form(node, has_counts=True, counted=dims, linear_in=dims)
        return Form(node, needs=unnamed - parameters, still_needs=unnamed - parameters)

    def _joined(self, node: Expr, parts: list[Form]) -> Form:
        each = [(part.needs, part.wants, part.still_needs, part.still_wants) for part in parts]
        needs, wants, still_needs, still_wants = (NONE.union(*sets) for sets in zip(*each, strict=True))
        first, last = parts[0], parts[-1]
        is_sum = node.op in ("add", "sub", "neg")
        linear_in = first.linear_in & last.linear_in if is_sum else NONE
        linear_in |= first.linear_in - last.counted if node.op in ("mul", "div") else NONE
        linear_in |= last.linear_in - first.counted if node.op == "mul" else NONE
        closed = Expr(node.op, tuple(part.closed for part in parts), node.value)
        if not is_sum and needs <= linear_in and (over := needs | wants & linear_in):
            closed = Expr("sum_over", (node,), self.strata.in_order(over))
            still_needs, still_wants = NONE, wants - over
        has_counts, counted = any(x.has_counts for x in parts), NONE.union(*(x.counted for x in parts))
        return Form(closed, needs, wants, still_needs, still_wants, has_counts, counted, linear_in)

    def bind(self, parsed: Expr, scope: Scope = NO_LABELS) -> Expr:
        """The formula over the names of single cells."""
        return self._bound(self._closed(parsed, scope.parameters, scope.person), scope)

    def _closed(self, parsed: Expr, parameters: Names, person: Names) -> Expr:
        form = self.form(parsed, parameters, person)
        for node in outer_nodes(parsed) if form.still_needs else ():
            if not self.is_count(node) and (lacking := self.unnamed(node) & form.still_needs):
                stratum = self.strata[min(lacking)]
                name = self.strata.read(node.value).name
                raise StochepiError(
                    f"{name} differs by {listing(sorted(lacking))}, and no label of that is in hand here. "
                    f"Name one, as in {self.strata.name(name, {stratum.name: stratum.labels[-1]})}, or sum a "
                    f"product, as in total({name} * {stratum.compartments[0]})."
                )
        return form.closed

    def _bound(self, closed: Expr, scope: Scope) -> Expr:
        done: dict[Expr, Expr] = {}
        for node in walk([closed], lambda node: node.op in (*ENCLOSING, "sum_over")):
            if node.op in _NAMES:
                done[node] = self._name(node, scope)
            elif node.op == "sum_over":
                done[node] = self._sum(node.args[0], node.value, scope)
            elif node.op == "total_of":
                done[node] = self._inside(node, scope, NONE)
            elif node.op == "contact_of":
                mixture = self._inside(node, scope, scope.compartments - scope.person)
                person = self.strata.in_order(self.mixing & scope.person)
                done[node] = Expr(node.op, (mixture,), tuple((x, scope.labels[x]) for x in person) or None)
            else:
                # Nothing is simplified, so that every part is later checked.
                done[node] = Expr(node.op, tuple(map(done.__getitem__, node.args)), node.value)
        return done[closed]

    def _sum(self, term: Expr, dims: Dims, scope: Scope) -> Expr:
        return total(self._bound(term, scope.summing(cell)) for cell in self.strata.cells(dims))

    def _inside(self, node: Expr, scope: Scope, kept: Names) -> Expr:
        """What stands inside total() or contact(), where only the strata `kept` stay in hand.

        So does one written as in I[age], if the formula is repeated for it. If not, total() runs over it.
        """
        (inner,) = node.args
        said = self.said_in_hand(inner)
        over = said - (scope.labels.keys() - scope.named) if node.op == "total_of" else NONE
        labels = {name: label for name, label in scope.labels.items() if name in kept | said - over}
        key = node, tuple(labels.items()), kept
        if key not in self._enclosed:
            within = Scope(labels, kept | said, kept)
            form = self.form(inner, within.parameters)
            over |= form.needs if node.op == "total_of" and not form.has_counts else NONE
            if over:
                closed = self._closed(inner, within.parameters | over, over)
                self._enclosed[key] = self._sum(closed, self.strata.in_order(over), within)
            else:
                self._enclosed[key] = self.bind(inner, within)
        return self._enclosed[key]

    def _name(self, node: Expr, scope: Scope) -> Expr:
        strata, named = self.strata, self.strata.read(node.value)
        if not named.in_hand <= scope.labels.keys():
            strata.select(node.value)
        if not self.is_count(node):
            follows = scope.parameters
        elif any(scope.labels[x] != label for x, label in named.labels.items() if x in scope.summed):
            return ZERO
        else:
            follows = scope.compartments if self.is_compartment(node) else scope.summed
        taken = named.in_hand | (self.unnamed(node) & follows)
        labels = {**{stratum: scope.labels[stratum] for stratum in taken}, **named.labels}
        if labels and named.name in ("N", "N0") and node.op == "name":
            return self._size(named.name, labels)
        return self._cells(node.op, named.name, self._strata_of(node, named), labels)

    def _cells(self, op: str, name: str, dims: Dims, labels: Labels) -> Expr:
        return total(Expr(op, value=cell) for cell in self.strata.covered(name, dims, labels))

    def _size(self, name: str, labels: Labels) -> Expr:
        if name == "N0":
            return self.share(labels) * name_of(name)
        hosts = [host for host in self._hosts if labels.keys() <= set(self._dims[host])]
        return total(
            name_of(x) for host in hosts for x in self.strata.covered(host, self._dims[host], labels)
        )

    def share(self, labels: Labels) -> Expr:
        """The share of N0 that has all these labels."""
        first, *others = (name_of(self.strata[stratum].share(label)) for stratum, label in labels.items())
        for other in others:
            first *= other
        return first
