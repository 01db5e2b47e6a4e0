"""Events in the ODE: located by root finding, then fired as in every engine."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from deterministic.curves import first_negative
from deterministic.stepper import Step
from deterministic.system import Array, Mask
from stochepi import limits
from stochepi.expressions.sharp_parts import JUMPS
from stochepi.expressions.tree import COMPARISONS, SIZE0, Expr, apply, rewrite, substitute, walk
from stochepi.meanfield.alike import SIGN, AlikeEvaluator
from stochepi.meanfield.event_effects import apply_event
from stochepi.meanfield.field import MeanField, summed_over_nodes
from stochepi.meanfield.margins import ROUNDING, magnitude
from stochepi.meanfield.states import event_flags, first_standing
from stochepi.problem import faults

_BURST = 100
_TOTAL_SIZE = Expr("total size")


class Outcome(NamedTuple):
    field: MeanField
    state: Array
    stopped: bool


class EventTracker:
    """Follows the events of a problem through one solution.

    A condition is read from the signs of its margins, one for each comparison on the state. The margins are
    what is watched, so a condition that holds only for a moment, such as `I == 100`, is not missed.
    """

    def __init__(self, field: MeanField) -> None:
        self.problem = problem = field.problem
        self.events = events = problem.structure.events
        self.log: list[tuple[int, int, int, float]] = []
        self._margins: list[tuple[Expr, bool]] = []
        whens = [self._by_signs(event.when, event.by_node) for event in events]
        self._conditions = AlikeEvaluator(whens, problem.tables)
        self._once = np.array([[event.once] for event in events])
        self._evaluators = {}
        for by_node in dict.fromkeys(kind for _, kind in self._margins):
            rows = [row for row, (_, kind) in enumerate(self._margins) if kind == by_node]
            margins = [self._margins[row][0] for row in rows]
            rounding = [magnitude(margin) * ROUNDING for margin in margins]
            self._evaluators[by_node] = np.array(rows), AlikeEvaluator([*margins, *rounding], problem.tables)
        self._is_stepped = np.array(
            [any(node.op in JUMPS for node in walk([margin])) for margin, _ in self._margins], bool
        )
        self._armed, self._spent, self._rows_done = first_standing(problem)
        self._signs = np.zeros((len(self._margins), problem.nodes))
        self._burst = [-np.inf]

    def flags(self) -> NDArray[np.int8]:
        return event_flags(self.problem, self._armed, self._spent)

    def _by_signs(self, when: Expr, by_node: bool) -> Expr:
        literal: dict[Expr, Expr] = {}

        def rule(node: Expr) -> Expr:
            if node.op not in COMPARISONS or "state" not in node.kinds:
                return node
            a, b = substitute(node.args, literal)
            signed = apply(node.op, 0, Expr(SIGN, value=len(self._margins)))
            self._margins.append((b - a, by_node))
            literal[signed] = apply(node.op, a, b)
            return signed

        found = rewrite([when], rule)[0]
        return found if by_node else substitute([found], {SIZE0: _TOTAL_SIZE})[0]

    def _measure(self, field: MeanField, times: Array, states: Array) -> Array:
        """The margins, and the rounding error of each, over (2, margin, node, time)."""
        measured = np.empty((2, len(self._margins), len(times), self.problem.nodes))
        for by_node, (rows, evaluate) in self._evaluators.items():
            bindings = field.node_bindings(times, states)
            if not by_node and self.problem.nodes > 1:
                bindings = summed_over_nodes(bindings)
            measured[:, rows] = evaluate(bindings, len(times), self._signs).reshape(
                2, len(rows), len(times), -1
            )
        return measured.transpose(0, 1, 3, 2)

    def scan(self, field: MeanField, step: Step, end: float) -> tuple[float, Outcome] | None:
        """Fire what turns true within a step, up to the first event that changes anything."""

        def clearances(times: Array) -> Array:
            (margins, rounding), signs = self._measure(field, times, step.at(times)), self._signs[..., None]
            # A margin must pass zero by more than its rounding error, or it would flicker and fire twice.
            clear: Array = np.where(signs == 0, rounding - np.abs(margins), signs * margins + rounding)
            clear[self._is_stepped[:, None, None] & (margins == 0) & (signs != 0)] = -1.0
            return clear.reshape(-1, len(times))

        time: float | None = step.start
        while self._margins and time is not None:
            time = first_negative(clearances, time, end)
            if time is not None:
                amounts = step.state_at(time)
                outcome = self.fire(field, time, amounts, crossing=True)
                if outcome.stopped or outcome.field is not field or outcome.state is not amounts:
                    return time, outcome
        return None

    def fire(self, field: MeanField, time: float, amounts: Array, crossing: bool = False) -> Outcome:
        """Fire every event whose condition has turned true, and those that they set off."""
        stopped = False
        for _ in range(limits.EVENT_CASCADE):
            signs = np.sign(self._measure(field, np.array([time]), amounts[:, None])[0, ..., 0])
            # A margin that has just changed its sign was zero on the way.
            passed = crossing and self._turned_true(field, np.where(self._signs * signs < 0, 0, signs))
            due = self._turned_true(field, signs) | passed
            self._signs, crossing = signs, False
            dated = [index for index in self._rows_done if self._rows_due(index, time)]
            if not due.any() and not dated:
                return Outcome(field, amounts, False)
            for index in sorted([*np.flatnonzero(due.any(axis=1)).tolist(), *dated]):
                event = self.events[index]
                if index in self._rows_done:
                    field, amounts = self._fire_rows(index, field, time, amounts)
                else:
                    places = self.problem.event_places[index] & due[index]
                    self._note(index, np.flatnonzero(places).tolist() if event.by_node else [-1], time)
                    field, amounts = apply_event(field, index, places, time, amounts, {})
                stopped |= event.stop
            if stopped:
                return Outcome(field, amounts, True)
        raise faults.endless_events(self.problem, index, time)

    def _rows_due(self, index: int, time: float) -> range:
        return range(self._rows_done[index], self.problem.event_rows[index].due_by(time))

    def _fire_rows(
        self, index: int, field: MeanField, time: float, amounts: Array
    ) -> tuple[MeanField, Array]:
        rows, due = self.problem.event_rows[index], self._rows_due(index, time)
        for row in due:
            node = int(rows.nodes[row])
            places = self.problem.firing_places(index, node)
            self.log.append((0, index, node, time))
            field, amounts = apply_event(field, index, places, time, amounts, rows.bindings(row))
        self._rows_done[index] = due.stop
        return field, amounts

    def _turned_true(self, field: MeanField, signs: Array) -> Mask:
        bindings = field.values | {_TOTAL_SIZE: float(np.sum(field.values[SIZE0]))}
        holds = self._conditions(bindings, 1, signs)[:, 0] != 0
        due: Mask = holds & self._armed & ~self._spent & self.problem.event_places
        self._armed = ~holds
        self._spent |= due & self._once
        return due

    def _note(self, index: int, nodes: list[int], time: float) -> None:
        self.log += [(0, index, node, time) for node in nodes]
        # Events that undo each other at one threshold fire ever faster, though never at the very same time.
        if time - self._burst[0] > 1e-7 * (self.problem.times[-1] - self.problem.start):
            self._burst = [time]
        elif time > self._burst[-1]:
            self._burst.append(time)
        if len(self._burst) > _BURST + len(self.events) * self.problem.nodes:
            raise faults.endless_events(self.problem, index, time)
