"""Reading what a sweep varies: a grid, or a table with a row for each scenario."""

from __future__ import annotations

import itertools
import math
from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from stochepi.ensemble.draws import is_uncertain
from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.expressions.parser import plain
from stochepi.libraries import pd
from stochepi.memory import check_fits
from stochepi.model import Model, fields
from stochepi.model.by_label import is_by_label, read_by_label, with_strata_named
from stochepi.model.drawn import drawn_in, is_distribution
from stochepi.model.fields import is_keyed_by_node
from stochepi.model.strata import split_labels
from stochepi.populations.network import Network
from stochepi.problem import Problem, make_problem
from stochepi.problem.label_keys import by_key, is_covered, narrower, overlapping
from stochepi.problem.likely_mistakes import read_by_initial
from stochepi.problem.state import State
from stochepi.results.carrying_on import over_earlier

ScenariosInput: TypeAlias = "Mapping[str, object] | Iterable[Mapping[str, object]] | pd.DataFrame"
_LABEL = "scenario"
_INITIAL = "initial_"
_BYTES_A_SCENARIO = 500
_FORMS = 'a grid such as {"beta": [0.3, 0.4]}, or a table: a DataFrame or a list of dicts'


class Key(NamedTuple):
    """Something that can be varied. `section` is the keyword of `simulate` that sets it."""

    section: str
    name: str

    @property
    def title(self) -> str:
        """Its name in the result, where a compartment's own name is taken."""
        return _INITIAL + self.name if self.section == "initial" else self.name


Scenario = dict[Key, object]
# The scenarios in order, and the coordinates that they give the result.
_Sweep = tuple[list[Scenario], dict[str, Any]]


def read_scenarios(problem: Problem, given: object, drawn: Collection[str]) -> _Sweep:
    scenarios, coordinates = _read(problem, given)
    if problem.model.strata:
        scenarios = [_by_key(problem, scenario) for scenario in scenarios]
    for keys in dict.fromkeys(map(tuple, scenarios)):
        _check_draws(problem, keys, drawn)
    if problem.carried is not None:
        for key in dict.fromkeys(key for scenario in scenarios for key in scenario):
            _check_carried(problem, key.name)
        for scenario in scenarios:
            for key, value in scenario.items():
                scenario[key] = over_earlier(problem, problem.carried, key.name, value, problem.overrides)
    return scenarios, coordinates


def _by_key(problem: Problem, scenario: Scenario) -> Scenario:
    """With a key of its own for each value by label."""
    found = {key: value for key, value in scenario.items() if key.section == "population"}
    for section in ("parameters", "initial"):
        given = {key.name: value for key, value in scenario.items() if key.section == section}
        entries = by_key(problem.model, problem.population, section, given)
        if section == "initial":
            # Counts by label take the place of the caller's count under the same key, as a number would.
            names = [x for x in given if x in problem.replaced and problem.initial[x] != fields.REST]
            entries = dict.fromkeys(names, 0) | entries
        found |= {Key(section, name): value for name, value in entries.items()}
    return found


def _replaced(model: Model, section: str, given: Iterable[str], keys: Iterable[Key]) -> list[str]:
    """The caller's entries that give way to a scenario's. Counts add up, unless their labels are the same."""
    strata, names = model._strata, [key.name for key in keys if key.section == section]
    if section == "initial" and strata:
        return [key for key in given if strata.select(key) in map(strata.select, names)]
    return [key for key in given if is_covered(strata, key, narrower(strata, key, names))]


def _check_draws(problem: Problem, keys: Collection[Key], drawn: Collection[str]) -> None:
    for section, given in (("parameters", problem.overrides), ("initial", problem.initial)):
        for name in _replaced(problem.model, section, given, keys):
            if (section == "parameters" and name in drawn) or drawn_in(given[name]):
                remedy = "Choose one of the two."
                if problem.carried is not None:
                    remedy = "To replace the earlier runs' draws, give it a number in parameters= too."
                raise StochepiError(f"{name} is both swept and drawn for each run. {remedy}")


def _check_carried(problem: Problem, name: str) -> None:
    strata, structure = problem.model._strata, problem.structure
    cells = overlapping(strata, name, structure.free)
    if structure.unread.issuperset(cells) and not read_by_initial(problem).isdisjoint(cells):
        raise StochepiError(f"Cannot sweep {name}: it sets only the first start, which is past.")
    within = narrower(strata, name, problem.overrides)
    if kept := [key for key in within if not is_covered(strata, name, [key])]:
        raise StochepiError(
            f"The sweep of {name} would not reach {listing(kept)}, whose value is carried on or given. Sweep "
            f"each label or, to replace the earlier values, give {name} a number in parameters= too."
        )


def _read(problem: Problem, given: Any) -> _Sweep:
    if hasattr(given, "columns"):
        named = _LABEL not in given.columns and given.index.dtype.kind not in "iu"
        rows = (given.rename_axis(_LABEL).reset_index() if named else given).to_dict("records")
        return _table(problem, [{key: None if _is_blank(v) else v for key, v in row.items()} for row in rows])
    if isinstance(given, Mapping) and given:
        if all(isinstance(row, Mapping) for row in given.values()):
            return _table(problem, [{_LABEL: label, **row} for label, row in given.items()])
        return _grid(problem, given)
    if isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given):
        return _table(problem, given)
    raise StochepiError(f"The scenarios must be {_FORMS}; not {shorten(given)}.")


def problem_for(model: Model, request: Mapping[str, Any], scenario: Scenario) -> Problem:
    """`request` is that of `Contents`, to which the scenario makes its changes."""
    keywords = dict(request)
    for section in {key.section for key in scenario} - {"population"}:
        replaced = _replaced(model, section, request[section], scenario) if model.strata else ()
        keywords[section] = {key: value for key, value in request[section].items() if key not in replaced}
    for (section, name), value in scenario.items():
        keywords[section] = value if section == "population" else keywords[section] | {name: value}
    if isinstance(state := request["initial"], State):
        # The scenario's value replaces what events had set.
        swept = [key.name for key in scenario]
        kept = {name: x for name, x in state.parameters.items() if not is_covered(model._strata, name, swept)}
        keywords["initial"] = replace(state, parameters=kept)
    return make_problem(model, **keywords)


def describe(scenario: Scenario) -> str:
    return ", ".join(f"{key.title} = {shorten(value, 40)}" for key, value in scenario.items()) or "no changes"


def _grid(problem: Problem, given: Mapping[str, object]) -> _Sweep:
    axes: dict[Key, list[object]] = {}
    for key, values in zip(_keys(problem, given), given.values(), strict=True):
        if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
            raise StochepiError(
                f"To sweep {key.title}, give a list of values, not {shorten(values)}. "
                f"For one value, use {key.section}=."
            )
        axes[key] = [_value(problem.model, key, value) for value in values]
        if not axes[key]:
            raise StochepiError(f"There are no values of {key.title} to sweep. Give at least one.")
        _check_distinct(axes[key], f"The values of {key.title}")
    count = math.prod(map(len, axes.values()))
    check_fits(count * _BYTES_A_SCENARIO, f"A grid of {count:,} scenarios", "Use fewer values, or a table.")
    scenarios = [dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values())]
    return scenarios, {key.title: values for key, values in axes.items()}


def _table(problem: Problem, rows: Iterable[Mapping[str, object]]) -> _Sweep:
    scenarios: list[Scenario] = []
    labels: list[object] = []
    for row in rows:
        cells = {name: value for name, value in row.items() if name != _LABEL}
        entries = zip(_keys(problem, cells), cells.values(), strict=True)
        scenarios.append(
            {key: _value(problem.model, key, value) for key, value in entries if value is not None}
        )
        labels.append(len(labels) if row.get(_LABEL) is None else row[_LABEL])
    if not scenarios:
        raise StochepiError("The table of scenarios has no rows. Add at least one.")
    _check_distinct(labels, "The names of the scenarios")
    keys = dict.fromkeys(key for scenario in scenarios for key in scenario)
    columns = {key.title: [row.get(key, _default(problem, key)) for row in scenarios] for key in keys}
    return scenarios, {_LABEL: {_LABEL: labels} | columns}


def _keys(problem: Problem, names: Iterable[str]) -> list[Key]:
    keys = [_key(problem.model, plain(name).strip() if isinstance(name, str) else name) for name in names]
    _check_distinct([key.title for key in keys], "The things to vary")
    if problem.carried is not None and (fixed := [key.name for key in keys if key.section != "parameters"]):
        raise StochepiError(
            f"Cannot sweep {listing(fixed)}: runs that are carried on start from where they ended. "
            "Sweep a parameter, such as the amount in an event that moves people."
        )
    if Key("population", "population") in keys and isinstance(problem.population, Network):
        raise StochepiError(
            "The size of a network cannot be swept. Sweep its parameters, or loop over networks."
        )
    return keys


def _key(model: Model, name: str) -> Key:
    declared, labels = model._strata.select(name) if isinstance(name, str) and model.strata else (name, {})
    if declared in model.parameters:
        return Key("parameters", model._strata.name(declared, labels))
    for compartment in (declared, str(declared).removeprefix(_INITIAL)):
        if compartment in model.initial:
            return Key("initial", model._strata.name(compartment, labels))
    if name == "population":
        return Key(name, name)
    raise StochepiError(
        f"Cannot sweep {shorten(name)}: it is not a parameter, a compartment or the population. "
        + suggestion(declared, [*model.parameters, *model.initial, "population"])
    )


def _value(model: Model, key: Key, value: Any) -> object:
    with fields.at("scenarios", key.title):
        if (key.section == "parameters" and is_uncertain(value)) or is_distribution(value):
            raise StochepiError(
                "A scenario takes one value, not draws. Put the draws in parameters=, and sweep a "
                "parameter that multiplies them."
            )
        if isinstance(value, np.number):
            return value.item()
        if model.strata and is_by_label(named := with_strata_named(value, model._strata)):
            # Any file is read now, so that the result holds its numbers and a store sees them change.
            return read_by_label(named, model._strata, key.name).declared()
        if key.section == "population":
            fields.size(value)
        elif key.section == "parameters" and not isinstance(value, Mapping) and is_keyed_by_node(value):
            value = dict(value.items())
        elif key.section == "parameters" and not isinstance(value, Mapping | str):
            value = value if type(value) is int else fields.parameter_value(value)
        return value


def _default(problem: Problem, key: Key) -> object:
    """What a blank cell stands for. With labels it stays blank, since no one value may serve."""
    model, name = problem.model, split_labels(key.name)[0]
    if key.section == "initial" and model._strata.of(name):
        return None
    if key.section == "parameters" and (
        name != key.name or problem.structure.resolution.expansion.dims(name)
    ):
        return None
    if key.section == "parameters":
        return problem.overrides.get(key.name, problem.model.parameters[key.name])
    return problem.initial[key.name] if key.section == "initial" else problem.population


def _is_blank(cell: object) -> bool:

    return not cell.strip() if isinstance(cell, str) else pd.isna(cell) is True


def _check_distinct(values: Iterable[object], what: str) -> None:
    seen = set()
    for value in values:
        mark = value if isinstance(value, Hashable) else repr(value)
        if mark in seen:
            raise StochepiError(f"{what} include {shorten(value)} twice. Give each once.")
        seen.add(mark)
