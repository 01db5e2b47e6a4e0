"""Sorting an SBML model's parts into the sections of a declaration."""

from typing import Any

import libsbml

from stochepi.errors import StochepiError, warn
from stochepi.formats.sbml import terms
from stochepi.formats.sbml.directions import Directions
from stochepi.formats.sbml.document import unsupported
from stochepi.formats.sbml.events import read_events
from stochepi.formats.sbml.initial_values import InitialValues
from stochepi.formats.sbml.reactions import as_transitions, read_laws
from stochepi.formats.sbml.symbols import Symbols, mentioned
from stochepi.model import Model
from stochepi.model.fields import REST

# How far fractions may be from adding up to 1: at all, as with S = 1 and I = 0.01, and without a warning.
_SLACK, _ROUNDING = 0.02, 1e-5


def as_model(source: libsbml.Model, population: float | None) -> Model:
    if source.getNumConstraints():
        raise unsupported("a constraint", "Remove it, and add an event with stop = true after loading.")
    if any(one.isSetConversionFactor() for one in (source, *source.getListOfSpecies())):
        raise unsupported("a conversionFactor", "Fold it into the stoichiometries.")
    symbols = Symbols(source, scaled=population is not None)
    start, laws = InitialValues(symbols), read_laws(symbols)
    if not laws:
        raise StochepiError("No reaction changes any species, so there is nothing to simulate. Add one.")
    events = read_events(symbols, start.rules)
    formulas = [law.text for law in laws.values()]
    formulas += [str(x) for event in events for x in (event["when"], *event["set"], *event["set"].values())]
    start.check_set(set().union(*map(mentioned, formulas)))

    sections = _sections(symbols, start)
    if population is not None:
        sections["initial"] = _as_shares(sections["initial"], start)
    bare = Model(**sections, transitions=[f"-> {next(iter(sections['initial']))} : 0"])
    transitions = as_transitions(symbols, Directions(bare._resolution, events, start.rule_terms), laws)
    name = source.getName() or source.getId() or "model"
    return Model(name=name, population=population, transitions=transitions, events=events, **sections)


def _sections(symbols: Symbols, start: InitialValues) -> dict[str, Any]:
    sections: dict[str, dict[str, float | str]] = {"initial": {}, "parameters": {}, "outputs": {}}
    for key in symbols.quantities:
        name = symbols.names[key]
        if name in start.rules:
            sections["outputs" if name in start.of_state else "parameters"][name] = start.rules[name]
        elif key in symbols.species:
            counted = not symbols.is_fixed(key) or (not symbols.scaled and start.values[name].is_integer())
            entry = start.declared(name, key, as_number=not counted and key in symbols.assigned)
            sections["initial" if counted else "parameters"][name] = entry
        elif name not in start.unset:
            sections["parameters"][name] = start.declared(name, key, as_number=key in symbols.assigned)
    for name, value in symbols.local_values.items():
        if name not in start.unset:
            sections["parameters"][name] = value
    return sections


def _as_shares(initial: dict[str, float | str], start: InitialValues) -> dict[str, float | str]:
    total = sum(start.values[name] for name in initial)
    if not abs(total - 1) <= _SLACK:
        raise StochepiError(
            f"population= gives a size to a model in fractions, but these species add up to {total:.6g}, "
            "not 1. Leave it out, and change the counts with initial=."
        )
    largest = max(initial, key=start.values.__getitem__)
    if abs(total - 1) > _ROUNDING:
        warn(f"The fractions add up to {total:.6g}; {largest} was changed to make them add up to 1.")
    shares: dict[str, float | str] = {
        name: amount and f"{f'({amount})' if isinstance(amount, str) else terms.number(amount).text} * N0"
        for name, amount in initial.items()
    }
    return shares | {largest: REST}
