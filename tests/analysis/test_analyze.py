import json
import re

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from scipy import sparse
from scipy.integrate import quad
from scipy.optimize import brentq
from strategies import models

import stochepi as se

SIR, SEIR = se.load("sir"), se.load("seir")


def test_the_textbook_values_of_sir():
    analysis = se.analyze(SIR, initial={"I": 3})
    assert str(analysis.r0_formula) == "beta/gamma"
    assert (analysis.r0, analysis.growth_rate, analysis.generation_time) == pytest.approx((2.5, 0.3, 5))
    assert analysis.outbreak_probability == pytest.approx(1 - 0.4**3, rel=1e-10)
    assert analysis.herd_immunity == pytest.approx(0.6)
    assert 1 - analysis.final_size == pytest.approx((1 - 3e-5) * np.exp(-2.5 * analysis.final_size))
    assert analysis.undefined == {}


def test_below_the_threshold():
    analysis = se.analyze(SIR, parameters={"beta": 0.1}, population=1e9)
    assert (analysis.outbreak_probability, analysis.herd_immunity) == (0, 0)
    assert analysis.final_size == pytest.approx(2e-8, rel=1e-6)
    assert analysis.equilibria[0].stable


def test_the_immune_are_counted_however_they_are_given():
    by_share, by_count = se.analyze(SIR, immune=0.3), se.analyze(SIR, initial={"R": 30_000})
    assert by_share.r0 == pytest.approx(1.75) == by_count.r0
    assert by_share.final_size == pytest.approx(by_count.final_size, rel=1e-4)
    assert se.analyze(se.load("sis")).herd_immunity == pytest.approx(0.6)


@pytest.mark.parametrize(
    ("model", "reason", "missing", "present"),
    [
        (SIR.replace(infected=[]), "names no infected", "r0", "equilibria"),
        (SIR.replace(parameters={"beta": "0.5 + 0.1 * cos(t)"}), "Give time", "r0", "final_size"),
        (SIR.replace(transitions={"imports": "S -> I : 0.01 * S"}), "people enter I", "r0", "final_size"),
        (SIR.replace(transitions={"births": "-> S : 0.001 * N"}), "never comes to rest", "r0", None),
        (SIR.replace(transitions={"deaths": "S -> : 0.001 * S"}), "dies out", "r0", "final_size"),
        (SIR.replace(transitions={"recovery": None}), "never stop being infected", "r0", "growth_rate"),
        (SIR.replace(transitions={"recovery": "I -> R : I^2"}), "never stop being infected", "r0", None),
        (SIR.replace(transitions={"relapse": "R -> I : 0.01 * R"}), "also come from R", "r0", "disease_free"),
        (SIR.replace(transitions={"care": "I -> R : I > 0"}), "not proportional", "r0", "disease_free"),
        (SIR.replace(initial={"I": 0}), "Nobody is", "outbreak_probability", "r0"),
        (SIR.replace(parameters={"beta": 0}), "no onward", "transmission_shares", "infected_period"),
        (
            SIR.replace(transitions={"doses": "S -> R : 0.02 * S"}),
            "large before",
            "outbreak_probability",
            "r0",
        ),
        (se.load("sirs"), "renewed \\(waning\\)", "final_size", "r0"),
    ],
)
def test_what_is_undefined_is_explained_and_the_rest_is_given(model, reason, missing, present):
    analysis = se.analyze(model)
    assert getattr(analysis, missing) is None
    assert re.search(reason, analysis.undefined[missing])
    assert present is None or getattr(analysis, present) is not None
    data = json.loads(json.dumps(analysis.to_dict(), allow_nan=False))
    assert data[missing] is None
    assert data["undefined"][missing] in " ".join(str(analysis).split())


def test_rates_are_taken_at_the_time_given():
    forced = SIR.replace(parameters={"beta": "0.5 * (1 - cut * step(30))", "cut": 0.8})
    by_event = SIR.replace(events=[{"when": "t >= 30", "set": {"beta": 0.1}}])
    for model in (forced, by_event):
        assert [se.analyze(model, time=time).r0 for time in (29, 30)] == pytest.approx([2.5, 0.5])
    assert se.analyze(forced, parameters={"cut": 0}).r0 == pytest.approx(2.5)
    assert se.analyze(forced, start="2020-03-01", time="2020-04-01").threshold("cut") == pytest.approx(0.6)
    assert str(se.analyze(forced, time=40).r0_formula) == "(1/2 - cut/2)/gamma"


def test_the_final_size_waits_for_the_end_of_a_long_lockdown():
    locked = se.analyze(SIR, parameters={"beta": "0.5 * step(1500)"})
    assert locked.final_size == pytest.approx(se.analyze(SIR).final_size, abs=1e-4)


def test_the_final_size_without_recovery_and_under_pulses():
    assert se.analyze(SIR.replace(transitions={"recovery": None})).final_size == pytest.approx(1)
    model, pulses = se.load("distancing-6"), {"h2": "0.5 * pulse(60, 60)"}
    spared = se.solve(model, parameters=pulses, until=900).at(900, "(S_N + S_D) / N0")
    assert se.analyze(model, parameters=pulses).final_size == pytest.approx(1 - spared)


def test_r_along_the_solution_counts_the_infected_in_the_population():
    model = SIR.replace(
        transitions={"death": "I -> : 0.05 * I"}, parameters={"beta": "0.5 + 0.25 * step(20)"}
    )
    for population in (1e5, se.Metapopulation(nx.path_graph(2), size=1e5, scale=0)):
        ode = se.solve(model, until=50)
        expected = (2 + (ode["time"] >= 20)) * ode["S"] / (ode["S"] + ode["I"] + ode["R"])
        found = se.analyze(model, population=population).reproduction_number(until=50)
        assert found.values == pytest.approx(expected.values, rel=1e-6)


def test_a_backward_bifurcation_has_two_endemic_states():
    model = se.load("sis").replace(
        parameters={"beta": 0.5}, transitions={"treatment": "I -> S : 0.5 * I / (1 + 20 * I / N)"}
    )
    free, low, high = se.analyze(model).equilibria
    assert (free.stable, low.stable, high.stable) == (True, False, True)
    assert [low.state["I"] / 1e5, high.state["I"] / 1e5] == pytest.approx(sorted(np.roots([10, -5.5, 0.2])))


def test_two_strains_and_a_vector():
    strains = se.load("sis").replace(
        initial={"J": 5},
        infected=["I", "J"],
        transitions={"other": "S -> J : 0.6 * S * contact(J)", "cure": "J -> S : gamma * J"},
    )
    analysis = se.analyze(strains)
    assert str(analysis.r0_formula) == "Max(3/(5*gamma), beta/gamma)"
    assert [found.stable for found in analysis.equilibria] == [False, False, True]
    malaria = se.Model(
        parameters={"a": 0.3, "b": 0.2, "r": 0.1, "mu": 0.25},
        initial={"S": 999, "I": 1, "U": 5000, "V": 0},
        infected=["I", "V"],
        transitions=[
            "S -> I : a * V * S / 1000",
            "I -> S : r * I",
            "U -> V : b * U * I / 1000",
            "V -> U : mu * V",
        ],
    )
    with pytest.warns(se.StochepiWarning, match="hosts"):
        analysis = se.analyze(malaria)
    assert "If one is a vector" in analysis.notes[0]
    assert analysis.r0 == pytest.approx(np.sqrt(12))
    assert str(analysis.r0_formula) == "sqrt(5)*sqrt(a*b/(mu*r))"
    assert analysis.outbreak_probability == pytest.approx(1 - 0.1 * 0.55 / (0.3 * 1.1))


def test_a_count_of_the_dead_does_not_hide_the_endemic_state():
    model = SIR.replace(
        incidence="density",
        initial={"D": 0},
        transitions={"birth": "-> S : 0.01 * N0", "old": "S -> : 0.01 * S", "death": "I -> D : 0.05 * I"},
    )
    assert se.analyze(model).equilibria[1].state == pytest.approx(
        {"S": 5e4, "I": 2e3, "R": np.inf, "D": np.inf}
    )


def test_outbreak_odds_follow_the_uninfected_as_they_come_to_rest():
    def excess(t):
        return 0.2 * t - 0.5 * (t - 0.7 * (1 - np.exp(-0.1 * t)) / 0.1)

    lasting = 1 / (1 + quad(lambda t: 0.2 * np.exp(excess(t)), 0, np.inf)[0])
    analysis = se.analyze(se.load("sirs"), parameters={"omega": 0.1}, initial={"I": 1, "R": 70_000})
    assert analysis.outbreak_probability == pytest.approx(lasting, rel=1e-6)


def test_outbreak_odds_on_a_regular_contact_network():
    def all_die(links, lasting):
        return quad(lambda dose: np.exp(-dose) * (1 + lasting * np.expm1(-dose)) ** links, 0, np.inf)[0]

    lasting = brentq(lambda x: 1 - all_die(3, x) - x, 0.01, 1)
    network = se.ContactNetwork(nx.random_regular_graph(4, 200, seed=1))
    analysis = se.analyze(SEIR, population=network, parameters={"beta": 0.8}, initial={"I": [3], "E": 1})
    assert analysis.r0 == pytest.approx(4)
    assert analysis.outbreak_probability == pytest.approx(1 - all_die(4, lasting) ** 2, rel=1e-6)
    assert (
        "infected twice" in se.analyze(se.load("sis"), population=network).undefined["outbreak_probability"]
    )


@pytest.mark.parametrize("coupling", ["contact", "commuting", "migration"])
def test_the_sparse_methods_agree_with_the_dense(coupling, monkeypatch):
    links = sparse.random_array((12, 12), density=0.3, rng=1) * (100 if coupling == "commuting" else 0.3)
    places = se.Metapopulation.from_matrix(links, np.linspace(2e3, 5e3, 12), coupling=coupling)
    request = {"population": places, "parameters": {"beta": {3: 4, 5: 2}}, "initial": {"I": {3: 1}}}

    def quantities():
        found = se.analyze(se.load("sirs"), **request)
        cases = found.equilibria[1].state["I"]
        return (
            found.r0,
            found.growth_rate,
            found.outbreak_probability,
            found.infected_period.survival(3),
            cases,
        )

    dense = quantities()
    monkeypatch.setattr("deterministic.linear_algebra.DENSE_SIZE", 5)
    assert quantities() == pytest.approx(dense, rel=1e-7)


@pytest.mark.parametrize(
    ("graph", "r0"),
    [
        (nx.path_graph(3000), 2.5 * (1 + 2 * np.cos(np.pi / 3001))),
        (nx.path_graph(3000, nx.DiGraph), 2.5),
        (nx.star_graph(2500), 2.5 * 51),
        (nx.empty_graph(300), 2.5),
    ],
    ids=["path", "one-way path", "star", "no links"],
)
def test_r0_on_awkward_graphs(graph, r0):
    analysis = se.analyze(SEIR, population=se.Metapopulation(graph, size=100))
    assert analysis.r0 == pytest.approx(r0, rel=1e-8)
    assert analysis.growth_rate == pytest.approx(0.2 * (np.sqrt(r0) - 1), rel=1e-7)


@pytest.mark.parametrize("coupling", ["contact", "commuting", "migration"])
def test_an_empty_node_changes_nothing(coupling):
    links = {"contact": np.ones((2, 2))}.get(coupling, [[0, 0], [0, 0]])
    places = se.Metapopulation.from_matrix(links, [1e5, 0], coupling=coupling)
    model = SIR.replace(transitions={"death": "I -> : 0.05 * I"})
    analysis = se.analyze(model, population=places, initial={"I": 1})
    assert (analysis.r0, analysis.outbreak_probability) == pytest.approx((2, 0.5))
    assert analysis.final_size == pytest.approx(se.analyze(model, initial={"I": 1}).final_size)


def test_commuting_through_a_hub_is_never_multiplied_out():
    spokes = 30_000
    links = sparse.csr_array(
        (np.full(spokes, 30.0), (np.arange(1, spokes + 1), np.zeros(spokes))), (spokes + 1,) * 2
    )
    places = se.Metapopulation.from_matrix(links, 100, coupling="commuting")
    analysis = se.analyze(SIR, population=places, initial={"I": {7: 1}})
    assert (analysis.r0, analysis.outbreak_probability) == pytest.approx((2.5, 0.6))


def test_sensitivity_of_r0():
    table = se.analyze(se.load("lazo-seir")).sensitivity(["beta", "alpha", "gamma", "mu"])
    assert table["elasticity"].to_dict() == pytest.approx(
        {"beta": 1, "alpha": 0, "gamma": -1, "mu": 0}, abs=1e-8
    )
    assert table.loc["mu", "derivative"] == pytest.approx(-1.5 * 6)
    assert table.loc["alpha", "derivative"] == 0
    derived = se.analyze(se.load("distancing-6")).sensitivity("beta_I")
    assert derived.loc["beta_I", "derivative"] == pytest.approx(0.65 / (1 / 21 + 0.0024))


def test_sensitivity_of_the_solution_includes_the_time_of_a_change():
    model = se.Model(
        parameters={"k": 0.5, "begin": 1.5}, initial={"X": 80}, transitions=["X -> : k * step(begin) * X"]
    )
    found = se.analyze(model).trajectory_sensitivity(until=6)["X"]
    elapsed = np.maximum(np.arange(7) - 1.5, 0)
    left = 80 * np.exp(-0.5 * elapsed)
    assert found.sel(parameter="k").values == pytest.approx(-elapsed * left, rel=1e-6)
    assert found.sel(parameter="begin").values == pytest.approx(0.5 * left * (elapsed > 0), rel=1e-6)


def test_linear_noise_is_exact_for_a_linear_model_through_breakpoints_and_timed_events():
    model = se.Model(
        initial={"X": 1000},
        transitions=["X -> : step(1) * X"],
        events=[{"when": "t >= 4", "set": {"X": "3 * X"}}, {"when": "X < 500"}],
    )
    alive = np.exp(-np.maximum(np.arange(5) - 1, 0))
    expected = np.sqrt(1000 * alive * (1 - alive)) * [1, 1, 1, 1, 3]
    assert se.analyze(model).linear_noise(until=4)["X"].values == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: se.analyze("sir"), "Expected a Model"),
        (lambda: se.analyze(SIR, immune=25), "share from 0 to 1"),
        (lambda: se.analyze(SIR, time=-1), "time must be"),
        (lambda: se.analyze(SIR, parameters={"beta": -1}).r0, "rate of 'infection'"),
        (lambda: se.analyze(SIR).threshold("bet"), "Did you mean 'beta'"),
        (lambda: se.analyze(SEIR).threshold("sigma"), "R0 stays between 2.5 and 2.5"),
        (lambda: se.analyze(SIR).threshold("beta", between=(1, 2)), "one side of 1"),
        (lambda: se.analyze(SIR).infected_period.survival(-1), "age of infection"),
        (lambda: se.analyze(SIR.replace(infected=[])).reproduction_number(), "names no infected"),
        (
            lambda: se.analyze(SIR, population=se.ContactNetwork(nx.path_graph(20))).linear_noise(),
            "one person",
        ),
        (
            lambda: se.analyze(SIR.replace(events=[{"when": "I > 99", "set": {"beta": 0}}])).linear_noise(),
            "differs from run to run",
        ),
        (
            lambda: se.analyze(SIR.replace(transitions={"doses": "S -> R : 900 * (S > 0)"})).linear_noise(),
            "switches on the state",
        ),
    ],
)
def test_what_cannot_be_answered_is_refused(ask, message):
    with pytest.raises(se.StochepiError, match=message):
        ask()


@pytest.mark.filterwarnings("ignore::stochepi.StochepiWarning")
@settings(max_examples=10)
@given(models())
def test_any_model_is_analysed_or_explained(case):
    ending = {"when": "t >= 20", "stop": True}
    model = case[0].replace(infected=case[0].compartments[-1:], events=[ending])
    data = json.loads(json.dumps(se.analyze(model, time=1).to_dict(), allow_nan=False))
    assert {name for name, value in data.items() if value is None} == set(data["undefined"])
    if data["r0"] is not None and abs(data["r0"] - 1) > 1e-6:
        assert (data["r0"] > 1) == (data["growth_rate"] > 0)


def test_the_displays_show_the_values_and_keep_names_as_text():
    analysis = se.analyze(se.load("sirs").replace(name="<b>flu</b>"))
    assert "endemic, stable: S = 40,000, I = 2,857.14" in str(analysis)
    assert "&lt;b&gt;flu" in analysis._repr_html_()
    assert "<b>" not in analysis._repr_html_()


def test_no_state_is_endemic_while_deaths_drain_a_closed_population():
    model = se.load("sirs").replace(
        initial={"D": 0, "P": 0},
        transitions={"death": "I -> D : 1e-5 * I", "home": "S -> P : 50 * S", "out": "P -> S : 500 * P"},
    )
    assert [found.endemic for found in se.analyze(model).equilibria] == [False]
