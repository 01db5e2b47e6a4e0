"""Kept worker threads. A kernel cannot see a signal, so the calling thread only waits and watches."""

import os
import threading
from collections.abc import Callable
from queue import SimpleQueue
from typing import Any

from stochepi.engines.interface import Control

# How often, in seconds, the waiting thread reports progress and looks for a signal.
POLL = 0.1

_idle: list[SimpleQueue["Work"]] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_idle.clear)  # A child has none of its parent's threads.


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Work:
    """Calls `function(*arguments, control)` on another thread, then puts itself in `finished`."""

    def __init__(self, finished: SimpleQueue["Work"], function: Callable[..., Any], *arguments: Any) -> None:
        self.finished, self.function, self.arguments = finished, function, arguments
        self.control = Control()
        self.result: Any = None
        self.error: BaseException | None = None
        try:
            inbox = _idle.pop()
        except IndexError:
            inbox = SimpleQueue()
            threading.Thread(target=_serve, args=(inbox,), name="stochepi", daemon=True).start()
        inbox.put(self)


def _serve(inbox: SimpleQueue[Work]) -> None:
    while True:
        work = inbox.get()
        try:
            work.result = work.function(*work.arguments, work.control)
        except BaseException as error:
            work.error = error
        _idle.append(inbox)
        work.finished.put(work)
        del work  # Or an idle thread would keep the last output alive.
