"""The processor to compile for."""

import os
from functools import cache

from llvmlite import binding as llvm

from stochepi.errors import StochepiError, listing, shorten

# The x86 instruction sets that LLVM may choose for a kernel.
_INSTRUCTION_SETS = (
    *("sse3", "ssse3", "sse4.1", "sse4.2", "popcnt", "lzcnt", "movbe", "bmi", "bmi2", "tbm", "avx", "avx2"),
    *("fma", "fma4", "xop", "avx512f", "avx512vl", "avx512dq", "avx512bw", "avx512vbmi", "avx512vbmi2"),
)
# Every x86 processor that LLVM knows has this, from the Pentium on.
_ALWAYS = "cx8"


@cache
def processor() -> tuple[str, str]:
    """Its name and features. STOCHEPI_CPU names another than the host's, such as x86-64-v3."""
    try:
        features = llvm.get_host_cpu_features()
    except RuntimeError:
        features = llvm.FeatureMap()
    chosen = os.environ.get("STOCHEPI_CPU")
    if not chosen:
        return llvm.get_host_cpu_name(), features.flatten()
    if not llvm.get_process_triple().startswith("x86_64"):
        return chosen, ""
    # Either fault would end the process without a Python error.
    if not _features_of(chosen, [_ALWAYS]):
        raise StochepiError(
            f"STOCHEPI_CPU is {shorten(chosen)}, which is not a known processor. Unset it, or give a name "
            "such as x86-64-v2 or x86-64-v3."
        )
    lacking = [name for name in _INSTRUCTION_SETS if features and not features.get(name)]
    if needed := _features_of(chosen, lacking):
        raise StochepiError(
            f"STOCHEPI_CPU is {chosen!r}, but this machine lacks its instructions {listing(needed)}. "
            "Unset it, or name an older processor."
        )
    return chosen, "+64bit"


@cache
def register_width() -> int:
    """The doubles in one of its vector registers."""
    name, features = processor()
    present = features.split(",")
    if features == "+64bit":
        present = [f"+{feature}" for feature in _features_of(name, ["avx", "avx512f"])]
    return 8 if "+avx512f" in present else 4 if "+avx" in present else 2


def target_machine() -> llvm.TargetMachine:
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    name, features = processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    relocation = "static" if target.name.startswith("x86") else "default"
    return target.create_target_machine(
        name, features, opt=2, reloc=relocation, codemodel="jitdefault", jit=True
    )


def _features_of(name: str, features: list[str]) -> list[str]:
    """Those that a processor has. LLVM lists none, but inlines a function only where its features exist."""
    llvm.initialize_native_target()
    machine = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(name, "+64bit")
    module = llvm.parse_assembly(
        "\n".join(
            f'define internal i64 @needs{k}(i64 %x) "target-features"="+64bit,+{feature}" {{\n'
            "%y = mul i64 %x, %x\nret i64 %y }\n"
            f"define i64 @calls{k}(i64 %x) {{\n%y = call i64 @needs{k}(i64 %x)\nret i64 %y }}"
            for k, feature in enumerate(features)
        )
    )
    module.triple = machine.triple
    builder = llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(speed_level=2))
    builder.getModulePassManager().run(module, builder)
    left = {function.name for function in module.functions}
    return [feature for k, feature in enumerate(features) if f"needs{k}" not in left]
