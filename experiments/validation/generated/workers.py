"""Checking models in processes that end themselves when a check takes too long."""

import faulthandler
import multiprocessing
import os
import re
import signal
import tempfile
import time
from collections import deque
from collections.abc import Iterator, Sequence
from itertools import groupby, pairwise
from multiprocessing.connection import Connection, wait
from pathlib import Path
from typing import NamedTuple

from experiments.validation.generated.cases import Case
from experiments.validation.generated.checks import ANSWERS, run_check
from experiments.validation.generated.draft import FAMILY
from experiments.validation.generated.sampling import Outcome
from experiments.validation.generated.trial import Trial

# A process that waits for ever uses no CPU, so the clock has a limit too, of this many times the CPU's.
CLOCK_LIMIT = 30


class Report(NamedTuple):
    number: int
    outcomes: list[Outcome]
    seconds: dict[str, float]  # of CPU, by check


def _serve(pipe: Connection, checks: Sequence[str], limit: float, trace: str) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    faulthandler.register(signal.SIGPROF, os.open(trace, os.O_WRONLY | os.O_TRUNC), chain=True)
    while case := pipe.recv():
        trial = Trial(case)
        for name in checks:
            # These signals end the process even inside compiled code.
            signal.setitimer(signal.ITIMER_PROF, limit)
            signal.setitimer(signal.ITIMER_REAL, max(CLOCK_LIMIT * limit, 60))
            began = time.process_time()
            pipe.send((run_check(name, trial), time.process_time() - began))


def _last_call(trace: Path) -> str:
    """The function of stochepi that a check had called when its time ran out, and the line that called it."""
    frames = re.findall(r'File "(.*)", line (\d+) in (\S+)', trace.read_text())
    for (_, _, called), (file, line, _) in pairwise(frames):
        if Path(file).parent == Path(__file__).parent:
            return f", in {called} from {Path(file).name}:{line}"
    return ""


class _Worker:
    """Takes a structure's models in turn, so that each structure is compiled once."""

    def __init__(self, checks: Sequence[str], limit: float, trace: Path) -> None:
        self.checks, self.limit, self.trace = checks, limit, trace
        trace.touch()
        self.cases: deque[Case] = deque()
        self._spawn()

    def _spawn(self) -> None:
        context = multiprocessing.get_context("spawn")
        self.pipe, far_end = context.Pipe()
        self.process = context.Process(
            target=_serve, args=(far_end, self.checks, self.limit, str(self.trace))
        )
        self.process.start()
        far_end.close()

    def begin(self) -> None:
        case = self.cases.popleft()
        self.report = Report(case.number, [], {})
        self.pipe.send(case)

    def receive(self) -> Report | None:
        """The report, once the model is done."""
        report = self.report
        check = self.checks[len(report.seconds)]
        try:
            outcomes, report.seconds[check] = self.pipe.recv()
        except (EOFError, ConnectionError):
            self.process.join()
            code = self.process.exitcode
            timed_out = code in (-signal.SIGPROF, -signal.SIGALRM)
            fate = (
                f"no answer in {self.limit:g} s of CPU" if timed_out else f"the process died with code {code}"
            )
            report.outcomes.append(Outcome(ANSWERS, None, f"{check}: {fate}{_last_call(self.trace)}"))
            report.seconds[check] = self.limit if timed_out else 0
            self.close()
            self._spawn()
            return report
        report.outcomes.extend(outcomes)
        if len(report.seconds) < len(self.checks):
            return None
        if all(outcome.check != ANSWERS for outcome in report.outcomes):
            report.outcomes.append(Outcome(ANSWERS))
        return report

    def close(self) -> None:
        self.process.kill()
        self.process.join()
        self.pipe.close()


def check_all(cases: Sequence[Case], checks: Sequence[str], workers: int, limit: float) -> Iterator[Report]:
    """A report for each case, as it is done."""
    families = deque(deque(group) for _, group in groupby(cases, lambda case: case.number // FAMILY))
    traces = tempfile.TemporaryDirectory()
    busy = [_Worker(checks, limit, Path(traces.name, str(k))) for k in range(min(workers, len(families)))]
    try:
        for worker in busy:
            worker.cases = families.popleft()
            worker.begin()
        while busy:
            ready = wait([worker.pipe for worker in busy])
            for worker in [worker for worker in busy if worker.pipe in ready]:
                if (report := worker.receive()) is None:
                    continue
                if worker.cases or families:
                    worker.cases = worker.cases or families.popleft()
                    worker.begin()
                else:
                    worker.close()
                    busy.remove(worker)
                yield report
    finally:
        for worker in busy:
            worker.close()
        traces.cleanup()
