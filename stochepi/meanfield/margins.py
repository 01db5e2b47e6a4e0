"""Margins: the difference of the two sides of a comparison, whose sign a solver watches."""

from collections.abc import Iterable

from stochepi.expressions.tree import COMPARISONS, Expr, apply, total, walk

# A margin has crossed zero once it is over by this share of its `magnitude`. Less would flicker.
ROUNDING = 2e-14


def magnitude(expr: Expr) -> Expr:
    """The sum of the sizes of the terms of `expr`, to which its rounding error is proportional."""
    sums = ("add", "sub", "neg")
    return total(
        apply("abs", node) for node in walk([expr], lambda n: n.op not in sums) if node.op not in sums
    )


def state_tests(conditions: Iterable[Expr]) -> list[Expr]:
    """The comparisons on the state. `and` and `or` compare the results of others, and are left out."""
    tests = [node for node in walk(conditions) if node.op in COMPARISONS and "state" in node.kinds]
    return [test for test in tests if not _is_logic(test)]


def _is_logic(test: Expr) -> bool:
    parts = walk(test.args, lambda node: node.op in COMPARISONS or "state" not in node.kinds)
    return not any(part.op == "state" for part in parts)
