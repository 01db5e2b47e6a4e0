"""Agents against the master equation and the compiled engines."""

import networkx as nx
import numpy as np
import pytest
from marks import with_long
from scipy import stats

import stochepi as se
from stochepi.master.solving import master_equation

SIR = se.load("sir").replace(parameters={"beta": 1.5, "gamma": 0.5}, initial={"I": 2}, population=8)
VITAL = SIR.replace(transitions={"birth": "-> S : 1", "death": "I -> : 0.7 * I"})
ROUTES = se.Model(
    initial={"S": "rest", "A": 1, "I": 1},
    transitions=[
        "S -> A : S * (0.1 + contact(2 * I + 0.5 * A))",
        "A -> I : A",
        "I -> S : 0.6 * I",
        "I -> : I / 3",
    ],
)
ARRIVALS = se.Model(initial={"X": 0}, parameters={"a": 1}, transitions={"arrival": "-> X : a"})
LOCKDOWN = [{"when": "I >= 3", "set": {"beta": 0.1}}, {"when": "I <= 1", "set": {"beta": 3}}]
EDGES = [(0, 1, 2.0), (1, 2, 0.5), (2, 0, 1.0), (3, 0, 3.0), (1, 3, 0.2), (4, 3, 1.0), (3, 4, 1.5)]
PEOPLE = se.ContactNetwork(nx.DiGraph([(i, j, {"weight": w}) for i, j, w in EDGES]))
P_FLOOR = 1e-5


def towns(coupling, **options):
    graph = nx.DiGraph([("a", "b", {"weight": 1.8}), ("b", "a", {"weight": 0.2})])
    population = se.Metapopulation(graph, coupling, size={"a": 3, "b": 4}, **options)
    return {"population": population, "initial": {"I": {"b": 2}}}


CASES = {
    "sir": (SIR, {"record": ["S", "I", "infection"]}),
    "births and deaths": (VITAL, {"population": 4}),
    "density": (VITAL.replace(incidence="density"), {"population": 4}),
    "seasons": (SIR, {"parameters": {"beta": "1.5 * (1 + sin(5 * t))", "gamma": "pulse(0.3, 0.4)"}}),
    "table": (SIR, {"parameters": {"beta": se.Table([0, 1, 2], [0, 4, 0], interpolate=True)}}),
    "surge": (ARRIVALS, {"parameters": {"a": "100 * exp(-((t - 1.3) / 0.01) ^ 2)"}}),
    "pairs": (
        se.Model(
            initial={"P": 7, "D": 0},
            transitions=["2 P -> D : 0.2 * P * (P - 1)", "D -> 2 P : D", "P + D -> 2 D : 0.1 * P * D"],
        ),
        {},
    ),
    "thresholds": (SIR.replace(events=LOCKDOWN), {}),
    "stop": (SIR.replace(events=[{"when": "R >= 2", "stop": True}]), {}),
    "import": (SIR.replace(events=[{"when": "t >= 0.5", "set": {"I": "I + 2", "S": "S / 2"}}]), {}),
    "moved breakpoint": (
        ARRIVALS.replace(
            parameters={"a": "2 - 2 * step(end)", "end": 9},
            events=[{"when": "X >= 2", "set": {"end": 1}, "once": True}],
        ),
        {},
    ),
    "contact": (SIR.replace(transitions={"recovery": "I -> : I"}), towns("contact", scale="step(0.7)")),
    "contact, ramped": (SIR, towns("contact", scale="2 * ramp(0, 2)")),
    "commuting": (SIR.replace(incidence="density"), towns("commuting", away=0.9)),
    "commuting, in waves": (SIR, towns("commuting", away=0.8, scale="1 + cos(4 * t)")),
    "migration": (SIR, towns("migration", immobile="R", scale="t")),
    "events by node": (SIR.replace(events=[e | {"scope": "node"} for e in LOCKDOWN]), towns("contact")),
    "event on the total": (
        SIR.replace(events=[{"when": "I >= 3", "set": {"S": 0}, "nodes": ["a"]}]),
        towns("contact"),
    ),
    "network": (SIR, {"population": PEOPLE, "initial": {"I": [0]}}),
    "network, several routes": (ROUTES, {"population": PEOPLE}),
    "network, totals and time": (
        SIR.replace(
            transitions={"infection": "S -> I : t * S * contact(I) ^ 2 * (1 + 3 * R)"}, events=LOCKDOWN
        ),
        {"population": PEOPLE},
    ),
}


def least_p_value(runs, exact, names):
    """Tests of every marginal's shape (rare values pooled) and mean, corrected for their number."""
    p_values = []
    for name in names:
        law = exact.distribution(name)
        sample = runs[name].values.reshape(runs[name].shape[0], -1).T
        for drawn, probabilities in zip(sample, law.values.reshape(len(sample), -1), strict=True):
            found = (drawn[:, None] == law.value.values).sum(axis=0)
            assert found[probabilities > 0].sum() == len(drawn)
            rare = probabilities * len(drawn) < 10
            rare[np.where(rare, np.inf, probabilities).argmin()] = True
            if not rare.all():
                observed, expected = ([*x[~rare], x[rare].sum()] for x in (found, probabilities * len(drawn)))
                p_values.append(stats.chisquare(observed, expected).pvalue)
                mean = law.value.values @ probabilities
                error = np.sqrt((law.value.values - mean) ** 2 @ probabilities / len(drawn))
                p_values.append(2 * stats.norm.sf(abs(drawn.mean() - mean) / error))
    return min(p_values) * len(p_values)


@pytest.mark.parametrize("case", with_long(CASES, ["contact, ramped", "commuting, in waves"]))
def test_agents_follow_the_master_equation(case):
    model, inputs = CASES[case]
    runs = se.simulate(model, method="mesa", runs=800, seed=1, times=[0.8, 2], **inputs)
    exact = master_equation(model, times=[0.8, 2], **inputs)
    assert least_p_value(runs, exact, inputs.get("record", model.compartments)) > P_FLOOR


@pytest.mark.long
def test_the_comparison_sees_a_rate_that_is_five_percent_off():
    runs = se.simulate(ARRIVALS, parameters={"a": "40 * t"}, method="mesa", runs=1500, seed=1, times=[1])
    right, wrong = (master_equation(ARRIVALS, parameters={"a": f"{a} * t"}, times=[1]) for a in (40, 42))
    assert least_p_value(runs, wrong, ["X"]) < P_FLOOR < least_p_value(runs, right, ["X"])


@pytest.mark.parametrize(
    "inputs",
    [
        {"population": 100, "initial": {"I": 5}},
        {"population": se.ContactNetwork(nx.barabasi_albert_graph(60, 2, seed=1)), "initial": {"I": 5}},
        # Enough nodes for the sparse products.
        {"population": se.Metapopulation(nx.cycle_graph(101), size=1), "initial": {"I": {0: 1, 50: 1}}},
    ],
    ids=["mixed", "network", "metapopulation"],
)
@pytest.mark.long
def test_agents_agree_with_the_compiled_engines(inputs):
    doses = {"S": "S - floor(S / 2)", "R": "R + floor(S / 2)"}
    model = SIR.replace(events=[{"when": "t >= 1", "set": doses}])
    ends = []
    for method, runs in (("mesa", 200), ("gillespie", 4000)):
        result = se.simulate(model, method=method, runs=runs, seed=1, times=[3], **inputs)
        ends.append(result["S"].values.reshape(runs, -1).sum(axis=1))
    assert stats.ttest_ind(*ends, equal_var=False).pvalue > P_FLOOR
