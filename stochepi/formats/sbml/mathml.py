"""MathML to the text of an expression, with function definitions written out."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import NamedTuple

import libsbml

from stochepi import limits
from stochepi.errors import StochepiError, shorten
from stochepi.formats.sbml import terms
from stochepi.formats.sbml.document import unsupported
from stochepi.formats.sbml.terms import ONE, ZERO, Term, binary, call, chain, negative, opposite, truth

_TWO = Term("2")
_KINDS = {
    code: name[4:].lower()
    for name, code in vars(libsbml).items()
    if name.startswith("AST_") and isinstance(code, int)
}
_CHAINS = {"plus": ("+", ZERO), "times": ("*", ONE), "logical_and": ("and", ONE), "logical_or": ("or", ZERO)}
_RELATIONS = {"eq": "==", "neq": "!=", "lt": "<", "leq": "<=", "gt": ">", "geq": ">="}
_CONSTANTS = {"constant_pi": math.pi, "constant_e": math.e, "constant_true": 1.0, "constant_false": 0.0}
# Nodes visited for one file: functions that call one another twice over can otherwise take for ever.
_MOST_NODES = 1_000_000


def _toward_zero(x: Term) -> Term:
    return binary(binary(binary(x, ">", ZERO), "-", binary(x, "<", ZERO)), "*", call("floor", call("abs", x)))


def _hyperbolic(sign: str) -> Callable[[Term], Term]:
    return lambda x: binary(binary(call("exp", x), sign, call("exp", negative(x))), "/", _TWO)


_FUNCTIONS: dict[tuple[str, int], Callable[..., Term]] = {
    ("minus", 1): negative,
    ("minus", 2): lambda a, b: binary(a, "-", b),
    ("divide", 2): lambda a, b: binary(a, "/", b),
    ("power", 2): lambda a, b: binary(a, "^", b),
    ("root", 2): lambda n, x: call("sqrt", x) if n == _TWO else binary(x, "^", binary(ONE, "/", n)),
    ("ln", 1): lambda x: call("log", x),
    ("log", 2): lambda base, x: binary(call("log", x), "/", call("log", base)),
    ("ceiling", 1): lambda x: negative(call("floor", negative(x))),
    ("quotient", 2): lambda a, b: _toward_zero(binary(a, "/", b)),
    ("rem", 2): lambda a, b: binary(a, "-", binary(b, "*", _toward_zero(binary(a, "/", b)))),
    ("tan", 1): lambda x: binary(call("sin", x), "/", call("cos", x)),
    ("sinh", 1): _hyperbolic("-"),
    ("cosh", 1): _hyperbolic("+"),
    ("tanh", 1): lambda x: binary(
        ONE, "-", binary(_TWO, "/", binary(call("exp", binary(_TWO, "*", x)), "+", ONE))
    ),
    ("logical_not", 1): opposite,
    ("logical_implies", 2): lambda a, b: binary(opposite(a), "or", b),
}
# The argument at which each is undefined for some values.
_PARTIAL = {"divide": 1, "quotient": 1, "rem": 1, "power": 0, "root": 1, "ln": 0, "log": 1}


class Scope(NamedTuple):
    symbol: Callable[[str], Term]
    rate_of: Callable[[str], Term]
    time: Term = Term("t")
    arguments: Mapping[str, Term] = {}
    # 1 where the piece being written applies. Pieces are multiplied by it, so none may be NaN elsewhere.
    mask: Term = ONE


class Translator:
    def __init__(self, functions: Mapping[str, libsbml.FunctionDefinition]) -> None:
        self.functions = functions
        self._depth = self._nodes = self._written = 0

    def __call__(self, node: libsbml.ASTNode, scope: Scope) -> Term:
        if node is None:
            raise StochepiError("Its formula is missing. Give it one.")
        self._depth, self._nodes = self._depth + 1, self._nodes + 1
        if self._depth > limits.EXPRESSION_NESTING or self._nodes > _MOST_NODES:
            raise StochepiError(
                f"The formulas nest more than {limits.EXPRESSION_NESTING} deep, or have more than "
                f"{_MOST_NODES:,} parts once written out. Look for a function or rate that calls itself."
            )
        term = self._translate(node, scope)
        self._depth -= 1
        self._written += 0 if self._depth else len(term.text)
        if self._written > limits.MODEL_FILE_BYTES:
            raise StochepiError(
                f"Written out, the formulas pass the limit of {limits.MODEL_FILE_BYTES:,} characters. "
                "Name their shared parts with assignment rules."
            )
        return term

    def _translate(self, node: libsbml.ASTNode, scope: Scope) -> Term:
        kind = _KINDS.get(node.getType(), "unknown").removeprefix("function_")
        if node.isNumber() or kind == "name_avogadro":
            # libSBML multiplies out e-notation, which can be wrong in the last bit.
            exact = kind == "real_e" and "e" not in repr(node.getMantissa())
            value = float(f"{node.getMantissa()}e{node.getExponent()}") if exact else node.getValue()
            return terms.number(value)
        if kind in _CONSTANTS:
            return terms.number(_CONSTANTS[kind])
        if kind == "name_time":
            return scope.time
        if kind == "name":
            return scope.arguments.get(node.getName()) or scope.symbol(node.getName())
        children = _children(node, kind in _CHAINS)
        if kind == "piecewise":
            return self._piecewise(children, scope)
        if kind == "rate_of" or (kind == "function" and self._is_derivative(node.getName())):
            if len(children) != 1 or not children[0].isName() or children[0].getName() in scope.arguments:
                raise unsupported("rateOf of anything but a species", "Write the derivative out.")
            return scope.rate_of(children[0].getName())
        args = [self(child, scope) for child in children]
        if kind == "function":
            return self._expand(node.getName(), args, scope)
        return self._operate(kind, args, scope.mask)

    @staticmethod
    def _operate(kind: str, args: list[Term], mask: Term) -> Term:
        if kind in _CHAINS:
            return chain(_CHAINS[kind][0], args, _CHAINS[kind][1])
        if sign := _RELATIONS.get(kind.removeprefix("relational_")):
            return chain("and", (binary(a, sign, b) for a, b in pairwise(args)), ONE)
        if kind == "logical_xor":
            return chain("!=", map(truth, args), ZERO)
        if kind in ("min", "max") and args:
            return call(kind, *args) if len(args) > 1 else args[0]
        if kind in ("exp", "sin", "cos", "abs", "floor") and len(args) == 1:
            return call(kind, *args)
        if (kind, len(args)) not in _FUNCTIONS:
            remedy = "Use a chain of compartments." if kind == "delay" else "Rewrite the formula without it."
            arguments = f"{len(args)} argument{'s' * (len(args) != 1)}"
            raise unsupported(f"the function {kind}() of {arguments}", remedy)
        risky = _PARTIAL.get(kind)
        is_polynomial = kind == "power" and args[1].text.isdigit()
        if risky is not None and mask != ONE and not args[risky].is_number and not is_polynomial:
            args[risky] = binary(binary(mask, "*", args[risky]), "+", opposite(mask))
        return _FUNCTIONS[kind, len(args)](*args)

    def _piecewise(self, children: list[libsbml.ASTNode], scope: Scope) -> Term:
        """A sum of pieces, each times whether it is the first to apply. With no piece applying it is 0."""
        passed: list[Term] = []
        pieces = []
        for index in range(0, len(children), 2):
            own = [truth(self(condition, scope)) for condition in children[index + 1 : index + 2]]
            applies = chain("and", [*passed, *own], ONE)
            mask = applies if scope.mask == ONE else binary(scope.mask, "and", applies)
            value = self(children[index], scope._replace(mask=mask))
            pieces += [binary(applies, "*", value)] * (value != ZERO)
            passed += map(opposite, own)
        return chain("+", pieces, ZERO)

    def _is_derivative(self, name: str) -> bool:
        """COPASI's stand-in for rateOf: a function that an annotation marks as a derivative."""
        return name in self.functions and "wiki/Derivative" in self.functions[name].getAnnotationString()

    def _expand(self, name: str, args: list[Term], scope: Scope) -> Term:
        definition = self.functions.get(name)
        if definition is None or definition.getNumArguments() != len(args):
            raise StochepiError(
                f"No function {shorten(name)} of {len(args)} arguments is defined. Define it."
            )
        if "sbml.org/annotations/distribution" in definition.getAnnotationString():
            raise unsupported(f"the random draw {name}()", "Draw a parameter for each run with simulate().")
        names = [definition.getArgument(k).getName() for k in range(len(args))]
        return self(definition.getBody(), scope._replace(arguments=dict(zip(names, args, strict=True))))


def _children(node: libsbml.ASTNode, flatten: bool) -> list[libsbml.ASTNode]:
    """With `flatten`, the terms of a long sum or product, which libSBML holds as a deep tree."""
    found: list[libsbml.ASTNode] = []
    kind = node.getType()
    while True:
        children = [node.getChild(k) for k in range(node.getNumChildren())]
        if not (flatten and children and children[0].getType() == kind):
            return children + found[::-1]
        found += children[:0:-1]
        node = children[0]
