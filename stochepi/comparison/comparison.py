"""`compare`, which runs a model at several sizes beside its ODE, and what it returns."""

from __future__ import annotations

import math
import os
import re
import secrets
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from stochepi.arrays import FloatArray
from stochepi.comparison import report
from stochepi.comparison.distances import Reference
from stochepi.comparison.notes import cautions, describe_inputs, fatal_trough, for_slope, preface
from stochepi.comparison.scaling import Scaling, scale_to_sizes
from stochepi.comparison.verdict import Slope, fit_slope, judge
from stochepi.ensemble import simulate
from stochepi.ensemble.methods import STOCHASTIC_METHODS
from stochepi.errors import StochepiError, StochepiWarning
from stochepi.libraries import pd
from stochepi.model import Model, fields
from stochepi.plotting.comparison import FigureData, draw
from stochepi.plotting.drawing import Destination, save_figure
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem
from stochepi.problem.infection import infections
from stochepi.problem.keywords import Moment, Moments, ParametersInput, PopulationInput
from stochepi.problem.likely_mistakes import likely_mistakes
from stochepi.problem.problem import Request
from stochepi.problem.recording import recorded_names
from stochepi.results import Result
from stochepi.results.contents import main_variable
from stochepi.tabular.writing import replacing

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from stochepi.ensemble.settings import Executor

# Output intervals when the caller names none: fine enough that peaks are not lost between them.
_INTERVALS, _INTERVALS_BY_NODE = 1000, 250


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """Stochastic runs against the ODE at several population sizes. It prints as tables and a verdict."""

    model: Model
    variable: str
    method: str
    runs: int
    seed: int
    within: float
    aligned: bool  # whether distances are those of major outbreaks, aligned in time
    table: pd.DataFrame  # a row for each size
    slope: Slope | None  # None with fewer than two sizes
    sufficient_size: float | None  # from which the distance is at most `within`; None if none is in sight
    verdict: str
    notes: tuple[str, ...]
    _inputs: str  # the caller's changes to the model, for the report
    _figure: FigureData

    def plot(self, *, path: Destination = None) -> Figure:
        """Draw up to six panels: the runs, their distance, sd and fate, their peaks, and tau-leaping.

        Parameters:
            path: A file to save the figure in.

        Returns:
            The matplotlib figure.

        Examples:
            >>> figure = se.compare(se.load("sir"), sizes=[100], runs=5, until=5, leaping=False).plot()
        """
        figure = draw(self._figure, on_screen=path is None)
        save_figure(figure, path)
        return figure

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that needs no other file and no network.

        Parameters:
            path: The file to write.

        Examples:
            >>> se.compare(se.load("sir"), sizes=[100], runs=5, until=5, leaping=False).report("sir.html")
        """
        page = report.page(self)
        with replacing(path) as scratch:
            scratch.write_text(page, encoding="utf-8")

    def to_dict(self) -> dict[str, Any]:
        """Plain data for JSON, with None for what is undefined."""
        slope = self.slope
        rows = self.table.to_dict("records")
        settings = ("variable", "method", "runs", "seed", "within", "aligned")
        return {
            "model": self.model.name,
            **{name: getattr(self, name) for name in settings},
            "slope": None if slope is None else {"value": float(slope), "low": slope.low, "high": slope.high},
            "sufficient_size": self.sufficient_size,
            "verdict": self.verdict,
            "notes": list(self.notes),
            "table": [{key: x if math.isfinite(x) else None for key, x in row.items()} for row in rows],
        }

    def __repr__(self) -> str:
        return report.text(self)

    def _repr_html_(self) -> str:
        return f"<div>{report.body(self)}</div>"


def compare(
    model: Model,
    *,
    sizes: Iterable[float | ContactNetwork] | None = None,
    runs: int = 200,
    seed: int | None = None,
    population: PopulationInput | None = None,
    parameters: ParametersInput | None = None,
    initial: Mapping[str, object] | None = None,
    until: Moment | None = None,
    start: Moment = 0,
    every: float | None = None,
    times: Moments | None = None,
    variable: str | None = None,
    within: float = 0.05,
    seeding: str = "auto",
    method: str = "gillespie",
    leaping: bool = True,
    tolerance: float | None = None,
    step: float | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """Measure how far stochastic runs are from the ODE, and find the size from which it can be trusted.

    Parameters:
        model, population, parameters, initial, until, start, every, times: As in `simulate`.
        runs, seed, method, tolerance, step, workers, executor, progress: As in `simulate`, at each size.
        sizes: The population sizes. A metapopulation is scaled to each. For contact networks, list them.
        variable: What to compare, such as "I" or "I[old]", summed over nodes and any other labels. A run's
            distance is its largest gap in it, as a share of the ODE's peak.
        within: The distance that the verdict accepts.
        seeding: Hold the first cases as a "share" or as a "count". "auto" holds the share unless that is
            less than one person. From a fixed count, major outbreaks are first aligned in time.
        leaping: Whether to set tau-leaping runs beside the exact ones.

    Returns:
        A `Comparison`, with a `table` of distances by size and a `verdict`.

    Examples:
        >>> found = se.compare(se.load("sir"), sizes=[100, 400], runs=5, until=5, leaping=False)
        >>> found.table["size"].tolist()
        [100, 400]
    """

    runs = fields.whole(runs, "runs", 2)
    seed = secrets.randbits(63) if seed is None else fields.whole(seed, "seed", 0)
    if not 0 < fields.number(within, "within") < 1:
        raise StochepiError(f"within is a share of the peak, between 0 and 1, such as 0.05; not {within:g}.")
    fields.choice(method, list(STOCHASTIC_METHODS))
    interval = 1 if every is None else every
    given = Request(model, population, parameters, initial, until, start, interval, times, record=None)
    scaling = scale_to_sizes(given, sizes, seeding)
    first = scaling.sizes[0].applied(given).problem()
    hosts = model.hosts or model.compartments
    variable = main_variable(model, hosts) if variable is None else fields.text(variable)
    recorded_names(model, (variable,))
    is_discrete = method == "chain-binomial"
    grid = _grid(
        first, every is None and times is None and not (is_discrete or _is_incidence(first, variable))
    )
    inputs = given._replace(until=None, every=1, times=grid, record=_recorded(first, scaling, variable))
    scaling.sizes[-1].applied(given).problem().warn_of_mistakes()
    references = [Reference(inputs, scaling, scaled, variable) for scaled in scaling.sizes]
    largest = references[-1]
    aligned = scaling.fixed_seeding and largest.level is not None and largest.needs_first_cases()
    leaps = leaping and method == "gillespie" and not isinstance(first.population, ContactNetwork)
    total, done = runs * len(references) * (1 + leaps), 0

    def run(reference: Reference, engine: str) -> Result:
        nonlocal done
        # Each size has a stream of its own, so that its numbers do not depend on the other sizes.
        stream = np.random.SeedSequence([seed, reference.scaled.size, engine == "tau-leap"])
        takes_options = engine == "tau-leap" or not leaps
        with _without_repeated_warnings(reference.problem):
            result = simulate(
                **reference.inputs._asdict(),
                runs=runs,
                seed=int(stream.generate_state(1, np.uint64)[0]) >> 1,
                method=engine,
                tolerance=tolerance if takes_options else None,
                step=step if takes_options else None,
                workers=workers,
                executor=executor,
                progress=None if progress is None else lambda finished, _: progress(done + finished, total),
            )
        done += runs
        return result

    rows, bands, notes = [], [], list(scaling.notes)
    for reference in references:
        result = run(reference, method)
        row, band = reference.distances(result, aligned, within)
        row |= reference.predictions(notes)
        if leaps:
            row |= reference.leaping_gap(result, run(reference, "tau-leap"))
        rows.append(row)
        bands.append(band)
    table = pd.DataFrame(rows)
    slope, trough = fit_slope(for_slope(table, scaling, notes)), fatal_trough(largest, within)
    verdict = judge(table, variable, within, aligned, trough)
    if trough is not None and verdict.size is not None:
        notes.append(f"At N = {largest.scaled.size:,} {trough}. Runs die out in such a trough.")
    if is_discrete:
        notes.append(
            "A chain binomial differs from the ODE by an amount that falls with step, and not with N."
        )
    if model.noise:
        notes.append("The model's [noise] spreads the runs by a share that does not fall with N.")
    notes += cautions(references, table, aligned)
    quantity = variable if largest.unit == 1 else f"{variable} / N"
    return Comparison(
        model=model,
        variable=variable,
        method=method,
        runs=runs,
        seed=seed,
        within=within,
        aligned=aligned,
        table=table,
        slope=slope,
        sufficient_size=verdict.size,
        verdict=preface(largest, table, aligned) + verdict.text,
        notes=tuple(dict.fromkeys(notes)),
        _inputs=describe_inputs(first, given, tolerance, step),
        _figure=FigureData(table, slope, within, aligned, quantity, largest.times, bands),
    )


@contextmanager
def _without_repeated_warnings(problem: Problem) -> Iterator[None]:
    """They are warned of once, not at every size and for every method."""
    messages = list(likely_mistakes(problem))
    with warnings.catch_warnings() if messages else nullcontext():
        for message in messages:
            warnings.filterwarnings("ignore", re.escape(message), StochepiWarning)
        yield


def _is_incidence(problem: Problem, variable: str) -> bool:
    """Such a variable counts the cases between output times, so a finer grid would change it."""
    return "previous" in problem.structure.meaning(variable).kinds


def _grid(problem: Problem, automatic: bool) -> FloatArray:
    if len(problem.times) < 2:
        raise StochepiError("There is one output time, so no course to compare. Give a later until.")
    if not automatic:
        return problem.times
    intervals = _INTERVALS if problem.labels is None else _INTERVALS_BY_NODE
    return np.linspace(problem.start, problem.times[-1], intervals + 1)


def _recorded(problem: Problem, scaling: Scaling, variable: str) -> list[str]:
    # The total of a share over nodes is weighted by their sizes.
    weights = (
        problem.model.compartments if problem.labels and not problem.structure.is_count(variable) else ()
    )
    return list(dict.fromkeys([variable, *scaling.infected, *infections(problem.structure), *weights]))
