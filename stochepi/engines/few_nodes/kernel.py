"""Exact runs on a few nodes: from a table while counts are large, and else as on any metapopulation.

Which of the two takes the next stretch of a run depends only on the run's past, so the whole is exact.
"""

import math

from stochepi.compiler.native.jit import kernel
from stochepi.engines.few_nodes.job import DRAWS, JUMPS, FewNodesJob
from stochepi.engines.few_nodes.jumps import jump_by_table
from stochepi.engines.few_nodes.table import make_table
from stochepi.engines.metapopulation.jumps import UNEVENTFUL, jump_until
from stochepi.engines.metapopulation.rate_bounds import rebuild
from stochepi.engines.metapopulation.rate_tree import total_weight
from stochepi.engines.shared.events import SETS
from stochepi.engines.shared.job import NOW
from stochepi.engines.shared.node_runs import NEW_WINDOW, fire_due, next_stop, start_run, write_outputs
from stochepi.engines.shared.runs import halted

# After a table is refused, the next is tried once jumping by the tree has cost this many times as much.
_PATIENCE = 16


@kernel
def run(job: FewNodesJob) -> None:
    patience = _PATIENCE * job.fewest_jumps
    for run in range(job.runs):
        start_run(job, run)
        job.plan[JUMPS], job.next_draw[0] = job.fewest_jumps, DRAWS
        output, outcome = 0, fire_due(job, run, -1)
        expiry, has_tree, wait = -math.inf, False, 0.0
        while not halted(job):
            output = write_outputs(job, run, output, outcome)
            if output == job.outputs:
                break
            if outcome & (SETS | NEW_WINDOW):
                expiry, has_tree = -math.inf, False
            t, stop, changed = job.clock[NOW], next_stop(job, output), -1
            if expiry <= t and wait <= 0:
                expiry = make_table(job)
                wait = 0.0 if t < expiry else patience
            if t < expiry:
                has_tree = False
                if not jump_by_table(job, min(stop, expiry)):
                    expiry = -math.inf
            else:
                if not has_tree:
                    rebuild(job)
                has_tree, rate = True, total_weight(job)
                changed = jump_until(job, stop, int(patience))
                is_spent = changed == UNEVENTFUL and job.clock[NOW] < stop
                wait = 0.0 if is_spent else wait - rate * (job.clock[NOW] - t)
            outcome = fire_due(job, run, changed)
        if halted(job):
            return
        job.control[1] += 1
