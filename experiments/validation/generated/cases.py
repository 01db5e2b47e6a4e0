"""Model number k of a seed: its parts, its population and the output that is asked of it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import tomli_w
from numpy.typing import NDArray

import stochepi as se
from experiments.validation.generated import interventions, parts
from experiments.validation.generated.draft import FAMILY, Dice, Draft, Keywords

Array = NDArray[np.float64]

# Each part, and the share of structures that have it. A part may read what those above it have written.
PARTS: dict[Callable[[Draft], None], float] = {
    parts.sir: 1,
    parts.latency: 0.4,
    parts.carriers: 0.12,
    parts.deaths: 0.3,
    interventions.quarantine: 0.2,
    parts.hospital: 0.2,
    parts.triage: 0.2,
    interventions.vaccination_by_rate: 0.15,
    interventions.vaccination_by_doses: 0.3,
    interventions.clinic: 0.12,
    interventions.staying_home: 0.08,
    interventions.campaign: 0.2,
    interventions.trigger: 0.25,
    interventions.distancing: 0.2,
    parts.seasons: 0.15,
    parts.vectors: 0.1,
    parts.reservoir: 0.1,
    parts.counter: 0.05,
    parts.imports: 0.25,
    parts.second_strain: 0.15,
    parts.waning: 0.25,
    parts.births: 0.15,
    parts.transmission: 1,
    parts.reporting: 0.4,
}
COUPLINGS = ("contact", "commuting", "migration")
NOT_PEOPLE = {parts.vectors, parts.reservoir, parts.counter}
SLOW_TO_SOLVE = {parts.seasons, interventions.vaccination_by_doses, interventions.distancing}
THINNING = 4


@dataclass(frozen=True)
class Case:
    """`size`, `cases` and `calm` give the same model in another setting, for a check that needs one."""

    seed: int
    number: int
    released_words: bool = False  # only what version 0.1.0 understands
    size: int | None = None
    cases: int | None = None  # of each strain, in every node
    least_seeded: float = 0
    calm: bool = False
    has_strata: bool = False  # see `Stratified`

    def enlarged(self, size: int) -> Self:
        """With the same shares at any size, and with enough first cases for the ODE to be the runs' limit."""
        return replace(self, size=size, least_seeded=0.01)

    def calmed(self, cases: int) -> "Case":
        """So large that the first cases never meet, and with nothing else going on."""
        return replace(self, size=10**9, cases=cases, calm=True)

    @property
    def form(self) -> Dice:
        return Dice(f"{self.seed} structure {self.number // FAMILY}")

    @property
    def numbers(self) -> Dice:
        return Dice(f"{self.seed} model {self.number}")

    @cached_property
    def parts(self) -> list[Callable[[Draft], None]]:
        return [part for part, share in PARTS.items() if self.form.chance(f"has {part.__name__}", share)]

    @property
    def gets_slow_checks(self) -> bool:
        """Those that solve the ODE for years, or again. Where it is slow, one model in THINNING does."""
        is_slow = self.draft.coupling or SLOW_TO_SOLVE.intersection(self.parts)
        return not is_slow or self.number % THINNING == 0

    @cached_property
    def draft(self) -> Draft:
        new_words = self.has_strata or (self.form.chance("new words", 0.5) and not self.released_words)
        # Strata are checked more often on nodes, with people for every label, and for a shorter time.
        nodes, fewest, longest = (0.6, 1e4, 150) if self.has_strata else (0.18, 1e2, 730)
        # Without `hosts`, a node's size would count mosquitoes and water.
        on_nodes = self.form.chance("nodes", nodes) and (new_words or not NOT_PEOPLE.intersection(self.parts))
        own_size = round(self.numbers.log_uniform("size", fewest, 1e7))
        draft = Draft(
            self.form,
            self.numbers,
            size=self.size or own_size,
            own_size=own_size,
            until=min(
                self.numbers.choice("until", [30, 60, 100, 100, 100, 150, 200, 200, 365, 730]), longest
            ),
            coupling=self.form.choice("coupling", COUPLINGS) if on_nodes else None,
            new_words=new_words,
            calm=self.calm,
            least_seeded=self.least_seeded,
            has_strata=self.has_strata,
        )
        draft.seeded.append("E" if parts.latency in self.parts else "I")
        for part in self.parts:
            part(draft)
        return draft

    @cached_property
    def sizes(self) -> Array:
        """Of the nodes."""
        nodes = self.form.choice("count of nodes", [2, 3, 4]) if self.draft.coupling else 1
        weights = np.array([self.numbers.log_uniform(f"node {node}", 1, 5) for node in range(nodes)])
        sizes: Array = np.round(self.draft.size * weights / weights.sum())
        return sizes

    @cached_property
    def start(self) -> dict[str, Array]:
        """Each compartment's count in each node."""
        draft, sizes = self.draft, self.sizes
        counts = {name: np.round(share * sizes) for name, share in draft.shares.items()}
        for name in draft.seeded:
            if self.cases or self.least_seeded:
                counts[name] += self.cases or np.round(self.least_seeded * sizes)
            else:
                most = min(max(3, 0.02 * sizes[0]), 2000, 0.1 * sizes[0] + 1)
                counts[name][0] = round(self.numbers.log_uniform(f"first {name}", 1, most))
        counts["S"] = sizes - sum(counts[name] for name in draft.people)
        return counts

    @cached_property
    def declaration(self) -> Keywords:
        draft = self.draft
        initial: dict[str, object] = {name: int(count[0]) for name, count in self.start.items()}
        declared: Keywords = {"until": draft.until, "infected": draft.infected}
        if draft.new_words or not draft.not_people:
            initial["S"] = "rest"
            declared["population"] = draft.size
        if draft.new_words:
            declared |= {"hosts": draft.living, "immune": "R"}
        order = sorted(initial, key=lambda name: self.form.uniform(f"place of {name}"))
        return declared | {
            "parameters": draft.parameters,
            "initial": {name: initial[name] for name in order},
            "transitions": {name: str(flow) for name, flow in draft.flows.items()},
            "outputs": draft.outputs,
            "events": draft.events,
        }

    @cached_property
    def network(self) -> Keywords | None:
        """The arguments of `Metapopulation.from_matrix`."""
        draft, sizes = self.draft, self.sizes
        if not draft.coupling:
            return None
        nodes = range(len(sizes))
        links = np.array(
            [[self.numbers.log_uniform(f"link {i} {j}", 1e-3, 0.1) for j in nodes] for i in nodes]
        )
        np.fill_diagonal(links, draft.coupling == "contact")
        scale = {"contact": 1, "commuting": 2 * sizes[:, None], "migration": 0.2}[draft.coupling]
        staying = [*draft.dead, *draft.not_people] if draft.coupling == "migration" else []
        matrix = (links * scale).round(6).tolist()
        return {"matrix": matrix, "sizes": sizes.tolist(), "coupling": draft.coupling, "immobile": staying}

    @cached_property
    def initial(self) -> dict[str, dict[int, int]]:
        """On nodes, the keyword of that name."""
        return {name: dict(enumerate(map(int, count))) for name, count in self.start.items() if name != "S"}

    @cached_property
    def model(self) -> se.Model:
        return se.Model(**self.declaration)

    @cached_property
    def setting(self) -> Keywords:
        """The keywords that `simulate`, `solve` and `analyze` share."""
        if self.network is None:
            return {}
        return {"population": se.Metapopulation.from_matrix(**self.network), "initial": self.initial}

    @cached_property
    def times(self) -> Array:
        until = self.draft.until
        fine = np.arange(0, until + 0.1, 0.5 if until < 60 else 1 if until <= 200 else 5)
        grids = [fine, fine, np.arange(0, until + 1, 7), [until / 4, until / 2, until], [until]]
        return np.array(self.numbers.choice("grid", grids), float)

    @cached_property
    def record(self) -> list[str]:
        """What is compared. The outputs are recorded too, and checked by themselves."""
        is_counted = self.form.chance("record infections", 0.2) or bool(self.draft.outputs)
        return [*self.declaration["initial"], *["infection"] * is_counted]

    @cached_property
    def changes(self) -> Array:
        """Over (transition, compartment), in the draft's order."""
        flows, names = self.draft.flows.values(), self.draft.shares
        return np.array([[f.targets.count(x) - (f.source == x) for x in names] for f in flows], float)

    def __str__(self) -> str:
        request: Keywords = {"times": self.times.tolist(), "record": [*self.record, *self.draft.outputs]}
        lines = [f"Model {self.number} of seed {self.seed}: {', '.join(p.__name__ for p in self.parts)}"]
        if self.network:
            lines += [f"population=se.Metapopulation.from_matrix(**{self.network}),"]
            request["initial"] = self.initial
        lines += [f"{key}={value}," for key, value in request.items()]
        return "".join(f"# {line}\n" for line in lines) + tomli_w.dumps(self.declaration)
