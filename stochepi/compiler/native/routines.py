"""Writing a whole kernel straight as LLVM source: variables, arrays, branches, loops and calls.

numba takes seconds to translate a kernel. One that is written this way compiles in a fraction of a second.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import wraps

from stochepi.compiler.native.ir import FLOAT, INT, Function, Module, Value
from stochepi.compiler.native.structs import ENTRY, fields_of

POINTER = "ptr"
_KINDS = {"int": INT, "float": FLOAT, "int64": INT, "float64": FLOAT}


@dataclass(frozen=True, eq=False)
class Cell(Value):
    """A variable's value. If that is a pointer, it is indexed as an array of `element`."""

    element: str = FLOAT

    def _address(self, index: Value | int) -> str:
        return self.function.address(self.name, self.function.lift(index, INT).name)

    def __getitem__(self, index: Value | int) -> Value:
        return self.function.emit(self.element, f"load {self.element}, ptr {self._address(index)}, align 8")

    def __setitem__(self, index: Value | int, value: Value | float) -> None:
        stored = self.function.lift(value, self.element)
        self.function.write(f"store {stored}, ptr {self._address(index)}, align 8")

    def after(self, count: Value | int) -> Cell:
        return Cell(self.function, POINTER, self._address(count), self.element)

    def lanes(self, index: Value | int, wide: Function) -> Value:
        """The elements from `index` on, as many as `wide` has lanes."""
        return wide.load(self._address(index), 0, self.element)


class Variables:
    """Values in memory, read and assigned as attributes. `places` gives the address, kind and element."""

    def __init__(self, function: Function, places: Callable[[str], tuple[str, str, str]]) -> None:
        vars(self).update(_function=function, _places=places)

    def __getattr__(self, name: str) -> Cell:
        function, (address, kind, element) = vars(self)["_function"], vars(self)["_places"](name)
        return Cell(function, kind, function.raw(f"load {function.type(kind)}, ptr {address}"), element)

    def __setattr__(self, name: str, value: Value | float) -> None:
        function, (address, kind, _) = vars(self)["_function"], vars(self)["_places"](name)
        function.write(f"store {function.lift(value, kind)}, ptr {address}")


class Routine(Function):
    """A function being written. `job` is the kernel's own copy of its arguments, so it may assign to them."""

    def __init__(self, module: Module, fields: Mapping[str, str], written: dict[str, Routine]) -> None:
        super().__init__(module, "", 1)
        module.functions.append(self)
        self.fields, self.written, self.result = fields, written, "void"
        self.job = Variables(self, self._field)
        self._loops: list[str] = []

    def _field(self, name: str) -> tuple[str, str, str]:
        kind = self.fields[name]
        address = self.address("job", list(self.fields).index(name))
        return address, _KINDS[kind] if kind in ("int", "float") else POINTER, _KINDS[kind]

    def typed(self, value: Value | float) -> Value:
        return self.lift(value, INT if isinstance(value, int) else FLOAT)

    def wide(self, width: int) -> Function:
        """This function, for values of several lanes."""
        view = copy.copy(self)
        view.width = width
        return view

    def split(self, value: Value) -> list[Value]:
        """Each lane of a value."""
        return [
            self.emit(value.kind, f"extractelement {value}, i64 {k}") for k in range(value.function.width)
        ]

    def variables(self, **first: Value | float) -> Variables:
        """New variables with their first values, which have the same number of lanes."""
        values = {name: self.typed(value) for name, value in first.items()}
        owner, addresses = next(iter(values.values())).function, {}
        for name, value in values.items():
            addresses[name] = f"%{name}.{len(self.lines)}"
            # LLVM keeps in registers only what is allocated on entry.
            self.lines.insert(2, f"{addresses[name]} = alloca {owner.type(value.kind)}")
            self.write(f"store {value}, ptr {addresses[name]}")
        return Variables(owner, lambda name: (addresses[name], values[name].kind, FLOAT))

    @contextmanager
    def when(self, condition: Value) -> Iterator[None]:
        label = f"if{len(self.lines)}"
        self.write(f"br {condition}, label %{label}, label %{label}.end", f"{label}:")
        yield
        self.write(f"br label %{label}.end", f"{label}.end:")

    @contextmanager
    def repeat(self) -> Iterator[None]:
        """A loop that only `leave` ends."""
        label = f"loop{len(self.lines)}"
        self.write(f"br label %{label}", f"{label}:")
        self._loops.append(label)
        yield
        self.write(f"br label %{self._loops.pop()}", f"{label}.end:")

    @contextmanager
    def loop(self, first: Value | int, stop: Value | int, step: Value | int = 1) -> Iterator[Value]:
        count = self.variables(index=first)
        with self.repeat():
            index = count.index
            self.leave(index >= stop)
            count.index = index + step
            yield index

    def leave(self, condition: Value) -> None:
        """`break`, if the condition holds."""
        with self.when(condition):
            self.write(f"br label %{self._loops[-1]}.end")

    def skip(self) -> None:
        """`continue`."""
        self.write(f"br label %{self._loops[-1]}")

    def give(self, result: Value | None = None) -> None:
        """`return`."""
        self.result = "void" if result is None else result.kind
        self.write(f"ret {result or 'void'}")


def routine(body: Callable[..., Value | None]) -> Callable[..., Value]:
    """Make an LLVM function of `body(function, *arguments)`. It is written when it is first called."""
    symbol = f"@{body.__module__}.{body.__name__}"

    @wraps(body)
    def call(caller: Routine, *arguments: Value | float) -> Value:
        given = [caller.typed(argument) for argument in arguments]
        if symbol not in caller.written:
            own = caller.written[symbol] = Routine(caller.module, caller.fields, caller.written)
            inner = [Cell(own, value.kind, f"%a{k}") for k, value in enumerate(given)]
            own.give(body(own, *inner))
            signature = ", ".join(["ptr noalias %job", *map(str, inner)])
            own.lines[0] = f"define internal {own.result} {symbol}({signature}) nounwind noinline {{"
            own.write("}")
        result = caller.written[symbol].result
        instruction = f"call {result} {symbol}({', '.join(['ptr %job', *map(str, given)])})"
        if result != "void":
            return caller.emit(result, instruction)
        caller.write(instruction)
        return Value(caller, result, "")

    return call


def kernel_source(run: Callable[[Routine], None], *declarations: type) -> str:
    """A kernel whose job is the packed blocks of the `declarations`, one after another."""
    fields = {name: kind for declaration in declarations for name, kind in fields_of(declaration).items()}
    entry, block = Routine(Module(), fields, {}), f"[{len(fields)} x i64]"
    entry.lines[0] = f"define void @{ENTRY}(ptr %given) nounwind {{"
    entry.write(f"%job = alloca {block}", f"store {block} {entry.raw(f'load {block}, ptr %given')}, ptr %job")
    run(entry)
    entry.finish()
    return str(entry.module)
