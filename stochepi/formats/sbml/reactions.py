"""Reactions as transitions."""

import warnings

from stochepi.errors import StochepiWarning
from stochepi.formats.sbml import terms
from stochepi.formats.sbml.document import unsupported
from stochepi.formats.sbml.symbols import SIZE, Symbols, within
from stochepi.formats.sbml.terms import ONE, Term, binary, chain
from stochepi.model.resolution import Resolution
from stochepi.model.sources import provably_vanishes

Side = dict[str, int]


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
    """`resolution` is that of the model without its reactions, and tells when a rate vanishes."""

    def __init__(self, symbols: Symbols, resolution: Resolution) -> None:
        self.symbols, self.resolution = symbols, resolution

    def transitions(self, key: str, law: Term) -> dict[str, str]:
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
        if symbols.reactions[key].getReversible() and law.sides:
            forward, backward = law.sides
            if self._drives(forward, sources, targets) and self._drives(backward, targets, sources):
                reverse = symbols.fresh(f"{name}_reverse")
                return {
                    name: self._write(name, sources, targets, forward),
                    reverse: self._write(reverse, targets, sources, backward),
                }
        return {name: self._write(name, sources, targets, law)}

    def _vanishes(self, rate: Term, compartment: str, needed: int = 1) -> bool:
        return provably_vanishes(self.resolution.read(rate.text), self.resolution.index[compartment], needed)

    def _drives(self, rate: Term, sources: Side, targets: Side) -> bool:
        """Whether a rate needs all of the sources and none of the targets."""
        return all(self._vanishes(rate, one) for one in sources) and not any(
            self._vanishes(rate, one) for one in targets
        )

    def _write(self, name: str, sources: Side, targets: Side, rate: Term) -> str:
        guards = []
        for source, needed in sources.items():
            if self._vanishes(rate, source, needed):
                continue
            sign, least = (">", 0) if needed == 1 else (">=", needed)
            guards.append(binary(Term(source), sign, terms.number(least)))
            if needed > 1 and not self.symbols.scaled:
                warnings.warn(
                    f"The reaction {name!r} takes {needed} of {source}, so it stops below that amount, "
                    "in the ODE too. If the amounts are fractions rather than counts, pass population=.",
                    StochepiWarning,
                    stacklevel=2,
                )
        left, right = (
            " + ".join(one if count == 1 else f"{count} {one}" for one, count in side.items())
            for side in (sources, targets)
        )
        return " ".join(filter(None, [left, "->", right, ":", chain("*", [rate, *guards], ONE).text]))
