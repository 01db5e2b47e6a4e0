"""Trees to LLVM instructions. Only indices and numbers reach the generated code, never a user's names."""

from collections.abc import Callable, Iterable, Sequence

from stochepi.compiler.native import elementary
from stochepi.compiler.native.ir import FLOAT, INT, Function, Value
from stochepi.expressions.tree import Expr, walk

_OPERATORS: dict[str, Callable[..., Value]] = {
    "add": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a.equals(0).choose(0, a / b),
    "inverse": lambda a: a.equals(0).choose(0, a.function.lift(1) / a),
    "neg": lambda a: -a,
    "pow": lambda a, b: a.call("pow", b),
    "exp": elementary.exp,
    "log": lambda a: a.call("log"),
    "sqrt": lambda a: a.call("sqrt"),
    "sin": lambda a: a.call("sin"),
    "cos": lambda a: a.call("cos"),
    "abs": lambda a: a.call("fabs"),
    "floor": lambda a: a.call("floor"),
    # Both pass a NaN on, so that it is reported rather than lost.
    "min": lambda a, b: ((a < b) | ~a.equals(a)).choose(a, b),
    "max": lambda a, b: ((b < a) | ~a.equals(a)).choose(a, b),
    "lt": lambda a, b: (a < b).choose(1, 0),
    "le": lambda a, b: (a <= b).choose(1, 0),
    "eq": lambda a, b: a.equals(b).choose(1, 0),
    "select": lambda condition, a, b: condition.equals(0).choose(b, a),
}


class Emitter:
    """Writes trees into a function, each shared part once. `supply` gives the nodes that are inputs."""

    def __init__(
        self, function: Function, is_supplied: Callable[[Expr], bool], supply: Callable[[Expr], Value]
    ):
        self.function, self.is_supplied, self.supply = function, is_supplied, supply
        self.values: dict[Expr, Value] = {}

    def __call__(self, roots: Iterable[Expr]) -> list[Value]:
        roots = list(roots)
        for node in walk(roots, lambda node: node in self.values or self.is_supplied(node)):
            if node not in self.values:
                self.values[node] = self._emit(node)
        return [self.values[root] for root in roots]

    def _emit(self, node: Expr) -> Value:
        if self.is_supplied(node) or (not node.args and node.op != "const"):
            return self.supply(node)
        if node.op == "const":
            return self.function.lift(node.value)
        table = node.value if node.op == "cell" else (node.value,)
        return operate(self.function, node.op, [self.values[arg] for arg in node.args], *table)


def operate(
    function: Function, op: str, args: Sequence[Value], table: int | str = 0, column: int | Value = 0
) -> Value:
    if op == "row":
        return function.emit(FLOAT, f"call double @model_row(ptr %tables, i64 {table}, {args[0]})")
    if op == "cell":
        first = function.load("tables", table).convert("fptosi", INT)
        return function.load("tables", (first + args[0].convert("fptosi", INT) * 3 + column).name)
    return _OPERATORS[op](*args)


def define_row_search(function: Function) -> None:
    """Bisection for the row that holds at time %t. The tables begin with the offset of each, and the end."""
    table = function.argument("table", INT)
    first, end = (function.load("tables", index.name).convert("fptosi", INT) for index in (table, table + 1))
    rows = (end - first) / 3
    function.write("br label %search", "search:")
    function.write("%low = phi i64 [0, %entry], [%next_low, %halve]")
    function.write(f"%high = phi i64 [{rows.name}, %entry], [%next_high, %halve]")
    low, high = function.argument("low", INT), function.argument("high", INT)
    function.write(f"br {low + 1 < high}, label %halve, label %found", "halve:")
    middle = (low + high) >> 1
    reached = function.load("tables", (first + middle * 3).name) <= function.argument("t")
    function.write(f"%next_low = select {reached}, {middle}, {low}")
    function.write(f"%next_high = select {reached}, {high}, {middle}", "br label %search", "found:")
    function.finish(low.convert("sitofp", FLOAT))
