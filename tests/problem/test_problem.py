"""Requests and populations are checked in full before anything runs."""

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stochepi as se
from stochepi.problem import make_problem

SIR = se.load("sir")
TOWNS = se.Metapopulation(nx.path_graph(["0", "1"]), size=100)
PEOPLE = se.ContactNetwork(nx.path_graph(20))
LOCAL = SIR.replace(transitions={"infection": "S -> I : beta * S * I / N"})


@pytest.mark.parametrize(
    ("model", "request_", "message"),
    [
        (SIR, {"parameters": {"betta": 1}}, "Did you mean 'beta'"),
        (SIR, {"parameters": {"I": 1}}, "Set it with initial"),
        (SIR, {"parameters": {"beta": "gamma", "gamma": "beta"}}, "cycle"),
        (SIR, {"parameters": {"beta": float("nan")}}, "finite"),
        (SIR, {"parameters": {"beta": "ramp(gamma, 0.1)"}}, "t0 <= t1"),
        (SIR, {"parameters": {"beta": {"0": 1}}}, "need a Metapopulation"),
        (SIR, {"population": 5}, "add up to 10, but the population is 5"),
        (SIR, {"population": 100.5}, "whole people"),
        (SIR, {"population": -1}, "from 0"),
        (SIR, {"population": nx.path_graph(3)}, "Say what the nodes are"),
        (SIR, {"times": [2, 1]}, "increasing"),
        (SIR, {"every": 0}, "every > 0"),
        (SIR, {"every": 1e-9}, "output times"),
        (SIR, {"until": "2020-05-01"}, "date of t = 0"),
        (SIR, {"parameters": {"beta": se.Table(["2020-05-01"], [1])}}, "parameters.beta: The date"),
        (SIR, {"population": PEOPLE, "initial": {"I": 30}}, "one person"),
        (SIR, {"record": ["infektion"]}, "Did you mean 'infection'"),
        (SIR, {"population": TOWNS, "initial": {"I": {0: 5}}}, "Unknown node 0. Did you mean '0'"),
        (SIR, {"population": TOWNS, "initial": {"I": {"1": 500}}}, "in node '1' add up to 500"),
        (SIR, {"population": PEOPLE, "initial": {"I": [1], "R": [1]}}, "twice"),
        (LOCAL, {"population": TOWNS}, "no contact"),
        (LOCAL, {"population": PEOPLE}, "no contact"),
        (SIR.replace(transitions={"birth": "-> S : 1"}), {"population": PEOPLE}, "moves one person"),
        (
            SIR.replace(events=[{"when": "I > 100 * beta", "stop": True}]),
            {"population": TOWNS, "parameters": {"beta": {"0": 1}}},
            "beta can differ by node",
        ),
    ],
)
def test_a_bad_request_names_its_cause(model, request_, message):
    with pytest.raises(se.StochepiError, match=message):
        se.simulate(model, **request_)


@pytest.mark.parametrize("kind", [se.ContactNetwork, lambda graph: se.Metapopulation(graph, size=9)])
@pytest.mark.parametrize("weight", [-1, float("nan"), float("inf"), "heavy", None])
def test_a_bad_weight_names_its_edge(kind, weight):
    with pytest.raises(se.StochepiError, match="edge 'b' -> 'c'"):
        kind(nx.DiGraph([("a", "b"), ("b", "c", {"weight": weight})]))


def test_a_bad_size_names_its_node():
    graph = nx.path_graph("ab")
    graph.nodes["a"]["population"] = 5
    with pytest.raises(se.StochepiError, match="no 'population' attribute: 'b'"):
        se.Metapopulation(graph)
    graph.nodes["b"]["population"] = float("nan")
    with pytest.raises(se.StochepiError, match="Node 'b' has size"):
        se.Metapopulation(graph)
    with pytest.raises(se.StochepiError, match="Node 0 sends 9 commuters"):
        se.Metapopulation.from_matrix([[0, 9], [0, 0]], 5, coupling="commuting")


def test_parallel_edges_add_and_self_loops_follow_the_coupling():
    graph = nx.MultiGraph([((0, 0), "x", {"weight": 2}), ((0, 0), "x"), ("x", "x", {"weight": 0.5})])
    graph.add_node(3.5)
    expected = np.array([[1, 3, 0], [3, 0.5, 0], [0, 0, 1]])
    assert (se.Metapopulation(graph, size=9).weights.toarray() == expected).all()
    np.fill_diagonal(expected, 0)
    assert (se.Metapopulation(graph, "commuting", size=9).weights.toarray() == expected).all()
    assert (se.ContactNetwork(graph).weights.toarray() == expected).all()


def test_a_labelled_matrix_is_matched_by_label():
    matrix = pd.DataFrame([[1, 2], [3, 4]], index=["young", "old"], columns=["old", "young"])
    ages = se.Metapopulation.from_matrix(matrix, pd.Series({"old": 10, "young": 90}))
    assert ages.weights.toarray().tolist() == [[2, 1], [4, 3]]
    assert ages.sizes.tolist() == [90, 10]


def test_shares_are_rounded_for_stochastic_runs_only():
    problem = make_problem(SIR, population=1000, initial={"I": "0.0126 * N0"})
    assert problem.whole_start.amounts.ravel().tolist() == [987, 13, 0]
    assert problem.ode_start.amounts.ravel() == pytest.approx([987.4, 12.6, 0])
    with pytest.warns(se.StochepiWarning, match="rounds to 0"):
        se.simulate(SIR, population=1000, initial={"I": "1e-5 * N0"})


def test_seeding_named_nodes_leaves_the_others_empty():
    amounts = make_problem(SIR, population=TOWNS, initial={"I": {"1": "0.2 * N0"}}).whole_start.amounts
    assert amounts[0].tolist() == [[100, 0, 0], [80, 20, 0]]


def test_output_times_land_on_round_numbers_and_end_at_the_horizon():
    assert make_problem(SIR, until=0.45, every=0.1).times.tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.45]


def test_setting_a_parameter_that_nothing_reads_is_warned_of():
    with pytest.warns(se.StochepiWarning, match="spare has no effect"):
        se.simulate(SIR.replace(parameters={"spare": 1}), parameters={"spare": 2})


def test_rounding_is_absorbed_by_a_share_and_never_by_a_count():
    start = {"S": "0.15 * N0", "R": "0.15 * N0", "I": 7}
    assert make_problem(SIR, population=10, initial=start).whole_start.amounts.ravel().tolist() == [1, 7, 2]


def test_a_late_start_does_not_repeat_the_last_time():
    assert len(make_problem(SIR, start=20_000, until=20_000.4, every=0.1).times) == 5
