"""Choosing a transition in proportion to its ceiling, by a sum tree of whole numbers.

Each block holds, for each child, the sum of those before it. So a level costs one vector comparison to search
and one vector addition to change, and nothing drifts. Blocks are numbered as in a heap.
"""

import math

from stochepi.compiler.native.jit import inlined, kernel
from stochepi.engines.large_model.job import CHILDREN, PER_RATE, QUANTUM, TOTAL, LargeModelJob
from stochepi.engines.large_model.model import LEVELS, add_after, count_reached
from stochepi.engines.shared.model import TRANSITIONS

# The total is kept between the first and the last, so that rounding up wastes little and nothing overflows.
_LEAST, _USUAL, _MOST = 2**18, 2**24, 2**30


@inlined
def _first_leaf() -> int:
    first = 0
    for _ in range(LEVELS()):
        first = first * CHILDREN + 1
    return first


@inlined
def choose(job: LargeModelJob, target: int) -> int:
    """The transition on which a unit below the total falls, times 2^32, plus the units before its first."""
    block, before = 0, 0
    for _ in range(LEVELS()):
        cell = block * CHILDREN + count_reached(job.tree + block * CHILDREN, target - before)
        block, before = cell, before + job.tree[cell - 1]
    return (block - _first_leaf()) << 32 | before


@inlined
def _set_leaf(job: LargeModelJob, transition: int, units: int) -> None:
    block, change = _first_leaf() + transition, units - job.leaves[transition]
    job.leaves[transition] = units
    job.counters[TOTAL] += change
    for _ in range(LEVELS()):
        child, block = (block - 1) % CHILDREN, (block - 1) // CHILDREN
        add_after(job.tree + block * CHILDREN, child, change)


@inlined
def set_ceiling(job: LargeModelJob, transition: int, ceiling: float) -> None:
    job.ceilings[transition] = ceiling
    units = ceiling * job.units[PER_RATE]
    if units + job.counters[TOTAL] < _MOST:
        _set_leaf(job, transition, int(units) + (ceiling > 0))
    else:
        job.units[PER_RATE] = math.nan


@inlined
def needs_new_unit(job: LargeModelJob) -> bool:
    return math.isnan(job.units[PER_RATE]) or bool(0 < job.counters[TOTAL] < _LEAST)


@kernel
def choose_unit(job: LargeModelJob) -> None:
    total = 0.0
    for transition in range(TRANSITIONS()):
        total += job.ceilings[transition] / _USUAL
    job.units[QUANTUM] = max(total, 1e-300)
    job.units[PER_RATE] = 1 / job.units[QUANTUM]
    for transition in range(TRANSITIONS()):
        _set_leaf(job, transition, 0)
    for transition in range(TRANSITIONS()):
        set_ceiling(job, transition, job.ceilings[transition])
