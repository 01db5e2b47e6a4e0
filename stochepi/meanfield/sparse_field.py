"""What the mean fields on networks share: flows and their slopes, for all places at once."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from deterministic.system import Array
from stochepi.expressions.tree import Expr
from stochepi.meanfield.field import MeanField
from stochepi.meanfield.modes import mode


class SparseField(MeanField):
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
