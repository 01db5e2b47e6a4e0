"""The declared events, acting on agents."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from stochepi import limits
from stochepi.agents.contacts import ContactCrowd
from stochepi.agents.crowd import MOST_AGENTS, too_many
from stochepi.expressions.tree import SIZE0, parameter
from stochepi.problem import faults
from stochepi.problem.recording import SEEDED

if TYPE_CHECKING:
    from stochepi.agents.process import Process

_TOTAL = -1


class Events:
    def __init__(self, process: Process) -> None:
        self.process, self.crowd, self.program = process, process.crowd, process.program
        self.declared = self.program.structure.events
        self.log: list[tuple[int, int, float]] = []  # event, node, time
        self._places = [set(row.nonzero()[0].tolist()) for row in self.program.problem.event_places()]
        self._size0 = sum(values[self.program.slots[SIZE0]] for values in self.crowd.values)
        self._has_nodes = self.program.problem.labels is not None
        self._padding = [0.0] * len(self.program.contacts)
        # By event and node: whether the condition held when last tested.
        self._held: dict[tuple[int, int], bool] = {}
        self._spent: set[tuple[int, int]] = set()
        self._rows_done = [0] * len(self.declared)
        # For each event: how far its settings have asked counts to change, and how far they did.
        self.rounding = np.zeros((len(self.declared), 2))

    def settle(self) -> None:
        """Fire what has turned true, and what that in turn sets off."""
        for _ in range(limits.EVENT_CASCADE):
            due = self._turned_true()
            for index, node, row in due:
                self._fire(index, node, row)
            if not due or not self.process.model.running:
                return
        raise faults.endless_events(self.program.problem, due[0][0], self.process.now)

    def _inputs(self, node: int) -> list[float]:
        now = self.process.now
        inputs = [*self.crowd.values[max(node, 0)], now, now, *self._padding]
        if node == _TOTAL:
            inputs[: len(self.crowd.counts)] = self.crowd.counts
            inputs[self.program.slots[SIZE0]] = self._size0
        return inputs

    def _turned_true(self) -> list[tuple[int, int, int]]:
        """Each firing's event, node and, if it has a table, row."""
        due = []
        changed = range(len(self.crowd.values)) if self.process.stale else self.crowd.changed
        for index, event in enumerate(self.declared):
            if event.table is not None:
                rows, done = self.program.problem.event_rows[index], self._rows_done[index]
                self._rows_done[index] = end = int(rows.times.searchsorted(self.process.now, side="right"))
                due += [(index, int(rows.nodes[row]), row) for row in range(done, end)]
                continue
            by_node = event.by_node and self._has_nodes
            for node in sorted(self._places[index].intersection(changed)) if by_node else (_TOTAL,):
                key, holds = (index, node), self.program.conditions[index](self._inputs(node))[0] != 0
                if holds and not self._held.get(key, not event.fire_at_start) and key not in self._spent:
                    due.append((*key, 0))
                self._held[key] = holds
        return due

    def _fire(self, index: int, node: int, row: int) -> None:
        process, event = self.process, self.declared[index]
        self.log.append((index, node, process.now))
        if event.once:
            self._spent.add((index, node))
        columns = self.program.problem.event_rows[index].values[row].tolist() if event.columns else []
        asked, made = 0.0, 0.0
        for place in sorted(self._places[index]) if node == _TOTAL else (node,):
            inputs = self._inputs(place)
            for name, value in zip(event.columns.values(), columns, strict=True):
                inputs[self.program.slots[parameter(name)]] = value
            *values, more_asked, more_made = self.program.settings[index](inputs)
            asked, made = asked + more_asked, made + more_made
            self._apply(index, place, iter(values))
        self.rounding[index] += asked, made
        process.announce()
        if event.stop:
            process.model.running = False
        process.model.on_event(event.name, None if node == _TOTAL else self.program.network.labels[node])

    def _apply(self, index: int, node: int, values: Iterator[float]) -> None:
        event, own = self.declared[index], self.crowd.values[node]
        for name, value in zip(event.parameters, values, strict=False):
            self.process.set_parameter(name, value, [node])
        if event.compartments:
            self._resize(index, node, dict(zip(event.compartments, values, strict=False)))
        for move, amount in zip(event.moves, values, strict=True):
            if not 0 <= amount <= (1 if move.by_chance else limits.COUNT):
                raise faults.invalid_move(self.program.problem, index, amount, self.process.now, node, own)
            present = math.inf if move.source is None else own[move.source]
            if move.by_chance:
                count = float(self.process.model.rng.binomial(int(present), amount))
            else:
                count = min(math.floor(amount) + (self.crowd.random.random() < amount % 1), present)
            ends = (move.source, -count), (move.target, count)
            self._resize(index, node, {end: own[end] + change for end, change in ends if end is not None})

    def _resize(self, index: int, node: int, wanted: dict[int, float]) -> None:
        """Those taken from one compartment fill the ones that grow. The rest leave, or arrive."""
        process, crowd = self.process, self.crowd
        groups = crowd.members[node]
        after = [wanted.get(compartment, len(group)) for compartment, group in enumerate(groups)]
        room = len(crowd.occupants) if isinstance(crowd, ContactCrowd) else math.inf
        if not all(0 <= count <= limits.COUNT for count in after) or sum(after) > room:
            raise faults.invalid_setting(self.program.problem, index, process.now, node, after)
        if sum(after) > MOST_AGENTS:
            raise too_many(sum(after))
        changes = [(i, int(after[i]) - len(groups[i])) for i in wanted]
        if self.program.structure.tracks_seeding:
            brought = sum(change for i, change in changes if i in self.program.structure.cases)
            crowd.values[node][self.program.slots[parameter(SEEDED)]] += max(brought, 0)
        leaving = [one for i, change in changes for one in crowd.random.sample(groups[i], max(-change, 0))]
        entering = [i for i, change in changes for _ in range(change)]
        crowd.random.shuffle(leaving)
        crowd.random.shuffle(entering)
        places: Iterator[int] = itertools.repeat(node)
        if isinstance(crowd, ContactCrowd) and len(entering) > len(leaving):
            vacant = [place for place, person in enumerate(crowd.occupants) if person is None]
            places = iter(crowd.random.sample(vacant, len(entering) - len(leaving)))
        process.rearrange(leaving, entering, places)
