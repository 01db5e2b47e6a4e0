"""The runner: chunks go out to a worker pool, and their results come back to a collector and any store."""

from collections.abc import Iterable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

from stochepi.ensemble import precision
from stochepi.ensemble.chunks import ChunkInput, ChunkQueue, ChunkResult, chunk_draws, missing
from stochepi.ensemble.collector import Collector
from stochepi.ensemble.draws import UncertainInputs
from stochepi.ensemble.ensemble import Ensemble
from stochepi.ensemble.methods import Method
from stochepi.ensemble.ode_ensemble import OdeEnsemble
from stochepi.ensemble.scenarios import Scenario
from stochepi.ensemble.settings import Execution, Sampling
from stochepi.ensemble.summaries.summary import Summary
from stochepi.ensemble.tasks import Monitor, Progress
from stochepi.ensemble.worker_pools import WorkerPool, pool_for
from stochepi.errors import StochepiError, suggestion
from stochepi.model.fields import fault
from stochepi.problem.problem import Draws
from stochepi.results.contents import Contents
from stochepi.results.labelled_names import find_part
from stochepi.storage.store import Chunk
from stochepi.storage.store_writer import StoreWriter


def run_in_chunks(
    base: Contents,
    uncertain: UncertainInputs,
    scenarios: Sequence[Scenario],
    method: Method,
    sampling: Sampling,
    execution: Execution,
) -> Contents:
    """`base` holds the inputs and no values. There is one round of runs, or more to reach a precision."""
    _check(base, method, sampling)
    ensemble = (Ensemble if method.is_stochastic else OdeEnsemble)(base, scenarios, method, sampling)
    plan, targets, most = _plan(base, ensemble), sampling.precision, base.runs or 1
    collector = Collector(ensemble, on_disk=execution.store is not None, may_grow=bool(targets))
    runs = min(most, precision.FIRST_RUNS) if targets else most

    with ExitStack() as stack:
        pool = stack.enter_context(closing(pool_for(ensemble, execution)))
        writer = None
        while runs > collector.runs:
            collector.check_room(runs, len(uncertain), pool.workers() if execution.executor is None else 1)
            draws = uncertain.draw(ensemble.seed, runs)
            ensemble.check(draws)
            if execution.store is not None and writer is None:
                promised = replace(plan, draws=draws)
                if targets:
                    collector.check_room(runs, len(uncertain) * most // runs, 1)
                    promised.draws = uncertain.draw(ensemble.seed, most)
                    promised.options = {**plan.options, "precision": targets}
                writer = StoreWriter(execution.store, promised, stack)
                if writer.is_finished:
                    return writer.open()
            whole = Chunk(range(len(scenarios)), range(collector.runs, runs))
            collector.grow(runs)
            work = missing(whole, () if writer is None else _replay(writer, whole.runs, collector))
            _compute(work, draws, pool, collector, writer, execution.progress)
            if targets:
                runs = precision.runs_needed(collector, targets, most)
        found = collector.contents(replace(plan, draws=draws))
        return found if writer is None else writer.finish(found)


def _check(base: Contents, method: Method, sampling: Sampling) -> None:
    known, keep = [*sampling.measures, *base.problem.structure.recorded], sampling.keep
    for name in sampling.precision:
        if name not in known and find_part(base.problem, base.problem.structure.recorded, name) is None:
            hint = suggestion(name, known)
            raise fault(f"It is not a measure or a recorded variable. {hint}", "precision", str(name))
    if keep != "paths" and method.history:
        raise StochepiError(
            f'history keeps every move of every run, which keep="{keep}" cannot. Drop one of them.'
        )
    if base.runs is None and (sampling.precision or keep == "summary"):
        raise StochepiError(
            "The ODE has one solution a scenario, so there is nothing to average. Leave out "
            f"{'precision' if sampling.precision else 'keep'}, or give some parameters draws."
        )


def _plan(base: Contents, ensemble: Ensemble) -> Contents:
    """The inputs as the result will hold them."""
    options, measures = dict(base.options), ensemble.reader.measures
    if ensemble.keep != "paths":
        options["keep"] = ensemble.keep
    if measures:
        options["measures"] = {name: str(measure) for name, measure in measures.items()}
    return replace(base, options=options, measure_notes=ensemble.reader.notes())


def _replay(writer: StoreWriter, runs: range, collector: Collector) -> list[Chunk]:
    """Collect, and list, the chunks of these runs that the store already holds."""
    streamed, found = collector.ensemble.streamed, []
    for chunk, measures, arrays, state in writer.stored(runs, len(streamed)):
        summaries = [dict(zip(streamed, map(Summary.from_arrays, point), strict=True)) for point in arrays]
        collector.take(ChunkResult(chunk, {}, measures, summaries=summaries, state=state))
        found.append(chunk)
    return found


def _compute(
    work: Iterable[Chunk],
    draws: Draws,
    pool: WorkerPool,
    collector: Collector,
    writer: StoreWriter | None,
    progress: Progress | None,
) -> None:
    queue = ChunkQueue(work, collector.ensemble.least_runs, *collector.chunk_limits())
    total = len(collector.ensemble.scenarios) * collector.runs
    with Monitor[ChunkResult](progress, total - queue.left, total) as monitor:
        while queue.left or monitor.tasks:
            results = monitor.poll() if monitor.tasks else []
            for result in results:
                queue.learn(result.chunk, result.seconds)
            # The workers get more to do before the results are dealt with.
            while queue.left and len(monitor.tasks) < pool.backlog * pool.workers():
                chunk = queue.take(pool.workers())
                given = ChunkInput(chunk, chunk_draws(draws, chunk), collector.keeps_state)
                monitor.tasks[pool.start(monitor, given, collector.room_for(chunk))] = chunk.size
            for result in results:
                if writer is not None:
                    summaries = [[each.to_arrays() for each in point.values()] for point in result.summaries]
                    writer.write(result.chunk, result.as_contents(writer.plan, draws), summaries)
                collector.take(result)
