"""Moving people: every change to a person, its history, and the hooks that hear of it."""

import itertools
from collections import deque
from collections.abc import Hashable, Iterator, Sequence
from random import Random
from typing import Protocol

import numpy as np

from stochepi.agents.sites import Member, Sites
from stochepi.expressions.tree import parameter
from stochepi.model.strata import Cell


class MesaModel(Protocol):
    """What the layers beneath `Epidemic` need of one."""

    running: bool
    random: Random
    rng: np.random.Generator

    def on_event(self, name: str, node: Hashable) -> None: ...
    def _new_person(self, state: str, node: Hashable) -> Member: ...


class Moves:
    def __init__(self, model: MesaModel, sites: Sites, now: float, history: bool) -> None:
        self.model, self.sites, self.now = model, sites, now
        self._names, self._labels = sites.prepared.names, sites.prepared.labels
        # The compartment of the person being made, whose class is told only its declared name.
        self._arriving: Cell | None = None
        # Person, compartment, transition, source and time.
        self.history: list[tuple[int, int, int, int, float]] | None = [] if history else None
        self._cause = -1, -1
        self._unannounced: deque[tuple[Member, str | None, str | None, Member | None]] = deque()

    def create(self, place: int, compartment: int) -> Member:
        self._arriving = self._names.cells[compartment]
        return self.model._new_person(self._arriving.name, self._labels[place])

    def admit(self, person: Member, place: int, state: str) -> None:
        """A new person. Labels that are neither named nor already decided are drawn by their sizes."""
        labels, self._arriving = dict(self._arriving.labels if self._arriving else {}), None
        name, named = self._names.select(state)
        for stratum in [
            x for x in self._names.strata if name in x.compartments and x.name not in {*labels, *named}
        ]:
            values, slots = self.sites.values[self.sites.node(place)], self.sites.prepared.slots
            shares = [values[slots[parameter(stratum.share(label))]] for label in stratum.labels]
            labels[stratum.name] = stratum.labels[self.sites.pick(shares) or 0]
        self.put(person, place, self._names.compartment(state, labels))

    def fill_network(self, compartments: Sequence[int], fullest: int | None) -> None:
        """A person for each place, but for those at -1. The history leaves out the `fullest` compartment."""
        for place, compartment in enumerate(compartments):
            if compartment >= 0:
                self.create(place, compartment)
            elif self.history is not None:
                self.history.append((place, -1, -1, -1, self.now))
        if self.history is not None:
            self.history = [move for move in self.history if move[1] != fullest]

    def put(self, person: Member, place: int, compartment: int) -> None:
        """Every change to a person comes through here. Compartment -1 is outside the population."""
        if person._compartment >= 0:
            self.sites.discard(person)
        if compartment >= 0:
            self.sites.add(person, place, compartment)
        if self.history is not None:
            self.history.append((place, compartment, *self._cause, self.now))

    def rearrange(
        self,
        leaving: Sequence[Member],
        entering: Sequence[int],
        places: Iterator[int],
        row: int = -1,
        source: Member | None = None,
    ) -> None:
        """Put the k-th of `leaving` in the k-th compartment. Newcomers, if there are any, go to `places`."""
        name = None if row < 0 else self._names.transitions[row]
        self._cause = row, -1 if source is None else source._place
        for person, compartment in itertools.zip_longest(leaving, entering):
            if person is None:
                self._unannounced.append((self.create(next(places), compartment), name, None, source))
                continue
            self._unannounced.append((person, name, person.state, source))
            if compartment is None:
                person.remove()
            else:
                self.put(person, person._place, compartment)
        self._cause = -1, -1

    def announce(self) -> None:
        """Call the hooks of those who have moved, now that the whole move is done."""
        while self._unannounced:
            person, transition, previous, source = self._unannounced.popleft()
            person.on_transition(transition, previous, source)
