"""Schedules, events and networks, against the master equation of the same small process."""

import networkx as nx
import numpy as np
import pytest
from laws import P_FLOOR, p_value
from marks import with_long

import stochepi as se

SIR = se.load("sir").replace(parameters={"beta": 1.5, "gamma": 0.5}, initial={"I": 2}, population=9)
DYING = SIR.replace(transitions={"recovery": "I -> : gamma * I"})
ROUTES = se.Model(
    initial={"S": "rest", "A": 1, "I": 1},
    transitions=[
        "S -> A : S * (0.1 + contact(2 * I + A / 2))",
        "A -> I : A",
        "I -> S : 0.6 * I",
        "I -> : I / 3",
    ],
)
SATURATING = SIR.replace(transitions={"infection": "S -> I : 4 * S * contact(I) ^ 2 / (0.2 + contact(I))"})
LOCKDOWN = [{"when": "I >= 4", "set": {"beta": 0.1}}, {"when": "I <= 2", "set": {"beta": 3}}]
EDGES = [
    (0, 1, 2.0),
    (1, 2, 0.5),
    (2, 0, 1.0),
    (3, 0, 3.0),
    (1, 3, 0.2),
    (4, 3, 1.0),
    (3, 4, 1.5),
    (5, 1, 9.0),
]
WEIGHTED = {"population": se.ContactNetwork(nx.DiGraph([(i, j, {"weight": w}) for i, j, w in EDGES]))}
LOLLIPOP = {"population": se.ContactNetwork(nx.lollipop_graph(4, 2))}
FORCED = {"beta": "1.5 * (1 + sin(5 * t))", "gamma": "pulse(0.3, 0.4)"}


def towns(coupling, **options):
    flows = [[0.5, 1.8, 0], [0.2, 1, 1.5], [0.7, 0, 0]]
    sizes = [2, 2, 1] if coupling == "migration" else [3, 4, 2]
    population = se.Metapopulation.from_matrix(flows, sizes, "abc", coupling, **options)
    return {"population": population, "initial": {"I": {"b": 2}}}


WELL_MIXED = {
    "forced": (SIR, {"parameters": FORCED, "record": ["S", "I", "infection"]}),
    "tables": (
        SIR,
        {"parameters": {"beta": se.Table([0, 1, 2], [0, 4, 0], True), "gamma": se.Table([0, 1], [1, 0])}},
    ),
    "narrow surge": (SIR, {"parameters": {"beta": "200 * exp(-((t - 0.33) / 0.005) ^ 2)"}}),
    "kinks": (SIR, {"parameters": {"beta": "3 * max(0, cos(4 * t)) + abs(t - 1) + (t - floor(t) < 0.2)"}}),
    "time and state": (
        SIR.replace(transitions={"recovery": "I -> R : min(I, 2 * t) * sqrt(I) / (1 + t)"}),
        {},
    ),
    "pairs": (
        se.Model(initial={"P": 9, "D": 0}, transitions=["2 P -> D : P * (P - 1) / 5", "D -> 2 P : D"]),
        {},
    ),
    "thresholds": (SIR.replace(events=LOCKDOWN), {}),
    "stop and import": (
        SIR.replace(events=[{"when": "R >= 3", "stop": True}, {"when": "t >= 0.5", "set": {"I": "I + 2"}}]),
        {},
    ),
    "moved breakpoint": (
        SIR.replace(
            parameters={"beta": "2 * (1 - ramp(end - 1, end))", "end": 9},
            events=[{"when": "I >= 3", "set": {"end": 1.2}, "once": True}],
        ),
        {},
    ),
}
NODES = {
    "contact": (SIR, towns("contact") | {"parameters": {"beta": {"a": 3, "c": 0.5}}}),
    "contact, deaths, travel ban": (DYING, towns("contact", scale="2 - 2 * ramp(0.5, 1.5)")),
    "commuting": (SIR, towns("commuting", away=0.9)),
    "commuting, deaths, reopening": (DYING, towns("commuting", away=0.9, scale="ramp(0, 1)")),
    "commuting, saturating": (SATURATING, towns("commuting", away=0.9)),
    "migration": (SIR, towns("migration", immobile=["R"], scale="pulse(0.4, 0.3)")),
    "events by node": (SIR.replace(events=[{**e, "scope": "node"} for e in LOCKDOWN]), towns("contact")),
    "events on the total": (SIR.replace(events=LOCKDOWN), towns("migration", immobile=["R", "S"])),
}
PEOPLE = {
    "people, weighted and directed": (SIR, WEIGHTED | {"initial": {"I": [0]}}),
    "people, two routes": (ROUTES, LOLLIPOP),
    "people, forced": (se.load("sis").replace(initial={"I": 2}), LOLLIPOP | {"parameters": FORCED}),
    "people, slowing": (
        SIR.replace(transitions={"infection": "S -> I : S * contact(I) / (0.2 + t)"}),
        LOLLIPOP,
    ),
    "people, saturating": (SATURATING, WEIGHTED),
    "people, a shared limit": (
        SIR.replace(transitions={"recovery": "I -> R : min(I, 2) * (2 - contact(S) / 9)"}),
        LOLLIPOP,
    ),
    "people, thresholds": (SIR.replace(events=LOCKDOWN), LOLLIPOP),
}
CASES = WELL_MIXED | NODES | PEOPLE
SLOW = [
    *("narrow surge", "kinks", "time and state", "moved breakpoint"),
    *("commuting, deaths, reopening", "commuting, saturating"),
    *("people, slowing", "people, saturating", "people, a shared limit"),
]
TIMES = [0.5, 2]


def worst_p_value(name, method, exact_changes=None):
    model, request = CASES[name]
    runs = 400_000 if name in WELL_MIXED and method == "gillespie" else 40_000
    result = se.simulate(model, times=TIMES, runs=runs, seed=1, method=method, **request)
    exact = se.master_equation(model.replace(**exact_changes or {}), times=TIMES, **request)
    found = []
    for variable in request.get("record", model.compartments):
        law = exact.distribution(variable)
        samples = result[variable].to_numpy().reshape(runs, -1).T
        for sample, probabilities in zip(samples, law.to_numpy().reshape(len(samples), -1), strict=True):
            found.append(p_value(sample, probabilities, law["value"]))
    return min(found) * len(found)


@pytest.mark.parametrize("name", with_long(CASES, SLOW))
def test_exact_runs_follow_the_master_equation(name):
    assert worst_p_value(name, "gillespie") > P_FLOOR


@pytest.mark.parametrize(
    "name",
    [
        "forced",
        "stop and import",
        pytest.param("commuting, deaths, reopening", marks=pytest.mark.long),
        "migration",
    ],
)
def test_leaping_is_exact_while_counts_are_small(name):
    assert worst_p_value(name, "tau-leap") > P_FLOOR


@pytest.mark.parametrize("name", ["thresholds", "commuting", "migration", "people, weighted and directed"])
def test_a_rate_seven_percent_off_is_caught(name):
    assert worst_p_value(name, "gillespie", {"parameters": {"gamma": 0.535}}) < P_FLOOR


def test_an_event_on_a_contact_network_picks_people_evenly():
    model = SIR.replace(events=[{"when": "t >= 1", "set": {"S": "S - 2", "R": "R + 1"}}])
    result = se.simulate(model, initial={"I": 0}, times=[1], runs=6000, seed=1, history=True, **LOLLIPOP)
    assert (result["S"] == 4).all()
    assert (result["R"] == 1).all()
    people = result.history.query("time == 1")["person"].to_numpy(int)
    assert p_value(people, np.full(6, 1 / 6)) > P_FLOOR
