"""Reading `S -> E : rate`."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from stochepi import limits
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.parser import LABELS, NAME, parse, plain, without_labels
from stochepi.expressions.tree import Expr

_ARROW = re.compile(r"--?>|=>")
_COMMA = re.compile(",")
_PLUS = re.compile(r"\+")
_TERM = re.compile(rf"(?:([0-9]{{1,20}}) ?\*? ?)?(({NAME}){LABELS})")


@dataclass(frozen=True)
class Transition:
    sources: dict[str, int]
    targets: dict[str, int]
    rate: Expr
    rate_text: str


def parse_transition(text: str, compartments: Collection[str]) -> Transition:
    movement, colon, rate = plain(text).partition(":")
    sides = _split(movement, _ARROW)
    if not colon or len(sides) != 2 or "<" in without_labels(movement):
        raise StochepiError(
            f"Cannot read {shorten(text)}. Write one arrow and a rate, as in 'I -> R : gamma * I'."
        )
    sources, targets = (_side(side, compartments) for side in sides)
    if not sources and not targets:
        raise StochepiError("The transition has neither a source nor a target. Name at least one.")
    return Transition(sources, targets, parse(rate.strip()), rate.strip())


def declared_names(terms: Iterable[str]) -> set[str]:
    """The compartments on a side, without their labels."""
    return {term.partition("[")[0].strip() for term in terms}


def split_pairs(text: str) -> list[str]:
    """A move such as `S, R -> V, W : 9` as `S -> V : 9` and `R -> W : 0`. The first has the amount."""
    movement, _, amount = plain(text).partition(":")
    sides = [_split(side, _COMMA) for side in _split(movement, _ARROW)]
    if len(sides) != 2 or len(sides[0]) == len(sides[1]) == 1:
        return [text]
    sources, targets = sides[0], sides[1] * len(sides[0]) if len(sides[1]) == 1 else sides[1]
    if len(sources) != len(targets) or not all(source.strip() for source in sources):
        raise StochepiError(f"Cannot read {shorten(text)}. Give one target, or one for each source.")
    amounts = [amount, *["0"] * (len(sources) - 1)]
    return [
        f"{source} -> {target} : {x}" for source, target, x in zip(sources, targets, amounts, strict=True)
    ]


def _split(text: str, sign: re.Pattern[str]) -> list[str]:
    """At each sign outside brackets."""
    ends = [0, *(end for found in sign.finditer(without_labels(text)) for end in found.span()), len(text)]
    return [text[start:end] for start, end in zip(ends[::2], ends[1::2], strict=True)]


def _side(text: str, compartments: Collection[str]) -> dict[str, int]:
    counts: dict[str, int] = {}
    if text.strip() in ("", "∅"):
        return counts
    for term in _split(text, _PLUS):
        match = _TERM.fullmatch(" ".join(term.split()))
        if match is None:
            raise StochepiError(
                f"Cannot read {shorten(term.strip())}. Write a compartment, such as S or 2 P."
            )
        number, name = int(match[1] or 1), match[2]
        if match[3] not in compartments:
            raise StochepiError(
                f"Unknown compartment {shorten(match[3])}; compartments are declared in initial. "
                + suggestion(match[3], compartments)
            )
        if not 1 <= number <= limits.STOICHIOMETRY:
            raise StochepiError(
                f"A transition moves 1 to {limits.STOICHIOMETRY:,} of {name}, not {number:,}."
            )
        counts[name] = counts.get(name, 0) + number
    return counts


def name_transitions(texts: object) -> object:
    """Transitions that were given as a list, under names such as S_to_E. Anything else is left as it is."""
    if not isinstance(texts, list | tuple):
        return texts
    named: dict[str, object] = {}
    for index, text in enumerate(texts):
        words = re.findall(NAME, _ARROW.sub(" to ", plain(str(text)).partition(":")[0]))
        name = "_".join(words)
        named[f"{name}_{index + 1}" if name in named or not name else name] = text
    return named
