"""Where a set of runs stands at one time. Every method gives and takes it in this one form."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from stochepi.arrays import BoolArray, FloatArray, IntArray


class EventFlag(IntEnum):
    """Bits that say where an event stands."""

    HOLDS = 1  # its condition was true when last tested, so it must turn false before it fires again
    SPENT = 2  # it fires once only, and has
    NEW = 4  # the runs have not met it yet, so it begins as at a start


@dataclass(frozen=True, eq=False)
class State:
    """All that decides the runs' future, apart from the problem and its draws. Arrays lead with the run.

    An event's *scope* is a node or, after a metapopulation's last node, the whole population. Other
    populations have one node and one scope. The state is that at an output time, after the events of that
    time: so incidence counts from it, and a table's rows up to it are done.
    """

    time: float
    # How many times the runs have been advanced. It enters the seed, so that no random number is used twice.
    advances: int
    # Over (run, node): every compartment, and the running count of each transition that has been counted.
    counts: Mapping[str, FloatArray]
    sizes: FloatArray  # (run, node): N0
    # Over (run, node), for the final size: the cases that the running counts leave out, such as the first.
    first_cases: FloatArray
    parameters: Mapping[str, FloatArray]  # (run, node): those that events may have set
    events: NDArray[np.int8]  # (run, scope, event): EventFlag bits, 0 where the event is not tested
    stopped: BoolArray  # (run,): an event has ended the run, and its state holds for good
    # On a contact network, over (run, person): the index of each one's compartment, or -1 if they have left.
    people: NDArray[np.int16] | None = None

    def __len__(self) -> int:
        return len(self.stopped)

    def arrays(self) -> Iterator[tuple[tuple[str, ...], NDArray[np.generic]]]:
        """Each array, under its field's name and any name within that."""
        for field in ("counts", "parameters"):
            yield from (((field, name), array) for name, array in getattr(self, field).items())
        for field in ("sizes", "first_cases", "events", "stopped", "people"):
            if getattr(self, field) is not None:
                yield (field,), getattr(self, field)

    @classmethod
    def from_arrays(
        cls, time: float, advances: int, arrays: Mapping[tuple[str, ...], NDArray[np.generic]]
    ) -> State:
        """The reverse of `arrays`."""
        fields = {key[0]: array for key, array in arrays.items() if len(key) == 1}
        counts, parameters = (
            {key[1]: np.asarray(array, float) for key, array in arrays.items() if key[0] == field}
            for field in ("counts", "parameters")
        )
        sizes, first_cases = (np.asarray(fields[name], float) for name in ("sizes", "first_cases"))
        events, stopped = np.asarray(fields["events"], np.int8), np.asarray(fields["stopped"], bool)
        people = np.asarray(fields["people"], np.int16) if "people" in fields else None
        return cls(time, advances, counts, sizes, first_cases, parameters, events, stopped, people)

    def take(self, runs: IntArray | slice) -> State:
        """The state of these runs, in this order. A run may be taken many times."""
        return State.from_arrays(self.time, self.advances, {key: array[runs] for key, array in self.arrays()})

    @classmethod
    def join(cls, parts: Sequence[State]) -> State:
        """The runs of `parts`, one after another. They are of one problem, at one time."""
        if len(parts) == 1:
            return parts[0]
        arrays = [dict(part.arrays()) for part in parts]
        joined = {key: np.concatenate([part[key] for part in arrays]) for key in arrays[0]}
        return cls.from_arrays(parts[0].time, parts[0].advances, joined)

    def following(self, before: State | None) -> State:
        """This state, for runs that were carried on from `before`."""
        if before is None:
            return self
        # A count that began midway serves for incidence, but is not the running count.
        counts = {name: count for name, count in self.counts.items() if name in before.counts}
        return replace(self, counts=counts, first_cases=before.first_cases)

    def with_events(self, order: Sequence[int]) -> State:
        """For a model whose k-th event is this one's `order[k]`, or is new if that is -1."""
        new = np.full((*self.events.shape[:2], 1), EventFlag.NEW, np.int8)
        return replace(self, events=np.concatenate([self.events, new], axis=2)[..., list(order)])
