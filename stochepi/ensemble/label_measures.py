"""A measure for each label of a stratum: its formulas for one label, and the cases that each label has."""

import re
from collections.abc import Iterable

import numpy as np

from stochepi.arrays import FloatArray, Records
from stochepi.errors import StochepiError, listing
from stochepi.expressions.parser import LABELS, NAME, parse, plain
from stochepi.model import Model
from stochepi.model.strata import split_labels
from stochepi.problem import Problem
from stochepi.problem.infection import infections
from stochepi.problem.recording import SEEDED, declared_name
from stochepi.problem.structure import Structure

# A name with any labels and the bracket that would make it a function; or else a bracket.
_TOKEN = re.compile(rf"(?<![\w.])(?P<name>{NAME}{LABELS})(?P<call>\s*\()?|[()]")


def for_label(problem: Problem, formula: str, stratum: str, label: str) -> str:
    """The formula with this label given to every name that has the stratum, outside total() and contact()."""
    model, expansion = problem.model, problem.structure.resolution.expansion
    within: list[str | None] = []  # the functions that enclose the token

    def labelled(text: str, is_transition: bool) -> str:
        name, labels, in_hand = (
            (text, {}, frozenset[str]()) if text in model.transitions else model._strata.read(text)
        )
        if in_hand - {stratum}:
            model._strata.select(text)
        if not in_hand:
            if stratum in labels or {"total", "contact"}.intersection(within):
                return text
            if stratum not in (expansion.transition_dims if is_transition else expansion.dims)(name):
                _check_is_clear(problem, text, stratum)
                return text
        return model._strata.name(name, {**labels, stratum: label})

    def replacement(token: re.Match[str]) -> str:
        if token[0] == ")":
            within.pop()
        elif token[0] == "(" or token["call"]:
            within.append(token["name"])
        else:
            is_counted = within[-1:] == ["incidence"] and split_labels(token[0])[0] in model.transitions
            return labelled(token[0], is_counted)
        return token[0]

    if declared_name(model, formula) in model.transitions.keys() - model.parameters.keys():
        return labelled(formula, True)
    parse(formula)
    return _TOKEN.sub(replacement, plain(formula))


def _check_is_clear(problem: Problem, text: str, stratum: str) -> None:
    """Beside one label's count, a size or an output could be taken for that label's too."""
    name = split_labels(text)[0]
    is_summed = name in problem.model.outputs and "state" in problem.structure.meaning(text).kinds
    if name in ("N", "N0") or is_summed:
        own = f"write its formula, or declare it with counts such as I[{stratum}]"
        raise StochepiError(
            f"{text} is that of every {stratum} together. If that is meant, write total({text}). For each "
            f"label's own, {own if is_summed else f'write {name}[{stratum}]'}."
        )


def check_divided(problem: Problem, compartments: Iterable[str], stratum: str | None) -> None:
    if lacking := [
        name for name in compartments if stratum and stratum not in problem.model._strata.of(name)
    ]:
        raise StochepiError(f"The infected in {listing(lacking)} are not divided by {stratum}. Leave out by.")


def case_names(model: Model) -> list[str]:
    return [name for name in model.infected if name in (model.hosts or model.initial)]


def check_start_is_recorded(problem: Problem, log: Records) -> None:
    """Whether the first output shows the first cases, before any event has moved them."""
    cases, moved = set(problem.structure.cases), set[int | None]()
    for index in np.unique(log["event"][log["time"] == problem.start]):
        event = problem.structure.events[index]
        moved.update(event.compartments, *((move.source, move.target) for move in event.moves))
    if problem.times[0] != problem.start or cases & moved:
        raise StochepiError(
            "On a contact network the final size by label needs each run's first cases. Record from the "
            "start, and give them in initial rather than by an event at the start."
        )


def case_labels(structure: Structure, stratum: str | None) -> FloatArray:
    """Over (compartment, label): 1 for infected hosts with that label. With no stratum there is one label."""
    cells = list(structure.resolution.expansion.compartments.values())
    labels = () if stratum is None else structure.model._strata[stratum].labels
    found = np.zeros((len(cells), len(labels) or 1))
    for index in structure.cases:
        found[index, 0 if stratum is None else labels.index(cells[index].labels[stratum])] = 1
    return found


def case_gains(structure: Structure, stratum: str | None) -> dict[str, FloatArray]:
    """For each name to record for the final size, over (cell, label): the cases that each count adds."""
    source, labels, gains = structure.resolution, case_labels(structure, stratum), {}
    for name in infections(structure):
        if name == SEEDED:
            gains[name] = np.ones((1, 1)) if stratum is None else _seeded(structure, labels, stratum)
            continue
        rows = (source.counts[x].value - len(source.index) for x in source.expansion.transition_cells(name))
        changes = (structure.changes[row].items() for row in rows)
        gains[name] = np.array([sum(amount * labels[index] for index, amount in each) for each in changes])
    return gains


def _seeded(structure: Structure, labels: FloatArray, stratum: str) -> FloatArray:
    """Engines keep one count of the cases that events bring, so these must all have one label."""
    cases, filled = set(structure.cases), set[int]()
    for event in structure.events:
        filled |= cases.intersection(event.compartments)
        filled |= {move.target for move in event.moves if move.target in cases and move.source not in cases}
    reached = labels[sorted(filled)].sum(axis=0) > 0
    if reached.sum() > 1:
        raise StochepiError(
            f"Events can bring cases to several labels of {stratum}, and those are counted only together. "
            f"Leave out by, or measure the infections alone, as in final(infection, by={stratum})."
        )
    return np.asarray(reached[None], float)
