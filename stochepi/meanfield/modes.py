"""Comparisons on the state, rewritten as modes that the solver holds still between crossings.

A mode is 1 while its margin is above zero and 0 while it is below. While the state slides along the boundary,
a stochastic run flickers between the two sides, and the mode is the share of the time spent above. A rate is
then its mean over that flicker, so rates are made linear in each mode.
"""

from collections.abc import Iterable
from functools import reduce

from stochepi.expressions.tree import COMPARISONS, ONE, ZERO, Expr, apply, leaves, rewrite, substitute, walk

# A comparison that a rate makes on the state: 1, 0, or between while the state slides along its boundary.
MODE = "mode"
# The mean of a function of k modes can have 2^k terms. Beyond these limits the function of the means is used.
_MOST_MODES = 6
_MOST_NODES = 100_000


def mode(index: int) -> Expr:
    return Expr(MODE, value=index)


def summands(expr: Expr) -> list[Expr]:
    return [node for node in walk([expr], lambda node: node.op != "add") if node.op != "add"]


def either(a: Expr, b: Expr) -> Expr:
    # In this form a tiny chance keeps its digits, so that its flow is not noise to the solver.
    return a + (ONE - a) * b


class Modes:
    """The modes of a set of rates. `sides[low, high]` is the mode for `low < high`."""

    def __init__(self, rates: Iterable[Expr], floors: bool) -> None:
        self._floors = floors
        self.sides: dict[tuple[Expr, Expr], Expr] = {}
        self._truths: set[Expr] = set()
        self._means: dict[Expr, Expr] = {}
        self._held: dict[Expr, frozenset[Expr]] = {}
        self._written = {node for node in walk(rates) if node.op in COMPARISONS}

    def switched(self, rates: Iterable[Expr]) -> list[Expr]:
        return rewrite(rates, self._switch)

    def above(self, low: Expr, high: Expr) -> Expr:
        if high is ZERO and _is_amount(low):
            return ZERO
        if low is ZERO and high.op != "state" and _is_amount(high):
            return self._occupied(high)
        if high is ONE and low.op == "add" and all(map(self._is_compared_with_one, summands(low))):
            # Whole counts sum to less than 1 when each is less than 1.
            return reduce(lambda a, b: a * b, (self.above(term, ONE) for term in summands(low)))
        if low.op == "floor" and "state" not in high.kinds:
            return self.above(low.args[0], -apply("floor", -high))
        if high.op == "floor" and "state" not in low.kinds:
            return ONE - self.above(high.args[0], apply("floor", low) + 1)
        if low is ZERO and high.op == "max" and ZERO in high.args:
            return self.above(ZERO, high.args[high.args[0] is ZERO])
        return self._mode(low, high)

    def guard(self, amount: Expr) -> Expr:
        """1, except while a flow must be cut to keep `amount` from going below zero."""
        return self.sides.get((ZERO, amount)) or ONE - self._mode(amount, ZERO)

    def _mode(self, low: Expr, high: Expr) -> Expr:
        if (high, low) in self.sides:
            return ONE - self.sides[high, low]
        return self.sides.setdefault((low, high), mode(len(self.sides)))

    def _is_compared_with_one(self, term: Expr) -> bool:
        forms = apply("le", ONE, term), apply("lt", term, ONE)
        return term.op == "state" and not self._written.isdisjoint(forms)

    def _occupied(self, amount: Expr) -> Expr:
        """`amount > 0`, from the modes of its compartments, so that overlapping sums agree."""
        found: dict[Expr, Expr] = {}
        for node in walk([amount]):
            parts = [found[arg] for arg in node.args]
            if node.op == "state":
                found[node] = self._mode(ZERO, node)
            elif node.op in ("add", "max"):
                found[node] = self._mean(either(*parts))
            elif node.op in ("mul", "min"):
                found[node] = self._mean(parts[0] * parts[1])
            else:
                found[node] = parts[0] if parts else apply("lt", ZERO, node)
        return found[amount]

    def _switch(self, node: Expr) -> Expr:
        if not node.args:
            return node
        a, b = node.args[0], node.args[-1]
        truths, result = self._truths, node
        is_logic = node.op in ("min", "max", "mul") and {a, b} <= truths
        if node.op == "eq" and a in truths and b is ZERO:
            result = ONE - a
        elif node.op == "lt" and a is ZERO and b.op == "abs" and b.args[0] in truths:
            result = b.args[0]
        elif is_logic and MODE in node.kinds:
            result = either(a, b) if node.op == "max" else a * b
        elif node.op in COMPARISONS and "state" in node.kinds and "contact" not in node.kinds:
            if node.op == "lt":
                result = self.above(a, b)
            elif node.op == "le" or (b is ZERO and _is_amount(a)):
                result = ONE - self.above(b, a)
            elif a is ZERO and _is_amount(b):
                result = ONE - self.above(a, b)
            elif a.op == "floor" and "state" not in b.kinds:
                result = (ONE - self.above(a, b)) * (ONE - self.above(b, a))
        elif node.op == "floor" and self._floors and "state" in node.kinds and "contact" not in node.kinds:
            result = self._floor(a)
        result = self._mean(result)
        if node.op in COMPARISONS or is_logic:
            truths.add(result)
        return result

    def _floor(self, value: Expr) -> Expr:
        """The mode says whether the floor is even. Either form holds for half a unit beyond its own range."""
        even, odd = apply("floor", (value + 0.5) / 2) * 2, apply("floor", (value - 0.5) / 2) * 2 + 1
        # The nudge puts a whole number on its own side.
        is_even = self._mode(apply("abs", value - even + (1e-9 - 0.5)), ONE / 2)
        return is_even * even + (ONE - is_even) * odd

    def _modes_in(self, expr: Expr) -> frozenset[Expr]:
        known = self._held
        for node in walk([expr], lambda node: node in known or MODE not in node.kinds):
            if node not in known:
                inner = (known[arg] for arg in node.args if MODE in node.kinds)
                known[node] = frozenset([node] if node.op == MODE else ()).union(*inner)
        return known[expr]

    def _mean(self, expr: Expr) -> Expr:
        """`expr` made linear in each mode, with the modes taken to flicker independently."""
        means = self._means
        for node in walk([expr], lambda node: node in means or MODE not in node.kinds):
            if node not in means:
                is_open = MODE in node.kinds and node.args
                new = apply(node.op, *(means[arg] for arg in node.args)) if is_open else node
                means[node] = found = self._expanded(new) if MODE in new.kinds and new.args else new
                means.setdefault(found, found)
        return means[expr]

    def _expanded(self, node: Expr) -> Expr:
        """Shannon's expansion of a node whose arguments are linear in each mode."""
        first, last = self._modes_in(node.args[0]), self._modes_in(node.args[-1])
        linear = {"add": (), "sub": (), "neg": (), "mul": first & last, "div": last, "select": first}
        curved = linear.get(node.op, first | last)
        if not curved or (node.op != "mul" and len(curved) > _MOST_MODES) or len(self._means) > _MOST_NODES:
            return node
        switch = next(found for found in map(mode, leaves([node], MODE)) if found in curved)
        on, off = (self._mean(substitute([node], {switch: side})[0]) for side in (ONE, ZERO))
        blend = switch * on + (ONE - switch) * off
        if node.op != "select":
            return blend
        # The branch that is not taken may be infinite.
        return apply("select", apply("eq", switch, 1), on, apply("select", switch, blend, off))


def _is_amount(expr: Expr) -> bool:
    """Whether `expr` is made of compartments in a way that cannot be negative."""
    return "state" in expr.kinds and all(
        node.op in ("state", "size0", "add", "mul", "div", "min", "max", "abs")
        or (node.op == "const" and node.value >= 0)
        for node in walk([expr])
    )
