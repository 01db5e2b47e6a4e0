"""`analyze` with strata, against matrices built here, the model written out in full, and ages as nodes."""

import json
import subprocess
import sys

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import fsolve

import stochepi as se

AGES = ["young", "adult", "old"]
SIZES = np.array([2000.0, 5000, 3000])
HOME = np.array([[2, 3, 0.5], [1.2, 3, 1], [0.3, 1.5, 2]])
SCHOOL = np.array([[6, 1, 0], [0.4, 0.3, 0], [0, 0, 0]])
C = HOME + SCHOOL
GAMMA, PRONE = np.array([0.3, 0.25, 0.2]), np.array([0.5, 1, 1.2])
BETA = 0.1
AGE = {"labels": AGES, "sizes": SIZES.tolist(), "mixing": {"home": HOME.tolist(), "school": SCHOOL.tolist()}}
VACCINE = {"labels": ["none", "dosed"]}


def by_age(values):
    return {"by": "age", "values": list(map(float, values))}


SIR = se.Model(
    population=10_000,
    until=200,
    infected=["I"],
    strata={"age": AGE},
    parameters={"beta": BETA, "gamma": by_age(GAMMA), "prone": by_age(PRONE)},
    initial={"S": "rest", "I": 0, "I[old]": 3, "R": 0},
    transitions={"infection": "S -> I : beta * prone * S * contact(I)", "recovery": "I -> R : gamma * I"},
)


def radius(matrix):
    return np.abs(np.linalg.eigvals(matrix)).max()


def generations(susceptible=SIZES, contacts=C, gamma=GAMMA, sizes=SIZES):
    return BETA * (PRONE * susceptible)[:, None] * contacts / sizes / gamma


def written_out(flows):
    """SIR, with a compartment for each age."""
    counts = {f"{x}{a}": 0 for x in "SIR" for a in range(3)}
    counts |= {"S0": 1998, "S1": 4995, "S2": 2997, "I0": 2, "I1": 5, "I2": 3}
    force = [" + ".join(f"{C[a, b]} * I{b} / (S{b} + I{b} + R{b})" for b in range(3)) for a in range(3)]
    transitions = [f"S{a} -> I{a} : {BETA * PRONE[a]} * S{a} * ({force[a]})" for a in range(3)]
    transitions += [f"I{a} -> R{a} : {GAMMA[a]} * I{a}" for a in range(3)]
    return se.Model(
        initial=counts,
        transitions=[*transitions, *flows],
        infected=["I0", "I1", "I2"],
    )


def test_the_figures_follow_from_the_matrix():
    analysis, matrix = se.analyze(SIR), generations()
    table = analysis.next_generation_matrix()
    assert table.values == pytest.approx(matrix)
    assert list(table.index) == list(table.columns) == AGES
    assert analysis.r0 == pytest.approx(radius(matrix))
    assert analysis.r0_by_strain == {"I": pytest.approx(radius(matrix))}
    assert analysis.growth_rate == pytest.approx(np.linalg.eigvals((matrix - np.eye(3)) * GAMMA).real.max())
    assert analysis.herd_immunity == pytest.approx(1 - 1 / radius(matrix))
    dying = fsolve(lambda q: q * (1 + (1 - q) @ matrix) - 1, np.zeros(3))
    assert analysis.outbreak_probability == pytest.approx(1 - dying[2] ** 3)
    left = fsolve(lambda s: (SIZES - [0, 0, 3]) * np.exp(-matrix @ (SIZES - s) / SIZES) - s, np.zeros(3))
    assert analysis.final_size == pytest.approx(1 - left.sum() / 1e4, rel=1e-4)
    assert analysis.equilibria[0].by_label["S[old]"] == pytest.approx(3000)
    assert analysis.disease_free == {"S": pytest.approx(1e4), "I": 0, "R": 0}
    assert analysis.transmission_shares == {"I": pytest.approx(1)}
    assert analysis.notes == ()
    assert "next_generation_matrix" in analysis.undefined["r0_formula"]
    assert "S = 10,000" in str(analysis)


def test_ages_as_nodes_give_the_same():
    graph = nx.from_numpy_array(C, create_using=nx.DiGraph, nodelist=AGES)
    nodes = se.Metapopulation(graph, size=SIZES.tolist())
    plain = SIR.replace(strata={"age": None}, parameters={"gamma": 1, "prone": 1}, initial={"I[old]": None})
    values = {"gamma": dict(zip(AGES, GAMMA, strict=True)), "prone": dict(zip(AGES, PRONE, strict=True))}
    ours = se.analyze(SIR, immune=0.2)
    theirs = se.analyze(plain, population=nodes, parameters=values, initial={"I": {"old": 3}}, immune=0.2)
    for name in ("r0", "growth_rate", "generation_time", "outbreak_probability", "final_size"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-4), name
    assert ours.infected_period.occupancy(2) == pytest.approx(theirs.infected_period.occupancy(2))


def test_ageing_births_and_events_as_written_out():
    rates = [0.002, 0.001, 0]
    flows = [f"{x}{a} -> {x}{a + 1} : {rates[a]} * {x}{a}" for x in "SIR" for a in range(2)]
    flows += ["-> S0 : 10", *(f"{x}2 -> : 0.001 * {x}2" for x in "SIR")]
    vital = {"birth": "-> S[young] : 10"} | {f"end_{x}": f"{x}[old] -> : 0.001 * {x}[old]" for x in "SIR"}
    model = SIR.replace(
        strata={"age": AGE | {"ageing": rates}}, transitions=vital, initial={"I": 10, "I[old]": None}
    )
    ours, theirs = se.analyze(model), se.analyze(written_out(flows=flows), at="start")
    for name in ("r0", "r0_at_rest", "growth_rate", "generation_time", "outbreak_probability"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name), rel=1e-5), name
    assert "renewed (birth)" in ours.undefined["final_size"]
    endemic = [list(ours.equilibria[1].by_label.values()), list(theirs.equilibria[1].state.values())]
    assert endemic[0] == pytest.approx(endemic[1], rel=1e-6)
    assert ours.reproduction_number(until=40, every=20).values == pytest.approx(
        theirs.reproduction_number(until=40, every=20).values, rel=1e-4
    )
    noise, expected = (x.linear_noise(times=[10]) for x in (ours, theirs))
    assert noise["I"].sel(age="adult").item() == pytest.approx(expected["I1"].item(), rel=1e-3)


def test_r0_is_for_the_population_as_given_while_labels_shift():
    model = SIR.replace(
        strata={"age": AGE, "vaccine": VACCINE},
        parameters={"escape": {"none": 1, "dosed": 0.2}},
        transitions={
            "infection": "S -> I : beta * prone * escape * S * contact(I)",
            "dose": "S[none] -> S[dosed] : S[none]",
            "waning": "S[dosed] -> S[none] : S[dosed]",
        },
    )
    analysis = se.analyze(model)
    assert analysis.r0 == pytest.approx(radius(generations()))
    assert analysis.r0_at_rest == pytest.approx(0.6 * analysis.r0)
    assert "at the start" in str(analysis).splitlines()[1]
    # Nobody is dosed yet, but a dosed case would infect as others do.
    assert analysis.next_generation_matrix("vaccine").values == pytest.approx(
        np.array([[analysis.r0] * 2, [0, 0]])
    )
    assert analysis.next_generation_matrix("age").values == pytest.approx(generations())
    assert analysis.next_generation_matrix().shape == (6, 6)


def test_doses_given_by_the_time_of_the_analysis_count_and_are_noted():
    model = se.policies.vaccination(SIR, 1000, priority="oldest", efficacy=0.8, start=5)
    assert se.analyze(model, time=0).value_for("beta", r0=2) == pytest.approx(
        2 * BETA / radius(generations())
    )
    later = se.analyze(model.replace(until=20), time=6.5)
    assert later.r0 == pytest.approx(radius(generations(SIZES - [0, 0, 0.8 * 2000])))
    assert "with 20% of people in protected" in later.notes[0]


def test_first_cases_go_back_to_their_own_labels_and_empty_labels_stay_empty():
    age = AGE | {"sizes": [2000, 0, 3000], "ageing": [1e-9, 0, 0]}
    model = SIR.replace(strata={"age": age}, population=5000, initial={"I[old]": 2500})
    matrix = generations()[np.ix_([0, 2], [0, 2])]
    assert se.analyze(model).r0 == pytest.approx(radius(matrix), rel=1e-6)
    waning = model.replace(strata={"age": age | {"ageing": None}}, transitions=["R -> S : 0.1 * R"])
    endemic = se.analyze(waning).equilibria[1].by_label
    assert [sum(endemic[f"{x}[{a}]"] for x in "SIR") for a in AGES] == pytest.approx([2000, 0, 3000])


@pytest.mark.parametrize(
    "changes", [{}, {"immune": "R"}, {"transitions": {"recovery": "I -> S : gamma * I"}}]
)
def test_immunity_by_label(changes):
    model = SIR.replace(**changes)
    expected = radius(generations(SIZES * [0.5, 1, 0.1]))
    assert se.analyze(model, immune={"young": 0.5, "old": 0.9}).r0 == pytest.approx(expected)
    assert se.analyze(model, immune=by_age([0.5, 0, 0.9])).r0 == pytest.approx(expected)


def test_the_immune_keep_their_labels_and_are_not_the_dead():
    model = SIR.replace(
        strata={"age": AGE | {"ageing": [1e-4, 1e-4, 0]}},
        hosts=["S", "I", "R"],
        initial={"D": 0},
        transitions={"death": "I -> D : 0.01 * I"},
    )
    analysis = se.analyze(model, immune={"young": 0.5})
    theirs = se.analyze(model, initial={"R[young]": 1000})
    assert (analysis.r0, analysis.final_size) == pytest.approx((theirs.r0, theirs.final_size))


STRAINS = SIR.replace(
    strata={"age": AGE, "strain": {"labels": ["wild", "variant"], "compartments": ["I"]}},
    parameters={"beta": {"wild": BETA, "variant": 1.5 * BETA}},
    initial={"I[old]": None, "I[old, wild]": 3},
)


def test_a_strain_that_nobody_has():
    analysis, r0 = se.analyze(STRAINS), radius(generations())
    assert analysis.r0 == pytest.approx(r0)
    assert analysis.r0_by_strain == pytest.approx({"wild": r0, "variant": 1.5 * r0})
    assert "Nobody has variant" in analysis.notes[0]
    assert analysis.next_generation_matrix("age", strain="variant").values == pytest.approx(
        1.5 * generations()
    )
    assert analysis.value_for("beta[variant]", r0=2 * r0, strain="I[variant]") == pytest.approx(2 * BETA)
    both = se.analyze(STRAINS, initial={"I[wild]": 1, "I[variant]": 1})
    assert both.next_generation_matrix("strain").values == pytest.approx(np.diag([r0, 1.5 * r0]))


def test_labels_that_never_meet_are_not_strains():
    model = SIR.replace(strata={"age": AGE | {"mixing": np.diag([9, 1, 2]).tolist()}})
    assert se.analyze(model).r0_by_strain == {"I": pytest.approx(BETA * PRONE[0] * 9 / GAMMA[0])}


def test_sensitivity_to_one_label_and_to_all():
    values, right = np.linalg.eig(generations())
    k = values.real.argmax()
    own = (np.linalg.inv(right)[k] * right[:, k]).real
    found = se.analyze(SIR).sensitivity(["gamma", "gamma[old]", "beta[young]"])["elasticity"]
    assert found.tolist() == pytest.approx([-1, -own[2], own[0]], rel=1e-6)
    assert list(se.analyze(SIR).sensitivity().index) == ["beta", "gamma", "prone"]
    slope = se.analyze(SIR).trajectory_sensitivity("gamma[old]", times=[5])["R"].sel(age="old").item()
    low, high = (
        se.solve(SIR, parameters={"gamma[old]": x}, times=[5], rtol=1e-10)["R"].sel(age="old").item()
        for x in (0.199, 0.201)
    )
    assert slope == pytest.approx((high - low) / 0.002, rel=1e-4)


def test_a_parameter_by_label_is_scaled_as_a_whole_for_a_wanted_r0():
    gamma = se.analyze(SIR).value_for("gamma", r0=1.5)
    assert list(gamma["values"].values()) == pytest.approx(GAMMA * radius(generations()) / 1.5)
    assert se.analyze(SIR, parameters={"gamma": gamma}).r0 == pytest.approx(1.5)
    model = SIR.replace(strata={"age": AGE | {"scale": {"school": "open"}}}, parameters={"open": 1})
    wanted = radius(generations(contacts=HOME + 0.3 * SCHOOL))
    assert se.analyze(model).value_for("open", r0=wanted) == pytest.approx(0.3)


@pytest.mark.parametrize("coupling", ["contact", "commuting", "migration"])
def test_every_coupling_with_a_layer_that_closes(coupling):
    weights = (
        np.array([[0.8, 0.1], [0.3, 0.9]]) if coupling == "contact" else np.array([[0, 0.02], [0.02, 0]])
    )
    towns = se.Metapopulation(nx.from_numpy_array(weights, create_using=nx.DiGraph), coupling, size=10_000)
    model = SIR.replace(
        strata={"age": AGE | {"scale": {"school": "1 - step(10)"}}}, parameters={"gamma": 0.25}
    )
    plain = se.load("sir").replace(parameters={"beta": 1, "gamma": 1})
    places = se.analyze(plain, population=towns).r0
    assert "change over time" in se.analyze(model, population=towns).undefined["r0"]
    for time, contacts in ((0, C), (10, HOME)):
        analysis = se.analyze(model, population=towns, time=time, immune={"old": 0.5})
        expected = places * generations(SIZES * [1, 1, 0.5], contacts, 0.25)
        assert analysis.r0 == pytest.approx(radius(expected))
        assert analysis.next_generation_matrix().values == pytest.approx(expected)
    again = model.replace(transitions={"recovery": "I -> S : gamma * I"})
    assert se.analyze(again, population=towns, time=10, immune={"old": 0.5}).r0 == pytest.approx(analysis.r0)


def test_a_number_drawn_from_several_labels_has_the_hypergeometric_spread():
    events = [{"when": "t >= 1", "move": ["S -> R : 4000", "-> S : 100"]}]
    model = SIR.replace(events=events, initial={"I[old]": 0})
    analysis, shares = se.analyze(model), SIZES / 1e4
    variances = shares * (1 - shares) * 4000 * 6000 / 9999
    noise = analysis.linear_noise(times=[2])
    assert noise["R"].values[0] == pytest.approx(np.sqrt(variances))
    assert noise["S"].values[0] == pytest.approx(np.sqrt(variances + 100 * shares * (1 - shares)))
    assert analysis.linear_noise(times=[2], total=True)["R"].item() == pytest.approx(0, abs=1e-5)


def test_a_contact_network_whose_people_have_labels():
    graph = nx.Graph([(a, 300 + (7 * a + 31 * k * k) % 300) for a in range(300) for k in range(4)])
    nx.set_node_attributes(graph, {n: "young" if n < 300 else "old" for n in graph}, "age")
    model = SIR.replace(
        strata={"age": {"sizes": None, "mixing": None}},
        parameters={"beta": 4},
        initial={"I[old]": 1},
        population=None,
    )
    analysis = se.analyze(model, population=se.ContactNetwork(graph))
    young, old = PRONE[0] / GAMMA[2] * 4, PRONE[2] / GAMMA[0] * 4
    assert analysis.r0 == pytest.approx(np.sqrt(young * old))
    assert analysis.next_generation_matrix().loc["young", "old"] == pytest.approx(young)

    # A link passes it on at the rate 4 * prone / 4. A case has 3 further links, and the first has 4.
    def dies(source, target, links, onward):
        times, weights = np.polynomial.laguerre.laggauss(80)
        passes = -np.expm1(-PRONE[target] * times / GAMMA[source])
        return weights @ (1 - passes * (1 - onward)) ** links

    lines = np.zeros(2)
    for _ in range(200):
        lines = dies(0, 2, 3, lines[1]), dies(2, 0, 3, lines[0])
    assert analysis.outbreak_probability == pytest.approx(1 - dies(2, 0, 4, lines[0]), rel=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: se.analyze(SIR, immune={"elder": 0.5}), "Unknown label 'elder'"),
        (lambda: se.analyze(SIR, immune={"old": 2}), "from 0 to 1"),
        (lambda: se.analyze(se.load("sir"), immune={"old": 0.5}), "no strata"),
        (lambda: se.analyze(STRAINS, immune={"wild": 0.5}).threshold("beta"), "those in S do not have"),
        (lambda: se.analyze(SIR).next_generation_matrix("sex"), "Unknown stratum"),
        (lambda: se.analyze(se.load("sir")).next_generation_matrix(), "no strata"),
        (lambda: se.analyze(SIR).sensitivity("gamma[elder]"), "Unknown label"),
        (lambda: se.analyze(STRAINS).value_for("beta", r0=2, strain="delta"), "Unknown strain"),
    ],
)
def test_what_cannot_be_done_is_refused(call, message):
    with pytest.raises(se.StochepiError, match=message):
        call()


@pytest.mark.long
def test_the_command_line(tmp_path):
    (path := tmp_path / "ages.toml").write_text(SIR.to_toml())
    words = [
        "analyze",
        str(path),
        "--matrix",
        "age",
        "--immune",
        "old=0.5",
        "--threshold",
        "beta",
        "--r0",
        "2",
    ]
    found = json.loads(subprocess.check_output([sys.executable, "-m", "stochepi", *words, "--json"]))
    expected = generations(SIZES * [1, 1, 0.5])
    assert found["matrix"]["old"]["young"] == pytest.approx(expected[2, 0])
    assert found["thresholds"]["beta"] == pytest.approx(2 * BETA / radius(expected))


def test_r0_has_no_slope_where_a_later_start_loses_a_day_of_doses():
    rollout = se.policies.vaccination(se.load("sir").replace(population=1000), 100, efficacy=0.8, start=1)
    slopes = se.analyze(rollout, time=3).sensitivity(["vaccine_start", "vaccine_efficacy"])["derivative"]
    assert np.isnan(slopes["vaccine_start"])
    assert slopes["vaccine_efficacy"] == pytest.approx(-2.5 * 0.3, rel=1e-5)
