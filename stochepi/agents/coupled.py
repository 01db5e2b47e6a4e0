"""Nodes whose people meet those of other nodes, by contact or by commuting."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from random import Random
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stochepi.agents.crowd import Crowd
from stochepi.agents.program import Program
from stochepi.expressions.tree import SIZE0

if TYPE_CHECKING:
    from stochepi.agents.person import Person

Array = NDArray[np.float64]


class CoupledCrowd(Crowd):
    def __init__(self, program: Program, values: list[list[float]], random: Random) -> None:
        super().__init__(program, values, random)
        self._matrices = lru_cache(4)(lambda scale: [matrix.at(scale) for matrix in program.mixing])
        self._columns = {compartment: column for column, compartment in enumerate(program.contacts)}
        self._by_density = program.problem.model.incidence == "density"
        # Over (node, contact), and last the size by which contact() divides.
        self._held = np.zeros((len(values), len(program.contacts) + 1))
        self._held[:, -1] = [node[program.slots[SIZE0]] * self._by_density for node in values]
        self._known: tuple[float, Array] | None = None
        self._scales = (1.0, 1.0)
        self._ranges = np.empty(0)

    def _count(self, place: int, compartment: int, change: int) -> None:
        super()._count(place, compartment, change)
        if compartment in self._columns:
            self._held[place, self._columns[compartment]] += change
        if not self._by_density and compartment in self.program.structure.hosts:
            self._held[place, -1] += change
        self._known = None

    def _shares(self, scale: float) -> Array:
        """Of those present in each node, the share in each compartment."""
        present = self._matrices(scale)[1] @ self._held
        return np.asarray(present[:, :-1] / np.where(present[:, -1:] > 0, present[:, -1:], np.inf))

    def _contacts(self, scale: float) -> Array:
        if self._known is None or self._known[0] != scale:
            self._known = scale, np.maximum(self._matrices(scale)[0] @ self._shares(scale), 0)
        return self._known[1]

    def _find_ranges(self) -> Array:
        """contact() in each node or, if the scale moves, its lows and highs over the window."""
        if not self.program.scale_moves:
            return self._contacts(self._scales[0])
        # Each weight is linear in the scale and each share is monotone, so their extremes lie at the ends.
        one, other = (self._matrices(scale)[0] for scale in self._scales)
        middle, reach = (one + other) / 2, abs(one - other) / 2
        shares = [self._shares(scale) for scale in self._scales]
        lows, highs = (middle - reach) @ np.minimum(*shares), (middle + reach) @ np.maximum(*shares)
        return np.asarray(np.hstack([lows, highs]).clip(min=0))

    def begin_window(self, now: float, end: float) -> None:
        super().begin_window(now, end)
        program = self.program
        low, high = program.scale_bounds([*self.values[0], now, end, *[0.0] * len(program.contacts)])
        largest = min(program.network._largest_scale, 1e150)
        self._scales = (low if low > 0 else 0.0, high if high < largest else largest)
        self._ranges = self._find_ranges()

    def touched(self, now: float) -> Iterable[int]:
        before, self._ranges = self._ranges, self._find_ranges()
        return {*super().touched(now), *np.flatnonzero((before != self._ranges).any(axis=1)).tolist()}

    def inputs(self, site: int, now: float) -> list[float]:
        return [*self.values[site], now, now, *self._contacts(self.scale(now))[site].tolist()]

    def window_inputs(self, site: int, now: float, end: float) -> list[float]:
        return [*self.values[site], now, end, *self._ranges[site].tolist()]

    def met(self, site: int, compartment: int, now: float) -> Person | None:
        scale, column = self.scale(now), self._columns[compartment]
        exposure, presence = self._matrices(scale)
        meeting = self._follow(exposure, site, self._shares(scale)[:, column])
        home = None if meeting is None else self._follow(presence, meeting, self._held[:, column])
        return None if home is None else super().met(home, compartment, now)

    def _follow(self, matrix: Any, node: int, amounts: Array) -> int | None:
        """A node chosen by its amount times its weight in one row of the matrix."""
        if isinstance(matrix, np.ndarray):
            return self.pick((matrix[node] * amounts).tolist())
        row = slice(*matrix.indptr[node : node + 2])
        chosen = self.pick((matrix.data[row] * amounts[matrix.indices[row]]).tolist())
        return None if chosen is None else int(matrix.indices[row][chosen])
