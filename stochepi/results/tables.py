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
from stochepi.populations import ContactNetwork
from stochepi.problem.initial import starting_state
from stochepi.results.contents import Contents, label_array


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
    columns["state"] = pd.Categorical.from_codes(log["state"], model.compartments)
    columns["transition"] = pd.Categorical.from_codes(log["transition"], list(model.transitions))
    columns["source"] = _named(labels, log["source"])
    return pd.DataFrame(columns)


def state_codes(contents: Contents, run: int, times: FloatArray) -> NDArray[np.int16]:
    """Over (time, person): the compartment's index, or -1 for someone who has left. Times increase."""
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
        row[:] = state
    return codes


def states(contents: Contents, time: object, run: int) -> pd.Series:

    codes = state_codes(contents, run, np.array([contents.read_time(time)]))[0]
    index = pd.Index(label_array(contact_network(contents).labels), name="person", tupleize_cols=False)
    compartments = pd.Categorical.from_codes(codes, contents.problem.model.compartments)
    return pd.Series(compartments, index, name="state")
