"""A solution at any time, from the steps that made it."""

from collections.abc import Callable, Iterable, Sequence
from itertools import pairwise

import numpy as np

from deterministic.stepper import Step
from deterministic.system import Array, Indices

_FEWEST_KNOTS = 100
# As many as fix the solvers' interpolants, whose degree is 12 at most.
_NODES = (1 - np.cos(np.linspace(0, np.pi, 13))) / 2
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * _NODES - 1, len(_NODES) - 1))


class Trajectory:
    """A solution at any time. At a jump, the value is the one after it.

    Parameters:
        steps: Consecutive steps, as from `integrate`.

    Examples:
        >>> from deterministic.example import START, Sir, Trajectory, integrate
        >>> path = Trajectory(integrate(Sir(), START, 0, 10))
    """

    def __init__(self, steps: Iterable[Step]) -> None:
        self.steps: Sequence[Step] = list(steps)
        self.starts = np.array([step.start for step in self.steps])

    def owners(self, times: Array) -> Indices:
        """Find the step in which each time lies.

        Parameters:
            times: Some times.

        Returns:
            An index into `steps` for each.

        Examples:
            >>> from deterministic.example import PATH
            >>> first, last = PATH.owners([0, 10])
        """
        return np.maximum(self.starts.searchsorted(times, side="right") - 1, 0)

    def at(self, times: Array) -> Array:
        """Read the solution.

        Parameters:
            times: An array of increasing times.

        Returns:
            The state, over (compartment, time).

        Examples:
            >>> from deterministic.example import PATH
            >>> s, i, r = PATH.at(PATH.starts)
        """
        owners = self.owners(times)
        states = np.empty((len(self.steps[0].first), len(times)))
        cuts = [0, *(np.flatnonzero(owners[1:] != owners[:-1]) + 1).tolist(), len(times)]
        for first, last in pairwise(cuts if len(times) else []):
            step = self.steps[owners[first]]
            states[:, first:last] = step.at(times[first:last])
            if times[first] == step.start:
                states[:, first] = step.first
        return states

    def is_unbroken(self, start: float, end: float) -> bool:
        """Look for jumps.

        Parameters:
            start, end: The times to look between.

        Returns:
            Whether neither the state nor the system jumps there.

        Examples:
            >>> from deterministic.example import PATH
            >>> PATH.is_unbroken(1, 2)
            True
        """
        first, last = self.owners(np.array([start, end]))
        return not any(map(_is_break, pairwise(self.steps[first : last + 1])))

    def knots(self) -> tuple[Array, Array]:
        """Times close enough to show every turn, on both sides of each restart, and the states at them."""
        steps = self.steps
        extra = [np.nextafter(pair[0].end, -np.inf) for pair in pairwise(steps) if _is_break(pair)]
        # Steps can be very long where the solution is a polynomial, or at rest.
        start, end = steps[0].start, steps[-1].end
        even = np.linspace(start, end, _FEWEST_KNOTS)
        lengths = np.diff(self.starts, append=end)
        coarse = even[lengths[self.owners(even)] > 2 * (end - start) / _FEWEST_KNOTS]
        added = np.unique(np.concatenate([extra, coarse]))
        times, order = np.unique(np.concatenate([self.starts, added]), return_index=True)
        states = np.concatenate([np.array([step.first for step in steps]).T, self.at(added)], axis=1)
        return times, states[:, order]


def _is_break(pair: tuple[Step, Step]) -> bool:
    return pair[1].system is not pair[0].system or pair[1].first is not pair[0].last


def reduced(step: Step, reduce: Callable[[Array], Array]) -> Step:
    """The step for a few sums of a large state, holding none of that state."""
    length = step.end - step.start
    samples = reduce(step.at(step.start + length * _NODES))
    # Only the departure from the first value is fitted, so that what is constant stays exactly so.
    series = _TO_SERIES @ (samples - samples[:, :1]).T
    start, first = step.start, reduce(step.first[:, None])

    def at(times: Array) -> Array:
        values: Array = first + np.polynomial.chebyshev.chebval(
            2 * (times - start) / (length or 1) - 1, series
        )
        return values

    return step._replace(first=first[:, 0], last=reduce(step.last[:, None])[:, 0], at=at)
