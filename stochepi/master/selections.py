"""The sums over labels whose distributions are kept. They do not follow from those of the parts."""

from typing import NamedTuple

from stochepi.errors import StochepiError, listing
from stochepi.problem import Problem
from stochepi.results.labelled_names import declared, find_part, labels_in


class Selection(NamedTuple):
    """A recorded variable, summed over the strata of which no label is given."""

    variable: str
    labels: frozenset[tuple[str, str]]


def selections(problem: Problem) -> dict[Selection, list[int]]:
    """Each with its places in `observed`. An output is not summed."""
    structure, found = problem.structure, dict[Selection, list[int]]()
    cells = (
        cell for name in structure.recorded for cell in problem.model._strata.cells(structure.dims[name])
    )
    for place, (column, cell) in enumerate(zip(structure.columns, cells, strict=True)):
        named = [frozenset(cell.items())]
        for pair in cell.items() if structure.is_count(column.name) else ():
            named += [labels - {pair} for labels in named]
        for labels in named:
            found.setdefault(Selection(column.name, labels), []).append(place)
    return found


def select(problem: Problem, name: str) -> Selection | None:
    """What a name such as `I[old]` means. None if it was not recorded."""
    part, model = find_part(problem, problem.structure.recorded, name), problem.model
    if part is None:
        return None
    if part.strata and not problem.structure.is_count(name):
        labels = {**labels_in(model, name), **next(model._strata.cells(part.strata))}
        example = model._strata.name(declared(model, name), labels)
        raise StochepiError(f"{name} differs by {listing(part.strata)}. Name labels, as in {example}.")
    return Selection(part.variable, frozenset(part.labels.items()))
