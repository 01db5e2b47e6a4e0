"""Matching the compartments and events of an earlier model to those of the model that carries its runs on."""

import operator
from collections.abc import Mapping

from stochepi.errors import StochepiError, listing, warn
from stochepi.expressions.parser import parse
from stochepi.model import Model
from stochepi.problem.problem import Problem
from stochepi.problem.state import State


def check_compartments(earlier: Problem, model: Model) -> None:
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
