"""Carrying a solution on: solving in stages gives what solving in one does."""

from dataclasses import replace
from itertools import pairwise

import networkx as nx
import numpy as np
import pandas as pd
import pytest

import stochepi as se
from stochepi.engines.contract import Control
from stochepi.ensemble.methods import Method
from stochepi.meanfield.solving import solve_problem
from stochepi.meanfield.sweeps import solve_many
from stochepi.problem import make_problem

SIR = se.Model(
    population=10_000,
    until=60,
    parameters={"beta": 0.5, "cut": 0},
    initial={"S": "rest", "I": 10, "R": 0},
    transitions={"infection": "S -> I : beta * (1 - cut) * S * contact(I)", "recovery": "I -> R : 0.2 * I"},
    outputs={"cases": "incidence(infection)", "share": "I / N0", "closed": "cut"},
)
TOWNS = {
    "population": se.Metapopulation.from_matrix(np.eye(3) + 0.01, [4000, 9000, 2000]),
    "initial": {"I": {0: 10}},
}
HYSTERESIS = [{"when": "I > 300", "set": {"cut": 0.9}}, {"when": "I < 100", "set": {"cut": 0}}]
IMPORTS = pd.DataFrame({"time": [0, 5, 12, 12, 20, 33.5], "amount": [1, 20, 30, 5, 40, 10]})


def with_events(*events):
    return SIR.replace(events=list(events))


def carried(problem, state, end):
    times = problem.times[(problem.times >= state.time) & (problem.times <= end)]
    return replace(problem, carried=state, start=state.time, times=times)


def state_at(problem, end):
    return solve_problem(replace(problem, times=problem.times[problem.times <= end]))._contents.state


CASES = {
    "schedules": (SIR.replace(parameters={"cut": "0.6 * pulse(6, 6) + 0.3 * ramp(10, 30)"}), {}),
    "hysteresis": (with_events(*HYSTERESIS), {}),
    "a condition that still holds": (with_events({"when": "I > 100", "move": ["S -> R : 500"]}), {}),
    "once": (with_events(*HYSTERESIS, {"when": "I > 200", "move": ["S -> R : 500"], "once": True}), {}),
    "stop": (with_events({"when": "I > 1000", "stop": True}), {}),
    "stop on a boundary": (with_events({"when": "t >= 12", "stop": True}), {}),
    "on the boundaries": (
        with_events(
            {"when": "t >= 12", "set": {"beta": "beta * 0.8"}},
            {"when": "t > 20", "move": ["S -> R : chance(0.2)"]},
            {"when": "pulse(6, 6)", "move": ["-> S : 100"], "fire_at_start": True},
        ),
        {},
    ),
    "a running count": (with_events({"when": "infection >= 2000", "set": {"cut": 0.5}}), {}),
    "a table": (with_events({"table": IMPORTS, "move": ["S -> I : amount"]}), {}),
    "by node": (with_events(*({**event, "scope": "node"} for event in HYSTERESIS)), TOWNS),
    "on the totals": (
        with_events(*HYSTERESIS, {"when": "I > 200", "move": ["S -> R : 500"], "once": True, "nodes": [1]}),
        TOWNS,
    ),
    "emptying": (SIR.replace(transitions={"dose": "S -> R : 600 * (S > 0)", "birth": "-> S : 5"}), {}),
    "sliding": (SIR.replace(transitions={"infection": "S -> I : beta * S * contact(I) * (I < 200)"}), {}),
    "a trough": (
        SIR.replace(
            transitions={"care": "I -> R : 10 * I * (t < 20)", "back": "-> I : 9 * I * step(20) * (t < 41)"}
        ),
        {},
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_stages_give_what_one_does(case):
    model, keywords = CASES[case]
    problem = make_problem(model, **keywords)
    whole = solve_problem(problem)._contents
    stages = [solve_problem(replace(problem, times=problem.times[:1]))._contents]
    for start, end in pairwise([0, 12, 20, 41, 60]):
        stages.append(solve_problem(carried(problem, stages[-1].state, end))._contents)
        assert not stages[-1].values["cases"][0].any()
        for name, values in stages[-1].values.items():
            expected, floor = whole.values[name][start + 1 : end + 1], 0 if name == "I" else 1e-5
            assert values[1:] == pytest.approx(expected, rel=1e-5, abs=floor), name
    log, (expected_log,) = np.concatenate([stage.events[0] for stage in stages]), whole.events
    assert len(expected_log) >= len(model.events)
    assert log[["event", "node"]].tolist() == expected_log[["event", "node"]].tolist()
    assert log["time"] == pytest.approx(expected_log["time"], rel=1e-5)
    state, expected = dict(stages[-1].state.arrays()), dict(whole.state.arrays())
    assert state.keys() == expected.keys()
    for key, array in state.items():
        assert array == pytest.approx(expected[key], rel=1e-5, abs=1e-5), key


def test_the_state_means_what_that_of_the_engines_does():
    events = [
        {"when": "t >= 2", "set": {"cut": 0.5}, "once": True},
        {"when": "t >= 3", "set": {"beta": 0.1}, "nodes": [1]},
        {"when": "t >= 30", "stop": True},
        {"table": IMPORTS, "move": ["S -> I : amount"]},
    ]
    problem = make_problem(with_events(*events), until=5, **TOWNS)
    runs = Method("gillespie").make_engine(problem).start(range(1), 1, {})
    runs.advance(problem.times)
    ode, expected = state_at(problem, 5), runs.state()
    assert (ode.time, ode.advances, ode.counts.keys()) == (
        expected.time,
        expected.advances,
        expected.counts.keys(),
    )
    for (key, array), (_, other) in zip(ode.arrays(), expected.arrays(), strict=True):
        assert (array.shape, array.dtype) == (other.shape, other.dtype)
        assert key[0] == "counts" or np.array_equal(array, other), key


def test_new_events_begin_as_at_a_start():
    state = state_at(make_problem(SIR), 12).with_events([-1, -1, -1])
    events = [
        {"when": "I > 1", "set": {"cut": 1}, "fire_at_start": False},
        {"when": "I > 1", "set": {"beta": 0.4}, "fire_at_start": True},
        {"table": IMPORTS, "move": ["S -> I : amount"]},
    ]
    ode = solve_problem(carried(make_problem(with_events(*events)), state, 15))
    assert ode._contents.events[0][["event", "time"]].tolist() == [(1, 12), (2, 12), (2, 12)]
    assert {name: x.item() for name, x in ode._contents.state.parameters.items()} == {"cut": 0, "beta": 0.4}


def test_a_count_that_begins_midway_gives_incidence_but_is_not_kept():
    problem = make_problem(SIR, record=["R", "incidence(recovery)"])
    ode = solve_problem(carried(problem, state_at(make_problem(SIR), 12), 20))
    assert ode["incidence(recovery)"].values[1:] == pytest.approx(np.diff(ode["R"].values))
    assert list(ode._contents.state.counts) == ["S", "I", "R"]


@pytest.mark.parametrize("stop", [False, True])
@pytest.mark.parametrize("rtol", [None, 1e-6])
def test_a_sweep_carries_on_what_an_event_has_left(rtol, stop):
    earlier = make_problem(with_events({"when": "t >= 5", "set": {"cut": 0.3}, "stop": stop}))
    problem = make_problem(SIR, initial=state_at(earlier, 12).with_events([]), until=30)
    batch = solve_many(problem, {"beta": np.array([0.5, 0])}, 2, rtol, Control())
    whole = solve_problem(earlier)
    assert batch.values["cases"][0, 1:] == pytest.approx(whole["cases"].values[13:31], rel=1e-5)
    decay = np.exp(-0.2 * np.arange(19) * (not stop))
    assert batch.values["I"][1] == pytest.approx(whole.at(12, "I") * decay, rel=1e-5)


def test_what_cannot_be_carried_on_is_refused():
    state = state_at(make_problem(SIR), 12)
    on_network = make_problem(SIR, population=se.ContactNetwork(nx.cycle_graph(20)))
    assert state_at(on_network, 12) is None
    with pytest.raises(se.StochepiError, match="On a ContactNetwork"):
        solve_problem(carried(on_network, state, 20))
    with pytest.raises(se.StochepiError, match="one run, but initial= has 2"):
        solve_problem(carried(make_problem(SIR), state.take(np.array([0, 0])), 20))
