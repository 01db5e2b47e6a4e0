"""The result of solving the ODE, which can also be read between its output times."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deterministic.curves import Curve, Point
from stochepi.errors import StochepiError
from stochepi.meanfield.continuous import Continuous
from stochepi.model import fields
from stochepi.model.table import as_date, days_since
from stochepi.results import Result

_DIRECTIONS = {"up": (1,), "down": (-1,), "both": (1, -1)}


class Solution(Result):
    """A `Result` whose further methods read the solver's continuous solution rather than the output grid.

    They take any expression of compartments, outputs, parameters, t and recorded transitions. On a
    metapopulation it is for the node `node` or, by default, for the totals over nodes.
    """

    _known: Continuous | None = None

    @property
    def _continuous(self) -> Continuous:
        if self._known is None:
            self._known = Continuous(self._contents.problem, self._contents.options["rtol"], None)
        return self._known

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_known"}

    def _place(self, node: Hashable | None) -> int | None:
        problem = self._contents.problem
        if node is not None and problem.labels is None:
            raise StochepiError("A node is named, but this result holds totals only. Leave node out.")
        return None if node is None else problem.locate([node])[0]

    def _curve(self, expression: str, node: Hashable | None, after: Any = None, before: Any = None) -> Curve:
        curve = self._continuous.curve(expression, self._place(node))
        if after is None and before is None:
            return curve
        ends = [curve.knots[k] if given is None else given for k, given in ((0, after), (-1, before))]
        start, end = self._times(ends)
        if start > end:
            raise StochepiError(f"after ({start:g}) is later than before ({end:g}). Exchange them.")
        return curve.between(start, end)

    def _times(self, given: Any) -> NDArray[np.float64]:
        problem = self._contents.problem

        def moment(value: Any) -> float:
            date = as_date(value)
            return fields.number(value, "A time") if date is None else days_since(problem.origin, date)

        is_numeric = np.asarray(given).dtype.kind in "iuf"
        times = np.array(given if is_numeric else list(map(moment, given)), float)
        for time in times[~((times >= problem.start) & (times <= problem.times[-1]))][:1]:
            raise StochepiError(
                f"The solution runs from t = {problem.start:g} to {problem.times[-1]:g}, so it has no value "
                f"at {time:g}. Solve over a longer time."
            )
        return times

    def at(self, times: Any, expression: str, *, node: Hashable | None = None) -> Any:
        """The value at a time or date, or an array of the values at several."""
        moments = self._times(np.ravel(times))
        order = moments.argsort()
        values = np.empty(len(moments))
        if len(moments):
            values[order] = self._continuous.function(expression, self._place(node))(moments[order])
        return values.reshape(np.shape(times)) if np.ndim(times) else float(values[0])

    def maximum(
        self, expression: str, *, node: Hashable | None = None, after: Any = None, before: Any = None
    ) -> Point:
        """The `time` and `value` of the highest point."""
        return self._curve(expression, node, after, before).maximum()

    def minimum(
        self, expression: str, *, node: Hashable | None = None, after: Any = None, before: Any = None
    ) -> Point:
        """The `time` and `value` of the lowest point."""
        time, depth = self._curve(expression, node, after, before).negated().maximum()
        return Point(time, 0.0 - depth)

    def peaks(
        self, expression: str, *, node: Hashable | None = None, prominence: float = 1e-3
    ) -> list[Point]:
        """Every local maximum that stands out by more than `prominence` times the curve's largest value."""
        if fields.number(prominence, "prominence") < 0:
            raise StochepiError(f"prominence is a share of the largest value, 0 or more, not {prominence:g}.")
        return self._curve(expression, node).peaks(prominence)

    def crossings(
        self, expression: str, level: float, *, node: Hashable | None = None, direction: str = "both"
    ) -> NDArray[np.float64]:
        """The times at which the expression reaches `level`, going "up", "down" or "both"."""
        wanted = _DIRECTIONS[fields.choice(direction, tuple(_DIRECTIONS))]
        times, directions = self._curve(expression, node).crossings(fields.number(level, "level"))
        return times[np.isin(directions, wanted)]
