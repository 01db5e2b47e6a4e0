"""The inner loop of `kernel`: one candidate jump for each of many runs, in SIMD lanes.

A lane that needs the driver keeps its state *and its random stream*, and waits. So no run depends on its
neighbours or on the number of lanes.
"""

from functools import reduce
from itertools import accumulate, pairwise

import numpy as np

from stochepi.compiler.codegen.expressions import Emitter
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native import elementary
from stochepi.compiler.native.ir import BOOL, INT, Function, Module, Value
from stochepi.engines.well_mixed.job import FEW_LANES, LaneRow
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import Expr, state

# The lanes in an AVX-512 register.
_REGISTER = 8
# Steps before returning to look for a cancellation.
_BURST = 1 << 14
# Idle lane-steps that are worth enduring to save one return to the driver.
_PATIENCE = 24


def lane_count(layout: Layout) -> int:
    """A second register hides each step's latency, but a larger model would spill to memory."""
    return 2 * _REGISTER if len(layout.rates) <= 6 else _REGISTER


def define_lanes(module: Module, layout: Layout) -> None:
    """Both functions step until a lane in %active needs the driver, and return the waiting ones as bits."""
    module.constant("LANES", lane_count(layout))
    _define_all(module, layout)
    _define_few(module, layout)


def _begin(module: Module, name: str, width: int) -> Function:
    arguments = "ptr noalias %lanes, ptr noalias %streams, i64 %active"
    attributes = 'noinline "min-legal-vector-width"="512" "prefer-vector-width"="512"'
    function = module.define(INT, name, arguments, width, attributes)
    function.write("br label %test", "test:", "%spent = phi i64 [0, %entry], [%spent_now, %move]")
    return function


def _repeat(function: Function, cost: str, waiting: str) -> None:
    function.write(f"%spent_now = add i64 {function.raw(f'add i64 %spent, {cost}')}, 1")
    again = function.raw(f"icmp slt i64 %spent_now, {_BURST}")
    function.write(f"br i1 {again}, label %test, label %done", "done:")
    function.finish(f"i64 {waiting}")


def _define_all(module: Module, layout: Layout) -> None:
    """For throughput: lanes that must wait are masked off while the others go on for a while."""
    function, moved = _begin(module, "advance_all", _REGISTER), "0"
    function.write("br label %move", "move:")
    for first in range(0, lane_count(layout), function.width):
        step = _Step(function, layout, first)
        step.commit(step.can_move)
        shifted = function.raw(f"shl i64 {function.bits(step.can_move)}, {first}")
        moved = function.raw(f"or i64 {moved}, {shifted}")
    waiting = function.raw(f"and i64 %active, {function.raw(f'xor i64 {moved}, -1')}")
    _repeat(function, function.raw(f"mul i64 {function.count_bits(waiting)}, {_BURST // _PATIENCE}"), waiting)


def _define_few(module: Module, layout: Layout) -> None:
    """For latency: all stop when one must, by a branch, so that a step need not wait for the tests."""
    function = _begin(module, "advance_few", FEW_LANES)
    step = _Step(function, layout, 0)
    waiting = function.raw(f"and i64 %active, {function.bits(~step.can_move)}")
    function.write(f"br i1 {function.raw(f'icmp eq i64 {waiting}, 0')}, label %move, label %done", "move:")
    active = function.raw(f"trunc i64 %active to i{FEW_LANES}")
    step.commit(function.emit(BOOL, f"bitcast i{FEW_LANES} {active} to {function.type(BOOL)}"))
    _repeat(function, "0", waiting)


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
        highs = emit(high for _, high in ranges)
        self.sums = sums = list(accumulate(highs))
        least = reduce(lambda a, b: (a < b).choose(a, b), highs)
        self.can_move = (self.left >= 1) & (least >= 0)
        self.can_move &= (sums[-1] <= bound) & (sums[-1] >= self.load(LaneRow.FLOOR))
        for row, event in enumerate(layout.structure.events, self.coefficients_row + len(layout.slots)):
            self.can_move &= emit([event.when])[0].equals(self.load(row))
        for row, (low, high) in enumerate(ranges):
            if low is not high:
                # Between a rate's bounds, only its value at the candidate's own time can decide.
                certain = emit([low])[0]
                certain = (certain >= 0).choose(certain, 0)
                beyond = self.height >= (sums[row - 1] + certain if row else certain)
                self.can_move &= ~(beyond & (self.height < sums[row]))

    def cell(self, row: int) -> int:
        return row * lane_count(self.layout) + self.first

    def load(self, row: int) -> Value:
        return self.function.load("lanes", self.cell(row))

    def supply(self, node: Expr) -> Value:
        if node.op == "state":
            return self.load(LaneRow.STATE + node.value)
        return self.load(self.coefficients_row + self.layout.slots[node])

    def commit(self, moves: Value) -> None:
        function = self.function
        function.store("lanes", self.cell(LaneRow.LEFT), moves.choose(self.left - 1, self.left))
        for word, (new, old) in enumerate(zip(self.next_stream, self.stream, strict=True)):
            function.store("streams", self.cell(word), moves.choose(new, old))
        # reached[r] holds if the transition chosen is r or an earlier one.
        reached = [self.height < partial for partial in self.sums]
        for index, changes in enumerate(self.layout.change.T):
            ends = np.flatnonzero(np.diff(changes, append=0))
            if len(ends):
                change = function.lift(changes[ends[0]])
                for earlier, later in pairwise(ends):
                    change = reached[earlier].choose(change, changes[later])
                count = self.emit([state(index)])[0]
                changed = (moves & reached[ends[-1]]).choose(count + change, count)
                function.store("lanes", self.cell(LaneRow.STATE + index), changed)
