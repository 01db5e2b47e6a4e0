"""People on a contact network, each with rates of their own."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from random import Random
from typing import TYPE_CHECKING

from stochepi.agents.crowd import Crowd
from stochepi.agents.program import Channels, Program
from stochepi.errors import StochepiError

if TYPE_CHECKING:
    from stochepi.agents.person import Person


class ContactCrowd(Crowd):
    """There is one node, of totals. Site 0 has the pooled transitions, and site k + 1 is the k-th person."""

    def __init__(self, program: Program, values: list[list[float]], random: Random) -> None:
        super().__init__(program, values, random)
        people = len(program.network)
        self.sites = people + 1
        self.occupants: list[Person | None] = [None] * people
        self._columns = {compartment: column for column, compartment in enumerate(program.contacts)}
        self._pressure = [[0.0] * len(program.contacts) for _ in range(people + 1)]
        # Whole numbers beside the sums, so that rounding leaves no pressure once the last source has gone.
        self._sources = [[0] * len(program.contacts) for _ in range(people + 1)]
        self._touched: set[int] = set()
        self._totals: Sequence[float] = ()

    def node(self, place: int) -> int:
        return 0

    def home(self, site: int) -> int:
        return 0

    def add(self, person: Person, place: int, compartment: int) -> None:
        if self.occupants[place] is not None:
            raise StochepiError(
                f"Someone already stands at {self.program.network.labels[place]!r}. On a contact network a "
                "new person can only take the place of one who has left."
            )
        super().add(person, place, compartment)
        self.occupants[place] = person

    def discard(self, person: Person) -> None:
        super().discard(person)
        self.occupants[person._place] = None

    def _count(self, place: int, compartment: int, change: int) -> None:
        super()._count(place, compartment, change)
        self._touched.add(place + 1)
        column = self._columns.get(compartment)
        if column is not None:
            for other, weight in zip(*self.program.exposed[place], strict=True):
                pressure, sources = self._pressure[other + 1], self._sources[other + 1]
                sources[column] += change
                pressure[column] = max(pressure[column] + change * weight, 0.0) if sources[column] else 0.0
                if self.channels(other + 1).rows:
                    self._touched.add(other + 1)

    def begin_window(self, now: float, end: float) -> None:
        self.touched(now)

    def touched(self, now: float) -> Iterable[int]:
        touched, self._touched, self.changed = self._touched, set(), set()
        before, self._totals = self._totals, self.program.totals_in_hazards(self.inputs(0, now))
        return (0, *touched) if before == self._totals else range(self.sites)

    def channels(self, site: int) -> Channels:
        if not site:
            return self.program.pooled
        person = self.occupants[site - 1]
        return self.program.personal[-1 if person is None else person._compartment]

    def inputs(self, site: int, now: float) -> list[float]:
        return [*self.values[0], now, now, *self._pressure[site]]

    def choose(self, site: int, compartments: Sequence[int]) -> list[Person]:
        person = self.occupants[site - 1] if site else None
        return super().choose(site, compartments) if person is None else [person] * len(compartments)

    def met(self, site: int, term: int, now: float) -> Person | None:
        places, weights = self.program.links[site - 1]
        people = [self.occupants[place] for place in places]
        inside = [person is not None and person._compartment == term for person in people]
        chosen = self.pick([weight * counts for weight, counts in zip(weights, inside, strict=True)])
        return None if chosen is None else people[chosen]
