"""One run: its start, then transitions, events and a subclass's own actions in order of time, and its end."""

import heapq
import itertools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from stochepi.agents.contact_sites import ContactSites
from stochepi.agents.coupled_sites import CoupledSites
from stochepi.agents.direct import DirectMethod
from stochepi.agents.events import Events
from stochepi.agents.moves import MesaModel, Moves
from stochepi.agents.prepared import PreparedProblem
from stochepi.agents.sites import Member, Sites, check_size
from stochepi.engines.contract import Segment
from stochepi.expressions.tree import SIZE0, parameter, previous, state
from stochepi.problem.state import State

_SITES = {"individuals": ContactSites, "contact": CoupledSites, "commuting": CoupledSites}
# Steps between looks at whether the run is cancelled.
_POLL = 512


class RunSetup(NamedTuple):
    """What is asked of one run. The segment's draws and state are that run's alone."""

    prepared: PreparedProblem
    segment: Segment
    history: bool = False
    person_class: Callable[[MesaModel, str, Hashable], Member] | None = None


class Process:
    def __init__(self, model: MesaModel, setup: RunSetup) -> None:
        self.model, self.prepared, self.segment = model, setup.prepared, setup.segment
        problem, segment = self.prepared.problem, self.segment
        self._start = segment.first_counts(problem)
        check_size(self._start.amounts.sum())
        kind = _SITES.get(problem.structure.kind, Sites)
        self.sites = kind(self.prepared, self._starting_values(), model.random)
        self.moves = Moves(model, self.sites, segment.start, setup.history)
        self._direct, self.events = (
            DirectMethod(self.sites, segment.start),
            Events(self.moves, segment.before),
        )
        self.records: list[list[list[float]]] = []  # over (time, node, column)
        self._actions: list[tuple[float, int, Callable[[], object]]] = []
        self._asked = itertools.count()

    def _starting_values(self) -> list[list[float]]:
        """The compartments are empty until `populate`."""
        prepared, problem, before = self.prepared, self.prepared.problem, self.segment.before
        given = problem.parameter_bindings(self.segment.draws) | {SIZE0: self._start.sizes}
        if before is not None:
            for name in before.parameters.keys() & problem.structure.settable:
                given[parameter(name)] = before.parameters[name]
            for name, count in problem.structure.resolution.counts.items():
                given[count] = before.counts.get(name, 0.0)
            given |= {previous(index): given[state(index)] for index in prepared.marked}
        values = np.zeros((problem.nodes, len(prepared.slots)))
        for leaf, value in given.items():
            values[:, prepared.slots[leaf]] = value
        return list(values.tolist())

    def populate(self) -> None:
        counts, before = self._start.amounts[0].astype(int), self.segment.before
        if isinstance(self.sites, ContactSites):
            known = None if before is None else before.people
            compartments = self._place_at_random() if known is None else known[0].tolist()
            self.moves.fill_network(
                compartments, None if self.prepared.names.strata else int(counts.argmax())
            )
            return
        for (node, compartment), count in np.ndenumerate(counts):
            for _ in range(count):
                self.moves.create(node, compartment)

    def _place_at_random(self) -> list[int]:
        """Each person's compartment on a contact network. Those named in `initial` have theirs."""
        if self._start.placement is not None:
            drawn = self._start.placement.draw(1, lambda _, count: self.model.rng.random((1, count)))
            return list(drawn[0].tolist())
        placed, counts = self.prepared.problem.named_people(), self._start.amounts[0, 0].astype(int)
        counts -= np.bincount(placed[placed >= 0], minlength=len(counts))
        placed[placed < 0] = self.model.rng.permutation(np.repeat(range(len(counts)), counts))
        return list(placed.tolist())

    def state(self) -> State:
        """Where the run stands. Waits are exponential, so the one under way need not be kept."""
        structure, slots = self.prepared.structure, self.prepared.slots
        values, width = np.array([self.sites.values]), self.prepared.width
        counts = {name: values[..., index] for index, name in enumerate(structure.compartments)}
        counts |= {structure.transitions[row]: values[..., width + row] for row in structure.counted}
        people = None
        if isinstance(self.sites, ContactSites):
            people = np.array([[-1 if p is None else p._compartment for p in self.sites.occupants]], np.int16)
        return State(
            time=self.moves.now,
            advances=self.segment.number + 1,
            counts=counts,
            sizes=values[..., slots[SIZE0]],
            first_cases=self._start.amounts[..., structure.cases].sum(axis=-1),
            parameters={name: values[..., slots[parameter(name)]] for name in structure.settable},
            events=self.events.flags()[None],
            stopped=np.array([self.events.stopped]),
            people=people,
        )

    def call_at(self, time: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._actions, (time, next(self._asked), action))

    def record_next(self) -> None:
        """Run to the next output time, and record there."""
        prepared, sites, time = self.prepared, self.sites, float(self.segment.times[len(self.records)])
        self._advance(time)
        self.records.append([sites.evaluate(prepared.observed, k, time) for k in range(len(sites.values))])
        for index in prepared.marked:
            for values in sites.values:
                values[prepared.slots[previous(index)]] = values[index]

    def _advance(self, until: float) -> None:
        """Do all that happens up to `until`, itself included. Pausing here draws no random number."""
        direct, model, sites, moves = self._direct, self.model, self.sites, self.moves
        for count in itertools.count():
            if not count % _POLL and self.segment.control.cancelled:
                model.running = False
            if model.running and (sites.stale or sites.changed):
                if self.events.declared:
                    self.events.settle()
                if model.running:
                    direct.update(moves.now)
            action_time = self._actions[0][0] if self._actions else math.inf
            time = min(direct.candidate, direct.window_end, action_time)
            if time > until or not model.running:
                break
            moves.now = time
            if time == direct.window_end:
                sites.stale = True
            elif time == action_time:
                heapq.heappop(self._actions)[2]()
            elif chosen := direct.try_candidate():
                self._transition(*chosen)
        moves.now = until

    def _transition(self, site: int, row: int) -> None:
        prepared, sites, now = self.prepared, self.sites, self.moves.now
        if row >= len(prepared.structure.resolution.rates):
            self._migrate(site, row)
            return
        effect, node = prepared.effect(row), sites.node(site)
        people = sites.choose(site, effect.leaving + effect.staying[:1])
        leaving, source = people[: len(effect.leaving)], people[-1] if effect.staying else None
        if effect.exposures:
            route = 0 if effect.shares is None else sites.pick(sites.evaluate(effect.shares, site, now))
            met = route is not None and route < len(effect.exposures)
            source = self._met(site, effect.exposures[route or 0]) if met else None
        if all(person.accepts(prepared.names.transitions[row], source) for person in leaving):
            sites.count_transition(node, row)
            self.moves.rearrange(leaving, effect.entering, itertools.repeat(node), row, source)
            self.moves.announce()

    def _met(self, site: int, term: int) -> Member | None:
        prepared, sites, now = self.prepared, self.sites, self.moves.now
        if term not in prepared.terms.parts:
            return sites.met(site, term, now)
        part = sites.pick(sites.evaluate(prepared.parts(term), site, now))
        return None if part is None else sites.met(site, prepared.terms.parts[term][part][0], now)

    def _migrate(self, node: int, row: int) -> None:
        prepared, name = self.prepared, self.prepared.names.transitions[row]
        (person,) = self.sites.choose(node, list(prepared.structure.sources[row]))
        if person.accepts(name, None):
            self.moves.put(person, self.sites.random.choices(*prepared.links[node])[0], person._compartment)
            person.on_transition(name, person.state, None)
