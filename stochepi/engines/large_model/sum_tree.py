"""Choosing a leaf in proportion to its ceiling, by a sum tree of whole numbers.

Each block holds, for each child, the sum of those before it. So a level costs one vector comparison to search
and one vector addition to change, and nothing drifts. Blocks are numbered as in a heap.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.large_model.job import (
    CHILDREN,
    MOST_UNITS,
    PER_RATE,
    QUANTUM,
    ROW,
    TOTAL,
    LargeModelJob,
)
from stochepi.engines.large_model.model import LEVELS, add_after, count_reached
from stochepi.engines.shared.model import SINGLE, TRANSITIONS
from stochepi.engines.shared.runs import nodes


@inlined
def row_of(job: LargeModelJob) -> int:
    """The row that this copy of the job points to."""
    return 0 if SINGLE() else int(job.own[ROW])


@inlined
def _levels(job: LargeModelJob) -> int:
    return LEVELS() if SINGLE() else job.levels


@inlined
def choose(job: LargeModelJob, target: int) -> int:
    """The leaf on which a unit below the total falls, times 2^32, plus the units before its first."""
    block, before = 0, 0
    for _ in range(_levels(job)):
        cell = block * CHILDREN + count_reached(job.tree + block * CHILDREN, target - before)
        block, before = cell, before + job.tree[cell - 1]
    return (block - job.first_leaf) << 32 | before


@inlined
def _set_leaf(job: LargeModelJob, transition: int, units: int) -> None:
    block, change = job.first_leaf + row_of(job) * TRANSITIONS() + transition, units - job.leaves[transition]
    job.leaves[transition] = units
    job.counters[TOTAL] += change
    for _ in range(_levels(job)):
        child, block = (block - 1) % CHILDREN, (block - 1) // CHILDREN
        add_after(job.tree + block * CHILDREN, child, change)


@inlined
def set_ceiling(job: LargeModelJob, transition: int, ceiling: float) -> None:
    job.ceilings[transition] = ceiling
    units = ceiling * job.units[PER_RATE]
    if units + job.counters[TOTAL] < MOST_UNITS:
        _set_leaf(job, transition, int(units) + (ceiling > 0))
    else:
        job.units[PER_RATE] = math.nan


@kernel
def _choose_unit(job: LargeModelJob) -> None:
    """The rows' leaves lie end to end, so the first copy reaches them all."""
    total, leaves = 0.0, nodes(job) * TRANSITIONS()
    for leaf in range(leaves):
        total += job.ceilings[leaf] / job.usual_units
    job.units[QUANTUM] = max(total, 1e-300)
    job.units[PER_RATE] = 1 / job.units[QUANTUM]
    for leaf in range(leaves):
        if job.leaves[leaf]:
            _set_leaf(job, leaf, 0)
    for leaf in range(leaves):
        if job.ceilings[leaf]:
            set_ceiling(job, leaf, job.ceilings[leaf])


@inlined
def review_unit(job: LargeModelJob) -> None:
    is_unfit = math.isnan(job.units[PER_RATE]) or 0 < job.counters[TOTAL] < job.least_units
    if is_unfit and not job.fault[0]:
        _choose_unit(job)
