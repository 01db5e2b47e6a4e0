"""The dialect of numba that kernels are written in: structs, pointers and functions linked in later."""

import operator
from collections.abc import Callable
from typing import Any, TypeVar, cast, get_type_hints

import numba
from llvmlite import binding, ir
from numba import types
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AttributeTemplate, infer_getattr
from numba.extending import (
    intrinsic,
    lower_builtin,
    lower_cast,
    lower_getattr_generic,
    models,
    register_model,
    type_callable,
)

from stochepi.engines.native.structs import kind_of, layout

F = TypeVar("F", bound=Callable[..., Any])
_SCALARS = {"int": types.int64, "float": types.float64, "bool": types.boolean, "NoneType": types.void}


class _StructType(types.Type):  # type: ignore[misc]
    """The address of a block made by `pack`. It may stand in for a struct that it inherits from."""

    def __init__(self, declaration: type) -> None:
        self.declaration = declaration
        super().__init__(declaration.__name__)

    def can_convert_to(self, _: Any, other: Any) -> Any:
        inherits = isinstance(other, _StructType) and issubclass(self.declaration, other.declaration)
        return Conversion.safe if inherits else None


def _type_of_kind(kind: str) -> Any:
    return _SCALARS[kind] if kind in _SCALARS else types.CPointer(getattr(types, kind))


def _signature(function: Callable[..., Any]) -> Any:
    *arguments, result = (
        _StructType(hint)
        if isinstance(hint, type) and hint.__name__ not in _SCALARS and not hasattr(hint, "__metadata__")
        else _type_of_kind(kind_of(hint))
        for hint in get_type_hints(function, include_extras=True).values()
    )
    return result(*arguments)


class _Fields(AttributeTemplate):  # type: ignore[misc]
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:
        kind = layout(struct.declaration).get(name)
        return kind and _type_of_kind(kind)


def _load_field(context: Any, builder: Any, struct: _StructType, address: Any, name: str) -> Any:
    fields = layout(struct.declaration)
    cell = builder.gep(address, [ir.IntType(64)(8 * list(fields).index(name))])
    field_type = context.get_value_type(_type_of_kind(fields[name]))
    value = builder.load(builder.bitcast(cell, field_type.as_pointer()))
    # Fields never change during a call, which lets LLVM keep them in registers across stores.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


register_model(_StructType)(models.OpaqueModel)
infer_getattr(_Fields)
lower_getattr_generic(_StructType)(_load_field)
lower_cast(_StructType, _StructType)(lambda context, builder, source, target, address: address)
type_callable(operator.add)(lambda context: lambda a, b: a if isinstance(a, types.CPointer) else None)
lower_builtin(operator.add, types.CPointer, types.Integer)(
    lambda context, builder, signature, args: builder.gep(args[0], [args[1]])
)


def kernel(function: F) -> F:
    """Compile a function for the types in its annotations."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(_signature(function), **options)(function))


def inlined(function: F) -> F:
    """As `kernel`, for a small function in a hot loop."""
    options = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(_signature(function), forceinline=True, **options)(function))


def linked(declaration: F) -> F:
    """Declare a function whose body is generated from the model."""
    name = f"model_{declaration.__name__}"
    # numba insists on an address for its own copy of the kernel, which is never run.
    binding.add_symbol(name, 1)
    return cast(F, types.ExternalFunction(name, _signature(declaration)))


def entry_point(function: Callable[[Any], None]) -> tuple[str, str]:
    """The LLVM source of a kernel with all that it calls, and the name to call it by from C."""
    compiled = numba.cfunc(_signature(function), error_model="numpy")(function)
    return compiled.inspect_llvm(), compiled.native_name


def _lowest_bit(_: Any, bits: Any) -> Any:
    return bits(bits), lambda context, builder, signature, args: builder.cttz(args[0], ir.IntType(1)(0))


lowest_bit: Callable[[int], int] = intrinsic(_lowest_bit)
