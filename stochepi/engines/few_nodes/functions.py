"""The bodies of the functions that `model.py` declares."""

from functools import partial, reduce

import numpy as np

from stochepi.arrays import IntArray
from stochepi.compiler.codegen.assignments import RESULT, define_cases, define_value, into
from stochepi.compiler.codegen.batches import Statement
from stochepi.compiler.codegen.functions import locator
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.loops import repeat
from stochepi.compiler.codegen.stoichiometry import live_states
from stochepi.compiler.native import elementary
from stochepi.compiler.native.ir import FLOAT, INT, Module
from stochepi.engines.few_nodes.job import CELLS, CELLS_AT_ONCE, DRAWS, FIELD_BITS, FIELDS, NODES_AT_ONCE
from stochepi.expressions.intervals import Interval, bounds
from stochepi.expressions.operations import RISING_FROM_0
from stochepi.expressions.tree import COMPARISONS, ZERO, Expr, apply, contact, state, walk

_WIDE = 'alwaysinline "min-legal-vector-width"="512"'
_least = partial(apply, "min")


def is_premultiplied(layout: Layout) -> bool:
    structure = layout.structure
    return structure.divisor_is_fixed and not (structure.kind == "commuting" and layout.is_scaled)


def words_in_node(layout: Layout) -> int:
    return -(-layout.structure.width // FIELDS)


def packed_changes(layout: Layout) -> tuple[IntArray, IntArray]:
    """For each transition, the words that it changes and by how much, padded to a common length."""
    changes = np.zeros((len(layout.changes), words_in_node(layout)), np.int64)
    for row, change in enumerate(layout.changes):
        for index, amount in change.items():
            changes[row, index // FIELDS] += int(amount) << FIELD_BITS * (index % FIELDS)
    words = np.argsort(changes == 0, axis=1, kind="stable")[:, : max(1, (changes != 0).sum(axis=1).max())]
    return words, np.take_along_axis(changes, words, axis=1)


def define_table_functions(module: Module, layout: Layout) -> None:
    structure, is_read = layout.structure, live_states(layout)
    is_read[structure.hosts] |= bool(structure.contacts) and not structure.divisor_is_fixed
    is_read[layout.watched] = True
    module.lookup("is_read", is_read.astype(int))
    module.lookup("contacted", [structure.contact_term(term)[0] for term in structure.contacts])
    module.constant("WIDTH", structure.width)
    module.constant("WORDS", words_in_node(layout))
    module.constant("TOUCHED_WORDS", packed_changes(layout)[0].shape[1])
    module.constant("PREMULTIPLIED", is_premultiplied(layout))
    _define_bounds(module, layout)
    _define_product(module, layout.is_scaled)
    _define_fill(module)
    _define_draw(module)


def _define_bounds(module: Module, layout: Layout) -> None:
    ranges = {state(i): (Expr("below", value=i), Expr("above", value=i)) for i in range(layout.states)}
    for k, term in enumerate(layout.structure.contacts):
        ranges[contact(term)] = Expr("least", value=k), Expr("most", value=k)
    ranges |= layout.ranges
    lows, highs = zip(*bounds(layout.rates, ranges), strict=True)
    least = reduce(_least, [*lows, *_signs_of_doubt(layout.rates, ranges)])
    arguments = "ptr %below, ptr %above, ptr %least, ptr %most, ptr %c, ptr %low, ptr %high"
    function = module.define(FLOAT, "interval_rate_bounds", arguments, attributes=layout.inlining)
    define_value(function, locator(layout), [*into("low", lows), *into("high", highs), [(RESULT, least)]])

    cases: list[Statement] = []
    for event in [layout.structure.events[index] for index in layout.watched_events]:
        is_sound = apply("le", 0, reduce(_least, _signs_of_doubt([event.when], ranges), ZERO))
        cases.append([(RESULT, apply("eq", *bounds([event.when], ranges)[0]) * is_sound)])
    define_cases(module, "cannot_change", "ptr %below, ptr %above, ptr %c", locator(layout), cases)


def _signs_of_doubt(exprs: list[Expr], ranges: dict[Expr, Interval]) -> list[Expr]:
    """If one of these is negative or NaN, the bounds on `exprs` cannot be trusted."""
    varying = [node for node in walk(exprs) if node.kinds & {"state", "contact"}]
    # The bounds on a root, logarithm or power pass over the negative arguments that would make it NaN.
    restricted = [node.args[0] for node in varying if node.op == "pow" or node.op in RISING_FROM_0]
    # A comparison would take a bound that is NaN for a plain no.
    compared = [arg for node in varying if node.op in COMPARISONS for arg in node.args]
    signs = [low for low, _ in bounds(restricted, ranges)]
    return signs + [apply("abs", end) for ends in bounds(compared, ranges) for end in ends]


def _define_product(module: Module, is_scaled: bool) -> None:
    """Each sum runs over the columns in order, whatever the width of the registers."""
    arguments = "ptr %base, ptr %slope, ptr %scales, i64 %side, i64 %size, i64 %height, ptr %given, ptr %out"
    function = module.define("void", "multiply_bound", arguments, NODES_AT_ONCE, _WIDE)
    lanes = function.type(FLOAT)

    def number(pointer: str, index: str) -> str:
        return function.raw(f"load double, ptr {function.address(pointer, index)}")

    own, other = (number("scales", end) for end in ("%side", function.raw("sub i64 1, %side")))
    function.write("br label %rows", "rows:", "%row = phi i64 [0, %entry], [%next_row, %summed]")
    function.write("br label %columns", "columns:", "%column = phi i64 [0, %rows], [%next, %columns]")
    function.write(f"%sum = phi {lanes} [zeroinitializer, %rows], [%new_sum, %columns]")
    cell = function.raw(f"add i64 %row, {function.raw('mul i64 %column, %height')}")
    weight = function.load("base", cell)
    if is_scaled:
        slope = function.load("slope", cell)
        weight += slope * (slope < 0).choose(function.spread(other), function.spread(own))
        weight = (weight < 0).choose(0, weight)
    total = weight.call("fmuladd", function.spread(number("given", "%column")), function.argument("sum"))
    function.write(f"%new_sum = bitcast {total} to {lanes}", "%next = add i64 %column, 1")
    function.write(f"br i1 {function.raw('icmp slt i64 %next, %size')}, label %columns, label %summed")
    function.write("summed:", f"%next_row = add i64 %row, {NODES_AT_ONCE}")
    function.store("out", "%row", total)
    function.write(f"br i1 {function.raw('icmp slt i64 %next_row, %size')}, label %rows, label %done")
    function.write("done:")
    function.finish()


def _define_fill(module: Module) -> None:
    function = module.define(
        "void", "fill_cells", "ptr %cells, i64 %count, i64 %channel", CELLS_AT_ONCE, _WIDE
    )
    cells = function.spread(function.raw(f"trunc {INT} %channel to i16"), "i16")
    function.write("br label %fill", "fill:", "%first = phi i64 [0, %entry], [%next, %fill]")
    function.write(f"store {cells}, ptr {function.raw('getelementptr i16, ptr %cells, i64 %first')}, align 2")
    function.write(f"%next = add i64 %first, {CELLS_AT_ONCE}")
    function.write(f"br i1 {function.raw('icmp slt i64 %next, %count')}, label %fill, label %done", "done:")
    function.finish()


def _define_draw(module: Module) -> None:
    arguments = "ptr noalias writable dereferenceable(32) %stream, ptr noalias %cells"
    function = module.define("void", "draw_cells", arguments, attributes="noinline")
    with repeat(function, 0, DRAWS // 4) as index:
        stream = [function.load("stream", word, INT) for word in range(4)]
        # The lowest bits of xoshiro256+ are its weakest.
        function.store(
            "cells", index.name, (stream[0] + stream[3]) >> 4 & (CELLS - 1) * 0x0001_0001_0001_0001
        )
        for word, value in enumerate(elementary.random_from_one_to_two(stream)[1]):
            function.store("stream", word, value)
    function.finish()
