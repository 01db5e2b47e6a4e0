"""Evaluating trees on Python floats, where a numpy call would cost more than the arithmetic.

The trees become Python source. It holds numbered variables and the forms in `OPERATIONS`: never a user's
text, nor even a user's numbers.
"""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from stochepi.arrays import FloatArray
from stochepi.expressions.evaluation import Evaluator, lookup_column
from stochepi.expressions.operations import OPERATIONS
from stochepi.expressions.tree import Expr, walk

ScalarFunction = Callable[..., list[float]]
_LOOKUPS = {"row": "bisect_right({table}, {0})", "cell": "{table}[{0}]"}
_NEVER_RAISE = frozenset({"add", "sub", "mul", "neg", "min", "max", "lt", "le", "eq", "select", *_LOOKUPS})


class InArray(NamedTuple):
    """Leaves whose values are passed in a numpy array."""

    leaves: Sequence[Expr]


class ScalarEvaluator:
    """Several trees as one function. Each of `arguments` is a leaf, a list of leaves or an `InArray`.

    Together they hold every leaf of the kinds that they hold. A list that no tree reads may be left out.
    """

    def __init__(self, roots: Iterable[Expr], *arguments: Expr | list[Expr] | InArray) -> None:
        roots = list(roots)
        names: dict[Expr, str] = {}
        signature, body = [], []
        for k, argument in enumerate(arguments):
            signature.append(f"a{k}=()")
            if isinstance(argument, Expr):
                names[argument] = f"a{k}"
            elif isinstance(argument, InArray):
                names |= {leaf: f"a{k}_{i}" for i, leaf in enumerate(argument.leaves)}
                body.append(f"[{', '.join(names[leaf] for leaf in argument.leaves)}] = a{k}.tolist()")
            else:
                names |= {leaf: f"a{k}[{i}]" for i, leaf in enumerate(argument)}
        passed = {leaf.op for leaf in names}
        nodes = list(walk(roots, lambda node: node.kinds.isdisjoint(passed)))
        self._fixed = [node for node in nodes if node.kinds.isdisjoint(passed)]
        steps = [node for node in nodes if node.args and node.kinds & passed]
        self._lookups = [node for node in steps if node.op in _LOOKUPS]
        names |= {node: f"v{i}" for i, node in enumerate(self._fixed + steps)}
        for node in steps:
            body += _assignment(node.op, names[node], [names[arg] for arg in node.args])
        bound = [names[node] for node in self._fixed] + [f"{names[node]}_table" for node in self._lookups]
        source = [
            f"def bind({', '.join(bound)}):",
            f"    def evaluate({', '.join(signature)}):",
            *(f"        {line}" for line in body),
            f"        return [{', '.join(names[root] for root in roots)}]",
            "    return evaluate",
        ]
        self._bind = _compile("\n".join(source))
        self._for_tables: tuple[Sequence[FloatArray], Evaluator, list[list[float]]] | None = None

    def bind(self, bindings: Mapping[Expr, ArrayLike], tables: Sequence[FloatArray]) -> ScalarFunction:
        """The function, given the leaves that are not arguments. What reads only those is worked out once."""
        known = self._for_tables
        # The ODE binds again at every row of a table, so what depends on the tables alone is kept.
        if known is None or known[0] is not tables:
            columns = [lookup_column(node, tables).tolist() for node in self._lookups]
            known = self._for_tables = tables, Evaluator(self._fixed, tables), columns
        return self._bind(*map(float, known[1](bindings)), *known[2])


def _assignment(op: str, name: str, args: list[str]) -> list[str]:
    form = _LOOKUPS.get(op) or OPERATIONS[op].python
    line = f"{name} = {form.format(*args, table=f'{name}_table')}"
    if op in _NEVER_RAISE:
        return [line]
    fallback = f"{name} = by_numpy({op!r}, {', '.join(args)})"
    return [f"try: {line}", f"except (ArithmeticError, ValueError): {fallback}"]


def _by_numpy(op: str, *args: float) -> float:
    """Where Python raises, every other method gets an inf or a NaN, which an unused branch may discard."""
    with np.errstate(all="ignore"):
        return float(np.asarray(OPERATIONS[op].numpy(*args)))


@lru_cache(256)
def _compile(source: str) -> Callable[..., ScalarFunction]:
    namespace = vars(math).copy()
    namespace.update(bisect_right=bisect_right, by_numpy=_by_numpy)
    exec(compile(source, "<expressions>", "exec"), namespace)
    bind: Callable[..., ScalarFunction] = namespace["bind"]
    return bind
