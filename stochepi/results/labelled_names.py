"""Finding a name such as `I[old]` among the recorded variables."""

from collections.abc import Collection
from itertools import combinations
from typing import NamedTuple

from stochepi.model import Model
from stochepi.model.strata import Dims, Labels, check_named
from stochepi.problem import Problem
from stochepi.problem.recording import declared_name, incidence_of


class Part(NamedTuple):
    """A recorded variable, the labels to pick from it, and the strata that are then left."""

    variable: str
    labels: Labels
    strata: Dims


def declared(model: Model, name: str) -> str:
    """The compartment, output or transition: death, for `incidence(death[old])`."""
    return declared_name(model, incidence_of(model, name) or name)


def labels_in(model: Model, name: str) -> Labels:
    key = incidence_of(model, name) or name
    return {} if key == declared_name(model, key) else model._strata.select(key)[1]


def with_labels(model: Model, name: str, labels: Labels) -> str:
    """The name with more labels: `incidence(death[old])`, for `incidence(death)`."""
    key = model._strata.name(declared(model, name), {**labels_in(model, name), **labels})
    return key if incidence_of(model, name) is None else f"incidence({key})"


def find_part(problem: Problem, variables: Collection[str], name: object) -> Part | None:
    """None if the name cannot be read from these variables."""
    model, dims = problem.model, problem.structure.dims
    if not isinstance(name, str):
        return None
    if name in variables:
        return Part(name, {}, dims.get(name, ()))
    wanted = declared(model, name)
    if not model.strata or wanted not in (*model.initial, *model.outputs, *model.transitions):
        return None
    labels, expansion = labels_in(model, name), problem.structure.resolution.expansion
    strata_of = expansion.transition_dims if wanted in model.transitions else expansion.dims
    check_named(wanted, strata_of(wanted), labels)
    is_incidence = incidence_of(model, name) is not None
    for variable in variables:
        if (
            declared(model, variable) == wanted
            and (incidence_of(model, variable) is not None) == is_incidence
        ):
            own, strata = labels_in(model, variable), dims.get(variable, ())
            rest = {stratum: label for stratum, label in labels.items() if stratum not in own}
            if own.items() <= labels.items() and rest.keys() <= set(strata):
                return Part(variable, rest, tuple(stratum for stratum in strata if stratum not in rest))
    return None


def places(problem: Problem, variable: str) -> Dims:
    """A recorded variable's dimensions after time."""
    return ("node",) * (problem.labels is not None) + problem.structure.dims.get(variable, ())


def margins(problem: Problem, variable: str) -> list[Dims]:
    """For each total that can be taken of a variable, the dimensions that it keeps."""
    dims = places(problem, variable)
    if not problem.structure.is_count(variable):
        return [dims[1:]] * (problem.labels is not None)
    return [kept for size in range(len(dims)) for kept in combinations(dims, size)]
