"""Chunks of runs: what a worker is given and returns. Their sizes follow the clock, and change no number."""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from stochepi.arrays import NumberArray, Records
from stochepi.ensemble.summaries.summary import Summary
from stochepi.problem.problem import Draws
from stochepi.problem.state import State
from stochepi.results.contents import Contents
from stochepi.storage.store import Chunk

Arrays = dict[str, NumberArray]
# A variable whose statistics are streamed, and whether they are those of its totals, which lie end to end.
Streamed = tuple[str, bool]
# A chunk should be long enough to hide the cost of sending or saving it, and short enough to be worth losing.
_SECONDS = 1.0
_FASTEST_GROWTH = 8


class ChunkInput(NamedTuple):
    chunk: Chunk
    draws: Draws  # of the chunk's runs
    keeps_state: bool


@dataclass
class ChunkResult:
    """What is kept of a chunk. Arrays lead with (point, run), and lists have an entry for each point."""

    chunk: Chunk
    values: Arrays
    measures: Arrays
    events: list[Records] = field(default_factory=list)
    history: list[Records] = field(default_factory=list)
    summaries: list[dict[Streamed, Summary]] = field(default_factory=list)
    state: State | None = None
    seconds: float = 0.0

    def as_contents(self, plan: Contents, draws: Draws) -> Contents:
        """For a store's file, which shows only the axes that the whole result has."""
        axes = (slice(None) if plan.sweep else 0, 0 if plan.runs is None else slice(None))
        return Contents(
            plan.problem,
            {name: array[axes] for name, array in self.values.items()},
            plan.method,
            runs=plan.runs and len(self.chunk.runs),
            draws=chunk_draws(draws, self.chunk),
            sweep={"point": self.chunk.points} if plan.sweep else {},
            measures={name: array[axes] for name, array in self.measures.items()},
            measure_notes=plan.measure_notes,
            events=self.events if plan.problem.structure.events else [],
            history=self.history,
            state=self.state,
        )


def chunk_draws(draws: Draws, chunk: Chunk) -> Draws:
    return {name: drawn[chunk.place[1]] for name, drawn in draws.items()}


def missing(whole: Chunk, finished: Iterable[Chunk]) -> Iterator[Chunk]:
    """The parts of `whole` outside `finished`, which lie within it and do not overlap."""
    done: dict[int, list[range]] = {}
    for chunk in sorted(finished, key=lambda chunk: chunk.runs.start):
        for point in chunk.points:
            done.setdefault(point, []).append(chunk.runs)

    def gaps(point: int) -> list[range]:
        starts = [whole.runs.start, *(runs.stop for runs in done.get(point, ()))]
        stops = [*(runs.start for runs in done.get(point, ())), whole.runs.stop]
        return list(filter(None, map(range, starts, stops)))

    for shared, group in itertools.groupby(whole.points, gaps):
        points = list(group)
        yield from (Chunk(range(points[0], points[-1] + 1), runs) for runs in shared)


class ChunkQueue:
    """Hands out the work in order, in chunks of about _SECONDS that shrink near the end to keep all busy.

    An engine needs `least_runs` to be at full speed; `most_runs` and `most_points` bound memory.
    """

    def __init__(self, work: Iterable[Chunk], least_runs: int, most_runs: int, most_points: int) -> None:
        self._work = deque(work)
        self.left = self._all = sum(chunk.size for chunk in self._work)
        self._least_runs, self._most_runs, self._most_points = least_runs, most_runs, most_points
        self._runs_in_time = least_runs

    def learn(self, chunk: Chunk, seconds: float) -> None:
        pace = chunk.size * _SECONDS / max(seconds, 1e-9)
        self._runs_in_time = int(min(pace, max(self._runs_in_time, chunk.size * _FASTEST_GROWTH)))

    def take(self, workers: int) -> Chunk:
        least = min(self._least_runs, -(-self._all // workers))
        size = min(max(min(self._runs_in_time, self.left // (2 * workers)), least), self._most_runs)
        points, runs = self._work.popleft()
        count = min(max(1, size // len(runs)), self._most_points)
        taken = Chunk(points[:count], runs[:size])
        rest = Chunk(points[count:], runs), Chunk(points[:count], runs[size:])
        self._work.extendleft(chunk for chunk in rest if chunk.size)
        self.left -= taken.size
        return taken
