"""A model as equations and as a flow diagram, in the names and the order that its author wrote."""

from __future__ import annotations

from functools import reduce
from itertools import product
from typing import TYPE_CHECKING

from stochepi.analysis.compact import CompactModel, Flow, parts
from stochepi.analysis.writing import as_factor, latex_text, written
from stochepi.errors import StochepiError, listing, shorten
from stochepi.expressions.tree import ZERO, Expr, const
from stochepi.model import Model
from stochepi.plotting.drawing import Destination
from stochepi.plotting.flow_diagram import Link, Notes, draw_diagram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINE = 96


def _compact(model: Model) -> CompactModel:
    if not isinstance(model, Model):
        raise StochepiError(f"Expected a Model, not {shorten(model)}. Make one with load() or Model().")
    return CompactModel(model)


def _signed(changes: list[tuple[int, Expr]], latex: bool) -> list[str]:
    terms = [
        ("+ " if change > 0 else "- ")
        + as_factor(rate if abs(change) == 1 else Expr("mul", (const(abs(change)), rate)), latex)
        for change, rate in changes
        if rate is not ZERO
    ]
    return (
        [terms[0].removeprefix("+ ").replace("- ", "-", terms[0][0] == "-"), *terms[1:]] if terms else ["0"]
    )


def _lines(changes: list[tuple[int, Expr]], latex: bool) -> list[str]:
    """The right-hand side, broken between terms. LaTeX breaks at the same places as text."""
    lines, length = [""], 0
    for term, plain in zip(_signed(changes, latex), _signed(changes, False), strict=True):
        if lines[-1] and length + len(plain) > _LINE:
            lines, length = [*lines, ""], 0
        lines[-1], length = f"{lines[-1]} {term}".strip(), length + len(plain) + 1
    return lines


def _meaning(meaning: Expr | str, latex: bool) -> str:
    if isinstance(meaning, Expr):
        return written(meaning, latex).text
    return rf"\text{{{meaning}}}" if latex else meaning


def equations(model: Model, *, latex: bool = False) -> str:
    """Write out the model's ODE for one well-mixed population.

    Parameters:
        model: The model.
        latex: Give a LaTeX `aligned` block in place of plain text.

    Returns:
        One equation for each compartment, with an index for each stratum, then
        the definitions that they use.

    Examples:
        >>> se.equations(se.load("sir")).splitlines()[2]
        'dR/dt = gamma * I'
    """
    compact = _compact(model)
    flows = list(compact.flows())
    terms = {compact.cell(name): list(compact.terms(flows, name)) for name in model.compartments}
    sides = {written(cell, latex).text: _lines(changes, latex) for cell, changes in terms.items()}
    rates = [*(flow.rate for flow in flows), *(rate for changes in terms.values() for _, rate in changes)]
    definitions = [
        (written(x, latex).text, _meaning(y, latex)) for x, y in compact.definitions(rates).items()
    ]
    for stratum, index, labels in compact.legend():
        words = f"{stratum.name}: {labels}"
        definitions.append((written(index, latex).text, latex_text(words) if latex else words))
    if latex:
        rows = [rf"\frac{{d {name}}}{{dt}} &= " + " \\\\\n  &\\quad ".join(x) for name, x in sides.items()]
        rows += [f"{name} &= {formula}" for name, formula in definitions]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
    width = max(map(len, sides)) + 4
    rows = [
        f"d{name}/dt".ljust(width) + " = " + ("\n" + " " * (width + 3)).join(x) for name, x in sides.items()
    ]
    where = [f"{'      ' if k else 'where '}{name} = {x}" for k, (name, x) in enumerate(definitions)]
    return "\n".join(rows + where)


def _in_full(sides: tuple[list[Expr], list[Expr]], rate: Expr) -> str:
    """A flow with its two sides, whose labels an arrow cannot show."""
    ends = (written(reduce(Expr.__add__, side), True).text if side else r"\emptyset" for side in sides)
    return r" \rightarrow ".join(ends) + rf" \quad \mathrm{{at}} \quad {written(rate, True).text}"


def _arrows(model: Model, flow: Flow) -> list[Link]:
    sources, targets = (
        sorted(
            {
                model.compartments.index(parts(cell)[0])
                for cell, gain in flow.change.items()
                if gain * sign > 0
            }
        )
        for sign in (-1, 1)
    )
    outside: list[int | None] = [None]
    return list(product(sources or outside, targets or outside)) if flow.change else []


def flow_diagram(model: Model, *, path: Destination = None, ax: Axes | None = None) -> Axes:
    """Draw a box for each compartment, the infected in orange, and an arrow with its rate for each flow.

    Parameters:
        model: The model.
        path, ax: A file to save the figure in, and matplotlib axes to draw on.

    Returns:
        The axes.

    Examples:
        >>> ax = se.flow_diagram(se.load("sir"), path="sir.svg")
    """
    compact, links, notes = _compact(model), dict[Link, dict[str, str]](), list[tuple[str, str]]()
    flows = list(compact.flows())
    for flow in flows:
        for link in _arrows(model, flow):
            links.setdefault(link, {})[flow.transition] = written(flow.rate, latex=True).text
    # An arrow for a flow that names labels bears only names, and the flows along it are written underneath.
    named = {link for flow in flows if flow.names_labels for link in _arrows(model, flow)}
    notes += [(x.transition, _in_full(x.sides, x.rate)) for x in flows if named & set(_arrows(model, x))]
    for stratum, ageing in compact.ageing():
        index = compact.indices[stratum]
        for first, *others in [ageing] if ageing else ():
            ends = [compact.cell(first)], [compact.cell(first, {stratum: f"{index} + 1"})]
            likewise = latex_text(f", and likewise in {listing(others)}") if others else ""
            notes.append(("ageing", _in_full(ends, compact.moving_on(stratum, first, index)) + likewise))
    notes += [
        (x.name, f"{written(index, True).text} = {latex_text(labels)}")
        for x, index, labels in compact.legend()
    ]
    boxes = {name: written(compact.cell(name), latex=True).text for name in model.compartments}
    infected = [model.compartments.index(name) for name in model.infected]
    return draw_diagram(boxes, infected, links, Notes(named, notes), path, ax)
