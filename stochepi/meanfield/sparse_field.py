"""What the mean fields on networks share: flows and their slopes, for all sites at once."""

import numpy as np
from scipy import sparse

from deterministic.system import Array
from stochepi.expressions.tree import Expr
from stochepi.meanfield.field import MeanField, stacked
from stochepi.problem.problem import Bindings


class SparseField(MeanField):
    def _at(self, time: float, state: Array, modes: Array) -> Bindings:
        return self.bindings(np.array([time]), state[:, None], modes)

    def _flows(self, bindings: Bindings) -> Array:
        return stacked(self.evaluator("flows", self.equations.flows)(bindings), self.sites)

    def _slopes(self, bindings: Bindings) -> list[tuple[int, Expr, Array]]:
        slopes = self.equations.slopes
        rows = stacked(self.evaluator("slopes", [slope for _, _, slope in slopes])(bindings), self.sites)
        return [(row, leaf, value) for (row, leaf, _), value in zip(slopes, rows, strict=True)]

    def _blocks(self, entries: list[tuple[int, int, Array]], rows: int, columns: int) -> sparse.csr_array:
        """A matrix of diagonal blocks, from (block row, block column, diagonal)."""
        shape, site = (rows * self.sites, columns * self.sites), np.arange(self.sites)
        if not entries:
            return sparse.csr_array(shape)
        corners = np.array([entry[:2] for entry in entries]).T * self.sites
        down, across = (np.add.outer(starts, site).ravel() for starts in corners)
        matrix = sparse.csr_array((np.concatenate([entry[2] for entry in entries]), (down, across)), shape)
        matrix.eliminate_zeros()
        return matrix

    @property
    def stoichiometry(self) -> sparse.csr_array:
        return self.shared("stoichiometry", self._stoichiometry)

    def _stoichiometry(self) -> sparse.csr_array:
        return sparse.kron(sparse.csr_array(self.equations.change), sparse.eye_array(self.sites), "csr")

    def _by_contact(self, slopes: list[tuple[int, Expr, Array]]) -> sparse.csr_array:
        """The slopes of the flows by the contact terms, over ((flow, site), (term, site))."""
        contacts = self.problem.structure.contacts
        entries = [(row, contacts.index(leaf.value), x) for row, leaf, x in slopes if leaf.op == "contact"]
        return self._blocks(entries, len(self.equations.flows), len(contacts))
