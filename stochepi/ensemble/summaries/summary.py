"""Mean, sd and quantiles in bounded memory, the same to the last bit however the runs are split.

The variance is found by the pairwise algorithm of Chan, Golub and LeVeque, on one fixed binary tree over the
run numbers. Quantiles come from a histogram whose bins depend only on the smallest and largest value. They
are even in the square root, as a count's noise is, so they stay narrow near 0 when only some runs die out.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import BoolArray, FloatArray, IntArray, NumberArray
from stochepi.ensemble.summaries.job import TILE, Op, perform

LEVELS = (0.0, 0.005, 0.01, 0.025, *(k / 20 for k in range(1, 20)), 0.975, 0.99, 0.995, 1.0)
STATISTICS: tuple[str | float, ...] = ("mean", "sd", "quantile_error", *LEVELS)
MOST_RUNS = 2**31 - 1
_MOST_BINS, _FEWEST_BINS, _HISTOGRAM_BYTES = 2048, 128, 2**27
Moments = tuple[FloatArray, FloatArray]  # the sum, and the sum of squared deviations from the mean


def bins_for(cells: int) -> int:
    affordable = max(_HISTOGRAM_BYTES // (4 * max(cells, 1)), _FEWEST_BINS)
    return min(_MOST_BINS, 1 << (affordable.bit_length() - 1))


class Summary:
    """The statistics of one variable, over any set of runs."""

    def __init__(self, cells: int, bins: int) -> None:
        self.blocks: dict[tuple[int, int], Moments] = {}  # by first run and size, a power of 2
        self.low, self.high = np.full(cells, np.inf), np.full(cells, -np.inf)
        self.counts = np.zeros((cells, bins), np.int32)

    def add(self, first: int, values: NumberArray) -> None:
        """Take in consecutive runs, numbered from `first`."""
        rows = np.ascontiguousarray(values, float).reshape(len(values), -1)
        done = 0
        while done < len(rows):
            start, size = first + done, 1 << ((len(rows) - done).bit_length() - 1)
            size = min(size, start & -start or size)
            self._add_block(start, size, _moments(rows[done : done + size]))
            done += size
        exponents = self._widen(rows.min(axis=0), rows.max(axis=0))
        if not (finite := self._finite()).all():
            rows = np.where(finite, rows, 0.0)
        scale = np.ldexp(1.0, -exponents)
        perform(Op.COUNT_VALUES, values=rows, rows=len(rows), scale=scale, counts=self.counts, found=TILE)

    def merge(self, other: Summary) -> None:
        for (start, size), moments in other.blocks.items():
            self._add_block(start, size, moments)
        first, last, exponents = other._binning()
        shift = np.clip(self._widen(other.low, other.high) - exponents, 0, 63)
        perform(Op.MERGE_BINS, source=other.counts, first=first, last=last, shift=shift, counts=self.counts)

    def mean_and_sd(self) -> tuple[FloatArray, FloatArray]:
        runs, moments = 0, (self.low, self.low)
        for (_, size), block in sorted(self.blocks.items()):
            runs, moments = runs + size, _join(moments, runs, block, size) if runs else block
        return moments[0] / runs, np.sqrt(moments[1] / (runs - 1 or np.nan))

    def statistics(self, whole: bool) -> FloatArray:
        """Over (STATISTICS, cell). Quantiles are numpy's default, and NaN where a value was not finite."""
        runs = sum(size for _, size in self.blocks)
        places = np.array(LEVELS) * (runs - 1)
        ranks, which = np.unique(np.array([np.floor(places), np.ceil(places)], np.int64), return_inverse=True)
        first, _, exponents = self._binning()
        found = np.empty((len(ranks), len(first)), np.int64)
        perform(Op.FIND_RANKS, counts=self.counts, first=first, ranks=ranks, rows=len(ranks), found=found)
        low, high = (np.where(self._finite(), bound, np.nan) for bound in (self.low, self.high))
        lower, upper = (_first_value(np.ldexp(k, exponents), whole) for k in (found, found + 1))
        lower, upper = np.clip(lower, low, high), np.clip(upper - whole, low, high)
        lower[0] = upper[0] = low
        lower[-1] = upper[-1] = high
        below, above = ((lower + upper) / 2)[which.reshape(2, -1)]
        quantiles = below + (above - below) * (places % 1)[:, None]
        return np.vstack([*self.mean_and_sd(), (upper - lower).max(axis=0) / 2, quantiles])

    def to_arrays(self) -> dict[str, NumberArray]:
        """All of it, as flat arrays, with only the bins that are in use."""
        used = np.flatnonzero(self.counts > 0)
        return {
            "shape": np.array(self.counts.shape),
            "blocks": np.ravel(list(self.blocks)),
            "moments": np.ravel(list(self.blocks.values())),
            "range": np.ravel([self.low, self.high]),
            "bins": used.astype(np.min_scalar_type(self.counts.size)),
            "counts": self.counts.ravel()[used],
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, NDArray[Any]]) -> Summary:
        cells, bins = arrays["shape"].tolist()
        summary, blocks = cls(cells, bins), arrays["blocks"].reshape(-1, 2).tolist()
        moments = arrays["moments"].reshape(-1, 2, cells)
        for (start, size), (total, squares) in zip(blocks, moments, strict=True):
            summary.blocks[start, size] = total.copy(), squares.copy()
        summary.low, summary.high = arrays["range"].reshape(2, cells)
        summary.counts.ravel()[arrays["bins"]] = arrays["counts"]
        return summary

    def __reduce__(self) -> tuple[object, ...]:
        return Summary.from_arrays, (self.to_arrays(),)

    def _add_block(self, start: int, size: int, moments: Moments) -> None:
        while (sibling := self.blocks.pop((start ^ size, size), None)) is not None:
            start, size, moments = start & ~size, 2 * size, _join(moments, size, sibling, size)
        self.blocks[start, size] = moments

    def _finite(self) -> BoolArray:
        return np.asarray(np.isfinite(self.low) & np.isfinite(self.high))

    def _binning(self) -> tuple[IntArray, ...]:
        """Each cell's first and last bin, and the smallest exponent at which they fit in its ring."""
        bounds = np.where(self._finite(), [self.low, self.high], 0.0)
        roots = np.copysign(np.sqrt(np.abs(bounds)), bounds)
        bins = self.counts.shape[1]
        # A bin's number must stay a whole number that a double can hold.
        finest = np.maximum(np.abs(roots).max(axis=0) * 2.0**-50, 2.0**-600)
        exponents = np.frexp(np.maximum((roots[1] - roots[0]) / bins, finest))[1].astype(np.int64) - 1
        while True:
            first, last = np.floor(np.ldexp(roots, -exponents)).astype(np.int64)
            if not (crowded := last - first >= bins).any():
                return first, last, exponents
            exponents += crowded

    def _widen(self, low: FloatArray, high: FloatArray) -> IntArray:
        """Make room for values in this range, and return the exponents."""
        was_finite, (first, last, before) = self._finite(), self._binning()
        self.low, self.high = np.minimum(self.low, low), np.maximum(self.high, high)
        after = self._binning()[2]
        if len(cells := np.flatnonzero((after > before) & was_finite)):
            wider = np.zeros((len(cells), self.counts.shape[1]), np.int32)
            source, first, last = self.counts[cells], first[cells], last[cells]
            shift = np.minimum(after - before, 63)[cells]
            perform(Op.MERGE_BINS, source=source, first=first, last=last, shift=shift, counts=wider)
            self.counts[cells] = wider
        return after


def _moments(rows: FloatArray) -> Moments:
    if len(rows) == 1:
        return rows[0].copy(), np.zeros(rows.shape[1])
    sums, squares = np.empty((2, len(rows).bit_length(), rows.shape[1]))
    perform(Op.ADD_IN_PAIRS, values=rows, rows=len(rows), cells=rows.shape[1], sums=sums, squares=squares)
    return sums[0].copy(), squares[0].copy()


def _join(left: Moments, left_runs: int, right: Moments, right_runs: int) -> Moments:
    """For equal halves this is, to the last bit, the step that `add_in_pairs` takes, in either order."""
    ratio = right_runs / left_runs
    with np.errstate(invalid="ignore", over="ignore"):
        gap = left[0] * ratio - right[0]
        weight = left_runs / (right_runs * (left_runs + right_runs))
        return left[0] + right[0], left[1] + right[1] + gap * gap * weight


def _first_value(edges: FloatArray, whole: bool) -> FloatArray:
    """The smallest value, or the smallest count, whose signed root is at least each edge."""
    values: FloatArray = edges * np.abs(edges)
    if whole:
        values = np.rint(values)
        values += np.sqrt(np.abs(values)) < edges
    return values
