"""The derivative of one small model as straight code, for when it is solved often enough to repay that.

It does the same operations in the same order as `find_slope` does by tape, so it gives the same bits.
"""

from itertools import pairwise

import numpy as np

from stochepi.arrays import IntArray
from stochepi.compiler.native.ir import FLOAT, Function, Module, Value
from stochepi.compiler.native.structs import ENTRY, Fields
from stochepi.meanfield.runge_kutta.interpreter import operation, smaller
from stochepi.meanfield.runge_kutta.job import LANES, OPS, Tape


def source(fields: Fields) -> str:
    """From those of `ModelJob`: a function of the registers and the slope, which returns the least rate."""
    tapes, groups, operands, rows, cells, weights = (
        np.asarray(fields[name])
        for name in ("tapes", "groups", "operands", "flow_rows", "flow_cells", "flow_weights")
    )
    module = Module()
    f = Function(module, f"double @{ENTRY}(ptr noalias %registers, ptr noalias %slope) nounwind", 1)
    module.functions.append(f)
    known: dict[int, Value] = {}

    def read(registers: IntArray) -> list[Value]:
        return [known.get(k) or known.setdefault(k, f.load("registers", k)) for k in registers.tolist()]

    for op, first, count, place in groups[tapes[Tape.RATES] : tapes[Tape.RATES + 1]].tolist():
        for k, given in enumerate(operands.ravel()[place : place + 3 * count].reshape(-1, 3)):
            known[first + k] = operation(f, OPS[op], read(given))
    totals, least = [], f.lift(0.0)
    for first, stop in pairwise(rows):
        totals.append(f.lift(0.0))
        for rate, weight in zip(read(cells[first:stop]), weights[first:stop].tolist(), strict=True):
            totals[-1] += rate * weight
    for rate in read(np.unique(cells)):
        least = smaller(least, rate)
    # Stored in lanes, as they will be read: a processor stalls if it must join single stores into one load.
    vector = f"<{LANES} x {FLOAT}>"
    for first in range(0, len(totals), LANES):
        lanes = "zeroinitializer"
        for k, total in enumerate(totals[first : first + LANES]):
            lanes = f.raw(f"insertelement {vector} {lanes}, {total}, i64 {k}")
        f.write(f"store {vector} {lanes}, ptr {f.address('slope', first)}, align 8")
    f.finish(least)
    return str(module)
