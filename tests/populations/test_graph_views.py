"""Views of networkx graphs."""

import math
import os
import subprocess
import sys

import networkx as nx
import pytest
from laws import mean_agrees

import stochepi as se

SI = se.Model(initial={"S": "rest", "I": 0}, transitions=["S -> I : S * contact(I)"])


@pytest.mark.parametrize("method", ["gillespie", "mesa"])
@pytest.mark.parametrize(("case", "rate"), [("b", 1), ("a", 0.01)])
def test_an_undirected_view_with_two_weights_is_read_alike_by_every_method(method, case, rate):
    graph = nx.DiGraph([("a", "b", {"weight": 1}), ("b", "a", {"weight": 0.01})])
    with pytest.warns(se.StochepiWarning, match="Each direction keeps its own"):
        people = se.ContactNetwork(graph.to_undirected(as_view=True), normalize=False)
    request = {"population": people, "initial": {"I": [case]}, "times": [1]}
    runs = se.simulate(SI, runs=600, seed=1, method=method, workers=1, **request)
    assert se.solve(SI, **request)["I"].item() == pytest.approx(2 - math.exp(-rate))
    assert mean_agrees(runs["I"].values.ravel(), 2 - math.exp(-rate))


def test_a_view_that_hides_one_direction_exposes_one_way():
    view = nx.subgraph_view(nx.path_graph(2), filter_edge=lambda i, j: i < j)
    with pytest.warns(se.StochepiWarning, match="undirected view"):
        people = se.ContactNetwork(view)
    ends = [
        se.simulate(SI, population=people, initial={"I": [k]}, times=[99], seed=1)["I"].item() for k in (0, 1)
    ]
    assert ends == [1, 2]


def test_a_view_of_a_multigraph_leaves_out_the_edges_that_it_hides():
    graph = nx.MultiGraph([("a", "b"), ("a", "b"), ("b", "c"), ("a", "c")])
    people = se.ContactNetwork(graph.edge_subgraph([("a", "b", 1), ("b", "c", 0)]))
    assert people.weights.toarray().tolist() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_a_view_keeps_the_order_of_its_graph_and_its_own_for_a_list_of_sizes():
    graph = nx.path_graph([f"town {k}" for k in range(40)])
    chosen = list(graph)[5:17]
    view = graph.subgraph(chosen)
    towns = se.Metapopulation(view, size=[int(label.split()[1]) for label in view])
    assert (list(towns.labels), list(towns.sizes)) == (chosen, list(range(5, 17)))


def test_runs_on_a_view_do_not_depend_on_hashing(tmp_path):
    script = f"""
import networkx as nx, stochepi as se
graph = nx.MultiDiGraph()
for k in range(400):
    graph.add_edge(f"p{{k % 40}}", f"p{{(k % 40 + 1 + k % 3) % 40}}", key=f"k{{k}}", weight=1 / (k + 3))
people = se.ContactNetwork(graph.subgraph(f"p{{k}}" for k in range(12)).to_undirected(as_view=True))
request = dict(model=se.load("sir"), population=people, initial={{"I": 2}}, runs=3, seed=1, history=True)
se.simulate(**request, store={str(tmp_path)!r})
print(se.Metapopulation(graph, "migration", size=9, immobile=set("ABCDEFG")).immobile)
print(people.weights.data.tolist(), se.simulate(**request).history.to_csv())
"""
    first, second = (
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}, timeout=120
        )
        for seed in "12"
    )
    assert first == second
