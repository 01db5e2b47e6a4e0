"""What compartments are to the population and to the infection, read from the transitions' form."""

from __future__ import annotations

from collections.abc import Collection, Iterable

import numpy as np

from stochepi.expressions.tree import ONE, ZERO, contact, leaves, state, substitute
from stochepi.problem.structure import Structure

Link = tuple[int, int]


def _sides(structure: Structure) -> list[tuple[list[int], list[int]]]:
    """For each declared transition, the compartments that it lowers and those that it raises."""
    rows = structure.change[: len(structure.model.transitions)]
    return [(np.flatnonzero(row < 0).tolist(), np.flatnonzero(row > 0).tolist()) for row in rows]


def _event_links(structure: Structure) -> list[Link]:
    moves = [(move.source, move.target) for event in structure.events for move in event.moves]
    links = [(source, target) for source, target in moves if source is not None and target is not None]
    for event in structure.events:
        links += [
            (a, b)
            for b, new in event.compartments.items()
            for a in leaves([new], "state")
            if a in event.compartments
        ]
    return links


def _reached(starts: Iterable[int], links: Iterable[Link]) -> set[int]:
    onward: dict[int, list[int]] = {}
    for source, target in links:
        onward.setdefault(source, []).append(target)
    found = set(starts)
    waiting = list(found)
    while waiting:
        new = set(onward.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


def _reads(structure: Structure, row: int) -> set[int]:
    rate = structure.resolution.rates[row]
    rate = substitute([rate], {structure.resolution.size: ONE})[0]
    met = (structure.contact_term(term)[0] for term in leaves([rate], "contact"))
    return {*leaves([rate], "state"), *met}


def not_people(structure: Structure, main: int) -> list[int]:
    """The compartments that exchange nobody with `main`, unless they have an epidemic of their own.

    Those are counters, reservoirs and vectors. A second risk group infects itself, and so passes for people.
    """
    sides, infected = _sides(structure), set(structure.infected)
    left = {source for lowered, _ in sides for source in lowered}
    links = _event_links(structure)
    for lowered, raised in sides:
        # Of several products of one person, the person is the one that is infected or goes on.
        onward = [index for index in raised if index in infected] or [
            index for index in raised if index in left
        ]
        targets = (onward or raised[:1]) if len(raised) > len(lowered) else raised
        links += [(source, target) for source in lowered for target in targets]
    links += [(target, source) for source, target in links]
    touched = {index for lowered, raised in sides for index in (*lowered, *raised)}
    others, found = touched - _reached([main], links), list[int]()
    while others:
        group = _reached([min(others)], links)
        others -= group
        if not any(
            group.issuperset(lowered)
            and lowered
            and (_reads(structure, row) - set(lowered)) & group & (infected or group)
            for row, (lowered, _) in enumerate(sides)
        ):
            found += group
    return sorted(found)


def unlisted_stages(structure: Structure, filled: Collection[int]) -> list[int]:
    """Uninfected compartments that only the infected can enter, and that give cases without any contact."""
    sides, infected = _sides(structure), set(structure.infected)
    links = [(a, b) for lowered, raised in sides for a in lowered for b in raised] + _event_links(structure)
    born = [index for lowered, raised in sides if not lowered for index in raised]
    born += [index for event in structure.events for index in event.compartments]
    healthy = _reached({*filled, *born} - infected, [link for link in links if infected.isdisjoint(link)])
    nobody = {leaf(index): ZERO for index in infected for leaf in (state, contact)}
    nobody |= {
        contact(term): ZERO for term, (index, _) in structure.contact_terms.items() if index in infected
    }
    unprompted: set[int] = set()
    exposed: set[int] = set()
    for row, (lowered, _) in enumerate(sides):
        if structure.change[row, structure.infected].sum() > 0:
            needs_cases = substitute([structure.resolution.rates[row]], nobody)[0] is ZERO
            (exposed if needs_cases else unprompted).update(lowered)
    return sorted((unprompted & _reached(infected, links)) - exposed - healthy - infected)
