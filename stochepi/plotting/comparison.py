"""The figure of a comparison."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.libraries import pd
from stochepi.plotting.drawing import COLOURS, INK, new_figure, plain_axes
from stochepi.plotting.labels import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

BLUE, AMBER, RED, GREEN = COLOURS[:4]
# Standard errors that chance alone can reach, for a gap that is the largest of many.
_NOISE = 4
_THEORY: dict[str, Any] = {"color": INK, "linewidth": 1, "linestyle": (0, (4, 2.5))}


class Band(NamedTuple):
    """At one size, over time: the ODE, and the range that holds 95% of the runs."""

    ode: FloatArray
    low: FloatArray
    high: FloatArray


class FigureData(NamedTuple):
    """The first four are as in a `Comparison`."""

    table: pd.DataFrame
    slope: float | None
    within: float
    aligned: bool
    quantity: str  # what the bands measure
    times: FloatArray
    bands: list[Band]


def percent(share: float) -> str:
    return f"{100 * share:.3g}%" if share < 9 else f"{share:,.0%}"


def draw(found: FigureData, on_screen: bool) -> Figure:
    panels = [_runs, _distance, _peak_and_final_size, _sd]
    panels += [_minor] * ("minor" in found.table) + [_leaping] * ("leap_gap" in found.table)
    columns = 2 if len(panels) == 4 else 3
    figure: Figure = new_figure((3.7 * columns, 7.4), on_screen)
    figure.set_layout_engine("constrained", hspace=0.05, wspace=0.04)
    for place, panel in enumerate(panels, 1):
        ax = plain_axes(figure.add_subplot(2, columns, place))
        if panel is not _runs:
            _size_axis(ax, found.table["size"].min() / 2, found.table["size"].max() * 2)
        ax.set_title(panel(ax, found), loc="left", fontsize="medium", fontweight="bold")
        below: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "borderaxespad": 0}
        ax.legend(frameon=False, fontsize=8, ncols=2, columnspacing=1, **below)
    return figure


def _size_axis(ax: Axes, low: float, high: float) -> None:
    from matplotlib import ticker

    ax.set(xscale="log", xlabel="population N", xlim=(low, high))
    if high < 100 * low:
        # Over so short a range matplotlib would label the minor ticks, on top of one another.
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.xaxis.set_major_formatter(ticker.EngFormatter(sep=""))
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _points(ax: Axes, table: pd.DataFrame, column: str, shade: str, label: str, marker: str = "o") -> None:
    """Estimates with their 95% intervals."""
    bars = 1.96 * table[f"{column}_error"]
    ax.errorbar(table["size"], table[column], bars, fmt=marker, color=shade, markersize=4.5, label=label)


def _prediction(ax: Axes, table: pd.DataFrame, column: str, label: str) -> None:
    if column in table:
        ax.plot(table["size"], table[column], marker="_", markersize=12, label=label, **_THEORY)


def _in_percent(ax: Axes, title: str, log: bool = False) -> None:
    from matplotlib import ticker

    if log and ax.dataLim.y1 > 0:
        ax.set_yscale("log")
        low, high = ax.get_ylim()
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    ax.yaxis.set_major_formatter(lambda value, _: percent(round(value, 12)))
    ax.set_ylabel(title)


def _runs(ax: Axes, found: FigureData) -> str:
    from matplotlib import colormaps

    shades = colormaps["Blues"](np.linspace(0.25, 0.85, len(found.bands) + 1)[-len(found.bands) :])
    for size, band, shade in zip(found.table["size"], found.bands, shades, strict=True):
        label = f"N = {size:,}"
        ax.fill_between(found.times, band.low, band.high, color=shade, alpha=0.75, lw=0, label=label)
    for band in found.bands if found.aligned else found.bands[-1:]:
        ax.plot(found.times, band.ode, label="ODE" if band is found.bands[-1] else None, **_THEORY)
    ax.set(xlabel="time", ylabel=literal(found.quantity))
    ax.margins(x=0)
    return "95% of major outbreaks, aligned" if found.aligned else "95% of runs"


def _distance(ax: Axes, found: FigureData) -> str:
    table, slope = found.table, found.slope
    label = "distance of a run" if slope is None else f"distance, slope {slope:.2f}"
    _points(ax, table, "distance", BLUE, label)
    resolved = table["bias"] > _NOISE * table["bias_error"]
    if resolved.any():
        _points(ax, table[resolved], "bias", AMBER, "bias of the mean", "s")
    if not resolved.all():
        sizes, noise = table["size"][~resolved], table["bias"][~resolved]
        ax.plot(sizes, noise, "s", color=AMBER, mfc="none", ms=4.5, label="bias, within noise")
    if found.aligned:
        _points(ax, table, "unaligned_distance", RED, "distance, not aligned", "^")
    if slope is not None:
        last = table.dropna(subset="distance").iloc[-1]
        expected = last["distance"] * (table["size"] / last["size"]) ** -0.5
        ax.plot(table["size"], expected, label="slope −1/2", **_THEORY)
    ax.axhline(found.within, color=GREEN, linewidth=1, label=f"accepted, {percent(found.within)}")
    _in_percent(ax, "share of the ODE's peak", log=True)
    return "Distance from the ODE"


def _peak_and_final_size(ax: Axes, found: FigureData) -> str:
    table = found.table
    kinds = (("peak", BLUE, "o", 0.9), ("peak_time", AMBER, "s", 1), ("final_size", GREEN, "^", 1.1))
    for column, shade, marker, nudge in kinds:
        if column in table and table[f"{column}_ode"].all():
            ode = table[f"{column}_ode"]
            gap, error = table[column] / ode - 1, table[f"{column}_error"] / ode.abs()
            relative = table.assign(size=table["size"] * nudge, gap=gap, gap_error=error)
            _points(ax, relative, "gap", shade, column.replace("_", " "), marker)
    ax.axhline(0, label="ODE", **_THEORY)
    _in_percent(ax, "difference from the ODE")
    return "Peak and final size"


def _sd(ax: Axes, found: FigureData) -> str:
    _points(ax, found.table, "spread", BLUE, "runs")
    _prediction(ax, found.table, "spread_predicted", "linear noise")
    if "leap_spread" in found.table:
        nudged = found.table.assign(size=found.table["size"] * 1.12)
        _points(ax, nudged, "leap_spread", AMBER, "tau-leaping", "s")
    _in_percent(ax, "sd, as a share of the peak", log=True)
    return "Spread"


def _minor(ax: Axes, found: FigureData) -> str:
    _points(ax, found.table, "minor", BLUE, "runs")
    _prediction(ax, found.table, "minor_predicted", "branching process")
    top = max(ax.get_ylim()[1] * 1.3, 0.02) if found.table["minor"].any() else 0.02
    ax.set_ylim(-0.04 * top, top)
    _in_percent(ax, "share of runs")
    return "Minor outbreaks"


def _leaping(ax: Axes, found: FigureData) -> str:
    table = found.table
    ax.plot(table["size"], table["leap_gap"], "o", color=AMBER, ms=4.5, label="largest gap in the mean")
    _prediction(ax, table.assign(noise=_NOISE * table["leap_gap_error"]), "noise", "four standard errors")
    _in_percent(ax, "share of the ODE's peak", log=True)
    return "Tau-leaping against exact"
