"""The immune share, or the value of a parameter, at which R0 is 1 or another number: by Brent's method."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from scipy.optimize import brentq

from deterministic.system import Mask, Undefined
from stochepi.analysis.snapshot import Snapshot
from stochepi.analysis.varying import INVALID, Setting, freed, meanings, moved, setting, value_of
from stochepi.errors import listing, warn
from stochepi.expressions.tree import leaves
from stochepi.model.strata import split_labels

_DOUBLINGS = 40


class Goal(NamedTuple):
    """The R0 to reach, for the rows of one strain or those in circulation, and where to search."""

    r0: float
    rows: Mask | None
    between: tuple[float, float] | None


def immune_threshold(snapshot: Snapshot) -> float:
    def excess(share: float) -> float:
        return snapshot.invasion_at(snapshot.uninfected, share).reproduction_number - 1

    if excess(0) <= 0:
        return 0.0
    # A rate such as I / (I + S) is not linear in I once nobody at all is susceptible.
    everyone = 1 - 1e-12
    if excess(everyone) >= 0:
        raise Undefined("R0 stays above 1 even when everyone is immune.")
    return float(brentq(excess, 0, everyone, xtol=1e-13))


def threshold(original: Snapshot, name: str, between: tuple[float, float] | None) -> float:
    """A rate of vaccination, say, moves R0 at rest but not R0 at the start."""
    snapshot, goal = freed(original, name), Goal(1, None, between)
    try:
        return _solved(snapshot, name, goal)
    except Undefined as error:
        if snapshot.basis == "rest" or original.given_basis:
            raise
        failure = error
    try:
        found = _solved(snapshot.taken_at("rest"), name, goal)
    except Undefined:
        raise failure from None
    warn(f'No value of {name} makes R0 1 at the start, so this is for R0 at rest. Pass at="rest".')
    return found


def value_for(original: Snapshot, name: str, goal: Goal) -> Setting:
    _check_constant(original, name)
    snapshot = freed(original, name)
    reached = moved(snapshot, name, found := _solved(snapshot, name, goal))
    if abs(_r0(reached, goal) - goal.r0) > 1e-6 * goal.r0:
        raise Undefined(f"R0 jumps past {goal.r0:g} at {name} = {found:.6g}. Choose another parameter.")
    if not original.given_basis:
        _check_state(reached, goal)
    return setting(reached.problem, name)


def _check_constant(snapshot: Snapshot, name: str) -> None:
    """A number in place of a schedule would put an end to the schedule."""
    structure = snapshot.problem.structure
    formulas = meanings(structure, name)
    used = [
        other for other in leaves(formulas, "parameter") if split_labels(other)[0] != split_labels(name)[0]
    ]
    if any("time" in formula.kinds for formula in formulas) or set(used) & set(structure.settable):
        declared = {split_labels(other)[0] for other in used}
        others = [other for other in structure.model.parameters if other in declared]
        remedy = f"Choose one that it uses: {listing(others)}" if others else "Multiply it by a new parameter"
        raise Undefined(f"{name} changes over time, which one value for it would undo. {remedy}.")


def _check_state(reached: Snapshot, goal: Goal) -> None:
    """Nobody should take R0 after a campaign for R0 before it, or find another R0 than they asked for."""
    other = reached.taken_at("rest" if reached.basis == "start" else "start")
    if reached.basis == "start" and reached.taken_at(None).basis == "start":
        return
    with suppress(Undefined):
        if abs((r0 := _r0(other, goal)) - goal.r0) > 1e-3 * goal.r0:
            states = {"start": "at the start", "rest": "at rest"}
            warn(
                f"This value makes R0 {goal.r0:g} {states[reached.basis]}, but {r0:.4g} "
                f'{states[other.basis]}. Say which you mean with at="start" or at="rest" (--at).'
            )


def _r0(snapshot: Snapshot, goal: Goal) -> float:
    return snapshot.invasion_at(snapshot.uninfected, snapshot.immune, goal.rows).reproduction_number


def _solved(snapshot: Snapshot, name: str, goal: Goal) -> float:
    @cache
    def r0(value: float) -> float:
        return _r0(moved(snapshot, name, value), goal)

    present, between = value_of(snapshot, name), goal.between
    if between is None:
        # R0 is most often in proportion to the parameter.
        if r0(present):
            with suppress(*INVALID):
                if abs(r0(scaled := present * goal.r0 / r0(present)) - goal.r0) < 1e-12 * goal.r0:
                    return scaled
        between = _bracket(r0, goal.r0, present, name)
    elif (r0(between[0]) - goal.r0) * (r0(between[1]) - goal.r0) > 0:
        raise Undefined(
            f"R0 is {r0(between[0]):.6g} at {name} = {between[0]:g} and {r0(between[1]):.6g} at "
            f"{between[1]:g}, both on one side of {goal.r0:g}. Widen between."
        )
    return float(brentq(lambda x: r0(x) - goal.r0, *between, xtol=1e-15 * max(map(abs, between)), rtol=1e-13))


def _bracket(r0: Callable[[float], float], wanted: float, value: float, name: str) -> tuple[float, float]:
    """Search outwards both ways, closing in on any value beyond which the rates are invalid."""
    reached: dict[int, float] = {1: value, -1: value}
    invalid: dict[int, float] = {}
    seen = [r0(value)]
    for doubling in range(_DOUBLINGS):
        for direction, last in reached.items():
            if direction in invalid:
                trial = (last + invalid[direction]) / 2
            elif value:
                trial = value * 2.0 ** (direction * (doubling + 1))
            else:
                trial = direction * 1e-3 * 2.0**doubling
            try:
                seen.append(r0(trial))
            except INVALID:
                invalid[direction] = trial
                continue
            if (seen[-1] - wanted) * (seen[0] - wanted) <= 0:
                return min(last, trial), max(last, trial)
            reached[direction] = trial
    low, high = sorted(reached.values())
    raise Undefined(
        f"R0 stays between {min(seen):.4g} and {max(seen):.4g} as {name} goes from {low:.3g} to "
        f"{high:.3g}. Choose another parameter, or a range with between."
    )
