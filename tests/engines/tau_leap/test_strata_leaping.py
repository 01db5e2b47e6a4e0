"""Leaps through the small counts of strata, against branching processes and exact runs."""

import numpy as np
import pandas as pd
import pytest
from laws import SIGMAS, gaps
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import stochepi as se
from stochepi.compiler.codegen.layout import Layout
from stochepi.engines.tau_leap.linear_transitions import LinearTransitions
from stochepi.problem import make_problem

AGES = list("abcdef")
RANDOM = np.random.default_rng(1)
HOME, SCHOOL = RANDOM.uniform(0.02, 0.2, (6, 6)), np.diag([1.2, 0.8, 0.1, 0, 0, 0])
SEIR = {
    "infection": "S -> E : 0.7 * escape * S * contact(I)",
    "onset": "E -> I : 0.4 * E",
    "recovery": "I -> R : 0.25 * I",
    "death": "I -> : ifr * I",
}
SIR = SEIR | {"infection": "S -> I : 0.4 * escape * S * contact(I)", "waning": "R -> S : 0.05 * R"}
DOSES = {
    "dose": "S[none] -> S[dosed] : min(18, total(S[none])) * S[none] / total(S[none])",
    "birth": "-> S[a, none] : 0.002 * N",
}
SWITCHING = {"on": "S[none] -> S[dosed] : 6 * S[none]", "off": "S[dosed] -> S[none] : 9 * S[dosed]"}
TRIGGER = [{"when": "I > 400", "set": {"closed": 0.9}, "once": True}]
IN_EACH = [{"when": "I > 80", "move": ["S -> R : chance(0.5)"], "once": True, "scope": "node"}]


def stratified(transitions, events=()):
    age = {
        "labels": AGES,
        "sizes": [3, 4, 5, 5, 2, 1],
        "mixing": {"home": HOME, "school": SCHOOL},
        "scale": {"school": "(1 - closed) * (1 + cos(t / 4) / 2)"},
        "ageing": [0.003] * 5,
    }
    return se.Model(
        initial={"S": "rest", "E": 0, "I": 0, "R": 0},
        strata={"age": age, "vaccine": {"labels": ["none", "dosed"], "sizes": [3, 1]}},
        parameters={
            "closed": 0,
            "escape": {"by": "vaccine", "values": [1, 0.4]},
            "ifr": {"by": "age", "values": [0, 0, 0.01, 0.01, 0.05, 0.1]},
        },
        transitions=transitions,
        events=events,
    )


def towns(coupling, weight):
    """A chain of six, of which one has no old people."""
    sizes = pd.DataFrame(4 * np.random.default_rng(2).integers(5, 90, (6, 6)), columns=AGES)
    sizes.loc[2, "f"] = 0
    links = weight * (np.eye(6, k=1) + np.eye(6, k=-1)) + (coupling == "contact") * np.eye(6)
    population = se.Metapopulation.from_matrix(links, sizes, coupling=coupling)
    return {"population": population, "initial": {"I": {0: 60, 4: 40}}}


ONE = {"population": 6000, "initial": {"I[b, none]": 100}}
CASES = {
    "commuting": (stratified(SEIR), towns("commuting", 60)),
    "contact, with a trigger in each node": (stratified(SIR, IN_EACH), towns("contact", 0.02)),
    "migration": (stratified(SEIR), towns("migration", 0.01)),
    "doses, births and a trigger": (stratified(SIR | DOSES, TRIGGER), ONE),
    "fast switching": (stratified(SEIR | SWITCHING), ONE),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.long
def test_leaping_with_strata_matches_exact_runs(name):
    model, request = CASES[name]
    request = request | {"until": 24, "every": 6, "runs": 200}
    exact = se.simulate(model, seed=1, **request)
    leapt = se.simulate(model, seed=2, method="tau-leap", **request)
    for compartment in "SIR":
        truth, found = exact[compartment], leapt[compartment]
        assert found.min() >= 0
        for summed in (truth.dims[2:], ["vaccine"]):
            true_sums = truth.sum(summed).to_numpy()
            mean_gap, sd_gap = gaps(true_sums, found.sum(summed).to_numpy())
            assert mean_gap.max() <= 0.01 * true_sums.mean(axis=0).max()
            assert sd_gap.max() <= 0.05 * true_sums.std(axis=0).max()


@pytest.mark.parametrize("name", ["sir", pytest.param("seir", marks=pytest.mark.long)])
def test_a_lone_case_among_many_keeps_its_chance_of_dying_out(name):
    # Together the unlinked nodes have far too many jumps to take them one by one.
    nodes, runs, until, beta, gamma = 1000, 60, 12, 0.5, 0.2
    sigma = 0.2 if name == "seir" else 1e4
    model = se.load(name).replace(strata={"age": {"labels": ["all"]}})
    population = se.Metapopulation.from_matrix(sparse.eye(nodes).tocsr(), [1e8] * nodes)
    request = {"population": population, "initial": {"I": 1}, "parameters": {"beta": beta, "gamma": gamma}}
    result = se.simulate(model, **request, times=[0, until], runs=runs, seed=1, method="tau-leap")
    infected = (1e8 - result["S"] - result["R"]).to_numpy()[:, -1].ravel()

    def slope(_, gone):
        return sigma * (gone[1] - gone[0]), gamma * (1 - gone[1]) + beta * gone[1] * (gone[0] - 1)

    gone = solve_ivp(slope, (0, until), [0, 0], "LSODA", rtol=1e-8).y[1, -1]
    mean = expm(until * np.array([[-sigma, beta], [sigma, -gamma]]))[:, 1].sum()
    for sample, truth, allowed in ((infected == 0, gone, 0.01), (infected, mean, 0)):
        assert abs(sample.mean() - truth) <= allowed + SIGMAS * sample.std() / np.sqrt(len(sample))


@pytest.mark.parametrize(
    ("transition", "is_linear"),
    [
        ("S -> I : S * contact(I) + 0.1 * S", True),
        ("S -> I : S * I[age] / N[age]", True),
        ("S + I -> 2 I : S[age] * I[age] / 100", True),
        ("-> S : 0.1 * N[age]", True),
        ("S -> I : S * contact(I) ^ 2", False),
        ("S -> I : S / (total(S) + 1)", False),
        ("S -> I : 5 * S / total(S)", False),
        ("S -> I : S * (5 - total(I))", False),
        ("S -> I : S * min(total(I), 2)", False),
        ("I -> : I * I", False),
        ("S + I -> : S[age] * I[age]", False),
    ],
)
def test_only_linear_transitions_leap_through_small_counts(transition, is_linear):
    strata = {"age": {"labels": ["young", "old"], "sizes": [1, 1]}}
    model = se.Model(initial={"S": 100, "I": 10}, strata=strata, transitions=[transition])
    layout = Layout(make_problem(model, until=1).structure, whole_people=True)
    assert (LinearTransitions(layout).is_linear == is_linear).all()
