"""What the master equation returns: the distribution of each recorded name at each output time."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.master.selections import Selection, select
from stochepi.problem import Problem

if TYPE_CHECKING:
    import xarray as xr


class Marginal(NamedTuple):
    values: FloatArray
    probabilities: FloatArray

    @classmethod
    def of(cls, values: FloatArray, mass: FloatArray) -> Marginal:
        distinct, places = np.unique(values, return_inverse=True)
        return cls(distinct, np.bincount(places, mass).astype(float))

    def mean(self) -> float:
        return float(np.average(self.values, weights=self.probabilities))

    def sd(self) -> float:
        if len(self.values) == 1:
            return 0.0
        return float(np.sqrt(np.average((self.values - self.mean()) ** 2, weights=self.probabilities)))


# For each name, over time and then node.
Marginals = Mapping[Selection, Sequence[Sequence[Marginal]]]


class Distributions:
    """Exact marginal distributions over time.

    `error` is, at each of `times`, the probability that truncation has lost: no probability here is off by
    more. `states` is the largest number of states that was in use. With strata, the labels that a name leaves
    out are summed.
    """

    def __init__(
        self,
        problem: Problem,
        error: FloatArray,
        states: int,
        marginals: Marginals,
        labels: Sequence[Hashable] | None = None,
        totals: Marginals | None = None,
    ) -> None:
        self._problem, self.times, self.error, self.states = problem, problem.times, error, states
        self._marginals, self._labels, self._totals = marginals, labels, totals

    def mean(self, name: str) -> xr.DataArray:
        """The exact mean.

        Parameters:
            name: A compartment, output or transition that was recorded, such as "I" or "I[old]".

        Returns:
            An array over (time[, node]).

        Examples:
            >>> mean = se.master_equation(se.load("sir"), population=20, until=2).mean("I")
        """
        return self._label(name, [[one.mean() for one in nodes] for nodes in self._find(name)])

    def sd(self, name: str) -> xr.DataArray:
        """The exact standard deviation.

        Parameters:
            name: A compartment, output or transition that was recorded, such as "I" or "I[old]".

        Returns:
            An array over (time[, node]).

        Examples:
            >>> sd = se.master_equation(se.load("sir"), population=20, until=2).sd("I")
        """
        return self._label(name, [[one.sd() for one in nodes] for nodes in self._find(name)])

    def distribution(self, name: str) -> xr.DataArray:
        """The probability of each value.

        Parameters:
            name: A compartment, output or transition that was recorded, such as "I" or "I[old]".

        Returns:
            An array over (time[, node], value).

        Examples:
            >>> exact = se.master_equation(se.load("sir"), population=20, until=2)
            >>> extinct = exact.distribution("I").sel(value=0)
        """
        marginals = self._find(name)
        values = np.unique(np.concatenate([one.values for nodes in marginals for one in nodes]))
        table = np.zeros((len(marginals), len(marginals[0]), len(values)))
        for time, nodes in enumerate(marginals):
            for node, one in enumerate(nodes):
                table[time, node, np.searchsorted(values, one.values)] = one.probabilities
        return self._label(name, table, value=values)

    def total(self) -> Distributions:
        """The compartments and transitions summed over the nodes of a metapopulation."""
        if self._totals is None:
            return self
        return Distributions(self._problem, self.error, self.states, self._totals)

    def _find(self, name: str) -> Sequence[Sequence[Marginal]]:
        if (chosen := select(self._problem, name)) is None or chosen not in self._marginals:
            raise StochepiError(f"{shorten(name)} was not recorded. {suggestion(name, self._names)}")
        return self._marginals[chosen]

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(chosen.variable for chosen in self._marginals))

    def _label(self, name: str, table: ArrayLike, **more: FloatArray) -> xr.DataArray:
        import xarray as xr

        nodes = np.fromiter(self._labels or [0], object)
        coords = {"time": self.times, "node": nodes, **more}
        array = xr.DataArray(np.asarray(table), coords, list(coords), name)
        return array.isel(node=0, drop=True) if self._labels is None else array

    def __repr__(self) -> str:
        return (
            f"<Distributions of {', '.join(self._names)} at {len(self.times):,} times; "
            f"{self.states:,} states, error {self.error[-1]:.1e}>"
        )
