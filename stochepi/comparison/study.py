"""Running a model over a ladder of sizes, beside its ODE."""

from __future__ import annotations

import numbers
import re
import secrets
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np

from stochepi.analysis import Analysis
from stochepi.analysis.effective_reproduction import recording
from stochepi.analysis.snapshot import Snapshot
from stochepi.comparison import notes as remarks
from stochepi.comparison.comparison import Comparison
from stochepi.comparison.distances import Measurement, Row, infections
from stochepi.comparison.scaling import Ladder, make_ladder
from stochepi.comparison.verdict import fit_slope, judge
from stochepi.errors import StochepiError, StochepiWarning, listing, shorten
from stochepi.model import Model, fields
from stochepi.populations import ContactNetwork
from stochepi.problem import Problem, make_problem
from stochepi.problem.recording import incidence_of
from stochepi.problem.slips import slips
from stochepi.results import Result
from stochepi.results.contents import main_variable

# Output intervals when the caller names none: fine enough that peaks are not lost between them.
_INTERVALS, _INTERVALS_BY_NODE = 1000, 250


def compare(
    model: Model,
    *,
    sizes: Iterable[Any] | None = None,
    runs: int = 200,
    seed: int | None = None,
    population: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    until: Any = None,
    start: Any = 0,
    every: float | None = None,
    times: Any = None,
    variable: str | None = None,
    within: float = 0.05,
    seeding: str = "auto",
    method: str = "gillespie",
    leaping: bool = True,
    tolerance: float | None = None,
    step: float | None = None,
    workers: int | None = None,
    executor: Any = None,
    progress: Callable[[int, int], None] | None = None,
) -> Comparison:
    """How far stochastic runs are from the ODE at each of `sizes`, and from what size it can be trusted.

    The distance is a run's largest gap from the ODE in `variable`, as a share of the ODE's peak; `within`
    is the distance that the verdict accepts. A metapopulation is scaled to each size; for contact networks,
    `sizes` lists the networks. `seeding` holds the first cases as a "share" or as a "count"; "auto" holds
    the share unless that would be less than one person. From a fixed count, major outbreaks are aligned in
    time first. `leaping` adds tau-leaping runs, with its `tolerance` or `step`, to set beside exact ones.
    """
    import pandas as pd

    from stochepi.ensemble import simulate
    from stochepi.meanfield import solve

    runs = _whole(runs, "runs", 2)
    seed = secrets.randbits(63) if seed is None else _whole(seed, "seed", 0)
    if not 0 < fields.number(within, "within") < 1:
        raise StochepiError(f"within is a share of the peak, between 0 and 1, such as 0.05; not {within:g}.")
    fields.choice(method, ("gillespie", "tau-leap", "mesa"))
    request: dict[str, Any] = {
        "population": population,
        "parameters": parameters,
        "initial": initial,
        "start": start,
    }
    request |= {"until": until, "every": 1 if every is None else every, "times": times}
    ladder = make_ladder(model, sizes, seeding, request)
    starts: list[dict[str, Any]] = [{"population": r.population, "initial": r.initial} for r in ladder.rungs]
    first = make_problem(model, **request | starts[0])
    variable = (
        main_variable(model, model.hosts or model.compartments) if variable is None else fields.text(variable)
    )
    shared = {
        "until": None,
        "every": 1,
        "times": _grid(first, every is None and times is None and not _is_incidence(first, variable)),
    }
    shared["record"] = _recorded(first, ladder, variable)
    requests = [request | shared | own for own in starts]
    make_problem(model, **request | starts[-1]).warn_of_slips()
    steps = []
    for rung, keywords in zip(ladder.rungs, requests, strict=True):
        with _without_slips(keywords, model):
            steps.append(Measurement(ladder, rung, solve(model, **keywords, rtol=1e-8), variable))
    aligned = ladder.fixed_seeding and steps[-1].level is not None and _needs_seeds(steps[-1], requests[-1])
    leaps = leaping and method == "gillespie" and not isinstance(first.population, ContactNetwork)
    leap_options = {"tolerance": tolerance, "step": step}
    total, done = runs * len(steps) * (1 + leaps), 0

    def ensemble(request: dict[str, Any], size: int, engine: str) -> Result:
        nonlocal done
        # Each size has a stream of its own, so that its numbers do not depend on the rest of the ladder.
        own = np.random.SeedSequence([seed, size, engine == "tau-leap"]).generate_state(1, np.uint64)[0]
        options: dict[str, Any] = {"workers": workers, "executor": executor}
        options |= leap_options if engine == "tau-leap" or not leaps else {}
        if progress is not None:
            options["progress"] = lambda finished, _: progress(done + finished, total)
        with _without_slips(request, model):
            result: Result = simulate(
                model, **request, runs=runs, seed=int(own) >> 1, method=engine, **options
            )
        done += runs
        return result

    rows, bands, notes = [], [], list(ladder.notes)
    for measurement, keywords in zip(steps, requests, strict=True):
        result = ensemble(keywords, measurement.rung.size, method)
        row, band = measurement.of(result, aligned, within)
        row |= _theory(model, keywords, measurement, notes)
        if leaps:
            row |= measurement.of_leaping(result, ensemble(keywords, measurement.rung.size, "tau-leap"))
        rows.append(row)
        bands.append(band)
    table = pd.DataFrame(rows)
    fitted = _fitted(table, ladder, notes)
    trough = remarks.fatal_trough(steps[-1], within)
    verdict = judge(table, variable, within, aligned, trough)
    if trough is not None and verdict.size is not None:
        notes.append(f"At N = {steps[-1].rung.size:,} {trough}. Runs die out in such a trough.")
    notes += remarks.cautions(steps, table, aligned)
    return Comparison(
        model=model,
        variable=variable,
        method=method,
        runs=runs,
        seed=seed,
        within=within,
        aligned=aligned,
        table=table,
        slope=fit_slope(fitted),
        sufficient_size=verdict.size,
        verdict=remarks.preface(steps[-1], table, aligned) + verdict.text,
        notes=tuple(dict.fromkeys(notes)),
        _inputs=remarks.inputs(first, request | leap_options),
        _quantity=variable if steps[-1].unit == 1 else f"{variable} / N",
        _times=steps[0].times,
        _bands=bands,
    )


@contextmanager
def _without_slips(request: dict[str, Any], model: Model) -> Iterator[None]:
    """They are warned of once, not at every size and for every method."""
    messages = list(slips(make_problem(model, **request)))
    with warnings.catch_warnings() if messages else nullcontext():
        for message in messages:
            warnings.filterwarnings("ignore", re.escape(message), StochepiWarning)
        yield


def _whole(value: Any, name: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or value % 1 != 0 or value < least:
        raise StochepiError(f"{name} must be a whole number, {least} or more, not {shorten(value)}.")
    return int(value)  # type: ignore[call-overload,no-any-return]


def _is_incidence(problem: Problem, variable: str) -> bool:
    """Such a variable counts the cases between output times, so a finer grid would change it."""
    meaning = problem.structure.resolution.meanings.get(variable)
    return incidence_of(problem.model, variable) is not None or (
        meaning is not None and "previous" in meaning.kinds
    )


def _grid(problem: Problem, automatic: bool) -> Any:
    if len(problem.times) < 2:
        raise StochepiError("There is one output time, so no course to compare. Give a later until.")
    if not automatic:
        return problem.times
    intervals = _INTERVALS if problem.labels is None else _INTERVALS_BY_NODE
    return np.linspace(problem.start, problem.times[-1], intervals + 1)


def _recorded(problem: Problem, ladder: Ladder, variable: str) -> list[str]:
    # The total of a share over nodes is weighted by their sizes.
    weights = problem.model.compartments if variable in problem.model.outputs and problem.labels else ()
    return list(dict.fromkeys([variable, *ladder.carriers, *infections(problem), *weights]))


def _fitted(table: Any, ladder: Ladder, notes: list[str]) -> Any:
    """The sizes that the slope is fitted to: those that hold the shares, in the regime the theory is for."""
    if ladder.fixed_seeding:
        return table
    table = table[[not rung.topped_up for rung in ladder.rungs]]
    dying = table["minor"] > 0.01 if "minor" in table else None
    if dying is None or not dying.any() or (~dying).sum() < 2:
        return table
    sizes = listing(f"{size:,}" for size in table["size"][dying])
    notes.append(f"The slope leaves out N = {sizes}, where there are so few first cases that runs die out.")
    return table[~dying]


def _needs_seeds(measurement: Measurement, request: dict[str, Any]) -> bool:
    """Whether the first cases matter: imports that grow with N would start the outbreak without them."""
    from stochepi.meanfield import solve

    unseeded = request["initial"] | dict.fromkeys(measurement.ladder.carriers, 0)
    keywords: dict[str, Any] = request | {"initial": unseeded}
    with _without_slips(keywords, measurement.problem.model):
        curve = solve(measurement.problem.model, **keywords).total(measurement.variable).values
    return bool(np.abs(curve - measurement.limit).max() > 0.05 * measurement.scale)


def _theory(model: Model, request: dict[str, Any], measurement: Measurement, notes: list[str]) -> Row:
    """What the linear noise approximation and the branching process predict, or a note on why they cannot."""
    row: Row = {}
    problem = recording(measurement.problem, [])
    analysis = Analysis(Snapshot(problem, problem.start, 0), request["start"])
    if measurement.variable not in model.compartments:
        notes.append(f"The linear noise approximation is for compartments, not {measurement.variable}.")
    else:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("error", "Runs die out", StochepiWarning)
                sd = analysis.linear_noise(times=measurement.times, total=True)
            row["spread_predicted"] = measurement.predicted_spread(sd[measurement.variable].values)
        except (StochepiError, StochepiWarning) as error:
            notes.append(str(error))
    if measurement.level is not None:
        if analysis.outbreak_probability is None:
            notes.append(f"No branching process prediction. {analysis.undefined['outbreak_probability']}")
        else:
            row["minor_predicted"] = 1 - analysis.outbreak_probability
    return row
