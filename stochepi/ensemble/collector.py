"""Putting the results of chunks together, in whatever order they arrive."""

import math
from dataclasses import replace

import numpy as np

from stochepi.arrays import FloatArray, Records
from stochepi.ensemble.chunks import Arrays, ChunkResult, Streamed
from stochepi.ensemble.ensemble import Ensemble
from stochepi.ensemble.final_state import state_bytes
from stochepi.ensemble.summaries.summary import MOST_RUNS, STATISTICS, Summary
from stochepi.errors import StochepiError
from stochepi.memory import ALTERNATIVES, available_memory, check_fits
from stochepi.problem.state import State
from stochepi.results.contents import Contents, Margin, margin
from stochepi.storage.store import Chunk

_CHUNK_BYTES, _CHUNK_RUNS = 2**25, 2**20
_FEWER = "Ask for fewer runs, scenarios or measures, or keep less with record= or every=."


class Collector:
    """With `on_disk`, paths and logs are left to a store. With `may_grow`, more runs may be asked for."""

    def __init__(self, ensemble: Ensemble, on_disk: bool, may_grow: bool) -> None:
        self.ensemble, self._may_grow = ensemble, may_grow
        self._points = len(ensemble.scenarios)
        self._on_disk, self._held = on_disk, () if on_disk else ensemble.kept
        self.runs, self.keeps_state = 0, ensemble.keep == "paths" and not ensemble.swept
        self.values: Arrays = {}
        self.measures: Arrays = {}
        self.summaries: dict[int, dict[Streamed, Summary]] = {}
        self._statistics: dict[Streamed, FloatArray] = {}
        self._received = [0] * self._points
        self._results: list[ChunkResult] = []  # with only their logs and states
        self._summary_bytes = sum(map(ensemble.cells, ensemble.streamed)) * (4 * ensemble.bins + 16 * 32)
        self._measure_bytes = sum(array.nbytes for array in ensemble.room_for_measures(1).values())

    def chunk_limits(self) -> tuple[int, int]:
        """The most runs, and the most points, that a chunk may have."""
        ensemble = self.ensemble
        held = ensemble.kept if ensemble.method.is_stochastic else ensemble.recorded
        size = ensemble.path_bytes(held)
        runs = min(_CHUNK_BYTES // max(size + self._measure_bytes, 1), _CHUNK_RUNS)
        return max(runs, 1), max(_CHUNK_BYTES // max(self._summary_bytes, 1), 1)

    def check_room(self, runs: int, drawn: int, workers: int) -> None:
        """Refuse what memory cannot hold, and settle whether the runs keep their final state."""
        ensemble, points = self.ensemble, self._points
        if ensemble.streamed and runs > MOST_RUNS:
            raise StochepiError(f"A summary holds at most {MOST_RUNS:,} runs. Ask for fewer.")
        size = runs * (points * (ensemble.path_bytes(self._held) + self._measure_bytes) + 8 * drawn)
        if not self._held:
            size += workers * ensemble.path_bytes(ensemble.recorded)
        size += points * 8 * len(STATISTICS) * sum(map(ensemble.cells, ensemble.streamed))
        size += self._summary_bytes * (workers + (points if self._may_grow else 1))
        if self.keeps_state:
            state_size = state_bytes(ensemble.problem(0), runs)
            # A store is for what memory cannot hold, so it does without a state that would not fit.
            too_large = self._on_disk and size + state_size > available_memory()
            self.keeps_state = state_size > 0 and not too_large
            size += state_size * self.keeps_state
        what = f"{runs:,} runs" + f" of each of {points:,} scenarios" * ensemble.swept
        remedies = ALTERNATIVES if self._held else _FEWER
        check_fits(size, what if runs > 1 or not ensemble.swept else f"{points:,} scenarios", remedies)

    def grow(self, runs: int) -> None:
        values = self.ensemble.room_for_paths(self._held, self._points, runs)
        measures = self.ensemble.room_for_measures(self._points, runs)
        for name, earlier in (self.values | self.measures).items():
            (values | measures)[name][:, : self.runs] = earlier
        self.values, self.measures, self.runs = values, measures, runs

    def room_for(self, chunk: Chunk) -> Arrays:
        return {name: paths[chunk.place] for name, paths in self.values.items()}

    def take(self, result: ChunkResult) -> None:
        chunk = result.chunk
        for name, found in (result.values | result.measures).items():
            if (target := (self.values | self.measures).get(name)) is not None:
                target[chunk.place] = found
        if self.ensemble.keep == "paths":
            logs = ([], []) if self._on_disk else (result.events, result.history)
            self._results.append(ChunkResult(chunk, {}, {}, *logs, state=result.state))
        if not self.ensemble.streamed:
            return
        for point, summaries in zip(chunk.points, result.summaries, strict=True):
            known = self.summaries.setdefault(point, summaries)
            for streamed, summary in summaries.items() if known is not summaries else ():
                known[streamed].merge(summary)
            self._received[point] += len(chunk.runs)
            if self._received[point] == self.runs and not self._may_grow:
                self._settle(point)

    def _settle(self, point: int) -> None:
        """Trade a point's histograms for the far smaller statistics."""
        for streamed, summary in self.summaries.pop(point).items():
            found = summary.statistics(self.ensemble.is_whole(streamed[0]))
            if streamed not in self._statistics:
                self._statistics[streamed] = np.empty((self._points, *found.shape))
            self._statistics[streamed][point] = found

    def contents(self, plan: Contents) -> Contents:
        ensemble, sweep = self.ensemble, plan.sweep_shape
        leading = sweep if plan.runs is None else (*sweep, self.runs)
        values, measures = (
            {name: array.reshape((*leading, *array.shape[2:])) for name, array in arrays.items()}
            for arrays in (self.values, self.measures)
        )
        found = replace(plan, values=values, measures=measures, runs=plan.runs and self.runs)
        self._results.sort(key=lambda result: result.chunk.runs.start)
        found.events, found.history = self._logs("events"), self._logs("history")
        states = [result.state for result in self._results if result.state is not None]
        if self.keeps_state and len(states) == len(self._results):
            found.state = State.join(states)
        if ensemble.keep == "summary":
            for point in list(self.summaries):
                self._settle(point)
            totals: dict[Margin, FloatArray] = {}
            leading = (*sweep, len(STATISTICS))
            for name in ensemble.summarised:
                values[name] = self._statistics[name, False].reshape(*leading, *ensemble.shapes[name])
                end = 0
                for kept, shape in ensemble.total_shapes[name].items():
                    start, end = end, end + math.prod(shape)
                    array = self._statistics[name, True][..., start:end]
                    totals[margin(name, kept)] = array.reshape(*leading, *shape)
            found.statistics, found.totals = STATISTICS, totals
        return found

    def _logs(self, title: str) -> list[Records]:
        parts: dict[int, list[Records]] = {}
        for result in self._results:
            for point, log in zip(result.chunk.points, getattr(result, title), strict=False):
                parts.setdefault(point, []).append(log)
        return [logs[0] if len(logs) == 1 else np.concatenate(logs) for _, logs in sorted(parts.items())]
