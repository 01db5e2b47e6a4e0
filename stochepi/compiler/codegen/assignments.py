"""Functions that store the values of trees: unrolled if they are few, and else as loops over their shapes.

A function that returns a number assigns it to RESULT.
"""

from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from stochepi.compiler.codegen.batches import LITERAL, TEMPORARY, Batches, Locate, Place, Shape, Statement
from stochepi.compiler.codegen.expressions import Emitter, operate
from stochepi.compiler.codegen.loops import local_array, look_up, repeat
from stochepi.compiler.native.ir import FLOAT, INT, Function, Module, Value
from stochepi.expressions.tree import Expr, walk

RESULT: Place = "result", 0
# The most nodes and assignments that a function has unrolled.
MOST_UNROLLED = 400
_MOST_UNROLLED_CASES = 16
_LARGEST_SHAPE = 60
# If the shapes have more instructions than this in all, trees are cut into single operations.
_MOST_INSTRUCTIONS = 3000
# More temporaries than this might overflow a thread's stack.
_MOST_ON_STACK = 1 << 15


def into(array: str, exprs: Iterable[Expr]) -> list[Statement]:
    return [[((array, index), expr)] for index, expr in enumerate(exprs)]


def each(function: Function, values: Sequence[int]) -> Iterator[Value]:
    """The body of a `for` over this is written once for each value if they are few, and else as a loop."""
    if len(values) <= MOST_UNROLLED // 4:
        yield from (function.lift(value, INT) for value in values)
    else:
        with repeat(function, 0, len(values)) as index:
            yield look_up(function, values, index)


def reader(function: Function, locate: Locate) -> Emitter:
    def supply(node: Expr) -> Value:
        array, index = locate(node) or ("", None)
        if index is None:
            return function.argument(array)
        return function.lift(index) if array == LITERAL else function.load(array, int(index))

    return Emitter(function, lambda node: locate(node) is not None, supply)


def assign(function: Function, locate: Locate, statements: Sequence[Statement]) -> None:
    """No statement may store to a cell that another reads."""
    if _are_few(statements, locate):
        _unroll(function, locate, statements)
    else:
        _loop(function, locate, [statements], function.lift(0, INT))


def define_value(function: Function, locate: Locate, statements: Sequence[Statement]) -> None:
    """The whole body of a function that returns RESULT."""
    function.store(local_array(function, RESULT[0]), 0, function.lift(0))
    assign(function, locate, statements)
    function.finish(function.load(RESULT[0], 0))


def define_cases(
    module: Module, name: str, arguments: str, locate: Locate, cases: Sequence[Statement]
) -> None:
    """A function that takes an index, such as an event's, and carries out that one statement."""
    function = module.define(FLOAT, name, f"i64 %index, {arguments}")
    if len(cases) > _MOST_UNROLLED_CASES or not _are_few(cases, locate):
        function.store(local_array(function, RESULT[0]), 0, function.lift(0))
        _loop(function, locate, [[case] for case in cases], function.argument("index", INT))
        function.finish(function.load(RESULT[0], 0))
        return
    labels = " ".join(f"i64 {index}, label %case_{index}" for index in range(len(cases)))
    function.write(f"switch i64 %index, label %none [{labels}]")
    for index, case in enumerate(cases):
        define_value(module.define(FLOAT, f"{name}_{index}", arguments), locate, [case])
        function.write(f"case_{index}:")
        function.write(f"ret double {function.raw(f'call double @model_{name}_{index}({arguments})')}")
    function.write("none:")
    function.finish(function.lift(0))


def _are_few(statements: Sequence[Statement], locate: Locate) -> bool:
    roots = [expr for statement in statements for _, expr in statement]
    nodes = islice(walk(roots, lambda node: locate(node) is not None), MOST_UNROLLED + 1)
    return max(len(roots), len(list(nodes))) <= MOST_UNROLLED


def _unroll(function: Function, locate: Locate, statements: Sequence[Statement]) -> None:
    """Compute everything before storing anything, since the arrays might overlap for all LLVM knows."""
    pairs = [pair for statement in statements for pair in statement]
    values = reader(function, locate)(expr for _, expr in pairs)
    for ((array, index), _), value in zip(pairs, values, strict=True):
        function.store(array, int(index or 0), value)


def _loop(function: Function, locate: Locate, cases: Sequence[Sequence[Statement]], case: Value) -> None:
    plan = Batches(cases, locate, _LARGEST_SHAPE)
    if sum(map(len, plan.shapes)) > _MOST_INSTRUCTIONS:
        plan = Batches(cases, locate, 1)
    if plan.temporaries <= _MOST_ON_STACK:
        local_array(function, TEMPORARY, plan.temporaries)
    else:
        function.module.declarations |= dict.fromkeys(("declare ptr @malloc(i64)", "declare void @free(ptr)"))
        function.write(f"%{TEMPORARY} = call ptr @malloc(i64 {8 * plan.temporaries})")
    local_array(function, "folded")
    starts = np.cumsum([0, *map(len, plan.cases)])
    batches = np.array([batch for batches in plan.cases for batch in batches])
    with repeat(function, look_up(function, starts[:-1], case), look_up(function, starts[1:], case)) as batch:
        number, first, end, cell = (look_up(function, column, batch) for column in batches.T)
        labels = " ".join(f"i64 {k}, label %shape_{k}" for k in range(len(plan.shapes)))
        function.write(f"switch {number}, label %shape_0 [{labels}]")
        for k, (shape, rows) in enumerate(zip(plan.shapes, plan.rows, strict=True)):
            function.write(f"shape_{k}:")
            if is_fold := shape[-1][0] == "fold":
                function.store("folded", 0, function.load(TEMPORARY, cell.name))
            with repeat(function, first, end) as row:
                _write_shape(function, shape, np.array(rows, float).T, row)
            if is_fold:
                function.store(TEMPORARY, cell.name, function.load("folded", 0))
            function.write("br label %batch_done")
        function.write("batch_done:")
    if plan.temporaries > _MOST_ON_STACK:
        function.write(f"call void @free(ptr %{TEMPORARY})")


def _write_shape(function: Function, shape: Shape, table: Iterable[Sequence[float]], row: Value) -> None:
    columns, values = iter(table), list[Value]()

    def index() -> str:
        return look_up(function, next(columns), row).name

    for op, positions, detail in shape:
        args = [values[position] for position in positions]
        if op == "store":
            function.store(str(detail), index(), args[0])
        elif op == "fold":
            function.store("folded", 0, operate(function, str(detail), [function.load("folded", 0), *args]))
        elif op == "argument":
            values.append(function.argument(str(detail)))
        elif op == "load" and detail == LITERAL:
            values.append(look_up(function, next(columns), row, FLOAT))
        elif op == "load":
            values.append(function.load(str(detail), index()))
        else:
            values.append(
                operate(function, op, args, index() if op in ("row", "cell") else 0, int(detail or 0))
            )
