"""Flows that empty their sources, brief changes in the state, and the ODE's check of itself."""

import networkx as nx
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import stochepi as se
from stochepi.meanfield import equations, field
from stochepi.meanfield.runge_kutta.driver import RungeKutta

pytestmark = pytest.mark.filterwarnings("ignore:The rate of .* does not grow with a node's size")
DAYS = np.arange(61.0)


def campaign(rate="30 * X / (S + R)", *more):
    return se.Model(
        parameters={"doses": 30, "tiny": 1e-7},
        initial={"S": 600, "R": 300, "V": 0},
        transitions=[*(f"{name} -> V : {rate.replace('X', name)}" for name in "SR"), *more],
        until=60,
    )


def clock(rate="0", **keys):
    return se.Model(initial={"X": 0, "Y": 0}, transitions=["-> X : 1", f"-> Y : {rate}"], until=500, **keys)


def steps(solution):
    return len(solution._dense_output.path.steps)


@pytest.mark.parametrize(
    "rate",
    [
        "30 * X / (S + R)",
        "30 / (S + R) * X",
        "30 * X / (S + R + 1e-9)",
        "30 * X / (S + R + tiny)",
        "30 * X / (S + R) * (S + R > 0)",
    ],
)
@pytest.mark.parametrize("births", [0, 4])
def test_shared_doses_stop_when_nobody_is_left(rate, births):
    ode = se.solve(campaign(rate, f"-> S : {births}"))
    assert ode["V"].values == pytest.approx(np.minimum(30 * DAYS, 900 + births * DAYS), rel=1e-6)
    assert ode.at(60, "S + R") < 1e-6


def test_shared_doses_fall_behind_once_arrivals_outgrow_them():
    ode = se.solve(campaign("30 * X / (S + R)", "-> S : 2 * max(t - 35, 0)", "-> R : max(t - 35, 0)"))
    assert ode.at([31, 40, 44.9], "S + R").tolist() == [0, 0, 0]
    assert steps(ode) < 1000
    waiting = 1.5 * 15**2
    assert [ode.at(60, name) for name in "SR"] == pytest.approx([waiting * 2 / 3, waiting / 3], rel=1e-6)


def test_a_sweep_of_shared_doses_vaccinates_nobody_twice():
    found = se.sweep(campaign("doses * X / (S + R)"), {"doses": [10, 30]}, method="ode")
    assert found["V"].values[..., -1].ravel() == pytest.approx([600, 900])


@pytest.mark.parametrize(
    "population",
    [
        se.ContactNetwork(nx.cycle_graph(900)),
        se.Metapopulation.from_matrix([[0, 0.01], [0.01, 0]], [900, 900], coupling="migration"),
    ],
    ids=["people", "nodes"],
)
def test_shared_doses_on_networks(population):
    model = campaign("30 * X / (S + R)", "V -> S : 0.01 * V", "S -> R : 1e-12 * S * contact(V)")
    initial = {"S": "rest", "R": "N0 / 3"}
    ode = se.solve(model, population=population, initial=initial)
    vaccinated = ode["V"].values.reshape(61, -1)[:, 0]
    assert vaccinated == pytest.approx(np.minimum(3000 * (1 - np.exp(-0.01 * DAYS)), 900), rel=1e-6)


def test_guarded_shares_in_an_epidemic():
    def flows(t, y):
        s, i, r = y
        return [-0.3e-4 * s * i - 100 * s / (s + r), 0.3e-4 * s * i - 0.1 * i, 0.1 * i - 100 * r / (s + r)]

    epidemic = ["S -> I : 0.3 * S * contact(I)", "I -> R : 0.1 * I"]
    doses = [f"{name} -> V : 100 * {name} / (S + R) * (S + R > 0)" for name in "SR"]
    model = se.Model(initial={"S": 9990, "I": 10, "R": 0, "V": 0}, transitions=epidemic + doses)
    ode = se.solve(model, until=365)
    early = solve_ivp(flows, (0, 60), [9990, 10, 0], "DOP853", DAYS, rtol=1e-12, atol=1e-12).y
    assert ode["I"].values[:61] == pytest.approx(early[1], rel=1e-6)
    assert ode.at(365, "V") == pytest.approx(10_000)
    assert ode.at(200, "S + R") == 0


def test_a_share_whose_pool_lasts_has_a_linear_noise():
    doses = {f"dose_{name}": f"{name} -> V : 100 * {name} / (S + R)" for name in "SR"}
    model = se.load("seir").replace(initial={"E": 10, "I": 0, "V": 0}, transitions=doses)
    assert se.analyze(model).linear_noise(until=4)["V"].values[-1] == pytest.approx(20, rel=1e-3)


def test_a_flat_flow_with_no_test_of_its_source_stops_too():
    ode = se.solve(campaign("30 * (t > 300)"), until=400)
    assert [ode.at(305, "V"), ode.at(400, "V")] == pytest.approx([300, 900])


def by_priority(groups, births, test="S{k} > 0 and {older} <= 0"):
    transitions = [f"-> S{k} : {births}" for k in range(groups)]
    for k in range(groups):
        older = " + ".join(f"S{j}" for j in range(k)) or "0"
        transitions.append(f"S{k} -> V : 1000 * ({test.format(k=k, older=older)})")
    return se.Model(initial={f"S{k}": 3000 for k in range(groups)} | {"V": 0}, transitions=transitions)


@pytest.mark.parametrize("births", [0, 10])
def test_sixteen_groups_are_dosed_oldest_first(births):
    ode = se.solve(by_priority(16, births), until=60)
    for count in range(1, 17):
        waiting = sum(ode[f"S{k}"].values for k in range(count))
        assert waiting == pytest.approx(np.maximum(count * (3000 + births * DAYS) - 1000 * DAYS, 0), abs=1e-3)
    assert steps(ode) < 200


def test_priority_written_in_whole_people_reaches_every_group():
    ode = se.solve(by_priority(4, 0, "S{k} >= 1 and {older} < 1"), until=20)
    assert ode.at(20, "V") == pytest.approx(12_000, abs=4.001)


def test_the_doses_that_one_pool_leaves_go_to_the_next():
    model = campaign("30 * X / (S + R)", "-> S : 4", "-> R : 2").replace(
        initial={"Y": 1000}, transitions={"young": "Y -> V : 30 * (Y > 0 and S + R == 0)"}
    )
    assert se.solve(model).at(60, "Y") == pytest.approx(1000 - 24 * (60 - 900 / 24))


def test_a_threshold_that_acts_through_a_latent_stage_holds_prevalence():
    infection = "S -> E : 0.5 * S * contact(I) * (1 - 0.8 * (I > 2000))"
    model = se.Model(
        initial={"S": 99_990, "E": 0, "I": 10, "R": 0},
        transitions=[infection, "E -> I : 2 * E", "I -> R : 0.2 * I"],
    )
    ode = se.solve(model, until=300, rtol=1e-4)
    assert ode.at([80, 120, 150], "I") == pytest.approx([2000] * 3, rel=1e-4)
    assert ode.at(80, "S") - ode.at(150, "S") == pytest.approx(70 * 400, rel=1e-4)
    assert ode.at(300, "I") < 1000


def test_a_rate_in_tiers_holds_the_state_where_two_tiers_meet():
    model = se.Model(initial={"X": 0, "Y": 0}, transitions=["-> X : 2.5e7", "X -> Y : 1e7 * floor(X / 100)"])
    ode = se.solve(model, until=1)
    assert [ode.at(1, "X"), ode.at(1, "Y")] == pytest.approx([300, 2.5e7 - 300])


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("max(0, 1 - abs(X - 237) / 3)", 3),
        ("min(1, abs(X - 237) / 3)", 497),
        ("max(0, (X - 234) * (240 - X))", 36),
        ("exp(-((X - 237) / 0.3)^2)", 0.3 * np.sqrt(np.pi)),
        ("1 + 0.1 / (1 + exp(9 * (234 - X))) - 0.1 / (1 + exp(9 * (240 - X)))", 500.6),
        ("1000 * (floor(X) == 237)", 1000),
        ("1e5 * (floor(X / 237) - floor(X / 238))", 3e5),
        ("(abs(X - 237) < 0.01)", 0.02),
        ("((X - 234) * (240 - X) * (X - 100) * (X - 101) > 0)", 7),
    ],
)
def test_a_brief_change_in_the_state_is_not_stepped_over(rate, total):
    assert se.solve(clock(rate), every=500)["Y"].values[-1] == pytest.approx(total, rel=1e-6)


def test_a_brief_change_is_seen_in_sweeps_and_in_each_node():
    model = clock("max(0, 1 - abs(X - level) / 3)", parameters={"level": 237})
    found = se.sweep(model, {"level": [237, 411]}, method="ode", every=500)
    assert found["Y"].values[..., -1].ravel() == pytest.approx([3, 3], rel=1e-6)
    places = se.Metapopulation(nx.empty_graph(2), "migration", size=0)
    ode = se.solve(model, population=places, parameters={"level": {1: 411}})
    assert ode["Y"].values[-1] == pytest.approx([3, 3], rel=1e-6)


def test_an_event_fires_each_time_that_a_wave_passes_its_level():
    ode = se.solve(clock(events=[{"when": "sin(X) > 0.9"}]), until=200)
    assert ode.events["time"].values == pytest.approx(np.arcsin(0.9) + 2 * np.pi * np.arange(32))


def test_a_pair_reaction_follows_a_positive_rate_below_two():
    model = se.Model(initial={"P": 1.5, "Q": 0}, transitions=["2 P -> Q : 0.5 * P^2 * (P > 0)"])
    assert se.solve(model, until=60)["P"].values == pytest.approx(1.5 / (1 + 1.5 * DAYS), rel=1e-6)


@pytest.mark.parametrize("order", ["JSIRT", "SJIRT", "RJSIT"])
def test_a_strain_that_nobody_has_does_not_grow_from_rounding_error(order):
    start = {"S": 1e6, "I": 100, "J": 0, "R": 0, "T": 0}
    flows = ["S -> I : 0.4 * S * contact(I)", "I -> R : 0.2 * I", "I -> T : 0.1 * I", "T -> I : 20 * T"]
    flows += ["R -> S : 0.002 * R", "S -> J : 2 * S * contact(J)", "J -> R : 0.2 * J"]
    model = se.Model(initial={name: start[name] for name in order}, transitions=flows, until=1500)
    ode = se.solve(model, every=100)
    assert ode["I"][-1] > 0
    assert not ode["J"].any()


def test_the_ode_reports_an_amount_below_zero(monkeypatch):
    monkeypatch.setattr(equations, "stopping", lambda rate, *_: rate)
    with pytest.raises(se.StochepiError, match=r"S has gone below zero, to -.* by t = .* lower rtol"):
        se.solve(campaign())


def test_the_ode_reports_a_sum_that_is_not_conserved(monkeypatch):
    def leaky(self):
        return lambda time, state: self.derivative(time, state) + np.array([0, 0, 0.01])

    monkeypatch.setattr(field.WellMixedField, "quick_derivative", leaky)
    monkeypatch.setattr(RungeKutta, "of", lambda problem: None)
    with pytest.raises(se.StochepiError, match=r"conserve S \+ I \+ R, but .* changed by \+0\..* by t = "):
        se.solve(se.load("sir"))


def test_an_output_too_large_for_memory_is_refused_at_once():
    ring = se.Metapopulation(nx.cycle_graph(1000), size=1000)
    with pytest.raises(se.StochepiError, match=r"would take .*B of memory.* every="):
        se.solve(se.load("seir"), population=ring, every=1e-4, until=900)
