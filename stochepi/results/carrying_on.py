"""`initial=result`: the earlier runs' inputs and state, put in the terms of the call that carries them on."""

from __future__ import annotations

import operator
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from stochepi import limits
from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, listing, shorten, warn
from stochepi.expressions.parser import parse, plain
from stochepi.model import Model
from stochepi.model.drawn import Drawn
from stochepi.model.fields import number
from stochepi.model.table import as_date, days_since
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.problem import Problem
from stochepi.problem.keywords import Moment, ParametersInput, PopulationInput
from stochepi.problem.problem import Request
from stochepi.problem.recording import SEEDED
from stochepi.problem.state import State
from stochepi.results.contents import Contents
from stochepi.results.result import Result


def carry_on(given: Request, runs: int | None, whole_people: bool) -> tuple[Request, int | None]:
    """The request and its number of runs, with any result in `initial` replaced by what it passes on."""
    if not isinstance(given.initial, Result) or not isinstance(given.model, Model):
        return given, runs
    contents = given.initial._contents
    if contents.state is None:
        raise StochepiError(f"This result cannot be carried on. {_why_no_state(contents)}")
    earlier = len(contents.state)
    if whole_people and contents.method == "ode":
        raise StochepiError(
            "Stochastic runs need whole people, so they cannot carry the ODE on. Give its last amounts, "
            "rounded, as initial, and its last time as start."
        )
    if not whole_people and earlier > 1:
        raise StochepiError(
            f"The ODE starts from one state, and this result has {earlier:,} runs. "
            "Carry them on with a stochastic method, or give a solution or a single run."
        )
    if runs is not None and runs > earlier > 1:
        raise StochepiError(
            f"The earlier result has {earlier:,} runs, so {runs:,} would share pasts and not be "
            "independent. Ask for no more, or call again with another seed."
        )
    past = _Past(contents, contents.state.take(slice(runs)), given.model)
    carried = given._replace(
        population=past.population(given.population),
        parameters=past.parameters(given.parameters),
        initial=past.state(given.parameters),
        start=past.start(given.start),
    )
    return carried, earlier if runs is None and earlier > 1 else runs


@dataclass(frozen=True)
class _Past:
    """An earlier result and the model that carries it on. Each method settles one keyword of the new call."""

    contents: Contents
    ended: State
    model: Model

    @property
    def draws(self) -> dict[str, FloatArray]:
        return {name: drawn[: len(self.ended)] for name, drawn in self.contents.draws.items()}

    def population(self, given: PopulationInput | None) -> PopulationInput | None:
        """The same people, though their links may change."""
        earlier = self.contents.problem.population
        if given is None:
            return earlier
        if isinstance(earlier, Metapopulation | ContactNetwork):
            is_same = isinstance(given, type(earlier)) and given.labels == earlier.labels
        else:
            is_same = not isinstance(given, Metapopulation | ContactNetwork)
        sizes = given.sizes if isinstance(given, Metapopulation) else given
        if not is_same or not (isinstance(given, ContactNetwork) or np.all(self.ended.sizes == sizes)):
            raise StochepiError(
                "The population is not that of the earlier result. Its links may change, but not its kind, "
                "its nodes, their order or their sizes. Leave population out to keep it."
            )
        return given

    def start(self, given: Moment) -> Moment:
        """The date of t = 0 if there is one, since the state has the time."""
        problem, origin = self.contents.problem, self.contents.problem.origin
        date = as_date(given)
        time = (
            number(given, "start") if date is None else None if origin is None else days_since(origin, date)
        )
        if time not in (0, problem.start, self.ended.time):
            raise StochepiError(
                f"The runs carry on from t = {self.ended.time:g}, where they ended, and not from "
                f"{shorten(given)}. Leave start out."
            )
        if origin is not None and self.model.start_date not in (None, origin):
            raise StochepiError(
                f"The model's start_date is not that of the earlier result, {origin:%Y-%m-%d}."
            )
        return self.ended.time if origin is None else origin

    def parameters(self, given: ParametersInput | None) -> ParametersInput | None:
        """The earlier call's, with each run's own draws, apart from those that are given anew."""
        if not isinstance(given, Mapping | None):
            return given
        problem, draws = self.contents.problem, self.draws
        kept = {
            name: self._with_draws(draws.get(name, value), draws)
            for name, value in problem.overrides.items()
            if name not in _names(given) and self._is_unchanged(name)
        }
        return {**kept, **(given or {})}

    def _with_draws(self, value: object, draws: Mapping[str, FloatArray]) -> object:
        if isinstance(value, dict):
            return {node: self._with_draws(entry, draws) for node, entry in value.items()}
        if len(self.ended) == 1 and isinstance(value, Drawn | np.ndarray):
            return float((draws[value.name] if isinstance(value, Drawn) else value)[0])
        return replace(value, values=draws[value.name]) if isinstance(value, Drawn) else value

    def _is_unchanged(self, name: str) -> bool:
        declared = self.model.parameters
        return name in declared and declared[name] == self.contents.problem.model.parameters[name]

    def state(self, parameters: ParametersInput | None) -> State:
        """By the new model's compartments and events, and without the parameters that are given anew."""
        earlier, model, state = self.contents.problem, self.model, self.ended
        _check_compartments(earlier, model)
        if state.stopped.any() and not any(event.get("stop") for event in model.events):
            warn(f"An event had stopped {state.stopped.sum():,} of the earlier runs. They stay stopped.")
        added = [name for name in model.initial if name not in earlier.model.initial]
        added += [name for name in model.transitions if name not in earlier.model.transitions]
        counts = {name: x for name, x in state.counts.items() if name in [*model.initial, *model.transitions]}
        counts |= dict.fromkeys(added, 0 * state.sizes)
        people = state.people
        if people is not None and earlier.model.compartments != model.compartments:
            renumbered = [*map(model.compartments.index, earlier.model.compartments), -1]
            people = np.array(renumbered, np.int16)[people]
        # Cases that events brought are known only if the final size was measured.
        may_seed = any(event.changes_counts for event in earlier.structure.events)
        seeded = state.parameters[SEEDED][:, : earlier.nodes] if SEEDED in state.parameters else None
        cases = state.first_cases + (seeded if seeded is not None else np.nan if may_seed else 0.0)
        state = replace(state, counts=counts, people=people, first_cases=cases)
        state = replace(state, parameters=self._set_by_events(parameters))
        return state.with_events(_match_events(earlier.model, model, state.events))

    def _set_by_events(self, given: ParametersInput | None) -> dict[str, FloatArray]:
        earlier, anew = self.contents.problem, _names(given)
        found = {name: values for name, values in self.ended.parameters.items() if name != SEEDED}
        starting = earlier.values | {name: drawn[:, None] for name, drawn in self.draws.items()}
        changed = [name for name, x in found.items() if (x[:, : earlier.nodes] != starting[name]).any()]
        for name in changed:
            # The same keywords, passed to both calls, are likelier a habit than a wish to undo the event.
            if isinstance(anew.get(name), int | float) and np.all(anew[name] == starting[name]):
                warn(
                    f"An event had changed {name}, and parameters sets it back to {anew[name]}. "
                    "Leave it out to keep what the event set."
                )
        for name in dict.fromkeys([*earlier.overrides, *changed]):
            is_number = isinstance(self.model.parameters.get(name), float)
            if name not in anew and not is_number and not self._is_unchanged(name):
                warn(
                    f"The earlier runs had their own value of {name}, but this model removes or redefines "
                    "it, so that value is not carried on."
                )
        return {
            name: values for name, values in found.items() if name not in anew and self._is_unchanged(name)
        }


def _names(parameters: object) -> dict[object, object]:
    entries = parameters.items() if isinstance(parameters, Mapping) else ()
    return {plain(key) if isinstance(key, str) else key: value for key, value in entries}


def _why_no_state(contents: Contents) -> str:
    population = contents.problem.population
    if contents.sweep:
        return "It is a sweep. Run the shared past with simulate() or solve(), and sweep from that."
    if "keep" in contents.options:
        return 'Only keep="paths" keeps each run. Run it again with that, and with few times if it is large.'
    if "mesa_model" in contents.options:
        return "What your own Mesa classes hold is not kept in a result."
    if isinstance(population, ContactNetwork) and contents.method == "ode":
        return "The ODE on a contact network does not keep each person's state."
    if (
        isinstance(population, ContactNetwork)
        and (contents.runs or 1) * len(population) > limits.CARRIED_PEOPLE
    ):
        return f"People's states are kept only up to {limits.CARRIED_PEOPLE:,} in all runs. Use fewer runs."
    return "Where its runs ended was not kept: an older version saved it, or that was too large for memory."


def _check_compartments(earlier: Problem, model: Model) -> None:
    before = earlier.model
    if lost := [name for name in before.compartments if name not in model.initial]:
        raise StochepiError(
            f"The earlier runs have people in {listing(lost)}, which this model lacks. "
            "Run the past with a model that has the same compartments."
        )
    if filled := [name for name, count in model.initial.items() if name not in before.initial and count != 0]:
        raise StochepiError(
            f"The earlier runs lack {listing(filled)}, so it can only start empty. Give it 0 in the model, "
            "and move people into it with an event."
        )
    was_host, is_host = (set(each.hosts or each.compartments) for each in (before, model))
    if moved := [name for name in before.compartments if (name in was_host) != (name in is_host)]:
        raise StochepiError(f"The two models differ in whether {listing(moved)} is among the hosts.")


def _match_events(earlier: Model, model: Model, flags: NDArray[np.int8]) -> list[int]:
    """For each event, its place among the earlier model's, or -1. Those that are unchanged pair off first."""
    places = [-1] * len(model.events)
    for is_same in (operator.eq, _is_version_of):
        for index, event in enumerate(model.events):
            found = (k for k, old in enumerate(earlier.events) if k not in places and is_same(event, old))
            places[index] = next(found, -1) if places[index] < 0 else places[index]
    for event, place in zip(model.events, places, strict=True):
        if place >= 0 and event != earlier.events[place] and flags[..., place].any():
            warn(
                f"The event {event.get('name', event.get('when'))!r} has changed, but in some of the earlier "
                "runs it has fired, or its condition holds, so it does not fire there afresh. "
                "To make it a new event, give it a new name."
            )
    return places


def _is_version_of(event: Mapping[str, object], old: Mapping[str, object]) -> bool:
    """An event is known by its name, or else by its condition; and one with a table, by any of its parts."""
    if "table" in event or "table" in old:
        shared = (event[key] == old.get(key) for key in ("name", "table", "move", "set") if key in event)
        return "table" in event and "table" in old and any(shared)
    first, second = (
        (each.get("name") or parse(str(each["when"])), each.get("scope", "total"), each.get("nodes"))
        for each in (event, old)
    )
    return first == second
