"""Rates on one population or under migration, where a mixing matrix is written out in the trees as sums.

For the rates' values, a product in SIMD lanes takes the place of those sums.
"""

import numpy as np

from stochepi.compiler.codegen.assignments import assign, into
from stochepi.compiler.codegen.batches import Place
from stochepi.compiler.codegen.functions import POINT, locator
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.loops import constant_table, local_array, repeat
from stochepi.compiler.native.ir import Function, Module
from stochepi.engines.shared.dense_product import LONE_PANELS, PANEL, in_panels, rounded_up
from stochepi.expressions.tree import Expr
from stochepi.problem.mixing import WrittenBlock

# With fewer labels, the sums are as quick.
_MANY_LABELS = 8


def large_blocks(layout: Layout) -> list[WrittenBlock]:
    return [block for block in layout.written_blocks if len(block.sums) >= _MANY_LABELS]


def define_rates_by_products(module: Module, layout: Layout) -> None:
    function = module.define("void", "rates", f"{POINT}, ptr %out", attributes="noinline")
    locate, places = locator(layout), dict[Expr, Place]()
    for number, block in enumerate(large_blocks(layout)):
        factors = module.define("void", f"factors_{number}", f"{POINT}, ptr %out")
        assign(factors, locate, into("out", [*block.shares, *(scale for scale, _ in block.layers)]))
        factors.finish()
        given = local_array(function, f"factors{number}", len(block.shares) + len(block.layers))
        function.write(f"call void @model_factors_{number}({POINT}, ptr %{given})")
        sums = local_array(function, f"sums{number}", len(block.sums))
        _multiply(function, block, given, sums)
        # A label that meets nobody has the sum 0, which other formulas may hold too.
        places |= {tree: (sums, label) for label, tree in enumerate(block.sums) if tree.args}
    assign(function, lambda node: places.get(node) or locate(node), into("out", layout.rates))
    function.finish()


def _multiply(function: Function, block: WrittenBlock, factors: str, sums: str) -> None:
    """`factors` holds the labels' shares, and then the layers' scales."""
    size, stacked = len(block.shares), np.vstack([matrix for _, matrix in block.layers])
    matrix = constant_table(function.module, in_panels(stacked))
    labels = constant_table(function.module, np.arange(size, dtype=np.int64))
    by_layer, rows = local_array(function, f"{sums}_by_layer", rounded_up(len(stacked))), PANEL * LONE_PANELS
    with repeat(function, 0, rounded_up(len(stacked)) // rows) as part:
        panels = function.raw(f"getelementptr double, ptr {matrix}, {part * (rows * size)}")
        out = function.address(by_layer, (part * rows).name)
        given = f"ptr {panels}, i64 {size}, ptr %{factors}, ptr {out}, i64 0, ptr {labels}, i64 {size}"
        function.write(f"call void @model_multiply_lone({given})")
    scales = [function.load(factors, size + layer) for layer in range(len(block.layers))]
    with repeat(function, 0, size) as label:
        terms = [scale * function.load(by_layer, (label + k * size).name) for k, scale in enumerate(scales)]
        function.store(sums, label.name, sum(terms[1:], terms[0]))
