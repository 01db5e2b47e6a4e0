"""Work on other threads. A kernel cannot see a signal, so the calling thread only waits and watches."""

from __future__ import annotations

import os
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from queue import Empty, SimpleQueue
from typing import Generic, Self, TypeVar

from stochepi.engines.contract import Control
from stochepi.errors import StochepiError

T = TypeVar("T")
Progress = Callable[[int, int], object]
_MOST_THREADS = max(64, os.cpu_count() or 1)
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 0.5
# The inbox of each thread that is waiting for work. Threads are kept, since starting one is slow.
_idle: list[SimpleQueue[Callable[[], None]]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # A child has none of its parent's threads.


def thread_count(workers: int | None, holds_gil: bool = False) -> int:
    """By default one for each available core, unless they could not work at once."""
    if workers or holds_gil:
        return min(workers or 1, _MOST_THREADS)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Task(ABC, Generic[T]):
    """Work under way. When it ends, it puts itself in its monitor's `finished`."""

    control: Control

    def cancel(self) -> None:
        self.control.cancel()

    @abstractmethod
    def result(self) -> T: ...


class ThreadTask(Task[T]):
    def __init__(self, monitor: Monitor[T], work: Callable[[Control], T]) -> None:
        self._finished, self._work, self.control = monitor.finished, work, Control()
        try:
            self._inbox = _idle.pop()
        except IndexError:
            self._inbox = SimpleQueue()
            threading.Thread(target=_serve, args=(self._inbox,), name="stochepi", daemon=True).start()
        self._inbox.put(self._run)

    def result(self) -> T:
        outcome = self._outcome
        del self._outcome, self._work  # The thread may still hold this task, which must not hold the output.
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def _run(self) -> None:
        try:
            self._outcome: T | BaseException = self._work(self.control)
        except BaseException as error:
            self._outcome = error
        _idle.append(self._inbox)
        self._finished.put(self)


def _serve(inbox: SimpleQueue[Callable[[], None]]) -> None:
    while True:
        inbox.get()()


class Monitor(Generic[T]):
    """Waits for tasks and reports their progress. A fault or Ctrl-C inside the block stops them all."""

    def __init__(self, progress: Progress | None, done: int, total: int) -> None:
        self.finished: SimpleQueue[Task[T]] = SimpleQueue()
        self.tasks: dict[Task[T], int] = {}  # in the order of their runs, with the number of runs in each
        self._progress, self._done, self._total = progress, done, total

    def __enter__(self) -> Self:
        self._report()
        return self

    def __exit__(self, *_: object) -> None:
        for task in self.tasks:
            task.cancel()

    def poll(self) -> list[T]:
        """The result of the next task to end, if one does so soon."""
        try:
            task = self.finished.get(timeout=_POLL_SECONDS)
        except Empty:
            self._report()
            return []
        try:
            result = task.result()
        except StochepiError as fault:
            raise self._earliest(task, fault) from fault.__cause__
        self._done += self.tasks.pop(task)
        self._report()
        return [result]

    def _report(self) -> None:
        if self._progress is not None:
            under_way = sum(min(task.control.runs_done, runs) for task, runs in self.tasks.items())
            self._progress(self._done + under_way, self._total)

    def _earliest(self, failed: Task[T], fault: StochepiError) -> StochepiError:
        """Give the tasks before `failed` a moment to fail too, so that the first to fail is not a race."""
        order, deadline = list(self.tasks), time.monotonic() + _GRACE_SECONDS
        waiting = order[: order.index(failed)]
        while waiting:
            try:
                task = self.finished.get(timeout=max(0, deadline - time.monotonic()))
            except Empty:
                break
            if task in waiting:
                try:
                    task.result()
                    waiting.remove(task)
                except StochepiError as earlier:
                    fault, waiting = earlier, waiting[: waiting.index(task)]
        return fault
