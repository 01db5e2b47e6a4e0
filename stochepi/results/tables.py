"""Tidy tables: of labelled arrays, and of the logs of events and of people's moves."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochepi.arrays import FloatArray, IntArray, Records
from stochepi.engines.contract import EVENT_LOG
from stochepi.errors import StochepiError
from stochepi.libraries import pd, xr
from stochepi.model.strata import Cell, Stratum
from stochepi.populations import ContactNetwork
from stochepi.problem.initial import starting_state
from stochepi.results.contents import Contents, label_array, unused


def tidy(dataset: xr.Dataset, leading: Mapping[str, str] | None = None) -> pd.DataFrame:
    """A row for each point, with the coordinates first. Unlike a MultiIndex, it leaves labels as they are."""

    dims = list(dict.fromkeys(dim for array in dataset.data_vars.values() for dim in array.dims))
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    keys = []
    for dim in dims:
        beside = [key for key, array in dataset.coords.items() if array.dims == (dim,)]
        keys += sorted(beside, key=dim.__ne__)
    variables: Mapping[Hashable, Any] = dataset.variables  # xarray leaves set_dims untyped
    columns = {str(key): variables[key].set_dims(sizes).values.ravel() for key in [*keys, *dataset]}
    return pd.DataFrame({**(leading or {}), **columns})


def stacked(contents: Contents, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables one below another. A row has no label in the column of a stratum that it lacks."""
    strata = contents.problem.model._strata
    if not strata:
        return pd.concat(frames, ignore_index=True)
    columns: list[str] = []
    for frame in frames:
        place = 0
        for column in frame.columns:
            if column not in columns:
                columns.insert(place, column)
            place = columns.index(column) + 1
    gapped = {column for column in columns if not all(column in frame for frame in frames)}
    # Whole numbers would otherwise become floats, to make room for NaN.
    types = ({key: "Int64" for key in gapped if key in x and x[key].dtype.kind == "i"} for x in frames)
    table = pd.concat(map(pd.DataFrame.astype, frames, types), ignore_index=True)[columns]
    return table.astype({stratum.name: _label_type(stratum) for stratum in strata if stratum.name in columns})


def _label_type(stratum: Stratum) -> pd.CategoricalDtype:
    return pd.CategoricalDtype(stratum.labels, stratum.is_ordered)


def of_variables(contents: Contents) -> pd.DataFrame:
    """With strata, variables with different dimensions have rows of their own, so that none is repeated."""
    dataset = contents.dataset
    if not contents.problem.model.strata:
        return tidy(dataset)
    groups: dict[tuple[Hashable, ...], list[Hashable]] = {}
    for key, array in dataset.data_vars.items():
        groups.setdefault(array.dims, []).append(key)
    table = stacked(contents, [tidy(dataset[keys]) for keys in groups.values()])
    return table[[*(key for key in table.columns if key not in dataset.data_vars), *dataset.data_vars]]


def _named(labels: Sequence[object], indices: IntArray) -> ArrayLike:
    """The label at each index, and None at -1."""

    found = label_array(labels)[indices] if len(labels) else np.empty(len(indices), object)
    return pd.Series(found, dtype=object).where(indices >= 0, None) if (indices < 0).any() else found


def _log_table(contents: Contents, logs: Sequence[Records]) -> tuple[Records, dict[str, ArrayLike]]:
    """The logs joined, and the columns that say where and when each entry was made."""
    log = np.concatenate(logs)
    columns: dict[str, ArrayLike] = {}
    if contents.sweep:
        points = np.repeat(np.arange(len(logs)), list(map(len, logs)))
        indices = dict(zip(contents.sweep_dims, np.unravel_index(points, contents.sweep_shape), strict=True))
        columns = {f.key: f.array[indices[f.dims[0]]] for f in contents.entries_of("sweep")}
    if contents.runs is not None:
        columns["run"] = log["run"]
    columns["time"] = log["time"]
    if contents.problem.origin is not None:
        columns["date"] = contents.dates(log["time"])
    return log, columns


def events(contents: Contents, stops_only: bool = False) -> pd.DataFrame:

    problem, logs = contents.problem, contents.events or [np.empty(0, EVENT_LOG)]
    declared = problem.structure.events
    if stops_only:
        stopping = [index for index, event in enumerate(declared) if event.stop]
        logs = [log[np.isin(log["event"], stopping)] for log in logs]
        if (carried := problem.carried) is not None:
            runs = np.flatnonzero(np.resize(carried.stopped, contents.runs or 1))
            earlier = np.array([(run, -1, -1, np.nan) for run in runs], EVENT_LOG)
            logs = [np.concatenate([earlier, log]) for log in logs]
        logs = [log[np.unique(log["run"], return_index=True)[1]] for log in logs]
    log, columns = _log_table(contents, logs)
    columns["event"] = _named([event.name for event in declared], log["event"])
    if problem.labels is not None:
        columns["node"] = _named(problem.labels, log["node"])
    return pd.DataFrame(columns)


def contact_network(contents: Contents) -> ContactNetwork:
    """The network of a result that has histories."""
    network = contents.problem.population
    if not isinstance(network, ContactNetwork) or not contents.history:
        raise StochepiError(
            "This result has no histories of people. Simulate on a ContactNetwork with history=True."
        )
    return network


def history(contents: Contents, transmissions_only: bool = False) -> pd.DataFrame:

    labels, model = contact_network(contents).labels, contents.problem.model
    logs = [log[log["source"] >= 0] if transmissions_only else log for log in contents.history]
    log, columns = _log_table(contents, logs)
    columns["person"] = _named(labels, log["person"])
    expansion = contents.problem.structure.resolution.expansion
    for title, cells in (("state", expansion.compartments), ("transition", expansion.transitions)):
        names = list(dict.fromkeys(cell.name for cell in cells.values()))
        columns[title] = pd.Categorical.from_codes(_codes(cells, names)[log[title]], names)
    columns["source"] = _named(labels, log["source"])
    for stratum in model._strata:
        codes = _codes(expansion.compartments, stratum.labels, stratum.name)[log["state"]]
        columns[unused(stratum.name, columns)] = pd.Categorical.from_codes(codes, dtype=_label_type(stratum))
    return pd.DataFrame(columns)


def _codes(
    cells: Mapping[str, Cell], choices: Sequence[str], stratum: str | None = None
) -> NDArray[np.int16]:
    """For each cell, the place among `choices` of its name, or of its label. -1 is none, and stays so."""
    places: dict[str | None, int] = {choice: place for place, choice in enumerate(choices)}
    found = (cell.name if stratum is None else cell.labels.get(stratum) for cell in cells.values())
    return np.array([*(places.get(each, -1) for each in found), -1], np.int16)


def state_codes(
    contents: Contents, run: int, times: FloatArray, stratum: str | None = None
) -> NDArray[np.int16]:
    """Over (time, person): the index of the declared compartment, or of the label, or -1. Times increase."""
    model, cells = contents.problem.model, contents.problem.structure.resolution.expansion.compartments
    choices = model.compartments if stratum is None else model._strata[stratum].labels
    meanings = _codes(cells, choices, stratum)
    network, run = contact_network(contents), contents.read_run(run)
    contents.need_one_scenario("The state of each person")
    log = contents.history[0][contents.history[0]["run"] == run]
    carried = contents.problem.carried
    if carried is not None and carried.people is not None:
        state = carried.people[run % len(carried)].copy()
    else:
        draws = {name: values[run : run + 1] for name, values in contents.draws.items()}
        fullest = starting_state(contents.problem, draws, True).amounts.argmax()
        state = np.full(len(network), fullest, np.int16)
    codes = np.empty((len(times), len(network)), np.int16)
    for row, moves in zip(codes, np.split(log, np.searchsorted(log["time"], times, "right")), strict=False):
        movers, latest = np.unique(moves["person"][::-1], return_index=True)
        state[movers] = moves["state"][::-1][latest]
        row[:] = meanings[state]
    return codes


def states(contents: Contents, time: object, run: int, stratum: str | None) -> pd.Series:
    model = contents.problem.model
    codes = state_codes(contents, run, np.array([contents.read_time(time)]), stratum)[0]
    index = pd.Index(label_array(contact_network(contents).labels), name="person", tupleize_cols=False)
    kind = pd.CategoricalDtype(model.compartments) if stratum is None else _label_type(model._strata[stratum])
    return pd.Series(pd.Categorical.from_codes(codes, dtype=kind), index, name=stratum or "state")
