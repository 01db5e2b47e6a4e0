"""A tree as text or as LaTeX, with no more brackets than it needs."""

import unicodedata
from collections.abc import Iterable
from typing import NamedTuple

from stochepi.analysis.compact import INDEX
from stochepi.expressions.tree import Expr, walk

_OR, _AND, _NOT, _COMPARE, _SUM, _SIGN, _PRODUCT, _POWER, _ATOM = range(9)
# The Greek letters that LaTeX has commands for, and their names. Unicode spells lambda without its b.
_LETTERS = {
    letter: (str.lower if letter.islower() else str.title)(unicodedata.name(letter).split()[-1])
    for letter in "αβγδεζηθικμνξπρστυφχψωΓΔΘΞΠΣΥΦΨΩ"
} | {"λ": "lambda", "Λ": "Lambda"}
_SHORT = {"lam": "lambda", "eps": "varepsilon"}
_RELATIONS = {"lt": ("<", ">"), "le": ("<=", ">="), "eq": ("==", "==")}
_LATEX_SIGNS = {"<=": r"\leq", ">=": r"\geq", "==": "=", "and": r"\wedge", "or": r"\vee", "not": r"\neg"}
_ESCAPES = {sign: "\\" + sign for sign in "_%$#{}& "} | {sign: f"{{{sign}}}" for sign in "+-=<>:"}
_ESCAPES |= {"\\": r"\backslash ", "^": r"\wedge ", "~": r"\sim "}


class Written(NamedTuple):
    text: str
    binding: int  # how tightly its outermost operator holds


def latex_name(name: str, labels: Iterable[str] = ()) -> str:
    """beta_A as a Greek letter with a subscript, I2 with its 2 lowered, and longer words upright."""
    stem, _, index = name.partition("_")
    if not index and "_" not in name:
        stem = name.rstrip("0123456789")
        index = name[len(stem) :]
    if not stem or (not index and stem != name):
        stem, index = name, ""
    lowered = [*([_word(index)] if index else ()), *(_label(label, True) for label in labels)]
    return _word(stem) + (f"_{{{','.join(lowered)}}}" if lowered else "")


def latex_text(text: str) -> str:
    """Upright, and with nothing in it that LaTeX would obey."""
    letters = [f"{{\\{_LETTERS[x]}}}" if x in _LETTERS else _ESCAPES.get(x, x) for x in text]
    return rf"\mathrm{{{''.join(letters)}}}"


def _label(label: str, latex: bool) -> str:
    if label.startswith(INDEX):
        return label.removeprefix(INDEX).replace("_", r"\_" if latex else "_")
    return latex_text(label) if latex else label


def _word(word: str) -> str:
    word = _LETTERS.get(word, word)
    if word in _LETTERS.values() or word in _SHORT:
        return f"\\{_SHORT.get(word, word)}"
    if (len(word) == 1 and word != "_") or word.isdigit():
        return word
    return latex_text(word)


def written(expr: Expr, latex: bool) -> Written:
    done: dict[Expr, Written] = {}
    for node in walk([expr]):
        done[node] = _write(node, [done[arg] for arg in node.args], latex)
    return done[expr]


def as_factor(expr: Expr, latex: bool) -> str:
    return _held(written(expr, latex), _PRODUCT, latex)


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
        case "label":
            return Written(_label(node.value, latex), _ATOM)
        case "labelled":
            name, labels = node.value
            plain = f"{name}[{', '.join(_label(label, False) for label in labels)}]"
            return Written(latex_name(name, labels) if latex else plain, _ATOM)
        case "sum":
            indices = [_label(index, latex) for index in node.value]
            if latex:
                return Written(rf"\sum_{{{','.join(indices)}}} {held(0, _PRODUCT)}", _PRODUCT)
            return Written(f"sum({args[0].text} for {', '.join(indices)})", _ATOM)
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
