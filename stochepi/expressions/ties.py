"""Comparing two formulas of t that may be equal, or nearly so, for a whole stretch of time.

Interval bounds take each t in a formula apart from the others, so they cannot tell that t / 20 - 0.05 * t
stays 0; and rounding decides its sign. Sides that differ by no more than rounding therefore count as equal.
"""

import math
from collections.abc import Iterable
from functools import reduce
from operator import mul

from stochepi.expressions.algebra import derivatives
from stochepi.expressions.intervals import bounds
from stochepi.expressions.operations import RISING
from stochepi.expressions.tree import EPOCH, ONE, TIME, ZERO, Expr, apply, const, rewrite, substitute, walk

# The error allowed to each operation, as a share of its result: 16 units in the last place.
_ROUNDING = const(2.0**-48)
# Where a stretch is sampled, besides its ends. No period divides these evenly.
_SHARES = (0.3183098861837907, 0.7071067811865476)
# An exponential or a power that changes by more than this factor could hide a bump between samples.
# Other rising functions are judged by the exponential of their argument.
_STEEP = 4096.0
_GENTLE_POWER = 4
# As a share of t. A power of t is steep all the way to 0, so a stretch this brief is sampled anyway.
_BRIEF = 1e-9
# Only next to t = 0 can a stretch be this short, and there halving could go on a thousand times more.
_INSTANT = 1e-30
_STRETCH = {TIME: (EPOCH, TIME)}
_LENGTH = TIME - EPOCH


def _is_still(node: Expr) -> bool:
    return "time" not in node.kinds


def _size(node: Expr) -> Expr:
    return apply("abs", node)


def may_tie(node: Expr) -> bool:
    """Whether t enters more than once. Where it enters once, interval bounds are exact."""
    uses: dict[Expr, int] = {}
    for part in walk([node], _is_still):
        inner = [] if _is_still(part) else [uses[arg] for arg in part.args]
        uses[part] = max(inner) if inner and part.op == "select" else min(sum(inner) + (part is TIME), 2)
    return uses[node] > 1


def _rounding(a: Expr, b: Expr) -> Expr:
    """A running error bound on a - b: the error of each operation, times the slope of all that follows."""
    errors: dict[Expr, Expr] = {}
    for node in walk([a, b], _is_still):
        if _is_still(node) or node is TIME:
            errors[node] = _size(node)
        elif node.op == "select":
            errors[node] = apply("select", node.args[0], *(errors[arg] for arg in node.args[1:]))
        else:
            slots = [Expr("argument", value=k) for k in range(len(node.args))]
            slopes = [derivatives([Expr(node.op, tuple(slots))], slot)[0] for slot in slots]
            slopes = substitute(slopes, dict(zip(slots, node.args, strict=True)))
            # A power has no slope by its exponent where the base is negative.
            moving = zip(slopes[: 1 if node.op == "pow" else None], node.args, strict=False)
            errors[node] = _size(node) + sum((_size(slope) * errors[arg] for slope, arg in moving), ZERO)
    error = (errors[a] + errors[b]) * _ROUNDING
    return apply("select", apply("lt", error, math.inf), error, 0)


def without_margins(roots: Iterable[Expr]) -> list[Expr]:
    """Undo `comparison` in trees that read TIME again, so that its margins are not taken for switches."""
    roots = list(roots)
    margins = [
        node
        for node in walk(roots, _is_still)
        if node.op == "select" and node.args[1].op == "mul" and node.args[1].args[1] is _ROUNDING
    ]
    return substitute(roots, dict.fromkeys(margins, ZERO)) if margins else roots


def _at(time: Expr, *exprs: Expr) -> list[Expr]:
    return substitute(exprs, {TIME: time})


def comparison(op: str, a: Expr, b: Expr) -> Expr:
    """a < b, for "lt", or a <= b, for "le", where a difference within rounding is none."""
    if a.op == "sub" and b is ZERO:
        a, b = a.args
    elif b.op == "sub" and a is ZERO:
        b, a = b.args
    (margin,) = _at(EPOCH, _rounding(a, b))
    return Expr(op, (a, Expr("sub" if op == "lt" else "add", (b, margin))))


def order(a: Expr, b: Expr) -> Expr:
    """-1, 0 or 1 as a is below, equal to or above b. It changes at each kink of their min or max."""
    return Expr("sub", (comparison("lt", b, a), comparison("lt", a, b)))


def steady(switch: Expr) -> Expr:
    """Not 0 if a `comparison` or an `order` has one value from EPOCH to TIME."""
    is_kink = switch.op == "sub"
    comparisons = switch.args if is_kink else (switch,)
    a, b = comparisons[0].args[0], comparisons[0].args[1].args[0]
    rounding = _rounding(a, b)
    start, margin = _at(EPOCH, a - b, rounding)

    # The mean value theorem: the gap moves no faster than the bounds on its slope.
    least, most = bounds(rewrite(derivatives([a - b], TIME), _plain_division), _STRETCH)[0]
    fall, rise = apply("min", least, 0) * _LENGTH, apply("max", most, 0) * _LENGTH
    is_tied = apply("le", _size(start) + rise - fall, (margin + rounding) * 2)
    # Samples could miss a brief pass over a fixed level. A kink that they miss changes no value.
    if is_kink or not (_is_still(a) or _is_still(b)):
        is_tied += _agree_when_sampled(a, b, rounding)
    is_apart = apply("lt", margin, start + fall) + apply("lt", start + rise, -margin)
    is_bounded = reduce(mul, (ONE - apply("lt", *ends) for ends in bounds(comparisons, _STRETCH)))

    (first,), (last,) = _at(EPOCH, switch), substitute([switch], {EPOCH: TIME})
    return apply("eq", first, last) * (is_bounded + is_apart + is_tied + apply("le", _LENGTH, _INSTANT))


def _plain_division(node: Expr) -> Expr:
    """The bounds of an inverse are only for counts."""
    return ONE / node.args[0] if node.op == "inverse" and not _is_still(node) else node


def _agree_when_sampled(a: Expr, b: Expr, rounding: Expr) -> Expr:
    """Between breakpoints both are analytic, so they are equal throughout or only at separate points."""
    is_close = apply("le", _size(a - b), rounding * 2)
    times = [EPOCH, *(EPOCH + _LENGTH * share for share in _SHARES), TIME]
    steep = [
        _size(node if node.op == "pow" else apply("exp", *node.args))
        for node in walk([a, b], _is_still)
        if not _is_still(node) and (node.op in RISING or (node.op == "pow" and not _is_gentle(node.args[1])))
    ]
    is_even = reduce(mul, (apply("le", high, low * _STEEP) for low, high in bounds(steep, _STRETCH)), ONE)
    is_brief = apply("le", _LENGTH, (_size(TIME) + 1) * _BRIEF)
    return reduce(mul, (_at(time, is_close)[0] for time in times)) * apply("max", is_even, is_brief)


def _is_gentle(exponent: Expr) -> bool:
    return exponent.op == "const" and abs(exponent.value) <= _GENTLE_POWER
