"""The two ways in: many runs of one scenario, and of many."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from stochepi.engines.contract import Batch
from stochepi.ensemble import settings
from stochepi.ensemble.draws import Sources, draw, given_length, warn_of_values_by_node
from stochepi.ensemble.final_state import state_bytes
from stochepi.ensemble.threads import MOST_THREADS, ThreadJob, available_cores
from stochepi.ensemble.watching import Progress, Watch
from stochepi.errors import StochepiError
from stochepi.memory import ALTERNATIVES, check_fits
from stochepi.model import Model, fields
from stochepi.problem import make_problem
from stochepi.results import Result
from stochepi.results.contents import Contents

# With `precision` and no `runs`, the most runs to try.
_PRECISION_RUNS = 1_000_000


def simulate(
    model: Model,
    *,
    population: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    until: Any = None,
    start: Any = 0,
    every: float = 1,
    times: Any = None,
    record: Sequence[str] | None = None,
    runs: float | None = None,
    seed: int | None = None,
    method: str = "gillespie",
    tolerance: float | None = None,
    step: float | None = None,
    history: bool = False,
    mesa_model: type | None = None,
    measures: Any = None,
    keep: str = "paths",
    precision: Mapping[str, float] | None = None,
    workers: int | None = None,
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a model stochastically. Run k depends only on the inputs, the seed and k.

    - `population`: a size, a `Metapopulation` or a `ContactNetwork`.
    - `parameters`: for each, a number, an expression, a table over time, or a dict of these by node. A
      scipy.stats distribution, or an array of draws, gives each run its own value.
    - `initial`: counts that replace the model's. A distribution gives each run its own.
    - `until`, `start`, `every`, `times`: when to record.
    - `record`: which compartments, outputs and transitions.
    - `runs`: 1 by default, or as many as there are draws. With no `seed`, one is drawn and kept.
    - `method`: "gillespie" (exact), "tau-leap" (with `tolerance`, or a fixed `step`) or "mesa" (with your own
      `mesa_model`, if you wish). `history` keeps each person's moves on a contact network.
    - `measures`: numbers to take from each run, such as ["peak(I)", "final_size"]; see `stochepi.measures`.
    - `keep`: "paths"; "summary" for the mean, sd and quantiles in bounded memory; or "measures" alone.
    - `precision`: run until each named mean has a 95% interval of this half-width, or `runs` are done.
    - `workers` (threads; by default one a core) and `executor` (a Dask client or a `concurrent.futures`
      executor) change the speed, never the numbers.
    - `store`: a folder to write to as the runs finish. The same call carries on from where it stopped.
    - `progress`: called now and then with (done, total).
    """
    if method not in settings.STOCHASTIC:
        if method == "ode":
            raise StochepiError(
                "The ODE is not simulated. Use solve(model, ...), or sweep() for many solutions."
            )
        with fields.at("method"):
            fields.choice(method, settings.STOCHASTIC)
    return _run(**locals())


def sweep(
    model: Model,
    scenarios: Any,
    *,
    population: Any = None,
    parameters: Mapping[str, Any] | None = None,
    initial: Mapping[str, Any] | None = None,
    until: Any = None,
    start: Any = 0,
    every: float = 1,
    times: Any = None,
    record: Sequence[str] | None = None,
    runs: float | None = None,
    seed: int | None = None,
    method: str = "gillespie",
    tolerance: float | None = None,
    step: float | None = None,
    rtol: float | None = None,
    history: bool = False,
    mesa_model: type | None = None,
    measures: Any = None,
    keep: str = "paths",
    precision: Mapping[str, float] | None = None,
    workers: int | None = None,
    executor: Any = None,
    store: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run every scenario, each with the same seeds and draws. The keywords are those of `simulate`.

    `scenarios` is a grid, such as {"beta": [0.3, 0.4], "I": [1, 10]}, which adds a dimension for each key; or
    a table, which adds the one dimension "scenario": a DataFrame, a list of dicts, or a dict of dicts by
    name. Keys are parameters, compartments (their initial counts) or "population".

    `method` may also be "ode", with `rtol` as in `solve`.
    """
    with fields.at("method"):
        fields.choice(method, (*settings.STOCHASTIC, "ode"))
    return _run(**locals())


def _run(
    model: Model,
    *,
    parameters: Any,
    runs: Any,
    seed: Any,
    method: str,
    history: Any,
    tolerance: Any,
    step: Any,
    mesa_model: Any,
    measures: Any,
    keep: Any,
    precision: Any,
    workers: Any,
    executor: Any,
    store: Any,
    progress: Any,
    rtol: Any = None,
    **request: Any,
) -> Result:
    swept = (request.pop("scenarios"),) if "scenarios" in request else None
    sources = Sources(model, whole_people=method != "ode")
    parameters, request["initial"] = (
        sources.take_parameters(parameters),
        sources.take_initial(request["initial"]),
    )
    problem = make_problem(model, parameters=parameters, **request)
    warn_of_values_by_node(problem, sources)
    options = settings.method_options(
        method, history, tolerance=tolerance, step=step, mesa_model=mesa_model, rtol=rtol
    )
    settings.check_running(keep, executor, store, progress)
    runs = given_length(sources, None if runs is None else settings.count(runs, "runs"))
    if workers is not None:
        workers = settings.count(workers, "workers")
        workers = workers if executor is not None else min(workers, MOST_THREADS)
    elif executor is None:
        workers = 1 if method == "mesa" else available_cores()  # Mesa holds the GIL.

    if method == "ode" and not sources:
        if runs not in (None, 1):
            raise StochepiError(
                "Runs of the ODE would all be the same. Leave runs out, or give parameters draws."
            )
        base = Contents(problem, {}, method, None, None, options)
    else:
        if seed is None and store is not None:
            from stochepi.ensemble.storing import stored_seed

            seed = stored_seed(store)
        runs = runs or (1 if precision is None else _PRECISION_RUNS)
        base = Contents(problem, {}, method, runs, settings.read_seed(seed), options)

    if swept is measures is precision is executor is store is None and keep == "paths":
        _fill(base, sources, workers, progress)
        return Result(base)
    from stochepi.ensemble.conducting import conduct

    return Result(
        conduct(base, sources, swept, measures, keep, precision, workers, executor, store, progress)
    )


def _fill(contents: Contents, sources: Mapping[str, Any], workers: int, progress: Progress | None) -> None:
    """The plain case, in the fewest steps: each thread writes its share straight into the output."""
    problem, runs, seed = contents.problem, contents.runs or 1, contents.seed or 0
    values = len(problem.times) * problem.nodes * len(problem.structure.recorded) + len(sources)
    state_size = state_bytes(problem, runs)
    check_fits(8 * runs * values + state_size, f"{runs:,} runs", ALTERNATIVES)
    settings.warn_of_slips(problem, contents.options)
    contents.draws = draws = draw(sources, seed, runs)
    if draws:
        settings.check_start(problem, draws)
    engine = settings.make_engine(problem, contents.method, contents.options)
    batch, shares = Batch.allocate(problem, range(runs), len(problem.times)), min(workers, runs)
    edges = itertools.pairwise(runs * k // shares for k in range(shares + 1))
    parts = [batch.part(range(*edge)) for edge in edges] if shares > 1 else [batch]
    with Watch(progress, 0, runs) as watch:
        for part in parts:
            own = {name: drawn[part.runs.start : part.runs.stop] for name, drawn in draws.items()}
            advance = partial(
                engine.start(part.runs, seed, own).advance, into=part, keep_state=state_size > 0
            )
            watch.jobs[ThreadJob(watch.finished, advance, problem.times)] = len(part.runs)
        while watch.jobs:
            watch.poll()
    if shares > 1:
        batch.gather(parts)
    contents.values, contents.events, contents.state = batch.values, [batch.events], batch.state
    contents.history = [] if batch.history is None else [batch.history]
