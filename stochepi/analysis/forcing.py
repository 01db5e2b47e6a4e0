"""How a model depends on time: its schedules, its timed events, and how far ahead they reach."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochepi.analysis import uninfected
from stochepi.analysis.roles import Roles, coefficients
from stochepi.arrays import BoolArray
from stochepi.expressions import schedules
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import EPOCH, TIME, ZERO, Expr, leaves, walk
from stochepi.model.events import Event
from stochepi.problem import Problem

if TYPE_CHECKING:
    from stochepi.analysis.snapshot import Snapshot

TIMES = frozenset({"time", "epoch"})
_TURNS = {"sin": 2 * np.pi, "cos": 2 * np.pi, "floor": 1.0}


def has_later_events(snapshot: Snapshot) -> bool:
    """Whether a timed event changes the rates, or the uninfected, after the start."""
    problem, conditioned = snapshot.problem, []
    for event, rows in zip(problem.structure.events, problem.event_rows, strict=True):
        if uninfected.is_timed(event) and _changes_conditions(snapshot, event):
            if (rows.times > problem.start).any():
                return True
            conditioned += [event] * (event.table is None)
    fired = uninfected.firings(problem, conditioned, problem.start + span(problem)) if conditioned else []
    return any(time > problem.start for _, _, time in fired)


def _changes_conditions(snapshot: Snapshot, event: Event) -> bool:
    """Bringing cases, or resetting a counter, leaves R0 as it is."""
    structure = snapshot.problem.structure
    if not event.parameters.keys().isdisjoint(leaves(coefficients(structure), "parameter")):
        return True
    if not structure.infected:
        return event.changes_counts
    roles = snapshot.roles
    changed = roles.mask(event.compartments)
    if _seeds(roles, event).any():
        changed &= ~roles.is_susceptible
    for move in event.moves:
        if move.target is None or not roles.is_infected[move.target]:
            changed |= roles.mask([move.source, move.target])
    return bool((changed & ~roles.is_infected & (roles.is_read | roles.at_risk)).any())


def _seeds(roles: Roles, event: Event) -> BoolArray:
    """The infected rows in which an event can put cases where there were none."""
    filled = [
        row
        for row, formula in event.compartments.items()
        if roles.without_cases([formula])[0] is not ZERO or leaves([formula], "state") not in ([], [row])
    ]
    return roles.mask([*filled, *(move.target for move in event.moves)]) & roles.is_infected


def seeded_later(snapshot: Snapshot) -> BoolArray:
    """The infected rows that events can seed."""
    seeds = np.zeros_like(snapshot.roles.is_infected)
    for event in snapshot.problem.structure.events:
        seeds |= _seeds(snapshot.roles, event)
    return seeds


def repeats_events(problem: Problem) -> bool:
    conditions = [event.when for event in problem.structure.events if uninfected.is_timed(event)]
    return any(node.op in _TURNS for node in walk(conditions))


def period(problem: Problem) -> float:
    """The longest cycle in the schedules and the events' conditions, or 0 if nothing repeats."""
    structure = problem.structure
    roots = [*coefficients(structure), *(event.when for event in structure.events)]
    cycles = [
        x for x in walk(roots) if x.op in _TURNS and x.kinds & TIMES and not x.kinds & {"state", "contact"}
    ]
    phases = Evaluator([cycle.args[0] for cycle in cycles], problem.tables)

    def at(time: float) -> list[float]:
        moment: dict[Expr, float] = dict.fromkeys((TIME, EPOCH), time)
        return phases(problem.bindings() | moment)

    longest = 0.0
    for cycle, first, second in zip(cycles, at(problem.start), at(problem.start + 1), strict=True):
        paces = np.abs(np.atleast_1d(np.subtract(second, first)))
        longest = max(longest, _TURNS[cycle.op] / paces[paces > 0].min(initial=np.inf))
    return longest


def span(problem: Problem, cycles: int = 4) -> float:
    """Well beyond the model's own horizon, several cycles, and the last change in what does not repeat."""
    length = max(2 * ((problem.model.until or 0) - problem.start), 200.0, cycles * period(problem))
    single = [x for x in problem.structure.switches if not any(node.op in _TURNS for node in walk([x]))]
    changes = schedules.breakpoints(
        single, problem.tables, problem.bindings(), problem.start, problem.start + 1e3 * length
    )
    return length + float(changes.max(initial=problem.start)) - problem.start
