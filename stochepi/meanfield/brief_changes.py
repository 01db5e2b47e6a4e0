"""Finding a brief rise or fall, in a rate or an event's condition, that a long step has passed over.

A solver sees the rates only at a few points of each step. Interval bounds show the steps in which a kink, a
jump or a steep function could have done something between those points. Such steps are subdivided until
each interval is plain. If the samples then rise and fall, the solver is sent back to stop at the turn.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from deterministic.stepper import Step
from deterministic.system import Array, Mask
from deterministic.trajectory import Trajectory
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.intervals import bounds
from stochepi.expressions.sharp_parts import KINKS, exponent, is_linear, sharp_parts
from stochepi.expressions.tree import TIME, ZERO, Expr, apply, substitute, walk
from stochepi.meanfield.field import MeanField, field_of, summed_over_nodes
from stochepi.meanfield.margins import magnitude, state_tests
from stochepi.problem.problem import Bindings

# From times, and the states at them, a value for every leaf.
Binder = Callable[[Array, Array], Bindings]

_ENDS_AND_MIDDLE = np.array([0.0, 0.5, 1.0])
# Uneven, so that the intervals do not keep time with a wave.
_CUTS = np.array([0, 0.13, 0.247, 0.382, 0.5, 0.618, 0.764, 0.87, 1])
_DEEPEST = 10
_MOST_INTERVALS, _MOST_VALUES = 1_000, 200_000
# A smaller rise and fall, as a share of the largest value in the step, is left to the solver's error control.
_SLIGHT = 1e-3
# Beyond this, an exponential is negligible or overwhelming.
_LARGEST_EXPONENT = 40


class BriefChanges:
    """The sharp parts of some expressions. The `margins` among them are also watched for changes of sign."""

    def __init__(self, roots: Sequence[Expr], margins: Sequence[Expr], tables: Sequence[Array]) -> None:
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
        self._indicators: list[Expr] = []
        self._activity = Evaluator([self._measure(parts, moving)], tables)
        self._read_indicators = Evaluator(self._indicators, tables)

    def _measure(self, parts: list[Expr], moving: list[Expr]) -> Expr:
        """How much may happen within an interval. A single kink that shows at the interval's ends counts 1.

        Each part also gets an indicator, which moves by more than 1 if something does happen.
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
                self._indicators.append(apply("lt", noise, margin) - apply("lt", margin, -noise))
            elif part.op == "floor":
                least, most = bounds([part], ranges)[0]
                activity += (most - least) * 2 - apply("abs", at(last, part) - at(first, part))
                self._indicators.append(part * 2)
            else:
                least, most = bounds([exponent(part, _LARGEST_EXPONENT)], ranges)[0]
                activity += most - least
                self._indicators.append(exponent(part, _LARGEST_EXPONENT))
        return activity

    def _are_active(self, bind: Binder, path: Trajectory, starts: Array, ends: Array) -> Mask:
        times = (starts[:, None] + (ends - starts)[:, None] * _ENDS_AND_MIDDLE).ravel()
        bindings = bind(times, path.at(times))
        for k, values in enumerate(self._sample(bindings)):
            if np.ndim(values) < 2:
                values = np.broadcast_to(values, (len(times), np.size(values)))
            first, middle, last = values[0::3], values[1::3], values[2::3]
            bend = np.abs(middle - (first + last) / 2)
            # A parabola that turns within the interval passes its ends by no more than its bend.
            bend *= np.abs(last - first) < 4 * bend
            found = np.minimum(first, last) - bend, np.maximum(first, last) + bend, first, last
            bindings |= {leaves[k]: value for leaves, value in zip(self._ends, found, strict=True)}
        activity = self._activity(bindings)[0] + np.zeros((len(starts), 1))
        return np.asarray((activity > 1.5).any(axis=1))

    def overlooked(self, bind: Binder, steps: Sequence[Step], shortest: float) -> float | None:
        """A time, within the first step that holds a turn, at which the solver should have stopped."""
        path, ends = Trajectory(steps), np.array([step.end for step in steps])
        active = self._are_active(bind, path, path.starts, ends) & (ends - path.starts > shortest)
        for step in (steps[index] for index in np.flatnonzero(active).tolist()):
            path = Trajectory([step])
            times = self._refined(bind, path, step)
            bindings = bind(times, path.at(times))
            # Bounds can be wide where nothing happens, and rounding must not be taken for a turn there.
            has_happened = any((np.ptp(x, axis=0) > 1).any() for x in self._read_indicators(bindings))
            if has_happened and (turn := _first_turn(self._watch(bindings))) is not None:
                return float(times[turn])
        return None

    def _refined(self, bind: Binder, path: Trajectory, step: Step) -> Array:
        starts, ends = np.array([step.start]), np.array([step.end])
        found, room = [starts, ends], min(_MOST_INTERVALS, max(_MOST_VALUES // len(step.first), 30))
        for _ in range(_DEEPEST):
            cuts = starts[:, None] + (ends - starts)[:, None] * _CUTS
            found.append(cuts[:, 1:-1].ravel())
            starts, ends = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
            room -= len(starts)
            if room <= 0:
                break
            active = self._are_active(bind, path, starts, ends)
            starts, ends = starts[active][: room // 8], ends[active][: room // 8]
            if not len(starts):
                break
        return np.unique(np.concatenate(found))


def _first_turn(watched: list[float | Array]) -> int | None:
    """Of samples over (time, place), the earliest that is an expression's most marked peak or trough."""
    values = np.concatenate([x for x in watched if np.ndim(x) == 2], axis=1)
    values = np.concatenate([values, -values], axis=1)
    before, after = np.fmin.accumulate(values), np.fmin.accumulate(values[::-1])[::-1]
    rise = np.nan_to_num(values - np.maximum(before, after), posinf=0)
    marked = rise.max(axis=0) > _SLIGHT * np.abs(values).max(axis=0)
    return int(rise.argmax(axis=0)[marked].min()) if marked.any() else None


def _in_rates(field: MeanField, times: Array, states: Array) -> Bindings:
    modes = field.modes if isinstance(field.modes, np.ndarray) else field.modes.latest
    return field.bindings(times, states, modes)


def _in_totals(field: MeanField, times: Array, states: Array) -> Bindings:
    bindings = field.node_bindings(times, states)
    return summed_over_nodes(bindings) if field.problem.nodes > 1 else bindings


def _margins(field: MeanField, by_node: bool) -> list[Expr]:
    conditions = [event.when for event in field.problem.structure.events if event.by_node == by_node]
    return [test.args[1] - test.args[0] for test in state_tests(conditions)]


class Inspector:
    """The `inspect` of `integrate`. It looks through the rates and the events' conditions."""

    def __init__(self, field: MeanField) -> None:
        equations, tables = field.equations, field.problem.tables
        kinds: list[tuple[Callable[[MeanField, Array, Array], Bindings], BriefChanges]] = [
            (_in_rates, BriefChanges(equations.bare_rates, equations.margins, tables)),
            (MeanField.node_bindings, BriefChanges([], _margins(field, True), tables)),
            (_in_totals, BriefChanges([], _margins(field, False), tables)),
        ]
        self._kinds = [(bind, changes) for bind, changes in kinds if changes.exist]
        self._shortest = 1e-9 * (field.problem.times[-1] - field.problem.start)

    @classmethod
    def of(cls, field: MeanField) -> Inspector | None:
        """None where there is nothing to pass over."""
        if field.equations.is_gentle:
            return None
        inspector = cls(field)
        return inspector if inspector._kinds else None

    def __call__(self, steps: list[Step]) -> float | None:
        field = field_of(steps[0])
        found = (
            changes.overlooked(partial(bind, field), steps, self._shortest) for bind, changes in self._kinds
        )
        return min((time for time in found if time is not None), default=None)
