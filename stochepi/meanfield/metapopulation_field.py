"""The mean field of a metapopulation."""

import numpy as np
from scipy import sparse

from deterministic.system import PRODUCT_ENTRIES, Array, Indices, Matrix, Slopes
from stochepi.expressions.tree import Expr, contact
from stochepi.meanfield.contacts import Contacts, Factors, quickest
from stochepi.meanfield.equations import Form
from stochepi.meanfield.field import NO_MODES
from stochepi.meanfield.sparse_field import SparseField
from stochepi.populations import Metapopulation
from stochepi.problem import Problem
from stochepi.problem.problem import Bindings


class MetapopulationField(SparseField):
    """Under migration, the flows of the transitions are followed by one for each migrant and link."""

    def __init__(self, problem: Problem, population: Metapopulation, form: Form) -> None:
        super().__init__(problem, form)
        self.population, self.sites = population, len(population)
        self._terms = list(map(contact, problem.structure.contacts))
        if not problem.structure.coupled:
            self._arrivals = quickest(sparse.csr_array(population._links.T))

    def scale(self, bindings: Bindings) -> float | Array:
        scale: float | Array = self.evaluator("scale", [self.problem.structure.scale])(bindings)[0]
        return scale

    def _contacts(self, bindings: Bindings) -> tuple[Contacts, Factors]:
        """Kept, if they hold still."""
        known: tuple[Contacts, Factors] | None = self._own.get("contacts")
        if known is not None:
            return known
        problem, holds = self.problem, self.equations.form == "held"
        contacts = self.shared(
            "contacts", lambda: Contacts(problem, self.population, problem.structure.mixing, holds)
        )
        known = contacts, contacts.factors(bindings)
        if contacts.is_steady:
            self._own["contacts"] = known
        return known

    def bindings(self, times: Array, states: Array, modes: Array = NO_MODES) -> Bindings:
        bindings = self.node_bindings(times, states, modes)
        if self._terms:
            contacts, factors = self._contacts(bindings)
            values = contacts.values(factors, self.seen(states), bindings)
            bindings.update(zip(self._terms, values, strict=True))
        return bindings

    def _change(self) -> Matrix:
        return quickest(sparse.csr_array(self.equations.change))

    def change(self, time: float, state: Array, modes: Array) -> Array:
        bindings = self._at(time, state, modes)
        change: Array = self.shared("change", self._change) @ self._flows(bindings)
        if migrants := self.problem.structure.migrants:
            moving = state.reshape(-1, self.sites)[migrants]
            net = (self._arrivals @ moving.T).T - self.population._outflow * moving
            change[migrants] += self.scale(bindings) * net
        return change.ravel()

    def _migration_flows(self) -> tuple[Indices, Indices, Array]:
        """For each migration flow: the variable that it leaves, the one that it enters, and its rate."""
        links, migrants = self.population._links.tocoo(), np.array(self.problem.structure.migrants, int)
        leaves, enters = (
            np.add.outer(migrants * self.sites, ends).ravel() for ends in (links.row, links.col)
        )
        return leaves, enters, np.tile(links.data, len(migrants))

    def _picking(self, variables: Indices, weights: float | Array) -> sparse.csr_array:
        shape = len(variables), self.width * self.sites
        return sparse.csr_array((weights * np.ones(shape[0]), (np.arange(shape[0]), variables)), shape)

    def _stoichiometry(self) -> sparse.csr_array:
        local = super()._stoichiometry()
        if not self.problem.structure.migrants:
            return local
        leaves, enters, _ = self._migration_flows()
        moves = self._picking(enters, 1.0) - self._picking(leaves, 1.0)
        return sparse.hstack([local, moves.T], format="csr")

    def rates(self, time: float, state: Array) -> Array:
        bindings = self._at(time, state, self.modes_at(time, state))
        rates = self._flows(bindings).ravel()
        if not self.problem.structure.migrants:
            return rates
        leaves, _, each = self._migration_flows()
        return np.concatenate([rates, np.ravel(self.scale(bindings)) * each * state[leaves]])

    def _local_slopes(self, slopes: list[tuple[int, Expr, Array]], bindings: Bindings) -> sparse.csr_array:
        """All but those through contact()."""
        entries = [(row, leaf.value, values) for row, leaf, values in slopes if leaf.op == "state"]
        local = self._blocks(entries, len(self.equations.flows), self.width)
        if not self.problem.structure.migrants:
            return local
        leaves, _, each = self._migration_flows()
        scale = float(np.ravel(self.scale(bindings))[0])
        return sparse.vstack([local, self._picking(leaves, scale * each)], format="csr")

    def rate_slopes(self, time: float, amounts: Array) -> Slopes:
        bindings = self._at(time, amounts, self.modes_at(time, amounts))
        slopes = self._slopes(bindings)
        local = self._local_slopes(slopes, bindings)
        if not self._terms:
            return Slopes(local)
        contacts, factors = self._contacts(bindings)
        left, right = contacts.slopes(factors, self.seen(amounts[:, None]), bindings)
        return Slopes(local, self._by_contact(slopes) @ left, right)

    def rough_jacobian(self, time: float, state: Array) -> Slopes:
        if len(self._terms) * self.population._links.nnz < PRODUCT_ENTRIES:
            return super().rough_jacobian(time, state)
        state = np.maximum(state, 0)
        bindings = self._at(time, state, self.modes_at(time, state))
        return Slopes(self.stoichiometry @ self._local_slopes(self._slopes(bindings), bindings))
