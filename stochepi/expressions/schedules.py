"""Everything that jumps or kinks in time, reduced to one form: switches that hold between breakpoints."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from stochepi import limits
from stochepi.arrays import BoolArray, FloatArray
from stochepi.errors import StochepiError
from stochepi.expressions import ties
from stochepi.expressions.evaluation import TABLE_SLOPE, TABLE_TIME, TABLE_VALUE, Evaluator, lookup_column
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import (
    COMPARISONS,
    EPOCH,
    ONE,
    TIME,
    ZERO,
    Expr,
    apply,
    rewrite,
    substitute,
    walk,
)

_SWITCHES = COMPARISONS | {"floor", "row"}
_SIDED = COMPARISONS | {"min", "max", "abs"}
# Stretches tested at once. Each part of a formula holds a value for each.
_BLOCK = 4096
UNRESOLVED_SWITCH = (
    "A condition on t switches too often, or stays too close to switching, for its jumps to be located. "
    "Simplify it, or shorten the horizon."
)


def step(start: Expr) -> Expr:
    return apply("le", start, TIME)


def ramp(start: Expr, end: Expr) -> Expr:
    return apply("select", step(end), 1, apply("select", step(start), (TIME - start) / (end - start), 0))


def pulse(on: Expr, off: Expr) -> Expr:
    begun, ended = apply("floor", TIME / (on + off)), apply("floor", (TIME - on) / (on + off))
    return apply("lt", ended, begun)


def lookup(table: int, interpolate: bool) -> Expr:
    return value_in(table, Expr("row", (TIME,), table), interpolate)


def value_in(table: int, row: Expr, interpolate: bool) -> Expr:
    time, value, slope = (Expr("cell", (row,), (table, c)) for c in (TABLE_TIME, TABLE_VALUE, TABLE_SLOPE))
    return value + slope * (TIME - time) if interpolate else value


def freeze(roots: Iterable[Expr]) -> tuple[list[Expr], list[Expr]]:
    """The roots with every switch reading EPOCH instead of TIME, and the switches themselves."""
    switches: dict[Expr, None] = {}

    def hold(switch: Expr) -> Expr:
        switches[switch] = None
        return substitute([switch], {TIME: EPOCH})[0]

    def rule(node: Expr) -> Expr:
        if "time" not in node.kinds or node.kinds & {"state", "contact"} or not node.args:
            return node
        a, b = node.args[0], node.args[-1]
        if node.op in _SIDED and ties.may_tie(node):
            if node.op == "eq":
                return hold(ties.comparison("le", a, b)) * hold(ties.comparison("le", b, a))
            if node.op in COMPARISONS:
                return hold(ties.comparison(node.op, a, b))
            # The kinks are breakpoints, but no side is chosen: in a tie it could be the wrong one by a bit.
            hold(ties.order(a, ZERO if node.op == "abs" else b))
            return node
        if node.op in ("min", "max"):
            if_below, otherwise = (a, b) if node.op == "min" else (b, a)
            # Neither comparison holds if one side is NaN, and the sum passes that on.
            unless_below = apply("select", hold(apply("le", b, a)), otherwise, a + b)
            return apply("select", hold(apply("lt", a, b)), if_below, unless_below)
        if node.op == "abs":
            return apply("select", hold(apply("lt", a, 0)), -a, a)
        return hold(node) if node.op in _SWITCHES else node

    return rewrite(ties.without_margins(roots), rule), list(switches)


def steady(switches: Sequence[Expr]) -> Expr:
    """1 if no switch can change from EPOCH to TIME, both included."""
    result = ONE
    tied = dict.fromkeys(s for s in switches if s.op not in ("floor", "row") and ties.may_tie(s))
    for switch in tied:
        result *= apply("lt", 0, ties.steady(switch))
    others = [switch for switch in switches if switch not in tied]
    at_epoch = substitute(others, {TIME: EPOCH})
    for now, ends in zip(at_epoch, bounds(others, {TIME: (EPOCH, TIME)}), strict=True):
        # Bounds pass over times at which a function is undefined, and the epoch may be one.
        low, high = apply("min", now, ends[0]), apply("max", now, ends[1])
        # "Not below" rather than "equal", so that a NaN is left to be reported as the rate it spoils.
        result *= ONE - apply("lt", low, high)
    return result


def _is_dated(switch: Expr) -> bool:
    """Whether a switch is a table's row or compares t with a number, so that its times need no search."""
    others = [arg.op for arg in switch.args if arg is not TIME]
    return others == [] if switch.op == "row" else switch.op in COMPARISONS and others == ["const"]


def with_inner(some: Sequence[Expr], switches: Sequence[Expr]) -> list[Expr]:
    """`some` of the switches, with the others that they read. Without those, `steady` proves nothing."""
    parts = set(walk(switch for switch in some if "epoch" in switch.kinds))
    frozen = substitute(switches, {TIME: EPOCH}) if parts else ()
    return list(
        dict.fromkeys([*some, *(x for x, held in zip(switches, frozen, strict=False) if held in parts)])
    )


def _dates(switch: Expr, tables: Sequence[FloatArray]) -> FloatArray:
    if switch.op == "row":
        return lookup_column(switch, tables)
    at = np.array([switch.args[switch.args[0] is TIME].value])
    if switch.op == "eq":
        return np.concatenate([at, np.nextafter(at, np.inf)])
    return at if (switch.op == "le") == (switch.args[1] is TIME) else np.nextafter(at, np.inf)


def breakpoints(
    switches: Sequence[Expr],
    tables: Sequence[FloatArray],
    bindings: Mapping[Expr, ArrayLike],
    start: float,
    end: float,
) -> FloatArray:
    """Each first time in (start, end] at which a switch has a new value, to the last bit.

    Values in `bindings` are numbers or one-dimensional, such as a value for each node.
    """
    found = [_dates(switch, tables) for switch in switches if _is_dated(switch)]
    if others := with_inner([switch for switch in switches if not _is_dated(switch)], switches):
        found.append(_by_bisection(Evaluator([steady(others)], tables), bindings, start, end))
    times = np.unique(np.concatenate([np.empty(0), *found]))
    return times[(times > start) & (times <= end)]


def _by_bisection(
    is_steady: Evaluator, bindings: Mapping[Expr, ArrayLike], start: float, end: float
) -> FloatArray:
    def doubts(low: FloatArray, high: FloatArray) -> BoolArray:
        verdict = is_steady({**bindings, EPOCH: low[:, None], TIME: high[:, None]})[0]
        return np.asarray(~np.all(verdict * np.ones((len(low), 1)), axis=1))

    low, high = np.array([float(start)]), np.array([float(end)])
    found = [np.empty(0)]
    while len(low):
        blocks = range(0, len(low), _BLOCK)
        doubtful = np.concatenate([doubts(low[k : k + _BLOCK], high[k : k + _BLOCK]) for k in blocks])
        low, high = low[doubtful], high[doubtful]
        if len(low) > limits.BREAKPOINTS:
            raise StochepiError(UNRESOLVED_SWITCH)
        middle = low + (high - low) / 2
        located = (middle <= low) | (middle >= high)
        found.append(high[located])
        low, middle, high = low[~located], middle[~located], high[~located]
        low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
    return np.concatenate(found)
