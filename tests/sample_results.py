"""Fixtures: small results of each kind, for the tests of results, plots and files."""

import networkx as nx
import numpy as np
import pytest

import stochepi as se
from stochepi.problem import make_problem
from stochepi.results.contents import Contents


@pytest.fixture(scope="session")
def sir():
    return se.load("sir").replace(population=1000, until=60, initial={"I": 10})


@pytest.fixture(scope="session")
def runs(sir):
    return se.simulate(sir, runs=40, seed=1)


@pytest.fixture(scope="session")
def towns():
    graph = nx.DiGraph()
    graph.add_nodes_from(
        [("01001", {"population": 900}), ("NA", {"population": 300}), ((1, 2), {"population": 500})]
    )
    graph.add_weighted_edges_from([("NA", "01001", 0.05), ((1, 2), "NA", 0.01)])
    return se.Metapopulation(graph)


@pytest.fixture(scope="session")
def town_runs(sir, towns):
    return se.simulate(sir, population=towns, initial={"I": {"01001": 10}}, runs=12, seed=2, method="mesa")


@pytest.fixture(scope="session")
def people_runs(sir):
    graph = nx.relabel_nodes(nx.karate_club_graph(), lambda k: f"{k:03d}")
    network = se.ContactNetwork(graph, weight=None)
    return se.simulate(
        sir, population=network, initial={"I": ["000", "033"]}, runs=3, seed=3, history=True, method="mesa"
    )


@pytest.fixture
def made():
    """Makes a result from given numbers, or arbitrary ones, with no engine."""

    def make(model, values=None, *, request=None, count=4, **keywords):
        problem = make_problem(model, **request or {})
        shape = (count, len(problem.times), *([problem.nodes] if problem.labels else []))
        random = np.random.default_rng(0)
        values = values or {name: random.integers(1, 99, shape) for name in problem.structure.recorded}
        arrays = {name: np.asarray(array) for name, array in values.items()}
        runs = next(iter(arrays.values())).shape[len(keywords.get("sweep", ()))]
        return se.Result(Contents(problem, arrays, "gillespie", runs, seed=7, **keywords))

    return make


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")
