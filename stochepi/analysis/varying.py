"""Moving a parameter. One that differs by node is represented by its mean, and moved in proportion."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from deterministic.system import Undefined
from stochepi.analysis.snapshot import Snapshot
from stochepi.errors import StochepiError, shorten, suggestion
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.parser import plain
from stochepi.expressions.tree import TIME
from stochepi.problem import Problem, Structure

# What is raised at a value that makes a rate invalid.
INVALID = (StochepiError, Undefined)


def chosen_parameters(problem: Problem, names: str | Iterable[str] | None) -> list[str]:
    """By default, those that are numbers rather than expressions or tables."""
    if names is None:
        return [name for name in problem.model.parameters if name in problem.structure.free]
    given = [names] if isinstance(names, str) or not isinstance(names, Iterable) else list(names)
    for name in given:
        if not isinstance(name, str) or plain(name) not in problem.model.parameters:
            raise StochepiError(
                f"Unknown parameter {shorten(name)}. {suggestion(name, problem.model.parameters)}"
            )
    return list(map(plain, given))


def freed(snapshot: Snapshot, *names: str) -> Snapshot:
    """The same snapshot, with parameters that are defined by others made numbers of their own."""
    problem, structure = snapshot.problem, snapshot.problem.structure
    derived = [name for name in names if name not in structure.free]
    if not derived:
        return snapshot
    meanings = [structure.resolution.meanings[name] for name in derived]
    found = Evaluator(meanings, problem.tables)(snapshot.field_then.values | {TIME: snapshot.time})
    values = {name: x if np.ndim(x) else float(x) for name, x in zip(derived, found, strict=True)}
    definitions = dict(structure.shape.definitions) | dict.fromkeys(derived, 0.0)
    structure = Structure.of(problem.model, structure.shape._replace(definitions=tuple(definitions.items())))
    problem = replace(problem, structure=structure, values=problem.values | values)
    return snapshot.with_problem(problem)


def value_of(snapshot: Snapshot, name: str) -> float:
    return float(np.mean(snapshot.problem.values[name]))


def moved(snapshot: Snapshot, name: str, value: float) -> Snapshot:
    problem, mean = snapshot.problem, value_of(snapshot, name)
    given = problem.values[name]
    scaled = given * (value / mean) if np.ndim(given) and mean else value
    problem = replace(problem, values=problem.values | {name: scaled})
    problem.check_requirements(problem.bindings())
    return snapshot.with_problem(problem)
