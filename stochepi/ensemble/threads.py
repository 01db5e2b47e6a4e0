"""Kept worker threads. A kernel cannot see a signal, so the calling thread only waits and watches."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from stochepi.engines.contract import Control

MOST_THREADS = max(64, os.cpu_count() or 1)
_idle: list[SimpleQueue[ThreadJob]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # A child has none of its parent's threads.


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadJob:
    """Calls `function(*arguments, control)` on another thread, then puts itself in `finished`."""

    def __init__(self, finished: SimpleQueue[Any], function: Callable[..., Any], *arguments: Any) -> None:
        self._finished, self._function, self._arguments = finished, function, arguments
        self._control = Control()
        self._result: Any = None
        self._error: BaseException | None = None
        try:
            inbox = _idle.pop()
        except IndexError:
            inbox = SimpleQueue()
            threading.Thread(target=_serve, args=(inbox,), name="stochepi", daemon=True).start()
        inbox.put(self)

    @property
    def runs_done(self) -> int:
        return self._control.runs_done

    def cancel(self) -> None:
        self._control.cancel()

    def result(self) -> Any:
        if self._error is not None:
            raise self._error
        return self._result

    def _run(self, inbox: SimpleQueue[ThreadJob]) -> None:
        try:
            self._result = self._function(*self._arguments, self._control)
        except BaseException as error:
            self._error = error
        # Let go first, so that the output is freed as soon as the caller drops it.
        del self._function, self._arguments
        _idle.append(inbox)
        self._finished.put(self)


def _serve(inbox: SimpleQueue[ThreadJob]) -> None:
    while True:
        inbox.get()._run(inbox)
