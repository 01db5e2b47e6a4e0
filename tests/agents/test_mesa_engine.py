"""The Mesa model as Mesa's users and `simulate` meet it."""

import gc
import math
import pickle
import subprocess
import sys
import weakref

import networkx as nx
import numpy as np
import pytest

import stochepi as se
from stochepi.agents import Epidemic, mesa_classes, sites
from stochepi.agents.engine import MesaEngine
from stochepi.engines.contract import Control
from stochepi.problem import make_problem

SIR = se.load("sir").replace(population=30, initial={"I": 3}, until=10)
RING = se.ContactNetwork(nx.cycle_graph(12))


def run(model=SIR, runs=range(5), draws=None, history=False, **inputs):
    engine = pickle.loads(pickle.dumps(MesaEngine(make_problem(model, **inputs), history=history)))
    batch = engine.start(runs, 7, draws or {}).advance(engine.problem.times)
    return batch


def test_it_is_a_mesa_model_with_a_data_collector():
    epidemic = Epidemic(SIR, every=2.5, rng=1)
    assert isinstance(epidemic, mesa_classes.Model)
    assert [person.unique_id for person in epidemic.agents] == list(range(1, 31))
    epidemic.run_model()
    table = epidemic.datacollector.get_model_vars_dataframe()
    assert (epidemic.steps, list(table["t"])) == (4, [0, 2.5, 5, 7.5, 10])
    assert table["R"].iloc[-1] == len(epidemic.agents.select(lambda person: person.state == "R")) > 0
    assert (table[["S", "I", "R"]].sum(axis=1) == 30).all()


def test_a_collector_of_ones_own():
    epidemic = Epidemic(SIR, until=2, rng=1)
    epidemic.datacollector = mesa_classes.DataCollector(agent_reporters={"state": "state"})
    epidemic.step()
    epidemic.step()
    assert list(epidemic.datacollector.get_agent_vars_dataframe()["state"][-30:]) == [
        person.state for person in epidemic.agents
    ]


def test_finished_models_are_freed():
    epidemic = Epidemic(SIR, rng=1)
    epidemic.run_model()
    reference = weakref.ref(epidemic)
    del epidemic
    gc.collect()
    assert reference() is None


def test_importing_leaves_multiprocessing_alone():
    code = "import multiprocessing, stochepi.agents; print(multiprocessing.get_start_method(allow_none=True))"
    assert subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True).strip() == "None"


def test_a_run_depends_on_its_number_and_not_on_the_output_times():
    forced = {"parameters": {"beta": "1 + sin(t)"}}
    whole, part = run(**forced).values["I"], run(runs=range(3, 5), times=[4, 10], **forced).values["I"]
    np.testing.assert_array_equal(whole[3:, [4, 10]], part)
    assert len(np.unique(whole, axis=0)) == 5


def test_draws_reach_the_rates_and_the_start():
    model = SIR.replace(parameters={"seeds": 1}, initial={"I": "seeds"})
    batch = run(model, range(2), {"seeds": np.array([4.0, 9.0]), "gamma": np.array([0.0, 99.0])})
    assert batch.values["I"][:, 0].tolist() == [4, 9]
    assert batch.values["R"][0, -1] == 0 == batch.values["I"][1, -1]


def test_a_stop_is_logged_and_holds_the_state():
    model = se.Model(initial={"X": 0}, transitions=["-> X : 5"], events=[{"when": "X >= 1", "stop": True}])
    batch = run(model, range(500), times=[0, 50, 1e6])
    assert (batch.values["X"] == [0, 1, 1]).all()
    assert batch.events["run"].tolist() == list(range(500))
    assert abs(batch.events["time"].mean() - 0.2) < 4.5 * 0.2 / math.sqrt(500)


def test_the_history_replays_to_the_totals():
    model = SIR.replace(
        parameters={"beta": 2},
        transitions={"death": "I -> : 0.3 * I"},
        events=[{"when": "t >= 5", "set": {"S": "S + N0 - N"}}],
    )
    batch = run(model, population=RING, history=True)
    np.testing.assert_array_equal(batch.values["I"], run(model, population=RING).values["I"])
    for k in batch.runs:
        states = np.zeros(12, int)
        for move in batch.history[batch.history["run"] == k]:
            if move["transition"] == 0:
                assert states[move["source"]] == 1
                assert (move["source"] - move["person"]) % 12 in (1, 11)
            states[move["person"]] = move["state"]
        assert [(states == i).sum() for i in range(3)] == [batch.values[name][k, -1] for name in "SIR"]


def test_a_cancelled_run_returns_early():
    engine, control = MesaEngine(make_problem(se.load("sis"), population=99, times=[1e9])), Control()
    control.cancel()
    engine.start(range(3), 1, {}).advance(engine.problem.times, control)
    assert control.runs_done == 0


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (SIR, {"population": 1e7}, "10,000,000 people are too many"),
        (SIR, {"initial": {"I": 0.5}}, "whole people"),
        (SIR, {"parameters": {"beta": -1}}, "'infection' is -2.7 at t = 0, with S = 27"),
        (SIR, {"parameters": {"gamma": "exp(1000 * (1 + t))"}}, "'recovery' is inf"),
        (SIR, {"parameters": {"gamma": "-(t ^ 2)"}}, "'recovery' is -"),
        (SIR, {"parameters": {"gamma": "1e-30 / (t - 2.1) ^ 2"}}, "no finite bound"),
        (SIR.replace(events=[{"when": "t > 1", "set": {"I": -1}}]), {}, "impossible state"),
        (SIR.replace(events=[{"when": "t > 1", "set": {"I": 13}}]), {"population": RING}, "impossible state"),
        (SIR, {"population": se.Metapopulation(nx.path_graph(2), size=5, scale="1 - t")}, "scale is -"),
        (
            SIR.replace(events=[{"when": "R == 0", "set": {"R": 1}}, {"when": "R == 1", "set": {"R": 0}}]),
            {},
            "setting one another off",
        ),
    ],
)
def test_refusals(model, inputs, message):
    with pytest.raises(se.StochepiError, match=message):
        run(model, **inputs)


def test_a_history_needs_a_contact_network():
    with pytest.raises(se.StochepiError, match="ContactNetwork"):
        se.simulate(SIR, method="mesa", history=True)


def test_a_population_that_outgrows_the_limit(monkeypatch):
    monkeypatch.setattr(sites, "MOST_AGENTS", 100)
    with pytest.raises(se.StochepiError, match="too many to be agents"):
        run(SIR.replace(transitions={"birth": "-> S : N"}))
