"""Deciding how many runs bring the means to a given precision. The decision rests on the runs alone."""

from __future__ import annotations

import math
import warnings
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from stochepi.ensemble.collecting import Collector
from stochepi.errors import StochepiError, StochepiWarning, shorten, suggestion
from stochepi.measures import Measure
from stochepi.model import fields

FIRST_RUNS = 200
_CONFIDENCE = 0.95
# Aim a little beyond the estimated need, but trust an estimate only so far.
_MARGIN, _LEAST_GROWTH, _MOST_GROWTH = 1.1, 1.1, 10


def read_precision(given: Any, known: Collection[str]) -> dict[str, float]:
    if not isinstance(given, Mapping) or not given:
        raise StochepiError(
            f'precision must be a dict such as {{"peak_I": 5}}, not {shorten(given)}: for each measure or '
            "variable, the half-width wanted for the 95% interval of its mean."
        )
    targets = {}
    for name, value in given.items():
        with fields.at("precision", str(name)):
            if name not in known:
                raise StochepiError(f"It is not a measure or a recorded variable. {suggestion(name, known)}")
            targets[name] = fields.number(value, "The half-width")
            if targets[name] <= 0:
                raise StochepiError(f"The half-width must be more than 0, not {value:g}.")
    return targets


def runs_needed(
    collector: Collector, targets: Mapping[str, float], measures: Mapping[str, Measure], most: int
) -> int:
    """The number of runs to reach next: the present number, if that is enough or the most allowed."""
    widths = {name: _half_width(collector, name, measures.get(name)) for name in targets}
    worst, runs = max(targets, key=lambda name: widths[name] / targets[name]), collector.runs
    excess = widths[worst] / targets[worst]
    if excess <= 1:
        return runs
    if runs == most:
        state = f"known to ±{widths[worst]:.3g}" if math.isfinite(excess) else "undefined"
        warnings.warn(
            f"After {runs:,} runs the mean of {worst} is {state}, not the ±{targets[worst]:g} asked for. "
            "Raise runs, which is the most to try.",
            StochepiWarning,
            stacklevel=5,
        )
    return min(most, math.ceil(runs * min(max(_MARGIN * excess * excess, _LEAST_GROWTH), _MOST_GROWTH)))


def _half_width(collector: Collector, name: str, measure: Measure | None) -> float:
    """The widest over scenarios, nodes and times."""
    from scipy.special import stdtrit

    runs: Any = collector.runs
    if measure is None:
        variance = (
            np.array([point[name, False].mean_and_sd()[1] for point in collector.summaries.values()]) ** 2
        )
    else:
        values = np.ma.masked_invalid(collector.measures[name])
        runs, variance = values.count(axis=1), values.var(axis=1, ddof=1).filled(np.nan)
        if measure.kind == "reaches":
            # Two more of each outcome (Agresti and Coull), or a rare one not yet seen would look certain.
            share = (values.sum(axis=1).filled(0) + 2) / (runs + 4)
            variance = np.maximum(variance, share * (1 - share))
    widths = stdtrit(np.maximum(runs - 1, 1), (1 + _CONFIDENCE) / 2) * np.sqrt(variance / np.maximum(runs, 1))
    return float(np.where(np.isnan(widths), np.inf, widths).max())
