"""What each compartment and transition is to the infection, read from the transitions alone."""

from collections.abc import Iterable
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from deterministic.system import Array
from stochepi.analysis.cells import cells_of
from stochepi.arrays import BoolArray, IntArray
from stochepi.expressions.tree import COMPARISONS, ZERO, Expr, parameter, rewrite
from stochepi.problem import Structure
from stochepi.problem.infection import event_links


class Roles:
    """Masks run over the state's rows: the compartments, then the running counts, which have no role."""

    def __init__(self, structure: Structure) -> None:
        self.structure, self.cells = structure, cells_of(structure)
        self._read: dict[Expr, tuple[list[int], bool]] = {}
        count = len(structure.resolution.transitions)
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
        # Compartments between which people move have the same number, in all their cells.
        is_alike = self.cells.declared == self.cells.declared[:, None]
        self.component = csgraph.connected_components(self.moves | is_alike, directed=False)[1]

    def _moves(self, change: NDArray[np.int32]) -> BoolArray:
        """Over (from, to): whether a transition moves people that way. No host becomes a vector."""
        is_alike = self.is_host == self.is_host[:, None]
        return np.asarray(_joined((change < 0).T, change > 0) & is_alike)

    @property
    def is_entry(self) -> BoolArray:
        """The rows that new cases enter."""
        return np.asarray(self.is_case & (self.change[self.new_cases > 0] > 0).any(axis=0))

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
        return rewrite(rates, lambda node: ZERO if self._infected_read(node)[1] else node)

    def while_rare(self, slopes: list[Expr]) -> list[Expr]:
        """The same, but with every condition left open, since I > 0 holds while infection is rare."""
        undecided = parameter("a condition")
        return self.without_cases(rewrite(slopes, lambda x: undecided if x.op in COMPARISONS else x))

    def infected_in(self, leaf: Expr) -> list[int]:
        """The infected rows that a state or a contact reads."""
        return self._infected_read(leaf)[0]

    def _infected_read(self, node: Expr) -> tuple[list[int], bool]:
        """Those, and whether it reads nothing else."""
        if node.op not in ("state", "contact"):
            return [], False
        if node not in self._read:
            rows = self.structure.states_read([node])
            infected = [row for row in rows if self.is_infected[row]]
            self._read[node] = infected, len(infected) == len(rows)
        return self._read[node]

    def mask(self, rows: Iterable[int | None]) -> BoolArray:
        return np.isin(np.arange(self.change.shape[1]), [row for row in rows if row is not None])

    @cached_property
    def is_read(self) -> BoolArray:
        """Whether any rate depends on it."""
        structure = self.structure
        is_diluting = structure.coupled and not structure.mixing.sizes_are_fixed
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
        return np.asarray((_joined(change < 0, leaves_for_good) & (change > 0)).any(axis=1))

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
        """Amounts over (row, place), with the infected put back among the susceptible of their own labels."""
        healthy = np.where(self.is_infected[:, None], 0.0, amounts)
        returned, is_naive = np.zeros_like(healthy), ~self.is_recovered
        for kind in np.unique(self.component[self.is_susceptible]):
            is_alike = self.component == kind
            for cases, well in self.cells.matched(
                self.is_infected & is_alike, self.is_susceptible & is_alike
            ):
                shares = healthy[well]
                # Where all are infected, they came from the compartments that nobody has recovered into.
                shares[is_naive[well] if is_naive[well].any() else ~is_naive[well]] += ~shares.any(axis=0)
                returned[well] += shares / shares.sum(axis=0) * amounts[cases].sum(axis=0)
        return healthy + returned

    def with_infection(self, amounts: Array, share: float, weights: Array) -> Array:
        """A share of the uninfected moved among the infected rows of their kind and labels, by weight."""
        sick = amounts.copy()
        for kind in np.unique(self.component[self.is_infected & (weights > 0)]):
            is_alike = self.component == kind
            infected, healthy = self.is_infected & is_alike & (weights > 0), ~self.is_infected & is_alike
            if not amounts[healthy].any():
                sick[infected] += np.outer(
                    weights[infected] / weights[infected].sum(), share * (amounts.sum(0) + 1)
                )
            for well, cases in self.cells.matched(healthy, infected):
                sick[well] *= 1 - share
                sick[cases] += np.outer(
                    weights[cases] / weights[cases].sum(), share * amounts[well].sum(axis=0)
                )
        return sick


roles_of = lru_cache(maxsize=16)(Roles)


def coefficients(structure: Structure) -> list[Expr]:
    """All that the flows depend on: rates, the coupling's scale, and the weights and scales of mixing."""
    return [*structure.rates, structure.scale, *structure.mixing.formulas]


def _joined(first: BoolArray, second: BoolArray) -> BoolArray:
    """The product of two masks, which with strata are large and nearly empty."""
    found: BoolArray = (sparse.csr_array(first) @ sparse.csr_array(second)).toarray()
    return found


def reach(moves: BoolArray) -> BoolArray:
    """Over (from, to): whether any chain of moves, or none, leads that way."""
    found: BoolArray = np.isfinite(csgraph.shortest_path(moves * 1.0, unweighted=True))
    return found
