"""Rounding the counts that an event sets, so that what conserves people before rounding does so after."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import warn
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import Expr, apply, state, substitute, total, walk
from stochepi.model.events import Event

# Up to this many linked counts, every subset is tried for one that conserves people.
_MOST_SEARCHED = 12
# The share of the people asked for that rounding may add or lose in silence.
_NEGLIGIBLE = 0.1


def whole_formulas(event: Event, hosts: Collection[int]) -> list[Expr]:
    """The event's `formulas` in whole people; then how far it asks counts to change, and how far they do.

    Each count goes to the nearest whole number, unless that would change a sum that the event keeps.
    """
    settings = event.compartments
    counts = {index: apply("floor", value + 0.5) for index, value in settings.items()}
    fractional = {
        i for i, value in settings.items() if not (value.op == "const" and value.value.is_integer())
    }
    left, groups = dict(settings), list[list[int]]()
    # Hosts come first, so that a counter that copies a change cannot stand in for the people.
    for among in (hosts, settings) if len(fractional) > 1 else ():
        groups += _cancelling({index: value for index, value in left.items() if index in among})
        left = {index: value for index, value in left.items() if not any(index in group for group in groups)}
    # Other counts may keep their sum in the state that the event meets.
    for group in [*groups, [index for index in left if index in hosts]]:
        if len(fractional.intersection(group)) > 1:
            counts |= _largest_remainders({index: settings[index] for index in group}, counts)
    asked, made = (total(apply("abs", x - state(i)) for i, x in new.items()) for new in (settings, counts))
    moves = tuple(move._replace(amount=move.rounded or move.amount) for move in event.moves)
    return [*replace(event, compartments=counts, moves=moves).formulas, asked, made]


def _largest_remainders(values: Mapping[int, Expr], nearest: Mapping[int, Expr]) -> dict[int, Expr]:
    """Round down, and give those left over to the largest remainders; in a tie, to the one that gains."""
    before = total(map(state, values))
    keeps_sum = apply("le", apply("abs", total(values.values()) - before), before * 1e-14 + 1e-6)
    floors = {index: apply("floor", value) for index, value in values.items()}
    left_over = before - total(floors.values())
    claims = {i: value - floors[i] + apply("lt", state(i), value) * 1e-6 for i, value in values.items()}
    counts = {}
    for index in values:
        others = [other for other in values if other != index]
        ahead = total(
            apply("le" if other < index else "lt", claims[index], claims[other]) for other in others
        )
        counts[index] = apply(
            "select", keeps_sum, floors[index] + apply("lt", ahead, left_over), nearest[index]
        )
    return counts


def _cancelling(settings: Mapping[int, Expr]) -> list[list[int]]:
    """The smallest sets of compartments whose changes cancel in any state."""
    if len(settings) < 2:
        return []
    indices, changes = list(settings), _probe([value - state(i) for i, value in settings.items()])

    def cancel(members: Collection[int]) -> bool:
        rows = changes[list(members)]
        return bool((np.abs(rows.sum(axis=0)) <= 1e-9 * np.abs(rows).sum(axis=0)).all())

    groups: list[list[int]] = []
    for linked in _linked(changes):
        for size in range(2, len(linked) + 1) if len(linked) <= _MOST_SEARCHED else [len(linked)]:
            for members in combinations(linked, size):
                if set(members) <= set(linked) and cancel(members):
                    groups.append(list(members))
                    linked = [member for member in linked if member not in members]
    return [[indices[member] for member in group] for group in groups]


def _probe(changes: list[Expr]) -> FloatArray:
    """Over (change, probe), at random states and parameters."""
    random, probes = np.random.default_rng(0), 2 * len(changes) + 8
    unknowns = [node for node in walk(changes, lambda node: node.op == "cell") if node.op != "const"]
    unknowns = [node for node in unknowns if node.op == "cell" or not node.args]
    leaves = [Expr("unknown", value=k) for k in range(len(unknowns))]
    bindings = {
        leaf: random.uniform(0.05, 0.95, probes) * 10 ** (random.uniform(0, 4, probes) * (node.op == "state"))
        for leaf, node in zip(leaves, unknowns, strict=True)
    }
    values = Evaluator(substitute(changes, dict(zip(unknowns, leaves, strict=True))))(bindings)
    table = np.array([np.broadcast_to(value, probes) for value in values])
    return table[:, np.isfinite(table).all(axis=0)]


def _linked(changes: FloatArray) -> list[list[int]]:
    """The sets of changes that depend on one another: the blocks of the projection onto their null space."""
    from scipy.linalg import null_space
    from scipy.sparse.csgraph import connected_components

    if not changes.size:
        return []
    basis = null_space((changes / np.maximum(np.abs(changes).max(axis=0), 1e-300)).T, rcond=1e-10)
    count, blocks = connected_components(np.abs(basis @ basis.T) > 1e-8, directed=False)
    return [np.flatnonzero(blocks == block).tolist() for block in range(count)]


def warn_of_rounding(events: Sequence[Event], changes: FloatArray) -> None:
    """Given each event's changes, asked and made, in all. The message has no figures, so it shows once."""
    for event, (asked, made) in zip(events, changes.tolist(), strict=False):
        if abs(made - asked) > _NEGLIGIBLE * asked + 1e-6:
            how = "more" if made > asked else "fewer"
            warn(
                f"Rounding to whole people makes the event {event.name!r} move {how} than its set asks for, "
                "by over a tenth. Among small counts use a move, which is right on average: "
                'move = ["S -> V : chance(0.1)"].'
            )
