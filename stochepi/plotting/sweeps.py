"""A measure against the parameters of a sweep."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.libraries import xr
from stochepi.plotting.drawing import COLOURS, Destination, colour, drawing, label_colours
from stochepi.plotting.labels import colour_key, count_ticks, label_ticks, legend, literal, value_text
from stochepi.results import statistics
from stochepi.results.sweeps import Quantity, over_scenarios

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

    from stochepi.model.strata import Stratum
    from stochepi.results.result import Result

_MOST_MARKERS, _MOST_TICKS = 40, 8


def plot_sweep(
    self: Result,
    quantity: Quantity = None,
    *,
    x: str | None = None,
    kind: str | None = None,
    ax: Axes | None = None,
    path: Destination = None,
) -> Axes:
    """Plot the mean of a measure against one or two swept parameters.

    Parameters:
        quantity: A measure (by default the first), or an array such as result["I"].max("time").
        x: The parameter on the horizontal axis. By default, the first that was swept.
        kind: With two parameters, "map" (the default) or "lines".
        ax, path: As in `plot`.

    Returns:
        The matplotlib axes.

    Examples:
        >>> swept = se.sweep(se.load("sir"), {"beta": [0.3, 0.5]}, population=100, runs=10)
        >>> ax = swept.plot_sweep(swept["I"].max("time"))
    """
    sample = over_scenarios(self._contents, quantity)
    title = str(sample.attrs.get("definition", sample.name) or "value").removesuffix("()")
    varied = [dim for dim in sample.dims if dim != "run" and sample.sizes[dim] > 1] or [sample.dims[0]]
    if len(varied) > 2 or "time" in varied:
        raise StochepiError(
            f"{title} varies over {listing(varied)}, and the plot has room for two parameters. Pass a "
            "measure or part of one, such as result['peak_I'].sel(beta=0.4) or result['I'].max('time')."
        )
    if kind not in (None, "lines", "map") or (kind == "map" and len(varied) < 2):
        raise StochepiError(f'kind is "lines" or, with two parameters, "map"; not {shorten(kind)}.')
    choices = [str(key) for key, axis in sample.coords.items() if axis.ndim == 1 and axis.dims[0] in varied]
    if x is not None and x not in choices:
        raise StochepiError(f"Cannot put {shorten(x)} on the horizontal axis. {suggestion(x, choices)}")
    across = sample[x or varied[0]]
    others = [dim for dim in varied if dim != across.dims[0]]
    single = {dim: 0 for dim in sample.dims if dim not in (*varied, "run")}
    found = statistics.estimate(sample.isel(single), 0.95).transpose(*others, across.dims[0])
    noisy = sample.sizes.get("run", 1) > 1
    with drawing(ax, path) as ax:
        if others and kind != "lines":
            _map(ax, found["mean"], across, sample[others[0]], f"mean {title}" if noisy else title)
        else:
            strata = {stratum.name: stratum for stratum in self.model._strata}
            groups = sample[others[0]] if others else None
            stratum = strata.get(str(others[0])) if others else None
            _lines(ax, found, across, groups, noisy, stratum)
            ax.set_ylabel(literal(title) + ": mean and 95% interval" * noisy)
        ax.set_xlabel(literal(across.attrs.get("long_name", across.name)))
    return ax


def _lines(
    ax: Axes,
    found: xr.Dataset,
    across: xr.DataArray,
    groups: xr.DataArray | None,
    noisy: bool,
    stratum: Stratum | None,
) -> None:
    numeric = across.dtype.kind in "iufM"
    order = np.argsort(across.values, kind="stable") if numeric else np.arange(len(across))
    positions = across.values[order] if numeric else order
    mean, low, high = (np.atleast_2d(found[column].values)[:, order] for column in ("mean", "low", "high"))
    shades = list(map(colour, range(len(mean))))
    if stratum is not None and groups is not None:
        by_label = dict(zip(stratum.labels, label_colours(stratum), strict=True))
        shades = [by_label[label] for label in groups.values]
    for k, shade in enumerate(shades):
        label = None if groups is None else literal(value_text(groups.values[k]))
        if numeric:
            marker = "o" if len(positions) <= _MOST_MARKERS else ""
            ax.plot(positions, mean[k], marker=marker, markersize=3, color=shade, label=label)
            if noisy:
                ax.fill_between(positions, low[k], high[k], color=shade, alpha=0.2, linewidth=0)
        else:
            shifted = positions + 0.4 * (k - (len(mean) - 1) / 2) / len(mean)
            margin = high[k] - mean[k] if noisy else None
            ax.errorbar(shifted, mean[k], margin, fmt="o", ms=4, capsize=3, color=shade, label=label)
    if not numeric:
        _name_ticks(ax.xaxis, across)
        ax.set_xlim(-0.5, len(positions) - 0.5)
    elif _spans_decades(across):
        ax.set_xscale("log")
    count_ticks(ax.yaxis)
    if groups is not None and stratum is not None and stratum.is_ordered and len(shades) > len(COLOURS):
        colour_key(ax, list(groups.values), shades, stratum.name)
    elif groups is not None:
        legend(ax, title=literal(groups.name))


def _map(ax: Axes, mean: xr.DataArray, across: xr.DataArray, up: xr.DataArray, title: str) -> None:
    positions, values = [], mean.values
    for axis, coordinate, dimension in ((ax.xaxis, across, 1), (ax.yaxis, up, 0)):
        if coordinate.dtype.kind in "iuf" and not _spans_decades(coordinate):
            positions.append(np.sort(coordinate.values))
            values = values.take(np.argsort(coordinate.values), dimension)
            if len(coordinate) <= _MOST_TICKS:
                axis.set_ticks(positions[-1])
        else:
            positions.append(np.arange(len(coordinate)))
            _name_ticks(axis, coordinate)
    mesh = ax.pcolormesh(*positions, values, shading="nearest")
    count_ticks(ax.figure.colorbar(mesh, ax=ax, label=literal(title)).ax.yaxis)
    ax.set_ylabel(literal(up.attrs.get("long_name", up.name)))


def _name_ticks(axis: Axis, coordinate: xr.DataArray) -> None:
    texts = list(map(value_text, coordinate.values))
    label_ticks(axis, texts)
    if axis is axis.axes.xaxis and len(texts) * max(map(len, texts)) > 60:
        for label in axis.get_ticklabels():
            label.set(rotation=30, horizontalalignment="right", rotation_mode="anchor")


def _spans_decades(coordinate: xr.DataArray) -> bool:
    """Whether the values are spaced more like 1, 10, 100 than like 1, 2, 3."""
    if coordinate.dtype.kind not in "iuf":
        return False
    values = np.sort(coordinate.values)
    return bool(values[0] > 0 and values[-1] >= 100 * values[0] and np.median(values) < values[-1] / 5)
