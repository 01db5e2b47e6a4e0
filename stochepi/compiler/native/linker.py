"""Linking a numba kernel with a model's functions into one piece of machine code.

Both steps are cached: the kernel's bitcode once for each version of the source, and the machine code once for
each model structure and processor. With a warm cache numba is not even imported.
"""

import ctypes
import importlib
import os
import threading
from collections.abc import Callable
from functools import cache

from llvmlite import binding as llvm

from stochepi.compiler.native import cache as disk
from stochepi.compiler.native import child
from stochepi.compiler.native.processors import processor, target_machine
from stochepi.compiler.native.sources import source_version
from stochepi.compiler.native.structs import ENTRY

Kernel = Callable[[bytes], None]
_loaded: dict[tuple[str, str], tuple[Kernel, llvm.ExecutionEngine]] = {}
_compiling = threading.RLock()
# Set while code is fetched or compiled, so that a progress display can say why nothing moves.
is_busy = threading.Event()
if hasattr(os, "register_at_fork"):
    # A child forked in the middle of a compilation would inherit locks that nobody will release.
    os.register_at_fork(
        before=_compiling.acquire,
        after_in_parent=_compiling.release,
        after_in_child=_compiling._at_fork_reinit,  # type: ignore[attr-defined]
    )


def link(module: str, model_source: str = "") -> Kernel:
    """The function `run` of a module, specialised to a model and ready to call with a packed job."""
    return _fetch(module, model_source, lambda: _compile(module, model_source))


def link_written(module: str, source: str = "") -> Kernel:
    """Code that is all LLVM source, with no part by numba. By default the module's `source()` writes it."""

    def build() -> bytes:
        program, machine = (
            llvm.parse_assembly(source or importlib.import_module(module).source()),
            target_machine(),
        )
        program.triple, program.data_layout = machine.triple, str(machine.target_data)
        program.verify()
        # These few passes give code as quick as the full pipeline's, in half the time.
        passes = llvm.create_new_module_pass_manager()
        for name in ("sroa", "simplify_cfg", "instruction_combine", "loop_rotate", "simplify_cfg"):
            getattr(passes, f"add_{name}_pass")()
        passes.run(program, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
        return bytes(machine.emit_object(program))

    return _fetch(module, source, build)


def _fetch(module: str, model_source: str, build: Callable[[], bytes]) -> Kernel:
    with _compiling:
        if (module, model_source) not in _loaded:
            identity = "\n".join([module, source_version(module), *processor(), model_source])
            is_busy.set()
            try:
                code = disk.fetch(identity, build)
            finally:
                is_busy.clear()
            _loaded[module, model_source] = _load(code)
        return _loaded[module, model_source][0]


@cache
def _bitcode(module: str) -> bytes:
    def translate() -> bytes:
        if (bitcode := child.translated(module)) is not None:
            return bitcode
        from stochepi.compiler.native.translate import translate_here

        return translate_here(module)

    return disk.fetch(f"{module} {source_version(module)}", translate)


def _compile(module: str, model_source: str) -> bytes:
    program = llvm.parse_bitcode(_bitcode(module))
    model = llvm.parse_assembly(model_source)
    model.triple, model.data_layout = program.triple, program.data_layout
    program.link_in(model)
    for symbol in (*program.functions, *program.global_variables):
        if not symbol.is_declaration and symbol.name != ENTRY:
            symbol.linkage = "internal"
    program.verify()
    machine = target_machine()
    tuning = llvm.create_pipeline_tuning_options(speed_level=2)
    # A model's lanes are explicit and its other loops short: vectorising them only lengthens compilation.
    tuning.loop_vectorization = tuning.loop_interleaving = not model_source
    tuning.slp_vectorization = False
    builder = llvm.create_pass_builder(machine, tuning)
    # Dropping what the model's constants rule out, before anything is inlined, saves much of the work.
    pruning = llvm.create_new_module_pass_manager()
    pruning.add_ipsccp_pass()
    pruning.add_simplify_cfg_pass()
    pruning.add_global_dead_code_eliminate_pass()
    pruning.run(program, builder)
    builder = llvm.create_pass_builder(machine, tuning)
    builder.getModulePassManager().run(program, builder)
    # An unresolved symbol would end the process on loading, without a Python error.
    missing = [
        symbol.name
        for symbol in program.functions
        if symbol.is_declaration and symbol.name.startswith(("model_", "numba_", "Py", "NRT_"))
    ]
    if missing:
        raise RuntimeError(f"The kernel {module} needs symbols that are not linked: {missing}")
    return bytes(machine.emit_object(program))


def _load(code: bytes) -> tuple[Kernel, llvm.ExecutionEngine]:
    machine = target_machine()
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    # ctypes releases the GIL for the length of the call.
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p)(engine.get_function_address(ENTRY)), engine
