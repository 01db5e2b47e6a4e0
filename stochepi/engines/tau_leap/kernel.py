"""Adaptive tau-leaping by Strang splitting: half a step of exact jumps, a leap, and the other half.

The jumps end a step early if they change an event's condition, or take the state far from the one that the
step was planned for. The leap then covers just the time that the jumps did.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.metapopulation.jumps import UNEVENTFUL, jump_until
from stochepi.engines.metapopulation.rate_bounds import rebuild, weigh_nodes
from stochepi.engines.shared.events import SETS
from stochepi.engines.shared.job import NOW
from stochepi.engines.shared.mixing import find_rates
from stochepi.engines.shared.model import SINGLE, STATES, TRANSITIONS
from stochepi.engines.shared.node_runs import (
    NEW_WINDOW,
    check_all_rates,
    fire_due,
    next_stop,
    start_run_in_nodes,
    write_outputs,
)
from stochepi.engines.shared.runs import copy, halted, nodes
from stochepi.engines.tau_leap.expected_moves import expect_moves
from stochepi.engines.tau_leap.job import EXACT, HAS_BOUNDS, LEAPING, TauLeapJob
from stochepi.engines.tau_leap.plan import plan_leap
from stochepi.engines.tau_leap.step import leap


@inlined
def _batch(job: TauLeapJob) -> int:
    """Enough jumps to repay looking at the whole state again."""
    return 32 if SINGLE() else 32 + 4 * nodes(job) + job.out_start[nodes(job)] // (64 if job.stride else 4)


@inlined
def _has_strayed(job: TauLeapJob) -> bool:
    """Whether the jumps have changed a count by well over what the plan allows for."""
    for node in range(nodes(job)):
        for i in range(STATES()):
            now, before = job.x[node * STATES() + i], job.before_jumps[node * STATES() + i]
            room = job.reach * before + (4 * job.few if now > before else job.few)
            if abs(now - before) * job.is_live[i] > room:
                return True
    return False


@kernel
def _jump_through(job: TauLeapJob, end: float) -> bool:
    """Returns False if the step must end where the clock stands."""
    copy(job.x, job.before_jumps, nodes(job) * STATES())
    if SINGLE() or not job.plan[HAS_BOUNDS]:
        rebuild(job)
    else:
        weigh_nodes(job)
    job.plan[HAS_BOUNDS] = 1
    while jump_until(job, end, _batch(job)) == UNEVENTFUL and not halted(job):
        if job.clock[NOW] >= end:
            return True
        if _has_strayed(job):
            break
    return False


@inlined
def _undo_leap(job: TauLeapJob) -> bool:
    """Keep only what the jumps did. False if they have moved people whom only the leap supplied."""
    for cell in range(nodes(job) * STATES()):
        job.trial[cell] = job.x[cell] - job.before_jumps[cell] + job.before_leap[cell]
        if job.trial[cell] < 0:
            return False
    copy(job.trial, job.x, nodes(job) * STATES())
    return True


@inlined
def _advance(job: TauLeapJob, stop: float) -> None:
    """Take one step towards `stop`."""
    t = float(job.clock[NOW])
    find_rates(job, job.x, t, job.rates)
    if not check_all_rates(job, job.rates, job.x, t):
        return
    step = plan_leap(job, t, stop - t)
    end = stop if step >= stop - t else t + step
    if not job.plan[LEAPING] or end == t:
        for cell in range(nodes(job) * TRANSITIONS()):
            job.exact[cell] = 1.0
        expect_moves(job, t, step)
        rebuild(job)
        job.plan[HAS_BOUNDS] = 1
        jump_until(job, stop, _batch(job))
        return
    if not job.plan[EXACT]:
        leap(job, t, end, True)
        job.clock[NOW] = end
        return
    expect_moves(job, t, step)
    if _jump_through(job, t + step / 2):
        copy(job.x, job.before_leap, nodes(job) * STATES())
        leap(job, t, end, False)
        if _jump_through(job, end) or not _undo_leap(job):
            return
    leap(job, t, job.clock[NOW], False)


@kernel
def run(job: TauLeapJob) -> None:
    for run in range(job.runs):
        start_run_in_nodes(job, run)
        output = job.plan[HAS_BOUNDS] = 0
        while not halted(job):
            outcome = fire_due(job, run, -1)
            if outcome & (SETS | NEW_WINDOW):
                job.plan[HAS_BOUNDS] = 0
            output = write_outputs(job, run, output, outcome)
            if output == job.outputs:
                break
            _advance(job, next_stop(job, output))
        if halted(job):
            return
        job.control[1] += 1
