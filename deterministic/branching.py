"""The chance that infection dies out while it is rare, from the multitype branching process.

Each infected variable is a type. With q the chance that the line of one case of each type dies out, a flow
either replaces a case by those it makes (progression, recovery) or adds them beside it (transmission).
"""

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp

from deterministic import linear_algebra
from deterministic.invasion import Invasion, positive_part, with_trace
from deterministic.system import Array, Slopes, System, Undefined
from deterministic.trajectory import Trajectory

_LEAST = 1e-100


class _Offspring:
    """The backward equation of the branching process."""

    def __init__(self, invasion: Invasion) -> None:
        change = sparse.csr_array(invasion.change.T)
        self.made, used = positive_part(change), positive_part(-change)
        slopes, replaces = invasion.slopes, used.sum(axis=1) > 0
        local = sparse.csr_array(slopes.local)
        own = sparse.diags_array(replaces * 1.0) @ local
        self.replacing = own.multiply(used == 1).T.tocsr()
        stray = (
            abs(own - self.replacing.T).max()
            + abs(linear_algebra.scale_rows((used.sum(axis=1) > 1) * 1.0, own)).max()
        )
        if stray > 1e-30:
            raise Undefined("Some cases remove others, so cases do not act independently.")
        left = None if slopes.left is None else linear_algebra.scale_rows(~replaces * 1.0, slopes.left)
        self.adding = Slopes(local - own, left, slopes.right).transposed()
        self.leaving = self.replacing.sum(axis=1)

    def _all_die(self, chances: Array) -> Array:
        """For each flow, the chance that the lines of all the cases it makes die out."""
        return np.exp(self.made @ np.log(chances))

    def drift(self, chances: Array) -> Array:
        dying = self._all_die(chances)
        drift: Array = self.replacing @ dying + chances * (self.adding.times(dying - 1) - self.leaving)
        return drift

    def jacobian(self, chances: Array) -> Slopes:
        dying = self._all_die(chances)
        slopes = linear_algebra.scale_rows(dying, self.made) @ sparse.diags_array(1 / chances)
        adding = self.adding.after(sparse.diags_array(chances))
        diagonal = sparse.diags_array(self.adding.times(dying - 1) - self.leaving)
        right = None if adding.left is None else adding.right @ slopes
        return Slopes((self.replacing + adding.local) @ slopes + diagonal, adding.left, right)


def extinction_chances(invasion: Invasion) -> Array:
    """For one case of each type, under constant rates. Newton's method rises to the least solution."""
    offspring, chances = _Offspring(invasion), np.full(len(invasion.infected), _LEAST)
    if invasion.reproduction_number <= 1:
        return np.ones_like(chances)
    for _ in range(100):
        step = linear_algebra.solve(offspring.jacobian(chances), -offspring.drift(chances))
        chances = (chances + step).clip(_LEAST, 1)
        if np.abs(step).max() < 1e-11:
            break
    return chances


def _backwards(
    system: System, time: float, approach: Trajectory, invasion: Invasion, end: float, chances: Array
) -> Array:
    """From the chances for a case at `end`, those for a case at the start of `approach`."""
    infected, change = invasion.infected, invasion.change.T

    def drift(moment: float, chances: Array) -> Array:
        state = with_trace(approach.at(np.array([moment]))[:, 0].clip(0), infected)
        chances = chances.clip(1e-12, 1)
        pull = system.rate_slopes(time, state).transposed().times(np.expm1(change @ np.log(chances)))
        return -chances * pull[infected]

    method = "LSODA" if len(chances) <= linear_algebra.DENSE_SIZE else "DOP853"
    solution = solve_ivp(drift, (end, 0.0), chances, method, rtol=1e-8, atol=1e-9)
    if not solution.success:
        raise Undefined("The equation of the branching process could not be solved. Estimate it from runs.")
    found: Array = solution.y[:, -1].clip(_LEAST, 1)
    return found


def extinction_chances_until(
    system: System, time: float, approach: Trajectory, invasion: Invasion, end: float
) -> Array:
    """If the uninfected follow `approach` up to `end`, and then stay as they are in `invasion`."""
    return _backwards(system, time, approach, invasion, end, extinction_chances(invasion))


def chances_of_few(
    system: System, time: float, approach: Trajectory, invasion: Invasion, end: float, many: float
) -> Array:
    """The chance that a line has well under `many` cases at `end`, while the uninfected follow `approach`."""
    _Offspring(invasion)  # It refuses cases that do not act independently.
    return _backwards(system, time, approach, invasion, end, np.full(len(invasion.infected), 1 - 1 / many))


def extinction_chances_before(system: System, time: float, approach: Trajectory, rest: Invasion) -> Array:
    """The chance that it ever dies out, from the start of `approach`, which ends at rest.

    The backward equation soon forgets where it began, so it is begun later until that makes no difference.
    """
    settled = extinction_chances(rest)
    end, horizon = approach.steps[-1].end, 8 / rest.growth_rate
    found: Array = np.full(len(settled), np.inf)
    while True:
        previous, found = found, _backwards(system, time, approach, rest, min(horizon, end), settled)
        if horizon >= end or (np.abs(found - previous).max() < 1e-5 and found.min() < 0.999):
            return found
        horizon *= 2
