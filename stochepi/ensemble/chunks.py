"""Cutting a study into chunks. Their sizes follow the clock, since no number depends on them."""

from __future__ import annotations

import itertools
from collections import deque
from collections.abc import Iterable, Iterator

from stochepi.storage.store import Chunk

# A chunk should be long enough to hide the cost of sending or saving it, and short enough to be worth losing.
SECONDS = 1.0
_FASTEST_GROWTH = 8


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


class Cutter:
    """Hands out the work in order, in chunks of about SECONDS that shrink near the end to keep all busy.

    `grain` is the fewest runs that an engine does at full speed; `most_runs` and `most_points` bound memory.
    """

    def __init__(self, work: Iterable[Chunk], grain: int, most_runs: int, most_points: int) -> None:
        self._work = deque(work)
        self.left = self._all = sum(chunk.size for chunk in self._work)
        self._grain, self._most_runs, self._most_points = grain, most_runs, most_points
        self._timely = grain

    def learn(self, chunk: Chunk, seconds: float) -> None:
        pace = chunk.size * SECONDS / max(seconds, 1e-9)
        self._timely = int(min(pace, max(self._timely, chunk.size * _FASTEST_GROWTH)))

    def take(self, workers: int) -> Chunk:
        least = min(self._grain, -(-self._all // workers))
        size = min(max(min(self._timely, self.left // (2 * workers)), least), self._most_runs)
        points, runs = self._work.popleft()
        count = min(max(1, size // len(runs)), self._most_points)
        taken = Chunk(points[:count], runs[:size])
        rest = Chunk(points[count:], runs), Chunk(points[:count], runs[size:])
        self._work.extendleft(chunk for chunk in rest if chunk.size)
        self.left -= taken.size
        return taken
