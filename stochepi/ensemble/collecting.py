"""Putting the pieces of a study together, in whatever order they arrive."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from stochepi.ensemble.study import Arrays, Piece, Streamed, Study
from stochepi.ensemble.summaries import MOST_RUNS, STATISTICS, Summary
from stochepi.errors import StochepiError
from stochepi.memory import ALTERNATIVES, check_fits
from stochepi.problem.state import State
from stochepi.results.contents import Contents, Log
from stochepi.storage.store import Chunk

_CHUNK_BYTES, _CHUNK_RUNS = 2**25, 2**20
_FEWER = "Ask for fewer runs, scenarios or measures, or keep less with record= or every=."


class Collector:
    """With `on_disk`, paths and logs are left to a store. With `may_grow`, more runs may be asked for."""

    def __init__(self, study: Study, on_disk: bool, may_grow: bool) -> None:
        self._study, self._may_grow = study, may_grow
        self._points = len(study.scenarios)
        self._holds_logs = study.keep == "paths" and not on_disk
        self._held = () if on_disk else study.kept
        self.runs = 0
        self.values: Arrays = {}
        self.measures: Arrays = {}
        self.summaries: dict[int, dict[Streamed, Summary]] = {}
        self._statistics: dict[Streamed, Any] = {}
        self._received = [0] * self._points
        self._logged: list[Piece] = []
        self._summary_bytes = sum(map(study.cells, study.streamed)) * (4 * study.bins + 16 * 32)
        self._measure_bytes = sum(array.nbytes for array in study.room_for_measures(1).values())

    def chunk_limits(self) -> tuple[int, int]:
        """The most runs, and the most points, that a chunk may have."""
        study = self._study
        size = study.path_bytes * len(study.recorded if study.method == "ode" else study.kept)
        runs = min(_CHUNK_BYTES // max(size + self._measure_bytes, 1), _CHUNK_RUNS)
        return max(runs, 1), max(_CHUNK_BYTES // max(self._summary_bytes, 1), 1)

    def check_room(self, runs: int, drawn: int, workers: int) -> None:
        study, points = self._study, self._points
        if study.streamed and runs > MOST_RUNS:
            raise StochepiError(f"A summary holds at most {MOST_RUNS:,} runs. Ask for fewer.")
        size = points * runs * (study.path_bytes * len(self._held) + self._measure_bytes) + runs * 8 * drawn
        size += study.state_bytes(runs) if self._holds_logs else 0
        if not self._held:
            size += workers * study.path_bytes * len(study.recorded)
        size += points * 8 * len(STATISTICS) * sum(map(study.cells, study.streamed))
        size += self._summary_bytes * (workers + (points if self._may_grow else 1))
        what = f"{runs:,} runs" + f" of each of {points:,} scenarios" * study.swept
        remedies = ALTERNATIVES if self._held else _FEWER
        check_fits(size, what if runs > 1 or not study.swept else f"{points:,} scenarios", remedies)

    def grow(self, runs: int) -> None:
        values = self._study.room_for_paths(self._held, self._points, runs)
        measures = self._study.room_for_measures(self._points, runs)
        for name, earlier in (self.values | self.measures).items():
            (values | measures)[name][:, : self.runs] = earlier
        self.values, self.measures, self.runs = values, measures, runs

    def room_for(self, chunk: Chunk) -> Arrays:
        return {name: paths[chunk.place] for name, paths in self.values.items()}

    def take(self, piece: Piece) -> None:
        chunk = piece.chunk
        for name, found in (piece.values | piece.measures).items():
            if (target := (self.values | self.measures).get(name)) is not None:
                target[chunk.place] = found
        if self._holds_logs:
            self._logged.append(Piece(chunk, {}, {}, piece.events, piece.history, state=piece.state))
        for point, summaries in zip(
            chunk.points, piece.summaries if self._study.streamed else (), strict=False
        ):
            known = self.summaries.setdefault(point, summaries)
            for streamed, summary in summaries.items() if known is not summaries else ():
                known[streamed].merge(summary)
            self._received[point] += len(chunk.runs)
            if self._received[point] == self.runs and not self._may_grow:
                self._settle(point)

    def _settle(self, point: int) -> None:
        """Trade a point's histograms for the far smaller statistics."""
        for streamed, summary in self.summaries.pop(point).items():
            found = summary.statistics(self._study.is_whole(streamed[0]))
            if streamed not in self._statistics:
                self._statistics[streamed] = np.empty((self._points, *found.shape))
            self._statistics[streamed][point] = found

    def contents(self, plan: Contents) -> Contents:
        study, sweep = self._study, plan.sweep_shape
        leading = sweep if plan.runs is None else (*sweep, self.runs)
        values, measures = (
            {name: array.reshape((*leading, *array.shape[2:])) for name, array in arrays.items()}
            for arrays in (self.values, self.measures)
        )
        found = replace(plan, values=values, measures=measures, runs=plan.runs and self.runs)
        found.events, found.history = self._logs("events"), self._logs("history")
        pieces = sorted(self._logged, key=lambda piece: piece.chunk.runs.start)
        states = [piece.state for piece in pieces if piece.state is not None]
        found.state = State.join(states) if 0 < len(states) == len(pieces) else None
        if study.keep == "summary":
            for point in list(self.summaries):
                self._settle(point)
            totals: Arrays = {}
            for (name, totalled), array in self._statistics.items():
                shape = study.path_shape[:1] if totalled else study.path_shape
                (totals if totalled else values)[name] = array.reshape(*sweep, len(STATISTICS), *shape)
            found.statistics, found.totals = STATISTICS, totals
        return found

    def _logs(self, title: str) -> list[Log]:
        parts: dict[int, list[Log]] = {}
        for piece in sorted(self._logged, key=lambda piece: piece.chunk.runs.start):
            for point, log in zip(piece.chunk.points, getattr(piece, title), strict=False):
                parts.setdefault(point, []).append(log)
        return [logs[0] if len(logs) == 1 else np.concatenate(logs) for _, logs in sorted(parts.items())]
