"""Turning a kernel's Python into LLVM bitcode: `python -m stochepi.compiler.native.translate MODULE`.

Where it can, this runs in a process of its own, so that numba can be told not to optimise (that is done after
linking) without changing its settings for the user's code, and without the user's settings changing ours.
"""

import importlib
import sys
from functools import partial

import numba
from llvmlite import binding as llvm

from stochepi.compiler.native import cache, child, jit
from stochepi.compiler.native.sources import source_version
from stochepi.compiler.native.structs import ENTRY


def translate(module: str) -> bytes:
    """The function `run` of a module, with all that it calls.

    A module may list in `CALLBACKS` further kernel functions, which a model's code calls by their symbols.
    """
    source = importlib.import_module(module)
    entry = source.run.symbol
    callbacks = [function.symbol for function in getattr(source, "CALLBACKS", ())]
    program, wanted = llvm.parse_assembly(""), list(dict.fromkeys([entry, *callbacks]))
    while wanted:
        for symbol in wanted:
            identity = f"{symbol} {source_version(jit.definitions[symbol][0].__module__)}"
            program.link_in(llvm.parse_bitcode(cache.fetch(identity, partial(jit.bitcode, symbol))))
        wanted = [f.name for f in program.functions if f.is_declaration and f.name in jit.definitions]
    program.get_function(entry).name = ENTRY
    return bytes(program.as_bitcode())


def translate_here(module: str) -> bytes:
    """In the user's own process, where numba may have been switched off for debugging."""
    settings = vars(numba.config)
    before, settings["DISABLE_JIT"] = settings["DISABLE_JIT"], False
    try:
        return translate(module)
    finally:
        settings["DISABLE_JIT"] = before


if __name__ == "__main__":
    child.send(translate(sys.argv[1]))
