"""What follows the solution through time: R(t) and the final size."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deterministic.integration import Step
from deterministic.invasion import Invasion
from deterministic.system import Array, Undefined
from deterministic.trajectory import Trajectory
from stochepi.analysis.setting import Setting
from stochepi.errors import listing
from stochepi.expressions.tree import parameter, walk
from stochepi.meanfield.course import field_of, make_field
from stochepi.meanfield.field import Field
from stochepi.problem import Problem, Structure

_HORIZONS = 8
_MOST_STEPS = 20_000


def recording(problem: Problem, names: Any) -> Problem:
    shape = problem.structure.shape._replace(record=None if names is None else tuple(names))
    return replace(problem, structure=Structure.of(problem.model, shape))


def _reproduction(setting: Setting, held: Field, source: Field, time: float, amounts: Array) -> float:
    """Of a few more cases among the uninfected of the moment, in a population of the moment's size."""
    amounts = np.maximum(amounts[: len(setting.compartments) * held.places], 0)
    changes = {name: source.values[parameter(name)] for name in setting.problem.structure.settable}
    field = held.with_parameters(changes).during(time).holding(amounts)
    return Invasion(field, time, amounts, setting.infected).reproduction_number


def reproduction_along(setting: Setting, problem: Problem) -> Array:
    held, times = make_field(problem, "held"), problem.times
    found = np.empty(len(times))
    for batch in setting.course(problem).batches():
        path = Trajectory(batch)
        # A later batch overwrites the value at the time that two of them share.
        for index in np.flatnonzero((times >= batch[0].start) & (times <= batch[-1].end)):
            moment = times[index : index + 1]
            source = field_of(batch[path.owners(moment)[0]])
            found[index] = _reproduction(setting, held, source, moment[0], path.at(moment)[:, 0])
    return found


def final_size(setting: Setting) -> float:
    """Follow the ODE, for longer and longer, until infection has gone and cannot grow again."""
    roles, problem = setting.roles, setting.problem
    if setting.renewing and setting.invasion.reproduction_number > 1:
        raise Undefined(
            f"The epidemic has no end, since the susceptible are renewed ({listing(setting.renewing)})."
        )
    infections = np.flatnonzero(roles.new_cases)
    counting = recording(problem, [problem.structure.transitions[row] for row in infections])
    weights = np.concatenate([roles.is_infected, np.zeros(len(infections))])
    span, steps = _first_span(problem), 0
    earliest = problem.start + span * bool(setting.is_forced or problem.structure.events)
    for _ in range(_HORIZONS):
        course = setting.course(replace(counting, times=np.array([problem.start + span])))
        # Cases that are there at the start, or that an event brings, come by no transition.
        cases = brought = weights @ course.state.reshape(len(weights), -1).sum(axis=1)
        for batch in course.batches():
            for step in batch:
                first, last = (x.reshape(len(weights), -1).sum(axis=1) for x in (step.first, step.last))
                brought, cases = brought + max(weights @ first - cases, 0), weights @ last
            amounts, counts = np.split(last, [len(roles.is_infected)])
            ever = brought + roles.new_cases[infections] @ counts
            is_spent = not setting.renewing and amounts[roles.at_risk].sum() < 1e-9 * ever
            is_out = not cases or (cases < 1e-9 * ever and _is_over(setting, step))
            if course.stopped_at is not None or (step.end >= earliest and (is_spent or is_out)):
                if not ever:
                    raise Undefined("Nobody is ever infected. Give some cases with initial.")
                return float(ever / problem.amounts.sizes.sum())
            steps += len(batch)
            if steps > _MOST_STEPS:
                raise Undefined(f"Infection has not died out by t = {step.end:.3g}.")
        span *= 4
    raise Undefined(f"Infection has not died out by t = {step.end:.3g}.")


def _first_span(problem: Problem) -> float:
    """Well beyond the model's own horizon, and beyond the last change in a schedule that has a last."""
    span = 2 * max((problem.model.until or 0) - problem.start, 100.0)
    if any(node.op in ("floor", "sin", "cos") for node in walk(problem.structure.switches)):
        return span
    changes = problem.breakpoints(problem.start, problem.start + 1e3 * span, problem.bindings())
    return span + float(changes.max(initial=problem.start)) - problem.start


def _is_over(setting: Setting, step: Step) -> bool:
    return (
        _reproduction(setting, make_field(setting.problem, "held"), field_of(step), step.end, step.last) <= 1
    )
