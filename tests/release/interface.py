"""The public interface as plain data, and what one version of it breaks in another."""

import dataclasses
import functools
import importlib
import inspect
import re
from pathlib import Path

import typer

import deterministic
import stochepi
from stochepi.cli.application import app

PACKAGES = (stochepi, deterministic)
# Calls return these; their constructors are not public.
RETURNED = {
    *("Result", "Solution", "Analysis", "Equilibrium", "InfectedPeriod"),
    *("Comparison", "Slope", "Distributions"),
}
PROTOCOLS = {"__getitem__", "__iter__", "__len__", "__call__", "__contains__"}
REQUIRED = "required"


def public_names():
    """Each name in an `__all__`, as module:name."""
    for package in PACKAGES:
        folder = Path(package.__file__).parent
        for path in sorted(folder.rglob("*.py")):
            if re.search(r"^__all__ = ", path.read_text(), re.MULTILINE):
                module = ".".join(path.relative_to(folder.parent).with_suffix("").parts)
                module = module.removesuffix(".__init__")
                yield from (f"{module}:{name}" for name in importlib.import_module(module).__all__)


def is_ours(thing):
    return getattr(thing, "__module__", "").partition(".")[0] in {package.__name__ for package in PACKAGES}


def arguments(function):
    found = {}
    for position, (name, argument) in enumerate(inspect.signature(function).parameters.items()):
        if argument.kind in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD):
            found["*" if argument.kind == argument.VAR_POSITIONAL else "**"] = "any number"
            continue
        place = "" if argument.kind == argument.KEYWORD_ONLY else f" {position}"
        default = re.sub(r" at 0x\w+", "", f"default {argument.default!r}")
        need = REQUIRED if argument.default is argument.empty else default
        found[name] = f"{argument.kind.description}{place}, {need}"
    return found


def members(kind):
    found = {f"base {base.__name__}": "class" for base in kind.__mro__[1:] if is_public_base(base)}
    for base in reversed([base for base in kind.__mro__ if is_ours(base)]):
        for name in [*inspect.get_annotations(base), *vars(base)]:
            if name.startswith("_") and name not in PROTOCOLS:
                continue
            member = vars(base).get(name)
            is_method = inspect.isfunction(member) or isinstance(member, classmethod | staticmethod)
            found[name] = arguments(getattr(base, name)) if is_method else "attribute"
        if "__init__" in vars(base) or "_fields" in vars(base) or dataclasses.is_dataclass(base):
            found["constructor"] = arguments(kind)
    if kind.__name__ in RETURNED:
        found.pop("constructor", None)
    if hasattr(kind, "_fields"):
        found["unpacks as"] = ", ".join(kind._fields)
    return found


def is_public_base(base):
    return base.__name__ in RETURNED or (base is not object and not is_ours(base))


def describe(public_name):
    module, name = public_name.split(":")
    try:
        thing = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None
    if not callable(thing) or not is_ours(thing):
        return "name"
    return members(thing) if inspect.isclass(thing) else arguments(thing)


@functools.cache
def commands():
    group = typer.main.get_command(app)
    found = {}
    for title, command in {"stochepi": group, **group.commands}.items():
        found[title] = dict.fromkeys(group.context_settings["help_option_names"], "help")
        positional = [option for option in command.params if option.param_type_name == "argument"]
        for option in command.params:
            need = REQUIRED if option.required else f"default {option.default!r}"
            takes = "switch" if getattr(option, "is_flag", False) else "value"
            text = f"{takes}{', repeated' * (option.multiple or option.nargs != 1)}, {need}"
            if option in positional:
                found[title][f"argument {positional.index(option)}"] = text
            else:
                found[title] |= dict.fromkeys([*option.opts, *option.secondary_opts], text)
    return found


def snapshot(names):
    return {"names": {name: describe(name) for name in names}, "commands": commands()}


def breaks(old, new, place=""):
    """What is gone or changed. Additions are free, unless a caller would have to give them."""
    if not (isinstance(old, dict) and isinstance(new, dict)):
        return [] if old == new else [f"{place} was {old} and is {'gone' if new is None else new}"]
    found = [fault for key in old for fault in breaks(old[key], new.get(key), f"{place} {key}".strip())]
    added = [key for key in new if key not in old and isinstance(new[key], str)]
    return found + [f"{place} {key} is new and required" for key in added if new[key].endswith(REQUIRED)]
