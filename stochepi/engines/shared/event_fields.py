"""A problem's events as the arrays that `events` reads."""

import numpy as np

from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.structs import Fields
from stochepi.engines.shared.job import EventRule
from stochepi.expressions.tree import parameter
from stochepi.model.events import Event
from stochepi.problem import Problem
from stochepi.problem.problem import Draws
from stochepi.problem.recording import SEEDED


def event_fields(layout: Layout) -> Fields:
    structure = layout.structure
    moves = [move for event in structure.events for move in event.moves]
    if not structure.events:
        return {}
    return {
        "event_rules": np.array([_rules(event) for event in structure.events]),
        "move_starts": np.cumsum([0, *(len(event.moves) for event in structure.events)]),
        "moves": np.array(
            [
                [-1 if end is None else end for end in (m.source, m.target, m.by_chance, m.parts)]
                for m in moves
            ]
        ),
        "amounts": len(moves),
        "is_case": np.isin(np.arange(len(structure.compartments)), structure.cases),
        "seeded_input": layout.slots.get(parameter(SEEDED), -1),
    }


def table_fields(problem: Problem, layout: Layout) -> Fields:
    events = problem.structure.events
    if all(event.table is None for event in events):
        return {}
    tables = [np.column_stack([rows.times, rows.nodes, rows.values]) for rows in problem.event_rows]
    starts = np.cumsum([0, *(table.size for table in tables)])
    column_starts = np.cumsum([0, *(len(event.columns) for event in events)])
    columns = [leaf for rows in problem.event_rows for leaf in rows.leaves]
    return {
        "event_tables": np.column_stack([starts, [*map(len, tables), 0], column_starts]),
        "event_rows": np.concatenate([table.ravel() for table in tables]),
        "column_inputs": np.array([layout.slots.get(column, -1) for column in columns]),
    }


def agenda_fields(problem: Problem, layout: Layout, draws: Draws) -> Fields:
    if not layout.agenda:
        return {}
    dates, events = layout.agenda.sorted(problem, draws)
    return {"dates": dates, "date_events": events, "tested": len(problem.structure.events)}


def _rules(event: Event) -> int:
    holds = {
        EventRule.STOPS: event.stop,
        EventRule.ONCE: event.once,
        # A table's rows name their own nodes, and nothing is tested there.
        EventRule.BY_NODE: event.by_node and event.table is None,
        EventRule.AT_START: event.fire_at_start,
        EventRule.SETS_PARAMETERS: bool(event.parameters),
        EventRule.SETS_COMPARTMENTS: event.changes_counts,
        EventRule.EVERYWHERE: event.nodes is None,
        EventRule.HAS_TABLE: event.table is not None,
    }
    return sum(rule for rule, held in holds.items() if held)
