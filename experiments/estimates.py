"""Estimates from runs, each with its 95% interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

_RESAMPLES = 400


class Estimate(NamedTuple):
    value: float
    low: float
    high: float
    runs: int


def mean(sample: Any) -> Estimate:
    """Over the runs that have a value: NaN marks one that is left out."""
    values = _known(sample)
    if len(values) < 2:
        return Estimate(np.nan, np.nan, np.nan, len(values))
    margin = stats.sem(values) * stats.t.ppf(0.975, len(values) - 1)
    return Estimate(values.mean(), values.mean() - margin, values.mean() + margin, len(values))


def chance(outcomes: Any) -> Estimate:
    """The share of the runs with a value in which it is true, with Wilson's interval."""
    values = _known(outcomes)
    if not len(values):
        return Estimate(np.nan, np.nan, np.nan, 0)
    low, high = stats.binomtest(int(values.sum()), len(values)).proportion_ci(method="wilson")
    return Estimate(values.mean(), low, high, len(values))


def resampled(statistic: Callable[[Any], float], sample: Any) -> Estimate:
    """A statistic of an array over (scenario, run), with a bootstrap interval. NaN where undefined."""
    values = np.asarray(sample, float)
    values = values[:, ~np.isnan(values).all(axis=0)]
    runs = values.shape[1]
    if runs < 2:
        return Estimate(np.nan, np.nan, np.nan, runs)
    picks = np.random.default_rng(0).integers(runs, size=(_RESAMPLES, runs))
    low, high = np.quantile([statistic(values[:, pick]) for pick in picks], [0.025, 0.975])
    return Estimate(statistic(values), low, high, runs)


def _known(sample: Any) -> Any:
    values = np.asarray(sample, float)
    return values[~np.isnan(values)]
