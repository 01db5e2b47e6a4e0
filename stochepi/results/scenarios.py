"""Comparing the scenarios of a sweep: paired differences, and plots against one parameter or two."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.plotting.drawing import Destination, colour, count_ticks, drawing, label_nodes, legend, literal
from stochepi.results import statistics, totals
from stochepi.results.contents import Contents
from stochepi.results.tables import tidy

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_MARKERS, _MOST_TICKS = 40, 8


def as_given(contents: Contents) -> Any:
    """The scenarios in a form that `sweep` takes."""
    columns = next(iter(contents.sweep.values()))
    if not isinstance(columns, Mapping):
        return dict(contents.sweep)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def difference(contents: Contents, quantity: Any, baseline: Any, confidence: float) -> Any:
    sample = _sample(contents, quantity).astype(float)
    reference = sample.isel(_locate(contents, baseline), drop=True)
    return tidy(statistics.estimate(sample - reference, confidence))


def plot(
    contents: Contents, quantity: Any, x: str | None, kind: str | None, ax: Any, path: Destination
) -> Axes:
    sample = _sample(contents, quantity)
    title = str(sample.attrs.get("definition", sample.name) or "value").removesuffix("()")
    varied = [dim for dim in sample.dims if dim != "run" and sample.sizes[dim] > 1] or [sample.dims[0]]
    if len(varied) > 2 or "time" in varied:
        raise StochepiError(
            f"{title} varies over {listing(varied)}, and the plot has room for two parameters. Pass a "
            "measure or part of one, such as result['peak_I'].sel(beta=0.4) or result['I'].max('time')."
        )
    if kind not in (None, "lines", "map") or (kind == "map" and len(varied) < 2):
        raise StochepiError(f'kind is "lines" or, with two parameters, "map"; not {shorten(kind)}.')
    choices = [
        str(key) for key, array in sample.coords.items() if array.ndim == 1 and array.dims[0] in varied
    ]
    if x is not None and x not in choices:
        raise StochepiError(f"Cannot put {shorten(x)} on the horizontal axis. {suggestion(x, choices)}")
    across = sample[x or varied[0]]
    others = [dim for dim in varied if dim != across.dims[0]]
    single = {dim: 0 for dim in sample.dims if dim not in (*varied, "run")}
    found = statistics.estimate(sample.isel(single), 0.95).transpose(*others, across.dims[0])
    noisy = sample.sizes.get("run", 1) > 1
    with drawing(ax, path) as axes:
        if others and kind != "lines":
            _map(axes, found["mean"], across, sample[others[0]], f"mean {title}" if noisy else title)
        else:
            _lines(axes, found, across, sample[others[0]] if others else None, noisy)
            axes.set_ylabel(literal(title) + ": mean and 95% interval" * noisy)
        axes.set_xlabel(literal(across.attrs.get("long_name", across.name)))
    return axes


def _lines(ax: Any, found: Any, across: Any, groups: Any, noisy: bool) -> None:
    numeric = across.dtype.kind in "iufM"
    order = np.argsort(across.values, kind="stable") if numeric else np.arange(len(across))
    places = across.values[order] if numeric else order
    mean, low, high = (np.atleast_2d(found[column].values)[:, order] for column in ("mean", "low", "high"))
    for k in range(len(mean)):
        style = {"color": colour(k), "label": None if groups is None else literal(_text(groups.values[k]))}
        if numeric:
            ax.plot(
                places, mean[k], marker="o" if len(places) <= _MOST_MARKERS else "", markersize=3, **style
            )
            if noisy:
                ax.fill_between(places, low[k], high[k], color=colour(k), alpha=0.2, linewidth=0)
        else:
            shift = 0.4 * (k - (len(mean) - 1) / 2) / len(mean)
            margin = high[k] - mean[k] if noisy else None
            ax.errorbar(places + shift, mean[k], margin, fmt="o", markersize=4, capsize=3, **style)
    if not numeric:
        _name_ticks(ax.xaxis, across)
        ax.set_xlim(-0.5, len(places) - 0.5)
    elif _spans_decades(across):
        ax.set_xscale("log")
    count_ticks(ax.yaxis)
    if groups is not None:
        legend(ax, title=literal(groups.name))


def _map(ax: Any, mean: Any, across: Any, up: Any, title: str) -> None:
    places, values = [], mean.values
    for axis, coordinate, dimension in ((ax.xaxis, across, 1), (ax.yaxis, up, 0)):
        if coordinate.dtype.kind in "iuf" and not _spans_decades(coordinate):
            places.append(np.sort(coordinate.values))
            values = values.take(np.argsort(coordinate.values), dimension)
            if len(coordinate) <= _MOST_TICKS:
                axis.set_ticks(places[-1])
        else:
            places.append(np.arange(len(coordinate)))
            _name_ticks(axis, coordinate)
    bar = ax.figure.colorbar(ax.pcolormesh(*places, values, shading="nearest"), ax=ax, label=literal(title))
    count_ticks(bar.ax.yaxis)
    ax.set_ylabel(literal(up.attrs.get("long_name", up.name)))


def _name_ticks(axis: Any, coordinate: Any) -> None:
    texts = list(map(_text, coordinate.values))
    label_nodes(axis, texts)
    if axis.axis_name == "x" and len(texts) * max(map(len, texts)) > 60:
        for label in axis.get_ticklabels():
            label.set(rotation=30, horizontalalignment="right", rotation_mode="anchor")


def _text(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _spans_decades(coordinate: Any) -> bool:
    """Whether the values are spaced more like 1, 10, 100 than like 1, 2, 3."""
    if coordinate.dtype.kind not in "iuf":
        return False
    values = np.sort(coordinate.values)
    return bool(values[0] > 0 and values[-1] >= 100 * values[0] and np.median(values) < values[-1] / 5)


def _sample(contents: Contents, quantity: Any) -> Any:
    """A DataArray over the sweep and the runs."""
    if not contents.sweep:
        raise StochepiError("This result has one scenario, so there is nothing to compare. Use sweep().")
    if quantity is None:
        if not contents.measures:
            raise StochepiError(
                "The sweep has no measures. Pass an array such as result['I'].max('time'), "
                "or sweep with measures=."
            )
        quantity = next(iter(contents.measures))
    if hasattr(quantity, "dims"):
        if not set(quantity.dims) & set(contents.sweep_dims):
            raise StochepiError(
                f"The array has none of the sweep's dimensions, {listing(contents.sweep_dims)}."
            )
        return quantity
    if isinstance(quantity, str) and quantity in contents.measures:
        return contents.array(quantity)
    contents.curve(quantity)
    contents.need_paths("Comparing scenarios run by run")
    return totals.total(contents, quantity)


def _locate(contents: Contents, baseline: Any) -> dict[str, int]:
    """The baseline's place along each dimension that it names; with no baseline, the first scenario."""
    if baseline is None:
        return dict.fromkeys(contents.sweep_dims, 0)
    if not isinstance(baseline, Mapping):
        if len(contents.sweep) > 1:
            raise StochepiError(f"Give the baseline as a dict, with keys from: {listing(contents.sweep)}.")
        baseline = {next(iter(contents.sweep)): baseline}
    columns = {entry.name: entry for entry in contents.fields if entry.role == "sweep"}
    matches: dict[str, Any] = {}
    for name, value in baseline.items():
        if name not in columns:
            raise StochepiError(f"{shorten(name)} was not swept. {suggestion(name, columns)}")
        (dim,), labels = columns[name].dims, columns[name].array
        numeric = labels.dtype != object and isinstance(value, int | float | np.number)
        # A grid from linspace holds 0.30000000000000004 where its author means 0.3.
        same = (
            np.isclose(labels, value, rtol=1e-12, atol=0) if numeric else [label == value for label in labels]
        )
        if not np.any(same):
            raise StochepiError(
                f"No scenario has {name} = {shorten(value)}. Choose from: {listing(labels.tolist())}."
            )
        matches[dim] = np.logical_and(matches.get(dim, True), same)
    if not matches or any(same.sum() != 1 for same in matches.values()):
        raise StochepiError(f"The baseline {shorten(baseline)} must pick out one scenario. Give its name.")
    return {dim: int(same.argmax()) for dim, same in matches.items()}
