"""Runs with strata against their ODE."""

import networkx as nx
import numpy as np
import pytest

import stochepi as se
from stochepi.comparison.scaling import scale_to_sizes
from stochepi.problem.problem import Request

AGE = {"labels": ["young", "<old>"], "sizes": [2, 1], "mixing": [[1.5, 0.3], [0.6, 0.7]]}
SIR = se.load("sir").replace(
    population=3000, strata={"age": AGE, "vaccine": {"labels": ["none", "dosed"]}}, initial={"I[<old>]": 30}
)
TOWNS = se.Metapopulation.from_matrix(
    [[1, 0.1], [0.1, 1]], [2000, 1000], label_sizes={"young": [1, 1], "<old>": [1, 3]}
)


def starts(model, sizes, seeding="auto", **inputs):
    """At each size, the counts over (node, cell) with the first cases and without."""
    request = Request(model, None, None, None, None, 0, 1, None, None)._replace(**inputs)
    for scaled in scale_to_sizes(request, sizes, seeding).sizes:
        problem = scaled.applied(request).problem()
        assert (problem.whole_start.amounts == problem.ode_start.amounts).all()
        unseeded = scaled.applied(request)._replace(initial=scaled.unseeded).problem()
        yield problem.ode_start.amounts[0].tolist(), unseeded.ode_start.amounts[0].tolist()


def test_runs_and_the_ode_start_from_the_same_whole_people():
    initial = {"S[young, dosed]": 600, "R[<old>]": "0.1 * N0"}
    ((counts, unseeded),) = starts(SIR, [1000], initial=initial)
    assert counts == [[467, 200, 223, 0, 0, 0, 10, 0, 0, 0, 100, 0]]
    assert unseeded[0][4:] == [0, 0, 0, 0, 0, 0, 100, 0]


def test_labels_keep_their_shares_with_no_rest_and_no_sizes():
    model = (
        se.load("sir")
        .replace(
            population=None,
            strata={"age": {"labels": ["young", "old"]}},
            initial={"S[young]": 198, "S[old]": 792, "I[old]": 10},
        )
        .replace(initial={"S": 0, "S[young]": 198, "S[old]": 792})
    )
    assert [counts for counts, _ in starts(model, [110, 510], "count")] == [
        [[20, 80, 0, 10, 0, 0]],
        [[100, 400, 0, 10, 0, 0]],
    ]


def test_each_node_keeps_its_own_labels():
    ((counts, _),) = starts(SIR, [600], population=TOWNS, initial={"I[<old>]": {1: 50}})
    assert np.array(counts)[:, [0, 2, 6]].tolist() == [[200, 200, 0], [50, 140, 10]]


@pytest.mark.parametrize("variable", [None, pytest.param("I[<old>]", marks=pytest.mark.long)])
def test_runs_approach_the_ode(variable, tmp_path):
    given = {"until": 60, "every": 1}
    found = se.compare(
        SIR, sizes=[3000, 48_000], runs=40, seed=1, variable=variable, leaping=False, workers=1, **given
    )
    small, large = found.table.to_dict("records")
    assert large["peak_ode"] == pytest.approx(se.solve(SIR, **given).maximum(variable or "I").value / 3000)
    assert abs(large["peak"] - large["peak_ode"]) < 0.02 * large["peak_ode"]
    assert large["final_size"] == pytest.approx(large["final_size_ode"], abs=4 * large["final_size_error"])
    assert 2.5 < small["distance"] / large["distance"] < 6.4
    if variable is None:
        assert large["spread"] == pytest.approx(large["spread_predicted"], abs=4 * large["spread_error"])
    else:
        found.report(tmp_path / "report.html")
        assert "<old>" not in (page := (tmp_path / "report.html").read_text())
        assert "I[&lt;old&gt;]" in page


@pytest.mark.long
def test_nodes_and_contact_networks():
    given = {"runs": 20, "seed": 1, "leaping": False, "until": 40, "workers": 1}
    (row,) = se.compare(SIR, population=TOWNS, sizes=[30_000], method="tau-leap", **given).table.to_dict(
        "records"
    )
    assert row["distance"] <= row["node_distance"] < 0.1
    people = nx.complete_graph(300)
    nx.set_node_attributes(people, {k: AGE["labels"][k % 2] for k in people}, "age")
    model = SIR.replace(strata={"age": {"mixing": None}})
    found = se.compare(model, population=se.ContactNetwork(people), variable="R[young]", **given)
    assert found.table["seeded"].tolist() == [30]
    assert found.table["distance"][0] < 0.15
