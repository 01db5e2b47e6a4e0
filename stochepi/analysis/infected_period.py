"""The distribution of the time spent infected."""

from __future__ import annotations

from typing import Any

import numpy as np

from deterministic.invasion import Invasion
from deterministic.system import Array
from stochepi.errors import StochepiError, shorten


class InfectedPeriod:
    """The time from a typical case's infection until it leaves the infected compartments.

    The methods take an age of infection, or several, and return a number or an array to match.
    """

    def __init__(self, invasion: Invasion, names: list[str]) -> None:
        """`names` are those of the hosts' infected compartments."""
        self._invasion, self._names = invasion, names
        self.mean, self.sd = invasion.period_moments

    def _chances(self, age: Any) -> Array:
        """Over (*age, infected variable)."""
        ages = np.asarray(age)
        if ages.dtype.kind not in "iuf" or not (np.isfinite(ages) & (ages >= 0)).all():
            raise StochepiError(f"An age of infection is a finite number, 0 or more, not {shorten(age)}.")
        return self._invasion.occupancy(ages.ravel() * 1.0).reshape(*ages.shape, len(self._invasion.infected))

    def survival(self, age: Any) -> Any:
        """The chance of still being infected."""
        return self._chances(age).sum(axis=-1)

    def density(self, age: Any) -> Any:
        """The probability density of the period's length."""
        return self._chances(age) @ (self._invasion.losses.T @ self._invasion.hosts)

    def occupancy(self, age: Any) -> dict[str, Any]:
        """The chance of being in each infected compartment."""
        parts = np.split(self._chances(age)[..., self._invasion.hosts > 0], len(self._names), axis=-1)
        return {name: part.sum(axis=-1) for name, part in zip(self._names, parts, strict=True)}

    def __repr__(self) -> str:
        return f"<Time spent infected: mean {self.mean:.6g}, sd {self.sd:.6g}>"
