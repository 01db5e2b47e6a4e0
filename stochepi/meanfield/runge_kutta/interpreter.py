"""The part of the kernel that runs tapes."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from stochepi.compiler.codegen.expressions import define_row_search, operate
from stochepi.compiler.native.ir import FLOAT, Function, Value
from stochepi.compiler.native.routines import Cell, Routine, routine
from stochepi.expressions.operations import OPERATIONS
from stochepi.meanfield.runge_kutta.job import LANES, OPS

_PRODUCT_LANES = 8
# The operations that are common enough to be worth a second form, for several nodes at once.
_IN_LANES = ("add", "sub", "mul", "div")


def larger(a: Value, b: Value | float) -> Value:
    return (a > b).choose(a, b)


def smaller(a: Value, b: Value | float) -> Value:
    return (a < b).choose(a, b)


@contextmanager
def over_nodes(f: Routine, cells: Value) -> Iterator[Value]:
    """The first of LANES cells at a time, all of one register. Its last ones may overlap those before."""
    with f.loop(0, cells, f.job.nodes) as first, f.loop(0, f.job.nodes, LANES) as node:
        yield first + smaller(node, f.job.nodes - LANES)


@routine
def evaluate(f: Routine, tape: Value) -> None:
    """A group is one operation on many registers, so the loops that do the work have no branch."""
    job = f.job
    registers = job.registers
    define_row_search(f.module.define(FLOAT, "row", "ptr %tables, i64 %table, double %t"))
    f.write(f"%tables = bitcast {job.tables} to ptr")
    with f.loop(job.tapes[tape], job.tapes[tape + 1]) as group:
        op, first, count, place = (job.groups[group * 4 + k] for k in range(4))
        results, operands = registers.after(first), job.operands.after(place)
        for code, name in enumerate(OPS):
            with f.when(op.equals(code)):
                if name in _IN_LANES:
                    with f.when(job.nodes >= LANES):
                        wide = f.wide(LANES)
                        with over_nodes(f, count) as k:
                            values = [registers.lanes(operands[k * 3 + i], wide) for i in range(2)]
                            results[k] = operation(wide, name, values)
                        f.skip()
                with f.loop(0, count) as k:
                    a, b, c = (operands[k * 3 + i] for i in range(3))
                    if name == "store":
                        registers[b] = registers[a]
                    elif name in OPERATIONS:
                        results[k] = operation(f, name, [registers[i] for i in (a, b, c)])
                    else:
                        results[k] = _SPECIAL[name](f, registers.after(a), b, c)
                f.skip()


def operation(f: Function, name: str, operands: list[Value]) -> Value:
    """One of the language's. It takes as many of the three operands as it needs."""
    return operate(f, name, [x for k, x in enumerate(operands) if f"{{{k}}}" in OPERATIONS[name].python])


def _mix(f: Routine, source: Cell, row: Value, _: Value) -> Value:
    job, wide = f.job, f.wide(_PRODUCT_LANES)
    first, stop = job.matrix_rows[row], job.matrix_rows[row + 1]
    # A full row needs no look-up of its columns.
    whole = (stop - first).equals(job.nodes).choose(job.nodes & -_PRODUCT_LANES, 0)
    lanes = f.variables(total=wide.lift(0.0))
    with f.loop(0, whole, _PRODUCT_LANES) as k:
        lanes.total = lanes.total + job.matrix_weights.lanes(first + k, wide) * source.lanes(k, wide)
    parts = f.split(lanes.total)
    while len(parts) > 1:
        parts = [a + b for a, b in zip(parts[: len(parts) // 2], parts[len(parts) // 2 :], strict=True)]
    rest = f.variables(total=parts[0])
    with f.loop(first + whole, stop) as k:
        rest.total = rest.total + job.matrix_weights[k] * source[job.matrix_columns[k]]
    return rest.total


def _total(f: Routine, source: Cell, node: Value, result: Value) -> Value:
    """The first node works it out, and the others copy it."""
    found = f.variables(total=node.equals(0).choose(0.0, f.job.registers[result]))
    with f.loop(0, node.equals(0).choose(f.job.nodes, 0)) as k:
        found.total = found.total + source[k]
    return found.total


def _row(f: Routine, time: Cell, table: Value, _: Value) -> Value:
    return operate(f, "row", [time[0]], table.name)


def _cell(f: Routine, row: Cell, table: Value, column: Value) -> Value:
    return operate(f, "cell", [row[0]], table.name, column)


_SPECIAL: dict[str, Callable[[Routine, Cell, Value, Value], Value]] = {
    "mix": _mix,
    "total": _total,
    "row": _row,
    "cell": _cell,
}


def fill(f: Routine, register: Value, value: Value) -> None:
    """Give a register one value in every node."""
    with f.loop(0, f.job.nodes) as node:
        f.job.registers[register + node] = value


def copy(f: Routine, source: Cell, target: Cell, count: Value) -> None:
    with f.loop(0, count) as k:
        target[k] = source[k]


def fail(f: Routine, condition: Value) -> None:
    """Leave this point to the general solver, if the condition holds."""
    with f.when(condition):
        f.job.failed = 1


def has_failed(f: Routine) -> Value:
    return f.job.failed > 0
