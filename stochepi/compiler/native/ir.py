"""Writing LLVM functions with Python's operators, on single numbers or on lanes of them."""

from __future__ import annotations

import struct
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import pairwise

FLOAT, INT, BOOL = "double", "i64", "i1"


@dataclass(frozen=True, eq=False)
class Value:
    function: Function
    kind: str
    name: str

    def __str__(self) -> str:
        return f"{self.function.type(self.kind)} {self.name}"

    def _binary(self, on_floats: str, on_ints: str, other: Value | float, kind: str | None = None) -> Value:
        op = on_floats if self.kind == FLOAT else on_ints
        return self.function.emit(
            kind or self.kind, f"{op} {self}, {self.function.lift(other, self.kind).name}"
        )

    def __add__(self, other: Value | float) -> Value:
        return self._binary("fadd", "add", other)

    def __sub__(self, other: Value | float) -> Value:
        return self._binary("fsub", "sub", other)

    def __mul__(self, other: Value | float) -> Value:
        return self._binary("fmul", "mul", other)

    def __truediv__(self, other: Value | float) -> Value:
        return self._binary("fdiv", "sdiv", other)

    def __neg__(self) -> Value:
        return self.function.emit(FLOAT, f"fneg {self}")

    def __lt__(self, other: Value | float) -> Value:
        return self._binary("fcmp olt", "icmp slt", other, BOOL)

    def __le__(self, other: Value | float) -> Value:
        return self._binary("fcmp ole", "icmp sle", other, BOOL)

    def __gt__(self, other: Value | float) -> Value:
        return self._binary("fcmp ogt", "icmp sgt", other, BOOL)

    def __ge__(self, other: Value | float) -> Value:
        return self._binary("fcmp oge", "icmp sge", other, BOOL)

    def equals(self, other: Value | float) -> Value:
        return self._binary("fcmp oeq", "icmp eq", other, BOOL)

    def __and__(self, other: Value | int) -> Value:
        return self._binary("", "and", other)

    def __or__(self, other: Value | int) -> Value:
        return self._binary("", "or", other)

    def __xor__(self, other: Value | int) -> Value:
        return self._binary("", "xor", other)

    def __invert__(self) -> Value:
        return self ^ -1

    def __lshift__(self, bits: int) -> Value:
        return self._binary("", "shl", bits)

    def __rshift__(self, bits: int) -> Value:
        return self._binary("", "lshr", bits)

    def convert(self, op: str, kind: str) -> Value:
        return self.function.emit(kind, f"{op} {self} to {self.function.type(kind)}")

    def reinterpret(self) -> Value:
        return self.convert("bitcast", INT if self.kind == FLOAT else FLOAT)

    def choose(self, then: Value | float, otherwise: Value | float) -> Value:
        kind = next((option.kind for option in (then, otherwise) if isinstance(option, Value)), FLOAT)
        options = ", ".join(str(self.function.lift(option, kind)) for option in (then, otherwise))
        return self.function.emit(kind, f"select {self}, {options}")

    def call(self, intrinsic: str, *others: Value | float) -> Value:
        """An LLVM intrinsic whose arguments and result all have this value's type."""
        function, type_ = self.function, self.function.type(self.kind)
        lanes = f"v{function.width}" if function.width > 1 else ""
        name = f"@llvm.{intrinsic}.{lanes}{'f64' if self.kind == FLOAT else self.kind}"
        args = [self, *(function.lift(other, self.kind) for other in others)]
        function.module.declarations[f"declare {type_} {name}({', '.join([type_] * len(args))})"] = None
        return function.emit(self.kind, f"call {type_} {name}({', '.join(map(str, args))})")


class Function:
    """A function being written. Arguments are named `%name`; `width` is the number of lanes in a value."""

    def __init__(self, module: Module, header: str, width: int) -> None:
        self.module, self.width = module, width
        self.lines = [f"define {header} {{", "entry:"]

    def type(self, kind: str) -> str:
        return kind if self.width == 1 else f"<{self.width} x {kind}>"

    def raw(self, instruction: str) -> str:
        """Add an instruction, and return the name of its result."""
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def emit(self, kind: str, instruction: str) -> Value:
        return Value(self, kind, self.raw(instruction))

    def write(self, *statements: str) -> None:
        self.lines += statements

    def argument(self, name: str, kind: str = FLOAT) -> Value:
        return Value(self, kind, f"%{name}")

    def lift(self, value: Value | float, kind: str = FLOAT) -> Value:
        if isinstance(value, Value):
            return value
        text = self.number(value) if kind == FLOAT else str(value)
        return Value(self, kind, text if self.width == 1 else f"splat ({kind} {text})")

    @staticmethod
    def number(value: float) -> str:
        return f"0x{struct.pack('>d', value).hex()}"

    def spread(self, scalar: str, kind: str = FLOAT) -> Value:
        """The same value in every lane."""
        vector = self.type(kind)
        one = self.raw(f"insertelement {vector} poison, {kind} {scalar}, i64 0")
        first = f"<{self.width} x i32> zeroinitializer"
        return self.emit(kind, f"shufflevector {vector} {one}, {vector} poison, {first}")

    def address(self, pointer: str, index: int | str) -> str:
        """The place of an eight-byte cell."""
        return self.raw(f"getelementptr i64, ptr %{pointer.lstrip('%')}, i64 {index}")

    def load(self, pointer: str, index: int | str, kind: str = FLOAT) -> Value:
        return self.emit(kind, f"load {self.type(kind)}, ptr {self.address(pointer, index)}, align 8")

    def store(self, pointer: str, index: int | str, value: Value) -> None:
        self.write(f"store {value}, ptr {self.address(pointer, index)}, align 8")

    def bits(self, flags: Value) -> str:
        """The lanes' flags as the low bits of one integer."""
        return self.raw(f"zext i{self.width} {self.raw(f'bitcast {flags} to i{self.width}')} to i64")

    def flags(self, bits: str) -> Value:
        """The reverse of `bits`."""
        # Without mask registers, a cast to flags would insert them one by one.
        own = Value(self, INT, f"<{', '.join(f'i64 {1 << lane}' for lane in range(self.width))}>")
        return (self.spread(bits, INT) & own).equals(own)

    def count_bits(self, bits: str) -> str:
        self.module.declarations["declare i64 @llvm.ctpop.i64(i64)"] = None
        return self.raw(f"call i64 @llvm.ctpop.i64(i64 {bits})")

    def finish(self, result: Value | str = "void") -> None:
        self.write(f"ret {result}", "}")


class Module:
    def __init__(self) -> None:
        self.declarations: dict[str, None] = {}
        self.functions: list[Function] = []

    def define(
        self, result: str, name: str, arguments: str, width: int = 1, attributes: str = ""
    ) -> Function:
        """Start a function. `arguments` is as in LLVM, such as "ptr %x, double %t"."""
        self.functions.append(
            Function(self, f"{result} @model_{name}({arguments}) nounwind {attributes}", width)
        )
        return self.functions[-1]

    def constant(self, name: str, value: int) -> None:
        self.define(INT, name, "", attributes="alwaysinline").finish(f"i64 {int(value)}")

    def lookup(self, name: str, values: Iterable[int]) -> None:
        """A function that returns the value at its argument's index."""
        values = [int(value) for value in values]
        function = self.define(INT, name, "i64 %index", attributes="alwaysinline")
        if len(strides := {b - a for a, b in pairwise(values)}) == 1:
            function.finish(function.argument("index", INT) * strides.pop() + values[0])
            return
        cells = [f"i64 {value}" for value in values]
        self.declarations[f"@{name} = private constant [{len(cells)} x i64] [{', '.join(cells)}]"] = None
        cell = function.raw(f"getelementptr i64, ptr @{name}, i64 %index")
        function.finish(function.emit(INT, f"load i64, ptr {cell}"))

    def __str__(self) -> str:
        return "\n".join([*self.declarations, *(line for f in self.functions for line in f.lines)])
