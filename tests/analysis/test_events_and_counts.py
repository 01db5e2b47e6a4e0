"""The analysis of models with moves, dated events, running counts and values by node."""

import numpy as np
import pytest
from scipy import stats

import stochepi as se

SIR = se.load("sir")
PAIR = se.Metapopulation.from_matrix([[1, 0.2], [0.4, 1]], [1e4, 2e4])


@pytest.mark.parametrize(
    "event",
    [
        {"when": "t >= 5", "move": ["S -> R : chance(0.4)"]},
        {"when": "infection >= 20", "move": ["S -> R : 40000"]},
        {"table": {"time": [2, 4, 99], "doses": [1e4, 3e4, 5e4]}, "move": ["S -> R : doses"]},
    ],
    ids=["chance", "after a count", "dated"],
)
def test_r0_follows_moves(event):
    model = SIR.replace(events=[event])
    assert se.analyze(model, time=10).r0 == pytest.approx(1.5)
    assert se.analyze(model, time=1).r0 == pytest.approx(2.5)
    assert (se.analyze(model).r0 is None) == (event.get("when") != "infection >= 20")


def test_cases_that_events_bring_leave_r0_alone_and_count_as_first_cases():
    arrivals = {"table": {"time": [3, 6], "cases": [1, 2]}, "move": ["S -> I : cases"]}
    model = SIR.replace(initial={"I": 0}, events=[arrivals])
    assert se.analyze(model).r0 == pytest.approx(2.5)
    assert se.analyze(model, time=6).outbreak_probability == pytest.approx(1 - 0.4**3)
    assert se.analyze(model, parameters={"beta": 0.1}).final_size == pytest.approx(6e-5, rel=1e-3)


def test_vaccination_comes_to_rest_when_its_stock_is_used_up():
    model = SIR.replace(initial={"V": 0}, transitions={"dose": "S -> V : 500 * (S > 0 and dose < 30000)"})
    analysis = se.analyze(model)
    assert (analysis.r0, analysis.r0_at_rest) == pytest.approx((2.5, 1.75))
    assert "dose = its transition's running count" in se.equations(model)
    renewed = se.analyze(model.replace(transitions={"waning": "R -> S : 0.01 * R"}))
    assert "running count of dose" in renewed.undefined["equilibria"]


def test_r_follows_a_rate_that_reads_a_running_count():
    model = SIR.replace(transitions={"infection": "S -> I : beta * S * contact(I) / (1 + (infection > 500))"})
    ode = se.solve(model, until=30, record=["S", "infection"])
    expected = 2.5 * ode["S"] / 1e5 / (1 + (ode["infection"] > 500))
    assert se.analyze(model).reproduction_number(until=30).values == pytest.approx(expected.values, rel=1e-5)


def test_a_weight_inside_contact_belongs_to_the_person_met():
    model = SIR.replace(parameters={"w": 1}, transitions={"infection": "S -> I : beta * S * contact(w * I)"})
    request = {"population": PAIR, "parameters": {"w": {0: 0.5, 1: "2 - step(10)"}}}
    assert "Give time" in se.analyze(model, **request).undefined["r0"]
    for time, weights in ((0, [0.5, 2]), (10, [0.5, 1])):
        expected = 2.5 * np.linalg.eigvals(np.array([[1, 0.2], [0.4, 1]]) * weights).max()
        assert se.analyze(model, time=time, **request).r0 == pytest.approx(expected)
    with pytest.raises(se.StochepiError, match="changes over time"):
        se.analyze(model, **request).trajectory_sensitivity("w", until=20)


def test_vectors_carry_infection_between_nodes_from_host_to_host():
    model = se.Model(
        initial={"S": "rest", "I": 1, "R": 0, "U": "2 * N0", "V": 0},
        infected=["I", "V"],
        hosts=["S", "I", "R"],
        transitions=["S -> I : 0.3*S*V/N", "I -> R : 0.1*I", "U -> V : 0.2*U*contact(I)", "V -> U : 0.5*V"],
    )
    analysis = se.analyze(model, population=PAIR)
    assert analysis.r0 == pytest.approx(2.4 * (1 + np.sqrt(0.08)))
    assert (analysis.generation_time, analysis.infected_period.mean) == pytest.approx((12, 10))
    assert "N = S + I + R\n" in se.equations(model) + "\n"


def test_linear_noise_is_exact_for_moves_in_a_linear_model():
    model = se.Model(
        initial={"X": 1000, "Y": 0, "Z": 0},
        transitions=["X -> : 0.5 * X"],
        events=[
            {"when": "t >= 0", "move": ["X -> Z : chance(0.2)"]},
            {"table": {"time": [1, 2], "p": [0.5, 0.25]}, "move": ["X -> Y : chance(p)"]},
            {"when": "t >= 3", "move": ["Y -> : 10.5", "Z -> : 1e6"]},
        ],
    )
    sd = se.analyze(model).linear_noise(until=3)
    left = 0.8 * np.exp(-0.5 * np.arange(4)) * [1, 0.5, 0.375, 0.375]
    moved = np.cumsum([0, left[1], left[2] / 3, 0])
    assert sd["X"].values == pytest.approx(stats.binom.std(1000, left), rel=1e-4)
    assert sd["Y"].values ** 2 == pytest.approx(
        stats.binom.var(1000, moved) + np.array([0, 0, 0, 0.25]), rel=1e-4
    )
    assert sd["Z"].values == pytest.approx(stats.binom.std(1000, [0.2, 0.2, 0.2, 0]), abs=1e-4)
    short = model.replace(events=[{"when": "t >= 1", "move": ["X -> Y : 600"]}])
    with pytest.raises(se.StochepiError, match="runs out of people in some runs"):
        se.analyze(short).linear_noise(until=2)


def test_the_sensitivity_of_incidence():
    model = se.Model(
        parameters={"k": 0.5},
        initial={"X": 80},
        transitions={"out": "X -> : k * X"},
        outputs={"new": "incidence(out)"},
    )
    found = se.analyze(model).trajectory_sensitivity(until=4)["new"].sel(parameter="k").values
    assert found == pytest.approx(
        np.diff(80 * np.arange(5) * np.exp(-0.5 * np.arange(5)), prepend=0), abs=1e-4
    )


def test_a_comparison_of_incidence_counts_the_cases_that_events_bring():
    model = SIR.replace(
        initial={"I": 0},
        outputs={"cases": "incidence(infection)"},
        events=[{"when": "t >= 2", "move": ["S -> I : 0.05 * N0"]}],
    )
    found = se.compare(
        model, sizes=[1e4], variable="cases", runs=30, seed=1, leaping=False, workers=1
    ).table.iloc[0]
    assert found["peak_ode"] == pytest.approx(float(se.solve(model)["cases"].max()) / 1e5, rel=1e-5)
    assert found["final_size_ode"] == pytest.approx(se.analyze(model).final_size, rel=1e-4)
    assert found["final_size"] == pytest.approx(found["final_size_ode"], abs=4.5 * found["final_size_error"])


def test_the_immune_go_where_the_model_says_and_are_not_guessed():
    model = SIR.replace(initial={"D": 0}, transitions={"death": "I -> D : 0.05 * I"})
    analysis = se.analyze(model, immune=0.4)
    assert analysis.r0 == pytest.approx(1.2)
    assert 'immune = "R"' in analysis.undefined["disease_free"]
    assert se.analyze(model.replace(immune="R"), immune=0.4).disease_free["R"] == pytest.approx(4e4)
    waning = model.replace(transitions={"waning": "R -> S : 0.01 * R"})
    assert se.analyze(waning, immune=0.4).disease_free["R"] == pytest.approx(4e4)
    only_dead = se.Model(
        initial={"I": 1, "S": 999, "D": 0},
        infected=["I"],
        transitions=["S -> I : 0.5 * S * I / (S + I)", "I -> S : 0.2 * I", "I -> D : 0.05 * I"],
    )
    assert se.analyze(only_dead).herd_immunity == pytest.approx(0.5)
    assert "no compartment for the immune" in se.analyze(only_dead, immune=0.4).undefined["disease_free"]


def test_a_threshold_that_exists_only_at_rest_is_given_with_a_warning():
    flows = {"dose": "S -> V : v * S", "waning": "V -> S : 0.001 * V"}
    model = SIR.replace(parameters={"v": 0.001}, initial={"V": 0}, transitions=flows)
    with pytest.warns(se.StochepiWarning, match="R0 at rest"):
        assert se.analyze(model).threshold("v") == pytest.approx(0.0015)
    assert se.analyze(model).threshold("beta") == pytest.approx(0.2)


def test_a_large_epidemic_below_the_threshold_is_explained():
    crowded = SIR.replace(initial={"I": 2000}, transitions={"care": "I -> R : min(0.5 * I, 100)"})
    analysis = se.analyze(crowded)
    assert analysis.r0 < 1
    assert analysis.final_size > 0.5
    assert "capacity" in analysis.undefined["outbreak_probability"]
    assert "spreads more easily once there are many" in analysis.notes[0]
    assert "none needed" not in str(analysis)
    reopening = SIR.replace(events=[{"when": "R >= 5", "set": {"beta": 0.5}}], parameters={"beta": 0.1})
    assert "the ODE has a large one" in se.analyze(reopening).undefined["outbreak_probability"]


def test_the_final_size_waits_for_protection_to_wane_and_says_that_runs_do_not():
    model = SIR.replace(initial={"V": 8e4}, transitions={"waning": "V -> S : 0.0004 * V"})
    analysis = se.analyze(model)
    assert analysis.final_size == pytest.approx(float(se.solve(model, times=[1e5])["R"][0]) / 1e5, rel=1e-5)
    assert "a wave that most runs miss" in " ".join(analysis.notes)
