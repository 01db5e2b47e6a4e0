"""Reactions as transitions."""

from stochepi.formats.sbml.directions import Directions, Side
from stochepi.formats.sbml.document import unsupported
from stochepi.formats.sbml.symbols import SIZE, Symbols, within
from stochepi.formats.sbml.terms import ONE, ZERO, Term, binary, chain


def read_laws(symbols: Symbols) -> dict[str, Term]:
    """The total rate of each reaction that changes anything."""
    laws = {}
    for key, reaction in symbols.reactions.items():
        if reaction.isSetFast() and reaction.getFast():
            raise unsupported(f"the fast reaction {key!r}", "Give it a large rate instead.")
        if symbols.changes[key]:
            with within(f"The reaction {key!r}"):
                laws[key] = binary(symbols.law(key), "*", SIZE if symbols.scaled else ONE)
    return laws


class Reactions:
    def __init__(self, symbols: Symbols, directions: Directions) -> None:
        self.symbols, self.directions = symbols, directions

    def transitions(self, key: str, law: Term) -> dict[str, str]:
        """One transition, and a second the other way if the law can be negative."""
        symbols = self.symbols
        name, changes = symbols.names[key], symbols.changes[key]
        sources, targets = (
            {
                symbols.names[species]: sign * change
                for species, change in changes.items()
                if sign * change > 0
            }
            for sign in (-1, 1)
        )
        with within(f"The reaction {key!r}"):
            is_reversible = symbols.reactions[key].getReversible()
            forward, backward = self.directions.split(law, sources, targets, is_reversible)
            found = {name: self._write(sources, targets, forward)}
            if backward != ZERO:
                found[symbols.fresh(f"{name}_reverse")] = self._write(targets, sources, backward)
        return found

    def _write(self, sources: Side, targets: Side, rate: Term) -> str:
        guards = [
            binary(Term(source), ">", ZERO)
            for source, needed in sources.items()
            if not self.directions.signs.vanishes(rate, source, needed)
        ]
        left, right = (
            " + ".join(one if count == 1 else f"{count} {one}" for one, count in side.items())
            for side in (sources, targets)
        )
        return " ".join(filter(None, [left, "->", right, ":", chain("*", [rate, *guards], ONE).text]))
