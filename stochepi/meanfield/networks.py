"""The mean field of a metapopulation, and of the people on a contact network."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from deterministic.system import Array, Slopes
from stochepi.expressions.tree import SIZE0, Expr, contact, state
from stochepi.meanfield.equations import Form, held
from stochepi.meanfield.field import Field
from stochepi.meanfield.program import mode
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.problem import Problem


def _quickest(matrix: Any) -> Any:
    """The form that multiplies a vector fastest."""
    cells = matrix.shape[0] * matrix.shape[1]
    return matrix.toarray() if cells < 10_000 + 5 * matrix.nnz else matrix


def _over(a: Any, b: Any) -> Any:
    return a * np.divide(1.0, b, out=np.zeros(np.shape(b)), where=b != 0)


class _NetworkField(Field):
    def _at(self, time: float, state: Array, modes: Any) -> dict[Expr, Any]:
        bindings = self.bindings(np.array([time]), state[:, None])
        return bindings | {mode(k): values for k, values in enumerate(modes)}

    def _rows(self, values: Iterable[Any], count: int) -> Array:
        rows = np.empty((count, self.places))
        for index, value in enumerate(values):
            rows[index] = value
        return rows

    def _flows(self, bindings: dict[Expr, Any]) -> Array:
        flows = self.equations.flows
        return self._rows(self.evaluator("flows", lambda: flows)(bindings), len(flows))

    def _slopes(self, bindings: dict[Expr, Any]) -> list[tuple[int, Expr, Array]]:
        slopes = self.equations.slopes
        values = self.evaluator("slopes", lambda: [slope for _, _, slope in slopes])(bindings)
        rows = self._rows(values, len(slopes))
        return [(row, leaf, value) for (row, leaf, _), value in zip(slopes, rows, strict=True)]

    def _blocks(self, entries: list[tuple[int, int, Array]], rows: int, columns: int) -> Any:
        """A matrix of diagonal blocks, from (block row, block column, diagonal)."""
        shape, place = (rows * self.places, columns * self.places), np.arange(self.places)
        if not entries:
            return sparse.csr_array(shape)
        corners = np.array([entry[:2] for entry in entries]).T * self.places
        down, across = (np.add.outer(starts, place).ravel() for starts in corners)
        matrix = sparse.csr_array((np.concatenate([entry[2] for entry in entries]), (down, across)), shape)
        matrix.eliminate_zeros()
        return matrix

    def _local_stoichiometry(self) -> Any:
        return sparse.kron(sparse.csr_array(self.equations.change), sparse.eye_array(self.places), "csr")

    def _by_contact(self, slopes: list[tuple[int, Expr, Array]], exposure: Any) -> Any:
        """The slopes of the flows by what is present at each place, over (flow, (contact, place))."""
        contacts = self.problem.structure.contacts
        entries = [(row, contacts.index(leaf.value), x) for row, leaf, x in slopes if leaf.op == "contact"]
        spread = sparse.block_diag([exposure] * len(contacts), format="csr") if contacts[1:] else exposure
        return self._blocks(entries, len(self.equations.flows), len(contacts)) @ spread


class MetapopulationField(_NetworkField):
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
            amounts = [bindings.get(held(i), bindings[state(i)]) for i in range(self.equations.compartments)]
            return self._present(np.atleast_2d(sum(amounts)), scale)
        return self._present(bindings[SIZE0][None], scale)

    def bindings(self, times: Array, states: Array) -> dict[Expr, Any]:
        return self.with_contacts(super().bindings(times, states), self.problem.structure.contacts)

    def with_contacts(self, bindings: dict[Expr, Any], compartments: list[int]) -> dict[Expr, Any]:
        if compartments:
            scale = self.scale(bindings)
            each = _over(1.0, self._crowds(bindings, scale))
            for index in compartments:
                share = self._present(bindings[state(index)], scale) * each
                bindings[contact(index)] = self._own_exposure * share + scale * (self._exposure @ share.T).T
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
        each = _over(1.0, self._crowds(bindings, scale))[0]
        shares = [(k, index, each) for k, index in enumerate(structure.contacts)]
        if self._living:
            for k, index in enumerate(structure.contacts):
                dilution = -self._present(bindings[state(index)], scale)[0] * each * each
                shares += [(k, other, dilution) for other in range(equations.compartments)]
        right = self._blocks(shares, len(structure.contacts), equations.width)
        if self._presence is not None:
            used = np.diff(right.tocsc().indptr).reshape(-1, self.places).any(axis=1)
            empty = sparse.csr_array(presence.shape)
            right = right @ sparse.block_diag([presence if u else empty for u in used], format="csr")
        return Slopes(local, self._by_contact(slopes, exposure), right)


class IndividualField(_NetworkField):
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
        for row, source in enumerate(equations.sources):
            if "mode" in equations.rates[row].kinds and not chances[source].any():
                # A flat flow from an empty compartment takes people as they arrive.
                arriving = np.maximum(equations.change[source], 0) @ moves
                shares = arriving / arriving.sum() if arriving.any() else 1 / self.places
                moves[row] = self.evaluator("rates", lambda: equations.rates)(bindings)[row] * shares
        return moves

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
