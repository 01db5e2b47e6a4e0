"""The mean field of the people on a contact network."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from deterministic.system import Array, Slopes
from stochepi.expressions.tree import Expr, contact
from stochepi.meanfield.equations import Form
from stochepi.meanfield.sparse_field import SparseField
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem

# A compartment is all but empty when it holds this share of the people.
_FEW = 1e-5


class ContactNetworkField(SparseField):
    """Each person's chance of being in each compartment, with neighbours taken to be independent."""

    def __init__(self, problem: Problem, population: ContactNetwork, form: Form) -> None:
        super().__init__(problem, form)
        self.population, self.places = population, len(population)

    def first_state(self) -> Array:
        """Named people are certain; the other counts are spread evenly over everyone else."""
        chances = np.zeros((self.equations.width, self.places))
        drawn = self.problem.amounts.amounts[0, 0].copy()
        for index, value in enumerate(self.problem.initial.values()):
            if isinstance(value, tuple):
                chances[index, self.problem.locate(value)], drawn[index] = 1.0, 0.0
        unnamed = ~chances.any(axis=0)
        chances[: len(drawn), unnamed] = drawn[:, None] / max(unnamed.sum(), 1)
        return chances.ravel()

    def totals(self, states: Array) -> Array:
        totals: Array = states.reshape(self.equations.width, -1, states.shape[-1]).sum(axis=1)
        return totals

    def seen(self, states: Array) -> Array:
        return self.totals(states)[..., None]

    def bindings(self, times: Array, states: Array) -> dict[Expr, Any]:
        chances = states.reshape(self.equations.width, self.places, -1)
        contacts = self.problem.structure.contacts
        return super().bindings(times, states) | {
            contact(index): (self.population._exposure @ chances[index]).T for index in contacts
        }

    def _moves(self, time: float, state: Array, modes: Any) -> Array:
        equations, chances = self.equations, state.reshape(-1, self.places)
        bindings = self._at(time, state, modes)
        moves: Array = self._flows(bindings) * chances[equations.sources]
        for source, rows in equations.flat_flows:
            amount = chances[source].sum()
            if abs(amount) < 30 * _FEW * self.places:
                self._take_arrivals(moves, source, rows, chances[source], bindings)
        return moves

    def _take_arrivals(
        self, moves: Array, source: int, rows: list[int], chances: Array, bindings: dict[Expr, Any]
    ) -> None:
        """Flat flows from a compartment that is all but empty take people as they arrive.

        That is the limit of taking them in proportion to their chances, which would be endlessly stiff.
        """
        equations, amount = self.equations, chances.sum()
        if amount:
            rates = moves[rows].sum(axis=1)
        else:
            evaluate = self.evaluator(f"flat {source}", lambda: [equations.rates[row] for row in rows])
            rates = self._rows(evaluate(bindings), len(rows))[:, 0]
        arriving = np.maximum(equations.change[source], 0) @ moves
        inflow = arriving.sum()
        shares = chances / amount if amount else arriving / inflow if inflow else 1 / self.places
        if inflow > 0:
            at_once = inflow / max(inflow, rates.sum()) * np.exp(-abs(amount) / (_FEW * self.places))
            shares = shares + at_once * (arriving / inflow - shares)
        moves[rows] = rates[:, None] * shares

    def change(self, time: float, state: Array, modes: Any) -> Any:
        return (self.equations.change @ self._moves(time, state, modes)).ravel()

    @property
    def stoichiometry(self) -> Any:
        if "stoichiometry" not in self._shared:
            self._shared["stoichiometry"] = self._local_stoichiometry()
        return self._shared["stoichiometry"]

    def rates(self, time: float, state: Array) -> Array:
        return self._moves(time, state, self.modes_at(time, state)).ravel()

    def rate_slopes(self, time: float, state: Array) -> Slopes:
        equations, contacts = self.equations, self.problem.structure.contacts
        bindings = self._at(time, state, self.modes_at(time, state))
        movers = state.reshape(-1, self.places)[equations.sources]
        own = [(row, int(equations.sources[row]), x) for row, x in enumerate(self._flows(bindings))]
        slopes = [(row, leaf, values * movers[row]) for row, leaf, values in self._slopes(bindings)]
        count, everyone = len(equations.flows), np.ones(self.places)
        # Through the totals, every flow can depend on every person: a product of low rank.
        summing = sparse.kron(sparse.eye_array(equations.width), everyone[None], "csr")
        entries = [(row, leaf.value, values) for row, leaf, values in slopes if leaf.op == "state"]
        by_total = self._blocks(entries, count, equations.width) @ summing.T
        picking = self._blocks(
            [(k, i, everyone) for k, i in enumerate(contacts)], len(contacts), equations.width
        )
        return Slopes(
            self._blocks(own, count, equations.width),
            sparse.hstack([self._by_contact(slopes, self.population._exposure), by_total], format="csr"),
            sparse.vstack([picking, summing], format="csr"),
        )
