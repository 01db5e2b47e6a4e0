"""The inner loops of a summary."""

import math

from stochepi.compiler.native.jit import kernel
from stochepi.ensemble.summaries.job import TILE, Op, SummaryJob


@kernel
def count_values(job: SummaryJob) -> None:
    """Add `values` to `counts`. `found` is working space for one tile."""
    mask, places = job.bins - 1, job.found
    for first in range(0, job.cells, TILE):
        width = min(TILE, job.cells - first)
        scale, rings = job.scale + first, job.counts + first * job.bins
        for run in range(job.rows):
            row = job.values + (run * job.cells + first)
            for cell in range(width):
                root = math.copysign(math.sqrt(abs(row[cell])), row[cell])
                places[cell] = cell * job.bins + (math.floor(root * scale[cell]) & mask)
            for cell in range(width):
                rings[places[cell]] += 1


@kernel
def merge_bins(job: SummaryJob) -> None:
    """Add each cell's bins of `source`, `first` to `last`, to `counts`, whose bins are 2**shift as wide."""
    mask = job.bins - 1
    for cell in range(job.cells):
        source, target, shift = job.source + cell * job.bins, job.counts + cell * job.bins, job.shift[cell]
        for k in range(job.first[cell], job.last[cell] + 1):
            target[(k >> shift) & mask] += source[k & mask]


@kernel
def find_ranks(job: SummaryJob) -> None:
    """Fill `found` with the bin that holds each of the increasing `ranks`, starting from bin `first`."""
    mask = job.bins - 1
    for cell in range(job.cells):
        ring, k, seen = job.counts + cell * job.bins, job.first[cell] - 1, 0
        for row in range(job.rows):
            while seen <= job.ranks[row] and k < job.first[cell] + mask:
                k += 1
                seen += ring[k & mask]
            job.found[row * job.cells + cell] = k


@kernel
def add_in_pairs(job: SummaryJob) -> None:
    """Reduce 2**k rows of `values` to their sum and squared deviations, joining equal halves throughout.

    `sums` and `squares` are stacks of depth k + 1, and the answer is left at the bottom.
    """
    cells, sums, squares = job.cells, job.sums, job.squares
    for run in range(0, job.rows, 2):
        row = job.values + run * cells
        for cell in range(cells):
            a, b = row[cell], row[cells + cell]
            sums[cell] = a + b
            squares[cell] = (a - b) * (a - b) * 0.5
        half = 2
        while run & half:
            sums, squares, weight = sums + -cells, squares + -cells, 0.5 / half
            for cell in range(cells):
                gap = sums[cell] - sums[cells + cell]
                squares[cell] = squares[cell] + squares[cells + cell] + gap * gap * weight
                sums[cell] += sums[cells + cell]
            half *= 2
        sums, squares = sums + cells, squares + cells


@kernel
def run(job: SummaryJob) -> None:
    if job.operation == Op.COUNT_VALUES:
        count_values(job)
    elif job.operation == Op.MERGE_BINS:
        merge_bins(job)
    elif job.operation == Op.FIND_RANKS:
        find_ranks(job)
    else:
        add_in_pairs(job)
