"""Strains: groups of infected compartments that keep up their own infection, and which of them circulate."""

from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from stochepi.analysis.cells import NO_LABEL
from stochepi.analysis.roles import Roles, reach
from stochepi.arrays import BoolArray
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.tree import ZERO, parameter, substitute
from stochepi.meanfield.equations import Equations


class Strains:
    """`off` names the parameters that are 0."""

    def __init__(self, roles: Roles, off: frozenset[str]) -> None:
        self._roles, self._infected = roles, roles.is_infected
        self._acquired = _acquired_strata(roles)
        seeds, transmits = _links(roles, off)
        # Labels that people had before their infection, such as ages, do not tell strains apart.
        keys = np.column_stack([roles.cells.declared, roles.cells.labels[:, self._acquired]])
        _, first, classes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        seeds[first[classes], np.arange(len(seeds))] = seeds[np.arange(len(seeds)), first[classes]] = True
        self._leads = leads = reach(seeds)
        together = leads & leads.T
        cycles = list(np.unique(together[(transmits & together).any(axis=1)], axis=0))
        self._sustained = np.any([*cycles, np.zeros_like(self._infected)], axis=0)
        # Those that infect, or will; not a hospital that cases only end in.
        self.transmitting: BoolArray = np.asarray(leads[:, transmits.any(axis=1)].any(axis=1))
        self.by_name: dict[str, BoolArray] = {self._compartments(self._infected): self._infected}
        self._cycles = self.by_name
        if len(cycles) > 1:
            names = next(x for x in self._namings(cycles) if all(x) and len(set(x)) == len(x))
            found = list(zip(names, cycles, strict=True))
            found.sort(key=lambda pair: (pair[0] == self._labels(pair[1]) and pair[1].argmax(), pair[0]))
            self._cycles = dict(found)
            # Each with the stages that follow it, such as hospital, which it may share with others.
            self.by_name = {name: x | (leads[x].any(axis=0) & ~self._sustained) for name, x in found}

    def _compartments(self, rows: BoolArray) -> str:
        return "+".join(sorted(self._roles.cells.named(rows)))

    def _labels(self, rows: BoolArray) -> str:
        """Those that set these rows apart."""
        cells, parts = self._roles.cells, []
        for column in np.flatnonzero(self._acquired):
            labels, places = cells.strata[column].labels, set(cells.labels[rows, column]) - {NO_LABEL}
            if 0 < len(places) < len(labels):
                parts.append("+".join(labels[place] for place in sorted(places)))
        return ", ".join(parts)

    def _namings(self, cycles: list[BoolArray]) -> Iterator[list[str]]:
        """From the shortest to one that is sure to tell them apart."""
        labels, compartments = list(map(self._labels, cycles)), list(map(self._compartments, cycles))
        yield labels
        yield [f"{name}[{x}]" if x else name for name, x in zip(compartments, labels, strict=True)]
        yield [self._roles.structure.compartments[cycle.argmax()] for cycle in cycles]

    def named(self, strain: str) -> BoolArray:
        """By its name, or by a label or a compartment that it alone has."""
        if isinstance(strain, str) and strain in self.by_name:
            return self.by_name[strain]
        found = [name for name, cycle in self._cycles.items() if strain in self._aliases(cycle)]
        if len(found) != 1:
            raise StochepiError(f"Unknown strain {shorten(strain)}. {suggestion(strain, self.by_name)}")
        return self.by_name[found[0]]

    def _aliases(self, cycle: BoolArray) -> list[str]:
        names, labels = self._roles.cells.named(cycle), self._labels(cycle)
        return [*names, *([labels, *(f"{name}[{labels}]" for name in names)] if labels else ())]

    def circulating(self, *seeded: BoolArray) -> BoolArray:
        """All that follows from the first of `seeded` that starts any strain; failing that, everything."""
        for present in seeded if len(self.by_name) > 1 else ():
            reached = np.asarray(self._leads[present & self._infected].any(axis=0))
            if (reached & self._sustained).any():
                return reached
        return self._infected


def _acquired_strata(roles: Roles) -> BoolArray:
    """For each stratum, whether an infection can give a label of it that the person did not have."""
    labels = roles.cells.labels
    acquired = np.zeros(labels.shape[1], bool)
    for change in roles.change[roles.new_cases > 0] if len(acquired) else ():
        for own in labels[roles.is_case & (change > 0)] if (change < 0).any() else ():
            acquired |= (own != NO_LABEL) & (own != labels[change < 0]).all(axis=0)
    return acquired


def _links(roles: Roles, off: frozenset[str]) -> tuple[BoolArray, BoolArray]:
    """Over (from, to): whether one case adds to a row while infection is rare, and whether by infecting."""
    infected = roles.is_infected
    seeds, transmits = np.zeros((2, len(infected), len(infected)), bool)
    slopes = [x for x in Equations.of(roles.structure, "held").slopes if roles.infected_in(x[1])]
    rare = roles.while_rare(substitute([x[2] for x in slopes], dict.fromkeys(map(parameter, off), ZERO)))
    sources: dict[int, list[int]] = {}
    for (row, leaf, _), slope in zip(slopes, rare, strict=True):
        if slope is not ZERO:
            sources.setdefault(row, []).extend(roles.infected_in(leaf))
    for row, read in sources.items():
        links = np.ix_(np.array(read), np.flatnonzero(infected & (roles.change[row] > 0)))
        seeds[links] = True
        transmits[links] |= roles.infects[row]
    return seeds, transmits


strains_of = lru_cache(maxsize=16)(Strains)
