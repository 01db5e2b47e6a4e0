"""Exact runs of a large model in many nodes: each has the graph of `large_model`, and all share its tree.

    a node's graph  ->  the counts that contact() reads  ->  `contact_bounds`  ->  other nodes' graphs

So a jump costs the same whatever the number of labels. Conditions on the whole population have a graph too.
"""

from stochepi.compiler.native.jit import inlined, kernel, member, separate
from stochepi.engines.contact_bounds.intervals import (
    bound_contacts,
    contact_ends,
    count_disturbed,
    count_ends,
    move_count,
    moving_counts,
    next_disturbed,
)
from stochepi.engines.contact_bounds.job import HIGH, LOW
from stochepi.engines.contact_bounds.narrowing import deciding_rate
from stochepi.engines.large_model import model
from stochepi.engines.large_model.job import ARRIVED_IN, MAY_HAVE_CHANGED, ROW, LargeModelJob
from stochepi.engines.large_model.jumps import decide, move_intervals, node_of, seed_streams, take_candidates
from stochepi.engines.large_model.model import FIRST_CONTACT, counted_quantity
from stochepi.engines.large_model.rate_bounds import pin_doubts, propagate, rebuild, set_bounds
from stochepi.engines.large_model.sum_tree import review_unit
from stochepi.engines.shared.events import SETS, has_changed
from stochepi.engines.shared.job import NOW, Fault
from stochepi.engines.shared.migration import departure
from stochepi.engines.shared.mixing import find_rates, head_count
from stochepi.engines.shared.model import CONTACTS, GROUPS, MIGRANTS, TRANSITIONS, WATCHED
from stochepi.engines.shared.node_runs import (
    NEW_WINDOW,
    check_all_rates,
    fire_due,
    next_stop,
    start_run_in_nodes,
    write_outputs,
)
from stochepi.engines.shared.runs import halted, nodes, whole

# What an interval adds on each side to the bounds that it is given, as shares of their size and their gap.
_ROOM, _ROOM_BY_GAP = 0.002, 0.1


@inlined
def _is_outdated(below: float, above: float, low: float, high: float) -> bool:
    return not (below <= low and high <= above <= 2 * high)


@inlined
def _widened(low: float, high: float, side: int) -> float:
    room = _ROOM * high + _ROOM_BY_GAP * (high - low)
    return high + room if side == HIGH else max(low - room, low / 2)


@kernel
def _share_counts(job: LargeModelJob, node: int, is_afresh: bool) -> None:
    """From the node's graph to `contact_bounds`."""
    own, below, above = member(job, node), count_ends(job, node, LOW), count_ends(job, node, HIGH)
    for counted in range(moving_counts()):
        low, high = own.below[counted_quantity(counted)], own.above[counted_quantity(counted)]
        low, high = low if low > 0 else 0.0, 0.0 if high < 0 else high
        if is_afresh:
            below[counted], above[counted] = _widened(low, high, LOW), _widened(low, high, HIGH)
        elif _is_outdated(below[counted], above[counted], low, high):
            move_count(job, node, counted, _widened(low, high, LOW), _widened(low, high, HIGH))


@kernel
def _take_contacts(job: LargeModelJob, node: int) -> None:
    """From `contact_bounds` to the node's graph."""
    own = member(job, node)
    for term in range(CONTACTS()):
        cell = FIRST_CONTACT() + term
        low, high = contact_ends(job, node, LOW)[term], contact_ends(job, node, HIGH)[term]
        if _is_outdated(own.below[cell], own.above[cell], low, high):
            set_bounds(own, cell, _widened(low, high, LOW), _widened(low, high, HIGH))
    propagate(own)
    pin_doubts(own)


@kernel
def _rebuild(job: LargeModelJob, is_start: bool) -> None:
    """No doubt is settled until the contact terms have their bounds, since a rate might seem invalid."""
    rows = nodes(job) + (WATCHED() > 0)
    for row in range(rows):
        rebuild(member(job, row), is_start)
    if CONTACTS():
        for node in range(nodes(job)):
            _share_counts(job, node, True)
            for counted in range(moving_counts(), CONTACTS() + GROUPS()):
                size = head_count(job, job.x, node, counted)
                count_ends(job, node, LOW)[counted] = count_ends(job, node, HIGH)[counted] = size
        bound_contacts(job)
        for node in range(nodes(job)):
            _take_contacts(job, node)
    for row in range(rows):
        pin_doubts(member(job, row))
    review_unit(job)


@separate
def _update_row(job: LargeModelJob, row: int, transition: int) -> bool:
    """After a jump has changed it. Returns whether one of its conditions has changed."""
    own, job.counters[MAY_HAVE_CHANGED] = member(job, row), 0
    move_intervals(own, transition)
    propagate(own)
    if CONTACTS() and row < nodes(job):
        _share_counts(job, row, False)
        for _ in range(count_disturbed(job)):
            _take_contacts(job, next_disturbed(job))
    pin_doubts(own)
    return job.counters[MAY_HAVE_CHANGED] != 0 and has_changed(job, job.x, job.c, job.flags, row)


@kernel
def _jump_until(job: LargeModelJob, stop: float) -> int:
    """Or until a condition changes. Returns the only node in which one may have, or -1."""
    while True:
        leaf = take_candidates(job, stop)
        if leaf < 0:
            return -1
        node, t = node_of(leaf), job.clock[NOW]
        own, transition = member(job, node), leaf - node * TRANSITIONS()
        if job.height[0] >= 0:
            if CONTACTS():
                rate = deciding_rate(job, node, transition, job.height[0], t)
            else:
                rate = model.one_rate(transition, own.x, own.c, job.tables, t)
            if not decide(job, leaf, rate):
                continue
        is_changed = _update_row(job, node, transition)
        if MIGRANTS() and transition >= departure(0):
            if _update_row(job, job.counters[ARRIVED_IN], transition):
                is_changed, node = True, -1
        elif WATCHED():
            is_changed |= _update_row(job, whole(job), transition)
        review_unit(job)
        if is_changed:
            return node


@kernel
def _explain_unbounded_rate(job: LargeModelJob) -> None:
    """A node's graph cannot tell an invalid rate from one without bounds, since that takes all nodes."""
    job.fault[0], t = 0, job.clock[NOW]
    find_rates(job, job.x, t, job.rates)
    if check_all_rates(job, job.rates, job.x, t) and not job.fault[0]:
        job.fault[0] = Fault.UNBOUNDED_RATE.value


@kernel
def run(job: LargeModelJob) -> None:
    for row in range(whole(job) + 1):
        member(job, row).own[ROW] = row
    for run in range(job.runs):
        start_run_in_nodes(job, run)
        seed_streams(job)
        output, is_start, only, job.counters[ARRIVED_IN] = 0, True, -1, 0
        while not halted(job):
            outcome = fire_due(job, run, only)
            output = write_outputs(job, run, output, outcome)
            if output == job.outputs:
                break
            if is_start or outcome & (SETS | NEW_WINDOW):
                _rebuild(job, is_start)
            is_start, only = False, _jump_until(job, next_stop(job, output))
        if CONTACTS() and job.fault[0] == Fault.UNBOUNDED_RATE.value:
            _explain_unbounded_rate(job)
        if halted(job):
            return
        job.control[1] += 1
