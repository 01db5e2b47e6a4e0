"""Adaptive tau-leaping: half a step of exact jumps, a whole leap, and the other half of the jumps."""

from stochepi.engines.jobs import LeapJob
from stochepi.engines.kernels.fences import rebuild
from stochepi.engines.kernels.jumps import UNEVENTFUL, jump_until
from stochepi.engines.kernels.leap_plan import EXACT, LEAPING, plan_leap
from stochepi.engines.kernels.leap_step import leap
from stochepi.engines.kernels.mixing import find_rates
from stochepi.engines.kernels.model import SINGLE, TRANSITIONS
from stochepi.engines.kernels.node_runs import (
    NOW,
    check_all_rates,
    next_stop,
    settle,
    start_run,
    write_outputs,
)
from stochepi.engines.kernels.runs import halted, nodes
from stochepi.engines.native.jit import inlined, kernel


@kernel
def _jump_through(job: LeapJob, end: float) -> bool:
    """Returns False if a condition changed on the way."""
    rebuild(job)
    return jump_until(job, end, 1 << 62) == UNEVENTFUL


@inlined
def _advance(job: LeapJob, stop: float, leapt_to: float) -> float:
    """Take one step towards `stop`. Returns how far the leaps have got, which an event can put ahead."""
    t = float(job.clock[NOW])
    find_rates(job, job.x, t, job.rates)
    if not check_all_rates(job, job.rates, job.x, t):
        return t
    step = plan_leap(job, t, stop - t)
    end = stop if step >= stop - t else t + step
    if not job.plan[LEAPING] or end == t:
        for cell in range(nodes(job) * TRANSITIONS()):
            job.exact[cell] = 1.0
        rebuild(job)
        # Enough jumps to repay planning again.
        jump_until(job, stop, 32 if SINGLE() else 32 + 4 * nodes(job) + job.out_start[nodes(job)] // 4)
        return leapt_to
    interrupted = False
    if job.plan[EXACT]:
        interrupted = not _jump_through(job, t + step / 2)
        end = job.clock[NOW] if interrupted else end
    leap(job, max(t, leapt_to), end, not job.plan[EXACT] and leapt_to <= t)
    if job.plan[EXACT] and not interrupted:
        _jump_through(job, end)
    else:
        job.clock[NOW] = end
    return max(end, leapt_to)


@kernel
def run(job: LeapJob) -> None:
    for run in range(job.runs):
        start_run(job, run)
        output, leapt_to = 0, job.start
        while not halted(job):
            output = write_outputs(job, run, output, settle(job, run, -1))
            if output == job.outputs:
                break
            leapt_to = _advance(job, next_stop(job, output), leapt_to)
        if halted(job):
            return
        job.control[1] += 1
