"""The version of a kernel's source, under which its compiled code is cached."""

import hashlib
import re
from functools import cache
from pathlib import Path

import llvmlite
from llvmlite import binding as llvm

from stochepi.version import __version__

_IMPORT = re.compile(r"\nfrom (stochepi[\w.]+) import ([\w, ]*)")
_ROOT = Path(__file__).parents[3]


@cache
def _source(module: str) -> bytes:
    path = _ROOT.joinpath(*module.split("."))
    path = path / "__init__.py" if path.is_dir() else path.with_suffix(".py")
    # A frozen application has no source files.
    return path.read_bytes() if path.exists() else b""


@cache
def _imports(module: str) -> list[str]:
    found = []
    for home, names in _IMPORT.findall(_source(module).decode()):
        is_package = _ROOT.joinpath(*home.split(".")).is_dir()
        found += [home, *(f"{home}.{name}" for name in names.split(", ") if is_package)]
    return list(dict.fromkeys(found))


@cache
def source_version(module: str) -> str:
    """A digest of all that a kernel's bitcode could depend on: its module and whatever that imports."""
    modules = [module, *(f"{__package__}.{name}" for name in ("translate", "linker"))]
    for known in modules:
        modules += [name for name in _imports(known) if name not in modules]
    digest = hashlib.sha256(b"".join(map(_source, modules)))
    return f"{digest.hexdigest()} {__version__} {llvmlite.__version__} {llvm.get_process_triple()}"
