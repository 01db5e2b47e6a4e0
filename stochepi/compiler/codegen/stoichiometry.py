"""What leaping asks of a model's structure. A small model's indices are written into the code."""

import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import reduce

import numpy as np

from stochepi.arrays import BoolArray
from stochepi.compiler.codegen.assignments import MOST_UNROLLED, RESULT, assign, define_value, into
from stochepi.compiler.codegen.functions import POINT, largest, locator
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.loops import local_array, look_up, repeat
from stochepi.compiler.native.ir import FLOAT, INT, Function, Module, Value
from stochepi.expressions.algebra import Slopes, derivatives, per_capita
from stochepi.expressions.intervals import bounds
from stochepi.expressions.tree import EPOCH, TIME, ZERO, Expr, apply, const, leaf_masks, total, walk

# A sparse matrix: for each row, its entries by column.
Rows = Sequence[Mapping[int, float]]
# Rows with the same amounts share a loop, as the labels of a stratum do, if all loops have this few entries.
_MOST_ALIKE_ENTRIES = 80


def live_states(layout: Layout) -> BoolArray:
    """Whether a rate reads each state. The others only accumulate, so they can leap at any size."""
    return np.isin(np.arange(layout.states), list(set[int]().union(*set(layout.reads))))


def stepped_rates(layout: Layout) -> BoolArray:
    """Whether each rate jumps as the state passes a threshold."""
    return np.array(rates_with(layout, layout.steps), bool)


def rates_with(layout: Layout, parts: Iterable[Expr]) -> list[bool]:
    """Whether each rate holds any of these."""
    if not (bits := dict.fromkeys(parts, 1)):
        return [False] * len(layout.rates)
    masks = leaf_masks(layout.rates, bits)
    return [masks[rate] > 0 for rate in layout.rates]


def reversible_pairs(layout: Layout) -> list[tuple[int, int, int, int]]:
    """(A, B, A -> B, B -> A) wherever people switch back and forth at will. No two share a compartment."""
    structure = layout.structure
    candidates: dict[tuple[int, int], list[int]] = {}
    for row, (change, sources) in enumerate(zip(layout.changes, structure.sources, strict=True)):
        if sum(sources.values()) == 1 and sorted(change.values()) == [-1, 1]:
            source, target = sorted(change, key=change.__getitem__)
            if row not in structure.counted:
                candidates.setdefault((source, target), []).append(row)
    moves: dict[tuple[int, int], int] = {}
    for row, (a, b) in sorted((row, ends) for ends, rows in candidates.items() for row in rows):
        if (b, a) in candidates and per_capita(structure.rates[row], a).kinds.isdisjoint(
            {"state", "contact"}
        ):
            moves.setdefault((a, b), row)
    pairs: list[tuple[int, int, int, int]] = []
    taken: set[int] = set()
    for (a, b), row in moves.items():
        if (b, a) in moves and taken.isdisjoint((a, b)):
            pairs.append((a, b, row, moves[b, a]))
            taken |= {a, b}
    return pairs


def define_net_change(module: Module, layout: Layout) -> None:
    arguments = "ptr %flows, double %factor, ptr %base, ptr %out"
    _reduce_rows(
        module.define("void", "net_change", arguments, attributes=layout.inlining),
        _by_state(layout, layout.changes),
        lambda index: _load("flows", index),
        lambda row, net: _load("base", row) + row.function.argument("factor") * net,
    )


def define_stoichiometry(module: Module, layout: Layout) -> None:
    change, live = _by_state(layout, layout.changes), live_states(layout).tolist()
    module.constant("PAIRS", len(reversible_pairs(layout)))

    def begin(name: str, arguments: str) -> Function:
        return module.define("void", name, arguments, attributes=layout.inlining)

    def rate(index: Value) -> Value:
        return _load("rates", index)

    define_net_change(module, layout)
    losses = [{row: -amount for row, amount in entries.items() if amount < 0} for entries in change]
    function = begin("outflows", "ptr %rates, ptr %counted, ptr %out")
    _reduce_rows(function, losses, lambda index: rate(index) * _load("counted", index))
    squares = [{row: amount**2 for row, amount in entries.items()} for entries in change]
    _reduce_rows(begin("variances", "ptr %rates, ptr %out"), squares, rate)

    involvements: dict[str, Sequence[Collection[int]]] = {"changed": layout.changes, "read": layout.reads}
    for name, involved in involvements.items():
        marks = _by_state(layout, [dict.fromkeys(states, 1) for states in involved])
        function = begin(f"mark_{name}", "ptr %rates, ptr %out")
        _reduce_rows(function, marks, rate, lambda row, found: _load("out", row) + found)
        levels = [{index: 1 for index in sorted(states) if live[index]} for states in involved]
        function = begin(f"smallest_{name}", "ptr %level, ptr %out")
        _reduce_rows(function, levels, lambda index: _load("level", index), least=True)


def define_inflows(module: Module, layout: Layout) -> None:
    function = module.define("void", "inflows", "ptr %flows, ptr %out", attributes=layout.inlining)
    gains = [{index: x for index, x in change.items() if x > 0} for change in layout.changes]
    _reduce_rows(function, _by_state(layout, gains), lambda index: _load("flows", index))


def define_damping(module: Module, layout: Layout) -> None:
    arguments = f"{POINT}, ptr %counted, ptr %out"
    function, diagonal = module.define("void", "damping", arguments, attributes=layout.inlining), []
    slope = Slopes(layout.rates, layout.states)
    for index, entries in enumerate(_by_state(layout, layout.changes)):
        slopes = {row: slope(layout.rates[row], index) for row in entries}
        terms = (x * Expr("counted", value=row) * entries[row] for row, x in slopes.items() if x is not ZERO)
        size = apply("abs", total(terms))
        diagonal.append(apply("select", apply("lt", size, math.inf), size, 0))
    assign(function, locator(layout), into("out", diagonal))
    function.finish()


def define_firings_left(module: Module, layout: Layout) -> None:
    differences = [node for node in walk(layout.rates) if node.op in ("sub", "neg") and "state" in node.kinds]
    capped, left = rates_with(layout, differences), [const(math.inf)] * len(layout.rates)
    slope = Slopes(
        [rate for rate, is_capped in zip(layout.rates, capped, strict=True) if is_capped], layout.states
    )
    for row in np.flatnonzero(capped).tolist():
        rate = layout.rates[row]
        fall = total(slope(rate, index) * -amount for index, amount in layout.changes[row].items())
        left[row] = apply("select", apply("lt", 0, fall), rate / fall, math.inf)
    module.constant("CAPPED", sum(capped))
    function = module.define("void", "firings_left", f"{POINT}, ptr %out")
    assign(function, locator(layout), into("out", left))
    function.finish()


def define_curvature(module: Module, layout: Layout) -> None:
    slopes, found = bounds(derivatives(layout.smooth, TIME), {TIME: (EPOCH, TIME)}), []
    for node, (low, high) in zip(layout.smooth, slopes, strict=True):
        least, most = (apply("abs", end) for end in layout.ranges[node])
        own = (high - low) * (TIME - EPOCH) / (least + most) * 2
        found.append(apply("select", apply("lt", own, math.inf), own, 0))
    function = module.define(FLOAT, "curvature", "ptr %c, ptr %tables, double %start, double %t")
    define_value(function, locator(layout, epoch="start"), [[(RESULT, largest(found))]])


def _by_state(layout: Layout, rows: Rows) -> Rows:
    """The transpose of a matrix over (transition, state)."""
    columns: list[dict[int, float]] = [{} for _ in range(layout.states)]
    for row, entries in enumerate(rows):
        for index, amount in entries.items():
            columns[index][row] = amount
    return columns


def _load(array: str, index: Value) -> Value:
    return index.function.load(array, index.name)


def _reduce_rows(
    function: Function,
    rows: Rows,
    read: Callable[[Value], Value],
    finish: Callable[[Value, Value], Value] = lambda row, found: found,
    least: bool = False,
) -> None:
    """The whole body: out[row] = finish(row, the sum or the least of each entry * read(its column))."""
    empty = function.lift(math.inf if least else 0)

    def join(a: Value, b: Value) -> Value:
        return (a < b).choose(a, b) if least else a + b

    alike: dict[tuple[float, ...], list[int]] = {}
    for index, entries in enumerate(rows):
        alike.setdefault(tuple(entries.values()), []).append(index)
    if max(len(rows), sum(map(len, rows))) <= MOST_UNROLLED:
        terms = [[read(function.lift(k, INT)) * x for k, x in entries.items()] for entries in rows]
        found = [reduce(join, own) if own else empty for own in terms]
        for index, value in enumerate([finish(function.lift(k, INT), x) for k, x in enumerate(found)]):
            function.store("out", index, value)
    elif sum(len(amounts) + 1 for amounts in alike) <= _MOST_ALIKE_ENTRIES:
        for amounts, indices in alike.items():
            table = np.array([[*rows[index]] for index in indices])
            with repeat(function, 0, len(indices)) as place:
                own = [read(look_up(function, k, place)) * x for k, x in zip(table.T, amounts, strict=True)]
                row = look_up(function, indices, place)
                function.store("out", row.name, finish(row, reduce(join, own) if own else empty))
    else:
        starts, running = np.cumsum([0, *map(len, rows)]), local_array(function, "running")
        with repeat(function, 0, len(rows)) as row:
            function.store(running, 0, empty)
            first, end = (look_up(function, ends, row) for ends in (starts[:-1], starts[1:]))
            with repeat(function, first, end) as entry:
                column = look_up(function, [k for entries in rows for k in entries], entry)
                amount = look_up(function, [x for entries in rows for x in entries.values()], entry, FLOAT)
                function.store(running, 0, join(function.load(running, 0), read(column) * amount))
            function.store("out", row.name, finish(row, function.load(running, 0)))
    function.finish()
