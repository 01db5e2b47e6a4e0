"""Loops, local variables and constant tables in a function of single numbers."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochepi.compiler.native.ir import FLOAT, INT, Function, Module, Value


def local_array(function: Function, name: str, cells: int = 1) -> str:
    """Room on the stack. LLVM keeps a single cell in a register if it is declared in the first block."""
    function.lines.insert(2, f"%{name} = alloca double, i64 {cells}")
    return name


@contextmanager
def repeat(function: Function, first: Value | int, end: Value | int) -> Iterator[Value]:
    """What is written inside runs for each index from `first` up to `end`."""
    loop, index = f"loop{len(function.lines)}", function.argument(f"index{len(function.lines)}", INT)
    function.write(f"br label %{loop}_start", f"{loop}_start:", f"br label %{loop}", f"{loop}:")
    start = function.lift(first, INT).name
    function.write(f"{index.name} = phi i64 [{start}, %{loop}_start], [%{loop}_index, %{loop}_next]")
    function.write(f"br {index < end}, label %{loop}_body, label %{loop}_end", f"{loop}_body:")
    yield index
    function.write(f"br label %{loop}_next", f"{loop}_next:", f"%{loop}_index = add {index}, 1")
    function.write(f"br label %{loop}, !llvm.loop !0", f"{loop}_end:")
    # Unrolling would lengthen compilation, which these loops are there to shorten.
    function.module.declarations['!0 = !{!0, !{!"llvm.loop.unroll.disable"}}'] = None


def constant_table(module: Module, values: NDArray[np.generic]) -> str:
    """The name of an array that is compiled in."""
    name, text = f"@table{len(module.declarations)}", values.tobytes().hex("\\")
    module.declarations[
        f'{name} = private unnamed_addr constant [{values.nbytes} x i8] c"\\{text}", align 64'
    ] = None
    return name


def look_up(function: Function, values: ArrayLike, index: Value, kind: str = INT) -> Value:
    """values[index], from a table that is compiled in."""
    table = np.asarray(values, np.float64 if kind == FLOAT else np.int32)
    data, size = table.tobytes(), table.itemsize
    if data == data[:size] * len(table):
        return function.lift(table[0].item() if data else 0, kind)
    if kind == INT and len(strides := np.unique(np.diff(table))) == 1:
        return index * int(strides[0]) + int(table[0])
    name, stored = constant_table(function.module, table), FLOAT if kind == FLOAT else "i32"
    value = function.raw(f"load {stored}, ptr {function.raw(f'getelementptr {stored}, ptr {name}, {index}')}")
    return Value(function, FLOAT, value) if kind == FLOAT else function.emit(INT, f"sext i32 {value} to i64")
