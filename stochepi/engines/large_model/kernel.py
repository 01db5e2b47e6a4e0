"""Exact runs of a large model in one population. `jumps` holds the algorithm."""

from stochepi.compiler.native.jit import kernel
from stochepi.engines.large_model import model
from stochepi.engines.large_model.job import MAY_HAVE_CHANGED, LargeModelJob
from stochepi.engines.large_model.jumps import decide, move_intervals, seed_streams, take_candidates
from stochepi.engines.large_model.rate_bounds import pin_doubts, propagate, rebuild
from stochepi.engines.large_model.sum_tree import review_unit
from stochepi.engines.shared.events import SETS, has_changed
from stochepi.engines.shared.job import NOW
from stochepi.engines.shared.node_runs import NEW_WINDOW, fire_due, next_stop, start_run, write_totals
from stochepi.engines.shared.runs import halted


@kernel
def _jump_until(job: LargeModelJob, stop: float) -> None:
    """Or until a condition changes."""
    while True:
        transition = take_candidates(job, stop)
        if transition < 0:
            break
        if job.height[0] >= 0:
            rate = model.one_rate(transition, job.x, job.c, job.tables, job.clock[NOW])
            if not decide(job, transition, rate):
                continue
        job.counters[MAY_HAVE_CHANGED] = 0
        move_intervals(job, transition)
        propagate(job)
        pin_doubts(job)
        review_unit(job)
        if job.counters[MAY_HAVE_CHANGED] and has_changed(job, job.x, job.c, job.flags, 0):
            break


@kernel
def run(job: LargeModelJob) -> None:
    for run in range(job.runs):
        start_run(job, run)
        seed_streams(job)
        output, is_start = 0, True
        while not halted(job):
            outcome = fire_due(job, run, -1)
            output = write_totals(job, run, output, outcome)
            if output == job.outputs:
                break
            if is_start or outcome & (SETS | NEW_WINDOW):
                rebuild(job, is_start)
                pin_doubts(job)
                review_unit(job)
            is_start = False
            _jump_until(job, next_stop(job, output))
        if halted(job):
            return
        job.control[1] += 1
