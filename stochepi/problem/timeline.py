"""When a run starts, and the times at which it is recorded."""

import datetime as dt
from typing import Any, NamedTuple

import numpy as np

from stochepi import limits
from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, shorten
from stochepi.model import Model
from stochepi.model.fields import number
from stochepi.model.table import as_date, days_since


class Timeline(NamedTuple):
    start: float
    times: FloatArray
    origin: dt.datetime | None  # the date of t = 0


def read_time(value: object, what: str, origin: dt.datetime | None) -> float:
    date = as_date(value)
    return number(value, what) if date is None else days_since(origin, date)


def read_times(times: Any, what: str, origin: dt.datetime | None) -> FloatArray:
    is_numeric = np.asarray(times).dtype.kind in "iuf"
    return np.array(times if is_numeric else [read_time(time, what, origin) for time in times], float)


def make_timeline(
    model: Model, start: object, until: object, every: object, times: Any, carried_from: float | None = None
) -> Timeline:
    """Runs that are carried on start at `carried_from`, and `start` then serves only as the date of t = 0."""
    origin = model.start_date or as_date(start)
    first = read_time(start, "start", origin) if carried_from is None else carried_from
    if times is not None:
        if np.ndim(times) != 1 or not len(times):
            raise StochepiError(f"times must be a list of at least one time, not {shorten(times)}.")
        grid = read_times(times, "Each time", origin)
        if not (np.isfinite(grid).all() and (np.diff(grid) > 0).all() and grid[0] >= first):
            raise StochepiError(f"times must be finite, increasing, and not before the start at {first:g}.")
        if until is not None and read_time(until, "until", origin) < grid[-1]:
            raise StochepiError(
                f"times run to {grid[-1]:g}, beyond until. Leave until out when giving times."
            )
        return Timeline(first, grid, origin)

    if until is None and model.until is None:
        raise StochepiError("The model has no default horizon. Give until, the time at which runs end.")
    last, gap = read_time(model.until if until is None else until, "until", origin), number(every, "every")
    if carried_from is not None and (last < first or (last == first and until is None)):
        raise StochepiError(
            f"The earlier runs ended at t = {first:g}. Give an until that is later than that."
        )
    if last < first or gap <= 0:
        raise StochepiError(
            f"Need start <= until and every > 0; got start={first:g}, until={last:g}, every={gap:g}."
        )
    steps = (last - first) / gap
    if steps > limits.OUTPUT_TIMES:
        raise StochepiError(
            f"That is {steps:.3g} output times; the limit is {limits.OUTPUT_TIMES:,}. Raise every."
        )
    multiples = np.arange(np.ceil(steps - 1e-12 * max(abs(first), abs(last)) / gap) + 1)
    # Dividing by 10 gives 0.3 where multiplying by 0.1 does not, and users select times by value.
    grid = first + (multiples / (1 / gap) if (1 / gap).is_integer() else multiples * gap)
    grid[-1] = last
    return Timeline(first, grid, origin)
