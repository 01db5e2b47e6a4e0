"""Major outbreaks, and the shift in time that lays each of them on the ODE."""

from collections.abc import Callable

import numpy as np

from stochepi.arrays import FloatArray

# An outbreak is major once the infected have made this share of the ODE's rise from the start to its peak.
MAJOR_RISE = 0.2
_TAKE_OFF = 3
_REFINEMENTS = 8


def major_level(infected: FloatArray) -> float | None:
    """The number infected that marks a major outbreak, or None if the ODE itself does not take off."""
    first, peak = infected[0], infected.max()
    takes_off = peak > 0 and peak >= _TAKE_OFF * (first or 1)
    return float(first + MAJOR_RISE * (peak - first)) if takes_off else None


def shifts(times: FloatArray, infected: FloatArray, limit: FloatArray, level: float) -> FloatArray:
    """For each run, the delay s at which `limit`(t - s) fits it best, by Gauss-Newton least squares."""
    from scipy.interpolate import PchipInterpolator

    curve = PchipInterpolator(times, limit, extrapolate=False)
    delay: FloatArray = times[(infected >= level).argmax(axis=1)] - times[(limit >= level).argmax()]
    longest = (times[-1] - times[0]) / 20
    for _ in range(_REFINEMENTS):
        earlier = times - delay[:, None]
        slope, gap = curve(earlier, 1), infected - curve(earlier)
        step = np.nansum(slope * gap, axis=1) / np.maximum(np.nansum(slope**2, axis=1), 1e-300)
        delay = delay - np.clip(step, -longest, longest)
    return delay


def delayed(times: FloatArray, limit: FloatArray) -> Callable[[float], FloatArray]:
    """From a delay to the ODE that much later, at `times`; NaN where that is outside its solution."""
    from scipy.interpolate import CubicSpline

    curve = CubicSpline(times, limit, extrapolate=False)
    return lambda delay: curve(times - delay) if delay else limit


def on_ode_clock(times: FloatArray, series: FloatArray, delay: float) -> FloatArray:
    """A run's series moved back by its delay. Taking the nearest value, unlike blending, keeps its noise."""
    places = np.interp(times + delay, times, np.arange(len(times)), left=np.nan, right=np.nan)
    return np.where(np.isnan(places), np.nan, series[np.rint(np.nan_to_num(places)).astype(int)])
