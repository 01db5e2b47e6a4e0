"""The declared events, acting on agents. They mean what they do in `engines/shared/events.py`."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from stochepi import limits
from stochepi.agents.contact_sites import ContactSites
from stochepi.agents.moves import Moves
from stochepi.agents.sites import check_size
from stochepi.expressions.tree import SIZE0, parameter
from stochepi.model.events import Move
from stochepi.problem import faults
from stochepi.problem.pooled_moves import pools
from stochepi.problem.recording import SEEDED
from stochepi.problem.state import EventFlag, State

# In place of a node. As an index it gives the last place, which is the whole population's.
_TOTAL = -1
_HOLDS, _SPENT, _NEW = map(int, (EventFlag.HOLDS, EventFlag.SPENT, EventFlag.NEW))


class Events:
    def __init__(self, moves: Moves, before: State | None) -> None:
        self.moves, self.sites, self.prepared = moves, moves.sites, moves.sites.prepared
        self.problem, self.declared = self.prepared.problem, self.prepared.structure.events
        self.log: list[tuple[int, int, float]] = []  # event, node, time
        self._size0 = sum(values[self.prepared.slots[SIZE0]] for values in self.sites.values)
        self._has_nodes = self.problem.labels is not None
        self.stopped = before is not None and bool(before.stopped[0])
        flags = np.full(self.problem.events_tested.shape, _NEW) if before is None else before.events[0]
        self._flags: list[list[int]] = flags.tolist()  # over (scope, event)
        self._rows_done = [0 if flag & _NEW else self._rows_due(k) for k, flag in enumerate(self._flags[0])]
        # For each event: how far its settings have asked counts to change, and how far they did.
        self.rounding = np.zeros((len(self.declared), 2))

    def flags(self) -> NDArray[np.int8]:
        """As a `State` holds them."""
        return (np.array(self._flags, np.int8) & ~_NEW) * self.problem.events_tested

    def settle(self) -> None:
        """Fire what has turned true, and what that in turn sets off."""
        for _ in range(limits.EVENT_CASCADE):
            due = self._turned_true()
            for index, node, row in due:
                self._fire(index, node, row)
            if not due or not self.moves.model.running:
                return
        raise faults.endless_events(self.problem, due[0][0], self.moves.now)

    def _rows_due(self, index: int) -> int:
        return self.problem.event_rows[index].due_by(self.moves.now)

    def _values(self, node: int) -> list[float]:
        values = self.sites.values[max(node, 0)].copy()
        if node == _TOTAL:
            values[: self.prepared.states] = self.sites.totals
            values[self.prepared.slots[SIZE0]] = self._size0
        return values

    def _turned_true(self) -> list[tuple[int, int, int]]:
        """Each firing's event, node and, if it has a table, row."""
        due, prepared, now = [], self.prepared, self.moves.now
        changed = range(len(self.sites.values)) if self.sites.stale else self.sites.changed
        for index, event in enumerate(self.declared):
            if event.table is not None:
                done, self._rows_done[index] = self._rows_done[index], self._rows_due(index)
                nodes = self.problem.event_rows[index].nodes
                due += [(index, int(nodes[row]), row) for row in range(done, self._rows_done[index])]
                continue
            by_node = event.by_node and self._has_nodes
            for node in sorted(prepared.event_nodes[index].intersection(changed)) if by_node else (_TOTAL,):
                flag = self._flags[node][index]
                holds = prepared.conditions[index](self._values(node), now, now)[0] != 0
                if holds and (event.fire_at_start if flag & _NEW else not flag):
                    due.append((index, node, 0))
                self._flags[node][index] = flag & _SPENT | holds * _HOLDS
        return due

    def _fire(self, index: int, node: int, row: int) -> None:
        prepared, event, now = self.prepared, self.declared[index], self.moves.now
        self.log.append((index, node, now))
        if event.once:
            self._flags[node][index] |= _SPENT
        columns = self.problem.event_rows[index].bindings(row)
        asked, made = 0.0, 0.0
        for place in sorted(prepared.event_nodes[index]) if node == _TOTAL else (node,):
            values = self._values(place)
            for leaf, value in columns.items():
                values[prepared.slots[leaf]] = value
            *settings, more_asked, more_made = prepared.settings[index](values, now, now)
            asked, made = asked + more_asked, made + more_made
            self._apply(index, place, iter(settings))
        self.rounding[index] += asked, made
        self.moves.announce()
        if event.stop:
            self.stopped, self.moves.model.running = True, False
        self.moves.model.on_event(event.name, None if node == _TOTAL else prepared.labels[node])

    def _apply(self, index: int, node: int, values: Iterator[float]) -> None:
        event, own = self.declared[index], self.sites.values[node]
        for name, value in zip(event.parameters, values, strict=False):
            self.sites.set_parameter(name, value, [node])
        if event.compartments:
            wanted = dict(zip(event.compartments, values, strict=False))
            self._resize(index, node, wanted, self.prepared.exchange_groups[index])
        amounts = list(values)
        for first, parts in pools(event.moves):
            if not 0 <= amounts[first] <= (1 if event.moves[first].by_chance else limits.COUNT):
                raise faults.invalid_move(self.problem, index, amounts[first], self.moves.now, node, own)
            moves, shares = event.moves[parts.start : parts.stop], amounts[parts.start : parts.stop]
            for move, count in zip(moves, self._draw(amounts[first], moves, shares, own), strict=True):
                ends = (move.source, -count), (move.target, count)
                wanted = {end: own[end] + change for end, change in ends if end is not None}
                self._resize(index, node, wanted, [tuple(wanted)])

    def _draw(self, amount: float, parts: Sequence[Move], shares: list[float], own: list[float]) -> list[int]:
        """How many people each part of a move takes."""
        rng = self.moves.model.rng
        present = [int(own[move.source]) for move in parts if move.source is not None]
        if parts[0].by_chance:
            return [int(rng.binomial(present[0], amount))]
        count = math.floor(amount) + (self.sites.random.random() < amount % 1)
        count = min(count, sum(present)) if present else count
        if len(parts) == 1:
            return [count]
        if present:
            return list(rng.multivariate_hypergeometric(present, count).tolist())
        return list(rng.multinomial(count * any(shares), np.divide(shares, sum(shares) or 1)).tolist())

    def _resize(
        self, index: int, node: int, wanted: dict[int, float], exchanging: list[tuple[int, ...]]
    ) -> None:
        """Those taken from a compartment fill the ones that grow in its groups. The rest leave or arrive."""
        moves, sites = self.moves, self.sites
        groups = sites.members[node]
        after = [wanted.get(compartment, len(group)) for compartment, group in enumerate(groups)]
        room = len(sites.occupants) if isinstance(sites, ContactSites) else math.inf
        if not all(0 <= count <= limits.COUNT for count in after) or sum(after) > room:
            raise faults.invalid_setting(self.problem, index, moves.now, node, after)
        check_size(sum(after))
        changes = [(i, int(after[i]) - len(groups[i])) for i in wanted]
        if self.prepared.structure.tracks_seeding:
            brought = sum(change for i, change in changes if i in self.prepared.structure.cases)
            sites.values[node][self.prepared.slots[parameter(SEEDED)]] += max(brought, 0)
        leaving = [one for i, change in changes for one in sites.random.sample(groups[i], max(-change, 0))]
        entering = [i for i, change in changes for _ in range(change)]
        sites.random.shuffle(leaving)
        sites.random.shuffle(entering)
        for group in map(set, exchanging):
            own = [one for one in leaving if one._compartment in group]
            filled = [k for k, i in enumerate(entering) if i in group][: len(own)]
            paired, taken = dict.fromkeys(own[: len(filled)]), set(filled)
            moves.rearrange(list(paired), [entering[k] for k in filled], iter(()))
            leaving = [one for one in leaving if one not in paired]
            entering = [i for k, i in enumerate(entering) if k not in taken]
        places: Iterator[int] = itertools.repeat(node)
        if isinstance(sites, ContactSites) and entering:
            vacant = [place for place, person in enumerate(sites.occupants) if person is None]
            if len(entering) > len(vacant):
                raise faults.invalid_setting(self.problem, index, moves.now, node, after)
            places = iter(sites.random.sample(vacant, len(entering)))
        moves.rearrange(leaving, [], places)
        moves.rearrange([], entering, places)
