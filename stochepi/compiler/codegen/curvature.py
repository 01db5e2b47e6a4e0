"""How a model's rates bend over a range of counts, which a leap must not pass over unseen."""

from itertools import compress, islice

from stochepi.compiler.codegen.assignments import RESULT, define_value
from stochepi.compiler.codegen.functions import largest, locator, unless_nan
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.stoichiometry import rates_with
from stochepi.compiler.native.ir import FLOAT, Module
from stochepi.expressions.intervals import bounds
from stochepi.expressions.sharp_parts import exponent, sharp_parts
from stochepi.expressions.tree import COMPARISONS, ONE, Expr, apply, contact, state, total, walk

_SHARE = Expr("share")
# Beyond this, an exponential is negligible or overwhelming.
_LARGEST_EXPONENT = 12
# An exponent that moves by this much counts as one bend.
_EXPONENT_PER_BEND = 4


def define_bends(module: Module, layout: Layout) -> None:
    """Kinks, steep curves, and the jumps that are not among `layout.steps`."""
    steps = set(layout.steps)
    differences = [node for node in walk(layout.rates) if node.op == "sub"]
    may_bend = rates_with(layout, [*sharp_parts(layout.rates), *differences])
    parts = [
        [part for part in sharp_parts([rate]) if part not in steps] + _humps(rate)
        for rate in compress(layout.rates, may_bend)
    ]
    sides = [list(dict.fromkeys(side for part in own if (side := _side(part)))) for own in parts]
    curves = [
        [exponent(part, _LARGEST_EXPONENT) / _EXPONENT_PER_BEND for part in own if not _side(part)]
        for own in parts
    ]
    every = [side for own in sides for side in own]
    module.constant("BENDS", len(every))
    _define_widest(module, layout, "bends_in_rates", [every])
    steep = [own + more for own, more in zip(sides, curves, strict=True) if len(own) > 1 or more]
    module.constant("STEEP_RATES", len(steep))
    _define_widest(module, layout, "bends_in_one_rate", steep)


def _humps(rate: Expr) -> list[Expr]:
    """Products of two differences of the same counts, such as (R - 500)^2, as powers."""
    products = [node for node in walk([rate]) if node.op == "mul"]
    return [Expr("pow", (node, ONE)) for node in products if set.intersection(*map(_subtracted, node.args))]


def _subtracted(expr: Expr) -> set[Expr]:
    """The counts and contacts that are part of a difference."""
    nodes = walk([expr], lambda node: node.op in COMPARISONS)
    differences = [node for node in nodes if node.op == "sub"]
    return {leaf for leaf in walk(differences) if leaf.op in ("state", "contact")}


def _side(part: Expr) -> Expr | None:
    """A whole number that changes where `part` has a kink or a jump."""
    if part.op in ("min", "max", "abs"):
        return apply("lt", part.args[0], 0 if part.op == "abs" else part.args[1])
    return part if part.op in (*COMPARISONS, "floor") else None


def _define_widest(module: Module, layout: Layout, name: str, groups: list[list[Expr]]) -> None:
    """The most, in any group, by which its members can move in all."""
    function = module.define(FLOAT, name, "ptr %below, ptr %above, ptr %contact, ptr %c, double %share")
    ranges = {state(i): (Expr("below", value=i), Expr("above", value=i)) for i in range(layout.states)}
    for term in map(contact, layout.structure.contacts):
        ranges[term] = term * (ONE - _SHARE), term * (ONE + _SHARE)
    found = iter(bounds([member for group in groups for member in group], ranges | layout.ranges))
    widths = [total(high - low for low, high in islice(found, len(group))) for group in groups]
    define_value(function, locator(layout), [[(RESULT, largest(unless_nan(width, 0) for width in widths))]])
