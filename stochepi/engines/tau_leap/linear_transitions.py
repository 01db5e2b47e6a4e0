"""The transitions that a binomial leap may take through small counts."""

import math
from collections.abc import Sequence
from functools import reduce
from itertools import compress
from operator import or_

import numpy as np

from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.stoichiometry import reversible_pairs
from stochepi.compiler.native.structs import Fields
from stochepi.expressions.algebra import per_capita
from stochepi.expressions.tree import Expr, walk

_MOVING = frozenset({"state", "contact"})


class LinearTransitions:
    """A *linear* transition takes one person or nobody, and its hazard or rate is a sum of multiples of
    other counts. It may be divided by a sum that it leaves unchanged, such as N.

    The mean of such a rate is its value at the mean counts, however small they are.
    """

    def __init__(self, layout: Layout) -> None:
        structure = layout.structure
        self.changes = layout.changes
        # Any source will do for a transition that has none.
        self.sources = [min(change, key=change.__getitem__, default=0) for change in self.changes]
        self.is_exit = np.array([sum(min(x, 0) for x in change.values()) == -1 for change in self.changes])
        rows = zip(structure.rates, self.sources, self.is_exit, strict=True)
        hazards = [per_capita(rate, source) if is_exit else rate for rate, source, is_exit in rows]
        forms = _Forms(hazards, layout)
        self.is_linear = np.zeros(len(hazards), bool)
        for row, (hazard, source, change) in enumerate(zip(hazards, self.sources, self.changes, strict=True)):
            takes_one = self.is_exit[row] and structure.sources[row][source] == 1
            is_alone = takes_one and not forms.counts[hazard] >> source & 1
            is_simple = is_alone or min(change.values(), default=0) >= 0
            self.is_linear[row] = (
                is_simple and forms.degrees[hazard] <= 1 and forms.keeps_divisors(hazard, change)
            )
        self._paired = [index for pair in reversible_pairs(layout) for index in pair[:2]]
        self.responds = self.is_linear & [bool(hazard.kinds & _MOVING) for hazard in hazards]
        read = reduce(or_, (forms.counts[hazard] for hazard in compress(hazards, self.responds)), 0)
        self.feeds_back = any(
            read >> index & 1 for row in compress(self.changes, self.responds) for index in row
        )
        self.has_generations = self.feeds_back or bool(self._paired) or not self.is_linear.all()
        self._first_departure = len(hazards) - len(structure.migrants)

    def fields(self, few: float) -> Fields:
        # Where other flows take from a large source too, Poisson numbers respond better to one another.
        others = (
            change for change, is_linear in zip(self.changes, self.is_linear, strict=True) if not is_linear
        )
        shared = [*self._paired, *(index for change in others for index in change if change[index] < 0)]
        below = np.where(np.isin(self.sources, shared), few, math.inf)
        below[self._first_departure :] = below[self.responds] = math.inf
        return {
            "is_linear": self.is_linear * 1.0,
            "exit_sources": np.array(self.sources),
            "binomial_below": np.where(self.is_linear & self.is_exit, below, -1.0),
            "responds": self.responds.astype(np.int64),
        }


class _Forms:
    """For each node: its degree as a polynomial in the counts, those counts as bits, and its divisors."""

    def __init__(self, roots: Sequence[Expr], layout: Layout) -> None:
        self.degrees: dict[Expr, float] = {}
        self.counts: dict[Expr, int] = {}
        self._divisors: dict[Expr, frozenset[int]] = {}
        plain_sums: set[Expr] = set()
        for node in walk(roots, lambda node: node.kinds.isdisjoint(_MOVING)):
            degree, counts, divisors = 0.0, 0, frozenset[int]()
            if not node.args and node.op in _MOVING:
                degree, counts = 1, layout.state_bits[node]
            elif node.kinds & _MOVING:
                args = node.args
                if node.op in ("div", "inverse") and args[-1] in plain_sums:
                    args, divisors = args[:-1], frozenset({self.counts[args[-1]]})
                for arg in args:
                    counts, divisors = counts | self.counts[arg], divisors | self._divisors[arg]
                degree = self._degree(node, args)
            if node.op == "state" or (node.op == "add" and plain_sums.issuperset(node.args)):
                plain_sums.add(node)
            self.degrees[node], self.counts[node], self._divisors[node] = degree, counts, divisors

    def _degree(self, node: Expr, args: Sequence[Expr]) -> float:
        degrees = [self.degrees[arg] for arg in args]
        if node.op == "add":
            return max(degrees)
        is_divided = node.op in ("div", "inverse") and (
            args is not node.args or node.args[-1].kinds.isdisjoint(_MOVING)
        )
        return sum(degrees) if node.op == "mul" or is_divided else math.inf

    def keeps_divisors(self, node: Expr, change: dict[int, int]) -> bool:
        return not any(sum(x for i, x in change.items() if bits >> i & 1) for bits in self._divisors[node])
