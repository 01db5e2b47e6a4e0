"""A parameter given as a table over time."""

from __future__ import annotations

import datetime as dt
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.errors import StochepiError, shorten
from stochepi.libraries import pd


def as_date(value: object) -> dt.datetime | None:
    """A date in any of its usual types or as ISO text, or None if it is not one."""
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, str) and "-" in value:
        try:
            value = dt.datetime.fromisoformat(value.strip())
        except ValueError:
            return None
    if isinstance(value, dt.datetime):
        return dt.datetime.combine(value.date(), value.time()) if value == value else None
    return dt.datetime.combine(value, dt.time()) if isinstance(value, dt.date) else None


def days_since(origin: dt.datetime | None, date: dt.datetime) -> float:
    if origin is None:
        raise StochepiError(
            f"The date {date.date()} means nothing without the date of t = 0. "
            "Give the model a start_date, or pass a date as start."
        )
    return (date - origin) / dt.timedelta(days=1)


@dataclass(frozen=True, init=False, repr=False)
class Table:
    """A parameter's values over time. The first also holds before the table, and the last after it.

    Parameters:
        times, values: A value for each time. Times are all numbers or all dates.
        interpolate: Join the values by straight lines. By default each holds until the next.

    Examples:
        >>> model = se.load("sir").replace(parameters={"beta": se.Table([0, 14], [0.5, 0.2])})
    """

    times: tuple[float | dt.datetime, ...]
    values: tuple[float, ...]
    interpolate: bool

    def __init__(self, times: Iterable[Any], values: Iterable[float], interpolate: bool = False) -> None:
        try:
            if isinstance(times, str) or isinstance(values, str):
                raise TypeError("found text where a list should be")
            moments = [as_date(time) or float(time) for time in times]
            rows = sorted(zip(moments, map(float, values), strict=True))
        except (TypeError, ValueError, OverflowError) as error:
            raise StochepiError(
                "A table needs one number for each time, and times that are all numbers or all dates: "
                f"{str(error)[:200]}."
            ) from None
        if not rows:
            raise StochepiError("The table is empty. Give it at least one time and value.")
        if not isinstance(interpolate, bool):
            raise StochepiError(f"interpolate must be true or false, not {shorten(interpolate)}.")
        for index, (time, value) in enumerate(rows):
            if not np.isfinite(value) or (isinstance(time, float) and not np.isfinite(time)):
                raise StochepiError(f"The table has {value} at time {time}. Fill in or remove that row.")
            if index and time == rows[index - 1][0]:
                raise StochepiError(f"The table has two rows for time {time}. Remove one.")
        object.__setattr__(self, "times", tuple(time for time, _ in rows))
        object.__setattr__(self, "values", tuple(value for _, value in rows))
        object.__setattr__(self, "interpolate", interpolate)

    @classmethod
    def from_series(cls, series: pd.Series, interpolate: bool = False) -> Table:
        """From a pandas Series indexed by time or date.

        Parameters:
            series, interpolate: The values, and whether to join them by straight lines.

        Returns:
            The Table.

        Examples:
            >>> import pandas as pd
            >>> beta = se.Table.from_series(pd.Series({0: 0.5, 14: 0.2}), interpolate=True)
        """
        return cls(series.index, series.to_numpy(), interpolate)

    def __repr__(self) -> str:
        how = "interpolated" if self.interpolate else "held"
        first, last = (str(self.times[end]).removesuffix(" 00:00:00").removesuffix(".0") for end in (0, -1))
        return f"<Table of {len(self.times)} values from {first} to {last}, {how}>"

    def _rows(self, origin: dt.datetime | None) -> FloatArray:
        """Columns of time, value and slope, led by a row for all earlier times."""
        times = np.array([t if isinstance(t, float) else days_since(origin, t) for t in self.times])
        slopes = np.append(np.diff(self.values) / np.diff(times), 0.0)
        return np.vstack([[times[0], self.values[0], 0.0], np.column_stack([times, self.values, slopes])])
