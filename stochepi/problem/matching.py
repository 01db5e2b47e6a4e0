"""Matching an earlier model's strata, compartments and events to those of the one that carries it on."""

import operator
from collections.abc import Mapping

import numpy as np

from stochepi.errors import StochepiError, listing, warn
from stochepi.expressions.parser import parse
from stochepi.model import Model
from stochepi.model.strata import split_labels
from stochepi.populations import Population
from stochepi.problem.label_sizes import label_shares
from stochepi.problem.problem import Problem
from stochepi.problem.state import State


def check_strata(before: Model, model: Model) -> None:
    remedy = "Run the past with a model that has the same strata."
    if list(before.strata) != list(model.strata):
        was, now = (f"the strata {listing(x.strata)}" if x.strata else "no strata" for x in (before, model))
        raise StochepiError(f"The earlier runs have {was}, but this model has {now}. {remedy}")
    for old, new in zip(before._strata, model._strata, strict=True):
        if old.labels != new.labels:
            raise StochepiError(
                f"The labels of {old.name} were {listing(old.labels)}, but here they are "
                f"{listing(new.labels)}. {remedy}"
            )
        if not np.allclose([*old.shares().values()], [*new.shares().values()], rtol=1e-12, atol=0):
            raise StochepiError(f"The sizes of {old.name} are not those of the earlier runs. {remedy}")
        shared = [name for name in before.compartments if name in model.initial]
        if moved := [name for name in shared if (name in old.compartments) != (name in new.compartments)]:
            raise StochepiError(
                f"The two models differ in whether {old.name} divides {listing(moved)}. {remedy}"
            )


def check_label_sizes(earlier: Problem, population: Population) -> None:
    was, now = (label_shares(earlier.model, each) for each in (earlier.population, population))
    if was.keys() != now.keys() or not all(np.allclose(was[x], now[x], rtol=1e-12, atol=0) for x in was):
        raise StochepiError(
            "The sizes by label are not those of the earlier result. Give the nodes the sizes, or the "
            "attributes, that they had."
        )


def check_compartments(earlier: Problem, model: Model) -> None:
    before = earlier.model
    if lost := [name for name in before.compartments if name not in model.initial]:
        raise StochepiError(
            f"The earlier runs have people in {listing(lost)}, which this model lacks. "
            "Run the past with a model that has the same compartments."
        )
    counts = {**model.initial, **model._initial_by_label}
    if filled := [
        key for key, count in counts.items() if split_labels(key)[0] not in before.initial and count != 0
    ]:
        raise StochepiError(
            f"The earlier runs lack {listing(filled)}, so it can only start empty. Give it 0 in the model, "
            "and move people into it with an event."
        )
    was_host, is_host = (set(each.hosts or each.compartments) for each in (before, model))
    if moved := [name for name in before.compartments if (name in was_host) != (name in is_host)]:
        raise StochepiError(f"The two models differ in whether {listing(moved)} is among the hosts.")


def match_events(earlier: Problem, model: Model, state: State) -> list[int]:
    """For each event, its place among the earlier model's, or -1. Those that are unchanged pair off first."""
    places, old_events = [-1] * len(model.events), earlier.model.events
    for is_same in (operator.eq, _is_version_of):
        for index, event in enumerate(model.events):
            found = (k for k, old in enumerate(old_events) if k not in places and is_same(event, old))
            places[index] = next(found, -1) if places[index] < 0 else places[index]
    has_fired_now = any(
        state.time in rows.times for k, rows in enumerate(earlier.event_rows) if k not in places
    )
    for event, place in zip(model.events, places, strict=True):
        name = event.get("name", event.get("when"))
        if place < 0 and "table" in event and has_fired_now:
            warn(
                f"A table of the earlier model had a row at t = {state.time:g}, which has fired. A new or "
                "changed table fires its own rows at that time too, so do not repeat that row in it."
            )
        elif place >= 0 and event.get("scope", "total") != old_events[place].get("scope", "total"):
            raise StochepiError(f"The event {name!r} has changed its scope. Give it a new name.")
        elif place >= 0 and event != old_events[place] and state.events[..., place].any():
            warn(
                f"The event {name!r} has changed, but in some of the earlier runs it has fired, or its "
                "condition holds, so it does not fire there afresh. To make it new, give it a new name."
            )
    return places


def _is_version_of(event: Mapping[str, object], old: Mapping[str, object]) -> bool:
    """An event is known by its name, or else by its condition. A table that has changed is a new one."""
    if "table" in event or "table" in old:
        return False
    first, second = (each.get("name") or parse(str(each["when"])) for each in (event, old))
    return first == second
