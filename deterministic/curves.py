"""Peaks and crossings of functions of time, located between the points at which they were sampled.

Searches zoom in on many times at once, since one evaluation for thirty times costs little more than for one.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from deterministic.system import Array

Function = Callable[[Array], Array]
_ZOOM = np.linspace(0, 1, 33)
_OFFSETS = np.array([-1, -1e-2, -1e-4, -1e-6, -1e-8, 0, 1e-8, 1e-6, 1e-4, 1e-2, 1])
# The close pairs at the ends show the slopes there, and so any turn in between.
_PROBES = np.array([0, 1e-4, 0.25, 0.5, 0.75, 1 - 1e-4, 1])


class Point(NamedTuple):
    """A point on a curve."""

    time: float
    value: float


def _times_between(start: float, end: float, shares: Array) -> Array:
    times = np.minimum(start + (end - start) * shares, end)
    times[-1] = end
    return times


def _highest_point(function: Function, start: float, end: float) -> Point:
    """The highest point of a function with one maximum between two times."""
    for _ in range(6):
        times = _times_between(start, end, _ZOOM)
        values = function(times)
        best = int(np.fmax(values, -np.inf).argmax())
        start, end = times[max(best - 1, 0)], times[min(best + 1, len(times) - 1)]
    return Point(float(times[best]), float(values[best]))


def first_negative(clearances: Function, start: float, end: float) -> float | None:
    """The first time in (start, end], to the last bit, at which any row of `clearances` is below zero.

    The interval is one step of a solver, so each row turns once at most.
    """
    if end <= start:
        return None
    times = _times_between(start, end, _PROBES)
    values = clearances(times)
    below = (values[:, 1:] < 0).any(axis=0) & (times[1:] > start)
    found = float(times[1:][below.argmax()]) if below.any() else np.inf
    lowest, turn = values.min(axis=1), values.argmin(axis=1)
    grazing = (turn > 0) & (turn < len(times) - 1) & (lowest >= 0) & (2 * lowest < values.max(axis=1))
    for row in np.flatnonzero(grazing).tolist():
        dip = _highest_point(_negated_row(clearances, row), times[turn[row] - 1], times[turn[row] + 1])
        if dip.value > 0 and dip.time > start:
            found = min(found, dip.time)
    if found == np.inf:
        return None
    shares = _ZOOM
    while (width := found - start) > max(np.spacing(abs(start)), 1e-20 * (end - start)):
        times = _times_between(start, found, shares)
        values = clearances(times)
        below = (values < 0).any(axis=0) & (times > start)
        below[-1] = True
        first = int(below.argmax())
        start, found = float(times[first - 1]), float(times[first])
        is_promising = shares is _ZOOM or found - start < 0.02 * width
        shares = _near_secant(values[:, first - 1], values[:, first]) if is_promising else _ZOOM
    return found


def _near_secant(before: Array, after: Array) -> Array:
    """Shares of an interval that crowd round the place where a straight line first crosses zero."""
    falls = (before >= 0) & (after < 0) & np.isfinite(before - after)
    guess = float((before[falls] / (before - after)[falls]).min(initial=1.0))
    shares: Array = np.clip(guess + _OFFSETS, 0, 1)
    return shares


def root_beyond(function: Callable[[float], float], start: float, end: float) -> float:
    """For a function that is costly, and below zero at `end`: a time just after it has gone below zero."""
    close = max(1e-11 * (end - start), 4 * float(np.spacing(abs(end))))
    # Rounding may differ from one call to the next, and must not change a sign that has been seen.
    function = cache(function)
    if function(end) >= 0:
        return end
    found = brentq(function, start, end, xtol=close, disp=False) if function(start) > 0 else start
    while (found := found + close) < end and function(found) >= 0:
        close *= 4
    return float(min(found, end))


def _negated_row(function: Function, row: int) -> Function:
    return lambda times: -function(times)[row]


class Curve:
    """A function of time, whose peaks and crossings can be located.

    Parameters:
        function: From an array of increasing times to the values at them.
        knots, values: Times close enough to show every turn, and the values at them.

    Examples:
        >>> from deterministic.example import PATH, Curve
        >>> infected = Curve(lambda t: PATH.at(t)[1], PATH.starts, PATH.at(PATH.starts)[1])
    """

    def __init__(self, function: Function, knots: Array, values: Array) -> None:
        self.function, self.knots, self.values = function, knots, values

    def negated(self) -> Curve:
        return Curve(lambda times: -self.function(times), self.knots, -self.values)

    def between(self, start: float, end: float) -> Curve:
        """Cut the curve short.

        Parameters:
            start, end: The times to keep.

        Returns:
            The curve between them.

        Examples:
            >>> from deterministic.example import PREVALENCE
            >>> time, height = PREVALENCE.between(0, 2).maximum()
        """
        inside = (self.knots > start) & (self.knots < end)
        first, last = self.function(np.array([start, end]))
        return Curve(
            self.function, np.r_[start, self.knots[inside], end], np.r_[first, self.values[inside], last]
        )

    def _refined(self, knot: int) -> Point:
        knots = self.knots
        found = _highest_point(self.function, knots[max(knot - 1, 0)], knots[min(knot + 1, len(knots) - 1)])
        sampled = Point(float(knots[knot]), float(self.values[knot]))
        return found if found.value > sampled.value + 1e-14 * abs(sampled.value) else sampled

    def _local_maxima(self) -> list[tuple[int, float]]:
        """Each knot that is above its neighbours, with a generous bound on the curve near it."""
        values = np.concatenate([[-np.inf], np.fmax(self.values, -np.inf), [-np.inf]])
        maxima = []
        for knot in np.flatnonzero((values[1:-1] > values[:-2]) & (values[1:-1] >= values[2:])).tolist():
            near = slice(max(knot - 2, 0), knot + 3)
            gaps = np.diff(self.knots[near])
            with np.errstate(all="ignore"):
                rise = np.fmax.reduce(np.abs(np.diff(self.values[near])) / gaps, initial=0.0)
            maxima.append((knot, float(self.values[knot] + rise * gaps.max(initial=0.0))))
        return maxima

    def maximum(self) -> Point:
        best = Point(float(self.knots[0]), np.nan)
        for knot, bound in sorted(self._local_maxima(), key=lambda each: -self.values[each[0]]):
            if not bound <= best.value + 1e-9 * abs(best.value):
                found = self._refined(knot)
                best = best if found.value <= best.value else found
        return best

    def peaks(self, prominence: float) -> list[Point]:
        """Find the maxima that are not at either end.

        Parameters:
            prominence: How far a peak must rise above its surroundings, as a share of the largest magnitude.

        Returns:
            The peaks, in order of time.

        Examples:
            >>> from deterministic.example import PREVALENCE
            >>> (peak,) = PREVALENCE.peaks(0.01)
        """
        from scipy.signal import find_peaks

        least = prominence * np.nanmax(np.abs(self.values))
        curve = self._with_turns(lambda knot, bound: True)
        knots = find_peaks(curve.values, prominence=max(least, np.finfo(float).tiny))[0]
        return [Point(float(curve.knots[knot]), float(curve.values[knot])) for knot in knots]

    def _with_turns(self, matters: Callable[[int, float], bool]) -> Curve:
        """The curve with those of its turning points that matter added to the knots."""
        points = []
        for sign, curve in ((1, self), (-1, self.negated())):
            for knot, bound in curve._local_maxima():
                height = curve.values[knot]
                if bound - height > 1e-9 * abs(height) and matters(knot, sign * bound):
                    time, value = curve._refined(knot)
                    points.append((time, sign * value))
        times, values = np.reshape(points, (-1, 2)).T
        knots, order = np.unique(np.concatenate([self.knots, times]), return_index=True)
        return Curve(self.function, knots, np.concatenate([self.values, values])[order])

    def crossings(self, level: float) -> tuple[Array, Array]:
        """Find where the curve reaches a level, from either side.

        Parameters:
            level: The value to reach.

        Returns:
            The times, and for each +1 if the curve goes up or -1 if it goes down.

        Examples:
            >>> from deterministic.example import PREVALENCE
            >>> times, directions = PREVALENCE.crossings(0.1)
        """
        curve = self._with_turns(lambda knot, bound: (self.values[knot] - level) * (bound - level) <= 0)
        sides = np.sign(curve.values - level)
        times, directions = [], []
        for knot in np.flatnonzero((np.abs(sides[:-1]) == 1) & (sides[1:] * sides[:-1] <= 0)).tolist():
            start, end = curve.knots[knot : knot + 2]
            found = first_negative(self._clearance(level, sides[knot]), start, end)
            times.append(end if found is None else found)
            directions.append(-sides[knot])
        return np.array(times), np.array(directions)

    def _clearance(self, level: float, side: float) -> Function:
        return lambda times: np.where(side * (self.function(times) - level) > 0, 1.0, -1.0)[None]
