"""Exact runs on a metapopulation. `jumps` holds the algorithm."""

from stochepi.compiler.native.jit import kernel
from stochepi.engines.metapopulation.job import MetapopulationJob
from stochepi.engines.metapopulation.jumps import jump_until
from stochepi.engines.metapopulation.rate_bounds import rebuild
from stochepi.engines.shared.events import SETS
from stochepi.engines.shared.node_runs import (
    NEW_WINDOW,
    fire_due,
    next_stop,
    start_run_in_nodes,
    write_outputs,
)
from stochepi.engines.shared.runs import halted


@kernel
def run(job: MetapopulationJob) -> None:
    for run in range(job.runs):
        start_run_in_nodes(job, run)
        output, outcome = 0, fire_due(job, run, -1) | NEW_WINDOW
        while not halted(job):
            output = write_outputs(job, run, output, outcome)
            if output == job.outputs:
                break
            if outcome & (SETS | NEW_WINDOW):
                rebuild(job)
            outcome = fire_due(job, run, jump_until(job, next_stop(job, output), 1 << 62))
        if halted(job):
            return
        job.control[1] += 1
