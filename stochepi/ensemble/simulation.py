"""The two ways in: many runs of one scenario, and of many."""

from __future__ import annotations

import itertools
import os
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

from stochepi.engines.contract import Batch
from stochepi.ensemble.draws import UncertainInputs, check_start
from stochepi.ensemble.final_state import state_bytes
from stochepi.ensemble.methods import Method
from stochepi.ensemble.settings import Execution, Executor, Sampling, read_sampling
from stochepi.ensemble.tasks import Monitor, Progress, ThreadTask, thread_count
from stochepi.errors import StochepiError
from stochepi.memory import ALTERNATIVES, check_fits
from stochepi.model import Model
from stochepi.problem.keywords import InitialInput, Moment, Moments, ParametersInput, PopulationInput
from stochepi.problem.problem import Request
from stochepi.results import Result
from stochepi.results.carrying_on import carry_on
from stochepi.results.contents import Contents

if TYPE_CHECKING:
    from stochepi.ensemble.scenarios import ScenariosInput
    from stochepi.measures import MeasuresInput

# With `precision` and no `runs`, the most runs to try.
_PRECISION_RUNS = 1_000_000


def simulate(
    model: Model,
    *,
    population: PopulationInput | None = None,
    parameters: ParametersInput | None = None,
    initial: InitialInput | None = None,
    until: Moment | None = None,
    start: Moment = 0,
    every: float = 1,
    times: Moments | None = None,
    record: Sequence[str] | None = None,
    runs: float | None = None,
    seed: int | None = None,
    method: str = "gillespie",
    tolerance: float | None = None,
    step: float | None = None,
    history: bool = False,
    mesa_model: type | None = None,
    measures: MeasuresInput | None = None,
    keep: str = "paths",
    precision: Mapping[str, float] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a model stochastically. Run k depends only on the inputs, the seed and k.

    Parameters:
        model: A model, from `load` or `Model`.
        population: A size, a `Metapopulation` or a `ContactNetwork`.
        parameters: For each, a number, an expression, a table over time, or a dict of these by node. A
            scipy.stats distribution, or an array of draws, gives each run its own value.
        initial: Counts that replace the model's. A distribution gives each run its own. Or an earlier
            result, whose runs are then carried on from where they ended, with its population and parameters.
        until, start, every, times: Record from `start` to `until` in steps of `every`, or at these `times`.
        record: Which compartments, outputs and transitions to record.
        runs: 1 by default, or as many as there are draws or earlier runs.
        seed: A whole number. With none, one is drawn and kept in the result.
        method: "gillespie" (exact), "tau-leap" (faster in large populations), "chain-binomial" (the
            discrete-time model) or "mesa" (agents).
        tolerance, step: For "tau-leap", the tolerance that adapts the step, or else a fixed step. The step
            of "chain-binomial" is 1 by default.
        history: Whether to keep each person's moves on a contact network.
        mesa_model: For "mesa", your own subclass of `agents.Epidemic` or `agents.Person`.
        measures: Numbers to take from each run, such as ["peak(I)", "final_size"]; see `stochepi.measures`.
        keep: "paths"; "summary" for the mean, sd and quantiles in bounded memory; or "measures" alone.
        precision: Run until each named mean has a 95% interval of this half-width, or `runs` are done.
        workers, executor: The number of threads (by default one for each core), and a Dask client or a
            `concurrent.futures` executor. They change the speed, never the numbers.
        store: A folder to write to as the runs finish. The same call resumes from where it stopped.
        progress: A function, called now and then with (done, total).

    Returns:
        A `Result`, with each variable over (run, time), then any nodes of a metapopulation, then any strata.

    Examples:
        >>> se.simulate(se.load("sir"), population=1000, until=10, runs=5, seed=1)["I"].shape
        (5, 11)
    """
    given = Request(model, population, parameters, initial, until, start, every, times, record)
    chosen = Method(method, tolerance, step, mesa_model, history).checked(allows_ode=False)
    sampling = read_sampling(runs, seed, keep, measures, precision)
    execution = Execution(workers, executor, store, progress).checked()
    contents, uncertain = _begin(given, chosen, sampling, execution)
    if keep == "paths" and not (sampling.measures or precision) and executor is None and store is None:
        return Result(_run_at_once(contents, uncertain, chosen, execution))
    from stochepi.ensemble.runner import run_in_chunks

    return Result(run_in_chunks(contents, uncertain, [{}], chosen, sampling, execution))


def sweep(
    model: Model,
    scenarios: ScenariosInput,
    *,
    population: PopulationInput | None = None,
    parameters: ParametersInput | None = None,
    initial: InitialInput | None = None,
    until: Moment | None = None,
    start: Moment = 0,
    every: float = 1,
    times: Moments | None = None,
    record: Sequence[str] | None = None,
    runs: float | None = None,
    seed: int | None = None,
    method: str = "gillespie",
    tolerance: float | None = None,
    step: float | None = None,
    rtol: float | None = None,
    history: bool = False,
    mesa_model: type | None = None,
    measures: MeasuresInput | None = None,
    keep: str = "paths",
    precision: Mapping[str, float] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    store: str | os.PathLike[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run every scenario, each with the same seeds and draws.

    Parameters:
        scenarios: A grid, such as {"beta": [0.3, 0.4], "I": [1, 10]}; or a table, which is a DataFrame, a
            list of dicts, or a dict of dicts by name. Keys are parameters, compartments (their initial
            counts) or "population". They may name labels, as "ifr[old]" does.
        method, rtol: The method may also be "ode", with `rtol` as in `solve`.
        model, population, parameters, initial, until, start, every, times, record: As in `simulate`.
        runs, seed, tolerance, step, history, mesa_model, measures, keep, precision: As in `simulate`.
        workers, executor, store, progress: As in `simulate`.

    Returns:
        A `Result`. A grid adds a dimension for each key, and a table adds the one dimension "scenario".

    Examples:
        >>> se.sweep(se.load("sir"), {"beta": [0.3, 0.4]}, population=1000, until=10, runs=5)["I"].dims
        ('beta', 'run', 'time')
    """
    from stochepi.ensemble.runner import run_in_chunks
    from stochepi.ensemble.scenarios import read_scenarios

    given = Request(model, population, parameters, initial, until, start, every, times, record)
    chosen = Method(method, tolerance, step, mesa_model, history, rtol).checked(allows_ode=True)
    sampling = read_sampling(runs, seed, keep, measures, precision)
    execution = Execution(workers, executor, store, progress).checked()
    contents, uncertain = _begin(given, chosen, sampling, execution)
    points, contents.sweep = read_scenarios(contents.problem, scenarios, uncertain)
    return Result(run_in_chunks(contents, uncertain, points, chosen, sampling, execution))


def _begin(
    given: Request, method: Method, sampling: Sampling, execution: Execution
) -> tuple[Contents, UncertainInputs]:
    """A result with no values yet, but with its problem, runs and seed; and what is drawn for each run."""
    given, runs = carry_on(given, sampling.runs, whole_people=method.is_stochastic)
    uncertain, seed = UncertainInputs(given.model, whole_people=method.is_stochastic), sampling.seed
    if isinstance(given.parameters, Mapping):
        given = given._replace(parameters=uncertain.take_parameters(given.parameters))
    if isinstance(given.initial, Mapping):
        given = given._replace(initial=uncertain.take_initial(given.initial))
    problem = given.problem()
    runs = uncertain.count_runs(problem, runs)
    if not method.is_stochastic and not uncertain:
        if runs not in (None, 1):
            raise StochepiError(
                "Runs of the ODE would all be the same. Leave runs out, or give parameters draws."
            )
        return Contents(problem, {}, method.name, None, None, method.options()), uncertain
    if seed is None and execution.store is not None:
        from stochepi.storage.store_writer import stored_seed

        seed = stored_seed(execution.store)
    if seed is None:
        seed = int.from_bytes(os.urandom(8)) >> 11  # Short enough to survive a spreadsheet's doubles.
    runs = runs or (_PRECISION_RUNS if sampling.precision else 1)
    return Contents(problem, {}, method.name, runs, seed, method.options()), uncertain


def _run_at_once(
    contents: Contents, uncertain: UncertainInputs, method: Method, execution: Execution
) -> Contents:
    """The plain case, in the fewest steps: each thread writes its share straight into the output."""
    problem, runs, seed = contents.problem, contents.runs or 1, contents.seed or 0
    values = len(problem.times) * problem.nodes * len(problem.structure.observed) + len(uncertain)
    state_size = state_bytes(problem, runs)
    check_fits(8 * runs * values + state_size, f"{runs:,} runs", ALTERNATIVES)
    method.warn_of_mistakes(problem)
    contents.draws = draws = uncertain.draw(seed, runs)
    if draws:
        check_start(problem, draws)
    engine = method.make_engine(problem)
    batch = Batch.allocate(problem, range(runs), len(problem.times))
    parts = [batch]
    if runs > 1 and (shares := min(thread_count(execution.workers, method.holds_gil), runs)) > 1:
        edges = itertools.pairwise(runs * k // shares for k in range(shares + 1))
        parts = [batch.part(range(*edge)) for edge in edges]
    monitor: Monitor[Batch] = Monitor(execution.progress, 0, runs)
    with monitor:
        for part in parts:
            own = {name: drawn[part.runs.start : part.runs.stop] for name, drawn in draws.items()}
            started = engine.start(part.runs, seed, own)
            advance = partial(started.advance, problem.times, into=part, keep_state=state_size > 0)
            monitor.tasks[ThreadTask(monitor, advance)] = len(part.runs)
        while monitor.tasks:
            monitor.poll()
    if len(parts) > 1:
        batch.gather(parts)
    contents.values, contents.events, contents.state = batch.values, [batch.events], batch.state
    contents.history = [] if batch.history is None else [batch.history]
    return contents
