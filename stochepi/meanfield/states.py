"""The ODE's side of `State`: starting from a carried one, and giving the one at the end."""

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import BoolArray, FloatArray
from stochepi.errors import StochepiError
from stochepi.expressions.tree import Expr, parameter
from stochepi.problem import Problem
from stochepi.problem.state import EventFlag, State


def check_carried(problem: Problem) -> None:
    if problem.carried is not None and problem.structure.kind == "individuals":
        raise StochepiError(
            "On a ContactNetwork the ODE follows each person's chances, which a result does not keep, so "
            "initial= cannot be an earlier result. Solve from the first start, or use simulate."
        )
    if problem.carried is not None and len(problem.carried) != 1:
        raise StochepiError(f"The ODE carries on one run, but initial= has {len(problem.carried)}.")


def first_counts(problem: Problem) -> FloatArray:
    """The compartments and running counts at the start, over (state, node)."""
    counts = np.zeros((problem.structure.width, problem.nodes))
    if problem.carried is None:
        counts[: len(problem.structure.compartments)] = problem.ode_start.amounts[0].T
    else:
        for index, name in enumerate(problem.structure.state_names):
            counts[index] = problem.carried.counts.get(name, 0.0)
    return counts


def carried_parameters(problem: Problem) -> dict[Expr, float | FloatArray]:
    """What events have set before the start: one number, unless it differs by node."""
    earlier = {} if problem.carried is None else problem.carried.parameters
    by_node = {parameter(name): x[0] for name, x in earlier.items()}
    return {leaf: x if (x != x[0]).any() else float(x[0]) for leaf, x in by_node.items()}


def first_standing(problem: Problem) -> tuple[BoolArray, BoolArray, dict[int, int]]:
    """Over (event, node), which events are armed and which spent; and the rows done of each one's table."""
    events, carried = problem.structure.events, problem.carried
    armed = np.array([event.fire_at_start for event in events], bool)[:, None].repeat(problem.nodes, axis=1)
    spent = np.zeros(armed.shape, bool)
    rows_done = {index: 0 for index, event in enumerate(events) if event.table is not None}
    if carried is not None:
        for index, event in enumerate(events):
            flags = carried.events[0, :, index][slice(problem.nodes) if event.by_node else [-1]]
            is_new = flags & EventFlag.NEW > 0
            armed[index] = np.where(is_new, event.fire_at_start, flags & EventFlag.HOLDS == 0)
            spent[index] = flags & EventFlag.SPENT > 0
            if index in rows_done and not is_new.all():
                rows_done[index] = problem.event_rows[index].due_by(carried.time)
    return armed, spent, rows_done


def event_flags(problem: Problem, armed: BoolArray, spent: BoolArray) -> NDArray[np.int8]:
    """Where each event stands, over (scope, event), as `State` holds it."""
    if not problem.structure.events:
        return np.zeros((problem.scopes, 0), np.int8)
    by_node = ~armed * int(EventFlag.HOLDS) + spent * int(EventFlag.SPENT)
    # An event on the totals has its condition in every node, but is spent only where it acts.
    flags = by_node.T if problem.labels is None else np.vstack([by_node.T, by_node.max(axis=1)])
    return np.asarray(flags * problem.events_tested, np.int8)


def last_state(
    problem: Problem,
    counts: FloatArray,
    settings: FloatArray,
    flags: NDArray[np.int8],
    stopped: bool,
) -> State:
    """From counts over (state, node), what events set over (name, node), and flags over (scope, event)."""
    structure, before, start = problem.structure, problem.carried, problem.ode_start
    return State(
        time=float(problem.times[-1]),
        advances=1 if before is None else before.advances + 1,
        counts=dict(zip(structure.state_names, np.maximum(counts, 0)[:, None], strict=True)),
        sizes=start.sizes,
        first_cases=start.amounts[..., structure.cases].sum(axis=-1),
        parameters=dict(zip(structure.settable, settings[:, None], strict=True)),
        events=flags[None],
        stopped=np.array([stopped]),
    ).following(before)
