"""Exact jumps of a large model: the rejection-based Gillespie algorithm (RSSA) on a dependency graph.

Candidates arrive at the sum of the rates' ceilings, and the tree gives each a *leaf*, which is one transition
in one node, and a height under its ceiling. It fires if the height is under the true rate. A rate is a count
times a hazard, so the count and the hazard's bounds decide most candidates without a branch. A jump changes
no bound until a count leaves its interval.
"""

import math

from numba import int64, uint64

from stochepi.compiler.native.jit import inlined, kernel, member, prefetch
from stochepi.engines.large_model import model
from stochepi.engines.large_model.job import (
    ARRIVED_IN,
    BLOCK,
    QUANTUM,
    STREAMS,
    TOTAL,
    USED,
    LargeModelJob,
)
from stochepi.engines.large_model.model import CHANGED, CHANGES_MORE, COUNTS
from stochepi.engines.large_model.rate_bounds import diagnose, has_left_limits, move_interval, pin_rate
from stochepi.engines.large_model.sum_tree import choose
from stochepi.engines.shared.job import NOW, Fault
from stochepi.engines.shared.migration import choose_edge, departure
from stochepi.engines.shared.model import MIGRANTS, SINGLE, TRANSITIONS, WATCHED
from stochepi.engines.shared.runs import halted, whole
from stochepi.engines.shared.streams import scramble

# A rate this far below its ceiling is pinned.
_TOO_LOOSE = 0.125


@inlined
def seed_streams(job: LargeModelJob) -> None:
    for cell in range(4 * STREAMS):
        job.streams[cell] = scramble(
            job.stream[cell // STREAMS] + uint64(cell + 1) * uint64(0x9E3779B97F4A7C15)
        )
    job.counters[USED] = BLOCK


@inlined
def node_of(leaf: int) -> int:
    return 0 if SINGLE() else int(int64(uint64(leaf) // uint64(TRANSITIONS())))


@inlined
def _fire(job: LargeModelJob, row: int, transition: int, times: float) -> bool:
    """Returns whether a count may have left its limits."""
    has_left = False
    for k in range(CHANGED()):
        cell = row * COUNTS() + job.cells[transition * (CHANGED() + 1) + k + 1]
        count = job.x[cell] + times * job.cell_changes[transition * CHANGED() + k]
        job.x[cell] = count
        has_left |= has_left_limits(job, cell, count)
    if CHANGES_MORE():
        for entry in range(job.more_start[transition], job.more_start[transition + 1]):
            cell = row * COUNTS() + job.more_cells[entry]
            job.x[cell] += times * job.more_changes[entry]
            has_left |= has_left_limits(job, cell, job.x[cell])
    return has_left


@inlined
def _jump(job: LargeModelJob, node: int, transition: int, times: float) -> bool:
    """Once or not at all, in each row that it changes. Returns whether a count may have left its limits."""
    has_left = _fire(job, node, transition, times)
    if MIGRANTS() and transition >= departure(0):
        if times:
            job.counters[ARRIVED_IN] = target = job.out_index[choose_edge(job, node)]
            has_left |= _fire(job, target, transition, -1.0)
    elif WATCHED() and not SINGLE():
        has_left |= _fire(job, whole(job), transition, times)
    return has_left


@inlined
def move_intervals(job: LargeModelJob, transition: int) -> None:
    """Of the counts that a transition changes, in the row of this copy."""
    first = job.more_start[transition]
    for k in range(CHANGED() + (job.more_start[transition + 1] - first if CHANGES_MORE() else 0)):
        is_first = k < CHANGED()
        cell = (
            job.cells[transition * (CHANGED() + 1) + k + 1]
            if is_first
            else job.more_cells[first + k - CHANGED()]
        )
        if has_left_limits(job, cell, job.x[cell]):
            move_interval(job, cell)


@kernel
def decide(job: LargeModelJob, leaf: int, rate: float) -> bool:
    """A candidate that fell between its rate's bounds. Returns whether there is anything to see to."""
    node, height = node_of(leaf), job.height[0]
    own, transition = member(job, node), leaf - node * TRANSITIONS()
    if not 0 <= rate < math.inf:
        diagnose(own, Fault.UNBOUNDED_RATE.value)
    elif height >= rate < _TOO_LOOSE * job.ceilings[leaf]:
        pin_rate(own, transition)
    else:
        return _jump(job, node, transition, 1.0 if height < rate else 0.0)
    return True


@inlined
def _prefetch_leaf(job: LargeModelJob, leaf: int) -> None:
    node = node_of(leaf)
    prefetch(job.hazards + 2 * leaf)
    for k in range(1, min(CHANGED(), 2) + 1):
        cell = node * COUNTS() + job.cells[(leaf - node * TRANSITIONS()) * (CHANGED() + 1) + k]
        prefetch(job.x + cell)
        prefetch(job.limits + 2 * cell)


@inlined
def take_candidates(job: LargeModelJob, stop: float) -> int:
    """Until one needs more than its bounds, and return its leaf; or -1 at `stop` or on a halt.

    `height` is then that of an undecided candidate, or -1 if it has fired and a count has left its limits.
    """
    t, used = job.clock[NOW], int(job.counters[USED])
    total, quantum = float(job.counters[TOTAL]), job.units[QUANTUM]
    while not halted(job):
        if used == BLOCK:
            model.draw_block(job.streams, job.shares, job.waits)
            used = 0
        gap, following = 1 / (total * quantum), choose(job, int(job.shares[used] * total))
        # Beyond this the clock could not tell one jump from the next.
        if not total * quantum * abs(t) < 2.0**52:
            job.clock[NOW] = t
            fault = Fault.RUNAWAY.value if total * quantum < math.inf else Fault.UNBOUNDED_RATE.value
            diagnose(member(job, node_of(following >> 32) if total else 0), fault)
            break
        while used < BLOCK:
            t, target, found = t + job.waits[used] * gap, job.shares[used] * total, following
            used += 1
            if not t < stop:
                job.clock[NOW], job.counters[USED] = stop, used
                return -1
            # The search is a long chain of instructions, so the next one overlaps this jump.
            following = choose(job, int(job.shares[used] * total))
            if not SINGLE():
                _prefetch_leaf(job, following >> 32)
            leaf, height = found >> 32, (target - (found & 0xFFFFFFFF)) * quantum
            node = node_of(leaf)
            transition = leaf - node * TRANSITIONS()
            count = job.x[node * COUNTS() + job.cells[transition * (CHANGED() + 1)]]
            is_under = height < count * job.hazards[2 * leaf]
            is_decided = is_under == (height < count * job.hazards[2 * leaf + 1])
            if not is_decided or _jump(job, node, transition, 1.0 if is_under else 0.0):
                job.clock[NOW], job.counters[USED] = t, used
                job.height[0] = -1.0 if is_decided else height
                return leaf
    return -1
