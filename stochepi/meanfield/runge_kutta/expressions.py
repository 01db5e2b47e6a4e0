"""A structure's rates and events, rewritten as trees that need nothing but the kernel's operations."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import reduce

from stochepi import limits
from stochepi.expressions.sharp_parts import exponent, is_linear, may_be_brief, sharp_parts
from stochepi.expressions.tree import (
    ONE,
    SIZE0,
    ZERO,
    Expr,
    apply,
    contact,
    leaf_masks,
    leaves,
    parameter,
    rebuild,
    rewrite,
    state,
    substitute,
    total,
    walk,
)
from stochepi.meanfield.margins import state_tests
from stochepi.model.events import Event, Move
from stochepi.problem import Structure
from stochepi.problem.mixing import through_layers
from stochepi.problem.pooled_moves import pools
from stochepi.problem.recording import SEEDED

# What the population supplies: the weight of a node's own people in its contacts, and the most for its scale.
OWN_EXPOSURE, LARGEST_SCALE = Expr("own exposure"), Expr("largest scale")
# 1 in the nodes where the event that is firing acts.
ACTING = Expr("acting")
# The matrices of a metapopulation. Under migration the first gives the arrivals instead.
EXPOSURE, PRESENCE = range(2)
MOVING = frozenset({"state", "time"})
_KINKS = ("min", "max", "abs")
# Beyond this, an exponential is negligible or overwhelming.
_LARGEST_EXPONENT = 40


def sign(index: int) -> Expr:
    """Of a margin, at the start of the stretch."""
    return Expr("sign", value=index)


def mix(matrix: int, expr: Expr) -> Expr:
    return Expr("mix", (expr,), matrix)


def while_occupied(rates: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The rates for as long as no test such as `S > 0` fails, and those tests."""
    tests = [
        node
        for node in walk(rates)
        if node.op == "lt" and node.args[0] is ZERO and node.args[1].op == "state"
    ]
    return substitute(rates, dict.fromkeys(tests, ONE)) if tests else list(rates), tests


def are_plain_rates(rates: Sequence[Expr]) -> bool:
    """Whether all that is sharp happens where a linear function of the state passes a level.

    A rate may have any number of such kinks, or else one exponential or steep power that is free of t.
    """
    parts = sharp_parts(rates)
    others = [part for part in parts if part.op not in _KINKS or not _is_plain_margin(_kink_margin(part))]
    if any("contact" in part.kinds for part in parts):
        return False
    if any("time" in part.kinds or may_be_brief(part) for part in others):
        return False
    if not others:
        return True
    masks = leaf_masks(rates, {part: 1 << k for k, part in enumerate(dict.fromkeys([*others, *parts]))})
    return all(masks[rate].bit_count() == 1 for rate in rates if masks[rate] % (1 << len(others)))


def is_plain_condition(condition: Expr) -> bool:
    """Whether it compares only linear functions of the state, and none for equality."""
    tests = state_tests([condition])
    return all(test.op != "eq" and _is_plain_margin(test.args[1] - test.args[0]) for test in tests)


def passed_instant(condition: Expr, event: int) -> tuple[Expr, dict[Expr, Expr]]:
    """Whether a condition had another value for an instant since its last test, and the signs to keep.

    `I >= a and I <= b` does where a equals b: its margins were zero together, though no stop sees that.
    """
    tests = state_tests([condition])
    if len(tests) < 2:
        return ZERO, {}
    signs, before, between = {}, {}, {}
    for k, test in enumerate(tests):
        (a, b), last = test.args, Expr("last sign", value=(event, k))
        signs[last] = now = apply("lt", a, b) - apply("lt", b, a)
        before[test] = apply(test.op, ZERO, last)
        between[test] = apply(test.op, ZERO, apply("select", apply("lt", last * now, ZERO), ZERO, now))
    earlier, passing = (substitute([condition], values)[0] for values in (before, between))
    return (passing - earlier) * (passing - condition), signs


def doubtful_divisors(margins: Sequence[Expr]) -> list[Expr]:
    """Those that might pass through zero, where a margin could change its sign twice between two samples."""
    divisors = [node.args[-1] for node in walk(margins) if node.op in ("div", "inverse")]
    return [
        divisor
        for divisor in dict.fromkeys(divisors)
        if "state" in divisor.kinds and any(x.op not in ("add", "total", "state") for x in walk([divisor]))
    ]


def _is_plain_margin(margin: Expr) -> bool:
    return not sharp_parts([margin]) and is_linear(margin)


def _kink_margin(kink: Expr) -> Expr:
    return kink.args[0] if kink.op == "abs" else kink.args[1] - kink.args[0]


def without_kinks(rates: Sequence[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The rates with each kink held on the side that a margin's sign gives, and those margins.

    An exponential has margins too, so that no step passes over the range in which it counts.
    """
    margins: dict[Expr, int] = {}
    sides = {}
    for part in sharp_parts(rates):
        a, b = part.args[0], part.args[-1]
        if part.op in _KINKS:
            side = sign(margins.setdefault(_kink_margin(part), len(margins)))
            above, below = {"min": (a, b), "max": (b, a), "abs": (a, -a)}[part.op]
            # On the kink no side is held: the wrong one, however briefly, could seed an empty compartment.
            sides[part] = apply("select", side, apply("select", apply("lt", ZERO, side), above, below), part)
        else:
            for level in (-_LARGEST_EXPONENT, _LARGEST_EXPONENT):
                margins.setdefault(exponent(part, math.inf) - level, len(margins))
    return substitute(rates, sides) if sides else list(rates), list(margins)


def with_contacts(structure: Structure, roots: Sequence[Expr]) -> list[Expr]:
    """With contact() written out, as in `Contacts`."""
    if not any("contact" in root.kinds for root in roots):
        return list(roots)

    def present(amounts: Expr) -> Expr:
        return (
            amounts + structure.scale * mix(PRESENCE, amounts) if structure.kind == "commuting" else amounts
        )

    mixing, terms = structure.mixing, []
    is_living = structure.divides_by_hosts
    sizes = [total(map(state, x.hosts)) if is_living else x.share * SIZE0 for x in mixing.groups]
    for members, group in mixing.met:
        met = total(state(index) * weight for index, weight in members)
        share = present(met) * apply("inverse", present(sizes[group]))
        terms.append(OWN_EXPOSURE * share + structure.scale * mix(EXPOSURE, share))
    for first, size, layers in mixing.blocks:
        terms[first : first + size] = through_layers(layers, terms[first : first + size])
    return substitute(roots, dict(zip(map(contact, structure.contacts), terms, strict=True)))


def with_factors_gathered(rates: Sequence[Expr]) -> list[Expr]:
    """The factors of each product that hold still are made one, which is worked out once for a stretch."""
    split: dict[Expr, tuple[Expr, Expr]] = {}

    def whole(node: Expr) -> Expr:
        held, moving = split[node]
        return moving if held is ONE else held if moving is ONE else Expr("mul", (held, moving))

    for node in walk(rates, lambda node: node.kinds.isdisjoint(MOVING)):
        if node.kinds.isdisjoint(MOVING):
            split[node] = node, ONE
        elif node.op == "mul":
            (a, x), (b, y) = (split[arg] for arg in node.args)
            split[node] = _product(a, b), _product(x, y)
        elif node.op == "div":
            (a, x), (b, y) = (split[arg] for arg in node.args)
            split[node] = (a / b, x) if y is ONE else (a, x / whole(node.args[1]))
        else:
            split[node] = ONE, rebuild(node, map(whole, node.args))
    return list(map(whole, rates))


def _product(a: Expr, b: Expr) -> Expr:
    return b if a is ONE else a if b is ONE else Expr("mul", (a, b))


def on_totals(expr: Expr) -> Expr:
    """With the amounts and N0 of the whole population."""
    return rewrite([expr], lambda x: Expr("total", (x,)) if x.op in ("state", "size0") else x)[0]


def all_hold(conditions: Iterable[Expr]) -> Expr:
    return reduce(_product, conditions, ONE)


def _moved(whole: Move, parts: Sequence[Move], new: Mapping[Expr, Expr]) -> list[Expr]:
    """How many each part of a move takes, once the compartments have their `new` counts."""
    present = [new.get(x := state(part.source), x) for part in parts if part.source is not None]
    if not whole.parts:
        most = [whole.amount * x if whole.by_chance else apply("min", whole.amount, x) for x in present]
        return most or [whole.amount]
    weights = present or [part.amount for part in parts]
    each = whole.amount / total(weights)
    return [weight * (apply("min", each, ONE) if present else each) for weight in weights]


def effect(structure: Structure, event: Event) -> tuple[dict[Expr, Expr], Expr]:
    """As `apply_event`: the new value of each leaf that an event changes, and whether all is valid."""

    def within(value: Expr, most: float) -> Expr:
        return _product(apply("le", ZERO, value), apply("le", value, most))

    new = {state(index): value for index, value in event.compartments.items()}
    cases = set(map(state, structure.cases if structure.tracks_seeding else ()))
    checks = [within(value, 1e290) for value in new.values()]
    brought = apply("max", total(new[x] - x for x in new if x in cases), ZERO)
    for first, places in pools(event.moves):
        whole, parts = event.moves[first], [event.moves[place] for place in places]
        checks.append(within(whole.amount, 1 if whole.by_chance else limits.COUNT))
        for move, moved in zip(parts, _moved(whole, parts, new), strict=True):
            source, target = (None if end is None else state(end) for end in (move.source, move.target))
            if source is not None:
                new[source] = new.get(source, source) - moved
            if target is not None:
                new[target] = new.get(target, target) + moved
            if target in cases and source not in cases:
                brought += moved
    settings = {parameter(name): value for name, value in event.parameters.items()}
    for requirement in structure.resolution.requirements:
        if not event.parameters.keys().isdisjoint(leaves([requirement], "parameter")):
            checks.append(apply("lt", ZERO, apply("abs", substitute([requirement], settings)[0])))
    if brought is not ZERO:
        settings[parameter(SEEDED)] = parameter(SEEDED) + brought
    stores = {leaf: Expr("select", (ACTING, value, leaf)) for leaf, value in (new | settings).items()}
    return stores, apply("select", ACTING, all_hold(checks), ONE)
