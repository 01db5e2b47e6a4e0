"""The inner loops of streaming statistics. A cell is one variable at one time, in one node.

A value falls in the bin numbered floor(signed square root / 2**exponent). A cell's bins form a ring, so bin
k is counted at k modulo the number of bins, and a range that slides needs no copying.
"""

import math
from typing import Any

import numpy as np

# Cells counted together: few enough that their bins stay in the processor's cache.
TILE = 32


def count_values(values: Any, scale: Any, counts: Any) -> None:
    """Add `values`, over (run, cell), to `counts`, over (cell, bin). `scale` is 2**-exponent."""
    runs, cells = values.shape
    mask = counts.shape[1] - 1
    places = np.empty(TILE, np.uint64)
    for first in range(0, cells, TILE):
        width = min(TILE, cells - first)
        factors, rings = scale[first : first + width], counts[first : first + width]
        for run in range(runs):
            row = values[run, first : first + width]
            for cell in range(width):
                root = math.copysign(math.sqrt(abs(row[cell])), row[cell])
                places[cell] = np.int64(np.floor(root * factors[cell])) & mask
            for cell in range(width):
                rings[cell, places[cell]] += 1


def pour(source: Any, first: Any, last: Any, shift: Any, target: Any) -> None:
    """Add each cell's bins from `first` to `last` to those of `target`, which are 2**shift times as wide."""
    mask = source.shape[1] - 1
    for cell in range(len(source)):
        for k in range(first[cell], last[cell] + 1):
            target[cell, (k >> shift[cell]) & mask] += source[cell, k & mask]


def find_ranks(counts: Any, first: Any, ranks: Any, found: Any) -> None:
    """Fill `found`, over (rank, cell), with the bin that holds each of the increasing `ranks`."""
    mask = counts.shape[1] - 1
    for cell in range(len(counts)):
        k = first[cell]
        seen = np.int64(counts[cell, k & mask])
        for index in range(len(ranks)):
            while seen <= ranks[index] and k < first[cell] + mask:
                k += 1
                seen += counts[cell, k & mask]
            found[index, cell] = k


def add_in_pairs(values: Any, sums: Any, squares: Any) -> None:
    """Leave in row 0 the sum of 2**k runs and their squared deviations, joining equal halves throughout.

    `sums` and `squares` are stacks with k + 1 rows.
    """
    cells, top = values.shape[1], 0
    for run in range(0, len(values), 2):
        for cell in range(cells):
            a, b = values[run, cell], values[run + 1, cell]
            sums[top, cell] = a + b
            squares[top, cell] = (a - b) * (a - b) * 0.5
        half = 2
        while run & half:
            top -= 1
            weight = 0.5 / half
            left_sum, left, right_sum, right = sums[top], squares[top], sums[top + 1], squares[top + 1]
            for cell in range(cells):
                gap = left_sum[cell] - right_sum[cell]
                left[cell] = left[cell] + right[cell] + gap * gap * weight
                left_sum[cell] += right_sum[cell]
            half *= 2
        top += 1
