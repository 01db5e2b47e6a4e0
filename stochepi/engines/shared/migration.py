"""Where those who leave a node go."""

from stochepi.compiler.native.jit import inlined
from stochepi.engines.shared.job import NodesJob
from stochepi.engines.shared.model import MIGRANTS, TRANSITIONS
from stochepi.engines.shared.runs import bisect
from stochepi.engines.shared.streams import uniform


@inlined
def departure(migrant: int) -> int:
    """The transition by which a migrating compartment leaves."""
    return TRANSITIONS() - MIGRANTS() + migrant


@inlined
def choose_edge(job: NodesJob, node: int) -> int:
    return bisect(job.onward, job.out_start[node], job.out_start[node + 1] - 1, uniform(job))
