"""Strains: groups of infected compartments that keep up their own infection, and which of them circulate."""

from functools import lru_cache

import numpy as np

from stochepi.analysis.roles import Roles, reach
from stochepi.arrays import BoolArray
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.tree import ZERO, parameter, substitute
from stochepi.meanfield.equations import Equations


class Strains:
    """`off` names the parameters that are 0."""

    def __init__(self, roles: Roles, off: frozenset[str]) -> None:
        self._infected = infected = roles.is_infected
        # Over (from, to): whether one case adds to a compartment while infection is rare.
        seeds = np.zeros((len(infected),) * 2, bool)
        transmits = seeds.copy()
        slopes = [x for x in Equations.of(roles.structure, "held").slopes if roles.reads_infected(x[1])]
        rare = roles.while_rare(substitute([x[2] for x in slopes], dict.fromkeys(map(parameter, off), ZERO)))
        for (row, leaf, _), slope in zip(slopes, rare, strict=True):
            made = infected & (roles.change[row] > 0) & (slope is not ZERO)
            seeds[roles.row_of(leaf)] |= made
            transmits[roles.row_of(leaf)] |= made & roles.infects[row]
        self._leads = leads = reach(seeds)
        together = leads & leads.T
        cycles = np.unique(together[(transmits & together).any(axis=1)], axis=0)
        self._sustained = cycles.any(axis=0)
        # Those that infect, or will; not a hospital that cases only end in.
        self.transmitting: BoolArray = np.asarray(leads[:, transmits.any(axis=1)].any(axis=1))
        names = np.array(roles.structure.compartments)
        # Each with the stages that follow it, such as hospital, which it may share with others.
        found = {
            "+".join(sorted(names[cycle[: len(names)]])): cycle
            | (leads[cycle].any(axis=0) & ~self._sustained)
            for cycle in cycles
        }
        whole = {"+".join(sorted(names[infected[: len(names)]])): infected}
        self.by_name: dict[str, BoolArray] = dict(sorted(found.items())) if len(found) > 1 else whole

    def named(self, strain: str) -> BoolArray:
        """By its name, or by that of one of the compartments that keep it up."""
        for name, rows in self.by_name.items():
            if strain in (name, *name.split("+")):
                return rows
        raise StochepiError(f"Unknown strain {shorten(strain)}. {suggestion(strain, self.by_name)}")

    def circulating(self, *seeded: BoolArray) -> BoolArray:
        """All that follows from the first of `seeded` that starts any strain; failing that, everything."""
        for present in seeded if len(self.by_name) > 1 else ():
            reached = np.asarray(self._leads[present & self._infected].any(axis=0))
            if (reached & self._sustained).any():
                return reached
        return self._infected


strains_of = lru_cache(maxsize=16)(Strains)
