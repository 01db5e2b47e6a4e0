"""What each compartment and transition is to the infection, read from the transitions alone."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csgraph

from deterministic.system import Array
from stochepi.problem import Structure


class Roles:
    def __init__(self, structure: Structure) -> None:
        self.change = change = structure.change[: len(structure.model.transitions)]
        self.is_infected = infected = np.isin(np.arange(change.shape[1]), structure.infected)
        # For each transition, the number of new cases that it makes.
        self.new_cases = np.maximum(change[:, infected].sum(axis=1), 0)
        self.is_susceptible = (change[self.new_cases > 0] < 0).any(axis=0) & ~infected
        # Over (from, to): whether a transition moves people that way.
        self._moves = (change < 0).T.astype(float) @ (change > 0) > 0
        self._kin = csgraph.connected_components(self._moves, directed=False)[1]

    @property
    def at_risk(self) -> NDArray[np.bool_]:
        """The uninfected compartments whose people can yet be infected."""
        return ~self.is_infected & _reach(self._moves)[:, self.is_infected].any(axis=1)

    def replenishing(self, active: NDArray[np.bool_]) -> list[int]:
        """Among the active transitions, those that keep renewing the susceptible, or need none."""
        change, healthy = self.change * active[:, None], ~self.is_infected
        moves = (change < 0).T.astype(float) @ (change > 0) > 0
        # Those who pass to and fro with the susceptible, as by distancing, are one pool with them.
        circles = csgraph.connected_components(moves & healthy & healthy[:, None], connection="strong")[1]
        added = change[:, np.isin(circles, circles[self.is_susceptible])].sum(axis=1)
        is_birth = ~(change < 0).any(axis=1)
        is_fed = _reach(moves)[self.is_infected | (change[is_birth] > 0).any(axis=0)].any(axis=0)
        is_lasting = ~(change[:, ~is_fed] < 0).any(axis=1)
        renewing = ((added > 0) & is_lasting) | ((self.new_cases > 0) & is_birth & active)
        return [int(row) for row in np.flatnonzero(renewing)]

    def without_infection(self, amounts: Array) -> Array:
        """Amounts over (compartment, place), with the infected put back among the susceptible."""
        healthy = np.where(self.is_infected[:, None], 0.0, amounts)
        for kind in np.unique(self._kin[self.is_susceptible]):
            homes = np.flatnonzero(self.is_susceptible & (self._kin == kind))
            shares = healthy[homes]
            shares[0] += ~shares.any(axis=0)
            healthy[homes] += (
                shares / shares.sum(axis=0) * amounts[self.is_infected & (self._kin == kind)].sum(0)
            )
        return healthy

    def with_infection(self, amounts: Array, share: float, weights: Array) -> Array:
        """A share of the uninfected moved among the infected compartments of their kind, by weight."""
        sick = amounts.copy()
        for kind in np.unique(self._kin[self.is_infected]):
            wards, homes = self.is_infected & (self._kin == kind), ~self.is_infected & (self._kin == kind)
            if weights[wards].any():
                people = amounts[homes].sum(axis=0) if amounts[homes].any() else amounts.sum(axis=0) + 1
                sick[homes] *= 1 - share
                sick[wards] += np.outer(weights[wards] / weights[wards].sum(), share * people)
        return sick

    def havens(self) -> dict[int, int]:
        """For each compartment whose people can be infected and then be immune: where they are immune."""
        reach = _reach(self._moves)
        is_immune = ~self.is_infected & ~self.is_susceptible & self._moves[self.is_infected].any(axis=0)
        found = {}
        for index in np.flatnonzero(~self.is_infected & ~is_immune).tolist():
            ends = np.flatnonzero(is_immune & reach[reach[index] & self.is_infected].any(axis=0))
            if len(ends):
                found[index] = int(ends[0])
        return found


def _reach(moves: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Over (from, to): whether any chain of moves, or none, leads that way."""
    reach: NDArray[np.bool_] = np.isfinite(csgraph.shortest_path(moves * 1.0, unweighted=True))
    return reach
