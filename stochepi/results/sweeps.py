"""Comparing the scenarios of a sweep, by paired differences."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TypeAlias

import numpy as np

from stochepi.arrays import BoolArray
from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.libraries import pd, xr
from stochepi.results import statistics, totals
from stochepi.results.contents import Contents
from stochepi.results.tables import stacked, tidy

Quantity: TypeAlias = "str | xr.DataArray | None"


def as_given(contents: Contents) -> object:
    """The scenarios in a form that `sweep` takes."""
    columns = next(iter(contents.sweep.values()))
    if not isinstance(columns, Mapping):
        return dict(contents.sweep)
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def difference(contents: Contents, quantity: Quantity, baseline: object, confidence: float) -> pd.DataFrame:
    sample = over_scenarios(contents, quantity).astype(float)
    reference = sample.isel(_locate(contents, baseline), drop=True)
    return stacked(contents, [tidy(statistics.estimate(sample - reference, confidence))])


def over_scenarios(contents: Contents, quantity: Quantity) -> xr.DataArray:
    """The quantity over the sweep and the runs."""

    if not contents.sweep:
        raise StochepiError("This result has one scenario, so there is nothing to compare. Use sweep().")
    if quantity is None:
        if not contents.measures:
            raise StochepiError(
                "The sweep has no measures. Pass an array such as result['I'].max('time'), "
                "or sweep with measures=."
            )
        quantity = next(iter(contents.measures))
    if isinstance(quantity, xr.DataArray):
        if not set(quantity.dims) & set(contents.sweep_dims):
            raise StochepiError(
                f"The array has none of the sweep's dimensions, {listing(contents.sweep_dims)}."
            )
        return quantity
    if isinstance(quantity, str) and quantity in contents.measures:
        return contents.array(quantity)
    contents.curve(quantity)
    contents.need_paths("Comparing scenarios run by run")
    return totals.total(contents, quantity, contents.unsummed_strata(quantity))


def _locate(contents: Contents, baseline: object) -> dict[str, int]:
    """The baseline's index along each dimension that it names; with no baseline, the first scenario."""
    if baseline is None:
        return dict.fromkeys(contents.sweep_dims, 0)
    if not isinstance(baseline, Mapping):
        if len(contents.sweep) > 1:
            raise StochepiError(f"Give the baseline as a dict, with keys from: {listing(contents.sweep)}.")
        baseline = {next(iter(contents.sweep)): baseline}
    columns = {entry.name: entry for entry in contents.entries_of("sweep")}
    matches: dict[str, BoolArray] = {}
    for name, value in baseline.items():
        if name not in columns:
            raise StochepiError(f"{shorten(name)} was not swept. {suggestion(name, columns)}")
        (dim,), labels = columns[name].dims, columns[name].array
        if labels.dtype != object and isinstance(value, int | float | np.number):
            # A grid from linspace holds 0.30000000000000004 where its author means 0.3.
            same = np.isclose(labels, value, rtol=1e-12, atol=0)
        else:
            same = [label == value for label in labels]
        if not np.any(same):
            raise StochepiError(
                f"No scenario has {name} = {shorten(value)}. Choose from: {listing(labels.tolist())}."
            )
        matches[dim] = np.logical_and(matches.get(dim, True), same)
    if not matches or any(same.sum() != 1 for same in matches.values()):
        raise StochepiError(f"The baseline {shorten(baseline)} must pick out one scenario. Give its name.")
    return {dim: int(same.argmax()) for dim, same in matches.items()}
