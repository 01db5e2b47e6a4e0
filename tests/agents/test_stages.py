"""Agents give and take the runs' state."""

import networkx as nx
import numpy as np
import pytest

import stochepi as se
from stochepi.agents import Epidemic, Person
from stochepi.agents.engine import MesaEngine
from stochepi.problem import make_problem
from stochepi.problem.state import EventFlag

HOLDS, SPENT = EventFlag.HOLDS, EventFlag.SPENT

# Nothing is left to chance but when, well before t = 1 or just after an event, those in A move on.
SURE = se.Model(
    initial={"S": "rest", "A": 2, "B": 0},
    parameters={"level": 1},
    transitions={"onward": "A -> B : 500 * A * (1 + contact(B))"},
    outputs={"new": "incidence(onward)", "shown": "level + N0"},
    events=[
        {"when": "t >= 0.5", "set": {"level": "level + 1"}},
        {"when": "t >= 0.5 and t < 1.5 or t >= 2.5", "once": True, "move": ["S -> : 1"]},
        {"table": {"time": [2, 3]}, "move": ["S -> A : 1"]},
        {"when": "onward >= 4 and t >= 3.5", "stop": True},
        {"when": "t >= 4.5", "set": {"level": 99}},
    ],
    population=8,
    until=6,
)
BY_NODE = SURE.replace(
    events=[*SURE.events, {"when": "S > 5", "scope": "node", "set": {"level": "level + 9"}}]
)
TOWNS = se.Metapopulation(nx.path_graph(2), size={0: 6, 1: 9})
RING = se.ContactNetwork(nx.cycle_graph(8))


def start(engine, runs=2):
    return engine.start(range(runs), 1, {})


@pytest.mark.parametrize(("model", "population"), [(SURE, None), (BY_NODE, TOWNS), (SURE, RING)])
def test_a_stage_for_each_time_gives_what_one_gives(model, population):
    engine = MesaEngine(make_problem(model, population=population))
    whole, runs = start(engine).advance(engine.problem.times), start(engine)
    parts = [runs.advance(np.array([time])) for time in engine.problem.times]
    for name, values in whole.values.items():
        np.testing.assert_array_equal(np.hstack([part.values[name] for part in parts]), values, name)
    assert sum(len(part.events) for part in parts) == len(whole.events)
    assert runs.state().stopped.all()
    assert runs.state().events[0, -1, :5].tolist() == [HOLDS, HOLDS | SPENT, 0, HOLDS, 0]


def test_people_keep_their_places_and_those_who_left_stay_away():
    runs = start(MesaEngine(make_problem(SURE, population=RING), history=True), runs=1)
    (people,) = runs.advance(np.array([1.0])).state.people
    assert sorted(people) == [-1, 0, 0, 0, 0, 0, 2, 2]
    batch = runs.advance(np.array([1.5]))
    assert batch.state.people.tolist() == [people.tolist()]
    assert batch.history[["person", "state"]].tolist() == [(k, x) for k, x in enumerate(people) if x]


def test_a_new_event_begins_as_at_a_start():
    runs = start(MesaEngine(make_problem(SURE)), runs=1)
    runs.set_state(runs.advance(np.array([2.0])).state.with_events([-1, 1, -1, 3, 4]))
    assert runs.advance(np.array([2.0])).events["event"].tolist() == [0, 2]


def test_each_stage_has_its_own_random_numbers():
    model = se.Model(initial={"X": 0}, transitions=["-> X : 20"], until=2)
    runs = start(MesaEngine(make_problem(model)), runs=5)
    first, second = (runs.advance(np.array([time])).values["X"] for time in (1.0, 2.0))
    assert (second != 2 * first).any()


@pytest.mark.parametrize("base", [Epidemic, Person])
def test_ones_own_class_takes_a_state_and_gives_none(base):
    problem = make_problem(SURE)
    runs = start(MesaEngine(problem, type("Own", (base,), {})))
    runs.set_state(start(MesaEngine(problem)).advance(np.array([4.0])).state)
    batch = runs.advance(np.array([6.0]))
    assert batch.values["shown"].tolist() == [[10], [10]]
    assert batch.state is None
