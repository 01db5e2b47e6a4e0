"""Exact runs of a large model: the rejection-based Gillespie algorithm (RSSA) on a dependency graph.

Candidates arrive at the sum of the rates' ceilings, and the tree gives each a transition and a height under
its ceiling. It fires if the height is under the true rate. A rate is a count times a hazard, so the count and
the hazard's bounds decide most candidates without a branch. A jump changes no bound until a count leaves its
interval.
"""

import math

from numba import uint64

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.large_model import model
from stochepi.engines.large_model.job import (
    BLOCK,
    MAY_HAVE_CHANGED,
    QUANTUM,
    STREAMS,
    TOTAL,
    USED,
    LargeModelJob,
)
from stochepi.engines.large_model.model import CHANGED, CHANGES_MORE
from stochepi.engines.large_model.rate_bounds import (
    diagnose,
    has_left_limits,
    move_interval,
    pin_rate,
    propagate,
    rebuild,
)
from stochepi.engines.large_model.sum_tree import choose
from stochepi.engines.shared.events import SETS, has_changed
from stochepi.engines.shared.job import NOW, Fault
from stochepi.engines.shared.node_runs import NEW_WINDOW, fire_due, next_stop, start_run, write_totals
from stochepi.engines.shared.runs import halted
from stochepi.engines.shared.streams import scramble

# A rate this far below its ceiling is pinned.
_TOO_LOOSE = 0.125


@inlined
def _seed_streams(job: LargeModelJob) -> None:
    for cell in range(4 * STREAMS):
        job.streams[cell] = scramble(
            job.stream[cell // STREAMS] + uint64(cell + 1) * uint64(0x9E3779B97F4A7C15)
        )
    job.counters[USED] = BLOCK


@inlined
def _fire(job: LargeModelJob, transition: int, times: float) -> bool:
    """Once or not at all. Returns whether a count may have left its limits."""
    has_left = False
    for k in range(CHANGED()):
        cell = job.cells[transition * (CHANGED() + 1) + k + 1]
        count = job.x[cell] + times * job.cell_changes[transition * CHANGED() + k]
        job.x[cell] = count
        has_left |= has_left_limits(job, cell, count)
    if CHANGES_MORE():
        for entry in range(job.more_start[transition], job.more_start[transition + 1]):
            cell = job.more_cells[entry]
            job.x[cell] += times * job.more_changes[entry]
            has_left |= has_left_limits(job, cell, job.x[cell])
    return has_left


@inlined
def _move_intervals(job: LargeModelJob, transition: int) -> None:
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
def _decide(job: LargeModelJob, transition: int, height: float) -> bool:
    """A candidate that fell between its rate's bounds. Returns whether there is anything to see to."""
    rate = model.one_rate(transition, job.x, job.c, job.tables, job.clock[NOW])
    if not 0 <= rate < math.inf:
        diagnose(job, Fault.UNBOUNDED_RATE.value)
    elif height >= rate < _TOO_LOOSE * job.ceilings[transition]:
        pin_rate(job, transition)
    else:
        return _fire(job, transition, 1.0 if height < rate else 0.0)
    return True


@kernel
def _jump_until(job: LargeModelJob, stop: float) -> None:
    """Or until a condition changes."""
    t, used = job.clock[NOW], int(job.counters[USED])
    while not halted(job):
        total, quantum = float(job.counters[TOTAL]), job.units[QUANTUM]
        # Beyond this the clock could not tell one jump from the next.
        if not total * quantum * abs(t) < 2.0**52:
            diagnose(job, Fault.RUNAWAY.value if total * quantum < math.inf else Fault.UNBOUNDED_RATE.value)
            break
        if used == BLOCK:
            model.draw_block(job.streams, job.shares, job.waits)
            used = 0
        gap, has_left, transition = 1 / (total * quantum), False, 0
        following = choose(job, int(job.shares[used] * total))
        while used < BLOCK and not has_left:
            t, target, found = t + job.waits[used] * gap, job.shares[used] * total, following
            used += 1
            # The search is a long chain of instructions, so the next one overlaps this jump.
            following = choose(job, int(job.shares[used] * total))
            if not t < stop:
                job.clock[NOW], job.counters[USED] = stop, used
                return
            transition, height = found >> 32, (target - (found & 0xFFFFFFFF)) * quantum
            count = job.x[job.cells[transition * (CHANGED() + 1)]]
            is_under = height < count * job.hazards[2 * transition]
            if is_under == (height < count * job.hazards[2 * transition + 1]):
                has_left = _fire(job, transition, 1.0 if is_under else 0.0)
            else:
                job.clock[NOW] = t
                has_left = _decide(job, transition, height)
        job.clock[NOW] = t
        if has_left:
            job.counters[MAY_HAVE_CHANGED] = 0
            _move_intervals(job, transition)
            propagate(job)
            if job.counters[MAY_HAVE_CHANGED] and has_changed(job, job.x, job.c, job.flags, 0):
                break
    job.counters[USED] = used


@kernel
def run(job: LargeModelJob) -> None:
    for run in range(job.runs):
        start_run(job, run)
        _seed_streams(job)
        output, is_start = 0, True
        while not halted(job):
            outcome = fire_due(job, run, -1)
            output = write_totals(job, run, output, outcome)
            if output == job.outputs:
                break
            if is_start or outcome & (SETS | NEW_WINDOW):
                rebuild(job, is_start)
            is_start = False
            _jump_until(job, next_stop(job, output))
        if halted(job):
            return
        job.control[1] += 1
