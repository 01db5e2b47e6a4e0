"""Where those who leave a node go."""

from stochepi.engines.jobs import NodesJob
from stochepi.engines.kernels.model import MIGRANTS, TRANSITIONS
from stochepi.engines.kernels.runs import bisect
from stochepi.engines.kernels.streams import uniform
from stochepi.engines.native.jit import inlined


@inlined
def departure(migrant: int) -> int:
    """The transition by which a migrating compartment leaves."""
    return TRANSITIONS() - MIGRANTS() + migrant


@inlined
def choose_edge(job: NodesJob, node: int) -> int:
    return bisect(job.onward, job.out_start[node], job.out_start[node + 1] - 1, uniform(job))
