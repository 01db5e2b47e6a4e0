"""Finding a brief rise or fall, in a rate or an event's condition, that a long step has passed over.

A solver sees the rates only at a few points of each step. Interval bounds show the steps in which a kink, a
jump or a steep function could have done something between those points. Such steps are cut into pieces until
each piece is plain. If the samples then rise and fall, the solver is sent back to stop at the turn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from deterministic.integration import Step
from deterministic.system import Array
from deterministic.trajectory import Trajectory
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.features import KINKS, exponent, is_linear, sharp_parts
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import TIME, ZERO, Expr, apply, substitute, total, walk

# From times, and the states at them, a value for every leaf.
Binder = Callable[[Array, Array], dict[Expr, Any]]

_ENDS_AND_MIDDLE = np.array([0.0, 0.5, 1.0])
# Uneven, so that the pieces do not keep time with a wave.
_CUTS = np.array([0, 0.13, 0.247, 0.382, 0.5, 0.618, 0.764, 0.87, 1])
_DEEPEST = 10
_MOST_PIECES, _MOST_VALUES = 1_000, 200_000
# A smaller rise and fall, as a share of the largest value in the step, is left to the solver's error control.
_SLIGHT = 1e-3
# Beyond this, an exponential is negligible or overwhelming.
_LARGEST_EXPONENT = 40


def magnitude(expr: Expr) -> Expr:
    """The sum of the sizes of the terms of `expr`, to which its rounding error is proportional."""
    sums = ("add", "sub", "neg")
    return total(
        apply("abs", node) for node in walk([expr], lambda n: n.op not in sums) if node.op not in sums
    )


class BriefChanges:
    """The sharp parts of some expressions. The `margins` among them are also watched for changes of sign."""

    def __init__(self, roots: Sequence[Expr], margins: Sequence[Expr], tables: Sequence[Any]) -> None:
        signs = [apply("lt", ZERO, margin) for margin in margins if not is_linear(margin)]
        parts = sharp_parts([*roots, *signs])
        self.exist = bool(parts)
        watched = set(parts)
        for node in walk([*roots, *signs]):
            if not watched.isdisjoint(node.args):
                watched.add(node)
        self._watch = Evaluator(watched, tables)
        # Interval bounds take an inverse to be that of a count of 1 or more, so these are sampled instead.
        moving = [node for node in walk(parts) if node.op in ("state", "contact", "inverse") or node is TIME]
        self._sample = Evaluator(moving, tables)
        self._ends = [
            [Expr(end, value=k) for k in range(len(moving))] for end in ("low", "high", "first", "last")
        ]
        self._gauges: list[Expr] = []
        self._activity = Evaluator([self._measure(parts, moving)], tables)
        self._read_gauges = Evaluator(self._gauges, tables)

    def _measure(self, parts: list[Expr], moving: list[Expr]) -> Expr:
        """How much may happen within a piece. A single kink that shows at the piece's ends counts 1.

        Each part also gets a gauge, which moves by more than 1 if something does happen.
        """
        low, high, first, last = self._ends
        ranges = dict(zip(moving, zip(low, high, strict=True), strict=True))

        def at(ends: list[Expr], expr: Expr) -> Expr:
            return substitute([expr], dict(zip(moving, ends, strict=True)))[0]

        activity, kinks = ZERO, set[Expr]()
        for part in parts:
            a, b = part.args[0], part.args[-1]
            if part.op in KINKS:
                margin = a if part.op == "abs" or b is ZERO else b if a is ZERO else a - b
                if {margin, b - a} & kinks:
                    continue
                kinks.add(margin)
                noise = magnitude(margin) * 1e-7 + 1e-10
                (least, most), band = bounds([margin], ranges)[0], at(last, noise)
                shows = apply("lt", at(first, margin) * at(last, margin), 0)
                activity += apply("lt", least, -band) * apply("lt", band, most) * (-shows + 2)
                self._gauges.append(apply("lt", noise, margin) - apply("lt", margin, -noise))
            elif part.op == "floor":
                least, most = bounds([part], ranges)[0]
                activity += (most - least) * 2 - apply("abs", at(last, part) - at(first, part))
                self._gauges.append(part * 2)
            else:
                least, most = bounds([exponent(part, _LARGEST_EXPONENT)], ranges)[0]
                activity += most - least
                self._gauges.append(exponent(part, _LARGEST_EXPONENT))
        return activity

    def _are_active(self, bind: Binder, path: Trajectory, starts: Array, ends: Array) -> Any:
        times = (starts[:, None] + (ends - starts)[:, None] * _ENDS_AND_MIDDLE).ravel()
        bindings = bind(times, path.at(times))
        for k, values in enumerate(self._sample(bindings)):
            if np.ndim(values) < 2:
                values = np.broadcast_to(values, (len(times), np.size(values)))
            first, middle, last = values[0::3], values[1::3], values[2::3]
            bend = np.abs(middle - (first + last) / 2)
            # A parabola that turns within the piece passes its ends by no more than its bend.
            bend *= np.abs(last - first) < 4 * bend
            found = np.minimum(first, last) - bend, np.maximum(first, last) + bend, first, last
            bindings |= {leaves[k]: value for leaves, value in zip(self._ends, found, strict=True)}
        activity = self._activity(bindings)[0] + np.zeros((len(starts), 1))
        return (activity > 1.5).any(axis=1)

    def overlooked(self, bind: Binder, steps: Sequence[Step], shortest: float) -> float | None:
        """A time, within the first step that holds a turn, at which the solver should have stopped."""
        path, ends = Trajectory(steps), np.array([step.end for step in steps])
        active = self._are_active(bind, path, path.starts, ends) & (ends - path.starts > shortest)
        for step in (steps[index] for index in np.flatnonzero(active).tolist()):
            path = Trajectory([step])
            times = self._refined(bind, path, step)
            bindings = bind(times, path.at(times))
            # Bounds can be wide where nothing happens, and rounding must not be taken for a turn there.
            has_happened = any((np.ptp(gauge, axis=0) > 1).any() for gauge in self._read_gauges(bindings))
            if has_happened and (turn := _first_turn(self._watch(bindings))) is not None:
                return float(times[turn])
        return None

    def _refined(self, bind: Binder, path: Trajectory, step: Step) -> Array:
        starts, ends = np.array([step.start]), np.array([step.end])
        found, room = [starts, ends], min(_MOST_PIECES, max(_MOST_VALUES // len(step.first), 30))
        for _ in range(_DEEPEST):
            cuts = starts[:, None] + (ends - starts)[:, None] * _CUTS
            found.append(cuts[:, 1:-1].ravel())
            starts, ends = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
            room -= len(starts)
            active = self._are_active(bind, path, starts, ends) if room > 0 else []
            starts, ends = starts[active][: room // 8], ends[active][: room // 8]
            if not len(starts):
                break
        return np.unique(np.concatenate(found))


def _first_turn(watched: list[Any]) -> int | None:
    """Of samples over (time, place), the earliest that is an expression's most marked peak or trough."""
    values = np.concatenate([x for x in watched if np.ndim(x) == 2], axis=1)
    values = np.concatenate([values, -values], axis=1)
    before, after = np.fmin.accumulate(values), np.fmin.accumulate(values[::-1])[::-1]
    rise = np.nan_to_num(values - np.maximum(before, after), posinf=0)
    marked = rise.max(axis=0) > _SLIGHT * np.abs(values).max(axis=0)
    return int(rise.argmax(axis=0)[marked].min()) if marked.any() else None
