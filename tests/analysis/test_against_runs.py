"""Outbreak odds and linear noise against exact ensembles, within 4.5 standard errors."""

import networkx as nx
import numpy as np
import pytest

import stochepi as se

LINKS = np.array([[0, 0.3, 0], [0.05, 0, 0.1], [0.2, 0, 0]])


def three_nodes(coupling, size):
    sizes = size * np.array([0.5, 0.3, 0.2])
    weights = {"contact": LINKS + np.eye(3), "commuting": LINKS * sizes[:, None], "migration": LINKS}
    # Millions of migrating susceptibles would be nearly all of an exact run's events.
    immobile = ["S"] if coupling == "migration" else []
    return se.Metapopulation.from_matrix(weights[coupling], sizes, coupling=coupling, immobile=immobile)


def share_taking_off(model, cases, runs, **request):
    """A run has taken off once it has so many cases at once that dying out has a negligible chance."""
    watched = model.replace(events=[{"when": f"{' + '.join(model.infected)} >= {cases}", "stop": True}])
    return len(se.simulate(watched, runs=runs, seed=1, times=[300], record=[], **request).stops) / runs


@pytest.mark.parametrize(
    ("name", "transmission", "request_"),
    [
        ("oliveira-seair", "beta_e", {"initial": {"E": 1}, "population": 1e7}),
        ("sair", "lam", {"parameters": {"lam": 0.18}, "initial": {"A": 1, "I": 1}}),
        *(
            ("seir", "beta", {"population": three_nodes(coupling, 1e7), "initial": {"I": {2: 1}}})
            for coupling in ("contact", "migration")
        ),
    ],
)
@pytest.mark.long
def test_outbreak_probability(name, transmission, request_):
    model, runs = se.load(name), 30_000
    parameters = request_.get("parameters", {})
    if name == "seir":
        parameters = {"gamma": {0: 0.15, 2: 0.5}}
    request_ = request_ | {"parameters": parameters}
    observed = share_taking_off(model, 40, runs, **request_)
    allowed = 4.5 * np.sqrt(observed * (1 - observed) / runs)
    assert abs(se.analyze(model, **request_).outbreak_probability - observed) < allowed
    wrong = parameters | {transmission: 1.1 * parameters.get(transmission, model.parameters[transmission])}
    assert se.analyze(model, **request_ | {"parameters": wrong}).outbreak_probability - observed > allowed


@pytest.mark.long
def test_outbreak_probability_on_a_sparse_contact_network():
    request = {
        "population": se.ContactNetwork(nx.fast_gnp_random_graph(5000, 4 / 5000, seed=1)),
        "parameters": {"beta": 0.8},
        "initial": {"I": 1},
    }
    runs, analysis = 6000, se.analyze(se.load("seir"), **request)
    observed = share_taking_off(se.load("seir"), 40, runs, **request)
    allowed = 4.5 * np.sqrt(observed * (1 - observed) / runs)
    assert abs(analysis.outbreak_probability - observed) < allowed
    assert 1 - 1 / analysis.r0 - observed > 3 * allowed


@pytest.mark.parametrize(
    ("name", "request_", "times"),
    [
        ("oliveira-seair", {"population": 1e5}, [1, 3, 6, 10]),
        ("sair", {"population": 1e5, "initial": {"A": 1000}}, [2, 6, 10, 20]),
        (
            "seir",
            {"population": three_nodes("commuting", 1e5), "initial": {"I": {0: 900, 2: 600}}},
            [3, 8, 14],
        ),
    ],
)
@pytest.mark.long
def test_linear_noise(name, request_, times):
    model, runs = se.load(name), 2000
    ensemble = se.simulate(model, runs=runs, seed=1, times=times, **request_)
    analysis = se.analyze(model, **request_)
    by_node, total = (analysis.linear_noise(times=times, total=total) for total in (False, True))
    allowed = 4.5 / np.sqrt(2 * runs)
    assert allowed < 0.08
    for compartment in model.compartments:
        for counts, predicted in ((ensemble[compartment], by_node), (ensemble.total(compartment), total)):
            assert np.abs(counts.std("run", ddof=1) / predicted[compartment] - 1).max() < allowed
