"""All that a worker needs in order to compute any chunk of the runs, in any scenario."""

import math
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np

from stochepi.engines.contract import Batch, Control, Engine
from stochepi.ensemble.chunks import Arrays, ChunkInput, ChunkResult, Streamed
from stochepi.ensemble.draws import check_start
from stochepi.ensemble.measuring import MeasureReader, total
from stochepi.ensemble.methods import Method
from stochepi.ensemble.scenarios import Scenario, describe, problem_for
from stochepi.ensemble.settings import Sampling
from stochepi.ensemble.summaries.summary import Summary, bins_for
from stochepi.errors import StochepiError
from stochepi.model.strata import Dims
from stochepi.problem import Problem
from stochepi.problem.problem import Draws
from stochepi.problem.recording import declared_name
from stochepi.results.contents import Contents
from stochepi.results.labelled_names import margins

# Paths that are not kept pass through a buffer of this size, or of one set of lanes if that fits in the next.
_BUFFER_BYTES, _LARGEST_BUFFER_BYTES, _LANES = 2**23, 2**26, 32
_ENGINES_KEPT = 8


class Ensemble:
    """`base` holds the caller's inputs. Of the `recorded` variables, only those in `kept` outlast a chunk."""

    def __init__(
        self, base: Contents, scenarios: Sequence[Scenario], method: Method, sampling: Sampling
    ) -> None:
        problem, keep = base.problem, sampling.keep
        self.method, self.seed = method, base.seed or 0
        self.scenarios, self.keep, self.swept = scenarios, keep, bool(base.sweep)
        self.reader = MeasureReader(problem, sampling.measures, method)
        self.kept = problem.structure.recorded if keep == "paths" else ()
        precise = [name for name in sampling.precision if name not in sampling.measures]
        self.summarised = problem.structure.recorded if keep == "summary" else ()
        self.streamed: list[Streamed] = [
            (name, False) for name in dict.fromkeys([*self.summarised, *precise])
        ]
        self.streamed += [(name, True) for name in self.summarised if margins(problem, name)]
        needs = [*self.kept, *self.summarised, *precise, *self.reader.needs]
        self.by_node = () if problem.labels is None else (problem.nodes,)
        if self.by_node and not all(map(problem.structure.is_count, self.summarised)):
            needs += problem.model.compartments
        self.recorded = tuple(dict.fromkeys(needs)) or problem.model.compartments[:1]
        self._request = base.request() | {"record": self.recorded}
        if problem.carried is not None:
            self._request["initial"] = self.reader.with_watchers(problem.carried)
        self._lay_out(problem_for(self.reader.model, self._request, {}) if problem.model.strata else problem)
        self.bins = bins_for(sum(map(self.cells, self.streamed)))
        self._in_lanes = problem.structure.kind == "mixed" and not method.holds_gil
        self._engines: dict[int, Engine] = {}

    def _lay_out(self, problem: Problem) -> None:
        """Find the shapes, in one run, of each variable and of each of its totals that a summary keeps."""
        strata, times = problem.model._strata, len(problem.times)
        if strata:
            self.reader.check_outputs(problem.structure)
        self._dims = {name: problem.structure.dims.get(name, ()) for name in self.recorded}
        self.shapes = {name: (times, *self.by_node, *strata.shape(x)) for name, x in self._dims.items()}
        sizes = {"node": problem.nodes} | {stratum.name: len(stratum.labels) for stratum in strata}
        self.total_shapes: dict[str, dict[Dims, tuple[int, ...]]] = {
            name: {kept: (times, *map(sizes.__getitem__, kept)) for kept in margins(problem, name)}
            for name in self.summarised
        }

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_engines": {}}

    @property
    def least_runs(self) -> int:
        """The fewest runs worth giving to the engine at once."""
        return 4 * _LANES if self._in_lanes else 1

    def cells(self, streamed: Streamed) -> int:
        name, totalled = streamed
        return sum(map(math.prod, self.total_shapes[name].values() if totalled else [self.shapes[name]]))

    def path_bytes(self, names: Iterable[str]) -> int:
        """The size of these variables in one run."""
        return 8 * sum(math.prod(self.shapes[name]) for name in names)

    def is_whole(self, name: str) -> bool:
        model = self.reader.model
        return self.method.is_stochastic and declared_name(model, name) not in model.outputs

    def room_for_paths(self, names: Sequence[str], *leading: int) -> Arrays:
        types = {name: np.int64 if self.is_whole(name) else float for name in names}
        return {name: np.empty((*leading, *self.shapes[name]), dtype) for name, dtype in types.items()}

    def room_for_measures(self, *leading: int) -> Arrays:
        room: Arrays = {}
        strata = self.reader.model._strata
        for name, measure in self.reader.measures.items():
            labels = strata.shape([measure.by] if measure.by else [])
            room[name] = np.empty((*leading, *self.by_node * measure.by_node, *labels))
        return room

    def problem(self, point: int) -> Problem:
        problem = problem_for(self.reader.model, self._request, self.scenarios[point])
        for name, dims in self._dims.items():
            if problem.structure.dims[name] != dims:
                raise StochepiError(
                    f"The output {name} has other strata here than without the scenario. In parameters=, "
                    "give the swept parameter a value by label, or leave the output out of record=."
                )
        return problem

    def engine(self, point: int) -> Engine:
        engine = self._engines.get(point)
        if engine is None:
            if len(self._engines) >= _ENGINES_KEPT:
                self._engines.clear()
            engine = self._engines[point] = self.method.make_engine(self.problem(point))
        return engine

    def check(self, draws: Draws) -> None:
        """Find now whatever can be found without running."""
        structures = set()
        for point, scenario in enumerate(self.scenarios):
            with self.naming(scenario):
                problem = self.problem(point)
                check_start(problem, draws)
                if problem.structure not in structures:
                    structures.add(problem.structure)
                    self.method.warn_of_mistakes(problem)
                    self.engine(point)

    @contextmanager
    def naming(self, scenario: Scenario) -> Iterator[None]:
        """Name the scenario in any error."""
        try:
            yield
        except StochepiError as error:
            if not self.swept:
                raise
            raise StochepiError(f"In the scenario with {describe(scenario)}: {error}") from None

    def compute(self, given: ChunkInput, into: Arrays | None, control: Control) -> ChunkResult:
        """Paths are written straight `into` the output, if that is given."""
        began, chunk = time.perf_counter(), given.chunk
        shape = (len(chunk.points), len(chunk.runs))
        values = into or self.room_for_paths(self.kept, *shape)
        result = ChunkResult(chunk, values, self.room_for_measures(*shape))
        for _ in chunk.points:
            result.summaries.append({each: Summary(self.cells(each), self.bins) for each in self.streamed})
        self._fill(result, given, control)
        if into:
            result.values = {}
        result.seconds = time.perf_counter() - began
        return result

    def _fill(self, result: ChunkResult, given: ChunkInput, control: Control) -> None:
        runs, passing = result.chunk.runs, [name for name in self.recorded if name not in self.kept]
        size = max(1, self.path_bytes(passing))
        most = max(_BUFFER_BYTES // size, min(_LANES, _LARGEST_BUFFER_BYTES // size), 1)
        most = 1 << (most.bit_length() - 1)  # A summary takes an aligned power of 2 in one step.
        edges = [0, *range(most - runs.start % most, len(runs), most), len(runs)]
        buffer = self.room_for_paths(passing, min(most, len(runs)))
        for place, point in enumerate(result.chunk.points):
            batches = []
            for rows in map(slice, edges, edges[1:]):
                values = {name: paths[: len(runs[rows])] for name, paths in buffer.items()}
                values |= {name: paths[place, rows] for name, paths in result.values.items()}
                batch = Batch(runs[rows], {name: values[name] for name in self.recorded})
                own = {name: drawn[rows] for name, drawn in given.draws.items()}
                with self.naming(self.scenarios[point]):
                    engine = self.engine(point)
                    started = engine.start(batch.runs, self.seed, own)
                    started.advance(engine.problem.times, control, into=batch, keep_state=given.keeps_state)
                if control.cancelled:
                    return
                for name, found in self.reader.read(engine.problem, batch, own).items():
                    result.measures[name][place, rows] = found
                summarise(engine.problem, batch, result.summaries[place])
                if self.keep == "paths":
                    batches.append(batch)
            if batches:
                whole = Batch(runs, {})
                whole.gather(batches)
                result.events.append(self.reader.declared_events(whole.events))
                result.history += [] if whole.history is None else [whole.history]
                result.state = None if whole.state is None else self.reader.without_watchers(whole.state)


def summarise(problem: Problem, batch: Batch, summaries: Mapping[Streamed, Summary]) -> None:
    for (name, totalled), summary in summaries.items():
        values = batch.values[name]
        if totalled:
            totals = (total(problem, batch, name, kept) for kept in margins(problem, name))
            values = np.concatenate([each.reshape(len(values), -1) for each in totals], axis=1)
        summary.add(batch.runs.start, values)
