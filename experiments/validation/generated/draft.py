"""A model under construction, and the seeded draws that its parts make."""

import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
# Keywords for stochepi, which checks them.
Keywords = dict[str, Any]
# Consecutive models that share a structure, and so one compilation. They share no number.
FAMILY = 10


class Dice(NamedTuple):
    """Each draw depends only on the key and its own name, so a new part changes no other part's draws."""

    key: str

    def uniform(self, name: str, low: float = 0, high: float = 1) -> float:
        digest = hashlib.blake2b(f"{self.key} {name}".encode(), digest_size=6).digest()
        return low + (high - low) * int.from_bytes(digest) / 2**48

    def log_uniform(self, name: str, low: float, high: float) -> float:
        return float(f"{math.exp(self.uniform(name, math.log(low), math.log(high))):.3g}")

    def chance(self, name: str, probability: float) -> bool:
        return self.uniform(name) < probability

    def choice(self, name: str, options: Sequence[T]) -> T:
        return options[int(self.uniform(name) * len(options))]


class Flow(NamedTuple):
    source: str | None
    targets: tuple[str, ...]
    rate: str

    def __str__(self) -> str:
        return f"{self.source or ''} -> {' + '.join(self.targets)} : {self.rate}".strip()


@dataclass
class Draft:
    """What the parts write on. They draw structure from `form` and every number from `numbers`.

    A `calm` draft has the same structure, but nothing happens in it without infection, and whatever is
    done on a set day is done on day 0. Its first cases therefore follow a branching process.
    """

    form: Dice
    numbers: Dice
    size: int
    own_size: int  # `size`, unless a check has asked for another
    until: int
    coupling: str | None
    new_words: bool
    calm: bool
    least_seeded: float  # the smallest share of the population in which an infection may start
    has_strata: bool  # or will have, once the other parts are done

    parameters: dict[str, object] = field(default_factory=dict)
    shares: dict[str, float] = field(default_factory=dict)  # each compartment's, at the start
    flows: dict[str, Flow] = field(default_factory=dict)
    outputs: dict[str, str] = field(default_factory=dict)
    events: list[dict[str, object]] = field(default_factory=list)
    moves: list[tuple[str, str]] = field(default_factory=list)  # where events take people from and to

    infected: list[str] = field(default_factory=list)
    not_people: list[str] = field(default_factory=list)
    dead: list[str] = field(default_factory=list)
    entry: str = "I"
    seeded: list[str] = field(default_factory=list)
    strains: list[list[str]] = field(default_factory=list)  # any beyond the first
    susceptible: dict[str, str] = field(default_factory=dict)  # each with a factor, as "leak * "
    infectious: list[str] = field(default_factory=list)  # terms of the sum inside contact()
    other_routes: list[str] = field(default_factory=list)  # forces of infection that need no contact
    factors: list[str] = field(default_factory=list)  # on all transmission to people
    thresholds: list[str] = field(default_factory=list)  # compartments that switch a rate at some level
    counters: tuple[str, ...] = ()
    # What a check must know: "renewed", "imports", "changing" (rates or events) and "nonlinear" (in cases).
    traits: set[str] = field(default_factory=set)

    strata: dict[str, Keywords] = field(default_factory=dict)
    rollout: Keywords = field(default_factory=dict)  # for `policies.vaccination`
    equal: bool = False

    @property
    def people(self) -> list[str]:
        return [name for name in self.shares if name not in self.not_people]

    @property
    def living(self) -> list[str]:
        return [name for name in self.people if name not in self.dead]

    def compartment(self, name: str, share: float = 0, *, infected: bool = False) -> None:
        self.shares.setdefault(name, share)
        if infected and name not in self.infected:
            self.infected.append(name)

    def flow(self, name: str, source: str | None, target: str | None, rate: str) -> None:
        self.flows[name] = Flow(source, (target,) if target else (), rate)

    def constant(self, name: str, value: object) -> str:
        self.parameters[name] = value
        return name

    def number(self, name: str, low: float, high: float, *, background: bool = False) -> str:
        """A parameter. One in the `background` acts without infection, and is 0 in a calm draft."""
        value = self.numbers.log_uniform(name, low, high)
        return self.constant(name, 0 if background and self.calm else value)

    def amount(self, name: str, low: float, high: float, *, background: bool = False) -> str:
        """People, or people a day, from their share of the population."""
        share = 0 if background and self.calm else self.numbers.log_uniform(name, low, high)
        if self.coupling:
            return f"{self.constant(name, share)} * N0"
        count = share * self.size
        return self.constant(name, round(count) if count > 20 else float(f"{count:.3g}"))

    def day(self, name: str, latest: float = 0.6) -> str:
        at_once = self.calm or self.numbers.chance(f"{name} at once", 0.1)
        return self.constant(
            name, 0 if at_once else round(self.numbers.uniform(name, 0, latest) * self.until)
        )

    def move(self, when: str, source: str, target: str, amount: str, **options: object) -> None:
        """An event that moves so many people, or all there are."""
        moved = f"min({amount}, {source})"
        by_setting = {"set": {source: f"{source} - {moved}", target: f"{target} + {moved}"}}
        action = {"move": [f"{source} -> {target} : {amount}"]} if self.new_words else by_setting
        self.event(when, **action, **options)
        self.moves.append((source, target))

    def move_share(self, when: str, source: str, target: str, share: str, **options: object) -> None:
        action: dict[str, object]
        if not self.new_words:
            action = {"set": {source: f"(1 - {share}) * {source}", target: f"{target} + {share} * {source}"}}
        elif self.form.chance(f"{share} by chance", 0.6):
            action = {"move": [f"{source} -> {target} : chance({share})"]}
        else:
            action = {"move": [f"{source} -> {target} : {share} * {source}"]}
        self.event(when, **action, **options)
        self.moves.append((source, target))

    def event(self, when: str, **keys: object) -> None:
        self.events.append({"when": when, **keys})
        self.traits.add("changing")
