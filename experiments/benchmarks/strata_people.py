"""What labels cost on a contact network."""

from collections.abc import Iterator
from functools import partial

import networkx as nx

import stochepi as se
from experiments.benchmarks.race import Row, timed


def _jump_time(model: se.Model, people: se.ContactNetwork) -> float:
    run = partial(se.simulate, model, population=people, record=list(model.transitions), seed=1, workers=1)
    run(until=0)
    seconds, result = min((timed(partial(run, runs=10)) for _ in range(3)), key=lambda lap: lap[0])
    return seconds / sum(float(result.total(name)[:, -1].sum()) for name in model.transitions)


def main() -> Iterator[Row]:
    """Whole epidemics among 1e5 people, each run with its own start. Ages are given, and doses are dealt."""
    graph = nx.gnm_random_graph(100_000, 500_000, seed=1)
    nx.set_node_attributes(graph, {person: person % 80 for person in graph}, "age")
    people, plain = se.ContactNetwork(graph), se.load("seir").replace(initial={"I": 50}, until=300)
    ages = [f"{first}-{first + 4}" for first in range(0, 80, 5)]
    labelled = plain.replace(
        strata={"age": {"labels": ages}, "vaccine": {"labels": ["none", "dosed"], "sizes": [1, 1]}},
        parameters={
            "shed": {"by": "age", "values": [0.85 + 0.02 * k for k in range(16)]},
            "escape": {"by": "vaccine", "values": [1.2, 0.8]},
        },
        transitions={"infection": "S -> E : beta * escape * S * contact(shed * I)"},
    )
    ours, theirs = (_jump_time(model, people) for model in (labelled, plain))
    yield Row("A jump among 1e5 people, 16 ages and a vaccine", "no strata", ours, theirs, is_peer=False)
