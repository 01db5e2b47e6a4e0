"""What a result holds, as plain arrays, and how they are named and laid out."""

from __future__ import annotations

import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stochepi.arrays import FloatArray, Records
from stochepi.errors import StochepiError, listing, shorten, suggestion
from stochepi.libraries import xr
from stochepi.model import Model
from stochepi.model.fields import number
from stochepi.model.strata import Dims, split_labels
from stochepi.model.table import as_date, days_since
from stochepi.problem import Problem
from stochepi.problem.recording import declared_name
from stochepi.problem.state import State
from stochepi.results.labelled_names import Part, declared, find_part, places

Peak = tuple[ArrayLike, ArrayLike]  # height and time
# From a variable's name and whether it is wanted by node, to its peak; None leaves it to the grid.
PeakLocator = Callable[[str, bool], Peak | None]
Names = str | Iterable[str] | None
# A variable's total over everything, or else its name followed by the dimensions that the total keeps.
Margin = str | tuple[str, ...]
VARIABLES = ("value", "total", "measure")
# The axes, and the groups that share a file with the variables.
_OWN_NAMES = ("run", "time", "node", "date", "statistic", "events", "history", "network", "peaks")
# Coordinates pass into peaks, summaries and logs, so they must also keep clear of those tables' columns.
_COLUMNS = (
    *("height", "variable", "measure", "mean", "error", "sd", "low", "high", "runs"),
    *("exact", "event", "person", "state", "transition", "source"),
)


class Entry(NamedTuple):
    """One array of the result. `name` is the user's; `key` is unique, and legal in NetCDF."""

    role: str  # "axis", "date", "sweep", "draw", "value", "total" or "measure"
    name: str
    key: str
    dims: tuple[str, ...]
    array: Any


class KnownPeaks(dict[tuple[str, bool], Peak]):
    """A PeakLocator's answers, which outlast the solver."""

    def __call__(self, name: str, by_node: bool) -> Peak | None:
        return self.get((name, by_node))


@dataclass(eq=False)
class Contents:
    problem: Problem
    values: Mapping[str, Any]
    method: str
    runs: int | None  # None where there is no run axis and never was one
    seed: int | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    events: Sequence[Records] = ()  # one log for each point of the sweep
    history: Sequence[Records] = ()
    draws: Mapping[str, FloatArray] = field(default_factory=dict)
    sweep: Mapping[str, Any] = field(default_factory=dict)
    measures: Mapping[str, Any] = field(default_factory=dict)
    statistics: Sequence[str | float] = ()
    locate_peak: PeakLocator | None = None
    measure_notes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)  # definition, exact, by
    totals: Mapping[Margin, Any] = field(default_factory=dict)  # statistics of totals over nodes and strata
    state: State | None = None  # at the last output time, where the runs can be carried on
    first_run: int = 0  # above 0 only for part of a result, such as a chunk

    @property
    def has_several_runs(self) -> bool:
        return (self.runs or 1) > 1

    @cached_property
    def sweep_shape(self) -> tuple[int, ...]:
        columns = [next(iter(v.values())) if isinstance(v, Mapping) else v for v in self.sweep.values()]
        return tuple(map(len, columns))

    @cached_property
    def sweep_dims(self) -> tuple[str, ...]:
        taken = {*_OWN_NAMES, *_COLUMNS, *self.problem.model.strata}
        return tuple(unique_key(name, taken) for name in self.sweep)

    @cached_property
    def entries(self) -> list[Entry]:
        problem, taken = self.problem, {*_OWN_NAMES, *self.sweep_dims, *self.problem.model.strata}
        run = () if self.runs is None else ("run",)
        node = () if problem.labels is None else ("node",)
        dims = (*self.sweep_dims, *(("statistic",) if self.statistics else run), "time")
        entries = [
            Entry("value", name, unique_key(name, taken), dims + places(problem, name), array)
            for name, array in self.values.items()
        ]
        for which, array in self.totals.items():
            name, *kept = [which] if isinstance(which, str) else which
            key = unique_key("_".join(["total", name, *["by"] * bool(kept), *kept]), taken)
            entries.append(Entry("total", name, key, (*dims, *kept), array))
        for name, array in self.measures.items():
            by = [stratum] if (stratum := self.measure_notes.get(name, {}).get("by")) else []
            measure_dims = (*(*self.sweep_dims, *run, *node)[: len(array.shape) - len(by)], *by)
            entries.append(Entry("measure", name, unique_key(name, taken), measure_dims, array))
        taken.update(_COLUMNS)
        for dim, (title, given) in zip(self.sweep_dims, self.sweep.items(), strict=True):
            columns = given if isinstance(given, Mapping) else {title: given}
            for name, column in ({title: range(len(next(iter(columns.values()))))} | dict(columns)).items():
                key = dim if name == title else unique_key(name, taken)
                entries.append(Entry("sweep", name, key, (dim,), label_array(column)))
        axes: dict[str, NDArray[np.generic]] = {"time": problem.times}
        if self.statistics:
            axes["statistic"] = label_array(map(statistic_name, self.statistics))
        if self.runs is not None and (self.draws or self.measures or not self.statistics):
            axes["run"] = self.first_run + np.arange(self.runs)
        if problem.labels is not None:
            axes["node"] = label_array(problem.labels)
        axes |= {stratum.name: label_array(stratum.labels) for stratum in problem.model._strata}
        entries += [Entry("axis", name, name, (name,), array) for name, array in axes.items()]
        if problem.origin is not None:
            entries.append(Entry("date", "date", "date", ("time",), self.dates(problem.times)))
        return entries + [Entry("draw", n, unique_key(n, taken), run, a) for n, a in self.draws.items()]

    def entries_of(self, role: str) -> list[Entry]:
        return [entry for entry in self.entries if entry.role == role]

    @cached_property
    def dataset(self) -> xr.Dataset:

        variables: dict[str, xr.Variable] = {}
        coordinates: dict[str, xr.Variable] = {}
        for role, name, key, dims, array in self.entries:
            target = variables if role in VARIABLES else coordinates
            notes = dict(self.measure_notes.get(name, {})) if role == "measure" else {}
            # NetCDF has no true or false, and users write this dataset with xarray.
            notes = {title: int(x) if isinstance(x, bool) else x for title, x in notes.items()}
            target[key] = xr.Variable(dims, array, notes | ({} if key == name else {"long_name": name}))
        attrs = {"model": self.problem.model.name, "method": self.method}
        attrs |= {} if self.seed is None else {"seed": str(self.seed)}
        return xr.Dataset(variables, coordinates, attrs)

    def located_peaks(self) -> KnownPeaks:
        if self.locate_peak is None:
            return KnownPeaks()
        scopes = (False,) if self.problem.labels is None else (False, True)
        names = [name for name in self.values if not self.unsummed_strata(name)]
        found = {(name, scope): self.locate_peak(name, scope) for name in names for scope in scopes}
        return KnownPeaks({which: peak for which, peak in found.items() if peak is not None})

    def __getstate__(self) -> dict[str, object]:
        state = {name: getattr(self, name) for name in self.__dataclass_fields__}
        return state | {"locate_peak": self.located_peaks() or None}

    def request(self) -> dict[str, Any]:
        """The keywords from which `make_problem` makes this problem again."""
        problem = self.problem
        dated_by_start = problem.origin is not None and problem.model.start_date is None
        return {
            "population": problem.population,
            "parameters": dict(problem.overrides),
            "initial": self.given_initial() if problem.carried is None else problem.carried,
            "start": problem.origin if dated_by_start else problem.start,
            "times": problem.times,
            "record": problem.structure.shape.record,
        }

    def given_initial(self) -> dict[str, object]:
        """With strata, only the caller's: a scenario's I[old] adds to those, but replaces the model's I."""
        problem = self.problem
        return {
            key: count
            for key, count in problem.initial.items()
            if not problem.model.strata or split_labels(key)[0] in problem.replaced
        }

    def initial_sizes(self) -> FloatArray:
        """N0 over (run, node), with a single row unless the runs were carried on from different sizes."""
        sizes = self.problem.ode_start.sizes
        if (sizes == sizes[0]).all():
            return sizes[:1]
        return sizes[(self.first_run + np.arange(self.runs or 1)) % len(sizes)]

    def array(self, name: str) -> xr.DataArray:
        """The variable, measure or coordinate of that name."""
        for attribute in ("name", "key"):
            for entry in self.entries:
                if getattr(entry, attribute) == name:
                    return self.dataset[entry.key]
        raise self._absent(name)

    def part(self, name: str) -> Part:
        """Where a variable, perhaps with labels, is found."""
        if (part := find_part(self.problem, self.values, name)) is None:
            raise self._absent(name)
        return part

    def curve(self, name: str) -> xr.DataArray:
        """A variable over time. The labels that it names are picked, and its other strata remain."""
        variable, labels, _ = self.part(name)
        return self.array(variable).sel(labels, drop=True) if labels else self.array(variable)

    def strata_of(self, name: str) -> Dims:
        return self.part(name).strata

    def declared(self, name: str) -> str:
        return declared(self.problem.model, name)

    def is_count(self, name: str) -> bool:
        return self.problem.structure.is_count(name)

    def unsummed_strata(self, name: str) -> Dims:
        """Those of an output, which need not add up over them."""
        return () if self.is_count(name) else self.strata_of(name)

    def read_by(self, names: Sequence[str], by: Names) -> Dims:
        """The dimensions that a caller asks to keep, in the order in which arrays have them."""
        given = [] if by is None else list(by) if isinstance(by, list | tuple | set) else [by]
        known = [*["node"] * (self.problem.labels is not None), *self.problem.model.strata]
        for dim in given:
            if dim == "node":
                self.need_nodes('by="node"')
            elif dim not in known:
                raise StochepiError(
                    f"by takes a stratum, and {shorten(dim)} is not one. {suggestion(dim, known)}"
                )
            elif not any(dim in self.strata_of(name) for name in names):
                raise StochepiError(f"There is no {dim} to keep in {listing(names)}. Leave it out of by.")
        return tuple(dim for dim in known if dim in given)

    def _absent(self, name: object) -> StochepiError:
        model = self.problem.model
        if self.declared(str(name)) in [*model.initial, *model.outputs, *model.transitions]:
            return StochepiError(f"{name!r} was not recorded. Run again with record=[{name!r}].")
        if name in list(self.measures):
            return StochepiError(f"{name!r} is a measure, with no values over time. Use result[{name!r}].")
        hint = suggestion(name, [*self.values, *self.measures])
        return StochepiError(f"The result has no variable {shorten(name)}. {hint}")

    def chosen(self, names: Names) -> list[str]:
        return list(self.values) if names is None else [names] if isinstance(names, str) else list(names)

    def infected(self, names: Names) -> list[str]:
        return self.chosen(self.problem.model.infected if names is None else names)

    def main_variable(self) -> str:
        """The variable to show when none is named."""
        if not self.values:
            raise StochepiError("The result holds measures alone, with no values over time. Use estimates().")
        return main_variable(self.problem.model, list(self.values))

    def plotted(self, names: Names) -> list[str]:
        """By default the compartments, since outputs and running counts have scales of their own."""
        compartments = [name for name in self.values if self.declared(name) in self.problem.model.initial]
        return compartments if names is None and compartments else self.chosen(names)

    def title(self, name: str) -> str:
        """What a plot calls a variable."""
        model = self.problem.model
        return f"cumulative {name}" if declared_name(model, name) in model.transitions else name

    def dates(self, times: ArrayLike) -> NDArray[np.datetime64]:
        milliseconds = np.rint(np.asarray(times, float) * 86_400_000).astype("timedelta64[ms]")
        dates: NDArray[np.datetime64] = np.datetime64(self.problem.origin, "ms") + milliseconds
        return dates

    def read_time(self, time: object) -> float:
        """A time or a date, checked to lie within the run."""
        start, end, date = self.problem.start, self.problem.times[-1], as_date(time)
        found = number(time, "time") if date is None else days_since(self.problem.origin, date)
        if not start <= found <= end:
            raise StochepiError(f"Choose a time from {start:g} to {end:g}, not {found:g}.")
        return found

    def read_run(self, run: object) -> int:
        runs = self.runs or 1
        if not isinstance(run, int | np.integer) or not 0 <= run < runs:
            raise StochepiError(f"There is no run {shorten(run)}. Choose one from 0 to {runs - 1}.")
        return int(run)

    def need_paths(self, what: str) -> None:
        if self.statistics:
            raise StochepiError(
                f'{what} needs the path of each run, which keep="summary" does not keep. '
                "Keep the runs, or ask for it as a measure."
            )

    def need_nodes(self, what: str) -> tuple[Hashable, ...]:
        if self.problem.labels is None:
            raise StochepiError(f"{what} needs a result on a Metapopulation; this one holds only totals.")
        return self.problem.labels

    def need_one_scenario(self, what: str) -> None:
        if self.sweep:
            raise StochepiError(f"{what} shows one scenario, but this is a sweep. Simulate that scenario.")


def margin(variable: str, kept: Dims) -> Margin:
    return (variable, *kept) if kept else variable


def main_variable(model: Model, names: Sequence[str]) -> str:
    """The likeliest of `names` to be of interest: I, or else the last stage of infection."""
    infected = [name for name in model.infected if name in names]
    if "I" in (infected or names):
        return "I"
    return infected[-1] if infected else names[0]


def unique_key(name: str, taken: set[str]) -> str:
    """A name like `name` that NetCDF allows and that is not yet taken; it is taken afterwards."""
    key = re.sub(r"^(?!\w)|[/\x00-\x1f\x7f]|\s$", "_", name[:60] if len(name.encode()) > 240 else name)
    key = unused(key, taken)
    taken.add(key)
    return key


def unused(name: str, taken: Collection[str]) -> str:
    while name in taken:
        name += "_"
    return name


def label_array(labels: Iterable[object]) -> NDArray[np.generic]:
    """Labels unchanged, in one dimension: numpy alone would unpack tuples and turn a mix into text."""
    items = [label.item() if isinstance(label, np.number) else label for label in labels]
    if all(type(item) is float or (type(item) is int and abs(item) < 2**53) for item in items):
        return np.array(items)
    return np.fromiter(items, object, len(items))


def printable(text: str) -> str:
    return text.replace("\0", r"\0").encode(errors="backslashreplace").decode()


def statistic_name(statistic: str | float) -> str:
    return statistic if isinstance(statistic, str) else f"{100 * statistic:.10g}%"
