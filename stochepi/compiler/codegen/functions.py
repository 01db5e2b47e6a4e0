"""The bodies of the functions that every kernel may call. `engines.shared.model` declares them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from operator import and_

from stochepi.compiler.codegen.expressions import Emitter, define_row_search
from stochepi.compiler.codegen.layout import Layout
from stochepi.compiler.native import elementary
from stochepi.compiler.native.ir import FLOAT, INT, Function, Module, Value
from stochepi.compiler.native.structs import BRANCHING
from stochepi.expressions.intervals import Interval, bounds
from stochepi.expressions.tree import EPOCH, ONE, TIME, Expr, contact, parameter, state
from stochepi.problem.rounding import whole_formulas

# The argument in which each kind of leaf is found.
_ARRAYS = {"state": "x", "contact": "contact", "below": "below", "above": "above"}
POINT = "ptr %x, ptr %contact, ptr %c, ptr %tables, double %t"


def define_functions(module: Module, layout: Layout, count_listener: str | None) -> None:
    """`count_listener` is the kernel function to call whenever an event has changed a count."""
    structure = layout.structure
    for name, value in {
        "COMPARTMENTS": len(structure.compartments),
        "STATES": layout.states,
        "TRANSITIONS": len(layout.rates),
        "MIGRANTS": len(structure.migrants),
        "TOUCHED": layout.touched.shape[1],
        "CONTACTS": len(structure.contacts),
        "CHANNELS": len(layout.channels),
        "INPUTS": len(layout.inputs),
        "COEFFICIENTS": len(layout.slots),
        "EVENTS": len(structure.events),
        "MOVES": any(event.moves for event in structure.events),
        "DATED": any(event.table is not None for event in structure.events),
        "WEIGHTED": any(weight is not ONE for weight in layout.weights),
        "STEPS": len(layout.steps),
        "SMOOTH": bool(layout.smooth),
        "SINGLE": structure.kind in ("mixed", "individuals"),
        "COMMUTING": structure.kind == "commuting",
        "SCALED": layout.is_scaled,
        "FIXED_DIVISOR": structure.divisor_is_fixed,
        "OUTPUTS_CONTACT": any("contact" in expr.kinds for expr in structure.observed),
    }.items():
        module.constant(name, value)
    writer = _Writer(module, layout)
    writer.time_functions()
    writer.rate_functions()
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


def emitter(function: Function, layout: Layout, held: bool = True, epoch: str = "t") -> Emitter:
    """Reads leaves from the arguments of their usual names. Without `held`, coefficients are recomputed."""
    slots, structure, terms = layout.slots, layout.structure, layout.structure.contacts
    known = len(slots) if held else len(layout.inputs)

    def supply(node: Expr) -> Value:
        if node in slots:
            return function.load("c", slots[node])
        if node in (TIME, EPOCH):
            return function.argument("t" if node is TIME else epoch)
        if node.op == "previous":
            return function.load("x", structure.width + structure.marked.index(node.value))
        return function.load(
            _ARRAYS[node.op], terms.index(node.value) if node.op == "contact" else node.value
        )

    return Emitter(function, lambda node: slots.get(node, known) < known, supply)


class _Writer:
    def __init__(self, module: Module, layout: Layout) -> None:
        self.module, self.layout, self.structure = module, layout, layout.structure

    def begin(self, result: str, name: str, arguments: str, hot: bool = False) -> Function:
        return self.module.define(result, name, arguments, attributes=self.layout.inlining if hot else "")

    def emitter(self, function: Function) -> Emitter:
        return emitter(function, self.layout)

    def fill(self, function: Function, arrays: Mapping[str, Iterable[Expr]]) -> None:
        """Compute everything before storing anything, since the arrays might overlap for all LLVM knows."""
        emit = self.emitter(function)
        for array, values in {array: emit(exprs) for array, exprs in arrays.items()}.items():
            for index, value in enumerate(values):
                function.store(array, index, value)
        function.finish()

    def time_functions(self) -> None:
        layout = self.layout
        function = self.begin("void", "hold", "ptr %c, ptr %tables, double %t")
        for node, value in zip(layout.held, emitter(function, layout, held=False)(layout.held), strict=True):
            function.store("c", layout.slots[node], value)
        function.finish()

        function = self.begin(FLOAT, "steady", "ptr %c, ptr %tables, double %start, double %t")
        function.finish(emitter(function, layout, held=False, epoch="start")([layout.steady])[0])

        function = self.begin(FLOAT, "enclose", "ptr %c, ptr %tables, double %start, double %t")
        emit = emitter(function, layout, epoch="start")
        widest = function.lift(0)
        for node, ends in zip(layout.smooth, bounds(layout.smooth, {TIME: (EPOCH, TIME)}), strict=True):
            low, high = emit(ends)
            for end, value in zip(layout.ranges[node], (low, high), strict=True):
                function.store("c", layout.slots[end], value)
            width = (high - low) / (high.call("fabs") + low.call("fabs") + 1e-300) * 2
            width = width.equals(width).choose(width, float("inf"))
            widest = (widest < width).choose(width, widest)
        function.finish(widest)

    def rate_functions(self) -> None:
        layout = self.layout
        function = self.begin("void", "rates", f"{POINT}, ptr %out", hot=True)
        self.fill(function, {"out": layout.rates})

        ranges = {contact(i): _between(k) for k, i in enumerate(self.structure.contacts)} | layout.ranges
        arguments = "ptr %x, ptr %below, ptr %above, ptr %c, ptr %low, ptr %high"
        function = self.begin("void", "rate_bounds", arguments, hot=True)
        self.fill(function, _ends(bounds(layout.rates, ranges)))

        parts = [part for _, _, part in layout.channels]
        function = self.begin("void", "channel_rates", "ptr %x, ptr %c, ptr %tables, double %t, ptr %out")
        self.fill(function, {"out": parts})
        function = self.begin("void", "channel_bounds", "ptr %x, ptr %c, ptr %low, ptr %high", hot=True)
        self.fill(function, _ends(bounds(parts, layout.ranges)))

        function = self.begin(FLOAT, "scale", "ptr %c, ptr %tables, double %t")
        function.finish(self.emitter(function)([self.structure.scale])[0])
        function = self.begin("void", "scale_bounds", "ptr %c, ptr %low, ptr %high")
        self.fill(function, _ends(bounds([self.structure.scale], layout.ranges)))

        def weigh(function: Function, index: int) -> None:
            function.finish(self.emitter(function)([weights[index]])[0])

        weights = layout.weights
        self.by_index("contact_weight", len(weights), "ptr %c, ptr %tables, double %t", weigh)
        weights = [end for ends in bounds(weights, layout.ranges) for end in ends]
        self.by_index("contact_weight_bound", len(weights), "ptr %c", weigh)

    def event_functions(self) -> None:
        events, slots = self.structure.events, self.layout.slots

        def test(function: Function, index: int) -> None:
            function.finish(self.emitter(function)([events[index].when])[0])

        def are_settled(function: Function, exprs: Sequence[Expr]) -> None:
            emit, settled = self.emitter(function), function.lift(1)
            for ends in bounds(exprs, {state(i): _between(i) for i in self.layout.watched}):
                low, high = emit(ends)
                settled = low.equals(high).choose(settled, 0)
            function.finish(settled)

        def apply_settings(function: Function, index: int) -> None:
            event = events[index]
            *found, asked, made = self.emitter(function)(whole_formulas(event, self.structure.hosts))
            values, parameters = iter(found), found[: len(event.parameters)]
            for name, value in zip(event.parameters, values, strict=False):
                function.store("c", slots[parameter(name)], value)
            for compartment, value in zip(event.compartments, values, strict=False):
                function.store("x", compartment, value)
            for place, amount in enumerate(values):
                function.store("amounts", place, amount)
            for place, change in enumerate((asked, made)):
                function.store("rounding", place, function.load("rounding", place) + change)
            finite = [value.call("fabs") < float("inf") for value in parameters]
            function.finish(reduce(and_, finite).choose(1, 0) if finite else function.lift(1))

        self.by_index("condition", len(events), "ptr %x, ptr %c", test)
        box = "ptr %below, ptr %above, ptr %c"
        self.by_index("is_settled", len(events), box, lambda f, index: are_settled(f, [events[index].when]))
        are_settled(self.begin(FLOAT, "rates_have_no_step", box), self.layout.steps)
        arguments = "ptr %x, ptr %c, ptr %tables, double %t, ptr %amounts, ptr %rounding"
        self.by_index("apply_settings", len(events), arguments, apply_settings)

    def by_index(self, name: str, count: int, arguments: str, body: Callable[[Function, int], None]) -> None:
        """A function that takes an index, such as an event's, and runs the `body` written for that index."""
        for index in range(count):
            body(self.begin(FLOAT, f"{name}_{index}", arguments), index)
        function = self.begin(FLOAT, name, f"i64 %index, {arguments}")
        cases = " ".join(f"i64 {index}, label %case_{index}" for index in range(count))
        function.write(f"switch i64 %index, label %none [{cases}]")
        for index in range(count):
            function.write(f"case_{index}:")
            function.write(f"ret double {function.raw(f'call double @model_{name}_{index}({arguments})')}")
        function.write("none:")
        function.finish(function.lift(0))

    def record_function(self) -> None:
        function = self.begin("void", "record", f"{POINT}, ptr %columns, i64 %index", hot=True)
        values = self.emitter(function)(self.structure.observed)
        for column, (name, value) in enumerate(zip(self.structure.recorded, values, strict=True)):
            array = function.raw(f"load ptr, ptr {function.address('columns', column)}")
            is_count = self.layout.whole_people and name not in self.structure.model.outputs
            function.store(array, "%index", value.convert("fptosi", INT) if is_count else value)
        for place, index in enumerate(self.structure.marked, self.structure.width):
            function.store("x", place, function.load("x", index))
        function.finish()


def _between(index: int) -> Interval:
    return Expr("below", value=index), Expr("above", value=index)


def _ends(intervals: Sequence[Interval]) -> dict[str, list[Expr]]:
    return {"low": [low for low, _ in intervals], "high": [high for _, high in intervals]}
