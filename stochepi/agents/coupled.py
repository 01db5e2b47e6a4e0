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
from stochepi.expressions.scalar import ScalarFunction
from stochepi.expressions.tree import SIZE0
from stochepi.problem import faults

if TYPE_CHECKING:
    from stochepi.agents.person import Person

Array = NDArray[np.float64]


class CoupledCrowd(Crowd):
    def __init__(self, program: Program, values: list[list[float]], random: Random) -> None:
        super().__init__(program, values, random)
        self._matrices = lru_cache(4)(lambda scale: [matrix.at(scale) for matrix in program.mixing])
        self._columns: dict[int, list[int]] = {}
        for column, compartment in enumerate(program.contacted):
            self._columns.setdefault(compartment, []).append(column)
        self._by_density = program.problem.model.incidence == "density"
        # Over (node, contact), and last the size by which contact() divides.
        self._held = np.zeros((len(values), len(program.contacts) + 1))
        self._held[:, -1] = [node[program.slots[SIZE0]] * self._by_density for node in values]
        self._known: tuple[tuple[float, float], Array] | None = None
        self._scales = (1.0, 1.0)
        self._ranges = np.empty(0)
        # Beside `_held`: the least and the most that each person counts for in the window.
        self._weights = np.ones((2, *self._held.shape))

    def _count(self, place: int, compartment: int, change: int) -> None:
        super()._count(place, compartment, change)
        for column in self._columns.get(compartment, ()):
            self._held[place, column] += change
        if not self._by_density and compartment in self.program.structure.hosts:
            self._held[place, -1] += change
        self._known = None

    def set_value(self, node: int, slot: int, value: float) -> None:
        super().set_value(node, slot, value)
        self._known = None

    def _each_node(self, function: ScalarFunction, now: float, end: float) -> Array:
        padding = [0.0] * len(self.program.contacts)
        return np.array([function([*values, now, end, *padding]) for values in self.values])

    def _weights_at(self, now: float) -> Array:
        if not self.program.is_weighted:
            return np.asarray(self._weights[0])
        return np.column_stack([self._checked_weights(now), np.ones(self.sites)])

    def _checked_weights(self, now: float) -> Array:
        program, weights = self.program, self._each_node(self.program.weights, now, now)
        for node, column in np.argwhere(~((weights >= 0) & (weights < np.inf)))[:1]:
            raise faults.invalid_weight(
                program.problem, program.contacts[column], weights[node, column], now, node
            )
        return weights

    def _shares(self, scale: float, weights: Array) -> Array:
        """Of those present in each node, the share in each term."""
        present = self._matrices(scale)[1] @ (self._held * weights)
        return np.asarray(present[:, :-1] / np.where(present[:, -1:] > 0, present[:, -1:], np.inf))

    def _contacts(self, scale: float, now: float) -> Array:
        key = scale, now * self.program.is_weighted
        if self._known is None or self._known[0] != key:
            self._known = (
                key,
                np.maximum(self._matrices(scale)[0] @ self._shares(scale, self._weights_at(now)), 0),
            )
        return self._known[1]

    def _find_ranges(self, now: float) -> Array:
        """contact() in each node or, if it moves with t, its lows and highs over the window."""
        if not self.program.contacts_move:
            return self._contacts(self._scales[0], now)
        # Each weight is linear in the scale and each share is monotone, so their extremes lie at the ends.
        one, other = (self._matrices(scale)[0] for scale in self._scales)
        middle, reach = (one + other) / 2, abs(one - other) / 2
        least, most = ([self._shares(scale, weights) for scale in self._scales] for weights in self._weights)
        lows, highs = (middle - reach) @ np.minimum(*least), (middle + reach) @ np.maximum(*most)
        return np.asarray(np.hstack([lows, highs]).clip(min=0))

    def begin_window(self, now: float, end: float) -> None:
        super().begin_window(now, end)
        program = self.program
        low, high = program.scale_bounds([*self.values[0], now, end, *[0.0] * len(program.contacts)])
        largest = min(program.network._largest_scale, 1e150)
        self._scales = (low if low > 0 else 0.0, high if high < largest else largest)
        if program.is_weighted:
            self._checked_weights(now)
            ends = self._each_node(program.weight_bounds, now, end).reshape(self.sites, -1, 2)
            self._weights[..., :-1] = np.maximum(ends, 0).transpose(2, 0, 1)
        self._ranges = self._find_ranges(now)

    def touched(self, now: float) -> Iterable[int]:
        before, self._ranges = self._ranges, self._find_ranges(now)
        return {*super().touched(now), *np.flatnonzero((before != self._ranges).any(axis=1)).tolist()}

    def inputs(self, site: int, now: float) -> list[float]:
        return [*self.values[site], now, now, *self._contacts(self.scale(now), now)[site].tolist()]

    def window_inputs(self, site: int, now: float, end: float) -> list[float]:
        return [*self.values[site], now, end, *self._ranges[site].tolist()]

    def met(self, site: int, term: int, now: float) -> Person | None:
        scale, weights, column = self.scale(now), self._weights_at(now), self.program.contacts.index(term)
        exposure, presence = self._matrices(scale)
        meeting = self._follow(exposure, site, self._shares(scale, weights)[:, column])
        home = None if meeting is None else self._follow(presence, meeting, (self._held * weights)[:, column])
        return None if home is None else super().met(home, self.program.contacted[column], now)

    def _follow(self, matrix: Any, node: int, amounts: Array) -> int | None:
        """A node chosen by its amount times its weight in one row of the matrix."""
        if isinstance(matrix, np.ndarray):
            return self.pick((matrix[node] * amounts).tolist())
        row = slice(*matrix.indptr[node : node + 2])
        chosen = self.pick((matrix.data[row] * amounts[matrix.indices[row]]).tolist())
        return None if chosen is None else int(matrix.indices[row][chosen])
