"""The dependency graph of a model's rates and conditions. Its nodes, the *quantities*, are of three kinds.

    counts     the states; totals of them, such as N, which transitions change directly; the contact terms,
               whose bounds are given from outside; and last the number 1
    sums       long sums of other quantities times weights, such as a force of infection over all ages
    formulas   anything else: a hazard, a condition, or a part that several of them share

Each rate is one count times one hazard. Only bounds are computed from the graph, so it may regroup products.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import reduce
from graphlib import TopologicalSorter
from operator import mul
from typing import NamedTuple

from stochepi.compiler.codegen.layout import Layout
from stochepi.expressions.tree import ONE, ZERO, Expr, apply, contact, rebuild, state, substitute, total, walk

_SHORTEST_SUM = 6
_MOST_FACTORS = 32
# A jump pays for each total that it changes, so a state is in no more than this many.
_MOST_TOTALS = 4
_MOVING = frozenset({"state", "time", "sum"})


def _is_fixed(node: Expr) -> bool:
    """Within a window."""
    return node.kinds.isdisjoint(_MOVING)


class _Product(NamedTuple):
    weight: Expr
    above: list[Expr]  # the factors that move
    below: list[Expr]

    @classmethod
    def of(cls, expr: Expr) -> "_Product":
        weight, above, below, waiting = ONE, list[Expr](), list[Expr](), [expr]
        for _ in range(_MOST_FACTORS):
            if not waiting:
                break
            node = waiting.pop()
            if _is_fixed(node):
                weight = node if weight is ONE else weight * node
            elif node.op == "mul":
                waiting += node.args
            elif node.op == "div":
                waiting.append(node.args[0])
                if _is_fixed(node.args[1]):
                    weight /= node.args[1]
                else:
                    below.append(node.args[1])
            else:
                above.append(node)
        return cls(weight, above + waiting, below)

    def tree(self) -> Expr:
        return reduce(Expr.__truediv__, self.below, reduce(mul, self.above, self.weight))


class Graph:
    """`formulas` are trees over the quantities: `state(i)` for a count, and `quantity(i)` for any other."""

    def __init__(self, layout: Layout, counted: Sequence[Expr]) -> None:
        """`counted` are further trees of the state whose bounds are wanted."""
        self.states, contacts = layout.states, layout.structure.contacts
        conditions = [layout.structure.events[index].when for index in layout.watched_events]
        # The members of each total, and the rates with those totals in place.
        self.totals: list[list[int]] = []
        roots = self._find_totals([*layout.rates, *conditions, *counted])
        self.rates = roots[: len(layout.rates)]
        self.first_contact = self.states + len(self.totals)
        self.counts = self.first_contact + len(contacts) + 1
        if contacts:
            roots = substitute(
                roots, {contact(term): state(k) for k, term in enumerate(contacts, self.first_contact)}
            )
        self._one = state(self.counts - 1)
        # Each transition's changes to the counts, and how many of those nine in ten have at most.
        self.changes = self._with_totals(layout.changes)
        self.changed = max(sorted(map(len, self.changes))[len(self.changes) * 9 // 10], 1)

        self._sums: list[list[tuple[Expr, Expr]]] = []
        roots = self._find_sums(roots)
        factored = list(map(self._factor, roots, layout.structure.sources))
        # For each transition, the count and the hazard whose product is its rate.
        self.count_of: list[int] = [count.value for count, _ in factored]
        self.first_formula = self.counts + len(self._sums)
        self.formulas: list[Expr] = []
        terms = [term for terms in self._sums for _, term in terms]
        found = self._find_formulas([*(hazard for _, hazard in factored), *terms, *roots[len(factored) :]])
        self.hazard_of = found[: len(factored)]
        self.conditions = found[len(factored) + len(terms) :][: len(conditions)]
        self.counted = found[len(found) - len(counted) :]
        self.weights = [weight for terms in self._sums for weight, _ in terms]
        read = iter(found[len(factored) :])
        # What each quantity is computed from.
        self.inputs: list[list[int]] = [[] for _ in range(self.counts)]
        self.inputs += [[next(read) for _ in terms] for terms in self._sums]
        self.inputs += [[leaf.value for leaf in quantities_in(formula)] for formula in self.formulas]

    def _find_totals(self, roots: list[Expr]) -> list[Expr]:
        nodes = list(walk(roots, lambda node: "state" not in node.kinds))
        sizes: dict[Expr, int] = {}
        for node in nodes:
            if node.op == "state" or (node.op == "add" and all(arg in sizes for arg in node.args)):
                sizes[node] = sum(sizes[arg] for arg in node.args) or 1
        read = [*roots, *(arg for node in nodes if node not in sizes for arg in node.args)]
        candidates = [node for node in dict.fromkeys(read) if 1 < sizes.get(node, 0) <= self.states]
        memberships, replacements = Counter[int](), {}
        for node in sorted(candidates, key=lambda node: -sizes[node]):
            members = [term.value for _, term in _terms(node)]
            if all(memberships[member] < _MOST_TOTALS for member in members):
                memberships.update(members)
                replacements[node] = state(self.states + len(self.totals))
                self.totals.append(members)
        return substitute(roots, replacements) if replacements else roots

    def _find_sums(self, roots: list[Expr]) -> list[Expr]:
        nodes = [node for node in walk(roots, _is_fixed) if not _is_fixed(node)]
        uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
        sums = [node for node in nodes if node.op in ("add", "sub")]
        inner = {arg for node in sums for arg in node.args if uses[arg] == 1}.intersection(sums)
        done: dict[Expr, Expr] = {}
        for node in nodes:
            if node in inner:
                continue
            if node.op in ("add", "sub") and len(terms := _terms(node, inner)) >= _SHORTEST_SUM:
                done[node] = self._add_sum([(sign, done.get(term, term)) for sign, term in terms])
                continue
            for part in walk([node], lambda part: part is not node and part not in inner):  # noqa: B023
                if part is node or part in inner:
                    done[part] = rebuild(part, (done.get(arg, arg) for arg in part.args))
        return [done.get(root, root) for root in roots]

    def _add_sum(self, terms: list[tuple[int, Expr]]) -> Expr:
        """With the factors that all terms have taken outside."""
        products = [_Product.of(term) for _, term in terms]
        above = reduce(_common, (product.above for product in products))
        below = reduce(_common, (product.below for product in products))
        self._sums.append([])
        for (sign, _), (weight, own_above, own_below) in zip(terms, products, strict=True):
            term = _Product(ONE, _without(own_above, above), _without(own_below, below)).tree()
            self._sums[-1].append((weight if sign > 0 else -weight, self._one if term is ONE else term))
        return _Product(Expr("sum", value=self.counts + len(self._sums) - 1), above, below).tree()

    def _factor(self, rate: Expr, sources: Iterable[int]) -> tuple[Expr, Expr]:
        for count in map(state, sources):
            is_guarded = rate.op == "select" and rate.args[::2] == (apply("lt", 0, count), ZERO)
            weight, above, below = _Product.of(rate.args[1] if is_guarded else rate)
            if count in above:
                return count, _Product(weight, _without(above, [count]), below).tree()
        return self._one, rate

    def _find_formulas(self, every: list[Expr]) -> list[int]:
        """The quantity that stands for each root."""
        nodes = list(walk(every, _is_fixed))
        uses = Counter(arg for node in nodes if not _is_fixed(node) for arg in node.args)
        wanted = {*every, *(node for node in nodes if node.args and uses[node] > 1 and not _is_fixed(node))}
        # What moves with t alone is bounded once for each window.
        mixed = [node for node in nodes if node.kinds & {"state", "sum"}]
        wanted |= {x for node in mixed for x in node.args if x.kinds & _MOVING == {"time"}}
        done: dict[Expr, Expr] = {}
        numbers: dict[Expr, int] = {}

        def add(formula: Expr) -> int:
            self.formulas.append(formula)
            return self.first_formula + len(self.formulas) - 1

        for node in nodes:
            if node.op in ("state", "sum"):
                done[node], numbers[node] = node if node.op == "state" else quantity(node.value), node.value
                continue
            done[node] = node if _is_fixed(node) else rebuild(node, (done[arg] for arg in node.args))
            if node in wanted:
                numbers[node] = add(done[node])
                done[node] = node if _is_fixed(node) else quantity(numbers[node])
        return [numbers[root] for root in every]

    def in_order(self) -> list[int]:
        """The sums and formulas, each after those that it reads."""
        sorter = TopologicalSorter(
            {k: [i for i in read if i >= self.counts] for k, read in enumerate(self.inputs)}
        )
        return [k for k in sorter.static_order() if k >= self.counts]

    def _with_totals(self, changes: Sequence[dict[int, int]]) -> list[dict[int, int]]:
        totals: dict[int, list[int]] = {}
        for cell, members in enumerate(self.totals, self.states):
            for member in members:
                totals.setdefault(member, []).append(cell)
        rows = []
        for change in changes:
            row = dict(change)
            for index, amount in change.items():
                for cell in totals.get(index, ()):
                    row[cell] = row.get(cell, 0) + amount
            rows.append({cell: amount for cell, amount in row.items() if amount})
        return rows

    def total_formulas(self) -> list[Expr]:
        """The counts that follow the states."""
        contacts = self.counts - 1 - self.first_contact
        return [*(total(map(state, members)) for members in self.totals), *[ZERO] * contacts, ONE]


def quantity(index: int) -> Expr:
    return Expr("quantity", value=index)


def quantities_in(formula: Expr) -> list[Expr]:
    nodes = walk([formula], lambda node: node.kinds.isdisjoint({"state", "quantity"}))
    return [node for node in nodes if node.op in ("state", "quantity")]


def _without(factors: list[Expr], taken: list[Expr]) -> list[Expr]:
    left = factors.copy()
    for factor in taken:
        if factor in left:
            left.remove(factor)
    return left


def _common(a: list[Expr], b: list[Expr]) -> list[Expr]:
    return _without(a, _without(a, b))


def _terms(root: Expr, inner: set[Expr] | None = None) -> list[tuple[int, Expr]]:
    """The terms of a sum with their signs. Sums within it are opened, or only those that are `inner`."""
    terms, waiting = [], [(1, root)]
    while waiting:
        sign, node = waiting.pop()
        if node is root or (node.op == "add" if inner is None else node in inner):
            waiting += [(sign if node.op == "add" else -sign, node.args[1]), (sign, node.args[0])]
        else:
            terms.append((sign, node))
    return terms
