"""The bodies of the functions that `model` declares."""

import math

from stochepi.compiler.codegen.assignments import RESULT, assign, define_cases, into
from stochepi.compiler.codegen.functions import locator
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native import elementary
from stochepi.compiler.native.ir import INT, Module, Value
from stochepi.engines.contact_bounds.functions import as_pair, contact_ranges
from stochepi.engines.large_model.graph import Graph, quantities_in, quantity
from stochepi.engines.large_model.job import BLOCK, CHILDREN, STREAMS
from stochepi.expressions.intervals import Interval, bounds
from stochepi.expressions.operations import RISING_FROM_0
from stochepi.expressions.tree import EPOCH, TIME, ZERO, Expr, apply, leaves, state, total, walk


def define_graph_functions(module: Module, layout: Layout, graph: Graph) -> None:
    locate = locator(layout)
    settable = set(layout.structure.settable)
    weights_move = leaves(graph.weights, "epoch") or settable.intersection(leaves(graph.weights, "parameter"))
    module.constant("COUNTS", graph.counts)
    module.constant("FIRST_FORMULA", graph.first_formula)
    module.constant("QUANTITIES", len(graph.inputs))
    module.constant("FIRST_CONTACT", graph.first_contact)
    module.constant("CHANGED", graph.changed)
    module.constant("CHANGES_MORE", max(map(len, graph.changes)) > graph.changed)
    module.constant("WEIGHTS_MOVE", bool(weights_move))
    module.lookup("in_order", graph.in_order())
    module.lookup("counted_quantity", graph.counted)

    function = module.define("void", "find_totals", "ptr %x")
    assign(function, locate, [[(("x", k), x)] for k, x in enumerate(graph.total_formulas(), graph.states)])
    function.finish()
    function = module.define("void", "find_weights", "ptr %c, ptr %out")
    assign(function, locate, into("out", graph.weights))
    function.finish()
    arguments = "ptr %x, ptr %c, ptr %tables, double %t"
    if not layout.structure.contacts:
        define_cases(module, "one_rate", arguments, locate, [[(RESULT, rate)] for rate in graph.rates])
    ranges = contact_ranges(layout) | layout.ranges
    arguments = "ptr %x, ptr %below, ptr %above, ptr %c, ptr %out"
    cases = list(map(as_pair, bounds(graph.rates, ranges) if ranges else []))
    define_cases(module, "bound_one_rate", arguments, locate, cases)
    arguments = "ptr %below, ptr %above, ptr %c, ptr %tables, double %start, double %t, ptr %out"
    cases = list(map(as_pair, _formula_bounds(graph)))
    define_cases(module, "bound_formula", arguments, locator(layout, epoch="start"), cases)


def _formula_bounds(graph: Graph) -> list[Interval]:
    """NaN where an input has no finite bounds, or a function may be outside its domain.

    A comparison would otherwise hide that, and the bounds of `sqrt` pass over it.
    """
    ranges = {
        (state if k < graph.counts else quantity)(k): (Expr("below", value=k), Expr("above", value=k))
        for k in set[int]().union(*graph.inputs)
    }
    ranges[TIME] = EPOCH, TIME
    arguments = [_partial_arguments(formula) for formula in graph.formulas]
    every = [*graph.formulas, *(argument for own in arguments for argument in own)]
    known = dict(zip(every, bounds(every, ranges), strict=True))
    found = []
    for formula, own in zip(graph.formulas, arguments, strict=True):
        gaps = [ranges[leaf][1] - ranges[leaf][0] for leaf in quantities_in(formula) if leaf.op == "quantity"]
        faults = [apply("select", apply("lt", known[argument][0], 0), math.inf, 0) for argument in own]
        # 0, or NaN.
        doubt = total([*gaps, *faults])
        doubt = doubt if doubt is ZERO else Expr("sub", (doubt, doubt))
        found.append((known[formula][0] + doubt, known[formula][1] + doubt))
    return found


def _partial_arguments(formula: Expr) -> list[Expr]:
    """Those that move with the counts and must not be negative."""
    moving = {"state", "quantity"}
    return [
        node.args[0]
        for node in walk([formula], lambda node: node.kinds.isdisjoint(moving))
        if node.kinds & moving
        and (
            node.op in RISING_FROM_0
            or (node.op == "pow" and not (node.args[1].op == "const" and node.args[1].value.is_integer()))
        )
    ]


def define_vector_functions(module: Module) -> None:
    arguments = "ptr noalias %streams, ptr noalias %shares, ptr noalias %waits"
    function = module.define("void", "draw_block", arguments, STREAMS, "noinline")
    function.write("br label %draw", "draw:", "%first = phi i64 [0, %entry], [%next, %draw]")
    stream = [function.load("streams", word * STREAMS, INT) for word in range(4)]
    number, stream = elementary.random_from_one_to_two(stream)
    function.store("shares", "%first", number - 1)
    number, stream = elementary.random_from_one_to_two(stream)
    function.store("waits", "%first", -elementary.log_of_normal(number - (1 - 2.0**-53)))
    for word, value in enumerate(stream):
        function.store("streams", word * STREAMS, value)
    function.write(f"%next = add i64 %first, {STREAMS}", f"%again = icmp slt i64 %next, {BLOCK}")
    function.write("br i1 %again, label %draw, label %done", "done:")
    function.finish()

    # Eight at a time, since packing wider comparisons into bits takes longer than counting them apart.
    function = module.define(INT, "count_reached", "ptr %sums, i64 %target", 8, "alwaysinline")
    target, reached = function.spread(function.raw("trunc i64 %target to i32"), "i32"), str(CHILDREN)
    for cell in range(0, CHILDREN // 2, 4):
        beyond = function.count_bits(function.bits(target < function.load("sums", cell, "i32")))
        reached = function.raw(f"sub i64 {reached}, {beyond}")
    function.finish(f"i64 {reached}")

    function = module.define(
        "void", "add_after", "ptr %sums, i64 %child, i64 %amount", CHILDREN, "alwaysinline"
    )
    child, amount = (
        function.spread(function.raw(f"trunc i64 %{x} to i32"), "i32") for x in ("child", "amount")
    )
    children = Value(function, "i32", f"<{', '.join(f'i32 {k}' for k in range(CHILDREN))}>")
    function.store("sums", 0, function.load("sums", 0, "i32") + (child < children).choose(amount, 0))
    function.finish()
