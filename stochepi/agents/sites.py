"""Who is in which compartment and where, and whose rates that has changed."""

from collections.abc import Iterable, Sequence
from random import Random
from typing import Protocol, Self

from stochepi.agents.prepared import Channels, PreparedProblem
from stochepi.errors import StochepiError
from stochepi.expressions.scalar import ScalarFunction
from stochepi.expressions.tree import parameter

# Each is a Python object of about a kilobyte.
MOST_AGENTS = 1_000_000


def check_size(people: float) -> None:
    if people > MOST_AGENTS:
        raise StochepiError(
            f"{people:,.0f} people are too many to be agents; the limit is {MOST_AGENTS:,}. "
            'Use a smaller population, or method="gillespie" or "tau-leap", which only count them.'
        )


class Member(Protocol):
    """What the layers beneath `Person` need of one."""

    _place: int  # the number of their node, or on a contact network their own
    _compartment: int  # -1 outside the population
    _latest: int  # the same, or the last that they were in
    _slot: int  # among the members of their compartment

    @property
    def state(self) -> str | None: ...
    def accepts(self, transition: str, source: Self | None) -> bool: ...
    def on_transition(self, transition: str | None, previous: str | None, source: Self | None) -> None: ...
    def remove(self) -> None: ...


class Sites:
    """A *site* is whatever has rates of its own: here a well-mixed node that reads only its own counts."""

    def __init__(self, prepared: PreparedProblem, values: list[list[float]], random: Random) -> None:
        self.prepared, self.values, self.random = prepared, values, random
        self.members: list[list[list[Member]]] = [[[] for _ in range(prepared.width)] for _ in values]
        # Over all nodes: the compartments, then the transitions' counts.
        self.totals = [sum(node[index] for node in values) for index in range(prepared.states)]
        self.count, self._people = len(values), 0
        # Nodes whose counts have changed since the rates were last brought up to date.
        self.changed: set[int] = set()
        # Whether every condition and rate must be looked at again, not just those of these nodes.
        self.stale = True

    def node(self, place: int) -> int:
        """The node whose values a person's place, or a site, reads."""
        return place

    def add(self, person: Member, place: int, compartment: int) -> None:
        check_size(self._people + 1)
        group = self.members[self.node(place)][compartment]
        person._place, person._compartment, person._slot = place, compartment, len(group)
        person._latest = compartment
        group.append(person)
        self._change_count(place, compartment, 1)

    def discard(self, person: Member) -> None:
        group = self.members[self.node(person._place)][person._compartment]
        last = group.pop()
        if last is not person:
            group[person._slot], last._slot = last, person._slot
        self._change_count(person._place, person._compartment, -1)
        person._compartment = -1

    def _change_count(self, place: int, compartment: int, change: int) -> None:
        node = self.node(place)
        self.values[node][compartment] += change
        self.totals[compartment] += change
        self._people += change
        self.changed.add(node)

    def count_transition(self, node: int, row: int) -> None:
        self.values[node][self.prepared.width + row] += 1
        self.totals[self.prepared.width + row] += 1
        self.changed.add(node)

    def set_parameter(self, name: str, value: float, nodes: Iterable[int]) -> None:
        for node in nodes:
            self.values[node][self.prepared.slots[parameter(name)]] = value
        self.stale = True

    def begin_window(self, now: float, end: float) -> None:
        """Prepare for every site's rates to be bounded afresh."""
        self.changed = set()

    def touched(self, now: float) -> Iterable[int]:
        """The sites whose rates have changed since this was last asked."""
        changed, self.changed = self.changed, set()
        return changed

    def channels(self, site: int) -> Channels:
        return self.prepared.pooled

    def evaluate(self, function: ScalarFunction, site: int, now: float) -> list[float]:
        return function(self.values[site], now, now)

    def bound(self, function: ScalarFunction, site: int, now: float, end: float) -> list[float]:
        """Evaluate a function of bounds for the window from `now` to `end`."""
        return function(self.values[site], now, end)

    def scale(self, now: float) -> float:
        return self.prepared.scale(self.values[0], now, now)[0]

    def choose(self, site: int, compartments: Sequence[int]) -> list[Member]:
        """A different person, at random, from each of the compartments."""
        groups = self.members[self.node(site)]
        if len(compartments) == 1:
            return [self.random.choice(groups[compartments[0]])]
        drawn = {i: self.random.sample(groups[i], compartments.count(i)) for i in dict.fromkeys(compartments)}
        return [drawn[i].pop() for i in compartments]

    def met(self, site: int, term: int, now: float) -> Member | None:
        """Someone in a contact term's compartment, chosen by what they add to the site's contact()."""
        group = self.members[site][self.prepared.terms.terms[term].compartment]
        return self.random.choice(group) if group else None

    def pick(self, weights: Sequence[float]) -> int | None:
        """An index chosen by weight, if any has some."""
        weights = [weight if weight > 0 else 0.0 for weight in weights]
        return self.random.choices(range(len(weights)), weights)[0] if any(weights) else None
