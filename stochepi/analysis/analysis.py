"""`analyze`, and the quantities that it derives from a model."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np

from deterministic.system import Mask, Undefined
from stochepi.analysis import display, equilibria, notes, sensitivity, thresholds, varying
from stochepi.analysis.disease_free import Basis
from stochepi.analysis.effective_reproduction import reproduction_along
from stochepi.analysis.failures import explained, numerical
from stochepi.analysis.final_size import FinalSize, final_size
from stochepi.analysis.immune_shares import read_shares
from stochepi.analysis.infected_period import InfectedPeriod
from stochepi.analysis.linear_noise import standard_deviations
from stochepi.analysis.outbreak_probability import outbreak_probability
from stochepi.analysis.snapshot import Snapshot, recording
from stochepi.analysis.who_infects_whom import matrix_by_label
from stochepi.errors import StochepiError, shorten
from stochepi.meanfield.cells import by_name
from stochepi.model import Model, fields
from stochepi.problem import Problem, make_problem
from stochepi.problem.keywords import Moment, Moments, ParametersInput, PopulationInput
from stochepi.problem.timeline import make_timeline
from stochepi.results.contents import Contents

if TYPE_CHECKING:
    import pandas as pd
    import sympy
    import xarray as xr

    from stochepi.analysis.r0_formula import Formula

T = TypeVar("T")
Names = str | Iterable[str] | None


class Analysis:
    """What `analyze` returns.

    A property that does not exist for the model is None, and `undefined` says why. A method raises instead.
    """

    def __init__(self, snapshot: Snapshot, start: Moment) -> None:
        self._snapshot, self._start = snapshot, start
        self._known: dict[str, object] = {}
        self._reasons: dict[str, str] = {}

    def _get(self, name: str, compute: Callable[[Snapshot], T]) -> T | None:
        if name not in self._known:
            try:
                with numerical():
                    self._known[name] = compute(self._snapshot)
            except Undefined as error:
                self._known[name], self._reasons[name] = None, str(error)
        return cast("T | None", self._known[name])

    @property
    def model(self) -> Model:
        return self._snapshot.problem.model

    @property
    def undefined(self) -> Mapping[str, str]:
        """For each property that is None, the reason."""
        return display.Reasons(self, self._reasons)

    @property
    def notes(self) -> tuple[str, ...]:
        """What a reader should know beside the figures, above all where two of them seem to clash."""
        return self._get("notes", lambda snapshot: tuple(notes.notes(self, snapshot))) or ()

    @property
    def disease_free(self) -> dict[str, float] | None:
        """Each compartment's total with nobody infected and all other flows at rest."""
        return self._get("disease_free", equilibria.disease_free)

    @property
    def r0(self) -> float | None:
        """The spectral radius of the next-generation matrix: `r0_at_rest` or `r0_at_start`."""
        return self._get("r0", lambda snapshot: snapshot.invasion.reproduction_number)

    @property
    def r0_at_start(self) -> float | None:
        """R0 with the uninfected as they are at the start, or at `time`."""
        return self._get("r0_at_start", lambda s: s.invasion_at(s.start, s.immune).reproduction_number)

    @property
    def r0_at_rest(self) -> float | None:
        """R0 at the disease-free state, when all flows among the uninfected have come to rest."""
        return self._get("r0_at_rest", lambda s: s.invasion_at(s.rest, s.immune).reproduction_number)

    @property
    def r0_by_strain(self) -> dict[str, float] | None:
        """R0 of each strain, in circulation or not. It is named by its label, or as in "E1+I1"."""

        def compute(snapshot: Snapshot) -> dict[str, float]:
            return {
                name: snapshot.invasion_at(snapshot.uninfected, snapshot.immune, rows).reproduction_number
                for name, rows in snapshot.strains.by_name.items()
            }

        return self._get("r0_by_strain", compute)

    @property
    def r0_formula(self) -> sympy.Expr | None:
        """R0 as a sympy expression of the parameters, for a small well-mixed model."""
        return None if self._formula is None else self._formula.written_out()

    @property
    def _formula(self) -> Formula | None:
        def compute(snapshot: Snapshot) -> Formula:
            if self.model._strata:
                raise Undefined(
                    "With strata R0 is the leading eigenvalue of next_generation_matrix(), with no formula."
                )
            from stochepi.analysis.r0_formula import r0_formula

            return r0_formula(snapshot)

        return self._get("r0_formula", compute)

    @property
    def growth_rate(self) -> float | None:
        """The exponential rate at which infection grows, or decays, while it is rare."""
        return self._get("growth_rate", lambda snapshot: snapshot.invasion.growth_rate)

    @property
    def generation_time(self) -> float | None:
        """The mean time from a case's infection to the infections that it causes."""
        return self._get("generation_time", lambda snapshot: snapshot.invasion.generation_time)

    @property
    def herd_immunity(self) -> float | None:
        """The value of `immune` at which R0 is 1; 0 if R0 is below 1 already."""
        return self._get("herd_immunity", thresholds.immune_threshold)

    @property
    def transmission_shares(self) -> dict[str, float] | None:
        """The share of new cases that each infected compartment causes."""

        def compute(snapshot: Snapshot) -> dict[str, float]:
            shares = snapshot.table(snapshot.invasion.transmission_shares).sum(axis=1)
            totals = snapshot.roles.cells.totals(shares, snapshot.circulating)
            found = {name: float(share.round(15)) for name, share in totals.items()}
            return dict.fromkeys(snapshot.named(snapshot.roles.is_infected), 0.0) | found

        return self._get("transmission_shares", compute)

    @property
    def infected_period(self) -> InfectedPeriod | None:
        """The distribution of the time that a case spends in the infected compartments."""
        return self._get(
            "infected_period",
            lambda s: InfectedPeriod(s.invasion, s.roles.cells, s.circulating & s.roles.is_host),
        )

    @property
    def equilibria(self) -> list[equilibria.Equilibrium] | None:
        """The disease-free state and the endemic states that were found, with their stability."""
        return self._get("equilibria", equilibria.find_equilibria)

    @property
    def final_size(self) -> float | None:
        """All infections of hosts in the ODE, first cases included, as a share of the starting population."""
        return None if self._final_size is None else self._final_size.total

    @property
    def _final_size(self) -> FinalSize | None:
        return self._get("final_size", final_size)

    @property
    def outbreak_probability(self) -> float | None:
        """The chance that the initial cases start a major outbreak, from the branching process."""

        def compute(snapshot: Snapshot) -> float:
            chance, r0 = outbreak_probability(snapshot), snapshot.invasion.reproduction_number
            is_for_all_times = snapshot.given_time is None and snapshot.given_basis is None
            if not chance and is_for_all_times and notes.outgrows(self._final_size, r0):
                raise Undefined(
                    "A few cases cannot start an outbreak, but the ODE has a large one, since conditions "
                    "change or the first cases are many. Estimate it from runs."
                )
            return chance

        return self._get("outbreak_probability", compute)

    def next_generation_matrix(self, by: Names = None, *, strain: str | None = None) -> pd.DataFrame:
        """Find who infects whom, by label.

        Parameters:
            by: One stratum or several. By default, all that new cases have.
            strain: One strain, as in `reproduction_number`. By default, those in circulation.

        Returns:
            A table of how many new cases with each row's labels are caused by one with each column's. Its
            spectral radius is R0.

        Examples:
            >>> age = {"labels": ["young", "old"], "sizes": [1, 1], "mixing": [[2, 1], [1, 1]]}
            >>> model = se.load("sir").replace(strata={"age": age})
            >>> se.analyze(model).next_generation_matrix("age").round(6).values.tolist()
            [[5.0, 2.5], [2.5, 2.5]]
        """
        with explained("The next-generation matrix by label"):
            return matrix_by_label(self._snapshot, by, self._rows_of(strain))

    def threshold(self, parameter: str, *, between: tuple[float, float] | None = None) -> float:
        """Find the value of a parameter at which R0 is 1.

        Parameters:
            parameter: Its name.
            between: Two values to search between. By default the search starts from the present value.

        Returns:
            The value.

        Examples:
            >>> round(se.analyze(se.load("sir"), parameters={"gamma": 0.2}).threshold("beta"), 6)
            0.2
        """
        (name,) = varying.chosen_parameters(self._snapshot.problem, [parameter])
        with explained(f"The threshold of {name}"):
            return thresholds.threshold(self._snapshot, name, _range(between))

    def value_for(
        self,
        parameter: str,
        *,
        r0: float,
        strain: str | None = None,
        between: tuple[float, float] | None = None,
    ) -> varying.Setting:
        """Find the value of a parameter that gives a wanted R0.

        Parameters:
            parameter: Its name. One that differs by label or by node is scaled as a whole.
            r0: The R0 that is wanted.
            strain: The strain that is to have it. By default, those in circulation.
            between: Two values to search between, as in `threshold`.

        Returns:
            The value as `parameters` takes it: a number, or a dict if it differs by label or by node.

        Examples:
            >>> model = se.load("seir")
            >>> beta = se.analyze(model).value_for("beta", r0=1.8)
            >>> round(se.analyze(model, parameters={"beta": beta}).r0, 6)
            1.8
        """
        (name,) = varying.chosen_parameters(self._snapshot.problem, [parameter])
        if (wanted := fields.number(r0, "r0")) <= 0:
            raise StochepiError(f"r0 must be above 0, not {wanted:g}.")
        with explained(f"The value of {name} for an R0 of {wanted:g}"):
            goal = thresholds.Goal(wanted, self._rows_of(strain), _range(between))
            return thresholds.value_for(self._snapshot, name, goal)

    def _rows_of(self, strain: str | None) -> Mask | None:
        return None if strain is None else self._snapshot.strains.named(strain)

    def sensitivity(self, parameters: Names = None) -> pd.DataFrame:
        """Measure how R0 responds to each parameter p.

        Parameters:
            parameters: One name or several, such as "ifr" or "ifr[old]". By default, all that are numbers.

        Returns:
            A table of each one's `value`, the `derivative` dR0/dp, and the `elasticity` d log R0 / d log p.

        Examples:
            >>> se.analyze(se.load("sir")).sensitivity()["elasticity"].round(6).to_dict()
            {'beta': 1.0, 'gamma': -1.0}
        """
        import pandas as pd

        rows = {}
        with explained("The sensitivity of R0"):
            r0 = self._snapshot.invasion.reproduction_number
            for name in varying.chosen_parameters(self._snapshot.problem, parameters):
                snapshot = varying.freed(self._snapshot, name)
                value, slope = varying.value_of(snapshot, name), sensitivity.r0_slope(snapshot, name)
                rows[name] = value, slope, slope * value / r0 + 0.0 if r0 else np.nan
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["value", "derivative", "elasticity"])
        return table.rename_axis("parameter")

    def _over(self, until: Moment | None, every: float, times: Moments | None) -> Problem:
        timeline = make_timeline(self.model, self._start, until, every, times)
        return replace(self._snapshot.problem, times=timeline.times)

    def reproduction_number(
        self,
        *,
        until: Moment | None = None,
        every: float = 1,
        times: Moments | None = None,
        strain: str | None = None,
    ) -> xr.DataArray:
        """Follow the effective reproduction number R(t) along the ODE's solution.

        Parameters:
            until, every, times: When to give it, as in `simulate`.
            strain: One strain, by its name, label or compartment. By default, those in circulation.

        Returns:
            An array over time: R0 with the rates, and the uninfected, as they are at each time.

        Examples:
            >>> r = se.analyze(se.load("sir")).reproduction_number(until=10)
        """
        problem = self._over(until, every, times)
        with explained("R(t)"):
            values = reproduction_along(self._snapshot, problem, self._rows_of(strain))
        return display.over_time(problem, {"R(t)": values})["R(t)"]

    def linear_noise(
        self,
        *,
        until: Moment | None = None,
        every: float = 1,
        times: Moments | None = None,
        total: bool = False,
    ) -> xr.Dataset:
        """Predict how much runs differ, by the linear noise approximation.

        Parameters:
            until, every, times: When to give it, as in `simulate`.
            total: Give it for the sum over nodes and labels, and not for each.

        Returns:
            The standard deviation of each compartment, over (time[, node]) and its strata.

        Examples:
            >>> sd = se.analyze(se.load("sir")).linear_noise(until=10)["I"]
        """
        problem = self._over(until, every, times)
        with explained("The linear noise approximation"):
            sds = standard_deviations(self._snapshot, problem, total)
        if total:
            return display.over_time(problem, dict(zip(self.model.compartments, sds, strict=True)))
        problem = recording(problem, self.model.compartments)
        return Contents(problem, by_name(problem, sds), "ode", None).dataset

    def trajectory_sensitivity(
        self,
        parameters: Names = None,
        *,
        until: Moment | None = None,
        every: float = 1,
        times: Moments | None = None,
    ) -> xr.Dataset:
        """Measure how the ODE's solution responds to each parameter.

        Parameters:
            parameters: One name or several. By default, all that are numbers.
            until, every, times: When to give it, as in `simulate`.

        Returns:
            The derivative of each compartment and output, over (parameter, time[, node]) and its strata.

        Examples:
            >>> slopes = se.analyze(se.load("sir")).trajectory_sensitivity("beta", until=10)["I"]
        """
        problem = recording(self._over(until, every, times), None)
        names = varying.chosen_parameters(problem, parameters)
        snapshot = Snapshot(problem, None, self._snapshot.immune, "rest")
        slopes = {
            x: np.empty((len(names), len(problem.times), *problem.value_shape(x)))
            for x in problem.structure.recorded
        }
        with explained("The sensitivity of the solution"):
            for index, name in enumerate(names):
                for variable, slope in by_name(problem, sensitivity.trajectory_slope(snapshot, name)).items():
                    slopes[variable][index] = slope
        return Contents(problem, slopes, "ode", None, sweep={"parameter": names}).dataset

    def to_dict(self) -> dict[str, Any]:
        """Every property as plain data that JSON can hold."""
        return display.as_data(self)

    def __repr__(self) -> str:
        return display.as_text(self, self._snapshot)

    def _repr_html_(self) -> str:
        return display.as_html(self, self._snapshot)


def _range(between: tuple[float, float] | None) -> tuple[float, float] | None:
    if between is None:
        return None
    if np.shape(between) != (2,):
        raise StochepiError(f"between must be a pair such as (0, 1), not {shorten(between)}.")
    return fields.number(between[0], "between"), fields.number(between[1], "between")


def analyze(
    model: Model,
    *,
    population: PopulationInput | None = None,
    parameters: ParametersInput | None = None,
    initial: Mapping[str, object] | None = None,
    start: Moment = 0,
    time: Moment | None = None,
    immune: float | Mapping[str, object] = 0,
    at: str | None = None,
) -> Analysis:
    """Derive R0, equilibria, the probability of an outbreak and more from a model.

    Parameters:
        model, population, parameters, initial, start: As in `simulate`.
        time: Rates that change over time are taken as they are at this time.
        immune: The share of the susceptible who are made immune beforehand, or shares by label,
            such as {"old": 0.8}.
        at: Whether R0 is for the uninfected at "rest" or as they are at the "start". By default it is at
            rest, unless an outbreak would not wait for that.

    Returns:
        An `Analysis`. Each quantity is computed when it is first read.

    Examples:
        >>> round(se.analyze(se.load("sir")).r0, 6)
        2.5
    """
    problem = make_problem(
        model,
        population=population,
        parameters=parameters,
        initial=initial,
        start=start,
        until=start,
        record=[],
    )
    share = read_shares(problem.structure, immune)
    if time is not None:
        try:
            time = float(make_timeline(model, start, None, 1, [time]).times[0])
        except StochepiError as error:
            raise StochepiError(f"time must be a number or a date, from the start on: {error}") from None
    # A faulty start is refused now, not when the first quantity is read.
    _ = problem.ode_start
    if at is not None:
        with fields.at("at"):
            fields.choice(at, ("start", "rest"))
    problem.warn_of_mistakes()
    return Analysis(Snapshot(problem, time, share, cast(Basis | None, at)), start)
