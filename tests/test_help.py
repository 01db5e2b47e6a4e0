"""`help()` of everything public gives its parameters, what it returns, and an example that works."""

import doctest
import importlib
import inspect
import re

import pytest
from release.interface import RETURNED, is_ours, public_names

import stochepi as se


def arguments(thing):
    return [name for name in inspect.signature(thing).parameters if name not in ("self", "cls")]


def documented():
    """Public functions, the classes that users make, and the methods that take arguments."""
    found = {}
    for entry in public_names():
        module, name = entry.split(":")
        thing = getattr(importlib.import_module(module), name)
        if not is_ours(thing) or not callable(thing):
            continue
        if not inspect.isclass(thing) or (name not in RETURNED and not issubclass(thing, Exception | tuple)):
            found[thing] = None
        for title, member in inspect.getmembers(thing) if inspect.isclass(thing) else ():
            is_method = inspect.isfunction(member) or inspect.ismethod(member)
            if is_method and not title.startswith("_") and is_ours(member) and arguments(member):
                found[member] = None
    return [pytest.param(thing, id=f"{thing.__module__}.{thing.__qualname__}") for thing in found]


@pytest.mark.parametrize("thing", documented())
def test_help_is_whole_and_its_example_runs(thing, tmp_path, monkeypatch):
    from matplotlib import pyplot

    text = inspect.getdoc(thing) or ""
    _, *parts = re.split(r"^(Parameters|Returns|Examples):", text, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2], strict=True))
    listed = " ".join(re.findall(r"^ {4}([\w*, ]+):", sections.get("Parameters", ""), re.MULTILINE))
    assert set(re.findall(r"\w+", listed)) == set(arguments(thing))
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation not in (None, "None"):
        assert sections.get("Returns", "").strip()

    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(
        sections.get("Examples", ""), {"se": se}, "help", None, None
    )
    outcome = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(example)
    pyplot.close("all")
    assert outcome.attempted
    assert not outcome.failed
