"""The time spent infected, which has a phase-type distribution."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from deterministic.invasion import Invasion
from deterministic.system import Array, Mask
from stochepi.analysis.cells import Cells
from stochepi.errors import StochepiError, shorten


class InfectedPeriod:
    """The time from a typical case's infection until it leaves the infected compartments."""

    def __init__(self, invasion: Invasion, cells: Cells, rows: Mask) -> None:
        """`rows` are the infected hosts that the invasion follows."""
        self._invasion, self._cells, self._rows = invasion, cells, rows
        self.mean, self.sd = invasion.period_moments

    def _chances(self, age: ArrayLike) -> Array:
        """Over (*age, infected variable)."""
        ages = np.asarray(age)
        if ages.dtype.kind not in "iuf" or not (np.isfinite(ages) & (ages >= 0)).all():
            raise StochepiError(f"An age of infection is a finite number, 0 or more, not {shorten(age)}.")
        return self._invasion.occupancy(ages.ravel() * 1.0).reshape(*ages.shape, len(self._invasion.infected))

    def survival(self, age: ArrayLike) -> float | Array:
        """The chance of still being infected.

        Parameters:
            age: The time since infection, or several such times.

        Returns:
            A number, or an array to match.

        Examples:
            >>> chances = se.analyze(se.load("sir")).infected_period.survival([1, 7])
        """
        survival: Array = self._chances(age).sum(axis=-1)
        return survival

    def density(self, age: ArrayLike) -> float | Array:
        """The probability density of the period's length.

        Parameters:
            age: The time since infection, or several such times.

        Returns:
            A number, or an array to match.

        Examples:
            >>> densities = se.analyze(se.load("sir")).infected_period.density([1, 7])
        """
        density: Array = self._chances(age) @ (self._invasion.losses.T @ self._invasion.hosts)
        return density

    def occupancy(self, age: ArrayLike) -> dict[str, float | Array]:
        """The chance of being in each infected compartment.

        Parameters:
            age: The time since infection, or several such times.

        Returns:
            For each compartment, a number or an array to match.

        Examples:
            >>> latent = se.analyze(se.load("seir")).infected_period.occupancy(3)["E"]
        """
        parts = np.split(self._chances(age)[..., self._invasion.hosts > 0], self._rows.sum(), axis=-1)
        return dict(self._cells.totals(np.sum(parts, axis=-1), self._rows))

    def __repr__(self) -> str:
        return f"<Time spent infected: mean {self.mean:.6g}, sd {self.sd:.6g}>"
