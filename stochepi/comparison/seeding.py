"""The entries of `initial` as numbers, and then as whole people, so that runs and the ODE start alike."""

import math
from collections.abc import Collection, Mapping

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.expressions.tree import SIZE0, TIME
from stochepi.model.fields import REST
from stochepi.model.strata import split_labels
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem
from stochepi.problem.initial import InitialValue, place_entry
from stochepi.problem.initial_by_label import apportion

# Over nodes, for keys such as "I" or "I[old]". Those of one compartment add up.
Amounts = dict[str, FloatArray]


def compartment(key: str) -> str:
    return split_labels(key)[0]


def sum_of(amounts: Amounts, compartments: Collection[str]) -> float:
    return float(sum(x.sum() for key, x in amounts.items() if compartment(key) in compartments))


def cells_at_start(problem: Problem) -> Amounts:
    return dict(zip(problem.structure.compartments, problem.ode_start.amounts[0].T, strict=True))


def is_count(problem: Problem, value: InitialValue) -> bool:
    """Whether an entry of `initial` takes no account of the size."""
    entries = value.values() if isinstance(value, dict) else [value]
    formulas = {entry for entry in entries if isinstance(entry, str)}
    return not any("size0" in problem.structure.resolution.initial_amount(text).kinds for text in formulas)


def evaluated(problem: Problem, entries: Mapping[str, InitialValue]) -> Amounts:
    """What some entries of `initial` come to in a problem's population."""
    bindings = problem.parameter_bindings() | {SIZE0: problem.ode_start.sizes[0], TIME: problem.start}
    amounts: Amounts = {}
    for key, value in entries.items():
        for name, labels, amount in place_entry(problem, key, value, bindings, whole=False):
            own = key if isinstance(value, tuple) else problem.model._strata.name(name, labels)
            amounts[own] = amounts.get(own, np.zeros(problem.nodes)) + np.ravel(amount)
    return amounts


def as_initial(problem: Problem, amounts: Amounts, filler: str | None) -> dict[str, object]:
    """They replace all the model's entries. Any `filler` takes the rest."""
    initial: dict[str, object] = dict.fromkeys(problem.model.compartments, 0.0)
    for key, each in amounts.items():
        if problem.labels is None:
            initial[key] = float(each[0])
        elif each.any():
            initial[key] = {problem.labels[place]: float(each[place]) for place in np.flatnonzero(each)}
    return initial if filler is None else initial | {filler: REST}


def apportioned(amounts: FloatArray, least: int = 0) -> FloatArray:
    """Whole numbers by largest remainders; rounding each alone would lose a share that many nodes divide."""
    whole = np.floor(amounts).ravel()
    spare = max(math.floor(amounts.sum() + 0.5), least) - int(whole.sum())
    whole[np.argsort(whole - amounts.ravel(), kind="stable")[:spare]] += 1
    return whole.reshape(amounts.shape)


def _of_hosts(problem: Problem, amounts: Amounts) -> list[str]:
    return [key for key in amounts if compartment(key) in (problem.model.hosts or problem.model.initial)]


def in_whole_people(problem: Problem, amounts: Amounts, seeds: Collection[str]) -> Amounts:
    """The `seeds` are rounded together, and not to nobody. Each other compartment is rounded by itself."""
    whole: Amounts = {}
    for group in [seeds, *([name] for name in problem.model.compartments if name not in seeds)]:
        keys = [key for name in group for key in amounts if compartment(key) == name]
        exact = np.array([amounts[key] for key in keys])
        whole |= zip(keys, apportioned(exact, least=int(group is seeds and exact.any())), strict=True)
    # Rounding up twice must not overfill a small node.
    room = problem.ode_start.sizes[0].copy()
    for key in _of_hosts(problem, whole):
        whole[key] = np.minimum(whole[key], room)
        room -= whole[key]
    return whole


def filled_up(problem: Problem, whole: Amounts, filler: str, weights: Amounts) -> dict[str, object]:
    """`initial`, with everyone else in `filler`, whose labels share them in proportion to `weights`."""
    cells = problem.structure.resolution.expansion.cells_of(filler)
    if len(cells) == 1 or isinstance(problem.population, ContactNetwork):
        return as_initial(problem, whole, filler)
    room = problem.ode_start.sizes[0] - sum(whole[key] for key in _of_hosts(problem, whole))
    shared = apportion(room, np.array([weights[cell] for cell in cells]).T, whole=True)
    return as_initial(problem, whole | dict(zip(cells, shared.T, strict=True)), None)
