"""Showing, on standard error, that long work is going on."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import NamedTuple

from stochepi.cli.options import ComputeOptions

# Short work shows nothing, and so never loads the library that draws the bar.
DELAY_SECONDS = 1.5
# A log file gets a line now and then in place of a bar.
LOG_SECONDS = 10.0


class Computing(NamedTuple):
    workers: int | None
    executor: object
    progress: Callable[[int, int], None]


class _Progress:
    def __init__(self, title: str) -> None:
        self.title, self.began = title, time.monotonic()
        self.done, self.total = 0, 0
        self.ended = threading.Event()

    def update(self, done: int, total: int) -> None:
        self.done, self.total = done, total

    def activity(self) -> str:
        from stochepi.compiler.native.linker import is_busy

        return "Compiling, for the first use only" if is_busy.is_set() else self.title

    def log(self) -> None:
        while not self.ended.wait(LOG_SECONDS):
            count = f"{self.done:,} of {self.total:,}, " if self.total else ""
            seconds = time.monotonic() - self.began
            print(f"{self.activity()}: {count}{seconds:.0f} s", file=sys.stderr, flush=True)

    def draw(self) -> None:
        if self.ended.wait(DELAY_SECONDS):
            return
        from rich import console, progress

        columns = progress.TextColumn("{task.description}"), progress.BarColumn()
        counts = progress.MofNCompleteColumn(), progress.TimeElapsedColumn(), progress.TimeRemainingColumn()
        screen = console.Console(stderr=True, markup=False, highlight=False, emoji=False)
        bar = progress.Progress(*columns, *counts, console=screen, transient=True, redirect_stdout=False)
        with bar:
            task = bar.add_task("", total=None)
            while not self.ended.wait(0.1):
                bar.update(task, description=self.activity(), completed=self.done, total=self.total or None)


@contextlib.contextmanager
def working(title: str, options: ComputeOptions) -> Iterator[Computing]:
    meter = _Progress(title)
    with contextlib.ExitStack() as stack:
        executor = None
        if options.scheduler is not None:
            from stochepi.ensemble.worker_pools import connect

            executor = stack.enter_context(connect(options.scheduler))
        if not options.quiet:
            thread = threading.Thread(target=meter.draw if sys.stderr.isatty() else meter.log, daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(meter.ended.set)
        yield Computing(options.workers, executor, meter.update)
