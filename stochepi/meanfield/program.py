"""Trees turned into a function of plain floats, since numpy is slow on single numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import TIME, Expr, state, walk

# A comparison that a rate makes on the state: 1, 0, or between while the state slides along its boundary.
MODE = "mode"
_MOVING = frozenset({"time", "state", MODE})
_FORMS = {
    "add": "{} + {}",
    "sub": "{} - {}",
    "mul": "{} * {}",
    "div": "{0} / {1} if {0} else 0.0",
    "neg": "-{}",
    "inverse": "1.0 / {0} if {0} else 0.0",
    "min": "{0} if {0} < {1} or {0} != {0} else {1}",
    "max": "{0} if {0} > {1} or {0} != {0} else {1}",
    "lt": "1.0 if {} < {} else 0.0",
    "le": "1.0 if {} <= {} else 0.0",
    "eq": "1.0 if {} == {} else 0.0",
    "select": "{1} if {0} else {2}",
    "pow": "pow({}, {})",
    "floor": "float(floor({}))",
    "abs": "fabs({})",
    **{name: name + "({})" for name in ("exp", "log", "sqrt", "sin", "cos")},
}
_NAMES = {name: getattr(math, name) for name in ("pow", "floor", "fabs", "exp", "log", "sqrt", "sin", "cos")}

Compiled = Callable[..., list[float]]


def mode(index: int) -> Expr:
    return Expr(MODE, value=index)


class Program:
    """The source holds numbered variables and the forms above, and none of a user's text."""

    def __init__(self, roots: Sequence[Expr], width: int) -> None:
        self.roots = list(roots)
        nodes = list(walk(roots, lambda node: not node.kinds & _MOVING))
        self.fixed = [node for node in nodes if not node.kinds & _MOVING]
        names = {node: f"v{index}" for index, node in enumerate(nodes)} | {TIME: "t"}
        names |= {state(index): f"x{index}" for index in range(width)}
        names |= {node: f"modes[{node.value}]" for node in nodes if node.op == MODE}
        steps = [
            f"            {names[node]} = " + _FORMS[node.op].format(*(names[arg] for arg in node.args))
            for node in nodes
            if node.args and node.kinds & _MOVING
        ]
        source = [
            f"def bind(careful, {', '.join(names[node] for node in self.fixed)}):",
            "    def evaluate(t, x, modes=()):",
            f"        {''.join(f'x{index}, ' for index in range(width))}= x.tolist()",
            "        try:",
            *steps,
            f"            return [{', '.join(names[root] for root in roots)}]",
            "        except (ArithmeticError, ValueError):",
            "            return careful(t, x, modes)",
            "    return evaluate",
        ]
        namespace = dict(_NAMES)
        exec(compile("\n".join(source), "<mean field>", "exec"), namespace)
        self._bind = namespace["bind"]

    def bind(self, bindings: Mapping[Expr, Any], tables: Sequence[Any]) -> Compiled:
        """The function of (time, state, modes), with all that holds still worked out once."""
        spare: list[Evaluator] = []

        def careful(time: float, amounts: Any, modes: Sequence[float]) -> list[float]:
            """Where Python raises, numpy gives the inf or NaN that an unused branch may discard."""
            if not spare:
                spare.append(Evaluator(self.roots, tables))
            moving = {state(i): x for i, x in enumerate(amounts)} | {mode(k): m for k, m in enumerate(modes)}
            return [float(value) for value in spare[0]({**bindings, **moving, TIME: np.float64(time)})]

        compiled: Compiled = self._bind(careful, *map(float, Evaluator(self.fixed, tables)(bindings)))
        return compiled
