"""Timing contenders side by side, and checking that they give the same answer."""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from experiments.benchmarks.contenders import Contender

T = TypeVar("T")
_SIGMAS = 4.5


@dataclass(frozen=True)
class Lap:
    seconds: float  # for one run
    answers: NDArray[Any]


@dataclass(frozen=True)
class Row:
    """`ratio` is the other's time over stochepi's, so above 1 is a win."""

    work: str
    other: str
    ours: float
    theirs: float
    agreement: str = ""
    is_peer: bool = True  # False where stochepi is held against itself

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours

    def __str__(self) -> str:
        times = " | ".join(duration(seconds) for seconds in (self.ours, self.theirs))
        return f"| {self.work} | {self.other} | {times} | {self.ratio:.3g}x | {self.agreement} |"


HEADER = "| Work | Against | stochepi | The other | Ratio | Answers |\n|---|---|--:|--:|--:|---|"


def duration(seconds: float) -> str:
    units = [("s", 1), ("ms", 1e3), ("µs", 1e6)]
    unit, factor = next(((unit, factor) for unit, factor in units if seconds * factor >= 1), ("ns", 1e9))
    return f"{seconds * factor:.3g} {unit}"


def timed(work: Callable[[], T]) -> tuple[float, T]:
    began = time.perf_counter()
    outcome = work()
    return time.perf_counter() - began, outcome


def laps(field: Mapping[str, tuple[Contender, int]], rounds: int = 3) -> dict[str, Lap]:
    """Each contender's best of a few rounds. They take turns, so that a slow spell hits them alike."""
    best: dict[str, Lap] = {}
    for contender, _ in field.values():
        contender(1)
    for _ in range(rounds):
        for name, (contender, runs) in field.items():
            seconds, answers = timed(lambda: contender(runs))  # noqa: B023
            if name not in best or seconds / runs < best[name].seconds:
                best[name] = Lap(seconds / runs, answers)
    return best


def agreement(ours: NDArray[Any], theirs: NDArray[Any]) -> str:
    """Whether the mean answers are within sampling error, taking the spread from the larger sample."""
    error = max(ours, theirs, key=len).std() * np.sqrt(1 / len(ours) + 1 / len(theirs))
    gap = theirs.mean() - ours.mean()
    return "agree" if abs(gap) <= _SIGMAS * error else f"differ by {gap / ours.mean():+.2%}"


def race(
    work: str, ours: tuple[Contender, int], peers: Mapping[str, tuple[Contender, int]], rounds: int = 3
) -> list[Row]:
    """A row for each peer. Where a name repeats before a comma, only that peer's best setting is kept."""
    results = laps({"stochepi": ours, **peers}, rounds)
    own = results.pop("stochepi")
    reference = own.answers if len(own.answers) >= 16 else ours[0](16)
    fastest: dict[str, Row] = {}
    for name, lap in sorted(results.items(), key=lambda entry: entry[1].seconds):
        row = Row(work, name, own.seconds, lap.seconds, agreement(reference, lap.answers))
        fastest.setdefault(name.partition(",")[0], row)
    return list(fastest.values())
