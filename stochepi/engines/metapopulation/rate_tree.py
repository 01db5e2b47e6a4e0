"""Choosing a node in proportion to its weight, by a sum tree with BRANCHING children a level.

Each block keeps the running sums of its children, so a level costs one vector comparison. Sums are always
recomputed from the children and so cannot drift. Blocks are numbered as in a heap.
"""

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.compiler.native.structs import BRANCHING
from stochepi.engines.metapopulation.job import MetapopulationJob
from stochepi.engines.shared.model import rank


@inlined
def leaf(job: MetapopulationJob, node: int) -> int:
    """The cell of `tree` that holds a node's weight."""
    return job.first_leaf + node


@inlined
def total_weight(job: MetapopulationJob) -> float:
    return float(job.tree_sums[BRANCHING - 1])


@inlined
def _sum_block(job: MetapopulationJob, block: int) -> None:
    running = 0.0
    for child in range(BRANCHING):
        running += job.tree[block * BRANCHING + child]
        job.tree_sums[block * BRANCHING + child] = running
    if block:
        job.tree[block - 1] = running


@kernel
def set_weight(job: MetapopulationJob, node: int, weight: float) -> None:
    cell = leaf(job, node)
    job.tree[cell], job.next_node[0] = weight, -1
    while cell >= 0:
        _sum_block(job, cell // BRANCHING)
        cell = cell // BRANCHING - 1


@kernel
def sum_tree(job: MetapopulationJob) -> None:
    """After the leaves have been written directly."""
    job.next_node[0] = -1
    last = leaf(job, job.node_count - 1) // BRANCHING
    for block in range(last + 1):
        _sum_block(job, last - block)


@inlined
def choose_node(job: MetapopulationJob, share: float) -> int:
    """Rounding can lead past the last node, so the caller checks."""
    target, cell = share * total_weight(job), -1
    while cell < job.first_leaf:
        first = (cell + 1) * BRANCHING
        cell = first + min(rank(job.tree_sums + first, target), BRANCHING - 1)
        target -= job.tree_sums[cell] - job.tree[cell]
    return cell - job.first_leaf
