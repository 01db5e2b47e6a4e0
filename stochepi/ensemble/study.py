"""All that a worker needs in order to compute any chunk of an ensemble or a sweep."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stochepi.engines.contract import Batch, Control, Engine
from stochepi.ensemble import gauges, settings
from stochepi.ensemble.final_state import state_bytes
from stochepi.ensemble.scenarios import Scenario, changed, describe
from stochepi.ensemble.summaries import Summary, bins_for
from stochepi.errors import StochepiError
from stochepi.measures import Measure
from stochepi.problem import Problem, make_problem
from stochepi.problem.problem import Draws
from stochepi.problem.state import State
from stochepi.results.contents import Contents, Log
from stochepi.storage.store import Chunk

Arrays = dict[str, NDArray[Any]]
# A variable, and whether it is totalled over nodes.
Streamed = tuple[str, bool]
# Paths that are not kept pass through a buffer of this size, or of one set of lanes if that fits in the next.
_BUFFER_BYTES, LARGEST_BUFFER_BYTES, _LANES = 2**23, 2**26, 32
_ENGINES_KEPT = 8


@dataclass
class Piece:
    """What is kept of a chunk. Arrays lead with (point, run), and lists have an entry for each point."""

    chunk: Chunk
    values: Arrays
    measures: Arrays
    events: list[Log] = field(default_factory=list)
    history: list[Log] = field(default_factory=list)
    summaries: list[dict[Streamed, Summary]] = field(default_factory=list)
    seconds: float = 0.0
    state: State | None = None


class Study:
    """`base` holds the caller's inputs. `summarised` names the variables whose statistics are streamed."""

    def __init__(
        self,
        base: Contents,
        scenarios: Sequence[Scenario],
        measures: Mapping[str, Measure],
        keep: str,
        summarised: Sequence[str],
    ) -> None:
        problem = base.problem
        self.method, self.seed, self.options = base.method, base.seed or 0, dict(base.options)
        self.scenarios, self.keep, self.swept = scenarios, keep, bool(base.sweep)
        self.gauges = gauges.Gauges(problem, measures, base.method)
        self.kept = problem.structure.recorded if keep == "paths" else ()
        self.streamed: list[Streamed] = [(name, False) for name in summarised]
        needs = [*self.kept, *summarised, *self.gauges.needs]
        self.by_node = () if problem.labels is None else (problem.nodes,)
        if self.by_node and keep == "summary":
            self.streamed += [(name, True) for name in summarised]
            needs += problem.model.compartments * any(name in problem.model.outputs for name in summarised)
        self.recorded = tuple(dict.fromkeys(needs)) or problem.model.compartments[:1]
        self.request = base.request() | {"record": self.recorded}
        self.path_shape = (len(problem.times), *self.by_node)
        self.path_bytes = 8 * math.prod(self.path_shape)
        self.bins = bins_for(sum(map(self.cells, self.streamed)))
        self.least_runs = 1
        self._engines: dict[int, Engine] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_engines": {}}

    @property
    def grain(self) -> int:
        """The fewest runs worth giving to the engine at once."""
        in_lanes = not self.by_node and self.method != "mesa" and np.isscalar(self.request["population"] or 0)
        return 4 * _LANES if in_lanes else 1

    def state_bytes(self, runs: int) -> int:
        """The memory for the final state of that many runs, or 0 if it is not kept."""
        if self.keep != "paths" or self.swept or self.method == "ode":
            return 0
        return state_bytes(self._engine(0).problem, max(runs, self.least_runs))

    def cells(self, streamed: Streamed) -> int:
        return self.path_shape[0] if streamed[1] else math.prod(self.path_shape)

    def is_whole(self, name: str) -> bool:
        return self.method != "ode" and name not in self.gauges.model.outputs

    def room_for_paths(self, names: Sequence[str], *leading: int) -> Arrays:
        shape = (*leading, *self.path_shape)
        return {name: np.empty(shape, np.int64 if self.is_whole(name) else float) for name in names}

    def room_for_measures(self, *leading: int) -> Arrays:
        measures = self.gauges.measures.items()
        return {name: np.empty((*leading, *self.by_node * measure.by_node)) for name, measure in measures}

    def new_summaries(self) -> dict[Streamed, Summary]:
        return {streamed: Summary(self.cells(streamed), self.bins) for streamed in self.streamed}

    def problem(self, scenario: Scenario) -> Problem:
        return make_problem(self.gauges.model, **changed(self.request, scenario))

    def check(self, draws: Draws) -> None:
        """Find now whatever can be found without running."""
        structures = set()
        for point, scenario in enumerate(self.scenarios):
            with self.naming(scenario):
                problem = self.problem(scenario)
                settings.check_start(problem, draws)
                if problem.structure not in structures:
                    structures.add(problem.structure)
                    settings.warn_of_slips(problem, self.options)
                    self._engine(point)

    @contextmanager
    def naming(self, scenario: Scenario) -> Iterator[None]:
        try:
            yield
        except StochepiError as error:
            if not self.swept:
                raise
            raise StochepiError(f"In the scenario with {describe(scenario)}: {error}") from None

    def compute(self, chunk: Chunk, draws: Draws, into: Arrays | None, control: Control) -> Piece:
        """`draws` are those of the chunk's runs. Paths are written straight `into` the output, if given."""
        began, shape = time.perf_counter(), (len(chunk.points), len(chunk.runs))
        piece = Piece(chunk, into or self.room_for_paths(self.kept, *shape), self.room_for_measures(*shape))
        self._fill(piece, draws, control)
        if into:
            piece.values = {}
        piece.seconds = time.perf_counter() - began
        return piece

    def _engine(self, point: int) -> Engine:
        engine = self._engines.get(point)
        if engine is None:
            if len(self._engines) >= _ENGINES_KEPT:
                self._engines.clear()
            problem = self.problem(self.scenarios[point])
            engine = self._engines[point] = settings.make_engine(problem, self.method, self.options)
        return engine

    def _fill(self, piece: Piece, draws: Draws, control: Control) -> None:
        runs, passing = piece.chunk.runs, [name for name in self.recorded if name not in self.kept]
        size = max(1, self.path_bytes * len(passing))
        most = max(_BUFFER_BYTES // size, min(_LANES, LARGEST_BUFFER_BYTES // size), 1)
        most = 1 << (most.bit_length() - 1)  # A summary takes an aligned power of 2 in one step.
        edges = [0, *range(most - runs.start % most, len(runs), most), len(runs)]
        buffer = self.room_for_paths(passing, min(most, len(runs)))
        keep_state = self.state_bytes(runs.stop) > 0
        for place, point in enumerate(piece.chunk.points):
            batches = []
            piece.summaries.append(self.new_summaries())
            for rows in map(slice, edges, edges[1:]):
                values = {name: paths[: len(runs[rows])] for name, paths in buffer.items()}
                values |= {name: paths[place, rows] for name, paths in piece.values.items()}
                batch = Batch(runs[rows], {name: values[name] for name in self.recorded})
                own = {name: drawn[rows] for name, drawn in draws.items()}
                with self.naming(self.scenarios[point]):
                    engine = self._engine(point)
                    started = engine.start(batch.runs, self.seed, own)
                    started.advance(engine.problem.times, control, into=batch, keep_state=keep_state)
                if control.cancelled:
                    return
                for name, found in self.gauges.read(engine.problem, batch, own).items():
                    piece.measures[name][place, rows] = found
                self.summarise(engine.problem, batch, piece.summaries[-1])
                if self.keep == "paths":
                    batches.append(batch)
            if batches:
                whole = Batch(runs, {})
                whole.gather(batches)
                piece.events.append(self.gauges.declared_events(whole.events))
                piece.history += [] if whole.history is None else [whole.history]
                piece.state = whole.state and self.gauges.declared_state(whole.state)

    @staticmethod
    def summarise(problem: Problem, batch: Batch, summaries: Mapping[Streamed, Summary]) -> None:
        for (name, totalled), summary in summaries.items():
            summary.add(
                batch.runs.start, gauges.total(problem, batch, name) if totalled else batch.values[name]
            )
