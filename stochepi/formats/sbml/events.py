"""SBML events as a model's events."""

from collections.abc import Mapping

import libsbml

from stochepi.formats.sbml.document import unsupported
from stochepi.formats.sbml.symbols import Symbols, mentioned, within
from stochepi.formats.sbml.terms import ZERO
from stochepi.model.events import DeclaredEvent


def read_events(symbols: Symbols, rules: dict[str, str]) -> list[DeclaredEvent]:
    events = []
    set_by_trigger: dict[str, set[str]] = {}
    for number, event in enumerate(symbols.model.getListOfEvents(), 1):
        name = event.getId() or event.getName() or f"event {number}"
        with within(f"The event {name[:80]!r}"):
            found = _event(symbols, event, name)
            earlier = set_by_trigger.setdefault(found["when"], set())
            if earlier and event.getUseValuesFromTriggerTime() and earlier & _read(found["set"], rules):
                raise unsupported(
                    "useValuesFromTriggerTime, where an earlier event with the same trigger sets a value "
                    "that this one reads",
                    "Merge the two events.",
                )
        earlier.update(found["set"])
        events.append(found)
    return events


def _read(settings: Mapping[str, float | str], rules: dict[str, str]) -> set[str]:
    """The names that settings read, directly or through rules."""
    found: set[str] = set()
    waiting = list(map(str, settings.values()))
    while waiting:
        new = mentioned(waiting.pop()) - found
        found |= new
        waiting += [rules[name] for name in new & rules.keys()]
    return found


def _event(symbols: Symbols, event: libsbml.Event, name: str) -> DeclaredEvent:
    if event.isSetDelay() and symbols.translate(event.getDelay().getMath(), symbols.scope) != ZERO:
        raise unsupported("an event delay", "Move it into the trigger's time, or use stochepi.agents.")
    if event.isSetPriority():
        raise unsupported("an event priority", "Remove it; events due together fire in the file's order.")
    trigger = event.getTrigger()
    assignments = {one.getVariable(): one.getMath() for one in event.getListOfEventAssignments()}
    for key in assignments.keys() & symbols.species.keys():
        if symbols.species[key].getCompartment() in assignments and symbols.unit(key).text != "1":
            raise unsupported(f"setting {key} together with its compartment's size", "Use two events.")
    return {
        "name": name,
        "when": symbols.translate(None if trigger is None else trigger.getMath(), symbols.scope).text,
        "set": {symbols.names[key]: symbols.assignment(key, math).text for key, math in assignments.items()},
        "fire_at_start": not trigger.getInitialValue(),
    }
