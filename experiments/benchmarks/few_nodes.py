"""Exact SEIR on 4 to 16 fully coupled nodes, against one population of the same size."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

import stochepi as se
from experiments.benchmarks import contenders, work
from experiments.benchmarks.race import duration, laps

# The share of people who commute, and of those who migrate in a day.
_COMMUTERS, _MIGRANTS = 0.2, 0.001


def _merged(ages: se.Metapopulation, nodes: int, size: float) -> se.Metapopulation:
    """Wider age bands, with `size` people in all."""
    members = np.kron(np.eye(nodes), np.ones(len(ages) // nodes))
    sizes = members @ ages.sizes
    contacts = members @ (ages.sizes[:, None] * ages.weights.toarray()) @ members.T / sizes[:, None]
    return se.Metapopulation.from_matrix(contacts, np.rint(size * sizes / sizes.sum()))


def _towns(nodes: int, size: float, coupling: str, travelling: float) -> se.Metapopulation:
    """Of unequal sizes. Travellers go to every other in proportion to its size."""
    shares = np.linspace(1, 3, nodes) / (2 * nodes)
    sizes, links = np.rint(size * shares), travelling * (1 - np.eye(nodes)) * shares / (1 - shares[:, None])
    links *= sizes[:, None] if coupling == "commuting" else 1
    return se.Metapopulation.from_matrix(links, sizes, coupling=coupling)


def main(data: Path | None) -> Iterator[str]:
    ages = None if data is None else work.uk_ages(data)
    if ages is None:
        yield "The ages are left out: give --data"
    for size in (1e6, 1e5, 1e4):
        populations = {}
        for nodes in (4, 8, 16):
            if ages is not None:
                populations[f"{nodes} ages"] = _merged(ages, nodes, size)
            populations[f"{nodes} towns, commuting"] = _towns(nodes, size, "commuting", _COMMUTERS)
            populations[f"{nodes} towns, migration"] = _towns(nodes, size, "migration", _MIGRANTS)
        populations["16 towns, ten times the migration"] = _towns(16, size, "migration", 10 * _MIGRANTS)
        runs = round(4e6 / size) if size > 1e4 else 100
        field = {"one": (contenders.stochepi(work.seir(size)), max(128, 4 * runs))}
        for name, population in populations.items():
            request = {"population": population, "initial": {"I": {len(population) // 2: 10}}}
            field[name] = contenders.stochepi(work.Work(se.load("seir"), request, [], {}, 200)), runs
        found = laps(field)
        one = found.pop("one")
        yield f"Exact SEIR in one population of {size:,.0f}: {duration(one.seconds)} a run, in an ensemble"
        for name, lap in found.items():
            cases = lap.answers.mean() / one.answers.mean()
            yield f"  {name}: {lap.seconds / one.seconds:.2g}x the time, with {cases:.2f}x the cases"
