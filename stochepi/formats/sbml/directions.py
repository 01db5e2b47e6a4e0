"""A kinetic law as a forward rate minus a backward rate, neither of which is ever negative.

Every such pair has the same ODE. They differ in the noise of stochastic runs.
"""

from collections.abc import Iterator, Mapping, Sequence

from stochepi.formats.sbml.signs import Signs
from stochepi.formats.sbml.terms import PRODUCT, ZERO, Term, call, chain, negative, product
from stochepi.model.events import DeclaredEvent
from stochepi.model.resolution import Resolution

Side = dict[str, int]
# A sign, 1 or -1, and what it stands before.
Signed = tuple[int, Term]
# Multiplying out a product of many sums would never end.
_MOST_EXPANSIONS = 64


class Directions:
    def __init__(
        self, resolution: Resolution, events: Sequence[DeclaredEvent], rules: Mapping[str, Term]
    ) -> None:
        self.signs, self._cautious = (Signs(resolution, events, any_size) for any_size in (False, True))
        self._rules = rules
        self._expansions = 0

    def split(self, law: Term, sources: Side, targets: Side, is_reversible: bool) -> tuple[Term, Term]:
        """The two directions of a reversible reaction run at once, if its terms show them.

        Any other law is a net flow, which runs one way at a time.
        """
        self._expansions = 0
        separate = self._separate(1, law, sources, targets) if is_reversible else None
        is_two_way = separate is not None and {sign for sign, _ in separate} == {1, -1}
        rates: dict[int, list[Term]] = {1: [], -1: []}
        for sign, term in separate if separate and is_two_way else [(1, law)]:
            # If other parameters make a rate negative, that is an error; but a guard on it would hide that.
            taken = sources if sign > 0 else targets
            is_guarded = not all(self.signs.vanishes(term, name) for name in taken)
            above, below = _either_side_of_zero(term, self._cautious if is_guarded else self.signs)
            rates[sign].append(above)
            rates[-sign] += [below] * (below != ZERO)
        return chain("+", rates[1], ZERO), chain("+", rates[-1], ZERO)

    def _separate(self, sign: int, term: Term, sources: Side, targets: Side) -> list[Signed] | None:
        """`sign * term` as terms that each need all that one direction takes, and none of what it makes."""
        for addends in self._sums(term):
            self._expansions += 1
            if self._expansions > _MOST_EXPANSIONS:
                break
            found = [self._separate(sign * own, addend, sources, targets) for own, addend in addends]
            if None not in found:
                return [one for some in found for one in some or ()]
        if self.signs.of(term) < 0:
            sign, term = -sign, _negated(term)
        taken, made = (sources, targets) if sign > 0 else (targets, sources)
        needs = [name for name in (*taken, *made) if self.signs.vanishes(term, name)]
        return [(sign, term)] if needs == list(taken) else None

    def _sums(self, term: Term) -> Iterator[list[Signed]]:
        """The ways to write a term as a sum, by opening one bracket or rule."""
        if term.binding == PRODUCT:
            factors = _factors(term)
            for place, (operator, factor) in enumerate(factors):
                before, after = factors[:place], factors[place + 1 :]
                for addends in self._sums(factor) if operator == "*" else ():
                    yield [(sign, product([*before, ("*", one), *after])) for sign, one in addends]
        elif term.is_number and term.text.startswith("-"):
            yield [(-1, _negated(term))]
        elif term.parts and (self.signs.of(term) < 1 or "-" in term.text):
            yield [(1 if sign == "+" else -1, part) for sign, part in term.parts]
        elif term.text in self._rules and not self.signs.of(term):
            yield [(1, self._rules[term.text])]


def _either_side_of_zero(term: Term, signs: Signs) -> tuple[Term, Term]:
    """max(term, 0) and max(0, -term), with the factors that are never negative left outside."""
    if signs.of(term) > 0:
        return term, ZERO
    outside: list[tuple[str, Term]] = []
    inside: list[tuple[str, Term]] = []
    for factor in _factors(term):
        (outside if signs.of(factor[1]) > 0 else inside).append(factor)
    if not inside:
        return term, ZERO
    signed = product(inside)
    # At a tie a derivative follows the first argument, so only one of the two has the law's slope.
    above, below = call("max", signed, ZERO), call("max", ZERO, _negated(signed))
    return product([("*", above), *outside]), product([("*", below), *outside])


def _factors(term: Term) -> list[tuple[str, Term]]:
    if term.binding != PRODUCT:
        return [("*", term)]
    return [one for sign, part in term.parts for one in (_factors(part) if sign == "*" else [(sign, part)])]


def _negated(term: Term) -> Term:
    if len(term.parts) == 1:
        return term.parts[0][1]
    return Term(term.text[1:]) if term.is_number and term.text.startswith("-") else negative(term)
