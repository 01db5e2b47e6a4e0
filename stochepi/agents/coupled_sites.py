"""Nodes whose people meet those of other nodes, by contact or by commuting."""

from __future__ import annotations

from collections.abc import Iterable
from functools import lru_cache
from random import Random
from typing import TYPE_CHECKING

import numpy as np

from stochepi.agents.prepared import PreparedProblem
from stochepi.agents.sites import Member, Sites
from stochepi.arrays import FloatArray
from stochepi.expressions.scalar import ScalarFunction
from stochepi.problem import faults

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class CoupledSites(Sites):
    def __init__(self, prepared: PreparedProblem, values: list[list[float]], random: Random) -> None:
        super().__init__(prepared, values, random)
        self._matrices = lru_cache(4)(lambda scale: [matrix.at(scale) for matrix in prepared.mixing])
        self._columns: dict[int, list[int]] = {}
        self._terms, by_density = len(prepared.contacts), prepared.problem.model.incidence == "density"
        counted = [[term.compartment] for term in prepared.contacted]
        for column, compartments in enumerate(
            counted + [[*x.hosts] for x in prepared.groups if not by_density]
        ):
            for compartment in compartments:
                self._columns.setdefault(compartment, []).append(column)
        self._divisors = [self._terms + prepared.groups.index(term.group) for term in prepared.contacted]
        # Over (node, contact), and then the size of each group by which contact() divides.
        self._residents = np.array([[0.0] * self._terms + prepared.group_sizes(node) for node in values])
        self._latest: tuple[tuple[float, float], FloatArray] | None = None
        self._scales = (1.0, 1.0)
        self._ranges = np.empty(0)
        # Beside `_residents`: the least and the most that each person counts for in the window.
        self._weights = np.ones((2, *self._residents.shape))

    def _change_count(self, place: int, compartment: int, change: int) -> None:
        super()._change_count(place, compartment, change)
        for column in self._columns.get(compartment, ()):
            self._residents[place, column] += change
        self._latest = None

    def set_parameter(self, name: str, value: float, nodes: Iterable[int]) -> None:
        super().set_parameter(name, value, nodes)
        self._latest = None

    def _weights_at(self, now: float) -> FloatArray:
        prepared = self.prepared
        if not prepared.is_weighted:
            return np.asarray(self._weights[0])
        weights = np.array(
            [prepared.weights(x, now, now) + [1.0] * len(prepared.groups) for x in self.values]
        )
        for node, column in np.argwhere(~((weights >= 0) & (weights < np.inf)))[:1]:
            compartment = prepared.contacted[column].compartment
            raise faults.invalid_weight(prepared.problem, compartment, weights[node, column], now, node)
        return weights

    def _shares(self, scale: float, weights: FloatArray) -> FloatArray:
        """Of those present in each node, the share in each term."""
        present = self._matrices(scale)[1] @ (self._residents * weights)
        sizes = present[:, self._divisors]
        return np.asarray(present[:, : self._terms] / np.where(sizes > 0, sizes, np.inf))

    def _contacts(self, scale: float, now: float) -> FloatArray:
        key = scale, now * self.prepared.is_weighted
        if self._latest is None or self._latest[0] != key:
            shares = self._shares(scale, self._weights_at(now))
            self._latest = key, np.maximum(self._matrices(scale)[0] @ shares, 0)
        return self._latest[1]

    def _find_ranges(self, now: float) -> FloatArray:
        """contact() in each node or, if it moves with t, its lows and highs over the window."""
        if not self.prepared.contacts_move:
            return self._contacts(self._scales[0], now)
        # Each weight is linear in the scale and each share is monotone, so their extremes lie at the ends.
        one, other = (self._matrices(scale)[0] for scale in self._scales)
        middle, radius = (one + other) / 2, abs(one - other) / 2
        least, most = ([self._shares(scale, weights) for scale in self._scales] for weights in self._weights)
        lows, highs = (middle - radius) @ np.minimum(*least), (middle + radius) @ np.maximum(*most)
        return np.asarray(np.hstack([lows, highs]).clip(min=0))

    def begin_window(self, now: float, end: float) -> None:
        super().begin_window(now, end)
        prepared = self.prepared
        low, high = prepared.scale_bounds(self.values[0], now, end)
        largest = min(prepared.largest_scale, 1e150)
        self._scales = (low if low > 0 else 0.0, high if high < largest else largest)
        if prepared.is_weighted:
            self._weights_at(now)  # refuses one that is invalid
            ends = np.array([prepared.weight_bounds(values, now, end) for values in self.values])
            self._weights[..., : self._terms] = (
                np.maximum(ends, 0).reshape(self.count, -1, 2).transpose(2, 0, 1)
            )
        self._ranges = self._find_ranges(now)

    def touched(self, now: float) -> Iterable[int]:
        before, self._ranges = self._ranges, self._find_ranges(now)
        return {*super().touched(now), *np.flatnonzero((before != self._ranges).any(axis=1)).tolist()}

    def evaluate(self, function: ScalarFunction, site: int, now: float) -> list[float]:
        return function(self.values[site], now, now, self._contacts(self.scale(now), now)[site].tolist())

    def bound(self, function: ScalarFunction, site: int, now: float, end: float) -> list[float]:
        return function(self.values[site], now, end, self._ranges[site].tolist())

    def met(self, site: int, term: int, now: float) -> Member | None:
        scale, weights, column = self.scale(now), self._weights_at(now), self.prepared.contacts.index(term)
        exposure, presence = self._matrices(scale)
        meeting = self._follow(exposure, site, self._shares(scale, weights)[:, column])
        counted = self._residents[:, column] * weights[:, column]
        home = None if meeting is None else self._follow(presence, meeting, counted)
        return None if home is None else super().met(home, term, now)

    def _follow(self, matrix: FloatArray | csr_array, node: int, amounts: FloatArray) -> int | None:
        """A node chosen by its amount times its weight in one row of the matrix."""
        if isinstance(matrix, np.ndarray):
            return self.pick((matrix[node] * amounts).tolist())
        row = slice(*matrix.indptr[node : node + 2])
        chosen = self.pick((matrix.data[row] * amounts[matrix.indices[row]]).tolist())
        return None if chosen is None else int(matrix.indices[row][chosen])
