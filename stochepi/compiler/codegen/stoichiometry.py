"""What leaping asks of a model's structure, written out so that no index is looked up at run time."""

import math
from collections.abc import Iterable, Sequence
from functools import reduce

import numpy as np

from stochepi.arrays import BoolArray, FloatArray
from stochepi.compiler.codegen.functions import POINT, emitter
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native.ir import FLOAT, Function, Module, Value
from stochepi.expressions.algebra import derivatives
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import EPOCH, TIME, state, walk


def live_states(layout: Layout) -> BoolArray:
    """Whether a rate reads each state. The others only accumulate, so they can leap at any size."""
    return np.isin(np.arange(layout.states), [index for read in layout.reads for index in read])


def stepped_rates(layout: Layout) -> BoolArray:
    """Whether each rate jumps as the state passes a threshold."""
    return np.array([not set(layout.steps).isdisjoint(walk([rate])) for rate in layout.rates], bool)


def reversible_pairs(layout: Layout) -> list[tuple[int, int, int, int]]:
    """(A, B, A -> B, B -> A) wherever people switch back and forth at will. No two share a compartment."""
    structure = layout.structure
    moves: dict[tuple[int, int], int] = {}
    for row, (change, needs) in enumerate(zip(layout.change, structure.needs, strict=True)):
        simple = needs.sum() == 1 and sorted(change[change != 0]) == [-1, 1]
        if (
            simple
            and row not in structure.counted
            and structure.hazards[row].kinds.isdisjoint({"state", "contact"})
        ):
            moves.setdefault((int(change.argmin()), int(change.argmax())), row)
    pairs: list[tuple[int, int, int, int]] = []
    taken: set[int] = set()
    for (a, b), row in moves.items():
        if (b, a) in moves and taken.isdisjoint((a, b)):
            pairs.append((a, b, row, moves[b, a]))
            taken |= {a, b}
    return pairs


def define_stoichiometry(module: Module, layout: Layout) -> None:
    change, live = layout.change, live_states(layout)
    reads = np.zeros(change.shape)
    for row, read in enumerate(layout.reads):
        reads[row, read] = 1
    module.constant("PAIRS", len(reversible_pairs(layout)))

    def begin(name: str, arguments: str) -> Function:
        return module.define("void", name, arguments, attributes=layout.inlining)

    function = begin("net_change", "ptr %flows, double %factor, ptr %base, ptr %out")
    sums = _combinations(function, _loads(function, "flows", len(change)), change)
    bases = _loads(function, "base", layout.states)
    _finish(function, [base + function.argument("factor") * s for base, s in zip(bases, sums, strict=True)])

    function = begin("outflows", "ptr %rates, ptr %counted, ptr %out")
    rates = [function.load("rates", row) * function.load("counted", row) for row in range(len(change))]
    _finish(function, _combinations(function, rates, np.maximum(-change, 0)))

    function = begin("variances", "ptr %rates, ptr %out")
    _finish(function, _combinations(function, _loads(function, "rates", len(change)), change**2))

    for name, involved in (("changed", (change != 0) * 1.0), ("read", reads)):
        function = begin(f"mark_{name}", "ptr %rates, ptr %out")
        sums = _combinations(function, _loads(function, "rates", len(change)), involved)
        _finish(function, [function.load("out", index) + value for index, value in enumerate(sums)])

        function = begin(f"smallest_{name}", "ptr %level, ptr %out")
        levels = _loads(function, "level", layout.states)
        _finish(
            function, [_least(function, (levels[i] for i in np.flatnonzero(row * live))) for row in involved]
        )


def define_damping(module: Module, layout: Layout) -> None:
    function = module.define(
        "void", "damping", f"{POINT}, ptr %counted, ptr %out", attributes=layout.inlining
    )
    emit, diagonal = emitter(function, layout), []
    for index, column in enumerate(layout.change.T):
        rows = [row for row in np.flatnonzero(column).tolist() if index in layout.reads[row]]
        slopes = emit(derivatives([layout.rates[row] for row in rows], state(index)))
        counted = [slope * function.load("counted", row) for row, slope in zip(rows, slopes, strict=True)]
        size = _combinations(function, counted, column[rows, None])[0].call("fabs")
        diagonal.append((size < math.inf).choose(size, 0))
    _finish(function, diagonal)


def define_firings_left(module: Module, layout: Layout) -> None:
    function = module.define("void", "firings_left", f"{POINT}, ptr %out")
    emit, left, capped = emitter(function, layout), [], 0
    for rate, change in zip(layout.rates, layout.change, strict=True):
        if not any(node.op in ("sub", "neg") and "state" in node.kinds for node in walk([rate])):
            left.append(function.lift(math.inf))
            continue
        changed = np.flatnonzero(change).tolist()
        slopes = emit(derivatives([rate], state(index))[0] for index in changed)
        fall = _combinations(function, slopes, -change[changed, None])[0]
        left.append((function.lift(0) < fall).choose(emit([rate])[0] / fall, math.inf))
        capped += 1
    module.constant("CAPPED", capped)
    _finish(function, left)


def define_curvature(module: Module, layout: Layout) -> None:
    function = module.define(FLOAT, "curvature", "ptr %c, ptr %tables, double %start, double %t")
    emit, largest = emitter(function, layout, epoch="start"), function.lift(0)
    length = function.argument("t") - function.argument("start")
    slopes = bounds(derivatives(layout.smooth, TIME), {TIME: (EPOCH, TIME)})
    for node, ends in zip(layout.smooth, slopes, strict=True):
        low, high, least, most = emit([*ends, *layout.ranges[node]])
        own = (high - low) * length / (least.call("fabs") + most.call("fabs")) * 2
        largest = ((largest < own) & (own < math.inf)).choose(own, largest)
    function.finish(largest)


def _loads(function: Function, array: str, count: int) -> list[Value]:
    return [function.load(array, index) for index in range(count)]


def _combinations(function: Function, values: Sequence[Value], weights: FloatArray) -> list[Value]:
    """values @ weights."""
    terms = [[values[row] * column[row] for row in np.flatnonzero(column).tolist()] for column in weights.T]
    return [reduce(Value.__add__, row) if row else function.lift(0) for row in terms]


def _least(function: Function, values: Iterable[Value]) -> Value:
    return reduce(lambda a, b: (a < b).choose(a, b), list(values) or [function.lift(math.inf)])


def _finish(function: Function, values: Sequence[Value]) -> None:
    for index, value in enumerate(values):
        function.store("out", index, value)
    function.finish()
