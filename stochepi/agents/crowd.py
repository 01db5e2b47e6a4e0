"""Who is in which compartment and where, and whose rates that has changed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from random import Random
from typing import TYPE_CHECKING

from stochepi.agents.program import Channels, Program
from stochepi.errors import StochepiError

if TYPE_CHECKING:
    from stochepi.agents.person import Person

# Each is a Python object of about a kilobyte.
MOST_AGENTS = 1_000_000


def too_many(people: float) -> StochepiError:
    return StochepiError(
        f"{people:,.0f} people are too many to be agents; the limit is {MOST_AGENTS:,}. "
        'Use a smaller population, or method="gillespie" or "tau-leap", which only count them.'
    )


class Crowd:
    """Well-mixed nodes whose rates read only their own counts.

    A *site* is whatever has rates of its own, here a node. A person's *place* is the number of their node.
    """

    def __init__(self, program: Program, values: list[list[float]], random: Random) -> None:
        self.program, self.values, self.random = program, values, random
        self.members: list[list[list[Person]]] = [[[] for _ in range(program.width)] for _ in values]
        # Over all nodes: the compartments, then the transitions' counts.
        self.counts = [0.0] * (program.width + len(program.structure.transitions))
        self.size = 0
        self.sites = len(values)
        # Nodes whose counts have changed since the rates were last brought up to date.
        self.changed: set[int] = set()

    def node(self, place: int) -> int:
        return place

    def add(self, person: Person, place: int, compartment: int) -> None:
        if self.size >= MOST_AGENTS:
            raise too_many(self.size + 1)
        group = self.members[self.node(place)][compartment]
        person._place, person._compartment, person._slot = place, compartment, len(group)
        group.append(person)
        self._count(place, compartment, 1)

    def discard(self, person: Person) -> None:
        group = self.members[self.node(person._place)][person._compartment]
        last = group.pop()
        if last is not person:
            group[person._slot], last._slot = last, person._slot
        self._count(person._place, person._compartment, -1)
        person._compartment = -1

    def _count(self, place: int, compartment: int, change: int) -> None:
        node = self.node(place)
        self.values[node][compartment] += change
        self.counts[compartment] += change
        self.size += change
        self.changed.add(node)

    def count_transition(self, node: int, row: int) -> None:
        self.values[node][self.program.width + row] += 1
        self.counts[self.program.width + row] += 1
        self.changed.add(node)

    def set_value(self, node: int, slot: int, value: float) -> None:
        self.values[node][slot] = value

    def begin_window(self, now: float, end: float) -> None:
        """Prepare for every site's rates to be bounded afresh."""
        self.changed = set()

    def touched(self, now: float) -> Iterable[int]:
        """The sites whose rates have changed since this was last asked."""
        changed, self.changed = self.changed, set()
        return changed

    def home(self, site: int) -> int:
        """The node whose values a site reads."""
        return site

    def channels(self, site: int) -> Channels:
        return self.program.pooled

    def inputs(self, site: int, now: float) -> list[float]:
        return [*self.values[site], now, now]

    def window_inputs(self, site: int, now: float, end: float) -> list[float]:
        inputs = self.inputs(site, now)
        inputs[len(self.program.leaves) + 1] = end
        return inputs

    def scale(self, now: float) -> float:
        return self.program.scale([*self.values[0], now, now, *[0.0] * len(self.program.contacts)])[0]

    def choose(self, site: int, compartments: Sequence[int]) -> list[Person]:
        """A different person, at random, from each of the compartments."""
        groups = self.members[self.home(site)]
        if len(compartments) == 1:
            return [self.random.choice(groups[compartments[0]])]
        drawn = {i: self.random.sample(groups[i], compartments.count(i)) for i in dict.fromkeys(compartments)}
        return [drawn[i].pop() for i in compartments]

    def met(self, site: int, term: int, now: float) -> Person | None:
        """Someone in a contact term, here a compartment, chosen by what they add to the site's contact()."""
        group = self.members[site][term]
        return self.random.choice(group) if group else None

    def pick(self, weights: Sequence[float]) -> int | None:
        """An index chosen by weight, if any has some."""
        weights = [weight if weight > 0 else 0.0 for weight in weights]
        return self.random.choices(range(len(weights)), weights)[0] if any(weights) else None
