"""How Python hands a kernel its arguments: one block of numbers and addresses."""

import struct
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, get_type_hints

import numpy as np
from numpy.typing import NDArray

# The symbol of the function that is called with the block.
ENTRY = "stochepi_kernel"
# Pointers, tagged with the type they point to.
Floats = Annotated[Any, "float64"]
Ints = Annotated[Any, "int64"]
Indices = Annotated[Any, "int32"]
Labels = Annotated[Any, "int16"]
Words = Annotated[Any, "uint64"]
_BYTES = {"int16": 2, "int32": 4}
_CACHE_LINE = 64
# How many sums the generated `rank` searches at once: two AVX-512 registers.
BRANCHING = 16
# How many variates are drawn at once. `pack` leaves this many cells readable after any working space.
DRAW_LANES = 8


@dataclass(frozen=True)
class PerCopy:
    """Working space for a block that is repeated: each copy points to its own cells, which lie end to end."""

    cells: int
    copies: int


# A job's values, by the name of the field. For an array, a number asks for that much zeroed working space.
Fields = dict[str, float | NDArray[np.generic] | PerCopy]


@cache
def fields_of(declaration: type) -> dict[str, str]:
    """Each field's kind, in order: "int", "float", or the dtype pointed to. Inherited fields come first."""
    hints = get_type_hints(declaration, include_extras=True)
    return {name: kind_of(hint) for name, hint in hints.items()}


def kind_of(hint: Any) -> str:
    return str(hint.__metadata__[0] if hasattr(hint, "__metadata__") else hint.__name__)


def pack(declaration: type, values: Fields) -> tuple[bytes, list[NDArray[np.generic]]]:
    """The block, and the arrays that must outlive the call.

    A pointer field takes an array, or a length for zeroed working space. A field left out is 0.
    """
    fields = fields_of(declaration)
    assert values.keys() <= fields.keys(), values.keys() - fields.keys()
    cells: list[float] = []
    alive: list[NDArray[np.generic]] = []
    spaces, used, strides, copies = [], 0, {}, 1
    for name, kind in fields.items():
        value = values.get(name, 0)
        if isinstance(value, PerCopy):
            strides[len(cells)], copies = value.cells * _BYTES.get(kind, 8), value.copies
            value = value.cells * copies
        if isinstance(value, np.ndarray):
            alive.append(np.ascontiguousarray(value, kind))
            value = alive[-1].ctypes.data
        elif kind not in ("int", "float"):
            spaces.append(len(cells))
            value, used = used, used + -(-int(value) * _BYTES.get(kind, 8) // _CACHE_LINE) * _CACHE_LINE
        cells.append(value)
    alive.append(np.zeros(used + 2 * _CACHE_LINE, np.uint8))
    origin = -(-alive[-1].ctypes.data // _CACHE_LINE) * _CACHE_LINE
    for index in spaces:
        cells[index] += origin
    block = _packer(declaration).pack(*cells)
    if copies > 1:
        blocks = np.tile(np.frombuffer(block, np.int64), (copies, 1))
        blocks[:, list(strides)] += np.outer(np.arange(copies), list(strides.values()))
        block = blocks.tobytes()
    return block, alive


@cache
def _packer(declaration: type) -> struct.Struct:
    return struct.Struct("".join("d" if kind == "float" else "q" for kind in fields_of(declaration).values()))
