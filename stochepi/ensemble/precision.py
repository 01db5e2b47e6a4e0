"""Deciding how many runs bring the means to a given precision. The decision rests on the runs alone."""

import math
from collections.abc import Mapping

import numpy as np

from stochepi.ensemble.collector import Collector
from stochepi.errors import warn
from stochepi.measures import KINDS

FIRST_RUNS = 200
_CONFIDENCE = 0.95
# Aim a little beyond the estimated need, but trust an estimate only so far.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.1, 10


def runs_needed(collector: Collector, targets: Mapping[str, float], most: int) -> int:
    """The number of runs to reach next: the present number, if that is enough or the most allowed."""
    widths = {name: _half_width(collector, name) for name in targets}
    worst, runs = max(targets, key=lambda name: widths[name] / targets[name]), collector.runs
    excess = widths[worst] / targets[worst]
    if excess <= 1:
        return runs
    if runs == most:
        state = f"known to ±{widths[worst]:.3g}" if math.isfinite(excess) else "undefined"
        warn(
            f"After {runs:,} runs the mean of {worst} is {state}, not the ±{targets[worst]:g} asked for. "
            "Raise runs, which is the most to try."
        )
    return min(most, math.ceil(runs * min(max(_MARGIN * excess * excess, _LEAST_GROWTH), _MOST_GROWTH)))


def _half_width(collector: Collector, name: str) -> float:
    """The widest over scenarios, nodes, labels and times."""
    from scipy.special import stdtrit

    runs, measure = np.array(collector.runs), collector.ensemble.reader.measures.get(name)
    if measure is None:
        sds = [point[name, False].mean_and_sd()[1] for point in collector.summaries.values()]
        variance = np.array(sds) ** 2
    else:
        values = np.ma.masked_invalid(collector.measures[name])
        runs, variance = values.count(axis=1), values.var(axis=1, ddof=1).filled(np.nan)
        if KINDS[measure.kind].is_binary:
            # Two more of each outcome (Agresti and Coull), or a rare one not yet seen would look certain.
            share = (values.sum(axis=1).filled(0) + 2) / (runs + 4)
            variance = np.maximum(variance, share * (1 - share))
    widths = stdtrit(np.maximum(runs - 1, 1), (1 + _CONFIDENCE) / 2) * np.sqrt(variance / np.maximum(runs, 1))
    return float(np.where(np.isnan(widths), np.inf, widths).max())
