"""One model at several sizes: each size's population, and the whole people it starts with."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stochepi.comparison.seeding import (
    Amounts,
    apportioned,
    as_initial,
    cells_at_start,
    compartment,
    evaluated,
    filled_up,
    in_whole_people,
    is_count,
    sum_of,
)
from stochepi.errors import StochepiError, listing, shorten
from stochepi.libraries import sparse
from stochepi.model import fields
from stochepi.model.fields import REST
from stochepi.populations import ContactNetwork, Metapopulation, Population
from stochepi.problem import Problem
from stochepi.problem.problem import Request

HANDFUL = 30


class Scaled(NamedTuple):
    size: int
    population: Population
    initial: dict[str, object]
    unseeded: dict[str, object]  # the same without the infected
    seeded: int
    topped_up: bool  # its share of cases came to nobody, so it was given one

    def applied(self, inputs: Request) -> Request:
        return inputs._replace(population=self.population, initial=self.initial)


class Scaling(NamedTuple):
    sizes: list[Scaled]  # from the smallest
    infected: list[str]  # the infected compartments or, if the model names none, those that start small
    fixed_seeding: bool  # the number of first cases does not grow with the size
    notes: list[str]


class _Roles(NamedTuple):
    filler: str  # the compartment that holds whoever is left over
    infected: list[str]
    cases: list[str]  # those whose people count as first cases


def scale_to_sizes(inputs: Request, sizes: object, seeding: str) -> Scaling:
    fields.choice(seeding, ("auto", "share", "count"))
    model, base = inputs.model, inputs.problem()
    given = None if sizes is None else _read_sizes(sizes, base.population)
    unsized = base.population is None and REST in base.initial.values()
    if given and isinstance(given[0], ContactNetwork) and not isinstance(base.population, ContactNetwork):
        base = inputs._replace(population=given[0]).problem()
    elif unsized:
        base = inputs._replace(population=given[0] if given else 1000).problem()
    size, start = base.ode_start.sizes.sum(), cells_at_start(base)
    if not size:
        raise StochepiError("The population is 0, so there are no shares to hold. Give a population.")
    hosts = model.hosts or model.compartments
    filler = next((name for name, value in base.initial.items() if value == REST), None)
    filler = filler or max(hosts, key=lambda name: sum_of(start, [name]))
    small = [name for name in hosts if name != filler and 0 < sum_of(start, [name]) <= HANDFUL]
    infected = list(model.infected or small)
    # Where no host is infected at the start, the infected vectors stand for the first cases.
    cases = [name for name in infected if name in hosts and sum_of(start, [name])] or infected
    entries = {key: value for key, value in base.initial.items() if not _is_filling(base, key, filler)}
    counts = {key: value for key, value in entries.items() if is_count(base, value)}
    counted = sum_of(evaluated(base, counts), set(cases) - {filler})
    populations = given or _default_sizes(base, max(sum_of(start, cases) - counted, 0) / size)

    smallest = counted * _size(populations[0]) / size
    holds = seeding == "count" or (seeding == "auto" and counted > 0 and (unsized or smallest < 1 - 1e-9))
    kept = {
        k: x for k, x in entries.items() if isinstance(x, tuple) or (holds and compartment(k) in infected)
    }
    growing = evaluated(base, {key: value for key, value in counts.items() if key not in kept})
    shares = {key: value for key, value in entries.items() if key not in kept and key not in counts}
    found = []
    for entry in populations:
        try:
            request = inputs._replace(population=_resized(base.population, entry))
            empty = request._replace(initial=as_initial(base, {}, filler)).problem()
            amounts = {key: x * (_size(entry) / size) for key, x in growing.items()}
            for key, x in [*evaluated(base, kept).items(), *evaluated(empty, shares).items()]:
                amounts[key] = amounts.get(key, 0.0) + x
            found.append(_at_one_size(base, request, amounts, _Roles(filler, infected, cases)))
        except StochepiError as error:
            raise StochepiError(f"At the size {_size(entry):,}: {error}") from None

    seeded = {scaled.seeded for scaled in found}
    fixed = len(seeded) == 1 and 0 not in seeded and (len(found) > 1 or holds or max(seeded) <= HANDFUL)
    notes = []
    if counted and seeding == "auto" and [scaled.size for scaled in found] != [size]:
        notes.append(_seeding_note(counted, size, holds, unsized, found[0].size))
    if topped := [f"{scaled.size:,}" for scaled in found if scaled.topped_up]:
        notes.append(f"At N = {listing(topped)} the seeded share rounds to nobody, so one case is seeded.")
    return Scaling(found, infected, fixed, notes)


def _seeding_note(counted: float, size: float, holds: bool, unsized: bool, smallest: int) -> str:
    if not holds:
        return (
            f"The model's seeding, {counted:g} in {size:,.0f}, is held as a share. "
            'To hold the count instead, pass seeding="count" (--seeding count).'
        )
    too_small = f"its share is less than one person in {smallest:,}"
    reason = "the model has no population" if unsized else too_small
    return (
        f"The number of first cases is held at {counted:g} because {reason}. "
        'To hold a share, write one, such as "0.01 * N0".'
    )


def _size(entry: float | ContactNetwork) -> int:
    return len(entry) if isinstance(entry, ContactNetwork) else round(entry)


def _read_sizes(sizes: object, population: Population | None) -> list[float | ContactNetwork]:
    if isinstance(sizes, str) or not isinstance(sizes, Iterable):
        raise StochepiError(f"sizes must be a list, such as [1e3, 1e4, 1e5], not {shorten(sizes)}.")
    entries = list(sizes)
    if not entries or not all(isinstance(entry, ContactNetwork) for entry in entries):
        if isinstance(population, ContactNetwork):
            raise StochepiError(
                "A contact network has the size of its graph. Leave sizes out, or make it a list of networks."
            )
        entries = [fields.size(entry) for entry in entries]
    found = list(map(_size, entries))
    if min(found, default=0) < 1 or len(set(found)) < len(found):
        raise StochepiError(
            f"sizes must be one or more different sizes, each 1 or more, not {shorten(found)}."
        )
    return sorted(entries, key=_size)


def _default_sizes(base: Problem, seeded_share: float) -> list[float | ContactNetwork]:
    if isinstance(base.population, ContactNetwork):
        return [base.population]
    one_case = min(1 / seeded_share, 1e5) if seeded_share else 0
    first = math.ceil(math.log10(max(1000, 10 * base.nodes, one_case)) - 1e-9)
    return [10.0**power for power in range(first, first + (4 if first == 3 and base.labels is None else 3))]


def _resized(population: Population | None, entry: float | ContactNetwork) -> Population:
    if isinstance(entry, ContactNetwork):
        return entry
    if not isinstance(population, Metapopulation):
        return float(_size(entry))

    before, weights = population.sizes, population.weights
    sizes = apportioned(before * _size(entry) / before.sum())
    if population.coupling == "commuting":
        # These weights are people, and so shrink with their homes; the other couplings' are rates.
        weights = sparse.diags_array(sizes / np.where(before > 0, before, 1)) @ weights
    return Metapopulation.from_matrix(weights, sizes, population.labels, **population._settings())


def _is_filling(base: Problem, key: str, filler: str) -> bool:
    """Whether an entry of `initial` gives way to whoever is left over at another size."""
    takes_labels = base.initial[filler] != REST and not isinstance(base.population, ContactNetwork)
    return key == filler or (takes_labels and compartment(key) == filler)


def _at_one_size(base: Problem, request: Request, amounts: Amounts, roles: _Roles) -> Scaled:
    filler, infected, cases = roles
    named = {key: value for key, value in base.initial.items() if isinstance(value, tuple) and key != filler}
    exact = request._replace(initial=as_initial(base, amounts, filler) | named).problem()
    cells, seeds = cells_at_start(exact), [name for name in cases if name != filler]
    # On a contact network, each run draws the labels that an entry does not name.
    if not isinstance(exact.population, ContactNetwork):
        amounts = {key: x for key, x in cells.items() if compartment(key) != filler}
    whole = in_whole_people(exact, amounts, seeds)
    weights = cells if base.initial[filler] == REST else cells_at_start(base)
    initial = filled_up(exact, whole, filler, weights) | named
    healthy = {key: x for key, x in whole.items() if compartment(key) not in infected}
    unseeded = filled_up(exact, healthy, filler, weights) | {
        key: named[key] for key in named if key in healthy
    }
    start = request._replace(initial=initial).problem().whole_start
    seeded = start.amounts[..., exact.structure.resolution.places(cases)].sum()
    assert exact.population is not None
    topped_up = 0 < sum_of(amounts, seeds) < 0.5
    return Scaled(round(start.sizes.sum()), exact.population, initial, unseeded, round(seeded), topped_up)
