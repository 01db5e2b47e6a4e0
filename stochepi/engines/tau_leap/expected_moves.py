"""How far a step's exact jumps may move the counts in contact terms, which sizes their fluctuation intervals.

On a dense network a count that leaves its interval disturbs every node, so few should. The width bears only
on speed: the jumps are exact with any.
"""

import math

import numpy as np

from stochepi.compiler.native.jit import kernel
from stochepi.engines.shared import model
from stochepi.engines.shared.mixing import sum_members
from stochepi.engines.shared.model import CONTACTS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import clear, nodes
from stochepi.engines.tau_leap.job import LEAPING, TauLeapJob
from stochepi.engines.tau_leap.step_limits import pace_of_small_counts

# With fewer nodes, moving an interval costs less than the void candidates that a wide one brings.
_MANY_NODES = 12
_STANDARD_DEVIATIONS = 2.0


@kernel
def expect_moves(job: TauLeapJob, t: float, step: float) -> None:
    # Any other rate might have no useful bound over wide intervals.
    if not (CONTACTS() and model.AFFINE_IN_CONTACTS() and job.stride and nodes(job) >= _MANY_NODES):
        return
    flows, drift, variance = job.low, job.below, job.above
    for node in range(nodes(job)):
        # Where nothing leaps, the small counts have not limited the step.
        time = step if job.plan[LEAPING] else step / max(step * pace_of_small_counts(job, node, t), 1.0)
        for transition in range(TRANSITIONS()):
            cell = node * TRANSITIONS() + transition
            flows[transition] = job.exact[cell] * job.rates[cell] * time
        clear(drift, STATES())
        model.net_change(flows, 1.0, drift, drift)
        model.variances(flows, variance)
        for term in range(CONTACTS()):
            moves = abs(sum_members(drift, term)) + _STANDARD_DEVIATIONS * math.sqrt(
                sum_members(variance, term)
            )
            job.expected_moves[node * CONTACTS() + term] = np.floor(moves + 0.5)
