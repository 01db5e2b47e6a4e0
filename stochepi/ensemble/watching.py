"""Waiting for jobs: reporting progress, and stopping them all on a fault or on Ctrl-C."""

from __future__ import annotations

import time
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Any, Protocol, Self

from stochepi.errors import StochepiError

Progress = Callable[[int, int], object]
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 0.5


class Job(Protocol):
    @property
    def runs_done(self) -> int: ...
    def cancel(self) -> None: ...
    def result(self) -> Any: ...


class Watch:
    """Jobs under way, in the order of their runs. Each puts itself in `finished` when it ends."""

    def __init__(self, progress: Progress | None, done: int, total: int) -> None:
        self.finished: SimpleQueue[Job] = SimpleQueue()
        self.jobs: dict[Job, int] = {}  # with the number of runs in each
        self._progress, self._done, self._total = progress, done, total

    def __enter__(self) -> Self:
        self._report()
        return self

    def __exit__(self, *_: object) -> None:
        for job in self.jobs:
            job.cancel()

    def poll(self) -> list[Any]:
        """The result of the next job to end, if one does so soon."""
        try:
            job = self.finished.get(timeout=_POLL_SECONDS)
        except Empty:
            self._report()
            return []
        try:
            result = job.result()
        except StochepiError as fault:
            raise self._earliest(job, fault) from fault.__cause__
        self._done += self.jobs.pop(job)
        self._report()
        return [result]

    def _report(self) -> None:
        if self._progress is not None:
            under_way = sum(min(job.runs_done, runs) for job, runs in self.jobs.items())
            self._progress(self._done + under_way, self._total)

    def _earliest(self, failed: Job, fault: StochepiError) -> StochepiError:
        """Give the jobs before `failed` a moment to fail too, so that the first to fail is not a race."""
        order, deadline = list(self.jobs), time.monotonic() + _GRACE_SECONDS
        waiting = order[: order.index(failed)]
        while waiting:
            try:
                job = self.finished.get(timeout=max(0, deadline - time.monotonic()))
            except Empty:
                break
            if job in waiting:
                try:
                    job.result()
                    waiting.remove(job)
                except StochepiError as earlier:
                    fault, waiting = earlier, waiting[: waiting.index(job)]
        return fault
