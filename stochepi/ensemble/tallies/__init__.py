"""The inner loops of streaming statistics. A cell is one variable at one time, in one node.

A value falls in the bin numbered floor(signed square root / 2**exponent). A cell's bins form a ring, so bin
k is counted at k modulo the number of bins, and a range that slides needs no copying.
"""

from enum import IntEnum
from typing import Any

from stochepi.compiler.native.linker import link
from stochepi.compiler.native.structs import Floats, Indices, Ints, pack

# Cells counted together: few enough that their bins stay in the processor's cache.
TILE = 8


class Task(IntEnum):
    COUNT_VALUES = 0
    POUR = 1
    FIND_RANKS = 2
    ADD_IN_PAIRS = 3


class TallyJob:
    """The arguments of every task; `kernel` says which each one uses."""

    task: int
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


def perform(task: Task, **fields: Any) -> None:
    if "counts" in fields:
        fields["cells"], fields["bins"] = fields["counts"].shape
    block, _alive = pack(TallyJob, fields | {"task": task})
    link(f"{__name__}.kernel")(block)
