"""The mean field of the people on a contact network."""

import numpy as np
from scipy import sparse

from deterministic.system import Array, Slopes
from stochepi.expressions.tree import contact
from stochepi.meanfield.equations import Form
from stochepi.meanfield.field import NO_MODES, stacked
from stochepi.meanfield.sparse_field import SparseField
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem
from stochepi.problem.problem import Bindings

# A compartment is all but empty when it holds this share of the people.
_FEW = 1e-5


class ContactNetworkField(SparseField):
    """Each person's chance of being in each compartment, with neighbours taken to be independent.

    This is the individual-based, or quenched, mean field.
    """

    def __init__(self, problem: Problem, population: ContactNetwork, form: Form) -> None:
        super().__init__(problem, form)
        self.population, self.sites = population, len(population)

    def first_state(self) -> Array:
        """Named people are certain; the other counts are shared evenly among everyone else."""
        if (placement := self.problem.ode_start.placement) is not None:
            return np.pad(placement.chances(), ((0, len(self.problem.structure.counted)), (0, 0))).ravel()
        named, drawn = self.problem.named_people(), self.problem.ode_start.amounts[0, 0].copy()
        chances, unnamed = np.equal.outer(np.arange(self.width), named) * 1.0, named < 0
        drawn[named[~unnamed]] = 0.0
        chances[: len(drawn), unnamed] = drawn[:, None] / max(unnamed.sum(), 1)
        return chances.ravel()

    def totals(self, states: Array) -> Array:
        totals: Array = states.reshape(self.width, -1, states.shape[-1]).sum(axis=1)
        return totals

    def seen(self, states: Array) -> Array:
        return self.totals(states)[..., None]

    def bindings(self, times: Array, states: Array, modes: Array = NO_MODES) -> Bindings:
        chances = states.reshape(self.width, self.sites, -1)
        contacts = self.problem.structure.contacts
        return self.node_bindings(times, states, modes) | {
            contact(index): (self.population._exposure @ chances[index]).T for index in contacts
        }

    def _moves(self, time: float, state: Array, modes: Array) -> Array:
        equations, chances = self.equations, state.reshape(-1, self.sites)
        bindings = self._at(time, state, modes)
        moves: Array = self._flows(bindings) * chances[equations.sources]
        for source, rows in equations.flat_flows:
            amount = chances[source].sum()
            if abs(amount) < 30 * _FEW * self.sites:
                self._take_arrivals(moves, source, rows, chances[source], bindings)
        return moves

    def _take_arrivals(
        self, moves: Array, source: int, rows: list[int], chances: Array, bindings: Bindings
    ) -> None:
        """Flat flows from a compartment that is all but empty take people as they arrive.

        That is the limit of taking them in proportion to their chances, which would be endlessly stiff.
        """
        equations, amount = self.equations, chances.sum()
        if amount:
            rates = moves[rows].sum(axis=1)
        else:
            evaluate = self.evaluator(f"flat {source}", [equations.rates[row] for row in rows])
            rates = stacked(evaluate(bindings), self.sites)[:, 0]
        arriving = np.maximum(equations.change[source], 0) @ moves
        inflow = arriving.sum()
        shares = chances / amount if amount else arriving / inflow if inflow else 1 / self.sites
        if inflow > 0:
            at_once = inflow / max(inflow, rates.sum()) * np.exp(-abs(amount) / (_FEW * self.sites))
            shares = shares + at_once * (arriving / inflow - shares)
        moves[rows] = rates[:, None] * shares

    def change(self, time: float, state: Array, modes: Array) -> Array:
        return np.ravel(self.equations.change @ self._moves(time, state, modes))

    def rates(self, time: float, state: Array) -> Array:
        return self._moves(time, state, self.modes_at(time, state)).ravel()

    def rate_slopes(self, time: float, state: Array) -> Slopes:
        equations, contacts = self.equations, self.problem.structure.contacts
        bindings = self._at(time, state, self.modes_at(time, state))
        movers = state.reshape(-1, self.sites)[equations.sources]
        own = [(row, int(equations.sources[row]), x) for row, x in enumerate(self._flows(bindings))]
        slopes = [(row, leaf, values * movers[row]) for row, leaf, values in self._slopes(bindings)]
        count, everyone = len(equations.flows), np.ones(self.sites)
        # Through the totals, every flow can depend on every person: a product of low rank.
        summing = sparse.kron(sparse.eye_array(self.width), everyone[None], "csr")
        entries = [(row, leaf.value, values) for row, leaf, values in slopes if leaf.op == "state"]
        by_total = self._blocks(entries, count, self.width) @ summing.T
        picking = self._blocks([(k, i, everyone) for k, i in enumerate(contacts)], len(contacts), self.width)
        exposures = sparse.block_diag([self.population._exposure] * len(contacts), format="csr")
        return Slopes(
            self._blocks(own, count, self.width),
            sparse.hstack([self._by_contact(slopes) @ exposures, by_total], format="csr"),
            sparse.vstack([picking, summing], format="csr"),
        )
