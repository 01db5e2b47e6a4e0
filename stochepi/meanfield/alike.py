"""Evaluating many trees that differ only in their numbers, such as hundreds of events' conditions."""

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from stochepi.arrays import FloatArray
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.tree import Expr, substitute, walk

SIGN = "sign"


class AlikeEvaluator:
    """The trees of one shape are evaluated together. Their numbers and SIGN leaves become arrays."""

    def __init__(self, roots: Sequence[Expr], tables: Sequence[FloatArray]) -> None:
        shapes: dict[Expr, list[tuple[int, list[Expr]]]] = {}
        for row, root in enumerate(roots):
            own = [node for node in walk([root]) if node.op in ("const", SIGN)]
            blanks = {leaf: Expr(f"{leaf.op} blank", value=k) for k, leaf in enumerate(own)}
            shapes.setdefault(substitute([root], blanks)[0], []).append((row, own))
        self._count, self._rows = len(roots), [[row for row, _ in members] for members in shapes.values()]
        self._numbers: dict[Expr, FloatArray] = {}
        self._signs: dict[Expr, list[int]] = {}
        templates = []
        for members in shapes.values():
            row, first = members[0]
            blanks = {leaf: Expr("blank", value=(row, k)) for k, leaf in enumerate(first)}
            templates += substitute([roots[row]], blanks)
            for k, leaf in enumerate(first):
                values = [own[k].value for _, own in members]
                if leaf.op == SIGN:
                    self._signs[blanks[leaf]] = values
                else:
                    self._numbers[blanks[leaf]] = np.array(values)[:, None, None]
        self._evaluate = Evaluator(templates, tables)

    def __call__(self, bindings: Mapping[Expr, ArrayLike], times: int, signs: FloatArray) -> FloatArray:
        """Over (root, time, node). `signs` is over (margin, node)."""
        blanks = {blank: signs[rows, None] for blank, rows in self._signs.items()}
        found = np.empty((self._count, times, signs.shape[1]))
        for rows, values in zip(
            self._rows, self._evaluate({**bindings, **self._numbers, **blanks}), strict=True
        ):
            found[rows] = values
        return found
