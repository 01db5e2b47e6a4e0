"""A dense matrix times many vectors, by register blocking, with SIMD lanes over the matrix's rows.

Every entry of a result is one chain of multiply-adds over the columns in order. So its bits depend neither on
the other vectors nor on the width of the processor's registers. Nor do they change when columns whose
factors are 0 are left out, as they are.
"""

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.compiler.native.ir import FLOAT, Module, Value

# The rows that are stored side by side: one cache line.
PANEL = 8
# A block's sums fill 12 of AVX2's 16 registers. One or two vectors take several panels, to hide latency.
BLOCK_VECTORS, PAIR_PANELS, LONE_PANELS = 6, 2, 4


def rounded_up(count: int, multiple: int = PANEL * LONE_PANELS) -> int:
    return -(-count // multiple) * multiple


def in_panels(*matrices: FloatArray) -> FloatArray:
    """Each in turn as (panel, column, row in the panel), starting on a cache line."""
    filled = [np.pad(matrix, ((0, rounded_up(len(matrix)) - len(matrix)), (0, 0))) for matrix in matrices]
    cells = sum(rows.size for rows in filled)
    space = np.empty(cells + PANEL)
    panels = space[-space.ctypes.data // space.itemsize % PANEL :][:cells]
    parts = [rows.reshape(-1, PANEL, rows.shape[1]).transpose(0, 2, 1) for rows in filled]
    return np.concatenate(parts, axis=None, out=panels)


def define_products(module: Module) -> None:
    _define(module, "multiply_block", 1, BLOCK_VECTORS)
    _define(module, "multiply_five", 1, BLOCK_VECTORS - 1)
    _define(module, "multiply_pair", PAIR_PANELS, 2)
    _define(module, "multiply_lone", LONE_PANELS, 1)


def _define(module: Module, name: str, panels: int, vectors: int) -> None:
    arguments = "ptr %panels, i64 %size, ptr %vectors, ptr %out, i64 %stride, ptr %picked, i64 %count"
    function = module.define("void", name, arguments, PANEL, 'noinline "min-legal-vector-width"="512"')
    lanes, cells = function.type(FLOAT), [(p, v) for v in range(vectors) for p in range(panels)]

    def rows_of(pointer: str, length: str, count: int) -> list[str]:
        return [function.address(pointer, function.raw(f"mul i64 {length}, {k}")) for k in range(count)]

    starts = rows_of("panels", function.raw(f"mul i64 %size, {PANEL}"), panels)
    given, out = rows_of("vectors", "%stride", vectors), rows_of("out", "%stride", vectors)
    function.write("br label %next", "next:", "%done = phi i64 [0, %entry], [%following, %next]")
    for p, v in cells:
        function.write(f"%sum{p}.{v} = phi {lanes} [zeroinitializer, %entry], [%new{p}.{v}, %next]")
    column = function.raw(f"load i64, ptr {function.address('picked', '%done')}")
    offset = function.raw(f"mul i64 {column}, {PANEL}")
    weights = [function.load(start, offset) for start in starts]
    for v in range(vectors):
        every = function.spread(function.raw(f"load double, ptr {function.address(given[v], column)}"))
        for p in range(panels):
            total = weights[p].call("fmuladd", every, function.argument(f"sum{p}.{v}"))
            function.write(f"%new{p}.{v} = bitcast {total} to {lanes}")
    function.write("%following = add i64 %done, 1")
    again = function.raw("icmp slt i64 %following, %count")
    function.write(f"br i1 {again}, label %next, label %end", "end:")
    for p, v in cells:
        function.store(out[v], p * PANEL, Value(function, FLOAT, f"%new{p}.{v}"))
    function.finish()
