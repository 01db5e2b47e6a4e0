"""The population as it would go on with nobody infected: vaccination, waning, births and campaigns."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from deterministic.stepper import Step
from deterministic.system import Array, Undefined
from deterministic.trajectory import Trajectory
from stochepi.analysis.roles import Roles
from stochepi.expressions import schedules
from stochepi.expressions.tree import COMPARISONS, EPOCH, TIME, ZERO, Expr, apply, const, substitute, walk
from stochepi.meanfield.field import MeanField
from stochepi.meanfield.integrator import Integrator
from stochepi.model.events import Event
from stochepi.problem import Problem, Structure

_RTOL = 1e-8
_MOST_STEPS = 20_000
# Each stretch of the way to rest is this many times as long as all before it.
_GROWTH = 8
# An event that fired: its index, its node or -1, and the time.
Firing = tuple[int, int, float]


def is_timed(event: Event) -> bool:
    return "state" not in event.when.kinds


def _variant(original: Structure, **parts: object) -> Structure:
    # `copy` would return the model's own structure, and what is cached must be derived anew.
    structure = object.__new__(Structure)
    for name, part in (vars(original) | parts).items():
        if not name.startswith("_") and not isinstance(getattr(Structure, name, None), cached_property):
            setattr(structure, name, part)
    return structure


def _integrator(original: Problem, variant: Problem, state: Array | None = None) -> Integrator:
    """For a variant of a problem that has the same people at the start."""
    vars(variant)["ode_start"] = original.ode_start
    integrator = Integrator(variant, _RTOL)
    if state is not None:
        integrator.resume(state)
    return integrator


def _rates(roles: Roles) -> list[Expr]:
    """Cases that an event brings stay as they are, and have no effect."""
    rates, count = roles.structure.rates, len(roles.change)
    involved = np.asarray(roles.change[:, roles.is_infected].any(axis=1))
    own = zip(roles.without_cases(rates[:count]), involved, strict=True)
    return [ZERO if is_involved else rate for rate, is_involved in own] + rates[count:]


def has_flows(roles: Roles) -> bool:
    return any(rate is not ZERO for rate in _rates(roles))


def has_thresholds(roles: Roles) -> bool:
    """Whether a flow among the uninfected switches on the state, as doses do when the stock runs out."""
    return any(node.op in COMPARISONS and "state" in node.kinds for node in walk(_rates(roles)))


def state_at(problem: Problem, roles: Roles, state: Array, time: float, triggered: Iterable[Firing]) -> Array:
    """From `state` at the start. Events that the epidemic sets off fire when they did in the epidemic."""
    structure = problem.structure
    events = [replace(event, stop=False) for event in structure.events if is_timed(event)]
    switches = list(structure.switches)
    for index, node, moment in triggered:
        event = structure.events[index]
        (when,), marks = schedules.freeze([apply("le", const(moment), TIME)])
        nodes = event.nodes if node < 0 or problem.labels is None else (problem.labels[node],)
        events.append(replace(event, when=when, nodes=nodes, stop=False, fire_at_start=True))
        switches += marks
    variant = _variant(structure, rates=_rates(roles), events=events, switches=switches)
    integrator = _integrator(problem, replace(problem, structure=variant, times=np.array([time])), state)
    for batch in integrator.batches():
        state = batch[-1].last
    return np.maximum(state, 0)


def fired(integrator: Integrator) -> list[Firing]:
    return [entry[1:] for entry in integrator.events.log] if integrator.events else []


def firings(problem: Problem, events: list[Event], end: float) -> list[Firing]:
    """When some timed events fire, up to `end`."""
    idle = [replace(event, parameters={}, compartments={}, moves=(), stop=False) for event in events]
    variant = _variant(problem.structure, rates=[ZERO] * len(problem.structure.rates), events=idle)
    integrator = _integrator(problem, replace(problem, structure=variant, times=np.array([end])))
    for _ in integrator.batches():
        pass
    return fired(integrator)


class Relaxation:
    """The way from a state to rest, under the rates of one moment. Its own time starts at 0."""

    def __init__(self, field: MeanField, roles: Roles, time: float, state: Array, pace: float) -> None:
        """`pace` is a rate typical of the model, which sets the first times to look at."""
        problem, moment = field.problem, dict.fromkeys((TIME, EPOCH), const(time))
        scale, *rates = substitute([problem.structure.scale, *_rates(roles)], moment)
        terms = {
            term: (row, substitute([weight], moment)[0])
            for term, (row, weight) in problem.structure.contact_terms.items()
        }
        values = {leaf.value: value for leaf, value in field.values.items() if leaf.op == "parameter"}
        formulas = problem.structure.mixing.formulas
        mixing = problem.structure.mixing.rewritten(
            dict(zip(formulas, substitute(formulas, moment), strict=True))
        )
        variant = _variant(
            problem.structure,
            rates=rates,
            scale=scale,
            contact_terms=terms,
            mixing=mixing,
            events=[],
            switches=[],
        )
        self._original, self._problem = problem, replace(problem, structure=variant, values=values)
        self._steps: list[Step] = []
        self._state, self._end, self.unit = state, 0.0, 1 / pace

    def until(self, time: float) -> Trajectory:
        while self._end < time or not self._steps:
            end = max(_GROWTH * self._end, _GROWTH**2 * self.unit)
            problem = replace(self._problem, start=self._end, times=np.array([end]))
            most = len(self._steps) + _MOST_STEPS
            for batch in _integrator(self._original, problem, self._state).batches():
                self._steps += batch
                if len(self._steps) > most:
                    raise Undefined(f"The uninfected cannot be followed beyond t = {batch[-1].end:.3g}.")
            self._state, self._end = np.maximum(self._steps[-1].last, 0), end
        return Trajectory(self._steps)

    def at(self, time: float) -> Array:
        return np.maximum(self.until(time).at(np.array([time]))[:, 0], 0)

    def times(self) -> Iterator[float]:
        """From 0, ever further apart, to where any flow that matters has ended."""
        yield 0.0
        yield from (self.unit * np.geomspace(0.05, 1e7, 80)).tolist()
