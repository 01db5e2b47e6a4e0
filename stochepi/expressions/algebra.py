"""Derivatives, and the few factorings that engines rely on."""

from collections.abc import Iterable

from stochepi.expressions.operations import FUNCTIONS
from stochepi.expressions.parser import parse
from stochepi.expressions.tree import ONE, ZERO, Expr, apply, leaf_masks, leaves, state, substitute, walk

_SLOPES = {name: parse(function.slope) for name, function in FUNCTIONS.items()}
_X, _DX, _Y = map(parse, ("x", "dx", "y"))


def derivatives(roots: Iterable[Expr], leaf: Expr) -> list[Expr]:
    """The derivative of each root by one leaf, by forward-mode differentiation. Jumps count as flat."""
    roots = list(roots)
    slopes: dict[Expr, Expr] = {}
    for node in walk(roots, lambda node: leaf.op not in node.kinds):
        inner = [slopes.get(arg, ZERO) for arg in node.args]
        flat = all(slope is ZERO for slope in inner)
        slopes[node] = ONE if node is leaf else ZERO if flat else _chain_rule(node, inner)
    return [slopes[root] for root in roots]


class Slopes:
    """The derivative of any of many roots by one state, at a cost that does not grow with what they share."""

    def __init__(self, roots: Iterable[Expr], states: int) -> None:
        self._masks = leaf_masks(roots, {state(i): 1 << i for i in range(states)})
        self._known: dict[int, dict[Expr, Expr]] = {}

    def __call__(self, root: Expr, index: int) -> Expr:
        masks, bit = self._masks, 1 << index
        if not masks[root] & bit:
            return ZERO
        slopes = self._known.get(index) or self._known.setdefault(index, {state(index): ONE})

        def inside(node: Expr) -> Expr:
            """Past the terms of a sum that do not read the state."""
            while node.op == "add" and not masks[node.args[1]] & bit:
                node = node.args[0]
            return node

        waiting = [root]
        while waiting:
            if (node := waiting[-1]) in slopes:
                waiting.pop()
                continue
            args = [inside(arg) if masks[arg] & bit else ZERO for arg in node.args]
            if unknown := [arg for arg in args if arg is not ZERO and arg not in slopes]:
                waiting += unknown
            else:
                inner = [slopes.get(arg, ZERO) for arg in args]
                slopes[node] = ZERO if all(slope is ZERO for slope in inner) else _chain_rule(node, inner)
        return slopes[root]


def _chain_rule(node: Expr, inner: list[Expr]) -> Expr:
    a, b, da, db = node.args[0], node.args[-1], inner[0], inner[-1]
    if node.op in _SLOPES:
        return substitute([_SLOPES[node.op]], {_X: a, _DX: da, _Y: node})[0]
    match node.op:
        case "add" | "sub" | "neg":
            return apply(node.op, *inner)
        case "mul":
            return a * db if da is ZERO else da * b + a * db
        case "div":
            return da / b if db is ZERO else (da - node * db) * apply("inverse", b)
        case "inverse":
            return -(da * node * node)
        case "pow":
            by_exponent = apply("select", apply("eq", a, 0), 0, node * apply("log", a))
            return da * b * apply("pow", a, b - 1) + db * by_exponent
        case "abs":
            return apply("select", apply("lt", a, 0), -da, da)
        case "min":
            return apply("select", apply("le", a, b), da, db)
        case "max":
            return apply("select", apply("le", b, a), da, db)
        case "select":
            return apply("select", a, inner[1], db)
    return ZERO


def is_affine(expr: Expr, kind: str) -> bool:
    """Whether `expr` is, by its form, a constant plus multiples of the leaves of one kind."""
    for node in walk([expr], lambda node: kind not in node.kinds):
        holds = [kind in arg.kinds for arg in node.args]
        if any(holds) and not (
            node.op in ("add", "sub", "neg")
            or (node.op == "mul" and not all(holds))
            or (node.op == "div" and not holds[1])
            or (node.op == "select" and not holds[0])
        ):
            return False
    return True


def affine_parts(expr: Expr, kind: str) -> tuple[Expr, dict[int, Expr]]:
    """The constant, and each leaf's multiplier, of an expression for which `is_affine` holds."""
    variables = [Expr(kind, value=index) for index in leaves([expr], kind)]
    offset = substitute([expr], dict.fromkeys(variables, ZERO))[0]
    # From the root down, so that a long sum takes one pass.
    factors = {expr: ONE}
    for node in reversed(list(walk([expr], lambda node: kind not in node.kinds))):
        factor = factors.get(node, ZERO)
        for place, arg in enumerate(node.args if kind in node.kinds else ()):
            if kind in arg.kinds:
                factors[arg] = factors.get(arg, ZERO) + _passed_down(node, place, factor)
    return offset, {leaf.value: factors[leaf] for leaf in variables}


def _passed_down(node: Expr, place: int, factor: Expr) -> Expr:
    """The multiplier of one argument of an affine node, given the node's own."""
    match node.op:
        case "mul":
            return factor * node.args[1 - place]
        case "div":
            return factor / node.args[1]
        case "select":
            return apply("select", node.args[0], *((factor, 0) if place == 1 else (0, factor)))
    return -factor if node.op == "neg" or (node.op == "sub" and place == 1) else factor


def per_capita(rate: Expr, compartment: int) -> Expr:
    """`rate` over the size of `compartment`, cancelled wherever the compartment is a factor."""
    count = state(compartment)
    cancelled: dict[Expr, Expr] = {count: ONE}
    for node in walk([rate], lambda node: "state" not in node.kinds):
        if not node.args:
            continue
        a, b = node.args[0], node.args[-1]
        if node.op in ("mul", "div") and a in cancelled:
            cancelled[node] = apply(node.op, cancelled[a], b)
        elif node.op == "mul" and b in cancelled:
            cancelled[node] = a * cancelled[b]
        elif node.op in ("add", "sub", "neg") and all(arg in cancelled for arg in node.args):
            cancelled[node] = apply(node.op, *(cancelled[arg] for arg in node.args))
    return cancelled.get(rate) or rate * apply("inverse", count)
