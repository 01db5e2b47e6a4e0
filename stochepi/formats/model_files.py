"""Reading a model from TOML, with the line of any fault."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from stochepi import limits
from stochepi.errors import DeclarationError, Key, StochepiError, shorten
from stochepi.expressions.parser import plain
from stochepi.formats.lenient_toml import mend
from stochepi.model import Model
from stochepi.model.declaration import KEYS
from stochepi.model.fields import at
from stochepi.model.table_files import checked_path, is_data_file, named_table, names_table
from stochepi.tabular.text import decode, read_bytes

_SYNTAX_HINTS = {
    "Cannot overwrite": "The key is given twice. Remove or rename one.",
    "Cannot declare": "The section is given twice. Merge the two or, for events, write [[events]].",
    "Expected '='": "Write each entry as name = value.",
    "Illegal character '\\n'": "Close the quotes.",
    "Unterminated string": "Close the quotes.",
}
# Deeper brackets than any model has, and shallower than would exhaust the parser's stack.
_NESTING = re.compile(r"(?:[\[{]\s*){50}|(?:\.\"[^\"]*\"){50}")
# The sections whose entries may hold files by label, and under which keys, if not under any.
_FILES_BY_LABEL = {"strata": ("sizes", "mixing", "scale"), "parameters": (), "initial": ()}


def read_model(data: bytes, path: Path) -> Model:
    text = _decode(data, str(path))
    source, lines = mend(text)
    try:
        if _NESTING.search(source):
            raise RecursionError
        declaration = tomllib.loads(source)
    except RecursionError:
        raise StochepiError(f"{path} nests far deeper than a model does. Is it the right file?") from None
    except ValueError as error:
        raise StochepiError(_syntax_message(str(error), text, path)) from None
    try:
        return Model(**_with_values_read(declaration, path.parent))
    except DeclarationError as error:
        line = _line_of(error.key, lines)
        place = f"{path}, line {line}" if line else str(path)
        raise DeclarationError(f"{place}: {error}{_misplacement(error.key)}", error.key) from None


def tables_named_in(path: str) -> list[str]:
    """The files that a model file reads. One that cannot be read itself is left for `load` to refuse."""
    try:
        declaration = tomllib.loads(mend(_decode(read_bytes(path, limits.MODEL_FILE_BYTES), path)).text)
        by_label = _place_files(declaration, Path(path).parent)
        entries = [*declaration.get("parameters", {}).values(), *declaration.get("events", ())]
    except (ValueError, AttributeError, TypeError, RecursionError):
        return []
    files = [entry.get("table") if isinstance(entry, dict) else entry for entry in entries]
    folder = Path(path).parent
    tables = [checked_path(file, folder) for file in files if isinstance(file, str) and names_table(file)]
    return tables + by_label


def _place_files(declaration: Mapping[str, object], folder: Path) -> list[str]:
    """Make the paths in strata, and in values by label, start from `folder`. Returns them."""
    paths: list[str] = []

    def placed(value: object) -> object:
        if isinstance(value, str) and is_data_file(value):
            paths.append(os.path.join(folder, os.path.expanduser(value)))
            return paths[-1]
        if isinstance(value, dict):
            return {key: placed(entry) for key, entry in value.items()}
        return list(map(placed, value)) if isinstance(value, list) else value

    for title, keys in _FILES_BY_LABEL.items():
        section = declaration.get(title)
        for entry in section.values() if isinstance(section, dict) else ():
            if isinstance(entry, dict) and not names_table(entry):
                entry |= {key: placed(value) for key, value in entry.items() if not keys or key in keys}
    return paths


def _decode(data: bytes, name: str) -> str:
    """Where only comments are in a legacy code page, there is no need to know which."""
    try:
        data.decode("utf-8")
    except UnicodeDecodeError:
        if b"\0" not in data:
            data = re.sub(rb"(?m)^([^\"'#\r\n]*(?:\"[^\"\r\n]*\"[^\"'#\r\n]*)*)#[^\r\n]*", rb"\1", data)
    return decode(data, name)


def _syntax_message(error: str, text: str, path: Path) -> str:
    lines = text.rstrip().split("\n")
    found = re.search(r"\(at line (\d+)", error)
    line = min(int(found[1]), len(lines)) if found else len(lines)
    general = f"{error.partition(' (at ')[0][:200]}. Check the quotes and brackets."
    hint = next((hint for start, hint in _SYNTAX_HINTS.items() if error.startswith(start)), general)
    return f"{path}, line {line}: cannot read {shorten(lines[line - 1].strip())}. {hint}"


def _with_values_read(declaration: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Tables in place of their files, and numbers in place of their text."""
    for key in ("format", "population", "until"):
        value = declaration.get(key)
        if isinstance(value, str) and re.fullmatch(r"[0-9]+\.?[0-9]*([eE]\+?[0-9]+)?", plain(value).strip()):
            declaration[key] = float(plain(value))
    _place_files(declaration, folder)
    parameters = declaration.get("parameters")
    if isinstance(parameters, dict):
        for name, value in parameters.items():
            if names_table(value):
                with at("parameters", name):
                    parameters[name] = named_table(value, name, folder)
    events = declaration.get("events")
    for index, event in enumerate(events if isinstance(events, list) else ()):
        if isinstance(event, dict) and isinstance(event.get("table"), str):
            with at("events", index, "table"):
                event["table"] = checked_path(event["table"], folder)
    return declaration


def _line_of(key: Key, lines: dict[Key, int]) -> int | None:
    """The line of a key, or of the nearest thing that holds it."""
    cleaned = {tuple(plain(p).strip() if isinstance(p, str) else p for p in k): n for k, n in lines.items()}
    lines = cleaned | lines
    return next((lines[key[:length]] for length in range(len(key), 0, -1) if key[:length] in lines), None)


def _misplacement(key: Key) -> str:
    if len(key) > 1 and key[-1] in KEYS and key[-1] != "name":
        return f" If this is the model's own {key[-1]}, move it above the first [section]."
    return ""
