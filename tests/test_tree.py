"""The package's own rules of form, which ruff and import-linter cannot state."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
SOURCES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path.read_text("utf-8")
    for package in ("stochepi", "deterministic")
    for path in (ROOT / package).rglob("*.py")
}


def imported(node):
    """The package's modules that this code imports when it runs, inside functions too."""
    if isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        return set().union(*map(imported, node.orelse))
    if isinstance(node, ast.Import):
        return {alias.name for alias in node.names} & SOURCES.keys()
    if isinstance(node, ast.ImportFrom):
        names = (f"{node.module}.{alias.name}" for alias in node.names)
        return {name if name in SOURCES else node.module for name in names} & SOURCES.keys()
    return set().union(*map(imported, ast.iter_child_nodes(node)))


def test_imports_form_no_circle():
    try:
        graphlib.TopologicalSorter(
            {name: imported(ast.parse(text)) for name, text in SOURCES.items()}
        ).prepare()
    except graphlib.CycleError as error:
        pytest.fail(" <- ".join(error.args[1]))


def test_keywords_are_not_passed_on_as_locals():
    assert [name for name, text in SOURCES.items() if "locals()" in text] == []


def test_any_is_rare():
    lines = [line for text in SOURCES.values() for line in text.splitlines()]
    assert sum(bool(re.search(r"\bAny\b", line)) for line in lines) < 0.0125 * len(lines)
