"""What every stochastic engine offers, and what it hands back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from stochepi.problem import Problem

# `node` is -1 for an event on the total.
EVENT_LOG = np.dtype([("run", np.int64), ("event", np.int64), ("node", np.int64), ("time", np.float64)])
# One move of one person on a contact network. `state` is the compartment entered, or -1 on leaving the
# population. `transition` is -1 for a placement at the start or by an event; at the start only those outside
# the fullest compartment are listed. `source` is the person who passed the infection on, or -1.
HISTORY = np.dtype(
    [
        *(("run", np.int64), ("person", np.int64), ("state", np.int64)),
        *(("transition", np.int64), ("source", np.int64), ("time", np.float64)),
    ]
)


@dataclass
class Batch:
    """Consecutive runs. Logs are ordered by run and then time, and number runs as the ensemble does."""

    runs: range
    values: dict[str, NDArray[Any]]  # each over (run, time) or (run, time, node)
    events: NDArray[np.void] = field(default_factory=lambda: np.empty(0, EVENT_LOG))
    history: NDArray[np.void] | None = None

    @classmethod
    def allocate(cls, problem: Problem, runs: range) -> Batch:
        """Room for the runs: integers for compartments and transitions, floats for outputs."""
        shape = (len(runs), len(problem.times), *([] if problem.labels is None else [problem.nodes]))
        outputs = problem.model.outputs
        names = problem.structure.recorded
        return cls(runs, {name: np.empty(shape, float if name in outputs else np.int64) for name in names})

    def part(self, runs: range) -> Batch:
        """Some of the runs, sharing this batch's memory."""
        rows = slice(runs.start - self.runs.start, runs.stop - self.runs.start)
        return Batch(runs, {name: values[rows] for name, values in self.values.items()})

    def gather_logs(self, parts: Sequence[Batch]) -> None:
        """Take the logs of `parts`, which are in order."""
        self.events = np.concatenate([part.events for part in parts])
        histories = [part.history for part in parts if part.history is not None]
        self.history = np.concatenate(histories) if histories else None


class Control:
    """How one thread watches and stops the work of another."""

    def __init__(self) -> None:
        self.flags = np.zeros(2, np.int64)

    def cancel(self) -> None:
        self.flags[0] = 1

    @property
    def cancelled(self) -> bool:
        return bool(self.flags[0])

    def count_run(self) -> None:
        self.flags[1] += 1

    @property
    def runs_done(self) -> int:
        return int(self.flags[1])


class Engine(Protocol):
    """Made from a problem, which it refuses at once if it cannot do it. It can be pickled."""

    problem: Problem

    def run(
        self, batch: Batch, seed: int, draws: Mapping[str, NDArray[np.float64]], control: Control
    ) -> None:
        """Fill `batch`; several threads may do so at once. If cancelled, return early.

        `draws` gives free parameters a value for each run of the batch. Run k depends only on the problem,
        its own draws, the seed and k. After an event stops a run, its state holds to the last output time.
        """
