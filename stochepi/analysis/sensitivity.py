"""How R0 and the solution respond to parameters, by finite differences."""

from collections.abc import Callable

import numpy as np

from deterministic.system import Array, Undefined
from stochepi.analysis.snapshot import Snapshot
from stochepi.analysis.varying import INVALID, freed, meanings, moved, value_of
from stochepi.meanfield.solving import sample


def _slope(function: Callable[[float], float | Array], value: float, share: float) -> Array:
    """By central differences, or from one side where the other would make a rate invalid."""
    step = share * (abs(value) or 0.1)
    stencils = (
        {-1: -1 / 2, 1: 1 / 2},
        {0: -3 / 2, 1: 2, 2: -1 / 2},
        {0: 3 / 2, -1: -2, -2: 1 / 2},
    )
    for stencil in stencils[value == 0 :]:
        try:
            return np.asarray(
                sum(weight * function(value + k * step) for k, weight in stencil.items()) / step
            )
        except INVALID as error:
            failure = error
    raise failure


def r0_slope(snapshot: Snapshot, name: str) -> float:
    """NaN where R0 jumps, as when a later start loses a whole day's doses."""
    value, r0, seen = value_of(snapshot, name), snapshot.invasion.reproduction_number, list[float]()

    def change(x: float) -> float:
        seen.append(moved(snapshot, name, x).invasion.reproduction_number - r0)
        return seen[-1]

    slope = float(_slope(change, value, 1e-5))
    # Below this the difference is rounding error.
    if abs(slope * (value or 0.1)) <= 1e-9 * r0:
        return 0.0
    # Where the two sides disagree, a kink gives the same slope over a shorter step, and a jump does not.
    is_uneven = abs(sum(seen)) > max(0.5 * max(map(abs, seen)), 1e-7 * r0)
    return np.nan if is_uneven and abs(_slope(change, value, 1e-6)) > 5 * abs(slope) else slope


def trajectory_slope(snapshot: Snapshot, name: str) -> Array:
    """Differences of whole solutions also capture a parameter that moves a breakpoint or an event."""
    if any("time" in formula.kinds for formula in meanings(snapshot.problem.structure, name)):
        raise Undefined(f"{name} changes over time, so it has no one value. Choose a parameter that it uses.")
    snapshot = freed(snapshot, name)

    def solution(value: float) -> Array:
        other = moved(snapshot, name, value)
        return sample(other.integrator(other.problem, 1e-9))[0]

    return _slope(solution, value_of(snapshot, name), 2e-5)
