"""What a program can read from a result or a model, as plain data."""

import datetime as dt
import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

import stochepi as se


def plain(value):
    if isinstance(value, se.Model):
        return plain(value.to_dict())
    if isinstance(value, se.Table):
        return plain({"times": value.times, "values": value.values, "interpolate": value.interpolate})
    if isinstance(value, se.Metapopulation | se.ContactNetwork):
        known = {name: getattr(value, name, None) for name in ("labels", "sizes", "coupling", "scale")}
        return plain({"kind": type(value).__name__, "weights": value.weights.toarray(), **known})
    if isinstance(value, xr.Dataset):
        return {name: plain(value[name]) for name in value.variables}
    if isinstance(value, xr.DataArray):
        return {"over": list(value.dims), "values": plain(value.values)}
    if isinstance(value, pd.DataFrame):
        return {str(name): plain(list(column)) for name, column in value.reset_index().items()}
    if isinstance(value, Mapping):
        return {str(key): plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return plain(value[()])
    if isinstance(value, list | tuple | range | np.ndarray):
        return [plain(entry) for entry in value]
    if isinstance(value, dt.date | np.datetime64):
        return str(pd.Timestamp(value))
    if isinstance(value, np.generic):
        return plain(value.item())
    return None if isinstance(value, float) and math.isnan(value) else value


def of_result(result):
    """Every reading that this kind of result has."""
    readers = {
        "data": lambda: result.data,
        "inputs": lambda: result.inputs,
        "about": lambda: [result.method, result.seed, result.runs, list(result)],
        "events": lambda: result.events,
        "stops": lambda: result.stops,
        "history": lambda: result.history,
        "total": lambda: result.total("I"),
        "peak": lambda: result.peak("I"),
    }
    found = {}
    for name, read in readers.items():
        try:
            found[name] = plain(read())
        except se.StochepiError:
            continue
    return found


def of_model(model):
    """The declaration, and what it means."""
    towns = se.Metapopulation.from_matrix([[1, 0.1], [0.2, 1]], sizes=[100, 50], labels=["city", "town"])
    names_nodes = any("nodes" in event for event in model.to_dict().get("events", ()))
    solution = se.solve(model, population=towns if names_nodes else None, every=10, rtol=1e-10)
    return {"declaration": plain(model), "solution": plain(solution.data), "events": plain(solution.events)}


def differences(old, new, rtol, place=""):
    """Where `new` lacks or contradicts `old`. It may have further keys."""
    if isinstance(old, dict) and isinstance(new, dict):
        pairs = [(key, old[key], new.get(key, "missing")) for key in old]
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        pairs = zip(range(len(old)), old, new, strict=True)
    elif isinstance(old, float) and isinstance(new, int | float):
        return [] if math.isclose(old, new, rel_tol=rtol, abs_tol=rtol) else [f"{place}: {old} is {new}"]
    else:
        return [] if old == new else [f"{place}: {old} is {new}"]
    return [fault for key, was, now in pairs for fault in differences(was, now, rtol, f"{place}/{key}")]
