"""Sharing the counts at the start among the labels.

Arrays run over (run, node), and then over strata. For whole people, shares are rounded by largest remainders.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError
from stochepi.model.fields import REST
from stochepi.model.strata import Dims, Labels

if TYPE_CHECKING:
    from stochepi.problem.problem import Problem


class Placed(NamedTuple):
    """People in one compartment who have these labels, and are still to be given the others."""

    compartment: str
    labels: Labels
    amount: float | FloatArray


def apportion(amount: FloatArray, weights: FloatArray, whole: bool) -> FloatArray:
    """`amount` in proportion to `weights`, along a new last axis."""
    sums = weights.sum(axis=-1, keepdims=True)
    first = np.arange(weights.shape[-1]) == 0
    exact: FloatArray = amount[..., None] * np.where(sums > 0, weights / np.where(sums > 0, sums, 1), first)
    if not whole:
        return exact
    least = np.floor(exact)
    rank = np.argsort(np.argsort(least - exact, axis=-1, kind="stable"), axis=-1)
    return np.asarray(least + (rank < (amount - least.sum(axis=-1))[..., None]))


class LabelCounts:
    """The counts by label, given those of the declared compartments."""

    def __init__(self, problem: Problem, totals: Mapping[str, FloatArray], whole: bool) -> None:
        self._problem, self._totals, self._whole = problem, totals, whole
        self._strata = problem.model._strata
        self._shape = next(iter(totals.values())).shape

    def amounts(self, entries: Sequence[Placed], sizes: FloatArray) -> FloatArray:
        """Over (run, node, cell)."""
        strata, model = self._strata, self._problem.model
        cells = {name: np.zeros(self._shape + strata.shape(strata.of(name))) for name in self._totals}
        for name, labels, amount in entries:
            if np.any(amount):
                cells[name] += self._shared(amount + np.zeros(self._shape), strata.of(name), labels)
        for name, total in self._totals.items():
            if self._problem.initial[name] == REST:
                hosts = {host: cells[host] for host in model.hosts or model.compartments}
                spare = total - self._flat(cells[name]).sum(axis=-1)
                cells[name] += self._rest(name, spare, sizes, hosts, self._rounding(entries))
            elif not np.allclose(self._flat(cells[name]).sum(axis=-1), total, rtol=1e-12, atol=0):
                # It has taken up what the rounding of shares left over.
                cells[name] = apportion(total, self._flat(cells[name]), self._whole)
        return np.concatenate([self._flat(each) for each in cells.values()], axis=-1)

    def _flat(self, cells: FloatArray) -> FloatArray:
        return cells.reshape(*self._shape, -1)

    def _shares(self, stratum: str, before: int) -> FloatArray:
        """Over (node, `before` strata of length 1, label)."""
        each = self._strata[stratum]
        columns = np.broadcast_arrays(*(self._problem.values[each.share(label)] for label in each.labels))
        return np.stack(columns, axis=-1).reshape(-1, *[1] * before, len(each.labels))

    def _shared(self, amount: FloatArray, dims: Dims, labels: Labels) -> FloatArray:
        for place, stratum in enumerate(dims):
            if stratum in labels:
                amount = amount[..., None] * (np.array(self._strata[stratum].labels) == labels[stratum])
            else:
                amount = apportion(amount, self._shares(stratum, place), self._whole)
        return amount

    def _rounding(self, entries: Sequence[Placed]) -> int:
        """How many people rounding may have added to one label."""
        sized = self._problem.sized_strata
        shared = {name for name, labels, x in entries if np.any(x) and not labels.keys() >= set(sized)}
        return self._whole * len(shared)

    def _rest(
        self, name: str, spare: FloatArray, sizes: FloatArray, hosts: Mapping[str, FloatArray], rounding: int
    ) -> FloatArray:
        """Fill each label up to its size. In a stratum without sizes, the rest have the first label."""
        strata, dims = self._strata, self._strata.of(name)
        sized = tuple(stratum for stratum in dims if stratum in self._problem.sized_strata)
        wanted = self._shared(sizes + np.zeros(self._shape), sized, {})
        room = wanted - sum(self._over(sized, cells, strata.of(host)) for host, cells in hosts.items())
        for run, node, *places in np.argwhere(room < -rounding - 1e-9 * (1 + wanted))[:1]:
            labels = {stratum: strata[stratum].labels[k] for stratum, k in zip(sized, places, strict=True)}
            size, left = wanted[run, node, *places], room[run, node, *places]
            raise StochepiError(
                f"The initial counts of {strata.name('', labels)}{self._problem.where(node)} add up to "
                f"{size - left:.15g}, but its size is {size:.15g}. Lower them, or change the sizes."
            )
        filled = apportion(spare, self._flat(np.maximum(room, 0)), self._whole).reshape(room.shape)
        cells = np.zeros(self._shape + strata.shape(dims))
        cells[:, :, *(slice(None) if stratum in sized else 0 for stratum in dims)] = filled
        return cells

    def _over(self, dims: Dims, cells: FloatArray, own: Dims) -> FloatArray:
        """Counts over the strata `own`, as counts over `dims`. Those that it lacks are shared by size."""
        counts = cells.sum(axis=tuple(2 + k for k, stratum in enumerate(own) if stratum not in dims))
        for place, stratum in enumerate(dims):
            if stratum not in own:
                spread = counts[..., None] * self._shares(stratum, counts.ndim - 2)
                counts = np.moveaxis(spread, -1, 2 + place)
        return np.asarray(counts)
