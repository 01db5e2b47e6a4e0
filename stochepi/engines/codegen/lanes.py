"""Gillespie's direct method for many runs at once, one in each SIMD lane.

A lane that cannot jump (its next jump is past its `stop`, a condition has changed, or a rate is invalid)
keeps its state *and its random stream*, and waits. So no run depends on its neighbours or on the number of
lanes, and a run continued alone gives the same bits.
"""

from functools import reduce
from itertools import accumulate

import numpy as np

from stochepi.engines.codegen.expressions import Emitter
from stochepi.engines.codegen.program import Program
from stochepi.engines.jobs import LaneRow
from stochepi.engines.native import elementary
from stochepi.engines.native.assembly import INT, Function, Module, Value
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import TIME, Expr

# Steps before returning to look for a cancellation.
_BURST = 1 << 14
# Idle lane-steps that are worth enduring to save one return to the driver.
_PATIENCE = 16
_ARGUMENTS = "ptr noalias %lanes, ptr noalias %streams"


def lane_count(program: Program) -> int:
    """Several registers' worth hides each step's latency, but a large model has enough to do in one."""
    return 32 if program.is_small else 8


def define_lanes(module: Module, program: Program) -> None:
    module.constant("LANES", lane_count(program))
    _define_together(module, program)
    _define_alone(module, program)


def _define_together(module: Module, program: Program) -> None:
    """Step every lane until those in %active have waited long enough. Returns the waiting ones as bits."""
    attributes = 'noinline "min-legal-vector-width"="512" "prefer-vector-width"="512"'
    function = module.define(
        INT, "advance_all", f"{_ARGUMENTS}, i64 %active", lane_count(program), attributes
    )
    function.write("br label %step", "step:", "%spent = phi i64 [0, %entry], [%spent_now, %step]")
    step = _Step(function, program)
    step.commit(step.fires)
    waiting = function.raw(f"and i64 %active, {function.bits(~step.fires)}")
    cost = function.raw(f"mul i64 {function.count_bits(waiting)}, {_BURST // _PATIENCE}")
    function.write(f"%spent_now = add i64 {function.raw(f'add i64 %spent, {cost}')}, 1")
    again = function.raw(f"icmp slt i64 %spent_now, {_BURST}")
    function.write(f"br i1 {again}, label %step, label %done", "done:")
    function.finish(f"i64 {waiting}")


def _define_alone(module: Module, program: Program) -> None:
    """Step one lane. Returns 1 if it is waiting. A branch, unlike a mask, lets successive steps overlap."""
    function = module.define(INT, "advance_one", _ARGUMENTS, attributes="noinline")
    function.write("br label %step", "step:", "%spent = phi i64 [0, %entry], [%spent_now, %fire]")
    step = _Step(function, program)
    function.write(f"br {step.fires}, label %fire, label %wait", "fire:")
    step.commit(None)
    function.write("%spent_now = add i64 %spent, 1")
    again = function.raw(f"icmp slt i64 %spent_now, {_BURST}")
    function.write(f"br i1 {again}, label %step, label %pause", "pause:", "ret i64 0", "wait:")
    function.finish("i64 1")


class _Step:
    """One step. Rates that move with t are thinned: candidates arrive at a bound, and some are void."""

    def __init__(self, function: Function, program: Program) -> None:
        self.function, self.program, self.stride = function, program, lane_count(program)
        self.flags_row = LaneRow.STATE + program.states
        self.coefficients_row = self.flags_row + len(program.structure.events)
        self.time = self.load(LaneRow.TIME)
        self.stream = [function.load("streams", word * self.stride, INT) for word in range(4)]
        first, stream = elementary.random_from_one_to_two(self.stream)
        second, self.next_stream = elementary.random_from_one_to_two(stream)

        emit = Emitter(function, program.places.__contains__, self.supply)
        ceilings = emit(high for _, high in bounds(program.rates, program.ranges))
        self.sums = list(accumulate(ceilings))
        total = self.sums[-1]
        # Beyond this total the clock could not tell one jump from the next. Infinity and NaN fail too.
        sound = _none_negative(ceilings) & (total * self.time.call("fabs") < 2.0**52)
        # The offset keeps the uniform below 1, so that the wait is never 0/0.
        wait = elementary.log_of_normal((2 - 2.0**-52) - first + 2.0**-53) / total.call("fabs")
        self.arrival = self.time - wait
        function.store("lanes", LaneRow.ARRIVAL * self.stride, sound.choose(self.arrival, float("nan")))
        self.fires = sound & (self.arrival < self.load(LaneRow.STOP))
        for index, event in enumerate(program.structure.events):
            self.fires &= emit([event.when])[0].equals(self.load(self.flags_row + index))
        if program.smooth:
            rates = emit(program.rates)
            self.sums = list(accumulate(rates))
            self.fires &= _none_negative(rates) & (self.sums[-1] < float("inf"))
        self.target = (second - 1) * total

    def load(self, row: int) -> Value:
        return self.function.load("lanes", row * self.stride)

    def supply(self, node: Expr) -> Value:
        if node is TIME:
            return self.arrival
        is_state = node.op == "state"
        return self.load(
            LaneRow.STATE + node.value if is_state else self.coefficients_row + self.program.places[node]
        )

    def commit(self, fires: Value | None) -> None:
        """Make the jump in the lanes that fire; None means that this is already known."""

        def keep(new: Value, old: Value) -> Value:
            return new if fires is None else fires.choose(new, old)

        function = self.function
        function.store("lanes", LaneRow.TIME * self.stride, keep(self.arrival, self.time))
        for word, (new, old) in enumerate(zip(self.next_stream, self.stream, strict=True)):
            function.store("streams", word * self.stride, keep(new, old))
        target = keep(self.target, function.lift(float("inf")))
        # passed[r] holds for the chosen transition and all later ones, so changes telescope.
        passed = [target < partial for partial in self.sums]
        steps = -np.diff(self.program.change, axis=0, append=0)
        for index in np.flatnonzero(steps.any(axis=0)).tolist():
            count = self.load(LaneRow.STATE + index)
            for row in np.flatnonzero(steps[:, index]):
                count = passed[row].choose(count + steps[row, index], count)
            function.store("lanes", (LaneRow.STATE + index) * self.stride, count)


def _none_negative(values: list[Value]) -> Value:
    return reduce(lambda a, b: (a < b).choose(a, b), values) >= 0
