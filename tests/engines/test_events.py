"""An event means the same in every engine and the ODE."""

import networkx as nx
import numpy as np
import pytest
from laws import ENGINES, P_FLOOR, run_on, values
from scipy import stats

import stochepi as se

SEIR = se.load("seir")
LOCKDOWN = SEIR.replace(
    events=[
        {"name": "lock", "when": "I >= 0.02 * N0", "set": {"beta": 0.05}},
        {"name": "open", "when": "I < 0.005 * N0", "set": {"beta": 0.5}, "fire_at_start": False},
    ]
)
STILL = se.Model(
    initial={"A": 5, "B": 0},
    parameters={"k": 0, "p": 1},
    transitions=["A -> B : k * A"],
    outputs={"seen": "p"},
    events=[
        {"name": "swap", "when": "t >= 1.5", "set": {"A": "B", "B": "A"}},
        {"name": "knock-on", "when": "B > 0", "set": {"p": "10 * p"}},
        {"name": "weekly", "when": "pulse(1, 1)", "set": {"p": "p + 1"}},
        {"name": "first only", "when": "not pulse(1, 1)", "once": True},
        {"name": "end", "when": "t >= 4", "stop": True},
    ],
)


def run(engine, model, **request):
    return (
        se.solve(model, **request) if engine == "ode" else run_on(engine, model, runs=1, step=0.4, **request)
    )


@pytest.mark.parametrize("engine", [*ENGINES, "ode"])
def test_order_cascade_repetition_and_stopping(engine):
    result = run(engine, STILL, times=[0, 1, 1.5, 2, 4, 7])
    assert values(result, "seen").ravel().tolist() == [2, 2, 20, 21, 22, 22]
    assert values(result, "B").ravel().tolist() == [0, 0, 5, 5, 5, 5]
    names = ["weekly", "first only", "swap", "knock-on", "weekly", "weekly", "end"]
    assert list(result.events["event"]) == names
    assert list(result.events["time"]) == pytest.approx([0, 1, 1.5, 1.5, 2, 4, 4])


@pytest.mark.parametrize("engine", [*ENGINES, "ode"])
@pytest.mark.parametrize(
    ("events", "message"),
    [
        ([{"when": "t >= 1", "set": {"A": "A - 6"}}], "impossible state at t = 1"),
        (
            [{"when": "A > 0", "set": {"A": 0}}, {"when": "A <= 0", "set": {"A": 1}}],
            "setting one another off",
        ),
    ],
)
def test_impossible_events_are_errors(engine, events, message):
    with pytest.raises(se.StochepiError, match=message):
        run(engine, STILL.replace(events=events), until=2)


def test_leaping_meets_a_threshold_when_and_where_exact_runs_do():
    exact, leapt = (run_on(engine, LOCKDOWN, runs=600, until=150) for engine in ("well mixed", "leap"))
    for name in ("lock", "open"):
        times = [r.events[r.events["event"] == name].groupby("run")["time"].first() for r in (exact, leapt)]
        assert stats.ks_2samp(*times).pvalue > P_FLOOR
    assert stats.ks_2samp(*(values(r, "R")[:, -1] for r in (exact, leapt))).pvalue > P_FLOOR
    halting = SEIR.replace(events=[{"when": "I >= 0.02 * N0", "stop": True}])
    assert (values(run_on("leap", halting, runs=300), "I")[:, -1] == 2000).mean() > 0.99


def test_a_log_longer_than_expected_is_kept_whole():
    flicker = STILL.replace(events=[{"when": "pulse(0.5, 0.5)"}])
    assert list(se.simulate(flicker, times=[5999.9], runs=2).events["time"]) == list(range(6000)) * 2


@pytest.mark.parametrize("method", ["gillespie", "tau-leap"])
def test_cases_are_imported_into_the_named_node_only(method):
    model = SEIR.replace(events=[{"when": "t >= 3", "set": {"R": "R + 7"}, "nodes": ["b"]}], initial={"I": 0})
    towns = se.Metapopulation(nx.path_graph("abc"), size=50)
    result = se.simulate(model, population=towns, times=[2, 3], method=method)
    assert np.array_equal(result["R"][0], [[0, 0, 0], [0, 7, 0]])
