"""The dialect of numba that kernels are written in: structs, pointers and functions linked in later."""

import operator
from collections.abc import Callable
from typing import Protocol, TypeVar, cast, get_type_hints

import numba
from llvmlite import binding, ir
from numba import extending, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, Signature, infer_getattr

from stochepi.compiler.native.processors import target_machine
from stochepi.compiler.native.structs import Floats, fields_of, kind_of

Function = Callable[..., object]
F = TypeVar("F", bound=Function)
S = TypeVar("S")
# numba's own boolean cannot cross a call by symbol.
_SCALARS = {"int": types.int64, "float": types.float64, "bool": types.uint8, "NoneType": types.void}


class _StructType(types.Type):  # type: ignore[misc]
    """The address of a block made by `pack`. It may stand in for a struct that it inherits from."""

    def __init__(self, declaration: type) -> None:
        self.declaration = declaration
        super().__init__(declaration.__name__)

    def can_convert_to(self, _: object, other: types.Type) -> Conversion | None:
        inherits = isinstance(other, _StructType) and issubclass(self.declaration, other.declaration)
        return Conversion.safe if inherits else None


def _type_of_kind(kind: str) -> types.Type:
    return _SCALARS[kind] if kind in _SCALARS else types.CPointer(getattr(types, kind))


def _signature(function: Function) -> Signature:
    *arguments, result = (
        _StructType(hint)
        if isinstance(hint, type) and hint.__name__ not in _SCALARS and not hasattr(hint, "__metadata__")
        else _type_of_kind(kind_of(hint))
        for hint in get_type_hints(function, include_extras=True).values()
    )
    return result(*arguments)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> types.Type | None:
        kind = fields_of(struct.declaration).get(name)
        return kind and _type_of_kind(kind)


def _load_field(
    context: BaseContext, builder: ir.IRBuilder, struct: _StructType, address: ir.Value, name: str
) -> ir.Value:
    fields = fields_of(struct.declaration)
    cell = builder.gep(address, [ir.IntType(64)(8 * list(fields).index(name))])
    field_type = context.get_value_type(_type_of_kind(fields[name]))
    value = builder.load(builder.bitcast(cell, field_type.as_pointer()))
    # Fields never change during a call, which lets LLVM keep them in registers across stores.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


extending.register_model(_StructType)(extending.models.OpaqueModel)
infer_getattr(_Fields)
extending.lower_getattr_generic(_StructType)(_load_field)
extending.lower_cast(_StructType, _StructType)(lambda context, builder, source, target, address: address)
extending.type_callable(operator.add)(
    lambda context: lambda a, b: a if isinstance(a, types.CPointer) else None
)
extending.lower_builtin(operator.add, types.CPointer, types.Integer)(
    lambda context, builder, signature, args: builder.gep(args[0], [args[1]])
)


# By symbol: each function's source, and its LLVM attribute. One is compiled only when a kernel needs it.
definitions: dict[str, tuple[Function, str]] = {}


def symbol_of(function: Function) -> str:
    return f"{function.__module__}.{function.__name__}"


def _declare(symbol: str, signature: Signature) -> object:
    # numba insists on an address for its own copy of a caller, which is never run.
    binding.add_symbol(symbol, 1)
    return types.ExternalFunction(symbol, signature)


def _define(function: F, attribute: str) -> F:
    definitions[symbol_of(function)] = function, attribute
    return cast(F, _declare(symbol_of(function), _signature(function)))


def kernel(function: F) -> F:
    """A function to compile for the types in its annotations.

    Each is compiled alone and called by symbol. Left to itself, numba would compile a function again into
    each of its callers.
    """
    return _define(function, "")


def inlined(function: F) -> F:
    """As `kernel`, for a small function in a hot loop."""
    return _define(function, "alwaysinline")


def separate(function: F) -> F:
    """As `kernel`, but never inlined, so that a tight loop has the registers to itself."""
    return _define(function, "noinline")


def linked(declaration: F) -> F:
    """Declare a function whose body is generated from the model."""
    return cast(F, _declare(f"model_{declaration.__name__}", _signature(declaration)))


def constant(name: str) -> Callable[[], int]:
    """Declare a whole number that the model supplies."""
    return cast(Callable[[], int], _declare(f"model_{name}", types.int64()))


def bitcode(symbol: str) -> bytes:
    """One of the `definitions`, callable from C by its symbol."""
    function, attribute = definitions[symbol]
    compiled = numba.cfunc(_signature(function), error_model="numpy")(function)
    # The C wrapper asks for its call not to be inlined, which would keep every function apart.
    module = binding.parse_assembly(compiled.inspect_llvm().replace("noinline", "nounwind"))
    for part in (*module.functions, *module.global_variables):
        if part.is_declaration:
            continue
        if part.name == compiled.native_name:
            part.name = symbol
            if attribute:
                part.add_function_attribute(attribute)
        else:
            part.linkage = "internal"
            if part.is_function:
                part.add_function_attribute("alwaysinline")
    # Tidied once here, rather than for every model. Loops are left until their lengths are known.
    tuning = binding.create_pipeline_tuning_options(speed_level=1)
    tuning.loop_unrolling = tuning.loop_vectorization = tuning.loop_interleaving = False
    builder = binding.create_pass_builder(target_machine(), tuning)
    builder.getModulePassManager().run(module, builder)
    return bytes(module.as_bitcode())


def _lowest_bit(_: object, bits: types.Integer) -> tuple[Signature, Function]:
    return bits(bits), lambda context, builder, signature, args: builder.cttz(args[0], ir.IntType(1)(0))


def _prefetch(_: object, pointer: types.CPointer) -> tuple[Signature, Function]:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, args: list[ir.Value]
    ) -> None:
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [args[0].type, word, word, word])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into every level of cache, as data.
        builder.call(function, [args[0], word(0), word(3), word(1)])

    return types.void(pointer), generate


def _member(_: object, struct: _StructType, index: types.Integer) -> tuple[Signature, Function]:
    size = ir.IntType(64)(8 * len(fields_of(struct.declaration)))
    return struct(struct, types.int64), lambda context, builder, signature, args: builder.gep(
        args[0], [builder.mul(args[1], size)]
    )


class _Member(Protocol):
    def __call__(self, first: S, index: int, /) -> S: ...


# One of the copies of a block that has `PerCopy` fields. `first` must be annotated with its whole type.
member: _Member = extending.intrinsic(_member)
prefetch: Callable[[Floats], None] = extending.intrinsic(_prefetch)
lowest_bit: Callable[[int], int] = extending.intrinsic(_lowest_bit)
