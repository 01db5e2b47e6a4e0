"""Flows that do not slow down as their source empties, and so must be stopped when it is empty.

The hard case is a share, such as `doses * S / (S + R)`. Its *pool*, S + R, runs out in a finite time, and the
share is then 0/0. A stochastic run goes on serving whoever arrives, for as long as the doses keep up. So once
the pool is down to a trace, each member counts in the share by its mode, the chance that it is not empty, and
the whole flow is multiplied by the chance that the pool is not empty.
"""

from functools import reduce
from math import inf

import numpy as np
from numpy.typing import NDArray

from stochepi.expressions.algebra import affine_parts, is_affine
from stochepi.expressions.tree import ONE, SIZE0, ZERO, Expr, apply, leaves, state, substitute, total, walk
from stochepi.meanfield.modes import Modes, either, summands
from stochepi.model.vanishing_rates import provably_vanishes

# A pool is down to a trace at 1e-7 of the population, and at most a hundredth of a person.
_TRACE = apply("min", apply("select", SIZE0, SIZE0, 1) * 1e-7, 1e-2)
# A constant this small is added to a denominator only to avoid 0/0.
_NEGLIGIBLE = 1e-8


def stopping(rate: Expr, needs: NDArray[np.int32], change: NDArray[np.int32], modes: Modes) -> Expr:
    """A rate whose comparisons are already modes, made to stop when any of its sources is empty."""
    for index in np.flatnonzero(needs).tolist():
        source = state(index)
        shared = _as_share(rate, index, change, modes)
        if shared is not None:
            rate = shared
        elif not _vanishes(rate, index, modes) or _saturates(rate, index):
            guard = modes.guard(source)
            rate = _given_occupied(rate, source, modes) * guard
    return rate


def is_flat(rate: Expr, source: int) -> bool:
    return _order(rate, [source]) <= 0


def _given_occupied(rate: Expr, source: Expr, modes: Modes) -> Expr:
    sides = {modes.sides.get((ZERO, source)): ONE, modes.sides.get((source, ZERO)): ZERO}
    return substitute([rate], {switch: side for switch, side in sides.items() if switch})[0]


def _vanishes(rate: Expr, index: int, modes: Modes) -> bool:
    if provably_vanishes(rate, index, 1) or _order(rate, [index]) > 0:
        return True
    # As it does if it holds a test of the source, such as S > 0 or S >= 2.
    source = state(index)
    empty = {
        switch: ZERO if high is source else ONE
        for (low, high), switch in modes.sides.items()
        if source in (low, high) and (high if low is source else low).op == "const"
    }
    return substitute([rate], empty)[0] is ZERO


def _order(expr: Expr, members: list[int]) -> float:
    """A power p such that `expr` shrinks at least as x^p when the members are scaled by a small x."""
    orders: dict[Expr, float] = {}
    for node in walk([expr], lambda node: node.kinds.isdisjoint({"state", "contact"})):
        inner = [orders.get(arg, 0.0) for arg in node.args]
        found = inf if node is ZERO else 0.0
        if node.op == "state":
            found = float(node.value in members)
        elif node.op == "max" and ZERO in node.args and _is_excess(excess := node.args[node.args[0] is ZERO]):
            found = orders[excess.args[0]]
        elif node.op in ("add", "sub", "max", "neg", "abs"):
            found = min(inner)
        elif node.op == "min":
            found = max(inner)
        elif node.op == "select":
            found = min(inner[1:])
        elif node.op == "mul":
            found = sum(inner)
        elif node.op in ("div", "inverse"):
            found = sum(inner[:-1]) - inner[-1]
        elif node.op == "sqrt":
            found = inner[0] / 2
        elif node.op == "pow":
            found = inner[0] * (node.args[1].value if node.args[1].op == "const" else 1)
        orders[node] = found
    return orders[expr]


def _is_excess(expr: Expr) -> bool:
    """Whether `expr` is an amount less a capacity, such as H - beds. A capacity is taken to be 0 or more."""
    if expr.op != "sub" or "state" not in expr.args[0].kinds:
        return False
    return all(
        node.op in ("parameter", "size0", "mul", "div") or (node.op == "const" and node.value >= 0)
        for node in walk(expr.args[1:])
    )


def _denominators(rate: Expr, index: int) -> list[Expr]:
    """Those that hold the source."""
    found = [node.args[-1] for node in walk([rate]) if node.op in ("div", "inverse")]
    return [each for each in found if index in leaves([each], "state")]


def _split(denominator: Expr) -> tuple[Expr, Expr]:
    """The part that is made of compartments, and the part that keeps it from being zero."""
    terms = denominator.args if denominator.op == "max" else summands(denominator)
    offset = total(term for term in terms if "state" not in term.kinds)
    if offset is ZERO:
        return denominator, ZERO
    return total(term for term in terms if "state" in term.kinds), offset


def _is_flat_in_pool(rate: Expr, denominator: Expr, pool: Expr) -> bool:
    return _order(substitute([rate], {denominator: pool})[0], leaves([pool], "state")) <= 0


def _saturates(rate: Expr, index: int) -> bool:
    """As `S / (K + S)` does. If K is small, a step can pass through zero to where the rate is flat again."""
    return any(
        offset is not ZERO
        and not (offset.op == "const" and offset.value >= 1)
        and _is_flat_in_pool(rate, each, pool)
        for each in _denominators(rate, index)
        for pool, offset in [_split(each)]
    )


def _as_share(rate: Expr, index: int, change: NDArray[np.int32], modes: Modes) -> Expr | None:
    for denominator in _denominators(rate, index):
        pool, offset = _split(denominator)
        members = leaves([pool], "state")
        if offset.op != "const" or offset.value > _NEGLIGIBLE or max(members) >= len(change):
            continue
        if (
            change[members].sum() < 0
            and _order(pool, members) > 0
            and _is_flat_in_pool(rate, denominator, pool)
        ):
            return _share(substitute([rate], {denominator: pool})[0], state(index), pool, modes)
    return None


def _share(rate: Expr, source: Expr, pool: Expr, modes: Modes) -> Expr:
    members = sorted(leaves([pool], "state"))
    weights = affine_parts(pool, "state")[1] if is_affine(pool, "state") else dict.fromkeys(members, ONE)
    size = total(weights[i] * state(i) for i in members)
    chances = {i: modes.above(ZERO, state(i)) for i in members}
    occupied = reduce(either, (apply("lt", ZERO, weights[i]) * chances[i] for i in members))
    rate = _given_occupied(rate, source, modes)
    # The two forms meet where the pool is a trace.
    counted = {state(i): state(i) + (_TRACE - size) * chances[i] for i in members}
    scarce = apply("select", occupied, occupied * substitute([rate], counted)[0], 0)
    return apply("select", modes.above(_TRACE, size), rate, scarce)
