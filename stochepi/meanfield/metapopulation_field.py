"""The mean field of a metapopulation."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from deterministic.system import Array, Slopes
from stochepi.expressions.tree import EPOCH, ONE, SIZE0, Expr, contact, state
from stochepi.meanfield.equations import Form, held
from stochepi.meanfield.sparse_field import SparseField
from stochepi.populations import Metapopulation
from stochepi.problem import Problem


def _quickest(matrix: Any) -> Any:
    """The form that multiplies a vector fastest."""
    cells = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if cells < 10_000 + 5 * matrix.nnz else matrix


def _inverse(counts: Any) -> Any:
    return np.divide(1.0, counts, out=np.zeros(np.shape(counts)), where=counts != 0)


class MetapopulationField(SparseField):
    """Under migration, the flows of the transitions are followed by one for each migrant and link."""

    def __init__(self, problem: Problem, population: Metapopulation, form: Form) -> None:
        super().__init__(problem, form)
        structure = problem.structure
        self.population, self.places = population, len(population)
        self._living = problem.model.incidence == "frequency" and not structure.size_is_fixed
        if structure.coupled:
            exposure, presence = population._mixing
            self._own_exposure, self._exposure = exposure.base.diagonal(), _quickest(exposure.slope)
            self._presence = _quickest(presence.slope) if presence.slope.nnz else None
        else:
            self._arrivals = _quickest(sparse.csr_array(population._links.T))

    def scale(self, bindings: dict[Expr, Any]) -> Any:
        return self.evaluator("scale", lambda: [self.problem.structure.scale])(bindings)[0]

    def _present(self, amounts: Array, scale: Any) -> Any:
        return amounts if self._presence is None else amounts + scale * (self._presence @ amounts.T).T

    def _crowds(self, bindings: dict[Expr, Any], scale: Any) -> Any:
        if self._living:
            amounts = [bindings.get(held(i), bindings[state(i)]) for i in self.problem.structure.hosts]
            return self._present(np.atleast_2d(sum(amounts)), scale)
        return self._present(bindings[SIZE0][None], scale)

    def bindings(self, times: Array, states: Array) -> dict[Expr, Any]:
        return self.with_contacts(super().bindings(times, states), self.problem.structure.contacts)

    def _mixing(self, bindings: dict[Expr, Any]) -> tuple[Any, Any]:
        """The coupling's scale, and one over the crowd present in each node. Both are kept if they can be."""
        known: tuple[Any, Any] | None = self._own.get("mixing")
        if known is not None and bindings[EPOCH] is self.values[EPOCH]:
            return known
        scale = self.scale(bindings)
        known = scale, _inverse(self._crowds(bindings, scale))
        is_steady = not self._living and "time" not in self.problem.structure.scale.kinds
        if is_steady and bindings[EPOCH] is self.values[EPOCH]:
            self._own["mixing"] = known
        return known

    def _weight(self, bindings: dict[Expr, Any], term: int) -> Any:
        """What each person in a contact term counts for, where they live."""
        weight = self.problem.structure.contact_term(term)[1]
        return 1.0 if weight is ONE else self.evaluator(f"weight {term}", lambda: [weight])(bindings)[0]

    def _met(self, bindings: dict[Expr, Any], term: int) -> Any:
        index, weight = self.problem.structure.contact_term(term)
        amounts = bindings[self._leaves[index]]
        return amounts if weight is ONE else amounts * self._weight(bindings, term)

    def with_contacts(self, bindings: dict[Expr, Any], terms: list[int]) -> dict[Expr, Any]:
        if terms:
            scale, each = self._mixing(bindings)
            for term in terms:
                share = self._present(self._met(bindings, term), scale) * each
                bindings[contact(term)] = self._own_exposure * share + scale * (self._exposure @ share.T).T
        return bindings

    def change(self, time: float, state: Array, modes: Any) -> Any:
        bindings = self._at(time, state, modes)
        change = self.equations.change @ self._flows(bindings)
        if migrants := self.problem.structure.migrants:
            moving = state.reshape(-1, self.places)[migrants]
            net = (self._arrivals @ moving.T).T - self.population._outflow * moving
            change[migrants] += self.scale(bindings) * net
        return change.ravel()

    def _journeys(self) -> tuple[Any, Any, Array]:
        """For each migration flow: the variable that it leaves, the one that it enters, and its rate."""
        links, migrants = self.population._links.tocoo(), np.array(self.problem.structure.migrants, int)
        leaves, enters = (
            np.add.outer(migrants * self.places, ends).ravel() for ends in (links.row, links.col)
        )
        return leaves, enters, np.tile(links.data, len(migrants))

    def _picking(self, variables: Any, weights: Any) -> Any:
        shape = len(variables), self.equations.width * self.places
        return sparse.csr_array((weights * np.ones(shape[0]), (np.arange(shape[0]), variables)), shape)

    @property
    def stoichiometry(self) -> Any:
        if "stoichiometry" not in self._shared:
            matrix = self._local_stoichiometry()
            if self.problem.structure.migrants:
                leaves, enters, _ = self._journeys()
                moves = self._picking(enters, 1.0) - self._picking(leaves, 1.0)
                matrix = sparse.hstack([matrix, moves.T], format="csr")
            self._shared["stoichiometry"] = matrix
        return self._shared["stoichiometry"]

    def rates(self, time: float, state: Array) -> Array:
        bindings = self._at(time, state, self.modes_at(time, state))
        rates = self._flows(bindings).ravel()
        if not self.problem.structure.migrants:
            return rates
        leaves, _, each = self._journeys()
        return np.concatenate([rates, np.ravel(self.scale(bindings)) * each * state[leaves]])

    def rate_slopes(self, time: float, amounts: Array) -> Slopes:
        equations, structure = self.equations, self.problem.structure
        bindings = self._at(time, amounts, self.modes_at(time, amounts))
        slopes, scale = self._slopes(bindings), float(np.ravel(self.scale(bindings))[0])
        entries = [(row, leaf.value, values) for row, leaf, values in slopes if leaf.op == "state"]
        local = self._blocks(entries, len(equations.flows), equations.width)
        if structure.migrants:
            leaves, _, each = self._journeys()
            return Slopes(sparse.vstack([local, self._picking(leaves, scale * each)], format="csr"))
        if not structure.coupled:
            return Slopes(local)
        exposure, presence = (matrix.at(scale) for matrix in self.population._mixing)
        each = _inverse(self._crowds(bindings, scale))[0]
        terms, everyone = list(enumerate(structure.contacts)), np.ones(self.places)

        def through_places(factors: list[Array], entries: list[tuple[int, int, Array]]) -> Any:
            """By each term: those who live somewhere, then those present at each place, times a factor."""
            visits = sparse.block_diag([sparse.diags_array(x) @ presence for x in factors], format="csr")
            return visits @ self._blocks(entries, len(terms), equations.width)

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
