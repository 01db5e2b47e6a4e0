"""How R0 and the solution respond to parameters: finite differences, and thresholds by Brent's method."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from deterministic.system import Array, Undefined
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import StochepiError, shorten, suggestion, warn
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.parser import plain
from stochepi.expressions.tree import TIME
from stochepi.meanfield.solving import sample
from stochepi.problem import Problem, Structure

_INVALID = (StochepiError, Undefined)
_DOUBLINGS = 40


def chosen_parameters(problem: Problem, names: str | Iterable[str] | None) -> list[str]:
    """By default, those that are numbers rather than expressions or tables."""
    if names is None:
        return [name for name in problem.model.parameters if name in problem.structure.free]
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in given:
        if not isinstance(name, str) or plain(name) not in problem.model.parameters:
            raise StochepiError(
                f"Unknown parameter {shorten(name)}. {suggestion(name, problem.model.parameters)}"
            )
    return list(map(plain, given))


def freed(snapshot: Snapshot, *names: str) -> Snapshot:
    """The same snapshot, with parameters that are defined by others made numbers of their own."""
    problem, structure = snapshot.problem, snapshot.problem.structure
    derived = [name for name in names if name not in structure.free]
    if not derived:
        return snapshot
    meanings = [structure.resolution.meanings[name] for name in derived]
    found = Evaluator(meanings, problem.tables)(snapshot.field_then.values | {TIME: snapshot.time})
    values = {name: x if np.ndim(x) else float(x) for name, x in zip(derived, found, strict=True)}
    definitions = dict(structure.shape.definitions) | dict.fromkeys(derived, 0.0)
    structure = Structure.of(problem.model, structure.shape._replace(definitions=tuple(definitions.items())))
    problem = replace(problem, structure=structure, values=problem.values | values)
    return snapshot.with_problem(problem)


def value_of(snapshot: Snapshot, name: str) -> float:
    """A parameter that differs by node is represented by its mean, and moved in proportion everywhere."""
    return float(np.mean(snapshot.problem.values[name]))


def _moved(snapshot: Snapshot, name: str, value: float) -> Snapshot:
    problem, mean = snapshot.problem, value_of(snapshot, name)
    given = problem.values[name]
    moved = given * (value / mean) if np.ndim(given) and mean else value
    problem = replace(problem, values=problem.values | {name: moved})
    problem.check_requirements(problem.bindings())
    return snapshot.with_problem(problem)


def _r0_with(snapshot: Snapshot, name: str, value: float) -> float:
    return _moved(snapshot, name, value).invasion.reproduction_number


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
        except _INVALID as error:
            failure = error
    raise failure


def r0_slope(snapshot: Snapshot, name: str) -> float:
    value = value_of(snapshot, name)
    slope = float(_slope(partial(_r0_with, snapshot, name), value, 1e-5))
    # Below this the difference is rounding error.
    return slope if abs(slope * (value or 0.1)) > 1e-9 * snapshot.invasion.reproduction_number else 0.0


def trajectory_slope(snapshot: Snapshot, name: str) -> Array:
    """Differences of whole solutions also capture a parameter that moves a breakpoint or an event."""
    if "time" in snapshot.problem.structure.resolution.meanings[name].kinds:
        raise Undefined(f"{name} changes over time, so it has no one value. Choose a parameter that it uses.")
    snapshot = freed(snapshot, name)

    def solution(value: float) -> Array:
        moved = _moved(snapshot, name, value)
        return sample(moved.integrator(moved.problem, 1e-9))[0]

    return _slope(solution, value_of(snapshot, name), 2e-5)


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
    snapshot = freed(original, name)
    try:
        return _threshold(snapshot, name, between)
    except Undefined as error:
        if snapshot.basis == "rest" or original.given_basis:
            raise
        failure = error
    at_rest = Snapshot(snapshot.problem, snapshot.given_time, snapshot.immune, "rest")
    try:
        found = _threshold(at_rest, name, between)
    except Undefined:
        raise failure from None
    warn(f'No value of {name} makes R0 1 at the start, so this is for R0 at rest. Pass at="rest".')
    return found


def _threshold(snapshot: Snapshot, name: str, between: tuple[float, float] | None) -> float:
    def excess(value: float) -> float:
        return _r0_with(snapshot, name, value) - 1

    if between is None:
        between = _bracket(excess, value_of(snapshot, name), name)
    elif (ends := [excess(end) for end in between])[0] * ends[1] > 0:
        raise Undefined(
            f"R0 is {ends[0] + 1:.6g} at {name} = {between[0]:g} and {ends[1] + 1:.6g} at {between[1]:g}, "
            "both on one side of 1. Widen between."
        )
    return float(brentq(excess, *between, xtol=1e-15 * max(map(abs, between)), rtol=1e-13))


def _bracket(excess: Callable[[float], float], value: float, name: str) -> tuple[float, float]:
    """Search outwards both ways, closing in on any value beyond which the rates are invalid."""
    first = excess(value)
    reached: dict[int, float] = {1: value, -1: value}
    invalid: dict[int, float] = {}
    seen = [first]
    for doubling in range(_DOUBLINGS):
        for direction, last in reached.items():
            if direction in invalid:
                trial = (last + invalid[direction]) / 2
            elif value:
                trial = value * 2.0 ** (direction * (doubling + 1))
            else:
                trial = direction * 1e-3 * 2.0**doubling
            try:
                seen.append(excess(trial))
            except _INVALID:
                invalid[direction] = trial
                continue
            if seen[-1] * first <= 0:
                return min(last, trial), max(last, trial)
            reached[direction] = trial
    low, high = sorted(reached.values())
    raise Undefined(
        f"R0 stays between {min(seen) + 1:.4g} and {max(seen) + 1:.4g} as {name} goes from {low:.3g} to "
        f"{high:.3g}. Choose another parameter, or a range with between."
    )
