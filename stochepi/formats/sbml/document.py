"""From a file to libSBML's document. The XML is screened first, and libSBML is never given a path."""

import os
import re
from typing import Any
from xml.parsers import expat

from stochepi import limits
from stochepi.errors import StochepiError, shorten
from stochepi.tabular.text import decode_xml, read_bytes

_NUMBER = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
# Packages that change what a model means, whether or not the file marks them as required.
_MEANINGFUL = ("comp", "qual", "multi", "arrays", "spatial", "dyn")
# libSBML recurses once for each level of nesting, and once for each term of a sum.
_DEPTH = 2 * limits.EXPRESSION_NESTING
_MATH_ELEMENTS = limits.EXPRESSION_LENGTH // 5


def unsupported(construct: str, remedy: str) -> StochepiError:
    return StochepiError(f"Unsupported SBML: {construct}. {remedy}")


def read_document(path: str | os.PathLike[str]) -> Any:
    try:
        import libsbml
    except ImportError:
        raise StochepiError("Reading SBML needs python-libsbml. Run: pip install python-libsbml") from None
    text = decode_xml(read_bytes(path, limits.MODEL_FILE_BYTES), str(path))
    _Screen().read(text)
    document = libsbml.readSBMLFromString('<?xml version="1.0" encoding="UTF-8"?>' + text)
    for error in map(document.getError, range(document.getNumErrors())):
        # Faults in notes, annotations and drawings do not touch the dynamics.
        decorative = error.getPackage() not in ("", "core") or error.getErrorId() // 100 in (104, 108)
        if error.getSeverity() >= libsbml.LIBSBML_SEV_ERROR and not decorative:
            detail = " ".join(error.getMessage().split())
            raise StochepiError(f"Line {error.getLine()} is not valid SBML: {detail[:600]}")
    if document.getModel() is None:
        raise StochepiError("The file has no <model>. Export it again.")
    if document.getLevel() < 2:
        raise unsupported("Level 1", "Convert the file to Level 2 or 3.")
    return document


class _Screen:
    """One pass that refuses whatever could reach outside the file or overwhelm the parser."""

    def __init__(self) -> None:
        self.depth = 0
        self.math_elements = 0
        self.number: list[str] | None = None
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self.doctype
        self.parser.StartElementHandler = self.start
        self.parser.EndElementHandler = self.end
        self.parser.CharacterDataHandler = self.text
        self.most = {
            "species": limits.COMPARTMENTS + limits.OUTPUTS,
            "compartment": limits.PARAMETERS,
            "parameter": limits.PARAMETERS,
            "localParameter": limits.PARAMETERS,
            "reaction": limits.TRANSITIONS,
            "event": limits.EVENTS,
        }
        self.counts = dict.fromkeys(self.most, 0)

    def read(self, text: str) -> None:
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            raise StochepiError(f"The file is not well-formed XML: {error}. Export it again.") from None

    def doctype(self, *_: object) -> None:
        raise unsupported("a DOCTYPE, whose entities could read other files", "Remove it.")

    def start(self, tag: str, attributes: dict[str, str]) -> None:
        namespace, _, name = tag.rpartition(" ")
        if not self.depth:
            self._check_root(name, attributes)
        if (package := _PACKAGE.fullmatch(namespace)) and package[1] in _MEANINGFUL:
            raise _unsupported_package(package[1])
        if name == "cn":
            self.number = []
        self.text("|" if name == "sep" else "")
        self.depth += 1
        self.math_elements = 0 if name == "math" else self.math_elements + namespace.endswith("MathML")
        if self.depth > _DEPTH or self.math_elements > _MATH_ELEMENTS:
            raise StochepiError(
                f"Line {self.parser.CurrentLineNumber} is past the limit of {_DEPTH} nested elements, or of "
                f"{_MATH_ELEMENTS:,} in one formula. Name the formula's parts with assignment rules."
            )
        if name in self.most and namespace.startswith("http://www.sbml.org/sbml/level"):
            self.counts[name] += 1
            if self.counts[name] > self.most[name]:
                raise StochepiError(
                    f"There are more <{name}> elements than the limit of {self.most[name]:,}."
                )

    def text(self, characters: str) -> None:
        if self.number is not None:
            self.number.append(characters)

    def end(self, tag: str) -> None:
        self.depth -= 1
        if self.number is not None and tag.endswith(" cn"):
            written, self.number = "".join(self.number), None
            # libSBML would read 0,5 as 0 without a word.
            if not all(_NUMBER.fullmatch(part.strip()) for part in written.split("|")):
                raise StochepiError(
                    f"Line {self.parser.CurrentLineNumber}: {shorten(written.strip())} is not a number. "
                    "The decimal mark is '.'."
                )

    @staticmethod
    def _check_root(name: str, attributes: dict[str, str]) -> None:
        if name != "sbml":
            raise StochepiError(
                f"The file is XML, but its root is {shorten(name)}. Give an SBML or TOML file."
            )
        for key, value in attributes.items():
            namespace, _, attribute = key.rpartition(" ")
            if attribute == "required" and value.strip() in ("true", "1"):
                package = _PACKAGE.fullmatch(namespace)
                raise _unsupported_package(package[1] if package else namespace)


def _unsupported_package(name: str) -> StochepiError:
    return unsupported(f"the package {shorten(name)}", "Export the model flattened, as core SBML.")
