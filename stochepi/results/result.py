"""The result of a simulation or of solving the ODE."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from typing import Any

from stochepi.libraries import pd, xr
from stochepi.model import Model
from stochepi.model.drawn import with_values
from stochepi.plotting import arrival_times, curves, heatmap, network_graph
from stochepi.plotting import sweeps as sweep_plots
from stochepi.problem.keywords import Moment
from stochepi.results import display, incidence, statistics, sweeps, tables, totals
from stochepi.results.contents import Contents, Names
from stochepi.storage import result_files


class Result:
    """Labelled runs, or an ODE solution, with all that is needed to repeat them.

    `result["I"]` is an `xarray.DataArray` over (run, time[, node]) and then any strata; the ODE has no run.
    Wherever a variable is named, "I[old]" picks a label and sums the other strata. Results come from
    `simulate`, `solve`, `sweep` and `open`; the constructor is not part of the public interface.
    """

    plot = curves.plot
    plot_nodes = curves.plot_nodes
    plot_heatmap = heatmap.plot_heatmap
    plot_arrivals = arrival_times.plot_arrivals
    plot_graph = network_graph.plot_graph
    animate = network_graph.animate
    plot_sweep = sweep_plots.plot_sweep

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
            keywords[section] = with_values(keywords[section], contents.draws)
        drawn = {name: x for name, x in contents.draws.items() if name in contents.problem.overrides}
        keywords["parameters"] |= drawn
        if contents.runs is not None:
            keywords |= {"runs": contents.runs, "seed": contents.seed}
        if contents.method != "ode" or contents.sweep:
            keywords["method"] = contents.method
        if contents.sweep:
            keywords["scenarios"] = sweeps.as_given(contents)
        return {"model": self.model, **keywords, **contents.options}

    @property
    def data(self) -> xr.Dataset:
        """Every variable. One whose name is taken, such as time, or holds '/' has '_' in its key."""
        return self._contents.dataset

    def __getitem__(self, name: str) -> xr.DataArray:
        return totals.named(self._contents, name)

    def __iter__(self) -> Iterator[str]:
        return iter([*self._contents.values, *self._contents.measures])

    def total(self, name: str, *, by: Names = None) -> xr.DataArray:
        """A variable for all nodes and strata together.

        Parameters:
            name: A recorded variable. Counts are added; shares such as I / N are weighted by node size.
            by: What to keep apart: a stratum, "node", or a list of these.

        Returns:
            The array without its dimensions of nodes and strata, but for those in `by`.

        Examples:
            >>> towns = se.Metapopulation.from_matrix([[0, 0.1], [0.1, 0]], [500, 500])
            >>> se.solve(se.load("sir"), population=towns).total("I").dims
            ('time',)
        """
        return totals.total(self._contents, name, self._contents.read_by([name], by))

    def incidence(self, name: str, *, every: float | None = None) -> xr.DataArray:
        """How often a transition happened in each period.

        Parameters:
            name: A recorded transition.
            every: The length of a period. By default, the periods run between output times.

        Returns:
            The counts, labelled by the end of each period. A last, shorter period is left out.

        Examples:
            >>> weekly = se.solve(se.load("sir"), record=["infection"]).incidence("infection", every=7)
        """
        return incidence.by_period(self._contents, name, every)

    def peak(self, name: str, *, by_node: bool = False, by: Names = None) -> xr.Dataset:
        """Each run's maximum, read at the output times. The ODE's peak is located by the solver.

        Parameters:
            name: A recorded variable.
            by_node: Find each node's peak, instead of the peak of the total.
            by: Likewise for each label of a stratum, or of a list of them.

        Returns:
            The `height` and `time`, and the `date` if the result has dates.

        Examples:
            >>> day = se.solve(se.load("sir")).peak("I")["time"]
        """
        contents = self._contents
        if by_node:
            contents.need_nodes("by_node")
        kept = dict.fromkeys(("node",) * bool(by_node) + contents.read_by([name], by))
        peaks = statistics.peak(contents, name, tuple(kept))
        incidence.warn_if_cumulative(self.model, name)
        return peaks

    def arrivals(self, names: Names = None, *, threshold: float = 1) -> xr.DataArray:
        """When the epidemic reaches each node.

        Parameters:
            names: The variables to add up. By default, the model's infected compartments.
            threshold: The count that they must reach together.

        Returns:
            The first such output time for each run and node; NaN if there is none.

        Examples:
            >>> towns = se.Metapopulation.from_matrix([[0, 0.1], [0.1, 0]], [500, 500])
            >>> days = se.solve(se.load("sir"), population=towns).arrivals(threshold=50)
        """
        return statistics.arrivals(self._contents, self._contents.infected(names), threshold)

    def summary(
        self,
        names: Names = None,
        *,
        quantiles: Iterable[float] | None = None,
        total: bool = False,
        by: Names = None,
    ) -> pd.DataFrame:
        """Statistics over the runs, at each time.

        Parameters:
            names: The variables. By default, all.
            quantiles: From 0 to 1. By default, the median and the limits of 50% and 95% of the runs.
            total: Describe all nodes and strata together.
            by: Describe the total for each label of a stratum, as in `total`.

        Returns:
            A row for each variable, time, node and label: the mean, its standard error, sd and quantiles.

        Examples:
            >>> table = se.simulate(se.load("sir"), population=100, runs=10).summary("I", quantiles=[0.5])
        """
        contents, chosen = self._contents, self._contents.chosen(names)
        return statistics.summary(contents, chosen, quantiles, total, contents.read_by(chosen, by))

    def estimates(self, names: Names = None, *, confidence: float = 0.95) -> pd.DataFrame:
        """Means over the runs, with their Monte Carlo error.

        Parameters:
            names: Measures, or variables, which give their peak, peak time and final value. By default, the
                measures or, if there are none, the variables.
            confidence: The level of the interval.

        Returns:
            A row for each: the `mean`, its standard `error`, the interval from `low` to `high`, and the `sd`.

        Examples:
            >>> table = se.simulate(se.load("sir"), population=100, runs=10).estimates("I")
        """
        contents = self._contents
        chosen = list(contents.measures) if names is None and contents.measures else contents.chosen(names)
        for name in chosen:
            incidence.warn_if_cumulative(self.model, name)
        return statistics.estimates(contents, chosen, confidence)

    def difference(
        self, quantity: sweeps.Quantity = None, baseline: object = None, *, confidence: float = 0.95
    ) -> pd.DataFrame:
        """Each scenario of a sweep minus the baseline, paired run by run.

        Parameters:
            quantity: A measure (by default the first), a variable, or an array made from them.
            baseline: A scenario's name, or a dict such as {"cut": 0}. By default, the first scenario.
            confidence: The level of the interval.

        Returns:
            A row for each scenario, with the columns of `estimates`.

        Examples:
            >>> swept = se.sweep(se.load("sir"), {"beta": [0.3, 0.5]}, population=100, runs=10)
            >>> table = swept.difference(swept["I"].max("time"), {"beta": 0.5})
        """
        return sweeps.difference(self._contents, quantity, baseline, confidence)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each run, time, node and label, and a column for each variable.

        Variables with different strata have rows of their own, in which the others are missing.
        """
        return tables.of_variables(self._contents)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to a file.

        Parameters:
            path: Ends in .nc for NetCDF, which `open` reads back, or in .csv or .csv.gz for `to_dataframe`.

        Examples:
            >>> se.solve(se.load("sir")).save("sir.csv")
        """
        result_files.save(self._contents, path)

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

    def states(self, time: Moment, *, run: int = 0, stratum: str | None = None) -> pd.Series:
        """Each person's compartment, on a contact network. Needs `history=True`.

        Parameters:
            time, run: A time or a date, and the number of the run.
            stratum: Give each person's label in this stratum, in place of the compartment.

        Returns:
            The compartments by person; missing for those who have left the population.

        Examples:
            >>> pair = se.ContactNetwork.from_matrix([[0, 1], [1, 0]])
            >>> list(se.simulate(se.load("sir"), population=pair, initial={"I": [0]}, history=True).states(0))
            ['I', 'S']
        """
        return tables.states(self._contents, time, run, stratum)

    def __repr__(self) -> str:
        return display.as_text(self._contents)

    def _repr_html_(self) -> str:
        return display.as_html(self._contents)


def open(path: str | os.PathLike[str]) -> Result:
    """Open a saved result.

    Parameters:
        path: A .nc file written by `Result.save`, or the folder of a store.

    Returns:
        The result. A store or a very large file is read only where it is used.

    Examples:
        >>> se.solve(se.load("sir")).save("sir.nc")
        >>> se.open("sir.nc").method
        'ode'
    """
    return Result(result_files.read(path))
