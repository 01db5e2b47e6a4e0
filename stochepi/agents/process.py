"""One run: transitions, events and the subclass's own actions, in order of time."""

from __future__ import annotations

import heapq
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from stochepi.agents.clock import Clock
from stochepi.agents.contacts import ContactCrowd
from stochepi.agents.coupled import CoupledCrowd
from stochepi.agents.crowd import MOST_AGENTS, Crowd, too_many
from stochepi.agents.events import Events
from stochepi.agents.program import Program
from stochepi.engines.contract import Control
from stochepi.expressions.tree import SIZE0, parameter
from stochepi.problem.initial import starting_state

if TYPE_CHECKING:
    from stochepi.agents.epidemic import Epidemic
    from stochepi.agents.person import Person

_CROWDS = {"individuals": ContactCrowd, "contact": CoupledCrowd, "commuting": CoupledCrowd}
_POLL = 512


class Order(NamedTuple):
    """What an engine asks of one run."""

    program: Program
    draws: Mapping[str, Any] = {}
    history: bool = False
    control: Control | None = None
    person_class: type[Person] | None = None


class Process:
    def __init__(self, model: Epidemic, order: Order) -> None:
        self.model, self.order, self.program = model, order, order.program
        program, problem = self.program, self.program.problem
        start = starting_state(problem, order.draws, whole=True) if order.draws else problem.counts
        self._amounts = start.amounts[0]
        if self._amounts.sum() > MOST_AGENTS:
            raise too_many(self._amounts.sum())
        values = np.zeros((problem.nodes, len(program.leaves)))
        for leaf, value in (problem.parameter_bindings(order.draws) | {SIZE0: start.sizes}).items():
            values[:, program.slots[leaf]] = value
        self.crowd = _CROWDS.get(program.structure.kind, Crowd)(program, values.tolist(), model.random)
        self.now = problem.start
        self.clock, self.events = Clock(self.crowd), Events(self)
        # Whether every condition and rate must be looked at again, not just those of people who have moved.
        self.stale = True
        # Person, compartment, transition, source and time.
        self.history: list[tuple[int, int, int, int, float]] | None = None
        self._cause = -1, -1
        self._actions: list[tuple[float, int, Callable[..., object], tuple[Any, ...]]] = []
        self._tickets = itertools.count()
        self._news: deque[tuple[Person, str | None, str | None, Person | None]] = deque()

    def populate(self) -> None:
        problem = self.program.problem
        if not isinstance(self.crowd, ContactCrowd):
            for (node, compartment), count in np.ndenumerate(self._amounts):
                for _ in range(int(count)):
                    self._create(node, compartment)
            return
        named = {
            place: compartment
            for compartment, people in enumerate(problem.initial.values())
            if isinstance(people, tuple)
            for place in problem.locate(people)
        }
        counts = self._amounts[0].astype(int)
        drawn = np.repeat(range(len(counts)), counts - np.bincount([*named.values()], minlength=len(counts)))
        unnamed = iter(self.model.rng.permutation(drawn).tolist())
        states = [named[place] if place in named else next(unnamed) for place in range(counts.sum())]
        if self.order.history:
            self.history = []
        for place, compartment in enumerate(states):
            self._create(place, compartment)
        if self.history is not None:
            self.history = [move for move in self.history if move[1] != counts.argmax()]

    def _create(self, place: int, compartment: int) -> Person:
        labels = getattr(self.program.network, "labels", [None])
        kind = self.order.person_class or self.model.person_class
        return kind(self.model, self.program.structure.compartments[compartment], labels[place])

    def put(self, person: Person, place: int, compartment: int) -> None:
        """Every change to a person comes through here. Compartment -1 is outside the population."""
        if person._compartment >= 0:
            self.crowd.discard(person)
        if compartment >= 0:
            self.crowd.add(person, place, compartment)
        if self.history is not None:
            self.history.append((place, compartment, *self._cause, self.now))

    def rearrange(
        self,
        leaving: Sequence[Person],
        entering: Sequence[int],
        places: Iterator[int],
        row: int = -1,
        source: Person | None = None,
    ) -> None:
        """Put the k-th of `leaving` in the k-th compartment. Newcomers, if there are any, go to `places`."""
        name = None if row < 0 else self.program.structure.transitions[row]
        self._cause = row, -1 if source is None else source._place
        for person, compartment in itertools.zip_longest(leaving, entering):
            if person is None:
                self._news.append((self._create(next(places), compartment), name, None, source))
                continue
            self._news.append((person, name, person.state, source))
            if compartment is None:
                person.remove()
            else:
                self.put(person, person._place, compartment)
        self._cause = -1, -1

    def announce(self) -> None:
        """Call the hooks of those who have moved, now that the whole move is done."""
        while self._news:
            person, *news = self._news.popleft()
            person.on_transition(*news)  # type: ignore[arg-type]

    def set_parameter(self, name: str, value: float, nodes: Iterable[int]) -> None:
        for node in nodes:
            self.crowd.set_value(node, self.program.slots[parameter(name)], value)
        self.stale = True

    def call_at(self, time: float, action: Callable[..., object], args: tuple[Any, ...]) -> None:
        heapq.heappush(self._actions, (time, next(self._tickets), action, args))

    def advance(self, until: float) -> None:
        """Do all that happens up to `until`, itself included. Pausing here draws no random number."""
        clock, model, control = self.clock, self.model, self.order.control
        for count in itertools.count():
            if control is not None and not count % _POLL and control.cancelled:
                model.running = False
            if model.running and (self.stale or self.crowd.changed):
                self._catch_up()
            action_time = self._actions[0][0] if self._actions else math.inf
            time = min(clock.candidate, clock.window_end, action_time)
            if time > until or not model.running:
                break
            self.now = time
            if time == clock.window_end:
                self.stale = True
            elif time == action_time:
                _, _, action, args = heapq.heappop(self._actions)
                action(*args)
            elif struck := clock.strike():
                self._transition(*struck)
        self.now = until

    def _catch_up(self) -> None:
        if self.events.declared:
            self.events.settle()
        if not self.model.running:
            return
        if self.stale:
            if self.program.timing:
                self.clock.retime()
            self.clock.begin_window(self.now)
        else:
            self.clock.refresh(self.now)
        self.stale = False

    def _transition(self, site: int, row: int) -> None:
        program, crowd = self.program, self.crowd
        if row >= len(program.plans):
            self._migrate(site, row)
            return
        plan, node = program.plans[row], crowd.home(site)
        people = crowd.choose(site, plan.leaving + plan.staying[:1])
        leaving, source = people[: len(plan.leaving)], people[-1] if plan.staying else None
        if plan.exposures:
            route = 0 if plan.shares is None else crowd.pick(plan.shares(crowd.inputs(site, self.now)))
            met = route is not None and route < len(plan.exposures)
            source = crowd.met(site, plan.exposures[route or 0], self.now) if met else None
        if all(person.accepts(program.structure.transitions[row], source) for person in leaving):
            crowd.count_transition(node, row)
            self.rearrange(leaving, plan.entering, itertools.repeat(node), row, source)
            self.announce()

    def _migrate(self, node: int, row: int) -> None:
        structure = self.program.structure
        (person,) = self.crowd.choose(node, [structure.migrants[row - len(self.program.plans)]])
        if person.accepts(structure.transitions[row], None):
            self.put(person, self.crowd.random.choices(*self.program.links[node])[0], person._compartment)
            person.on_transition(structure.transitions[row], person.state, None)
