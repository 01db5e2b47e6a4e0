"""How the runs at one size differ from the ODE and from the theory that goes with it."""

import warnings
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from deterministic.system import Undefined
from stochepi.analysis import Analysis
from stochepi.analysis.final_size import check_countable
from stochepi.analysis.snapshot import Snapshot
from stochepi.arrays import BoolArray, FloatArray, IntArray
from stochepi.comparison import alignment
from stochepi.comparison.scaling import Scaled, Scaling
from stochepi.errors import StochepiError, StochepiWarning
from stochepi.meanfield.solving import solve_problem
from stochepi.plotting.comparison import Band
from stochepi.problem.infection import infections
from stochepi.problem.problem import Request
from stochepi.results import Result
from stochepi.results.totals import is_share

Row = dict[str, float]


def estimate(name: str, sample: ArrayLike) -> Row:
    """A mean and its Monte Carlo error."""
    values = np.asarray(sample, float)
    if len(values) < 2:
        return {name: np.nan, f"{name}_error": np.nan}
    return {name: float(values.mean()), f"{name}_error": float(values.std(ddof=1) / np.sqrt(len(values)))}


class Reference:
    """The ODE at one size, to measure runs against. It is checked before any run is paid for."""

    def __init__(self, inputs: Request, scaling: Scaling, scaled: Scaled, variable: str) -> None:
        self.scaling, self.scaled, self.variable = scaling, scaled, variable
        self.inputs = scaled.applied(inputs)
        self.problem = self.inputs.problem()
        self.ode = solve_problem(self.problem, rtol=1e-8)
        self.times, self.limit = self.problem.times, self.ode.total(self.variable).values
        self.scale = float(np.abs(self.limit).max())
        if not 0 < self.scale < np.inf:
            raise StochepiError(
                f"In the ODE at the size {self.scaled.size:,}, {self.variable} peaks at {self.scale:g}, "
                "so there is nothing to measure against. Seed some cases, or choose another variable."
            )
        self.unit = 1 if is_share(self.problem, self.variable) else self.scaled.size
        self._cases = [name for name in scaling.infected if name in inputs.model.hosts] or scaling.infected
        is_seeded = bool(scaling.infected) and self._infected(self.ode, scaling.infected)[0] > 0
        self.level = alignment.major_level(self._infected(self.ode)) if is_seeded else None

    @cached_property
    def uncountable(self) -> str | None:
        """Why there is no final size, if there is none."""
        if not self.problem.model.infected:
            return (
                "The model lists no infected compartments, so there is no final size. Add infected = [...]."
            )
        try:
            check_countable(Snapshot(self.problem, None, 0))
        except Undefined as error:
            return f"There is no final size. {error}"
        return None

    def needs_first_cases(self) -> bool:
        """Whether they matter: imports that grow with N would start the outbreak without them."""
        unseeded = self.inputs._replace(initial=self.scaled.unseeded)
        curve = solve_problem(unseeded.problem()).total(self.variable).values
        return bool(np.abs(curve - self.limit).max() > 0.05 * self.scale)

    def _infected(self, result: Result, names: list[str] | None = None) -> FloatArray:
        return np.asarray(sum(result.total(name).values.astype(float) for name in names or self._cases))

    def distances(self, runs: Result, aligned: bool, within: float) -> tuple[Row, Band]:
        paths = runs.total(self.variable).values.astype(float)
        row: Row = {"size": self.scaled.size, "seeded": self.scaled.seeded}
        major, delays = np.ones(len(paths), bool), np.zeros(len(paths))
        fates: Row = {}
        if self.level is not None:
            infected = self._infected(runs)
            major = infected.max(axis=1) >= self.level
            died = ~major & (self._infected(runs, self.scaling.infected)[:, -1] == 0)
            fates = estimate("minor", died) | {"undecided": float(np.mean(~major & ~died))}
            if aligned:
                expected = self._infected(self.ode)
                delays[major] = alignment.shifts(self.times, infected[major], expected, self.level)
        counted = np.flatnonzero(major if aligned else np.ones_like(major))
        later = alignment.delayed(self.times, self.limit)
        gaps = np.reshape([paths[run] - later(delays[run]) for run in counted], (-1, len(self.times)))
        distances = np.nan_to_num(np.abs(gaps)).max(axis=1) / self.scale
        for gap, run in zip(gaps, counted, strict=True):
            gap[:] = alignment.on_ode_clock(self.times, gap, delays[run])
        # Times that the shifts leave to a few runs say little about the mean.
        gaps[:, np.isfinite(gaps).mean(axis=0) < 0.5 if len(gaps) else slice(0)] = np.nan

        row |= estimate("distance", distances) | {"within": estimate("within", distances <= within)["within"]}
        row |= self._largest_mean("bias", gaps)
        if aligned:
            row |= estimate("unaligned_distance", np.abs(paths - self.limit).max(axis=1) / self.scale)
            row |= self._largest_mean("unaligned_bias", paths - self.limit)
        if self.problem.labels is not None and self.unit != 1:
            row |= self._by_node(runs, counted, delays)
        row |= self._sd("spread", paths) | fates | self._peak_and_final_size(runs, major)
        return row, self._band(gaps)

    def _largest_mean(self, name: str, gaps: FloatArray) -> Row:
        columns = gaps[:, np.isfinite(gaps).any(axis=0)]
        worst = columns[:, np.abs(np.nanmean(columns, axis=0)).argmax()] if columns.size else np.empty(0)
        found = estimate(name, worst[np.isfinite(worst)] / self.scale)
        return found | {name: abs(found[name])}

    def _by_node(self, runs: Result, counted: IntArray, delays: FloatArray) -> Row:
        later = alignment.delayed(self.times, self.ode.total(self.variable, by="node").values)
        paths = runs.total(self.variable, by="node").values
        misplaced = [np.nansum(np.abs(paths[run] - later(delays[run])), axis=1).max() for run in counted]
        return estimate("node_distance", np.array(misplaced) / self.scale)

    def _sd(self, name: str, paths: FloatArray) -> Row:
        squares = ((paths - paths.mean(axis=0)) ** 2).mean(axis=1) * len(paths) / (len(paths) - 1)
        variance, error = estimate(name, squares / self.scale**2).values()
        return {name: variance**0.5, f"{name}_error": error / (2 * variance**0.5) if variance else 0.0}

    def _peak_and_final_size(self, runs: Result, major: BoolArray) -> Row:
        peaks, peak = runs.peak(self.variable), self.ode.peak(self.variable)
        row = estimate("peak", peaks["height"].values[major] / self.unit)
        row["peak_ode"] = float(peak["height"]) / self.unit
        row |= estimate("peak_time", peaks["time"].values[major]) | {"peak_time_ode": float(peak["time"])}
        if self.uncountable is None:
            row |= estimate("final_size", self._ever_infected(runs)[major])
            row["final_size_ode"] = float(self._ever_infected(self.ode))
        return row

    def _ever_infected(self, result: Result) -> FloatArray:
        first = self.problem.ode_start.amounts[..., self.problem.structure.cases].sum()
        total = np.full(result.runs or (), first)
        for name, gain in infections(self.problem.structure).items():
            total += gain * result.total(name).values[..., -1]
        return np.asarray(total / self.scaled.size)

    def _band(self, gaps: FloatArray) -> Band:
        edges = np.full((2, len(self.times)), np.nan)
        some, every = np.isfinite(gaps).any(axis=0), np.isfinite(gaps).all(axis=0)
        # nanquantile loops over times in Python, so it gets only those that need it.
        for quantile, where in ((np.quantile, some & every), (np.nanquantile, some & ~every)):
            if where.any():
                edges[:, where] = self.limit[where] + quantile(gaps[:, where], [0.025, 0.975], axis=0)
        return Band(self.limit / self.unit, *edges / self.unit)

    def leaping_gap(self, exact: Result, leaping: Result) -> Row:
        first, second = (runs.total(self.variable).values.astype(float) for runs in (exact, leaping))
        gap = np.abs(second.mean(axis=0) - first.mean(axis=0)) / self.scale
        error = np.sqrt((first.var(axis=0, ddof=1) + second.var(axis=0, ddof=1)) / len(first)) / self.scale
        row = {"leap_gap": float(gap.max()), "leap_gap_error": float(error[gap.argmax()])}
        return row | self._sd("leap_spread", second)

    def predictions(self, notes: list[str]) -> Row:
        """From the linear noise approximation and the branching process, or a note on why there are none."""
        row: Row = {}
        problem = self.inputs._replace(record=[]).problem()
        analysis = Analysis(Snapshot(problem, problem.start, 0), self.inputs.start)
        if self.variable not in problem.model.compartments:
            notes.append(f"The linear noise approximation is for whole compartments, not {self.variable}.")
        else:
            try:
                with warnings.catch_warnings():
                    warnings.filterwarnings("error", "Runs die out", StochepiWarning)
                    sd = analysis.linear_noise(times=self.times, total=True)[self.variable].values
                row["spread_predicted"] = float(np.sqrt(np.mean(sd**2)) / self.scale)
            except (StochepiError, StochepiWarning) as error:
                notes.append(str(error))
        if self.level is not None:
            if analysis.outbreak_probability is None:
                notes.append(f"No branching process prediction. {analysis.undefined['outbreak_probability']}")
            else:
                row["minor_predicted"] = 1 - analysis.outbreak_probability
        return row
