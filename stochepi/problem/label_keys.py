"""How keys such as ifr and ifr[old] stand to one another, when later values are laid over earlier ones."""

from collections.abc import Iterable, Mapping

from stochepi.expressions.parser import plain
from stochepi.model import Model
from stochepi.model.by_label import named_strata
from stochepi.model.fields import at
from stochepi.model.strata import Strata, split_labels
from stochepi.populations import Population
from stochepi.problem.parameters import by_label


def by_key(model: Model, population: Population | None, section: str, given: object) -> dict[str, object]:
    """The entries of `parameters` or `initial`, with a key of its own for each value by label."""
    spread: dict[str, object] = {}
    own: dict[str, object] = {}
    for key, value in given.items() if isinstance(given, Mapping) else ():
        name = plain(key) if isinstance(key, str) else key
        with at(section, str(name)):
            entries = by_label(model, population, name, value) if model.strata else None
        if entries is None:
            own[name] = value
        else:
            spread |= entries
    return spread | own


def overlapping(strata: Strata, key: str, others: Iterable[str]) -> list[str]:
    """Those of `others` that share a cell with the key."""
    if not strata:
        return [other for other in others if other == key]
    name, labels = strata.select(key)
    return [
        other
        for other in others
        if split_labels(str(other))[0] == name
        and all(labels.get(stratum, label) == label for stratum, label in strata.select(other)[1].items())
    ]


def narrower(strata: Strata, key: str, others: Iterable[str]) -> list[str]:
    """Those of `others` that name all the key's labels, and perhaps more."""
    named = strata.select(key)[1].keys() if strata else set[str]()
    return [other for other in overlapping(strata, key, others) if named <= named_strata([other], strata)]


def is_covered(strata: Strata, key: str, others: Iterable[str]) -> bool:
    """Whether `others` between them give a value to every cell of the key."""
    others = overlapping(strata, key, others)
    if not strata or not others:
        return bool(others)
    name, dims = split_labels(key)[0], strata.in_order(named_strata([key, *others], strata))
    own, *given = (strata.covered(name, dims, strata.select(each)[1]) for each in (key, *others))
    return set(own) <= set().union(*given)
