"""The arguments of a summary's kernel. A cell is one variable at one time, in one node.

A value falls in the bin numbered floor(signed square root / 2**exponent). A cell's bins form a ring, so bin
k is counted at k modulo the number of bins, and a range that slides needs no copying.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from stochepi.compiler.native.linker import link
from stochepi.compiler.native.structs import Floats, Indices, Ints, pack

# Cells counted together: few enough that their bins stay in the processor's cache.
TILE = 8


class Op(IntEnum):
    COUNT_VALUES = 0
    MERGE_BINS = 1
    FIND_RANKS = 2
    ADD_IN_PAIRS = 3


class SummaryJob:
    """The arguments of every operation; `kernel` says which each one uses."""

    operation: int
    cells: int
    bins: int
    rows: int
    values: Floats  # (row, cell)
    counts: Indices  # (cell, bin)
    source: Indices  # (cell, bin)
    scale: Floats  # 2**-exponent
    first: Ints
    last: Ints
    shift: Ints
    ranks: Ints
    found: Ints  # (row, cell)
    sums: Floats  # (depth, cell)
    squares: Floats  # (depth, cell)


def perform(operation: Op, **fields: float | NDArray[np.generic]) -> None:
    if isinstance(counts := fields.get("counts"), np.ndarray):
        fields["cells"], fields["bins"] = counts.shape
    block, _alive = pack(SummaryJob, {**fields, "operation": operation})
    link("stochepi.ensemble.summaries.kernel")(block)
