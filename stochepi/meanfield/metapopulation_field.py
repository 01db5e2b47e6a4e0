"""The mean field of a metapopulation."""

import numpy as np
from scipy import sparse

from deterministic.system import Array, Indices, Matrix, Slopes
from stochepi.expressions.tree import EPOCH, ONE, SIZE0, contact, state
from stochepi.meanfield.equations import Form, held
from stochepi.meanfield.field import NO_MODES
from stochepi.meanfield.sparse_field import SparseField
from stochepi.populations import Metapopulation
from stochepi.problem import Problem
from stochepi.problem.problem import Bindings


def _quickest(matrix: sparse.csr_array) -> Matrix:
    """The form that multiplies a vector fastest."""
    cells = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if cells < 10_000 + 5 * matrix.nnz else matrix


def _inverse(counts: Array) -> Array:
    return np.divide(1.0, counts, out=np.zeros(counts.shape), where=counts != 0)


class MetapopulationField(SparseField):
    """Under migration, the flows of the transitions are followed by one for each migrant and link."""

    def __init__(self, problem: Problem, population: Metapopulation, form: Form) -> None:
        super().__init__(problem, form)
        structure = problem.structure
        self.population, self.sites = population, len(population)
        self._living = not structure.divisor_is_fixed
        if structure.coupled:
            exposure, presence = population._mixing
            self._own_exposure, self._exposure = population._own_exposure, _quickest(exposure.slope)
            self._presence = _quickest(presence.slope) if presence.slope.nnz else None
        else:
            self._arrivals = _quickest(sparse.csr_array(population._links.T))

    def scale(self, bindings: Bindings) -> float | Array:
        scale: float | Array = self.evaluator("scale", [self.problem.structure.scale])(bindings)[0]
        return scale

    def _present(self, amounts: Array, scale: float | Array) -> Array:
        return amounts if self._presence is None else amounts + scale * (self._presence @ amounts.T).T

    def _hosts_present(self, bindings: Bindings, scale: float | Array) -> Array:
        if self._living:
            amounts = [bindings.get(held(i), bindings[state(i)]) for i in self.problem.structure.hosts]
            return self._present(np.atleast_2d(sum(amounts)), scale)
        return self._present(np.atleast_2d(bindings[SIZE0]), scale)

    def bindings(self, times: Array, states: Array, modes: Array = NO_MODES) -> Bindings:
        return self.with_contacts(self.node_bindings(times, states, modes), self.problem.structure.contacts)

    def _mixing(self, bindings: Bindings) -> tuple[float | Array, Array]:
        """The coupling's scale, and one over the number present in each node. Kept if they can be."""
        known: tuple[float | Array, Array] | None = self._own.get("mixing")
        if known is not None and bindings[EPOCH] is self.values[EPOCH]:
            return known
        scale = self.scale(bindings)
        known = scale, _inverse(self._hosts_present(bindings, scale))
        is_steady = not self._living and "time" not in self.problem.structure.scale.kinds
        if is_steady and bindings[EPOCH] is self.values[EPOCH]:
            self._own["mixing"] = known
        return known

    def _weight(self, bindings: Bindings, term: int) -> float | Array:
        """What each person in a contact term counts for, where they live."""
        weight = self.problem.structure.contact_term(term)[1]
        return 1.0 if weight is ONE else self.evaluator(f"weight {term}", [weight])(bindings)[0]

    def _met(self, bindings: Bindings, term: int) -> Array:
        index, weight = self.problem.structure.contact_term(term)
        amounts = np.asarray(bindings[self._leaves[index]])
        return amounts if weight is ONE else amounts * self._weight(bindings, term)

    def with_contacts(self, bindings: Bindings, terms: list[int]) -> Bindings:
        if terms:
            scale, each = self._mixing(bindings)
            for term in terms:
                share = self._present(self._met(bindings, term), scale) * each
                bindings[contact(term)] = self._own_exposure * share + scale * (self._exposure @ share.T).T
        return bindings

    def change(self, time: float, state: Array, modes: Array) -> Array:
        bindings = self._at(time, state, modes)
        change: Array = self.equations.change @ self._flows(bindings)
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

    def rate_slopes(self, time: float, amounts: Array) -> Slopes:
        equations, structure = self.equations, self.problem.structure
        bindings = self._at(time, amounts, self.modes_at(time, amounts))
        slopes, scale = self._slopes(bindings), float(np.ravel(self.scale(bindings))[0])
        entries = [(row, leaf.value, values) for row, leaf, values in slopes if leaf.op == "state"]
        local = self._blocks(entries, len(equations.flows), self.width)
        if structure.migrants:
            leaves, _, each = self._migration_flows()
            return Slopes(sparse.vstack([local, self._picking(leaves, scale * each)], format="csr"))
        if not structure.coupled:
            return Slopes(local)
        exposure, presence = (matrix.at(scale) for matrix in self.population._mixing)
        each = _inverse(self._hosts_present(bindings, scale))[0]
        terms, everyone = list(enumerate(structure.contacts)), np.ones(self.sites)

        def through_places(factors: list[Array], entries: list[tuple[int, int, Array]]) -> Matrix:
            """By each term: those who live somewhere, then those present at each place, times a factor."""
            visits = sparse.block_diag([sparse.diags_array(x) @ presence for x in factors], format="csr")
            return visits @ self._blocks(entries, len(terms), self.width)

        weights = [
            (k, structure.contact_term(i)[0], np.ravel(self._weight(bindings, i)) * everyone)
            for k, i in terms
        ]
        right = through_places([each] * len(terms), weights)
        if self._living:
            dilutions = [-self._present(self._met(bindings, i), scale)[0] * each * each for _, i in terms]
            right += through_places(
                dilutions, [(k, host, everyone) for k, _ in terms for host in structure.hosts]
            )
        return Slopes(local, self._by_contact(slopes, exposure), right)
