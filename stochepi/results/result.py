"""The result of a simulation or of solving the ODE."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from stochepi.errors import StochepiError
from stochepi.model import Model
from stochepi.model.drawn import with_values
from stochepi.results import display, incidence, scenarios, spread, tables
from stochepi.results import statistics as reductions
from stochepi.results.contents import Contents, Names
from stochepi.results.plots import Plots
from stochepi.results.totals import total as total_over_nodes
from stochepi.storage import netcdf
from stochepi.tabular.writing import write_csv

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


class Result(Plots):
    """Labelled runs, or an ODE solution, with all that is needed to repeat them.

    `result["I"]` is an `xarray.DataArray` over (run, time[, node]); the ODE has no run. Results come from
    `simulate`, `solve`, `sweep` and `open`; the constructor is not part of the public interface.
    """

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def model(self) -> Model:
        return self._contents.problem.model

    @property
    def method(self) -> str:
        return self._contents.method

    @property
    def seed(self) -> int | None:
        """The seed that was given or drawn; None for the ODE."""
        return self._contents.seed

    @property
    def runs(self) -> int | None:
        """The number of runs (of each scenario, in a sweep); None for the ODE."""
        return self._contents.runs

    @property
    def inputs(self) -> dict[str, Any]:
        """The keywords that repeat this result: `simulate(**runs.inputs)`, and so for `solve` and `sweep`.

        If the runs were carried on from an earlier result, `initial` is the state in which that one ended.
        """
        contents = self._contents
        keywords = contents.request()
        for section in ("parameters", "initial"):
            if isinstance(keywords[section], dict):
                keywords[section] = with_values(keywords[section], contents.draws)
        keywords["parameters"] |= {
            name: x for name, x in contents.draws.items() if name in self.model.parameters
        }
        if contents.runs is not None:
            keywords |= {"runs": contents.runs, "seed": contents.seed}
        if contents.method != "ode" or contents.sweep:
            keywords["method"] = contents.method
        if contents.sweep:
            keywords["scenarios"] = scenarios.as_given(contents)
        return {"model": self.model, **keywords, **contents.options}

    @property
    def data(self) -> xr.Dataset:
        """Every variable. One whose name is taken, such as time, or holds '/' has '_' in its key."""
        dataset: xr.Dataset = self._contents.dataset
        return dataset

    def __getitem__(self, name: str) -> xr.DataArray:
        array: xr.DataArray = self._contents.array(name)
        return array

    def __iter__(self) -> Iterator[str]:
        return iter([*self._contents.values, *self._contents.measures])

    def total(self, name: str) -> xr.DataArray:
        """A variable for all nodes together. Counts are added; shares such as I / N are weighted by size."""
        array: xr.DataArray = total_over_nodes(self._contents, name)
        return array

    def incidence(self, name: str, *, every: float | None = None) -> xr.DataArray:
        """How often a recorded transition happened in each period, which is labelled by its end.

        The periods run between output times or, with `every`, from the start in steps of that length. A last,
        shorter one is left out.
        """
        array: xr.DataArray = incidence.by_period(self._contents, name, every)
        return array

    def peak(self, name: str, *, by_node: bool = False) -> xr.Dataset:
        """The `height` and `time` of each run's maximum, for the total over nodes unless `by_node`.

        Runs are read on the output grid. The ODE's peak is located by the solver.
        """
        peaks: xr.Dataset = reductions.peak(self._contents, name, by_node)
        incidence.warn_if_cumulative(self.model, name)
        return peaks

    def summary(
        self, names: Names = None, *, quantiles: Iterable[float] | None = None, total: bool = False
    ) -> pd.DataFrame:
        """For each variable, time and node: the mean over runs, its standard error, the sd and quantiles."""
        return reductions.summary(self._contents, self._contents.chosen(names), quantiles, total)

    def estimates(self, names: Names = None, *, confidence: float = 0.95) -> pd.DataFrame:
        """Means over runs, with Monte Carlo error and interval, of the measures that were asked for.

        With no measures, or for a variable that is named: its peak, peak time and final value.
        """
        contents = self._contents
        chosen = list(contents.measures) if names is None and contents.measures else contents.chosen(names)
        for name in chosen:
            incidence.warn_if_cumulative(self.model, name)
        return reductions.estimates(contents, chosen, confidence)

    def difference(
        self, quantity: Any = None, baseline: Any = None, *, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Each scenario of a sweep minus the baseline, paired run by run: the mean, its error and interval.

        `quantity` is a measure (by default the first), a variable, or an array made from them. `baseline` is
        a scenario's name or a dict such as {"cut": 0}; by default, the first scenario.
        """
        return scenarios.difference(self._contents, quantity, baseline, confidence)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each run, time and node, and a column for each variable."""
        return tables.tidy(self.data)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write NetCDF (.nc), which `open` reads back whole, or `to_dataframe` as .csv or .csv.gz."""
        name = os.fspath(path).lower()
        if name.endswith((".nc", ".nc4")):
            netcdf.save(self._contents, path)
        elif name.endswith((".csv", ".csv.gz")):
            write_csv(self.to_dataframe(), path)
        else:
            raise StochepiError(f"Cannot tell the format of {path}. End its name with .nc, .csv or .csv.gz.")

    @property
    def events(self) -> pd.DataFrame:
        """A row for each time an event fired. `node` is None for an event on the total."""
        return tables.events(self._contents)

    @property
    def stops(self) -> pd.DataFrame:
        """A row for each run that an event stopped: when, and which event. The others ran to the end."""
        return tables.events(self._contents, stops_only=True)

    @property
    def history(self) -> pd.DataFrame:
        """Each move of each person on a contact network. Needs `history=True`."""
        return tables.history(self._contents)

    @property
    def transmissions(self) -> pd.DataFrame:
        """The rows of `history` in which `source` infected `person`."""
        return tables.history(self._contents, transmissions_only=True)

    def states(self, time: Any, *, run: int = 0) -> pd.Series:
        """Each person's compartment at a time or date; missing for those who have left the population."""
        return tables.states(self._contents, time, run)

    def arrivals(self, names: Names = None, *, threshold: float = 1) -> xr.DataArray:
        """The first output time at which each node holds `threshold` of `names` together; NaN if never.

        By default they are the model's infected compartments.
        """
        times: xr.DataArray = spread.arrivals(self._contents, self._infected(names), threshold)
        return times

    def __repr__(self) -> str:
        return display.as_text(self._contents)

    def _repr_html_(self) -> str:
        return display.as_html(self._contents)
