"""Interval arithmetic (Moore, 1966) as a rewriting: from a tree, the two trees that bound it."""

import math
from collections.abc import Iterable, Mapping
from functools import partial, reduce

from stochepi.expressions.operations import RISING, RISING_FROM_0
from stochepi.expressions.tree import ZERO, Expr, apply, const, is_false, rebuild, walk

Interval = tuple[Expr, Expr]
_RISING = RISING | {"add", "floor", "min", "max", "row"}
_EVERYTHING = const(-math.inf), const(math.inf)


def bounds(roots: Iterable[Expr], ranges: Mapping[Expr, Interval]) -> list[Interval]:
    """Lower and upper bounds on each root while the nodes in `ranges` stay within theirs."""
    roots = list(roots)
    if not ranges:
        return [(root, root) for root in roots]
    found: dict[Expr, Interval] = {}
    never_negative: set[Expr] = set()
    for node in walk(roots, ranges.__contains__):
        if _is_never_negative(node, never_negative):
            never_negative.add(node)
        if node in ranges:
            found[node] = ranges[node]
        elif all(found[arg] == (arg, arg) for arg in node.args):
            found[node] = node, node
        else:
            signs = [arg in never_negative for arg in node.args]
            found[node] = _bound(node, [found[arg] for arg in node.args], signs)
    return [found[root] for root in roots]


def _is_never_negative(node: Expr, known: set[Expr]) -> bool:
    if node.op in ("add", "mul", "inverse"):
        return all(arg in known for arg in node.args)
    return node.op in ("state", "contact", "lt", "le", "eq") or (node.op == "const" and node.value >= 0)


def _hull(values: Iterable[Expr]) -> Interval:
    distinct = list(dict.fromkeys(values))
    return reduce(partial(apply, "min"), distinct), reduce(partial(apply, "max"), distinct)


def _either(condition: Expr, then: Interval, otherwise: Interval) -> Interval:
    low, high = (apply("select", condition, *ends) for ends in zip(then, otherwise, strict=True))
    return low, high


def _bound(node: Expr, args: list[Interval], never_negative: list[bool]) -> Interval:
    a, b = args[0], args[-1]
    if node.op in _RISING:
        return rebuild(node, (arg[0] for arg in args)), rebuild(node, (arg[1] for arg in args))
    if node.op in RISING_FROM_0:
        return apply(node.op, _nearest_zero(a)), apply(node.op, a[1])
    match node.op:
        case "sub":
            return a[0] - b[1], a[1] - b[0]
        case "neg":
            return -a[1], -a[0]
        case "mul":
            return _product(a, b, never_negative)
        case "div":
            quotients = _hull(x / y for x in a for y in b)
            pole = apply("lt", b[0], 0) * apply("le", 0, b[1])
            return quotients if b[0] is b[1] else _either(pole, _EVERYTHING, quotients)
        case "inverse":
            # Only counts are inverted, and the least count above zero is 1.
            return apply("inverse", a[1]) * apply("lt", 0, a[0]), apply("inverse", apply("max", a[0], 1))
        case "abs":
            return apply("max", apply("max", a[0], -a[1]), ZERO), apply("max", -a[0], a[1])
        case "pow":
            return _power(a, b)
        case "lt" | "le":
            return apply(node.op, a[1], b[0]), apply(node.op, a[0], b[1])
        case "eq":
            always = apply("eq", a[0], b[1]) * apply("eq", a[1], b[0])
            return always, apply("le", a[0], b[1]) * apply("le", b[0], a[1])
        case "select":
            settled = _either(a[0], args[1], b)
            return settled if a[0] is a[1] else _either(apply("eq", *a), settled, _hull((*args[1], *b)))
        case "sin" | "cos":
            return _wave(node.op, a)
    return _EVERYTHING


def _product(a: Interval, b: Interval, never_negative: list[bool]) -> Interval:
    if all(never_negative):
        return a[0] * b[0], a[1] * b[1]
    if never_negative[0]:
        a, b = b, a
    if any(never_negative):
        return _hull(a[0] * y for y in b)[0], _hull(a[1] * y for y in b)[1]
    return _hull(x * y for x in a for y in b)


def _nearest_zero(a: Interval) -> Expr:
    return apply("min", apply("max", a[0], 0), a[1])


def _power(base: Interval, exponent: Interval) -> Interval:
    """A power is monotone either side of a zero base, so its extremes are at the ends or at zero."""
    nearest_zero = _nearest_zero(base)
    whole = apply("eq", *exponent) * apply("eq", apply("floor", exponent[0]), exponent[0])
    lowest = apply("select", whole, base[0], nearest_zero)
    corners = _hull(apply("pow", x, y) for x in (lowest, nearest_zero, base[1]) for y in exponent)
    pole = apply("lt", exponent[0], 0) * apply("lt", base[0], 0) * apply("le", 0, base[1])
    # A negative base changes sign with each whole exponent.
    alternates = apply("lt", base[0], 0) * apply("lt", *exponent) if exponent[0] is not exponent[1] else ZERO
    return _either(pole + alternates, _EVERYTHING, corners)


def _wave(op: str, angle: Interval) -> Interval:
    def passes(phase: float) -> Expr:
        turns = [apply("floor", (end - phase) / math.tau) for end in angle]
        return is_false(apply("eq", *turns))

    crest = math.pi / 2 if op == "sin" else 0.0
    low, high = _hull(apply(op, end) for end in angle)
    return apply("select", passes(crest + math.pi), -1, low), apply("select", passes(crest), 1, high)
