"""The parts of an expression that can change sharply while the state moves smoothly."""

from collections.abc import Iterable

from stochepi.expressions.algebra import is_affine
from stochepi.expressions.operations import FUNCTIONS, RISING, RISING_FROM_0
from stochepi.expressions.tree import COMPARISONS, ONE, Expr, apply, rewrite, walk

KINKS = frozenset({"min", "max", "abs", *COMPARISONS})
JUMPS = frozenset({"floor", *COMPARISONS})
_SHARP = KINKS | {"floor", "pow"} | (FUNCTIONS.keys() - RISING_FROM_0)
_MOVING = frozenset({"state", "contact"})


def sharp_parts(roots: Iterable[Expr]) -> list[Expr]:
    """The kinks, jumps, exponentials, waves and steep powers that depend on the state."""
    return [
        node
        for node in walk(roots, lambda node: node.kinds.isdisjoint(_MOVING))
        if node.op in _SHARP and node.kinds & _MOVING and not _is_gentle_power(node)
    ]


def jumps(roots: Iterable[Expr]) -> list[Expr]:
    """The parts that jump as the state passes a threshold."""
    return [part for part in sharp_parts(roots) if part.op in JUMPS]


def _is_gentle_power(node: Expr) -> bool:
    if node.op != "pow" or node.args[1].op != "const" or abs(node.args[1].value) > 4:
        return False
    return not any(part.op == "sub" and part.kinds & _MOVING for part in walk(node.args[:1]))


def exponent(part: Expr, largest: float) -> Expr:
    """What must move by about 1 for an exponential, a power or a wave to change its look."""
    a = part.args[0]
    if part.op != "pow" and part.op not in RISING:
        return a
    power = a if part.op in RISING else part.args[1] * apply("log", apply("abs", a))
    return apply("min", apply("max", power, -largest), largest)


def is_linear(expr: Expr) -> bool:
    """Whether `expr` is a linear function of the compartments, or a ratio of two, such as I / N."""

    def without_divisor(node: Expr) -> Expr:
        if node.op in ("div", "inverse") and is_affine(node.args[-1], "state"):
            return node.args[0] if node.op == "div" else ONE
        return node

    return is_affine(rewrite([expr], without_divisor)[0], "state")


def may_be_brief(rate: Expr) -> bool:
    """Whether `rate` may rise and fall again, or the reverse, over a small range of the state.

    One min, max, exponential or power of a linear function cannot do that: it changes once, for good.
    """
    parts = sharp_parts([rate])
    if len(parts) != 1:
        return bool(parts)
    part = parts[0]
    has_difference = any(node.op == "sub" for node in walk(part.args))
    is_monotone = part.op in ("min", "max", "exp") or (part.op == "pow" and not has_difference)
    return not (is_monotone and all(map(is_linear, part.args)))
