"""One model at several sizes: each size's population, and the whole people it starts with."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from stochepi.arrays import FloatArray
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
    seeded: int
    topped_up: bool  # its share of cases came to nobody, so it was given one

    def applied(self, inputs: Request) -> Request:
        return inputs._replace(population=self.population, initial=self.initial)


class Scaling(NamedTuple):
    sizes: list[Scaled]  # from the smallest
    infected: list[str]  # the infected compartments or, if the model names none, those that start small
    fixed_seeding: bool  # the number of first cases does not grow with the size
    notes: list[str]


def scale_to_sizes(inputs: Request, sizes: object, seeding: str) -> Scaling:
    fields.choice(seeding, ("auto", "share", "count"))
    model, base = inputs.model, inputs.problem()
    given = None if sizes is None else _read_sizes(sizes, base.population)
    unsized = base.population is None and REST in base.initial.values()
    if given and isinstance(given[0], ContactNetwork) and not isinstance(base.population, ContactNetwork):
        base = inputs._replace(population=given[0]).problem()
    elif unsized:
        base = inputs._replace(population=given[0] if given else 1000).problem()
    size, start = base.ode_start.sizes.sum(), _amounts(base)
    if not size:
        raise StochepiError("The population is 0, so there are no shares to hold. Give a population.")
    filler = next((name for name, value in base.initial.items() if value == REST), None)
    hosts = model.hosts or model.compartments
    filler = filler or max(hosts, key=lambda name: start[name].sum())
    small = [name for name in hosts if name != filler and 0 < start[name].sum() <= HANDFUL]
    infected = list(model.infected or small)
    # Where no host is infected at the start, the infected vectors stand for the first cases.
    cases = [name for name in infected if name in hosts and start[name].any()] or infected
    counts = [name for name in start if name != filler and _is_count(base, base.initial[name])]
    counted = sum(start[name].sum() for name in counts if name in cases)
    seeded_share = sum(start[name].sum() for name in cases if name not in counts) / size
    populations = given or _default_sizes(base, seeded_share)

    smallest = counted * _size(populations[0]) / size
    holds = seeding == "count" or (seeding == "auto" and counted > 0 and (unsized or smallest < 1 - 1e-9))
    held = infected if holds else []
    found = []
    for entry in populations:
        people = _resized(base.population, entry)
        initial: dict[str, object] = dict(base.initial) | {filler: REST}
        for name in {*counts, *held} - {filler}:
            if not isinstance(initial[name], tuple):
                initial[name] = _by_node(base, start[name] * (1 if name in held else _size(entry) / size))
        try:
            exact = inputs._replace(population=people, initial=initial).problem()
            found.append(_in_whole_people(exact, people, cases, filler))
            _ = found[-1].applied(inputs).problem().whole_start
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


def _amounts(problem: Problem) -> dict[str, FloatArray]:
    return dict(zip(problem.model.compartments, problem.ode_start.amounts[0].T, strict=True))


def _is_count(problem: Problem, value: object) -> bool:
    """Whether an entry of `initial` takes no account of the size."""
    entries = value.values() if isinstance(value, dict) else [value]
    formulas = {entry for entry in entries if isinstance(entry, str)}
    return not any("size0" in problem.structure.resolution.initial_amount(text).kinds for text in formulas)


def _by_node(problem: Problem, amounts: FloatArray) -> object:
    if problem.labels is None:
        return float(amounts[0])
    return {problem.labels[place]: float(amounts[place]) for place in np.flatnonzero(amounts)}


def _apportioned(amounts: FloatArray, least: int = 0) -> FloatArray:
    """Whole numbers by largest remainders; rounding each alone would lose a share that many nodes divide."""
    whole = np.floor(amounts).ravel()
    spare = max(math.floor(amounts.sum() + 0.5), least) - int(whole.sum())
    whole[np.argsort(whole - amounts.ravel(), kind="stable")[:spare]] += 1
    return whole.reshape(amounts.shape)


def _resized(population: Population | None, entry: float | ContactNetwork) -> Population:
    if isinstance(entry, ContactNetwork):
        return entry
    if not isinstance(population, Metapopulation):
        return float(_size(entry))

    before, weights = population.sizes, population.weights
    sizes = _apportioned(before * _size(entry) / before.sum())
    if population.coupling == "commuting":
        # These weights are people, and so shrink with their homes; the other couplings' are rates.
        weights = sparse.diags_array(sizes / np.where(before > 0, before, 1)) @ weights
    return Metapopulation.from_matrix(weights, sizes, population.labels, **population._settings())


def _in_whole_people(problem: Problem, people: Population, infected: list[str], filler: str) -> Scaled:
    amounts, sizes = _amounts(problem), problem.ode_start.sizes[0]
    seeds = [name for name in infected if name != filler]
    exact = np.array([amounts[name] for name in seeds])
    whole = dict(zip(seeds, _apportioned(exact, least=int(exact.any())), strict=True))
    whole |= {name: _apportioned(amounts[name]) for name in amounts if name not in (filler, *seeds)}
    # Rounding up twice must not overfill a small node.
    room = sizes.copy()
    for name in [name for name in whole if name in (problem.model.hosts or whole)]:
        whole[name] = np.minimum(whole[name], room)
        room -= whole[name]
    named = {name: value for name, value in problem.initial.items() if isinstance(value, tuple)}
    initial = {name: _by_node(problem, counts) for name, counts in whole.items()} | named | {filler: REST}
    seeded = sum(whole.get(name, room).sum() for name in infected)
    return Scaled(round(sizes.sum()), people, initial, round(seeded), bool(0 < exact.sum() < 0.5))
