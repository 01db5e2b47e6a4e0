"""Building the text of expressions, with no more brackets than their meaning needs."""

import math
from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

from stochepi import limits
from stochepi.errors import StochepiError

OR, AND, NOT, COMPARE, SUM, PRODUCT, SIGN, POWER, ATOM = range(9)
_BINDING = {"or": OR, "and": AND, "+": SUM, "-": SUM, "*": PRODUCT, "/": PRODUCT, "^": POWER}


class Term(NamedTuple):
    text: str
    binding: int = ATOM
    # The terms of a sum or negation, each after its + or -; or the factors of a product, after * or /.
    parts: "tuple[tuple[str, Term], ...]" = ()

    def within(self, binding: int) -> str:
        return self.text if self.binding >= binding else f"({self.text})"

    @property
    def is_number(self) -> bool:
        return self.binding in (ATOM, SIGN) and self.text.lstrip("-")[:1].isdigit() and " " not in self.text


ZERO, ONE = Term("0"), Term("1")


def number(value: float) -> Term:
    if math.isnan(value):
        raise StochepiError("It uses a value that is not a number. Give every quantity a value.")
    if math.isinf(value):
        return Term("exp(1000)") if value > 0 else Term("-exp(1000)", SIGN)
    return Term(repr(float(value) + 0.0).removesuffix(".0"), SIGN if value < 0 else ATOM)


def _checked(text: str, binding: int, parts: tuple[tuple[str, Term], ...] = ()) -> Term:
    if len(text) > limits.EXPRESSION_LENGTH:
        raise StochepiError(
            f"With its functions written out, the formula passes the limit of {limits.EXPRESSION_LENGTH:,} "
            "characters. Name its parts with assignment rules."
        )
    return Term(text, binding, parts)


def binary(a: Term, sign: str, b: Term) -> Term:
    if sign in ("*", "/") and b == ONE:
        return a
    if sign == "*" and a == ONE:
        return b
    binding = _BINDING.get(sign, COMPARE)
    parts: tuple[tuple[str, Term], ...] = ()
    if binding in (SUM, PRODUCT):
        earlier = a.parts if a.binding == binding else (("+" if binding == SUM else "*", a),)
        parts = (*earlier, (sign, b))
    left = a.within(binding + (binding in (COMPARE, POWER)))
    return _checked(f"{left} {sign} {b.within(binding + (sign not in ('+', '*')))}", binding, parts)


def chain(sign: str, terms: Iterable[Term], empty: Term) -> Term:
    terms = list(terms)
    return reduce(lambda a, b: binary(a, sign, b), terms) if terms else empty


def product(factors: Iterable[tuple[str, Term]]) -> Term:
    return reduce(lambda a, factor: binary(a, *factor), factors, ONE)


def call(name: str, *args: Term) -> Term:
    return _checked(f"{name}({', '.join(arg.text for arg in args)})", ATOM)


def negative(term: Term) -> Term:
    return _checked(f"-{term.within(ATOM)}", SIGN, (("-", term),))


def opposite(term: Term) -> Term:
    return _checked(f"not {term.within(ATOM)}", NOT)


def truth(term: Term) -> Term:
    """1 or 0. Level 3 Version 2 lets any number stand as a condition."""
    return term if term.binding <= COMPARE or term in (ZERO, ONE) else binary(term, "!=", ZERO)
