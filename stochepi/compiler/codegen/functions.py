"""The bodies of the functions that every kernel may call. `engines.shared.model` declares them."""

import math
from collections.abc import Iterable, Sequence
from functools import partial, reduce
from operator import mul

from stochepi.compiler.codegen.assignments import (
    MOST_UNROLLED,
    RESULT,
    assign,
    define_cases,
    define_value,
    each,
    into,
    reader,
)
from stochepi.compiler.codegen.batches import LITERAL, Locate, Place, Statement
from stochepi.compiler.codegen.contact_terms import starts
from stochepi.compiler.codegen.expressions import Emitter, define_row_search
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.codegen.loops import local_array, look_up, repeat
from stochepi.compiler.native import elementary
from stochepi.compiler.native.ir import FLOAT, INT, Function, Module, Value
from stochepi.compiler.native.structs import BRANCHING
from stochepi.expressions.intervals import Interval, bounds
from stochepi.expressions.tree import EPOCH, ONE, TIME, ZERO, Expr, apply, contact, parameter, previous, state
from stochepi.model.events import Event
from stochepi.problem.rounding import whole_formulas

# The argument in which each kind of leaf is found, where that is not the kind's own name.
_ARRAYS = {"state": "x", "const": LITERAL}
POINT = "ptr %x, ptr %contact, ptr %c, ptr %tables, double %t"


def define_rates(module: Module, layout: Layout) -> None:
    _Writer(module, layout).fill("rates", f"{POINT}, ptr %out", into("out", layout.rates), hot=True)


def define_functions(module: Module, layout: Layout, count_listener: str | None, with_bounds: bool) -> None:
    """All but `rates`. `count_listener` is the kernel function to call when an event has changed a count."""
    structure = layout.structure
    for name, value in {
        "COMPARTMENTS": len(structure.compartments),
        "STATES": layout.states,
        "TRANSITIONS": len(layout.rates),
        "MIGRANTS": len(structure.migrants),
        "TOUCHED": layout.touched.shape[1],
        "CONTACTS": len(structure.contacts),
        "INPUTS": len(layout.inputs),
        "COEFFICIENTS": len(layout.slots),
        "EVENTS": len(structure.events),
        "UNTIMED": len(layout.untimed_events),
        "WATCHED": len(layout.watched_events),
        "DATES": len(layout.agenda),
        "MOVES": any(event.moves for event in structure.events),
        "POOLED": any(move.parts for event in structure.events for move in event.moves),
        "DATED": any(event.table is not None for event in structure.events),
        "STEPS": len(layout.steps),
        "SMOOTH": bool(layout.smooth),
        "SINGLE": structure.kind in ("mixed", "individuals"),
        "COMMUTING": structure.kind == "commuting",
        "SCALED": layout.is_scaled,
        "OUTPUTS_CONTACT": any("contact" in expr.kinds for expr in structure.observed),
    }.items():
        module.constant(name, value)
    module.lookup("untimed_event", layout.untimed_events)
    module.lookup("watched_event", layout.watched_events)
    writer = _Writer(module, layout)
    writer.time_functions()
    writer.scale_functions()
    writer.contact_functions()
    if with_bounds:
        writer.rate_bounds()
    writer.event_functions()
    writer.record_function()
    _define_helpers(module)
    arguments = "ptr %job, i64 %run, i64 %event"
    function = module.define("void", "counts_changed", arguments)
    if count_listener is not None:
        module.declarations[f"declare void @{count_listener}(ptr, i64, i64)"] = None
        function.write(f"call void @{count_listener}({arguments})")
    function.finish()


def _define_helpers(module: Module) -> None:
    define_row_search(module.define(FLOAT, "row", "ptr %tables, i64 %table, double %t"))
    function = module.define(FLOAT, "log_of_normal", "double %x", attributes="alwaysinline")
    function.finish(elementary.log_of_normal(function.argument("x")))
    function = module.define(INT, "rank", "ptr %sums, double %target", BRANCHING, "alwaysinline")
    target = function.spread("%target")
    function.finish(f"i64 {function.count_bits(function.bits(function.load('sums', 0) <= target))}")


def locator(layout: Layout, held: bool = True, epoch: str = "t") -> Locate:
    """Reads leaves from the arguments of their usual names. Without `held`, coefficients are recomputed."""
    slots, places = layout.slots, layout.places
    known = len(slots) if held else len(layout.inputs)

    def locate(node: Expr) -> Place | None:
        if node is TIME or node is EPOCH:
            return "t" if node is TIME else epoch, None
        if node.args:
            return ("c", slots[node]) if slots.get(node, known) < known else None
        return places.get(node) or (_ARRAYS.get(node.op, node.op), node.value)

    return locate


def emitter(function: Function, layout: Layout, held: bool = True, epoch: str = "t") -> Emitter:
    return reader(function, locator(layout, held, epoch))


def largest(exprs: Iterable[Expr]) -> Expr:
    return reduce(partial(apply, "max"), exprs, ZERO)


def unless_nan(expr: Expr, otherwise: float) -> Expr:
    return apply("select", apply("eq", expr, expr), expr, otherwise)


class _Writer:
    def __init__(self, module: Module, layout: Layout) -> None:
        self.module, self.layout, self.structure = module, layout, layout.structure
        self.locate = locator(layout)

    def begin(self, result: str, name: str, arguments: str, hot: bool = False) -> Function:
        return self.module.define(result, name, arguments, attributes=self.layout.inlining if hot else "")

    def fill(self, name: str, arguments: str, statements: Sequence[Statement], hot: bool = False) -> None:
        function = self.begin("void", name, arguments, hot)
        assign(function, self.locate, statements)
        function.finish()

    def value(self, name: str, arguments: str, expr: Expr) -> None:
        define_value(self.begin(FLOAT, name, arguments), self.locate, [[(RESULT, expr)]])

    def values(self, name: str, arguments: str, exprs: Iterable[Expr]) -> None:
        define_cases(self.module, name, arguments, self.locate, _results(exprs))

    def time_functions(self) -> None:
        layout, places = self.layout, self.layout.places
        function = self.begin("void", "hold", "ptr %c, ptr %tables, double %t")
        assign(function, locator(layout, held=False), [[(places[node], node)] for node in layout.held])
        function.finish()

        window = "ptr %c, ptr %tables, double %start, double %t"
        locate = locator(layout, held=False, epoch="start")
        define_value(self.begin(FLOAT, "steady", window), locate, [[(RESULT, layout.steady)]])

        found = bounds(layout.smooth, {TIME: (EPOCH, TIME)})
        statements: list[Statement] = [
            [(places[end], value) for end, value in zip(layout.ranges[node], ends, strict=True)]
            for node, ends in zip(layout.smooth, found, strict=True)
        ]
        widths = [(high - low) / (apply("abs", high) + apply("abs", low) + 1e-300) * 2 for low, high in found]
        statements.append([(RESULT, largest(unless_nan(width, math.inf) for width in widths))])
        define_value(self.begin(FLOAT, "enclose", window), locator(layout, epoch="start"), statements)

    def scale_functions(self) -> None:
        layout = self.layout
        scale, moment = self.structure.scale, "ptr %c, ptr %tables, double %t"
        self.value("scale", moment, scale)
        self.fill("scale_bounds", "ptr %c, ptr %low, ptr %high", _ends(bounds([scale], layout.ranges)))
        self.module.constant("WRITTEN_SCALES", len(layout.written_scales))
        self.coefficients("written_scale", layout.written_scales)

    def contact_functions(self) -> None:
        module, layout, mixing = self.module, self.layout, self.layout.mixing
        module.constant("GROUPS", len(mixing.members) - len(mixing.group_of))
        module.constant("BLOCKS", len(mixing.blocks))
        module.constant("WEIGHTED", any(weight is not ONE for weight in mixing.weights))
        module.constant("FIXED_DIVISOR", mixing.is_fixed)
        module.constant("FIRST_SIZE", layout.slots[mixing.size_cells[0]] if mixing.size_cells else 0)
        module.lookup("first_member", starts(map(len, mixing.members)))
        module.lookup("member_compartment", [index for members in mixing.members for index in members])
        module.lookup("group_of", mixing.group_of)
        module.lookup("block_first", [block.first for block in mixing.blocks])
        module.lookup("block_size", [block.size for block in mixing.blocks])
        module.lookup("first_layer", starts(len(block.layers) for block in mixing.blocks))
        self.coefficients("contact_weight", mixing.weights)
        self.coefficients("layer_scale", mixing.scales)
        sizes = zip(mixing.size_cells, mixing.fixed_sizes, strict=False)
        self.fill("measure_groups", "ptr %x, ptr %c", [[(layout.places[cell], size)] for cell, size in sizes])

    def coefficients(self, name: str, exprs: Sequence[Expr]) -> None:
        """Functions from an index to one of these, and to its bounds. Most need only be read from `c`."""
        layout, moment = self.layout, "ptr %c, ptr %tables, double %t"

        def read(function: Function, nodes: Sequence[Expr]) -> Value:
            index = function.argument("index", INT)
            # 0 and 1 have no slot.
            slot = look_up(function, [layout.slots.get(node, -1) for node in nodes], index)
            number = look_up(function, [node is ONE for node in nodes], index, FLOAT)
            return (slot < 0).choose(number, function.load("c", (slot < 0).choose(0, slot).name))

        function = self.module.define(FLOAT, f"{name}_bound", "i64 %index, ptr %c", attributes="alwaysinline")
        function.finish(read(function, [end for x in exprs for end in layout.ranges.get(x, (x, x))]))
        function = self.module.define(FLOAT, name, f"i64 %index, {moment}", attributes="alwaysinline")
        if smooth := {x: k for k, x in enumerate(dict.fromkeys(x for x in exprs if x in layout.ranges))}:
            self.values(f"smooth_{name}", moment, smooth)
            case = look_up(function, [smooth.get(x, -1) for x in exprs], function.argument("index", INT))
            function.write(f"br {case < 0}, label %held, label %smooth", "smooth:")
            value = function.emit(FLOAT, f"call double @model_smooth_{name}({case}, {moment})")
            function.write(f"ret {value}", "held:")
        function.finish(read(function, exprs))

    def rate_bounds(self) -> None:
        layout = self.layout
        ranges = {contact(i): _between(k) for k, i in enumerate(self.structure.contacts)} | layout.ranges
        arguments = "ptr %x, ptr %below, ptr %above, ptr %c, ptr %low, ptr %high"
        is_large = len(layout.rates) > MOST_UNROLLED or any(
            len(x.sums) ** 2 > MOST_UNROLLED / 2 for x in layout.written_blocks
        )
        if ranges or not is_large:
            self.fill("rate_bounds", arguments, _ends(bounds(layout.rates, ranges)), hot=True)
            return
        # Both bounds are the rates, whose loops need not be written twice.
        function = self.begin("void", "rate_bounds", arguments)
        function.write("call void @model_rates(ptr %x, ptr null, ptr %c, ptr null, double 0.0, ptr %high)")
        with repeat(function, 0, len(layout.rates)) as index:
            function.store("low", index.name, function.load("high", index.name))
        function.finish()

    def event_functions(self) -> None:
        events, box = self.structure.events, "ptr %below, ptr %above, ptr %c"
        conditions = [event.when for event in events]
        ranges = {state(i): _between(i) for i in self.layout.watched}
        moving = [when if "state" in when.kinds else ZERO for when in conditions]
        settled = [apply("eq", *ends) for ends in bounds([*moving, *self.layout.steps], ranges)]

        def locate(node: Expr) -> Place | None:
            return self.layout.places[node] if node is EPOCH else self.locate(node)

        define_cases(self.module, "condition", "ptr %x, ptr %c", locate, _results(conditions))
        self.values("is_settled", box, settled[: len(events)])
        self.value("rates_have_no_step", box, reduce(mul, settled[len(events) :], ONE))
        arguments = "ptr %x, ptr %c, ptr %tables, double %t, ptr %amounts, ptr %rounding"
        define_cases(self.module, "apply_settings", arguments, self.locate, list(map(self.settings, events)))

    def settings(self, event: Event) -> Statement:
        *values, asked, made = whole_formulas(event, self.structure.hosts)
        places = [self.layout.places[parameter(name)] for name in event.parameters]
        finite = [apply("lt", apply("abs", value), math.inf) for value in values[: len(places)]]
        places += [("x", index) for index in event.compartments]
        places += [("amounts", index) for index in range(len(event.moves))]
        changes = [(("rounding", k), Expr("rounding", value=k) + x) for k, x in enumerate((asked, made))]
        return [*zip(places, values, strict=True), *changes, (RESULT, reduce(mul, finite, ONE))]

    def record_function(self) -> None:
        structure = self.structure
        function = self.begin("void", "record", f"{POINT}, ptr %columns, i64 %index", hot=True)
        found = local_array(function, "found", len(structure.observed))
        assign(function, self.locate, into(found, structure.observed))
        alike: dict[tuple[bool, int], list[int]] = {}
        for k, (name, _, stride) in enumerate(structure.columns):
            alike.setdefault((self.layout.whole_people and structure.is_count(name), stride), []).append(k)
        for (counts, stride), columns in alike.items():
            place = function.raw(f"mul i64 %index, {stride}")
            for column in each(function, columns):
                array = function.raw(f"load ptr, ptr {function.address('columns', column.name)}")
                value = function.load(found, column.name)
                function.store(array, place, value.convert("fptosi", INT) if counts else value)
        function.write("call void @model_mark(ptr %x)")
        function.finish()
        marks = [[(self.layout.places[previous(index)], state(index))] for index in structure.marked]
        self.fill("mark", "ptr %x", marks, hot=True)


def _results(exprs: Iterable[Expr]) -> list[Statement]:
    return [[(RESULT, expr)] for expr in exprs]


def _between(index: int) -> Interval:
    return Expr("below", value=index), Expr("above", value=index)


def _ends(intervals: Sequence[Interval]) -> list[Statement]:
    return [[(("low", k), low), (("high", k), high)] for k, (low, high) in enumerate(intervals)]
