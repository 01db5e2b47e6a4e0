"""A model's equations as text and as LaTeX, in the names and the order that its author wrote."""

from __future__ import annotations

import unicodedata
from typing import NamedTuple

from stochepi.errors import StochepiError, shorten
from stochepi.expressions.parser import parse
from stochepi.expressions.tree import ZERO, Expr, const, leaves, rewrite, walk
from stochepi.model import Model, Table

_OR, _AND, _NOT, _COMPARE, _SUM, _SIGN, _PRODUCT, _POWER, _ATOM = range(9)
_GREEK = [
    "alpha",
    "beta",
    "gamma",
    "delta",
    "epsilon",
    "zeta",
    "eta",
    "theta",
    "iota",
    "kappa",
    "lambda",
    "mu",
    "nu",
    "xi",
    "pi",
    "rho",
    "sigma",
    "tau",
    "upsilon",
    "phi",
    "chi",
    "psi",
    "omega",
    "Gamma",
    "Delta",
    "Theta",
    "Lambda",
    "Xi",
    "Pi",
    "Sigma",
    "Upsilon",
    "Phi",
    "Psi",
    "Omega",
]
_LETTERS = {
    unicodedata.lookup(
        f"GREEK {'SMALL' if name.islower() else 'CAPITAL'} LETTER {name.replace('mbd', 'md')}"
    ): name
    for name in _GREEK
}
_SHORT = {"lam": "lambda", "eps": "varepsilon"}
_RELATIONS = {"lt": ("<", ">"), "le": ("<=", ">="), "eq": ("==", "==")}
_LATEX_SIGNS = {"<=": r"\leq", ">=": r"\geq", "==": "=", "and": r"\wedge", "or": r"\vee", "not": r"\neg"}
_LINE = 96


class Written(NamedTuple):
    text: str
    binding: int  # how tightly its outermost operator holds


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
    if word in _GREEK or word in _SHORT:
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


def well_mixed(model: Model, expr: Expr) -> Expr:
    """A parsed expression with contact(X) written out, as it is in one population."""
    size = Expr("name", value="N0" if model.incidence == "density" else "N")
    return rewrite([expr], lambda node: Expr("div", (*node.args, size)) if node.op == "contact_of" else node)[
        0
    ]


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise StochepiError(f"Expected a Model, not {shorten(model)}. Make one with load() or Model().")


def _terms(model: Model, compartment: str, latex: bool) -> list[str]:
    terms = []
    for transition in model._resolution.transitions.values():
        change = transition.targets.get(compartment, 0) - transition.sources.get(compartment, 0)
        rate = well_mixed(model, transition.rate)
        if change and rate is not ZERO:
            term = written(rate if abs(change) == 1 else Expr("mul", (const(abs(change)), rate)), latex)
            terms.append(("+ " if change > 0 else "- ") + _held(term, _PRODUCT, latex))
    return (
        [terms[0].removeprefix("+ ").replace("- ", "-", terms[0][0] == "-"), *terms[1:]] if terms else ["0"]
    )


def _lines(model: Model, compartment: str, latex: bool) -> list[str]:
    """The right-hand side, broken between terms. LaTeX breaks at the same places as text."""
    lines, length = [""], 0
    for term, plain in zip(_terms(model, compartment, latex), _terms(model, compartment, False), strict=True):
        if lines[-1] and length + len(plain) > _LINE:
            lines, length = [*lines, ""], 0
        lines[-1], length = f"{lines[-1]} {term}".strip(), length + len(plain) + 1
    return lines


def _definitions(model: Model, latex: bool) -> dict[str, str]:
    """The derived parameters and outputs that the rates use, directly or through one another."""
    declared = {**model.parameters, **model.outputs}
    rates = [well_mixed(model, transition.rate) for transition in model._resolution.transitions.values()]
    pending, found = leaves(rates, "name"), {}
    for name in pending:
        value = declared.get(name)
        if name == "N":
            found[name] = " + ".join(map(latex_name if latex else str, model.hosts or model.compartments))
        elif value is None and name in model.transitions and name not in model.compartments:
            found[name] = (
                r"\text{its transition's running count}" if latex else "its transition's running count"
            )
        elif isinstance(value, Table):
            found[name] = r"\text{a table over time}" if latex else "a table over time"
        elif isinstance(value, str) and name not in model._resolution.free:
            formula = well_mixed(model, parse(value))
            found[name] = written(formula, latex).text
            pending += [used for used in leaves([formula], "name") if used not in pending]
    return found


def equations(model: Model, *, latex: bool = False) -> str:
    """The model's ODE for one well-mixed population, as text or as a LaTeX `aligned` block."""
    check_model(model)
    sides = {name: _lines(model, name, latex) for name in model.compartments}
    definitions = _definitions(model, latex)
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
