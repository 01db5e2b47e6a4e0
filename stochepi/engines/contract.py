"""The engine contract: start a set of runs, advance them, give and take their state, and reorder them.

    runs = engine.start(range(1000), seed, draws)
    batch = runs.advance(times)     # what is recorded at those times; the runs then stand at the last
    runs.reorder(order)             # as a particle filter resamples
    other.set_state(runs.state())

`Runs` does all of that alike for every engine. An engine supplies one method, `Engine.advance`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from stochepi.arrays import FloatArray, IntArray, NumberArray, Records
from stochepi.errors import StochepiError
from stochepi.problem import Problem
from stochepi.problem.initial import Start, starting_state
from stochepi.problem.problem import Draws
from stochepi.problem.state import State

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
    """What consecutive runs record. Logs are ordered by run and then time, and use the runs' numbers."""

    runs: range
    values: dict[str, NumberArray]  # each over (run, time), then any nodes, then its strata
    events: Records = field(default_factory=lambda: np.empty(0, EVENT_LOG))
    history: Records | None = None
    state: State | None = None  # at the last time, if it was wanted

    @classmethod
    def allocate(cls, problem: Problem, runs: range, outputs: int) -> Batch:
        """Room for the runs: integers for compartments and transitions, floats for outputs."""
        structure = problem.structure
        types = {name: np.int64 if structure.is_count(name) else float for name in structure.recorded}
        return cls(
            runs, {x: np.empty((len(runs), outputs, *problem.value_shape(x)), types[x]) for x in types}
        )

    def part(self, runs: range) -> Batch:
        """Some of the runs, sharing this batch's memory."""
        rows = slice(runs.start - self.runs.start, runs.stop - self.runs.start)
        return Batch(runs, {name: values[rows] for name, values in self.values.items()})

    def gather(self, parts: Sequence[Batch]) -> None:
        """Take the logs and states of `parts`, which are in order."""
        self.events = np.concatenate([part.events for part in parts])
        histories = [part.history for part in parts if part.history is not None]
        self.history = np.concatenate(histories) if histories else None
        states = [part.state for part in parts if part.state is not None]
        self.state = State.join(states) if states else None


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


@dataclass(frozen=True)
class Segment:
    """The stretch of time that an engine is asked to take some runs through."""

    seed: int
    draws: Draws  # for each run, its own value of some free parameters
    before: State | None  # None at the problem's start
    start: float
    times: FloatArray
    keeps_state: bool
    control: Control

    @property
    def number(self) -> int:
        """With the seed and a run's number, this alone decides the run's random numbers."""
        return 0 if self.before is None else self.before.advances

    def first_counts(self, problem: Problem) -> Start:
        if self.before is not None:
            return Start.of(self.before, problem.structure.compartments)
        return starting_state(problem, self.draws, whole=True) if self.draws else problem.whole_start


class Engine(ABC):
    """Made from a problem, which it refuses at once if it cannot do it. It can be pickled."""

    problem: Problem
    # A model with [noise] is refused for any engine that does not say so.
    takes_noise: ClassVar[bool] = False

    def start(self, runs: range, seed: int, draws: Draws) -> Runs:
        """These runs, at the problem's start. Run k depends only on its draws, the seed and k."""
        return Runs(self, runs, seed, draws)

    @abstractmethod
    def advance(self, segment: Segment, batch: Batch) -> None:
        """Fill `batch` from `segment.before`, or from the problem's start. Several threads may do so at once.

        That means every recorded name, outputs included; the log of events; and the state, if it is kept.
        Measures add events of their own, so an engine that cannot fire events must refuse them when it is
        made. After an event stops a run, its state holds. If cancelled, return early.
        """


class Runs:
    """A set of runs of one engine. Advancing them in several stages has the same law as in one."""

    def __init__(self, engine: Engine, numbers: range, seed: int, draws: Draws) -> None:
        self.engine, self.numbers, self.seed, self.draws = engine, numbers, seed, draws
        self.time, self._has_begun = engine.problem.start, False
        self._state = carried = engine.problem.carried
        if carried is not None:
            # Any number of runs may branch from a single one.
            self._state = carried.take(np.arange(numbers.start, numbers.stop) % len(carried))

    def advance(
        self,
        times: FloatArray,
        control: Control | None = None,
        *,
        into: Batch | None = None,
        keep_state: bool = True,
    ) -> Batch:
        """Record at each of `times`, and stand at the last. Without `keep_state` the runs end there."""
        problem = self.engine.problem
        if not self.time <= times[0] <= times[-1] <= problem.times[-1]:
            raise ValueError(f"The runs can advance from {self.time:g} to {problem.times[-1]:g} only.")
        before = self.state() if self._has_begun else self._state
        batch = into or Batch.allocate(problem, self.numbers, len(times))
        segment = Segment(self.seed, self.draws, before, self.time, times, keep_state, control or Control())
        self.engine.advance(segment, batch)
        if batch.state is not None:
            batch.state = batch.state.following(before)
        self.time, self._state, self._has_begun = float(times[-1]), batch.state, True
        return batch

    def state(self) -> State:
        """The whole state of every run. Later calls leave it as it is."""
        if self._state is None and not self._has_begun:
            self.advance(np.array([self.time]))
        if self._state is None:
            raise StochepiError("These runs have not kept their state, so they cannot be carried on.")
        return self._state

    def set_state(self, state: State) -> None:
        """Put the runs where those of any engine for this problem stood."""
        if len(state) != len(self.numbers):
            raise ValueError(f"The state is of {len(state)} runs, not {len(self.numbers)}.")
        self.time, self._state = state.time, state

    def reorder(self, order: IntArray) -> None:
        """Make run k a copy of run `order[k]`, draws included. Copies of one run then go their own ways."""
        self.set_state(self.state().take(order))
        self.draws = {name: drawn[order] for name, drawn in self.draws.items()}
