"""The version of a kernel's source, under which its compiled code is cached."""

import hashlib
import re
from functools import cache
from pathlib import Path

import llvmlite
from llvmlite import binding as llvm

from stochepi.version import __version__

_IMPORT = re.compile(rb"\nfrom (stochepi[\w.]+) import")


@cache
def _source(module: str) -> bytes:
    path = Path(__file__).parents[3].joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    # A frozen application has no source files.
    return path.read_bytes() if path.exists() else b""


@cache
def source_version(module: str) -> str:
    """A digest of all that a kernel's bitcode could depend on: its module and whatever that imports."""
    modules = [module, *(f"{__package__}.{name}" for name in ("translate", "linker"))]
    for known in modules:
        imported = dict.fromkeys(name.decode() for name in _IMPORT.findall(_source(known)))
        modules += [name for name in imported if name not in modules]
    digest = hashlib.sha256(b"".join(map(_source, modules)))
    return f"{digest.hexdigest()} {__version__} {llvmlite.__version__} {llvm.get_process_triple()}"
