"""Which compartments hold people with the same labels, for the methods that follow each person."""

import itertools
from collections.abc import Collection

from stochepi.model.strata import Labels
from stochepi.problem.structure import Structure


def _labels(structure: Structure) -> list[Labels]:
    return [cell.labels for cell in structure.resolution.expansion.compartments.values()]


def _most_lasting_first(structure: Structure, changed: Collection[str]) -> list[str]:
    strata = sorted(structure.model._strata, key=lambda x: (x.name in changed, -len(x.compartments)))
    return [stratum.name for stratum in strata]


def by_labels(structure: Structure) -> list[int]:
    """The compartments in an order in which most transitions lead to one nearby."""
    labels, strata = _labels(structure), structure.model._strata
    changed = {
        name
        for change in structure.changes
        for one, other in itertools.combinations(change, 2)
        for name, label in labels[one].items()
        if labels[other].get(name, label) != label
    }
    order = [strata[name] for name in _most_lasting_first(structure, changed)]
    keys = [[x.labels.index(own[x.name]) if x.name in own else -1 for x in order] for own in labels]
    return sorted(range(len(labels)), key=keys.__getitem__)


def exchange_groups(structure: Structure, event: int) -> list[tuple[int, ...]]:
    """An event's `set` gives counts, and not who goes where. Those who leave one compartment fill another in
    the first of these groups that has both, so that they keep as many labels as they can. They change none in
    a stratum that all have and no key names. Whoever is left over leaves the population, or joins it.
    """
    strata, labels, members = (
        structure.model._strata,
        _labels(structure),
        structure.events[event].compartments,
    )
    keys = structure.model.events[event].get("set", ()) if strata else ()
    named = {x for name, own in map(strata.select, keys) if name in structure.model.initial for x in own}
    order, groups = _most_lasting_first(structure, named), dict[tuple[int, ...], None]()
    for kept in itertools.product((True, False), repeat=len(order)):
        dropped = {name for name, is_kept in zip(order, kept, strict=True) if not is_kept} - named
        if any(all(name in labels[index] for index in members) for name in dropped):
            continue
        alike: dict[tuple[str | None, ...], list[int]] = {}
        for index in members:
            alike.setdefault(tuple(map(labels[index].get, itertools.compress(order, kept))), []).append(index)
        groups |= {tuple(group): None for group in alike.values() if len(group) > 1}
    return list(groups)
