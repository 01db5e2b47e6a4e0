"""The inner loop of `kernel`: one candidate jump for each of many runs, in SIMD lanes.

A lane that needs the driver keeps its state *and its random stream*, and waits. So no run depends on its
neighbours or on the number of lanes.
"""

import math
from functools import reduce
from itertools import accumulate, pairwise

import numpy as np

from stochepi.compiler.codegen.expressions import Emitter
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native import elementary
from stochepi.compiler.native.ir import BOOL, INT, Function, Module, Value
from stochepi.compiler.native.processors import register_width
from stochepi.engines.well_mixed.job import BURST, FEW_LANES, LaneRow
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import Expr, state, walk

# Idle lane-steps that are worth enduring to save one return to the driver.
_PATIENCE = 24
# Operations whose result is not negative if no argument is.
_KEEP_SIGN = frozenset({"state", "add", "mul", "div", "inverse", "min", "max"})


def lane_count(layout: Layout) -> int:
    """More lanes hide each step's latency, but a larger model would spill to memory."""
    return 16 if len(layout.rates) <= 6 else 8


def define_lanes(module: Module, layout: Layout) -> None:
    module.constant("LANES", lane_count(layout))
    _define_all(module, layout)
    _define_few(module, layout)
    _define_unmasked(module, layout)


def _begin(module: Module, layout: Layout, name: str, lanes: int, argument: str = "active") -> Function:
    def pointer(rows: int) -> str:
        # LLVM keeps a cell in a register across a branch only if it may write to it either way.
        cells = (rows - 1) * lane_count(layout) + lanes
        return f"ptr noalias writable align 8 dereferenceable({8 * cells})"

    arguments = f"{pointer(LaneRow.STATE + layout.states)} %lanes, {pointer(4)} %streams, i64 %{argument}"
    # A vector wider than a register would have its masks packed and unpacked at every use.
    width = min(lanes, max(register_width(), FEW_LANES))
    # On an unaligned stack, spilled registers straddle cache lines.
    attributes = 'noinline alignstack(64) "min-legal-vector-width"="512" "prefer-vector-width"="512"'
    function = module.define(INT, name, arguments, width, attributes)
    function.write("br label %test", "test:", "%spent = phi i64 [0, %entry], [%spent_now, %move]")
    return function


def _repeat(function: Function, cost: str, waiting: str) -> None:
    function.write(f"%spent_now = add i64 {function.raw(f'add i64 %spent, {cost}')}, 1")
    again = function.raw(f"icmp slt i64 %spent_now, {BURST}")
    function.write(f"br i1 {again}, label %test, label %done", "done:")
    function.finish(f"i64 {waiting}")


def _define_all(module: Module, layout: Layout) -> None:
    """For throughput: lanes that must wait are masked off while the others go on for a while."""
    function, moved = _begin(module, layout, "advance_all", lane_count(layout)), "0"
    function.write("br label %move", "move:")
    for first in range(0, lane_count(layout), function.width):
        step = _Step(function, layout, first)
        step.count_down(step.can_move)
        step.commit(step.can_move)
        shifted = function.raw(f"shl i64 {function.bits(step.can_move)}, {first}")
        moved = function.raw(f"or i64 {moved}, {shifted}")
    waiting = function.raw(f"and i64 %active, {function.raw(f'xor i64 {moved}, -1')}")
    _repeat(function, function.raw(f"mul i64 {function.count_bits(waiting)}, {BURST // _PATIENCE}"), waiting)


def _define_few(module: Module, layout: Layout) -> None:
    """For latency: all stop when one must, by a branch, so that a step need not wait for the tests."""
    function = _begin(module, layout, "advance_few", FEW_LANES)
    step = _Step(function, layout, 0)
    waiting = function.raw(f"and i64 %active, {function.bits(~step.can_move)}")
    function.write(f"br i1 {function.raw(f'icmp eq i64 {waiting}, 0')}, label %move, label %done", "move:")
    # Idle lanes move too, which is harmless: no run is left to start in them.
    step.count_down(function.lift(1, BOOL))
    step.commit(function.lift(1, BOOL))
    _repeat(function, "0", waiting)


def _define_unmasked(module: Module, layout: Layout) -> None:
    """For long spans: two registers stop when one lane may have to, so that a step needs no mask."""
    lanes = min(2 * register_width(), lane_count(layout))
    module.constant("UNMASKED_LANES", lanes)
    function = _begin(module, layout, "advance_unmasked", lanes, "most")
    steps = [_Step(function, layout, first) for first in range(0, lanes, function.width)]
    parts, moving = _signed_parts(steps[0].highs), function.lift(1, BOOL)
    for step in steps:
        floor = step.load(LaneRow.FLOOR)
        for part, value in zip(parts, step.emit(parts), strict=True):
            if "state" in part.kinds:
                moving &= value >= 0
            else:
                # Folded into the floor, a coefficient's test leaves the loop.
                floor = (value >= 0).choose(floor, math.inf)
        moving &= step.is_decided & (floor <= step.sums[-1])
    every = function.raw(f"icmp eq i64 {function.bits(moving)}, {2**function.width - 1}")
    function.write(f"br i1 {every}, label %move, label %done", "move:")
    for step in steps:
        step.commit(function.lift(1, BOOL))
    function.write("%spent_now = add i64 %spent, 1")
    again = function.raw("icmp slt i64 %spent_now, %most")
    function.write(f"br i1 {again}, label %test, label %done", "done:")
    function.finish(f"i64 {function.raw('phi i64 [%spent, %test], [%spent_now, %move]')}")


def _signed_parts(rates: list[Expr]) -> list[Expr]:
    """While none of these is negative, no rate is. Under mass action they are all coefficients."""

    def is_signed(node: Expr) -> bool:
        return "state" not in node.kinds or node.op not in _KEEP_SIGN

    return [node for node in walk(rates, is_signed) if is_signed(node)]


class _Step:
    """One candidate, in the lanes that fill a register from `first` on."""

    def __init__(self, function: Function, layout: Layout, first: int) -> None:
        self.function, self.layout, self.first = function, layout, first
        self.coefficients_row = LaneRow.STATE + layout.states
        self.emit = emit = Emitter(function, layout.slots.__contains__, self.supply)
        self.stream = [function.load("streams", self.cell(word), INT) for word in range(4)]
        number, self.next_stream = elementary.random_from_one_to_two(self.stream)
        bound, self.left = self.load(LaneRow.BOUND), self.load(LaneRow.LEFT)
        self.height = number.call("fmuladd", bound, -bound)

        ranges = bounds(layout.rates, layout.ranges)
        self.highs = [high for _, high in ranges]
        self.sums = sums = list(accumulate(emit(self.highs)))
        self.is_decided = sums[-1] <= bound
        for event in layout.watched_events:
            last_seen = self.load(self.coefficients_row + len(layout.slots) + event)
            self.is_decided &= emit([layout.structure.events[event].when])[0].equals(last_seen)
        for row, (low, high) in enumerate(ranges):
            if low is not high:
                # Between a rate's bounds, only its value at the candidate's own time can decide.
                certain = emit([low])[0]
                certain = (certain >= 0).choose(certain, 0)
                beyond = self.height >= (sums[row - 1] + certain if row else certain)
                self.is_decided &= ~(beyond & (self.height < sums[row]))
        least = reduce(lambda a, b: (a < b).choose(a, b), emit(self.highs))
        self.can_move = (self.left >= 1) & (least >= 0)
        self.can_move &= self.is_decided & (sums[-1] >= self.load(LaneRow.FLOOR))

    def cell(self, row: int) -> int:
        return row * lane_count(self.layout) + self.first

    def load(self, row: int) -> Value:
        return self.function.load("lanes", self.cell(row))

    def supply(self, node: Expr) -> Value:
        if node.op == "state":
            return self.load(LaneRow.STATE + node.value)
        return self.load(self.coefficients_row + self.layout.slots[node])

    def count_down(self, moves: Value) -> None:
        self.function.store("lanes", self.cell(LaneRow.LEFT), self.left - moves.choose(1, 0))

    def commit(self, moves: Value) -> None:
        function = self.function
        for word, (new, old) in enumerate(zip(self.next_stream, self.stream, strict=True)):
            function.store("streams", self.cell(word), moves.choose(new, old))
        # reached[r] holds if the transition chosen is r or an earlier one.
        reached = [self.height < partial for partial in self.sums]
        for index, changes in enumerate(self.layout.change.T):
            ends = np.flatnonzero(np.diff(changes, append=0))
            if len(ends):
                # Subtracting a loss or 0 takes one masked instruction, or without masks one bitwise and.
                loss = function.lift(0.0 - changes[ends[0]])
                for earlier, later in pairwise(ends):
                    loss = reached[earlier].choose(loss, 0.0 - changes[later])
                changed = self.emit([state(index)])[0] - (moves & reached[ends[-1]]).choose(loss, 0)
                function.store("lanes", self.cell(LaneRow.STATE + index), changed)
