"""Networks too large for the master equation, where the engines' bounds are loose and often moved."""

import networkx as nx
import numpy as np
import pytest
from laws import P_FLOOR, SIGMAS, values
from marks import with_long
from scipy import stats

import stochepi as se

SIR = se.load("sir")
DYING = SIR.replace(transitions={"recovery": "I -> : gamma * I"})
METHODS = [{}, {"method": "tau-leap"}, {"method": "tau-leap", "step": 0.5}, {"method": "mesa"}, "ode"]


def run(model, options, **request):
    return (
        se.solve(model, **request) if options == "ode" else se.simulate(model, seed=1, **options, **request)
    )


@pytest.mark.parametrize("options", METHODS)
@pytest.mark.parametrize(("coupling", "reached"), [("contact", "ab"), ("migration", "bc")])
def test_infection_follows_the_direction_of_each_coupling(coupling, reached, options):
    chain = se.Metapopulation(nx.path_graph("abc", nx.DiGraph), coupling, size=200, scale=0.2)
    ill = run(SIR, options, population=chain, initial={"I": {"b": 40}}, until=30)["R"].max("time").squeeze()
    assert "".join(ill.node.to_numpy()[ill > 0]) == reached


@pytest.mark.parametrize("options", METHODS)
def test_commuters_meet_where_they_work(options):
    # Both a and c send everyone to the empty b; d sends nobody and receives nobody.
    flows = np.zeros((4, 4))
    flows[[0, 2], 1] = 200
    towns = se.Metapopulation.from_matrix(flows, [200, 0, 200, 200], "abcd", "commuting", away=0.5)
    ill = run(SIR, options, population=towns, initial={"I": {"a": 40}}, until=30)["R"].isel(time=-1).squeeze()
    assert "".join(ill.node.to_numpy()[ill > 0]) == "ac"


def test_a_person_is_exposed_along_their_outgoing_edges():
    chain = se.ContactNetwork(nx.path_graph(5, nx.DiGraph), normalize=False)
    rates = {"beta": 50, "gamma": 0}
    result = se.simulate(SIR, population=chain, parameters=rates, initial={"I": [2]}, history=True, seed=1)
    assert result.transmissions[["source", "person"]].to_numpy().tolist() == [[2, 1], [1, 0]]


@pytest.mark.parametrize("model", [SIR, DYING])
@pytest.mark.parametrize("coupling", ["contact", "commuting"])
def test_nodes_that_mix_completely_are_one_population(model, coupling):
    nodes, size = 20, 100
    if coupling == "contact":
        # With deaths each node's own size would matter, so divide by the starting one.
        model = model.replace(incidence="density")
        towns = se.Metapopulation.from_matrix(np.full((nodes, nodes), 1 / nodes), size)
    else:
        towns = se.Metapopulation.from_matrix(
            np.full((nodes, nodes), size / nodes), size, None, coupling, away=1
        )

    def susceptible(beta, seed, **request):
        return values(
            se.simulate(model, parameters={"beta": beta}, times=[12], runs=1500, seed=seed, **request), "S"
        )

    split = susceptible(0.5, 1, population=towns, initial={"I": 1})[:, 0]
    same, other = (
        susceptible(b, 2, population=nodes * size, initial={"I": nodes})[:, 0] for b in (0.5, 0.515)
    )
    assert stats.ks_2samp(split, same).pvalue > P_FLOOR > stats.ks_2samp(split, other).pvalue


@pytest.mark.parametrize(
    "coupling", with_long(["contact", "commuting", "migration"], ["contact", "migration"])
)
@pytest.mark.usefixtures("each_exact_engine_for_nodes")
def test_large_uneven_nodes_follow_their_ode(coupling):
    random = np.random.default_rng(1)
    sizes = np.rint(random.uniform(2e3, 2e4, 40))
    links = random.pareto(2, (40, 40)) * (random.random((40, 40)) < 0.5)
    links *= {"contact": 0.05, "commuting": 20, "migration": 0.002}[coupling]
    towns = se.Metapopulation.from_matrix(links, sizes, None, coupling, scale="1 - 0.7 * ramp(2, 6)")
    request = {"population": towns, "initial": {"I": dict.fromkeys(range(10), 1000)}, "times": [4, 8]}
    runs, ode = se.simulate(DYING, runs=100, seed=1, **request)["I"], se.solve(DYING, **request)["I"]
    assert (abs(runs.mean("run") - ode) <= SIGMAS * runs.std("run") / 10 + 1e-9).all()


def test_a_star_of_uneven_weights_is_sampled_in_proportion():
    weights = np.geomspace(1e-2, 3, 12)
    star = nx.Graph([("hub", k, {"weight": w}) for k, w in enumerate(weights)])
    request = {"parameters": {"beta": 1, "gamma": 0}, "initial": {"I": list(range(12))}, "times": [5]}
    result = se.simulate(
        SIR, population=se.ContactNetwork(star, normalize=False), runs=20_000, seed=1, history=True, **request
    )
    blamed = np.bincount(result.transmissions["source"].to_numpy(int), minlength=12)
    assert stats.chisquare(blamed, blamed.sum() * weights / weights.sum()).pvalue > P_FLOOR


def test_a_contact_network_run_is_the_same_in_any_ensemble():
    people = se.ContactNetwork(nx.barabasi_albert_graph(300, 3, seed=1))
    few, many = (
        se.simulate(SIR, population=people, runs=n, workers=w, seed=1)["I"] for n, w in ((40, 1), (50, 2))
    )
    assert few.equals(many[:40])


def test_people_with_no_contacts_only_recover():
    result = se.simulate(SIR, population=se.ContactNetwork(nx.empty_graph(30)), runs=5, seed=1)
    assert (result["R"][:, -1] == 10).all()


def test_a_negative_rate_on_a_contact_network_is_an_error():
    with pytest.raises(se.StochepiError, match="rate of 'infection' is -"):
        se.simulate(SIR, population=se.ContactNetwork(nx.cycle_graph(5000)), parameters={"beta": -1e-9})


@pytest.mark.parametrize("scale", [-1, "1 - t", 4])
def test_an_impossible_scale_is_an_error(scale):
    towns = se.Metapopulation.from_matrix([[0, 100], [0, 0]], 100, None, "commuting", scale=scale)
    with pytest.raises(se.StochepiError, match="coupling's scale is"):
        se.simulate(SIR, population=towns)


def test_one_kernel_serves_any_graph_and_any_numbers(monkeypatch):
    se.simulate(
        SIR, population=se.Metapopulation(nx.path_graph(3), size=20), parameters={"beta": "0.3 * step(2)"}
    )
    monkeypatch.setattr("stochepi.compiler.native.cache.fetch", lambda *_: pytest.fail("compiled again"))
    larger = se.Metapopulation(nx.star_graph(300), size=50, scale=0.5)
    assert se.simulate(SIR, population=larger, parameters={"beta": "0.7 * step(5)"}, seed=1)["R"].any()
