"""The rate at which runs approach the ODE, and the size from which it can be trusted."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from stochepi.analysis.troughs import Trough
from stochepi.libraries import pd
from stochepi.plotting.comparison import percent

_Z = 1.959964
_THEORY = -0.5
# A distance that falls more slowly than this power of N is not extrapolated.
_SLOWEST = -0.2
# With fewer cases than this in a trough, runs die out in it or leave it at random times.
SURVIVORS = 30


class Slope(float):
    """The fitted slope of log distance in log N. `low` and `high` bound its 95% confidence interval."""

    low: float
    high: float

    def __new__(cls, value: float, low: float, high: float) -> Slope:
        slope = super().__new__(cls, value)
        slope.low, slope.high = float(low), float(high)
        return slope

    def __reduce__(self) -> tuple[type[Slope], tuple[float, float, float]]:
        return Slope, (float(self), self.low, self.high)


class Verdict(NamedTuple):
    size: float | None
    text: str


def fit_slope(table: pd.DataFrame) -> Slope | None:
    """Least squares. The interval is from Monte Carlo error, widened if the points are not on a line."""
    points = table[table["distance"] > 0]
    if len(points) < 2:
        return None
    x, y = (np.log(points[column].to_numpy(float)) for column in ("size", "distance"))
    variance = (points["distance_error"] / points["distance"]).to_numpy() ** 2
    weights = (x - x.mean()) / ((x - x.mean()) ** 2).sum()
    slope = weights @ y
    residuals = y - y.mean() - slope * (x - x.mean())
    misfit = (residuals**2).sum() / (len(x) - 2) * (weights**2).sum() if len(x) > 2 else 0.0
    margin = _Z * math.sqrt(max(weights**2 @ variance, misfit))
    return Slope(slope, slope - margin, slope + margin)


def _rounded_up(size: float) -> float:
    unit = 10.0 ** max(math.floor(math.log10(size)) - 1, 0)
    return math.ceil(size / unit - 1e-9) * unit


def _large(size: float) -> str:
    return f"{_rounded_up(size):,.0f}" if size < 1e10 else f"{size:.0e}"


def judge(
    table: pd.DataFrame, variable: str, within: float, aligned: bool, trough: Trough | None = None
) -> Verdict:
    """`trough` is one in which runs die out at the largest size, and which they cannot then follow."""
    points = table[table["distance"].notna()]
    if points.empty:
        return Verdict(None, "Too few runs took off to judge the ODE. Raise runs, or seed more cases.")
    sizes, distances = points["size"].to_numpy(float), points["distance"].to_numpy()
    subject = "an aligned outbreak" if aligned else "a run"
    claim = f"within {percent(within)} of the {'aligned outbreaks' if aligned else 'runs'}"
    last = (
        f"At N = {sizes[-1]:,.0f}, {subject}'s largest gap in {variable} "
        f"averages {percent(distances[-1])} of the peak."
    )
    failing = np.flatnonzero(distances > within)
    if not len(failing):
        where = "at this size" if len(sizes) == 1 else f"at every size tried, from N = {sizes[0]:,.0f}"
        return Verdict(sizes[0], f"The ODE is {claim} {where}. {last}")
    if failing[-1] < len(sizes) - 1:
        pair = slice(failing[-1], failing[-1] + 2)
        logs = np.log(np.maximum(distances[pair], 1e-300))
        size = _rounded_up(math.exp(np.interp(-math.log(within), -logs, np.log(sizes[pair]))))
        return Verdict(size, f"The ODE is {claim} above about N = {size:,.0f}. {last}")
    if trough is not None:
        return Verdict(
            None,
            f"The ODE is not {claim} at the largest size tried, and the trend does not tell where it "
            f"would be. At that size {trough}, but runs die out in such a trough. It holds {SURVIVORS} cases "
            f"only from about N = {_large(SURVIVORS * sizes[-1] / trough.cases)}. {last}",
        )
    recent = fit_slope(points.tail(2))
    if recent is None:
        return Verdict(None, f"The ODE is not {claim} at this size. {last}")
    if recent.high < 0 and recent < _SLOWEST:
        size = _rounded_up(sizes[-1] * (within / distances[-1]) ** (1 / max(recent, _THEORY)))
        return Verdict(
            size,
            f"The ODE is not {claim} at any size tried; by extrapolation it is "
            f"above about N = {size:,.0f}. {last}",
        )
    trend = (
        "and the distance is hardly falling, so a larger population may not help"
        if recent.low > _THEORY
        else "and more runs or a wider range of sizes are needed to tell where it would be"
    )
    return Verdict(None, f"The ODE is not {claim} at the largest size tried, {trend}. {last}")
