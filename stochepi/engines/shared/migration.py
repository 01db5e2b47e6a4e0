"""Where those who leave a node go. `edge_counts` holds how many of each compartment take each edge."""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import Floats
from stochepi.engines.shared.job import NodesJob
from stochepi.engines.shared.model import MIGRANTS, STATES, TRANSITIONS
from stochepi.engines.shared.runs import bisect, nodes
from stochepi.engines.shared.samplers import binomial
from stochepi.engines.shared.streams import uniform


@inlined
def departure(migrant: int) -> int:
    """The transition by which a migrating compartment leaves."""
    return TRANSITIONS() - MIGRANTS() + migrant


@inlined
def choose_edge(job: NodesJob, node: int) -> int:
    return bisect(job.onward, job.out_start[node], job.out_start[node + 1] - 1, uniform(job))


@kernel
def scatter(job: NodesJob, node: int, migrant: int, count: float) -> None:
    first, end = job.out_start[node], job.out_start[node + 1]
    if count < end - first:
        for _ in range(int(count)):
            job.edge_counts[choose_edge(job, node) * MIGRANTS() + migrant] += 1
        return
    for edge in range(first, end):
        passed = job.onward[edge - 1] if edge > first else 0.0
        taking = binomial(job, count, job.out_base[edge] / (1 - passed)) if edge < end - 1 else count
        job.edge_counts[edge * MIGRANTS() + migrant] += taking
        count -= taking


@kernel
def recall(job: NodesJob, node: int, migrant: int, count: float, travelling: float) -> None:
    """Take back `count` of the `travelling` who were scattered."""
    for edge in range(job.out_start[node], job.out_start[node + 1]):
        here = job.edge_counts[edge * MIGRANTS() + migrant]
        if here and count:
            taken = min(max(binomial(job, count, here / travelling), count - (travelling - here)), here)
            job.edge_counts[edge * MIGRANTS() + migrant] -= taken
            count, travelling = count - taken, travelling - here


@kernel
def deliver(job: NodesJob, x: Floats) -> None:
    for edge in range(job.out_start[nodes(job)]):
        for migrant in range(MIGRANTS()):
            arrivals = job.edge_counts[edge * MIGRANTS() + migrant]
            x[job.out_index[edge] * STATES() + job.migrants[migrant]] += arrivals


@kernel
def deliver_mean(job: NodesJob, node: int, migrant: int, amount: float, x: Floats) -> None:
    if amount:
        for edge in range(job.out_start[node], job.out_start[node + 1]):
            x[job.out_index[edge] * STATES() + job.migrants[migrant]] += amount * job.out_base[edge]


@inlined
def add_arrivals(job: NodesJob, flows: Floats, factor: float, x: Floats) -> None:
    """Deliver, on average, `factor` times the departures among `flows`."""
    for node in range(nodes(job) if MIGRANTS() else 0):
        for migrant in range(MIGRANTS()):
            deliver_mean(job, node, migrant, factor * flows[node * TRANSITIONS() + departure(migrant)], x)
