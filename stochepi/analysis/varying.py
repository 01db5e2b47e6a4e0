"""Moving a parameter. One that differs by node or label stands for its mean, and moves in proportion."""

from collections.abc import Hashable, Iterable
from dataclasses import replace

import numpy as np

from deterministic.system import Undefined
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.parser import plain
from stochepi.expressions.tree import TIME, Expr
from stochepi.model.by_label import ByLabel
from stochepi.model.strata import split_labels
from stochepi.problem import Problem, Structure

# What is raised at a value that makes a rate invalid.
INVALID = (StochepiError, Undefined)
# A parameter's value as `parameters=` takes it.
Setting = float | dict[Hashable, float] | dict[str, object]


def chosen_parameters(problem: Problem, names: str | Iterable[str] | None) -> list[str]:
    """By default, those that are numbers rather than expressions or tables. A name may have labels."""
    known, structure = problem.model.parameters, problem.structure
    if names is None:
        return [name for name in known if structure.free.keys() >= set(_cells(structure, name))]
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in given:
        declared = problem.model._strata.select(plain(name))[0] if isinstance(name, str) else None
        if declared not in known:
            raise StochepiError(f"Unknown parameter {shorten(name)}. {suggestion(declared or name, known)}")
    return list(map(plain, given))


def _cells(structure: Structure, key: str) -> list[str]:
    """Those that a key covers. Naming a label divides a parameter that was the same for all."""
    strata = structure.model._strata
    name, labels = strata.select(key)
    return strata.covered(
        name, strata.in_order({*structure.resolution.expansion.dims(name), *labels}), labels
    )


def is_by_label(problem: Problem, key: str) -> bool:
    return len(_cells(problem.structure, key)) > 1


def _undivided(structure: Structure, cell: str) -> str:
    """The structure's own cell that covers this one."""
    strata = structure.model._strata
    name, labels = strata.select(cell)
    return strata.name(name, {x: labels[x] for x in structure.resolution.expansion.dims(name)})


def meanings(structure: Structure, key: str) -> list[Expr]:
    return [structure.resolution.meanings[_undivided(structure, cell)] for cell in _cells(structure, key)]


def freed(snapshot: Snapshot, *keys: str) -> Snapshot:
    """The same snapshot, with parameters that are defined by others made numbers of their own."""
    problem, old = snapshot.problem, snapshot.problem.structure
    derived = [cell for key in keys for cell in _cells(old, key) if cell not in old.free]
    if not derived:
        return snapshot
    definitions = dict(old.shape.definitions) | dict.fromkeys(derived, 0.0)
    structure = Structure.of(problem.model, old.shape._replace(definitions=tuple(definitions.items())))
    names = {split_labels(key)[0] for key in keys}
    cells = [cell for cell in structure.free if split_labels(cell)[0] in names and cell not in old.free]
    sources = [_undivided(old, cell) for cell in cells]
    evaluate = Evaluator([old.resolution.meanings[source] for source in sources], problem.tables)
    found = evaluate(snapshot.field_then.values | {TIME: snapshot.time})
    values = {name: x for name, x in problem.values.items() if name not in sources}
    for cell, source, x in zip(cells, sources, found, strict=True):
        values[cell] = problem.values.get(source, x if np.ndim(x) else float(x))
    return snapshot.with_problem(replace(problem, structure=structure, values=values))


def value_of(snapshot: Snapshot, key: str) -> float:
    problem = snapshot.problem
    return float(np.mean([np.mean(problem.values[cell]) for cell in _cells(problem.structure, key)]))


def moved(snapshot: Snapshot, key: str, value: float) -> Snapshot:
    problem, mean = snapshot.problem, value_of(snapshot, key)
    given = {cell: problem.values[cell] for cell in _cells(problem.structure, key)}
    if not mean and any(map(np.any, given.values())):
        raise Undefined(f"The values of {key} have a mean of 0, so they cannot be moved in proportion.")
    scaled = {cell: x / mean * value if mean else value for cell, x in given.items()}
    problem = replace(problem, values=problem.values | scaled)
    problem.check_requirements(problem.bindings())
    return snapshot.with_problem(problem)


def setting(problem: Problem, key: str) -> Setting:
    first, *others = values = [problem.values[cell] for cell in _cells(problem.structure, key)]
    if all(np.array_equal(first, other) for other in others):
        if problem.labels and np.ndim(first):
            return dict(zip(problem.labels, first.tolist(), strict=True))
        return float(np.mean(first))
    if split_labels(key)[1] is not None or any(map(np.ndim, values)):
        raise Undefined(f"No one entry of parameters can hold all of {key}. Multiply it by a new parameter.")
    strata, dims = problem.model._strata, problem.structure.resolution.expansion.dims(key)
    return ByLabel(dims, tuple(strata[name].labels for name in dims), tuple(map(float, values))).declared()
