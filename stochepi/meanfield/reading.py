"""A user's expression, as a tree that can be evaluated along a solution."""

from stochepi.errors import StochepiError, listing, shorten
from stochepi.expressions.tree import Expr, leaves, state, substitute, total
from stochepi.model.resolution import differs_by_node
from stochepi.problem import Problem, Structure
from stochepi.problem.recording import declared_name


def read_expression(problem: Problem, text: object) -> Expr:
    """Of compartments, outputs, parameters, t and recorded transitions. Labels not named are summed."""
    structure, model = problem.structure, problem.model
    if not isinstance(text, str):
        raise StochepiError(f'Expected a name or an expression such as "E + I", not {shorten(text)}.')
    reader, name = structure.resolution.reader(), declared_name(model, text)
    is_variable = not {text, name}.isdisjoint(structure.recorded) or (
        name in model.transitions and name not in model.parameters
    )
    expr = _variable(structure, text) if is_variable else reader.read(text)
    _check_counts(structure, text, expr)
    is_local = any(differs_by_node(weight, structure.local) for weight in reader.contact_weights)
    if (
        structure.coupled
        and problem.labels
        and (is_local or reader.weighted_terms != structure.resolution.weighted_terms)
    ):
        raise StochepiError("Inside contact(), a multiplier differs by node. Declare it as an output.")
    if text in structure.recorded:
        cells = zip(structure.columns, structure.observed, strict=True)
        return total(cell for column, cell in cells if column.name == text)
    if structure.kind == "individuals" and "contact" in expr.kinds:
        raise StochepiError("contact() differs from person to person, but results are totals. Leave it out.")
    terms = [] if structure.coupled else leaves([expr], "contact")
    return substitute([expr], structure.renumbering | structure.well_mixed(terms))[0]


def _variable(structure: Structure, text: str) -> Expr:
    (dims, cells), strata = structure.cells(text), structure.model._strata
    if dims and not structure.is_count(text):
        name, labels = strata.select(text)
        example = strata.name(name, {**labels, **next(strata.cells(dims))})
        raise StochepiError(
            f"{name} differs by {listing(dims)}, and is not summed. Name labels, as in {example}."
        )
    return total(cells)


def _check_counts(structure: Structure, text: str, expr: Expr) -> None:
    if "previous" in expr.kinds:
        raise StochepiError(
            f"{text!r} uses incidence(), which exists only at the output times. Read it from the "
            "result, or use the transition's rate."
        )
    first = len(structure.compartments)
    for index in leaves([expr], "state"):
        if index >= first and state(index) not in structure.renumbering:
            name = structure.resolution.expansion.transitions[structure.transitions[index - first]].name
            raise StochepiError(f"{name!r} was not recorded. Solve again with record=[{name!r}].")
