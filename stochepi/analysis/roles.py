"""What each compartment and transition is to the infection, read from the transitions alone."""

from collections.abc import Iterable
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from deterministic.system import Array
from stochepi.arrays import BoolArray, IntArray
from stochepi.expressions.tree import COMPARISONS, ZERO, Expr, parameter, rewrite
from stochepi.problem import Structure
from stochepi.problem.infection import event_links


class Roles:
    """Masks run over the state's rows: the compartments, then the running counts, which have no role."""

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        count = len(structure.model.transitions)
        self.change = change = np.pad(structure.change[:count], ((0, 0), (0, len(structure.counted))))
        self.is_count = np.arange(change.shape[1]) >= len(structure.compartments)
        self.is_host = hosts = self.mask(structure.hosts)
        self.is_infected = infected = self.mask(structure.infected)
        self.is_case = infected & hosts
        # For each transition: the hosts that it infects, and whether it infects anything at all.
        self.new_cases = np.maximum(change[:, self.is_case].sum(axis=1), 0)
        self.infects = (self.new_cases > 0) | (change[:, infected & ~hosts].sum(axis=1) > 0)
        self.is_susceptible = ~infected & np.where(
            hosts, (change[self.new_cases > 0] < 0).any(axis=0), (change[self.infects] < 0).any(axis=0)
        )
        self.moves = self._moves(change)
        self.reach = reach(self.moves)
        # Compartments between which people move have the same label.
        self.component = csgraph.connected_components(self.moves, directed=False)[1]

    def _moves(self, change: NDArray[np.int32]) -> BoolArray:
        """Over (from, to): whether a transition moves people that way. No host becomes a vector."""
        is_alike = self.is_host == self.is_host[:, None]
        moves: BoolArray = ((change < 0).T.astype(float) @ (change > 0) > 0) & is_alike
        return moves

    @property
    def at_risk(self) -> BoolArray:
        """The uninfected compartments whose hosts can yet be infected."""
        return ~self.is_infected & self.reach[:, self.is_case].any(axis=1)

    @property
    def is_recovered(self) -> BoolArray:
        """The uninfected compartments that can be reached by way of infection."""
        return ~self.is_infected & self.reach[self.is_infected].any(axis=0)

    def without_cases(self, rates: list[Expr]) -> list[Expr]:
        """The rates with nobody infected."""
        return rewrite(rates, lambda node: ZERO if self.reads_infected(node) else node)

    def while_rare(self, slopes: list[Expr]) -> list[Expr]:
        """The same, but with every condition left open, since I > 0 holds while infection is rare."""
        undecided = parameter("a condition")
        return self.without_cases(rewrite(slopes, lambda x: undecided if x.op in COMPARISONS else x))

    def reads_infected(self, leaf: Expr) -> bool:
        return leaf.op in ("state", "contact") and bool(self.is_infected[self.row_of(leaf)])

    def row_of(self, leaf: Expr) -> int:
        """The compartment that a state or a contact reads."""
        return int(leaf.value) if leaf.op == "state" else self.structure.contact_term(leaf.value)[0]

    def mask(self, rows: Iterable[int | None]) -> BoolArray:
        return np.isin(np.arange(self.change.shape[1]), [row for row in rows if row is not None])

    @cached_property
    def is_read(self) -> BoolArray:
        """Whether any rate depends on it."""
        structure = self.structure
        is_diluting = structure.coupled and not structure.divisor_is_fixed
        return self.mask(structure.states_read(structure.rates)) | (self.is_host & is_diluting)

    def _added(self, active: BoolArray, among: BoolArray) -> IntArray:
        """For each transition, what it adds to the susceptible.

        Those who pass to and fro with the susceptible, as by distancing, are one pool with them.
        """
        change, healthy = self.change * active[:, None], ~self.is_infected
        moves = self._moves(change) & healthy & healthy[:, None]
        pools = csgraph.connected_components(moves, connection="strong")[1]
        added: IntArray = change[:, np.isin(pools, pools[self.is_susceptible & among])].sum(1)
        return added

    def renewing(self, active: BoolArray, among: BoolArray) -> BoolArray:
        """The active transitions that renew the susceptible without end, or that need none."""
        change = self.change * active[:, None]
        leads = reach(self._moves(change))
        is_birth = ~(change < 0).any(axis=1)
        # A second infection is not enough: people must come back to a compartment that they were in before.
        is_revisited = self.is_infected & (leads & leads.T)[:, self.is_susceptible].any(axis=1)
        is_fed = leads[is_revisited | (change[is_birth] > 0).any(axis=0)].any(axis=0)
        is_lasting = ~(change[:, ~is_fed] < 0).any(axis=1)
        is_arrival = is_birth & (change[:, self.is_infected & among & self._has_people].sum(axis=1) > 0)
        renewing: BoolArray = ((self._added(active, among) > 0) & is_lasting) | is_arrival
        return renewing

    def reinfecting(self, active: BoolArray) -> BoolArray:
        """The active transitions that make hosts susceptible after an infection."""
        change = self.change * active[:, None]
        is_after = reach(self._moves(change))[self.is_case].any(axis=0)
        return (self._added(active, self.is_host) > 0) & (change[:, is_after] < 0).any(axis=1)

    @property
    def reinfecting_events(self) -> list[str]:
        """The events that can do the same."""
        is_after = self.reach[self.is_case].any(axis=0) & ~self.at_risk
        events = self.structure.events
        return [x.name for x in events if any(is_after[a] and self.at_risk[b] for a, b in event_links(x))]

    def protecting(self, active: BoolArray) -> BoolArray:
        """The active transitions that take hosts from the susceptible for good, with no infection."""
        change = self.change * (active & ~self.change[:, self.is_infected].any(axis=1))[:, None]
        moves = self._moves(change)
        leads = reach(moves)
        is_fed = leads[(change[~(change < 0).any(axis=1)] > 0).any(axis=0)].any(axis=0)
        leaves_for_good = moves & ~leads.T & (self.is_susceptible & self.is_host & ~is_fed)[:, None]
        found: BoolArray = ((change < 0) @ leaves_for_good & (change > 0)).any(axis=1)
        return found

    @cached_property
    def _has_people(self) -> BoolArray:
        """All but the infected compartments that nobody enters from the susceptible, beside some that do."""
        entered = np.isin(self.component, self.component[self.is_susceptible])
        return entered | ~self.is_infected | ~(entered & self.is_infected).any()

    @property
    def is_reservoir(self) -> BoolArray:
        """Infected compartments that count as hosts, though they are filled by shedding alone."""
        is_filled = (self.change > 0).any(axis=0) & (not self.structure.model.hosts)
        return ~self._has_people & is_filled

    def without_infection(self, amounts: Array) -> Array:
        """Amounts over (row, place), with the infected put back among the susceptible."""
        healthy = np.where(self.is_infected[:, None], 0.0, amounts)
        for kind in np.unique(self.component[self.is_susceptible]):
            well = self.is_susceptible & (self.component == kind)
            shares = healthy[well]
            # Where all are infected, they came from the compartments that nobody has recovered into.
            is_naive = ~self.is_recovered[well]
            shares[is_naive if is_naive.any() else ~is_naive] += ~shares.any(axis=0)
            healthy[well] += (
                shares / shares.sum(axis=0) * amounts[self.is_infected & (self.component == kind)].sum(0)
            )
        return healthy

    def with_infection(self, amounts: Array, share: float, weights: Array) -> Array:
        """A share of the uninfected moved among the infected compartments of their kind, by weight."""
        sick = amounts.copy()
        for kind in np.unique(self.component[self.is_infected]):
            is_alike = self.component == kind
            cases, well = self.is_infected & is_alike, ~self.is_infected & is_alike
            if weights[cases].any():
                people = amounts[well].sum(axis=0) if amounts[well].any() else amounts.sum(axis=0) + 1
                sick[well] *= 1 - share
                sick[cases] += np.outer(weights[cases] / weights[cases].sum(), share * people)
        return sick


roles_of = lru_cache(maxsize=16)(Roles)


def coefficients(structure: Structure) -> list[Expr]:
    """All that the flows depend on: the rates, the coupling's scale and the weights inside contact()."""
    return [*structure.rates, structure.scale, *(weight for _, weight in structure.contact_terms.values())]


def reach(moves: BoolArray) -> BoolArray:
    """Over (from, to): whether any chain of moves, or none, leads that way."""
    found: BoolArray = np.isfinite(csgraph.shortest_path(moves * 1.0, unweighted=True))
    return found
