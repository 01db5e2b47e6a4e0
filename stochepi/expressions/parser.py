"""Text to tree. The text is only ever read as data."""

import math
import re
import unicodedata
from typing import NoReturn

from stochepi import limits
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.operations import FUNCTIONS
from stochepi.expressions.tree import Expr, apply, const

NAME = r"[^\W\d]\w*"
# What may follow a name, as in I[old, dosed].
LABELS = r"(?:\s*\[[^\[\]]*\])?"
KEYWORDS = ("and", "or", "not")
_TOKEN = re.compile(
    rf"(?:[0-9]+(?:_[0-9]+)*\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|{NAME}{LABELS}|\*\*|[<>=!]=|\S"
)
_NUMBER = re.compile(r"\.?[0-9]")
_PASTED = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("×·⋅∗", "*")
    | dict.fromkeys("→⟶⇒➔➝➞⭢", "->")
    | dict.fromkeys("\u200b\ufeff\u2060", "")
    | dict(zip("₀₁₂₃₄₅₆₇₈₉", "0123456789", strict=True))
    | {chr(0xFEE0 + code): chr(code) for code in range(0x21, 0x7F)}  # full-width forms
    | {"÷": "/", "≤": "<=", "≥": ">=", "≠": "!=", "²": "^2", "³": "^3", "\u00b5": "\u03bc"}
)
# Read as arithmetic, 2020-03-15 would quietly be day 2002.
_DATE = re.compile(r"(?<![\w.])(?:(?:19|20)\d\d([-/])\d\d?\1\d\d?|\d\d?([-/])\d\d?\2(?:19|20)\d\d)(?![\w.])")
_ARITY = dict.fromkeys((*FUNCTIONS, "abs", "floor", "step", "contact", "total", "shared", "whole"), 1)
_ARITY |= {"incidence": 1, "chance": 1, "ramp": 2, "pulse": 2, "min": 2, "max": 2}
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_NOT, _COMPARE, _SIGN = 3, 4, 7
_BINARY = {"or": (1, "or"), "and": (2, "and"), "+": (5, "add"), "-": (5, "sub"), "*": (6, "mul")}
_BINARY |= {"/": (6, "div"), "^": (8, "pow"), "**": (8, "pow")}
_HINTS = {"=": " Compare with '=='.", ",": " The decimal mark is '.'.", "&": " Use 'and'.", "|": " Use 'or'."}
_HINTS["["] = " Labels follow a name, as in I[old] or S[old, dosed]."


def plain(text: str) -> str:
    """Text with the signs that word processors substitute put back."""
    return unicodedata.normalize("NFC", text).translate(_PASTED)


def without_labels(text: str) -> str:
    """The text with blanks inside its brackets, since a label may hold signs such as + and <."""
    return (
        re.sub(r"\[[^\[\]]*\]", lambda found: f"[{' ' * (len(found[0]) - 2)}]", text) if "[" in text else text
    )


def parse(text: str) -> Expr:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise StochepiError(
            f"The expression has {len(text):,} characters; the limit is {limits.EXPRESSION_LENGTH:,}. "
            "Split it into parameters."
        )
    return _Parser(plain(text)).whole()


def split_numbers(text: str) -> tuple[tuple[str, ...], list[float]]:
    """The tokens of an expression, with "" in place of each number; and the numbers."""
    tokens = _TOKEN.findall(plain(text))
    numbers = [float(token) for token in tokens if _NUMBER.match(token)]
    return tuple("" if _NUMBER.match(token) else token for token in tokens), numbers


def _compare(sign: str, a: Expr, b: Expr) -> Expr:
    if sign in (">", ">="):
        a, b = b, a
    if sign == "!=":
        return Expr("not", (apply("eq", a, b),))
    return apply("eq" if sign == "==" else "le" if "=" in sign else "lt", a, b)


class _Parser:
    """Precedence climbing. Nodes are not simplified, so that every name typed is later checked."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens = [*_TOKEN.findall(text), ""]
        self.position = 0
        self.depth = 0

    @property
    def token(self) -> str:
        return self.tokens[self.position]

    def take(self) -> str:
        self.position += 1
        return self.tokens[self.position - 1]

    def fail(self, problem: str) -> NoReturn:
        raise StochepiError(f"Cannot read {shorten(self.text)}: {problem}")

    def unexpected(self, wanted: str) -> NoReturn:
        if not self.token:
            self.fail(f"it ends where {wanted} should follow.")
        hint = _HINTS.get(self.token, "")
        if self.token[0].isalnum() or self.token == "(":
            hint = " Is a '*' missing?"
        self.fail(f"found {shorten(self.token, 30)} where {wanted} should be.{hint}")

    def expect(self, token: str) -> None:
        if self.token != token:
            self.unexpected(repr(token))
        self.take()

    def whole(self) -> Expr:
        if date := _DATE.search(without_labels(self.text)):
            self.fail(
                f"{date[0]} looks like a date. Give it a parameter of its own, written as in "
                "t_lock = 2020-03-15, and use that. For arithmetic, put spaces round the signs."
            )
        expr = self.expression(0)
        if self.token:
            self.unexpected("an operator")
        return expr

    def expression(self, binding: int) -> Expr:
        self.depth += 1
        if self.depth > limits.EXPRESSION_NESTING:
            self.fail(f"it nests deeper than the limit of {limits.EXPRESSION_NESTING}. Name its inner parts.")
        left = self.operand()
        while True:
            if self.token in _COMPARISONS and binding < _COMPARE:
                left = self.comparisons(left)
            elif self.token in _BINARY and binding < _BINARY[self.token][0]:
                strength, op = _BINARY[self.take()]
                right = self.expression(_SIGN if op == "pow" else strength)
                if op == "pow" and right.op == "const" and not abs(right.value) <= limits.EXPONENT:
                    self.fail(f"the exponent {right.value:g} is beyond the limit of {limits.EXPONENT:,}.")
                numeric = left.op == right.op == "const"
                left = apply(op, left, right) if numeric else Expr(op, (left, right))
            else:
                self.depth -= 1
                return left

    def comparisons(self, left: Expr) -> Expr:
        """A chain such as `10 < t <= 20`, which means what it does in mathematics."""
        chain = None
        while self.token in _COMPARISONS:
            sign, right = self.take(), self.expression(_COMPARE)
            link, left = _compare(sign, left, right), right
            chain = link if chain is None else Expr("and", (chain, link))
        return chain or left

    def operand(self) -> Expr:
        token = self.token
        if token in ("-", "+", "not"):
            self.take()
            inner = self.expression(_NOT if token == "not" else _SIGN)
            return inner if token == "+" else apply("neg" if token == "-" else "not", inner)
        if token == "(":
            self.take()
            inner = self.expression(0)
            self.expect(")")
            return inner
        if _NUMBER.match(token):
            if not math.isfinite(float(self.take())):
                self.fail(f"the number {shorten(token, 30)} is too large.")
            return const(float(token))
        if token in KEYWORDS or not re.fullmatch(NAME + LABELS, token):
            self.unexpected("a number or a name")
        self.take()
        return self.call(token) if self.token == "(" else Expr("name", value=token)

    def call(self, name: str) -> Expr:
        if name not in _ARITY:
            self.fail(f"{shorten(name)} is not a function; to multiply, add '*'. {suggestion(name, _ARITY)}")
        self.take()
        args = [self.expression(0)]
        while self.token == ",":
            self.take()
            args.append(self.expression(0))
        self.expect(")")
        while name in ("min", "max") and len(args) > 2:
            args[-2:] = [apply(name, *args[-2:])]
        if len(args) != _ARITY[name]:
            self.fail(f"{name}() takes {_ARITY[name]} argument{'s' * (_ARITY[name] > 1)}, not {len(args)}.")
        if name == "incidence":
            if args[0].op != "name":
                self.fail("incidence() takes the name of one transition, as in incidence(infection).")
            return Expr("incidence", value=args[0].value)
        return apply(f"{name}_of" if name in ("contact", "total") else name, *args)
