"""Reactions as transitions."""

from stochepi.formats.sbml.directions import Directions, Side
from stochepi.formats.sbml.document import unsupported
from stochepi.formats.sbml.signs import Signs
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


def as_transitions(symbols: Symbols, directions: Directions, laws: dict[str, Term]) -> dict[str, str]:
    """A transition for each law, and a second the other way if the law can be negative."""
    found = {}
    for key, law in laws.items():
        name, changes = symbols.names[key], symbols.changes[key].items()
        sources = {symbols.names[species]: -change for species, change in changes if change < 0}
        targets = {symbols.names[species]: change for species, change in changes if change > 0}
        with within(f"The reaction {key!r}"):
            is_reversible = symbols.reactions[key].getReversible()
            forward, backward = directions.split(law, sources, targets, is_reversible)
            found[name] = _write(sources, targets, forward, directions.signs)
            if backward != ZERO:
                found[symbols.fresh(f"{name}_reverse")] = _write(targets, sources, backward, directions.signs)
    return found


def _write(sources: Side, targets: Side, rate: Term, signs: Signs) -> str:
    unguarded = [source for source, needed in sources.items() if not signs.vanishes(rate, source, needed)]
    guards = [binary(Term(source), ">", ZERO) for source in unguarded]
    left, right = (
        " + ".join(one if count == 1 else f"{count} {one}" for one, count in side.items())
        for side in (sources, targets)
    )
    return " ".join(filter(None, [left, "->", right, ":", chain("*", [rate, *guards], ONE).text]))
