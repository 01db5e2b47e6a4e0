"""The labels on the two sides of a transition or a move."""

from stochepi.model.strata import Labels, Strata, check_named
from stochepi.model.transitions import Transition


class Sides:
    """A target keeps the source's label wherever it names none."""

    def __init__(self, strata: Strata, flow: Transition) -> None:
        self._strata = strata
        self.terms = [
            [(*strata.select(term), count) for term, count in side.items()]
            for side in (flow.sources, flow.targets)
        ]
        sources, targets = self.terms
        for name, labels, _ in (*sources, *targets):
            check_named(name, strata.of(name), labels)
        self.of_sources = frozenset(stratum for name, _, _ in sources for stratum in strata.of(name))
        repeated: list[str] = []
        # The label in hand of each stratum that is not repeated.
        self.named: dict[str, str] = {}
        # For each stratum in which a target names another label than the source's, that label.
        self.changed: dict[str, str] = {}
        for stratum in strata:
            side = sources if stratum.name in self.of_sources else targets
            found = [labels.get(stratum.name) for name, labels, _ in side if name in stratum.compartments]
            if None in found:
                repeated.append(stratum.name)
            elif found and found[0] is not None:
                self.named[stratum.name] = found[0]
            for _, labels, _ in targets if side is sources else ():
                if stratum.name in labels and labels[stratum.name] not in found:
                    self.changed[stratum.name] = labels[stratum.name]
        self.repeated = tuple(repeated)

    def at(self, in_hand: Labels) -> tuple[dict[str, int], dict[str, int]]:
        """The sources and targets, by the names of their cells."""
        found: tuple[dict[str, int], dict[str, int]] = {}, {}
        for counts, side in zip(found, self.terms, strict=True):
            for name, labels, count in side:
                cell = self._strata.name(
                    name, {x: labels.get(x) or in_hand[x] for x in self._strata.of(name)}
                )
                counts[cell] = counts.get(cell, 0) + count
        return found
