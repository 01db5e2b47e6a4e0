"""The result of solving the ODE, which can also be read between its output times."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from deterministic.curves import Curve, Point
from deterministic.system import Array
from stochepi.errors import StochepiError
from stochepi.meanfield.dense_output import DenseOutput
from stochepi.model import fields
from stochepi.problem.keywords import Moment, Moments
from stochepi.problem.timeline import read_times
from stochepi.results import Result

_DIRECTIONS = {"up": (1,), "down": (-1,), "both": (1, -1)}


class Solution(Result):
    """A `Result` whose further methods read the solver's continuous solution rather than the output grid.

    They take any expression of compartments, outputs, parameters, t and recorded transitions.
    """

    _known: DenseOutput | None = None

    @property
    def _dense_output(self) -> DenseOutput:
        if self._known is None:
            self._known = DenseOutput(self._contents.problem, self._contents.options["rtol"], None)
        return self._known

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_known"}

    def _node_index(self, node: Hashable | None) -> int | None:
        problem = self._contents.problem
        if node is not None and problem.labels is None:
            raise StochepiError("A node is named, but this result holds totals only. Leave node out.")
        return None if node is None else problem.locate([node])[0]

    def _curve(
        self,
        expression: str,
        node: Hashable | None,
        after: Moment | None = None,
        before: Moment | None = None,
    ) -> Curve:
        curve = self._dense_output.curve(expression, self._node_index(node))
        if after is None and before is None:
            return curve
        ends = [curve.knots[k] if given is None else given for k, given in ((0, after), (-1, before))]
        start, end = self._times(ends)
        if start > end:
            raise StochepiError(f"after ({start:g}) is later than before ({end:g}). Exchange them.")
        return curve.between(start, end)

    def _times(self, given: Sequence[Moment] | Array) -> Array:
        problem = self._contents.problem
        times = read_times(given, "A time", problem.origin)
        for time in times[~((times >= problem.start) & (times <= problem.times[-1]))][:1]:
            raise StochepiError(
                f"The solution runs from t = {problem.start:g} to {problem.times[-1]:g}, so it has no value "
                f"at {time:g}. Solve over a longer time."
            )
        return times

    def at(self, times: Moment | Moments, expression: str, *, node: Hashable | None = None) -> Any:
        """Read the solution at any time.

        Parameters:
            times: A time or a date, or several.
            expression: A name, or an expression such as "I / N0".
            node: On a metapopulation, the node. Default: the totals over nodes.

        Returns:
            The value, or an array of values.

        Examples:
            >>> round(se.solve(se.load("sir")).at(2.5, "S + I + R"))
            100000
        """
        given = np.asarray(times)
        moments = self._times(given.ravel())
        order = moments.argsort()
        values = np.empty(len(moments))
        if len(moments):
            values[order] = self._dense_output.function(expression, self._node_index(node))(moments[order])
        return values.reshape(given.shape) if given.ndim else float(values[0])

    def maximum(
        self,
        expression: str,
        *,
        node: Hashable | None = None,
        after: Moment | None = None,
        before: Moment | None = None,
    ) -> Point:
        """Locate the highest point.

        Parameters:
            expression: A name, or an expression such as "I / N0".
            node: On a metapopulation, the node. Default: the totals over nodes.
            after, before: Look only between these times or dates.

        Returns:
            Its `time` and `value`.

        Examples:
            >>> time, height = se.solve(se.load("sir")).maximum("I")
        """
        return self._curve(expression, node, after, before).maximum()

    def minimum(
        self,
        expression: str,
        *,
        node: Hashable | None = None,
        after: Moment | None = None,
        before: Moment | None = None,
    ) -> Point:
        """Locate the lowest point.

        Parameters:
            expression: A name, or an expression such as "I / N0".
            node: On a metapopulation, the node. Default: the totals over nodes.
            after, before: Look only between these times or dates.

        Returns:
            Its `time` and `value`.

        Examples:
            >>> time, lowest = se.solve(se.load("sir")).minimum("S", before=30)
        """
        time, depth = self._curve(expression, node, after, before).negated().maximum()
        return Point(time, 0.0 - depth)

    def peaks(
        self, expression: str, *, node: Hashable | None = None, prominence: float = 1e-3
    ) -> list[Point]:
        """Locate every local maximum.

        Parameters:
            expression: A name, or an expression such as "I / N0".
            node: On a metapopulation, the node. Default: the totals over nodes.
            prominence: How far a peak must stand out, as a share of the largest value.

        Returns:
            The `time` and `value` of each, in order.

        Examples:
            >>> len(se.solve(se.load("sir")).peaks("I"))
            1
        """
        if fields.number(prominence, "prominence") < 0:
            raise StochepiError(f"prominence is a share of the largest value, 0 or more, not {prominence:g}.")
        return self._curve(expression, node).peaks(prominence)

    def crossings(
        self, expression: str, level: float, *, node: Hashable | None = None, direction: str = "both"
    ) -> Array:
        """Locate the times at which a level is reached.

        Parameters:
            expression: A name, or an expression such as "I / N0".
            node: On a metapopulation, the node. Default: the totals over nodes.
            level: The value to reach.
            direction: "up", "down" or "both".

        Returns:
            An array of the times.

        Examples:
            >>> rises, falls = se.solve(se.load("sir")).crossings("I", 1000)
        """
        wanted = _DIRECTIONS[fields.choice(direction, tuple(_DIRECTIONS))]
        times, directions = self._curve(expression, node).crossings(fields.number(level, "level"))
        return times[np.isin(directions, wanted)]
