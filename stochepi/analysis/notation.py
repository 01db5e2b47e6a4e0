"""A model as equations and as a flow diagram, in the names and the order that its author wrote."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

from stochepi.errors import StochepiError, shorten
from stochepi.expressions.parser import parse
from stochepi.expressions.tree import ZERO, Expr, const, leaves, rewrite, walk
from stochepi.model import Model, Table
from stochepi.plotting.drawing import Destination
from stochepi.plotting.flow_diagram import Link, draw_diagram

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OR, _AND, _NOT, _COMPARE, _SUM, _SIGN, _PRODUCT, _POWER, _ATOM = range(9)
# The Greek letters that LaTeX has commands for, and their names. Unicode spells lambda without its b.
_LETTERS = {
    letter: (str.lower if letter.islower() else str.title)(unicodedata.name(letter).split()[-1])
    for letter in "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΥΦΨΩ"
} | {"λ": "lambda", "Λ": "Lambda"}
_SHORT = {"lam": "lambda", "eps": "varepsilon"}
_RELATIONS = {"lt": ("<", ">"), "le": ("<=", ">="), "eq": ("==", "==")}
_LATEX_SIGNS = {"<=": r"\leq", ">=": r"\geq", "==": "=", "and": r"\wedge", "or": r"\vee", "not": r"\neg"}
_LINE = 96


class Written(NamedTuple):
    text: str
    binding: int  # how tightly its outermost operator holds


class _Flow(NamedTuple):
    transition: str
    change: list[int]  # in each compartment
    rate: Expr


def latex_name(name: str) -> str:
    """beta_A as a Greek letter with a subscript, I2 with its 2 lowered, and longer words upright."""
    stem, _, index = name.partition("_")
    if not index and "_" not in name:
        stem = name.rstrip("0123456789")
        index = name[len(stem) :]
    if not stem or (not index and stem != name):
        return _word(name)
    return _word(stem) + (f"_{{{_word(index)}}}" if index else "")


def _word(word: str) -> str:
    word = _LETTERS.get(word, word)
    if word in _LETTERS.values() or word in _SHORT:
        return f"\\{_SHORT.get(word, word)}"
    if (len(word) == 1 and word != "_") or word.isdigit():
        return word
    letters = [f"{{\\{_LETTERS[x]}}}" if x in _LETTERS else r"\_" if x == "_" else x for x in word]
    return rf"\mathrm{{{''.join(letters)}}}"


def written(expr: Expr, latex: bool) -> Written:
    done: dict[Expr, Written] = {}
    for node in walk([expr]):
        done[node] = _write(node, [done[arg] for arg in node.args], latex)
    return done[expr]


def _held(part: Written, binding: int, latex: bool) -> str:
    if part.binding >= binding:
        return part.text
    # Square brackets are the usual sign that a condition counts as 0 or 1.
    opening, closing = "[]" if latex and part.binding <= _COMPARE < binding else "()"
    is_tall = latex and r"\frac" in part.text
    return rf"\left{opening}{part.text}\right{closing}" if is_tall else opening + part.text + closing


def _number(value: float, latex: bool) -> Written:
    text = f"{value:.12g}"
    digits, _, exponent = text.partition("e")
    if not (exponent and latex):
        return Written(text, _SIGN if value < 0 else _ATOM)
    return Written(rf"{digits} \times 10^{{{int(exponent)}}}", _SIGN if value < 0 else _PRODUCT)


def _product(a: str, b: str, latex: bool) -> Written:
    return Written(a + (" * " if not latex else r" \cdot " if b[0].isdigit() else r"\,") + b, _PRODUCT)


def _write(node: Expr, args: list[Written], latex: bool) -> Written:
    def held(index: int, binding: int) -> str:
        return _held(args[index], binding, latex)

    def sign(symbol: str) -> str:
        return _LATEX_SIGNS.get(symbol, symbol) if latex else symbol

    match node.op:
        case "const":
            return _number(node.value, latex)
        case "name":
            return Written(latex_name(node.value) if latex else node.value, _ATOM)
        case "add":
            return Written(f"{held(0, _SUM)} + {held(1, _SUM)}", _SUM)
        case "sub":
            return Written(f"{held(0, _SUM)} - {held(1, _PRODUCT)}", _SUM)
        case "neg":
            return Written("-" + held(0, _PRODUCT), _SIGN)
        case "mul":
            return _product(held(0, _PRODUCT), held(1, _PRODUCT), latex)
        case "div" if latex:
            return Written(rf"\frac{{{held(0, _SUM)}}}{{{held(1, _SUM)}}}", _POWER)
        case "div":
            return Written(f"{held(0, _PRODUCT)} / {held(1, _POWER)}", _PRODUCT)
        case "pow":
            power = (
                f"{{{held(0, _ATOM)}}}^{{{held(1, _SUM)}}}" if latex else f"{held(0, _ATOM)}^{held(1, _ATOM)}"
            )
            return Written(power, _POWER)
        case "lt" | "le" | "eq":
            is_turned = int(node.args[0].op == "const")
            relation = sign(_RELATIONS[node.op][is_turned])
            return Written(f"{held(is_turned, _SUM)} {relation} {held(1 - is_turned, _SUM)}", _COMPARE)
        case "and" | "or":
            binding = _AND if node.op == "and" else _OR
            return Written(f"{held(0, binding)} {sign(node.op)} {held(1, binding)}", binding)
        case "not":
            return Written(f"{sign('not')} ({args[0].text})", _NOT)
        case "sqrt" if latex:
            return Written(rf"\sqrt{{{held(0, _SUM)}}}", _POWER)
    inner = _held(Written(", ".join(held(k, _SUM) for k in range(len(args))), _SUM), _ATOM, latex)
    return Written((rf"\operatorname{{{node.op}}}" if latex else node.op) + inner, _ATOM)


def _well_mixed(model: Model, expr: Expr) -> Expr:
    """A parsed expression with contact(X) written out, as it is in one population."""
    size = Expr("name", value="N0" if model.incidence == "density" else "N")
    return rewrite([expr], lambda x: Expr("div", (*x.args, size)) if x.op == "contact_of" else x)[0]


def _flows(model: Model) -> Iterator[_Flow]:
    if not isinstance(model, Model):
        raise StochepiError(f"Expected a Model, not {shorten(model)}. Make one with load() or Model().")
    for name, transition in model._resolution.transitions.items():
        change = [transition.targets.get(c, 0) - transition.sources.get(c, 0) for c in model.compartments]
        yield _Flow(name, change, _well_mixed(model, transition.rate))


def _terms(flows: list[_Flow], compartment: int, latex: bool) -> list[str]:
    terms = []
    for _, changes, rate in flows:
        if (change := changes[compartment]) and rate is not ZERO:
            term = written(rate if abs(change) == 1 else Expr("mul", (const(abs(change)), rate)), latex)
            terms.append(("+ " if change > 0 else "- ") + _held(term, _PRODUCT, latex))
    return (
        [terms[0].removeprefix("+ ").replace("- ", "-", terms[0][0] == "-"), *terms[1:]] if terms else ["0"]
    )


def _lines(flows: list[_Flow], compartment: int, latex: bool) -> list[str]:
    """The right-hand side, broken between terms. LaTeX breaks at the same places as text."""
    lines, length = [""], 0
    for term, plain in zip(_terms(flows, compartment, latex), _terms(flows, compartment, False), strict=True):
        if lines[-1] and length + len(plain) > _LINE:
            lines, length = [*lines, ""], 0
        lines[-1], length = f"{lines[-1]} {term}".strip(), length + len(plain) + 1
    return lines


def _definitions(model: Model, flows: list[_Flow], latex: bool) -> dict[str, str]:
    """The derived parameters and outputs that the rates use, directly or through one another."""
    declared = {**model.parameters, **model.outputs}
    pending, found = leaves([flow.rate for flow in flows], "name"), {}
    in_words = r"\text{{{}}}" if latex else "{}"
    for name in pending:
        value = declared.get(name)
        if name == "N":
            found[name] = " + ".join(map(latex_name if latex else str, model.hosts or model.compartments))
        elif value is None and name in model.transitions and name not in model.compartments:
            found[name] = in_words.format("its transition's running count")
        elif isinstance(value, Table):
            found[name] = in_words.format("a table over time")
        elif isinstance(value, str) and name not in model._resolution.free:
            formula = _well_mixed(model, parse(value))
            found[name] = written(formula, latex).text
            pending += [used for used in leaves([formula], "name") if used not in pending]
    return found


def equations(model: Model, *, latex: bool = False) -> str:
    """Write out the model's ODE for one well-mixed population.

    Parameters:
        model: The model.
        latex: Give a LaTeX `aligned` block in place of plain text.

    Returns:
        One equation for each compartment, then the definitions that they use.

    Examples:
        >>> se.equations(se.load("sir")).splitlines()[2]
        'dR/dt = gamma * I'
    """
    flows = list(_flows(model))
    sides = {name: _lines(flows, index, latex) for index, name in enumerate(model.compartments)}
    definitions = _definitions(model, flows, latex)
    if latex:
        rows = [
            rf"\frac{{d {latex_name(name)}}}{{dt}} &= " + " \\\\\n  &\\quad ".join(x)
            for name, x in sides.items()
        ]
        rows += [f"{latex_name(name)} &= {formula}" for name, formula in definitions.items()]
        return "\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}"
    width = max(map(len, sides)) + 4
    rows = [
        f"d{name}/dt".ljust(width) + " = " + ("\n" + " " * (width + 3)).join(x) for name, x in sides.items()
    ]
    where = [f"{'      ' if k else 'where '}{name} = {x}" for k, (name, x) in enumerate(definitions.items())]
    return "\n".join(rows + where)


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
    links: dict[Link, dict[str, str]] = {}
    outside: Sequence[int | None] = [None]
    for name, change, rate in _flows(model):
        sources, targets = ([k for k, gain in enumerate(change) if gain * sign > 0] for sign in (-1, 1))
        for link in product(sources or outside, targets or outside) if any(change) else ():
            links.setdefault(link, {})[name] = written(rate, latex=True).text
    boxes = {name: latex_name(name) for name in model.compartments}
    return draw_diagram(boxes, [model.compartments.index(name) for name in model.infected], links, path, ax)
