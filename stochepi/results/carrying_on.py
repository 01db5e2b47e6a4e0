"""`initial=result`: the earlier runs' inputs and state, put in the terms of the call that carries them on."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import cast

import numpy as np

from stochepi import limits
from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, shorten, warn
from stochepi.model import Model
from stochepi.model.drawn import Drawn, drawn_in, is_distribution
from stochepi.model.fields import is_keyed_by_node, number
from stochepi.model.strata import split_labels
from stochepi.model.table import as_date, days_since
from stochepi.populations import ContactNetwork, Metapopulation
from stochepi.problem import Problem
from stochepi.problem.infection import cases_added
from stochepi.problem.keywords import Moment, ParametersInput, PopulationInput
from stochepi.problem.label_keys import by_key, is_covered, overlapping
from stochepi.problem.matching import check_compartments, check_label_sizes, check_strata, match_events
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
    check_strata(contents.problem.model, given.model)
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
        if given is None and self.model.population != self.contents.problem.model.population:
            given = self.model.population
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
                "its nodes, their order or their sizes. Leave population as it was."
            )
        if isinstance(given, Metapopulation | ContactNetwork):
            check_label_sizes(self.contents.problem, given)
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
            if self._is_unchanged(name)
        }
        strata, anew = self.model._strata, self._anew(given)
        drawn = [name for name, value in problem.overrides.items() if name in draws or drawn_in(value)]
        for name, value in anew.items():
            if _has_distribution(value) and overlapping(strata, name, drawn):
                warn(f"{name} is drawn again, midway through each run. Leave it out to keep its draws.")
            anew[name] = over_earlier(problem, self.ended, name, value, kept)
        return {
            name: x for name, x in kept.items() if name in anew or not is_covered(strata, name, anew)
        } | anew

    def _anew(self, given: ParametersInput | None) -> dict[str, object]:
        return by_key(self.model, self.contents.problem.population, "parameters", given)

    def _with_draws(self, value: object, draws: Mapping[str, FloatArray]) -> object:
        if isinstance(value, dict):
            return {node: self._with_draws(entry, draws) for node, entry in value.items()}
        if len(self.ended) == 1 and isinstance(value, Drawn | np.ndarray):
            return float((draws[value.name] if isinstance(value, Drawn) else value)[0])
        return replace(value, values=draws[value.name]) if isinstance(value, Drawn) else value

    def _is_unchanged(self, key: str) -> bool:
        name, declared = split_labels(key)[0], self.model.parameters
        before = self.contents.problem.model
        is_same = name in declared and declared[name] == before.parameters[name]
        return is_same and self.model._by_node.get(name) == before._by_node.get(name)

    def state(self, parameters: ParametersInput | None) -> State:
        """By the new model's compartments and events, and without the parameters that are given anew."""
        earlier, model, state = self.contents.problem, self.model, self.ended
        check_compartments(earlier, model)
        if state.stopped.any() and not any(event.get("stop") for event in model.events):
            warn(f"An event had stopped {state.stopped.sum():,} of the earlier runs. They stay stopped.")
        people, source = state.people, model._resolution
        if people is not None and earlier.model.compartments != model.compartments:
            renumbered = [*map(source.index.__getitem__, earlier.structure.compartments), -1]
            people = np.array(renumbered, np.int16)[people]
        counts = self._counts()
        cases = state.first_cases + self._cases_lost(counts)
        # A transition whose count is not known is left out. NaN keeps the fact while the model lacks it.
        counts = {name: x for name, x in counts.items() if name not in source.transitions or x[0, 0] >= 0}
        state = replace(state, counts=counts, people=people, first_cases=cases)
        state = replace(state, parameters=self._set_by_events(parameters))
        return state.with_events(match_events(earlier, model, state))

    def _counts(self) -> dict[str, FloatArray]:
        """With those of transitions that only earlier models had, in case they come back."""
        earlier, ended, zeros = self.contents.problem, self.ended, 0 * self.ended.sizes
        before, now = earlier.structure.resolution, self.model._resolution
        counts = dict.fromkeys(now.transitions, zeros)
        if earlier.carried is not None:
            runs = np.arange(len(ended)) % len(earlier.carried)
            counts |= {name: count[runs] for name, count in earlier.carried.counts.items()}
        counts |= {**dict.fromkeys(before.transitions, np.nan * zeros), **ended.counts}
        for name, cell in now.expansion.transitions.items():
            # A transition that now has other strata was counted, but not by those.
            if cell.name in earlier.model.transitions and name not in before.transitions:
                counts[name] = np.nan * zeros
        return counts | {name: zeros for name in now.index if name not in before.index}

    def _cases_lost(self, counts: Mapping[str, FloatArray]) -> FloatArray:
        """The cases so far that the new model's running counts leave out. NaN if they were not counted."""
        earlier, lost = self.contents.problem, 0 * self.ended.sizes
        if any(event.changes_counts for event in earlier.structure.events):
            lost += self.ended.parameters.get(SEEDED, np.nan)
        before, now = cases_added(earlier.model), cases_added(self.model)
        for name in before.keys() | now.keys():
            if difference := before.get(name, 0) - now.get(name, 0):
                model = self.model if name in now else earlier.model
                lost += difference * sum(
                    counts[x] for x in model._resolution.expansion.transition_cells(name)
                )
        return lost

    def _set_by_events(self, given: ParametersInput | None) -> dict[str, FloatArray]:
        earlier, anew, strata = self.contents.problem, self._anew(given), self.model._strata
        found = {name: values for name, values in self.ended.parameters.items() if name != SEEDED}
        starting = earlier.values | {
            name: drawn[:, None] for name, drawn in earlier.flat_draws(self.draws).items()
        }
        changed = [name for name, x in found.items() if (x != starting[name]).any()]
        for name, value in anew.items():
            if not (cells := overlapping(strata, name, changed)):
                continue
            # The same keywords, passed to both calls, are likelier a habit than a wish to undo the event.
            is_other = isinstance(value, Real) and any(np.any(value != starting[cell]) for cell in cells)
            if not is_other and not (isinstance(value, dict) and value != earlier.overrides.get(name)):
                warn(f"An event had changed {name}, and parameters sets it again. Leave it out to keep that.")
        for name in dict.fromkeys([*earlier.overrides, *changed]):
            is_number = isinstance(self.model.parameters.get(split_labels(name)[0]), float)
            if not is_covered(strata, name, anew) and not is_number and not self._is_unchanged(name):
                warn(
                    f"The earlier runs had their own value of {name}, but this model removes or redefines "
                    "it, so that value is not carried on."
                )
        # The labels of a parameter may differ from call to call, which matters only if an event changed it.
        names = [name for name in (changed if strata else found) if not is_covered(strata, name, anew)]
        return {name: found[name] for name in names if self._is_unchanged(name)}


def over_earlier(
    problem: Problem, state: State, name: str, value: object, before: Mapping[str, object]
) -> object:
    """A parameter's new value. If it names only some nodes, the others keep the one they had `before`."""
    if problem.labels is None or not is_keyed_by_node(value):
        return value
    given = dict(cast(Mapping[Hashable, object], value).items())
    others = [node for node, label in enumerate(problem.labels) if label not in given]
    strata, earlier = problem.model._strata, before.get(name)
    if others and (keys := [key for key in overlapping(strata, name, before) if key != name]):
        raise StochepiError(f"{keys[0]} had a value of its own, so give {name} a value for every node.")
    for cell in overlapping(strata, name, state.parameters):
        starting = np.resize(problem.values[cell], problem.nodes)
        if (state.parameters[cell][:, others] != starting[others]).any():
            raise StochepiError(
                f"Events have set {name} in nodes that its new value leaves out. Give a value for every node."
            )
    if earlier is not None and not isinstance(earlier, dict):
        earlier = dict.fromkeys(problem.labels, earlier)
    return {**(earlier or {}), **given}


def _has_distribution(value: object) -> bool:
    return any(map(is_distribution, value.values() if isinstance(value, Mapping) else [value]))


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
