"""Quantiles, peaks, arrival times, and estimates with their Monte Carlo error."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from stochepi.errors import StochepiError, listing, shorten
from stochepi.libraries import pd, xr
from stochepi.model.fields import number
from stochepi.model.strata import Dims
from stochepi.problem.recording import incidence_of
from stochepi.results import totals
from stochepi.results.blocks import Selection, blockwise
from stochepi.results.contents import Contents, Peak, statistic_name
from stochepi.results.labelled_names import labels_in
from stochepi.results.tables import stacked, tidy

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)


def _fraction(value: object, what: str) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) <= 1:
        raise StochepiError(f"{what} must be from 0 to 1, such as 0.95, not {shorten(value)}.")
    return float(value)


def read_fractions(given: object, what: str) -> list[float]:
    return [_fraction(value, what) for value in (given if isinstance(given, Iterable) else [given])]


def over_runs(
    contents: Contents, name: str, quantiles: Sequence[float], total: bool, by: Collection[str] = ()
) -> xr.Dataset:
    """The mean, its standard error, the sd and the quantiles at each time.

    Strata are summed, but for those in `by`. So are nodes, with `total`.
    """
    array = contents.curve(name)

    def work(selection: Selection) -> xr.Dataset:
        block = totals.total_of(contents, name, selection, by if total else ["node", *by])
        return _kept(contents, block, quantiles) if contents.statistics else described(block, quantiles)

    return blockwise(array, "time", work)


def described(array: xr.DataArray, quantiles: Sequence[float]) -> xr.Dataset:

    names = list(map(statistic_name, quantiles))
    if "run" not in array.dims:
        none = xr.zeros_like(array, float)
        return xr.Dataset({"mean": array, "error": none, "sd": none} | dict.fromkeys(names, array))
    runs, mean = array.sizes["run"], array.mean("run", skipna=False)
    sd = array.std("run", ddof=1, skipna=False) if runs > 1 else mean * np.nan
    levels = np.quantile(array.values, quantiles, axis=array.get_axis_num("run"))
    columns = {name: mean.copy(data=level) for name, level in zip(names, levels, strict=True)}
    return xr.Dataset({"mean": mean, "error": sd / np.sqrt(runs), "sd": sd} | columns)


def _kept(contents: Contents, array: xr.DataArray, quantiles: Sequence[float]) -> xr.Dataset:
    kept, names = array.to_dataset("statistic"), list(map(statistic_name, quantiles))
    for name in names:
        if name not in kept:
            raise StochepiError(
                f"The {name} quantile was not kept; this summary holds {listing(kept, 40)}. "
                "Choose from those, or keep the paths."
            )
    columns = ["mean", "error", "sd", *names, *["quantile_error"] * ("quantile_error" in kept)]
    return kept.assign(error=kept["sd"] / np.sqrt(contents.runs or 1))[columns]


def summary(
    contents: Contents, names: Sequence[str], quantiles: Iterable[float] | None, total: bool, by: Dims
) -> pd.DataFrame:

    if quantiles is None:
        kept = [statistic for statistic in contents.statistics if not isinstance(statistic, str)]
        quantiles = kept if contents.statistics else QUANTILES
    levels = read_fractions(quantiles, "A quantile")
    if not names:
        raise StochepiError("There is no variable over time to summarise. For measures, use estimates().")
    frames, total = [], total or bool(by)
    for name in names:
        is_in_full = not (total or labels_in(contents.problem.model, name))
        strata = contents.strata_of(name) if is_in_full else contents.unsummed_strata(name)
        frames.append(tidy(over_runs(contents, name, levels, total, by + strata), {"variable": name}))
    return stacked(contents, frames)


def peak(contents: Contents, name: str, by: Dims = ()) -> xr.Dataset:
    """That of the total over nodes and strata, but for those in `by`."""
    array = contents.curve(name)
    contents.need_paths("A peak")

    def work(selection: Selection) -> xr.Dataset:
        block = totals.total_of(contents, name, selection, by)
        height = block.max("time")
        first = block.fillna(-np.inf).values.argmax(axis=block.get_axis_num("time"))
        when = height.copy(data=contents.problem.times[first]).where(height.notnull())
        return xr.Dataset({"height": height.drop_attrs(), "time": when.drop_attrs()})

    peaks = blockwise(array, "run", work)
    located = located_peak(contents, name, by)
    if located is not None:
        height, time = (np.reshape(part, peaks["height"].shape) for part in located)
        peaks = peaks.copy(data={"height": height, "time": time})
    if contents.problem.origin is not None:
        peaks["date"] = (peaks["time"].dims, contents.dates(peaks["time"].values))
    return peaks


def located_peak(contents: Contents, name: str, by: Dims) -> Peak | None:
    problem, model, by_node = contents.problem, contents.problem.model, "node" in by
    if contents.locate_peak is None or incidence_of(model, name):
        return None
    if problem.labels is not None and not by_node and totals.is_share(problem, name):
        return None
    if not by[by_node:]:
        return contents.locate_peak(name, by_node)
    peaks, labels = [], labels_in(model, name)
    for cell in model._strata.cells(by[by_node:]):
        found = contents.locate_peak(model._strata.name(contents.declared(name), {**labels, **cell}), by_node)
        if found is None:
            return None
        peaks.append(np.array(found))
    heights, times = np.stack(peaks, axis=-1)
    return heights, times


def arrivals(contents: Contents, names: Sequence[str], threshold: float) -> xr.DataArray:
    contents.need_nodes("An arrival time")
    contents.need_paths("An arrival time")
    level = number(threshold, "threshold")
    if not names:
        raise StochepiError('The model lists nothing as infected. Name what arrives, as in arrivals("I").')
    curves = [contents.curve(name) for name in names]

    def work(selection: Selection) -> xr.DataArray:
        reached = totals.added(contents, names, selection) >= level
        ever = reached.any("time")
        first = contents.problem.times[reached.values.argmax(axis=reached.get_axis_num("time"))]
        return ever.copy(data=first).where(ever).rename("arrival").drop_attrs()

    return blockwise(curves[0], "run", work)


def estimates(contents: Contents, names: Sequence[str], confidence: float) -> pd.DataFrame:

    samples = []
    for name in names:
        if name in contents.measures:
            samples.append((name, contents.array(name), contents.measure_notes.get(name, {}).get("exact")))
            continue
        by = contents.unsummed_strata(name)
        top = peak(contents, name, by)
        last = totals.total_of(contents, name, {"time": slice(-1, None)}, by).isel(time=0, drop=True)
        located = located_peak(contents, name, by) is not None
        samples += [(f"peak {name}", top["height"], located), (f"peak time {name}", top["time"], located)]
        samples.append((f"final {name}", last, True))
    frames = [
        tidy(estimate(sample, confidence), {"measure": title}).assign(exact=exact)
        for title, sample, exact in samples
    ]
    return stacked(contents, frames)


def estimate(sample: xr.DataArray, confidence: float) -> xr.Dataset:
    """The mean over the runs that have a value, with its standard error and Student's t interval."""
    from scipy.special import stdtrit

    tail = (1 + _fraction(confidence, "confidence")) / 2
    values = sample.astype(float) if "run" in sample.dims else sample.astype(float).expand_dims("run")
    values = values.where(np.isfinite(values))
    runs, mean = values.count("run"), values.mean("run")
    sd = xr.ufuncs.sqrt(((values - mean) ** 2).sum("run") / (runs - 1).where(runs > 1))
    if "run" not in sample.dims:
        sd = mean * 0
    error = sd / np.sqrt(runs)
    margin = error * stdtrit(np.maximum(runs.values - 1, 1), tail)
    columns = {"mean": mean, "error": error, "low": mean - margin, "high": mean + margin}
    return xr.Dataset(columns | {"sd": sd, "runs": runs})
