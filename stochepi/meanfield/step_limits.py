"""Limits on the solver's step, so that it cannot pass over a brief, smooth change in a rate."""

from collections.abc import Iterable, Sequence

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.expressions.evaluation import Evaluator
from stochepi.expressions.intervals import bounds
from stochepi.expressions.operations import FUNCTIONS
from stochepi.expressions.tree import TIME, Expr, walk
from stochepi.problem.problem import Bindings

_EARLIEST, _LATEST = Expr("earliest"), Expr("latest")
_MOST_INTERVALS = 200_000
_DEEPEST = 45
# Intervals share one limit while their lengths are within this ratio, since each new limit costs a restart.
_ALIKE = 16


def forcings(rates: Iterable[Expr]) -> list[Expr]:
    """The parts that depend on time alone and could hide a brief bump."""
    curved = (*FUNCTIONS, "pow", "div")
    return [
        node
        for node in walk(rates, lambda node: "time" not in node.kinds)
        if node.op in curved
        and "time" in (node.args[-1] if node.op == "div" else node).kinds
        and not node.kinds & {"state", "contact", "mode"}
    ]


class StepLimiter:
    """Bisects time until no forcing can cover more than half of its whole range within one interval."""

    def __init__(self, forcings: Sequence[Expr], tables: Sequence[FloatArray]) -> None:
        ends = [end for pair in bounds(forcings, {TIME: (_EARLIEST, _LATEST)}) for end in pair]
        self._evaluate = Evaluator([*forcings, *ends], tables)
        self._count = len(forcings)

    def step_limits(self, bindings: Bindings, start: float, end: float) -> list[tuple[float, float]]:
        cuts = self.cuts(bindings, start, end)
        limits: list[tuple[float, float]] = []
        shortest, longest = np.inf, 0.0
        for cut, length in zip(cuts[:-1].tolist(), np.diff(cuts).tolist(), strict=True):
            if max(longest, length) > _ALIKE * min(shortest, length):
                limits.append((cut, shortest))
                shortest, longest = np.inf, 0.0
            shortest, longest = min(shortest, length), max(longest, length)
        return [*limits, (end, shortest)]

    def cuts(self, bindings: Bindings, start: float, end: float) -> FloatArray:
        low, high = np.array([start]), np.array([end])
        cuts = [low, high]
        least, most = [np.inf] * self._count, [-np.inf] * self._count
        for _ in range(_DEEPEST):
            samples = low + (high - low) * np.array([[0.0], [0.382], [1.0]])
            times = {TIME: samples[..., None], _EARLIEST: low[:, None], _LATEST: high[:, None]}
            values = self._evaluate({**bindings, **times})
            doubtful = np.zeros(len(low), bool)
            with np.errstate(all="ignore"):
                for k, sampled in enumerate(values[: self._count]):
                    least[k] = np.fmin(least[k], np.fmin.reduce(sampled, axis=(0, 1)))
                    most[k] = np.fmax(most[k], np.fmax.reduce(sampled, axis=(0, 1)))
                    width = values[self._count + 2 * k + 1] - values[self._count + 2 * k]
                    allowed = np.maximum((most[k] - least[k]) / 2, 1e-9 * np.abs(most[k]))
                    doubtful |= (width > allowed).any(axis=-1)
            low, high = low[doubtful], high[doubtful]
            if not 0 < len(low) <= _MOST_INTERVALS:
                break
            middle = low + (high - low) / 2
            cuts.append(middle)
            low, high = np.concatenate([low, middle]), np.concatenate([middle, high])
        return np.unique(np.concatenate(cuts))
