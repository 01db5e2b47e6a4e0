"""Seeing a study through: chunks go out to the workers, and pieces come back to a collector and a store."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

from stochepi.ensemble import precision
from stochepi.ensemble.chunks import Cutter, missing
from stochepi.ensemble.collecting import Collector
from stochepi.ensemble.draws import draw
from stochepi.ensemble.executors import Threads, crew_for
from stochepi.ensemble.ode_study import OdeStudy
from stochepi.ensemble.scenarios import Scenario, read_scenarios
from stochepi.ensemble.storing import StoreWriter
from stochepi.ensemble.study import Study
from stochepi.ensemble.watching import Progress, Watch
from stochepi.errors import StochepiError
from stochepi.measures import Measure, read_measures
from stochepi.problem.problem import Draws
from stochepi.results.contents import Contents
from stochepi.storage.store import Chunk


def conduct(
    base: Contents,
    sources: Mapping[str, Any],
    swept: tuple[Any] | None,
    measures: Any,
    keep: str,
    targets: Any,
    workers: int | None,
    executor: Any,
    store: Any,
    progress: Progress | None,
) -> Contents:
    """`base` holds the inputs and no values. `swept` holds the scenarios of a sweep, as they were given."""
    scenarios: list[Scenario] = [{}]
    if swept:
        scenarios, coordinates = read_scenarios(base.problem, swept[0], sources)
        base = replace(base, sweep=coordinates)
    named, recorded = {} if measures is None else read_measures(measures), base.problem.structure.recorded
    targets = {} if targets is None else precision.read_precision(targets, [*named, *recorded])
    _check_keeping(base, named, keep, bool(targets))
    summarised = recorded if keep == "summary" else [name for name in targets if name not in named]
    study = (OdeStudy if base.method == "ode" else Study)(base, scenarios, named, keep, summarised)
    plan = _plan(base, study)
    collector = Collector(study, on_disk=store is not None, may_grow=bool(targets))
    most = base.runs or 1
    runs = min(most, precision.FIRST_RUNS) if targets else most
    study.least_runs = runs

    with ExitStack() as stack:
        crew = stack.enter_context(closing(crew_for(study, workers, executor)))
        writer = None
        while runs > collector.runs:
            collector.check_room(runs, len(sources), crew.workers() if executor is None else 1)
            draws = draw(sources, study.seed, runs)
            study.check(draws)
            if store is not None and writer is None:
                collector.check_room(runs, len(sources) * most // runs, 1)
                promised = replace(plan, draws=draw(sources, study.seed, most) if targets else draws)
                writer = stack.enter_context(StoreWriter(store, promised, targets, study))
                if writer.is_finished:
                    return writer.open()
            whole = Chunk(range(len(scenarios)), range(collector.runs, runs))
            collector.grow(runs)
            work = missing(whole, () if writer is None else writer.replay(whole, collector.take))
            _compute(work, study, draws, crew, collector, writer, progress)
            if targets:
                runs = precision.runs_needed(collector, targets, named, most)
        found = collector.contents(replace(plan, draws=draws))
        return found if writer is None else writer.finish(found)


def _check_keeping(base: Contents, measures: Mapping[str, Measure], keep: str, precise: bool) -> None:
    if keep == "measures" and not measures:
        raise StochepiError('keep="measures" keeps only the measures. Name some, as in measures=["peak(I)"].')
    if keep != "paths" and "history" in base.options:
        raise StochepiError(
            f'history keeps every move of every run, which keep="{keep}" cannot. Drop one of them.'
        )
    if base.runs is None and (precise or keep == "summary"):
        raise StochepiError(
            "The ODE has one solution a scenario, so there is nothing to average. Leave out "
            f"{'precision' if precise else 'keep'}, or give some parameters draws."
        )


def _plan(base: Contents, study: Study) -> Contents:
    """The inputs as the result will hold them."""
    options, measures = dict(base.options), study.gauges.measures
    if study.keep != "paths":
        options["keep"] = study.keep
    if measures:
        options["measures"] = {name: str(measure) for name, measure in measures.items()}
    return replace(base, options=options, measure_notes=study.gauges.notes(fixed_step="step" in options))


def _compute(
    work: Iterable[Chunk],
    study: Study,
    draws: Draws,
    crew: Threads,
    collector: Collector,
    writer: StoreWriter | None,
    progress: Progress | None,
) -> None:
    cutter = Cutter(work, study.grain, *collector.chunk_limits())
    total = len(study.scenarios) * collector.runs
    with Watch(progress, total - cutter.left, total) as watch:
        while cutter.left or watch.jobs:
            pieces = watch.poll() if watch.jobs else []
            for piece in pieces:
                cutter.learn(piece.chunk, piece.seconds)
            # The workers get more to do before the pieces are dealt with.
            while cutter.left and len(watch.jobs) < crew.backlog * crew.workers():
                chunk = cutter.take(crew.workers())
                own = {name: drawn[chunk.place[1]] for name, drawn in draws.items()}
                watch.jobs[crew.start(watch.finished, chunk, own, collector.room_for(chunk))] = chunk.size
            for piece in pieces:
                if writer is not None:
                    writer.write(piece, draws)
                collector.take(piece)
