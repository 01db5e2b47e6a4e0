"""Showing, on standard error, that long work is going on."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from stochepi.cli.inputs import given
from stochepi.cli.options import Machine

# Short work shows nothing, and so never loads the library that draws the bar.
DELAY_SECONDS = 1.5
# A log file gets a line now and then in place of a bar.
LOG_SECONDS = 10.0


class _Meter:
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
            print(
                f"{self.activity()}: {count}{time.monotonic() - self.began:.0f} s",
                file=sys.stderr,
                flush=True,
            )

    def draw(self) -> None:
        if self.ended.wait(DELAY_SECONDS):
            return
        from rich import console, progress

        columns = (
            progress.TextColumn("{task.description}"),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
        )
        clocks = (progress.TimeElapsedColumn(), progress.TimeRemainingColumn())
        screen = console.Console(stderr=True, markup=False, highlight=False, emoji=False)
        with progress.Progress(
            *columns, *clocks, console=screen, transient=True, redirect_stdout=False
        ) as bar:
            task = bar.add_task("", total=None)
            while not self.ended.wait(0.1):
                bar.update(task, description=self.activity(), completed=self.done, total=self.total or None)


@contextlib.contextmanager
def working(title: str, machine: Machine) -> Iterator[dict[str, Any]]:
    """The keywords workers, executor and progress, for the work done inside."""
    meter = _Meter(title)
    with contextlib.ExitStack() as stack:
        executor = None
        if machine.scheduler is not None:
            from stochepi.ensemble.scheduler import connect

            executor = stack.enter_context(connect(machine.scheduler))
        if not machine.quiet:
            thread = threading.Thread(target=meter.draw if sys.stderr.isatty() else meter.log, daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(meter.ended.set)
        yield given(workers=machine.workers, executor=executor, progress=meter.update)
