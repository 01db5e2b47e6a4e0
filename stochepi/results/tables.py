"""Tidy tables: of labelled arrays, and of the logs of events and of people's moves."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi.engines.contract import EVENT_LOG
from stochepi.errors import StochepiError, shorten
from stochepi.model.fields import number
from stochepi.model.table import as_date, days_since
from stochepi.populations import ContactNetwork
from stochepi.problem.initial import starting_state
from stochepi.results.contents import Contents, Log, label_array


def tidy(dataset: Any, leading: Mapping[str, str] | None = None) -> Any:
    """A row for each point, with the coordinates first. Unlike a MultiIndex, it leaves labels as they are."""
    import pandas as pd

    dims = list(dict.fromkeys(dim for array in dataset.data_vars.values() for dim in array.dims))
    sizes = {dim: dataset.sizes[dim] for dim in dims}
    keys = []
    for dim in dims:
        beside = [key for key, array in dataset.coords.items() if array.dims == (dim,)]
        keys += sorted(beside, key=dim.__ne__)
    columns = {key: dataset.variables[key].set_dims(sizes).values.ravel() for key in [*keys, *dataset]}
    return pd.DataFrame({**(leading or {}), **columns})


def _named(labels: Sequence[Any], places: NDArray[np.int64]) -> Any:
    """The label at each place, and None at -1."""
    import pandas as pd

    found = label_array(labels)[places] if len(labels) else np.empty(len(places), object)
    return pd.Series(found, dtype=object).where(places >= 0, None) if (places < 0).any() else found


def _log_table(contents: Contents, logs: Sequence[Log]) -> tuple[Log, dict[str, Any]]:
    """The logs joined, and the columns that say where and when each entry was made."""
    log = np.concatenate(logs)
    columns: dict[str, Any] = {}
    if contents.sweep:
        points = np.repeat(np.arange(len(logs)), list(map(len, logs)))
        places = dict(zip(contents.sweep_dims, np.unravel_index(points, contents.sweep_shape), strict=True))
        columns = {f.key: f.array[places[f.dims[0]]] for f in contents.fields if f.role == "sweep"}
    if contents.runs is not None:
        columns["run"] = log["run"]
    columns["time"] = log["time"]
    if contents.problem.origin is not None:
        columns["date"] = contents.dates(log["time"])
    return log, columns


def events(contents: Contents, stops_only: bool = False) -> Any:
    import pandas as pd

    problem, logs = contents.problem, contents.events or [np.empty(0, EVENT_LOG)]
    declared = problem.structure.events
    if stops_only:
        stopping = [index for index, event in enumerate(declared) if event.stop]
        logs = [log[np.isin(log["event"], stopping)] for log in logs]
        logs = [log[np.unique(log["run"], return_index=True)[1]] for log in logs]
    log, columns = _log_table(contents, logs)
    columns["event"] = _named([event.name for event in declared], log["event"])
    if problem.labels is not None:
        columns["node"] = _named(problem.labels, log["node"])
    return pd.DataFrame(columns)


def people(contents: Contents) -> ContactNetwork:
    """The network of a result that has histories."""
    network = contents.problem.population
    if not isinstance(network, ContactNetwork) or not contents.history:
        raise StochepiError(
            "This result has no histories of people. Simulate on a ContactNetwork with history=True."
        )
    return network


def history(contents: Contents, transmissions_only: bool = False) -> Any:
    import pandas as pd

    labels, model = people(contents).labels, contents.problem.model
    logs = [log[log["source"] >= 0] if transmissions_only else log for log in contents.history]
    log, columns = _log_table(contents, logs)
    columns["person"] = _named(labels, log["person"])
    columns["state"] = pd.Categorical.from_codes(log["state"], model.compartments)
    columns["transition"] = pd.Categorical.from_codes(log["transition"], list(model.transitions))
    columns["source"] = _named(labels, log["source"])
    return pd.DataFrame(columns)


def moment(contents: Contents, time: Any) -> float:
    """A time or a date, checked to lie within the run."""
    problem, date = contents.problem, as_date(time)
    found = number(time, "time") if date is None else days_since(problem.origin, date)
    if not problem.start <= found <= problem.times[-1]:
        raise StochepiError(f"Choose a time from {problem.start:g} to {problem.times[-1]:g}, not {found:g}.")
    return found


def run_number(contents: Contents, run: object) -> int:
    runs = contents.runs or 1
    if not isinstance(run, int | np.integer) or not 0 <= run < runs:
        raise StochepiError(f"There is no run {shorten(run)}. Choose one from 0 to {runs - 1}.")
    return int(run)


def state_codes(contents: Contents, run: int, times: Sequence[float]) -> NDArray[np.int16]:
    """Over (time, person): the compartment's index, or -1 for someone who has left. Times increase."""
    network, run = people(contents), run_number(contents, run)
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


def states(contents: Contents, time: Any, run: int) -> Any:
    import pandas as pd

    codes = state_codes(contents, run, [moment(contents, time)])[0]
    index = pd.Index(label_array(people(contents).labels), name="person", tupleize_cols=False)
    return pd.Series(
        pd.Categorical.from_codes(codes, contents.problem.model.compartments), index, name="state"
    )
