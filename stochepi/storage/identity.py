"""Telling whether two results come from the same inputs, and if not, how they differ."""

from collections.abc import Iterator, Mapping

import numpy as np

from stochepi.errors import shorten
from stochepi.model.drawn import Drawn
from stochepi.populations import ContactNetwork
from stochepi.populations.network import Network
from stochepi.results.contents import Contents
from stochepi.storage import encoding, writing


def differences(stored: Contents, given: Contents) -> list[str]:
    found = list(_differences(_identity(stored), _identity(given)))
    if any(_differences(_carried(stored), _carried(given))):
        found.insert(0, "the earlier result differs")
    return found


def _carried(contents: Contents) -> dict[object, object]:
    state = contents.problem.carried
    return {} if state is None else {"time": state.time, "advances": state.advances, **dict(state.arrays())}


def _identity(contents: Contents) -> dict[str, object]:
    """Everything that decides the runs, as it would be after a trip through a file."""
    problem = contents.problem
    described = writing.description(contents) | {"record": problem.structure.recorded}
    identity = encoding.loads(encoding.dumps(described))
    identity |= identity.pop("options")
    declared = problem.model.to_dict()
    orders = {f"order of {key}": list(declared.get(key, ())) for key in ("initial", "transitions", "strata")}
    identity["model"] = declared | orders
    identity |= {"method": contents.method, "seed": contents.seed, "times": problem.times}
    identity |= {"draws": dict(contents.draws), "order of the sweep": list(contents.sweep)}
    if isinstance(problem.population, Network):
        identity["network"] = writing.network_arrays(problem.population)
        if not problem.model.strata:
            identity["population"].pop("label_sizes", None)
    if isinstance(problem.population, ContactNetwork):
        for name in problem.population.attributes.keys() & problem.model.strata.keys():
            identity[f"the values of the attribute {name}"] = writing.as_bytes(
                problem.population.attributes[name]
            )
    return dict(identity)


def _differences(stored: object, given: object, place: str = "") -> Iterator[str]:
    if isinstance(stored, Mapping) and isinstance(given, Mapping):
        for key in {**stored, **given}:
            yield from _differences(stored.get(key), given.get(key), f"{place}.{key}".lstrip("."))
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        for number, (was, now) in enumerate(zip(stored, given, strict=True), 1):
            yield from _differences(was, now, f"{place}.{number}")
    elif isinstance(stored, Drawn) and isinstance(given, Drawn):
        return  # The draws themselves are compared.
    elif isinstance(stored, np.ndarray) or isinstance(given, np.ndarray):
        old, new = np.asarray(stored), np.asarray(given)
        if old.shape != new.shape or not np.array_equal(old, new, equal_nan=True):
            yield f"{place} differ"
    elif stored != given:
        was, now = ("not given" if value is None else shorten(value, 50) for value in (stored, given))
        yield f"{place} was {was} and is now {now}"
