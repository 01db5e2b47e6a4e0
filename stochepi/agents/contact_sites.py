"""People on a contact network, each with rates of their own."""

from collections.abc import Iterable, Sequence
from random import Random

from stochepi.agents.prepared import Channels, PreparedProblem
from stochepi.agents.sites import Member, Sites
from stochepi.errors import StochepiError
from stochepi.expressions.scalar import ScalarFunction


class ContactSites(Sites):
    """There is one node, of totals. Site 0 has the pooled transitions, and site k + 1 is the k-th person."""

    def __init__(self, prepared: PreparedProblem, values: list[list[float]], random: Random) -> None:
        super().__init__(prepared, values, random)
        people = len(prepared.labels)
        self.count = people + 1
        self.occupants: list[Member | None] = [None] * people
        self._columns = {compartment: column for column, compartment in enumerate(prepared.contacts)}
        self._pressure = [[0.0] * len(prepared.contacts) for _ in range(people + 1)]
        # Whole numbers beside the sums, so that rounding leaves no pressure once the last source has gone.
        self._sources = [[0] * len(prepared.contacts) for _ in range(people + 1)]
        self._touched: set[int] = set()
        self._totals_read: list[float] | None = None

    def node(self, place: int) -> int:
        return 0

    def add(self, person: Member, place: int, compartment: int) -> None:
        if self.occupants[place] is not None:
            raise StochepiError(
                f"Someone already stands at {self.prepared.labels[place]!r}. On a contact network a "
                "new person can only take the place of one who has left."
            )
        super().add(person, place, compartment)
        self.occupants[place] = person

    def discard(self, person: Member) -> None:
        super().discard(person)
        self.occupants[person._place] = None

    def _change_count(self, place: int, compartment: int, change: int) -> None:
        super()._change_count(place, compartment, change)
        self._touched.add(place + 1)
        column = self._columns.get(compartment)
        if column is not None:
            for other, weight in zip(*self.prepared.exposed[place], strict=True):
                pressure, sources = self._pressure[other + 1], self._sources[other + 1]
                sources[column] += change
                pressure[column] = max(pressure[column] + change * weight, 0.0) if sources[column] else 0.0
                if self.channels(other + 1).rows:
                    self._touched.add(other + 1)

    def begin_window(self, now: float, end: float) -> None:
        self.touched(now)

    def touched(self, now: float) -> Iterable[int]:
        touched, self._touched, self.changed = self._touched, set(), set()
        before = self._totals_read
        self._totals_read = self.evaluate(self.prepared.totals_in_hazards, 0, now)
        return (0, *touched) if before == self._totals_read else range(self.count)

    def channels(self, site: int) -> Channels:
        if not site:
            return self.prepared.pooled
        person = self.occupants[site - 1]
        return self.prepared.personal[-1 if person is None else person._compartment]

    def evaluate(self, function: ScalarFunction, site: int, now: float) -> list[float]:
        return function(self.values[0], now, now, self._pressure[site])

    def bound(self, function: ScalarFunction, site: int, now: float, end: float) -> list[float]:
        return function(self.values[0], now, end, self._pressure[site])

    def choose(self, site: int, compartments: Sequence[int]) -> list[Member]:
        person = self.occupants[site - 1] if site else None
        return super().choose(site, compartments) if person is None else [person] * len(compartments)

    def met(self, site: int, term: int, now: float) -> Member | None:
        places, weights = self.prepared.links[site - 1]
        people = [self.occupants[place] for place in places]
        inside = [person is not None and person._compartment == term for person in people]
        chosen = self.pick([weight * counts for weight, counts in zip(weights, inside, strict=True)])
        return None if chosen is None else people[chosen]
