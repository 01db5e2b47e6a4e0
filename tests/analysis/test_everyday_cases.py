"""Everyday models whose analysis or comparison is easy to get wrong, against closed forms."""

from itertools import permutations

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import stochepi as se

SIR = se.load("sir")
WATER = {
    "initial": {"S": 9980, "I": 20, "R": 0, "W": 0},
    "infected": ["I", "W"],
    "transitions": ["S -> I : 0.5*S*W/N0", "I -> R : 0.25*I", "-> W : 0.1*I", "W -> : 0.1*W"],
    "until": 300,
}
COUNTER = {
    "initial": {"S": 9990, "I": 10, "R": 0, "C": 0},
    "infected": ["I"],
    "transitions": ["S -> I + C : 0.5*S*contact(I)", "I -> R : 0.25*I"],
}


def attack_rate(r0, seeded):
    return brentq(lambda z: 1 - z - (1 - seeded) * np.exp(-r0 * z), 1e-3, 1)


def printed(analysis):
    return " ".join(str(analysis).split())


def test_the_immune_are_not_put_among_the_dead_in_any_order_of_declaration():
    counts = {"S": 9990, "I": 10, "D": 0, "R": 0}
    for order in list(permutations(counts))[::5]:
        model = se.Model(
            initial={name: counts[name] for name in order},
            infected=["I"],
            transitions=["S -> I : 0.5*S*I/(S+I+R)", "I -> D : 0.05*I", "I -> R : 0.2*I"],
        )
        analysis = se.analyze(model, immune=0.4)
        assert (analysis.herd_immunity, analysis.r0) == pytest.approx((0.5, 1.2))
        assert analysis.disease_free == pytest.approx({"S": 6000, "I": 0, "R": 4000, "D": 0})


@pytest.mark.parametrize(
    ("flows", "at_rest"),
    [
        (["S -> V : 0.001 * S"], 0),
        (["S -> V : 100 * (S > 0)"], 0),
        (["S -> V : 0.004 * S", "V -> S : 0.001 * V"], 0.5),
        (["S -> V : 0.001 * S", "V -> I : 0.25 * V * contact(I)"], 1.25),
    ],
    ids=["by rate", "by doses", "waning", "leaky"],
)
def test_slow_vaccination_leaves_r0_as_it_is_at_the_start(flows, at_rest):
    model = SIR.replace(initial={"V": 0}, transitions={f"flow{k}": flow for k, flow in enumerate(flows)})
    analysis = se.analyze(model, initial={"I": 1})
    assert (analysis.r0, analysis.herd_immunity) == pytest.approx((2.5, 0.6))
    assert analysis.r0_at_rest == pytest.approx(at_rest) == se.analyze(model, at="rest").r0
    assert analysis.outbreak_probability == pytest.approx(0.6, abs=0.01)
    assert "R0 2.5 at the start R0 at rest" in printed(analysis)
    assert "60% immune at the start" in printed(analysis)


def test_r0_counts_the_people_whom_an_event_has_moved():
    campaign = {"set": {"S": "0.3 * S", "R": "R + 0.7 * S"}, "once": True}
    for when in ("t >= 0", "t >= 5", "I >= 3"):
        model = SIR.replace(parameters={"beta": 0.4}, initial={"I": 1}, events=[campaign | {"when": when}])
        analysis = se.analyze(model, time=10)
        assert (analysis.r0, analysis.outbreak_probability) == pytest.approx((0.6, 0))


def test_a_timed_event_is_analysed_as_the_same_change_written_with_step():
    by_step = SIR.replace(parameters={"beta": "0.4 - 0.3 * step(2)"})
    by_event = SIR.replace(parameters={"beta": 0.4}, events=[{"when": "t >= 2", "set": {"beta": 0.1}}])
    for model in (by_event, by_step):
        analysis = se.analyze(model)
        assert (analysis.r0, analysis.outbreak_probability) == (None, None)
        assert "Give time" in analysis.undefined["r0"]
        later = se.analyze(model, time=10)
        assert (later.r0, later.outbreak_probability) == pytest.approx((0.5, 0))
        assert "yet the final size is only" in printed(se.analyze(model, time=0))


def test_with_hosts_water_is_a_stage_between_one_person_and_the_next():
    analysis = se.analyze(se.Model(**WATER, hosts=["S", "I", "R"]), initial={"S": 9999, "I": 1})
    assert (analysis.r0, float(analysis.r0_formula), analysis.herd_immunity) == pytest.approx((2, 2, 0.5))
    assert (analysis.generation_time, analysis.infected_period.mean) == pytest.approx((14, 4))
    assert analysis.infected_period.survival(3) == pytest.approx(np.exp(-0.75))
    assert analysis.infected_period.density(3) == pytest.approx(0.25 * np.exp(-0.75))
    assert analysis.transmission_shares == pytest.approx({"I": 0, "W": 1})
    assert analysis.final_size == pytest.approx(attack_rate(2, 1e-4), rel=1e-5)
    # A case sheds a geometric number of units, and each causes a geometric number of cases.
    dying = brentq(lambda q: q - 0.25 / (0.35 - 0.1 * 0.1 / (0.6 - 0.5 * q)), 0, 0.99)
    assert analysis.outbreak_probability == pytest.approx(1 - dying)


def test_without_hosts_water_is_named_and_is_not_counted_as_cases():
    with pytest.warns(se.StochepiWarning, match=r"\bW\b.*hosts"):
        analysis = se.analyze(se.Model(**WATER))
    assert analysis.final_size is None
    assert "W would count as new cases" in analysis.undefined["final_size"]
    assert "the step into W as a generation" in printed(analysis)
    with pytest.warns(se.StochepiWarning) as warned:
        found = se.compare(se.Model(**WATER), sizes=[1e3, 2e3], runs=20, seed=1, leaping=False, workers=1)
    assert len(warned) == 1
    assert "final_size" not in found.table


def test_a_comparison_counts_hosts_alone():
    model = se.Model(**WATER, hosts=["S", "I", "R"])
    found = se.compare(model, sizes=[5e3], runs=20, seed=1, leaping=False, workers=1).table.iloc[0]
    assert found["final_size_ode"] == pytest.approx(attack_rate(2, 0.002), abs=0.003)
    assert found["final_size"] == pytest.approx(found["final_size_ode"], abs=4.5 * found["final_size_error"])


def test_a_counter_beside_the_hosts_does_not_change_the_final_size():
    analysis = se.analyze(se.Model(**COUNTER, hosts=["S", "I", "R"]))
    assert analysis.final_size == pytest.approx(attack_rate(2, 0.001), rel=1e-5)
    with pytest.warns(se.StochepiWarning, match=r"\bC\b.*hosts"):
        se.analyze(se.Model(**COUNTER))


def test_figures_are_for_the_strain_in_circulation():
    model = se.Model(
        initial={"S": 9990, "I": 10, "J": 0, "H": 0, "R": 0},
        infected=["I", "J", "H"],
        transitions=[
            *("S -> I : 0.24*S*contact(I)", "I -> H : 0.2*I"),
            *("S -> J : 0.48*S*contact(J)", "J -> H : 0.2*J"),
            "H -> R : H",
        ],
    )
    analysis, left = se.analyze(model), float(se.solve(model, times=[100])["S"][0]) / 1e4
    assert float(analysis.reproduction_number(times=[100])[0]) == pytest.approx(1.2 * left, rel=1e-5)
    assert float(analysis.reproduction_number(times=[100], strain="J")[0]) == pytest.approx(
        2.4 * left, rel=1e-5
    )
    assert (analysis.r0, analysis.growth_rate, analysis.herd_immunity) == pytest.approx((1.2, 0.04, 1 / 6))
    assert analysis.r0_by_strain == pytest.approx({"I": 1.2, "J": 2.4})
    arriving = se.analyze(model.replace(events=[{"when": "t >= 101", "set": {"J": 1}}]))
    before, after = arriving.reproduction_number(times=[100.9999, 101]).values
    assert (arriving.r0, after / before) == pytest.approx((1.2, 2), rel=1e-3)


def test_an_epidemic_with_a_second_infection_ends():
    model = se.Model(
        initial={"S": 9990, "I1": 10, "R1": 0, "I2": 0, "R": 0},
        infected=["I1", "I2"],
        transitions=[
            *("S -> I1 : 0.5*S*contact(I1 + I2)", "I1 -> R1 : 0.2*I1"),
            *("R1 -> I2 : 0.3*R1*contact(I1 + I2)", "I2 -> R : 0.2*I2"),
        ],
    )

    def slopes(_, x):
        first, second = 0.5 * x[0] * (x[1] + x[3]), 0.3 * x[2] * (x[1] + x[3])
        return [-first, first - 0.2 * x[1], 0.2 * x[1] - second, second - 0.2 * x[3], first + second]

    infections = solve_ivp(slopes, (0, 1000), [0.999, 0.001, 0, 0, 0.001], rtol=1e-9, atol=1e-12).y[4, -1]
    assert se.analyze(model).final_size == pytest.approx(infections, rel=1e-5)
    assert "reinfections included" in printed(se.analyze(model))


def test_a_seasonal_disease_that_comes_back_has_no_final_size():
    def seasonal(mean):
        beta = f"{mean} * (1 - 0.9*cos(2*pi*t/730))"
        return se.analyze(se.load("sirs"), parameters={"beta": beta, "gamma": 0.2, "omega": 0.01}, time=0)

    assert "no end" in seasonal(0.22).undefined.get("final_size", "")
    assert seasonal(0.15).final_size == pytest.approx(1e-4 / (1 - 0.075), rel=0.01)


def test_no_size_is_extrapolated_across_a_trough_in_which_runs_die_out():
    found = se.compare(
        se.load("sirs"),
        parameters={"beta": 0.6, "gamma": 0.2, "omega": 0.001},
        initial={"I": "0.01 * N0"},
        until=1500,
        sizes=[100, 300, 1000],
        seed=1,
        leaping=False,
        workers=1,
    )
    assert found.sufficient_size is None
    assert "runs die out in such a trough" in found.verdict


def test_linear_noise_through_a_deep_trough_is_refused_with_the_reason():
    deaths = {f"death_{name}": f"{name} -> : {name} / 18250" for name in "SIR"}
    model = SIR.replace(
        parameters={"beta": 2, "gamma": 0.2},
        initial={"I": "0.01 * N0"},
        transitions={"birth": "-> S : N / 18250", **deaths},
        until=3650,
    )
    with pytest.raises(se.StochepiError, match="Runs die out where the ODE's infected fall to"):
        se.analyze(model).linear_noise()
    found = se.compare(model, sizes=[1e3], runs=10, seed=1, leaping=False, workers=1)
    assert "spread_predicted" not in found.table
    assert any("Runs die out" in note for note in found.notes)


@pytest.mark.parametrize("sizes", [[20_000, 20_000], [20_000, 10_000]])
def test_a_line_that_lingers_in_a_town_below_the_threshold_is_no_outbreak(sizes):
    beta, chances = np.array([0.19, 0.8]), np.zeros(2)
    for _ in range(5000):
        chances = (0.2 + beta * chances**2 + 0.001 * chances[::-1]) / (0.201 + beta)
    towns = se.Metapopulation.from_matrix([[0, 0.001], [0.001, 0]], sizes, ["a", "b"], coupling="migration")
    rates = {"beta": {"a": 0.19, "b": 0.8}, "gamma": 0.2}
    analysis = se.analyze(SIR, population=towns, parameters=rates, initial={"I": {"a": 1}})
    assert analysis.outbreak_probability == pytest.approx(1 - chances[0], rel=1e-3)


def tracing(capacity):
    flows = ["S -> I : 0.5*S*contact(I)", "I -> R : 0.2*I", f"I -> R : min(0.2*I, {capacity})"]
    return se.analyze(se.Model(initial={"S": 99_999, "I": 1, "R": 0}, infected=["I"], transitions=flows))


def test_an_outbreak_has_no_branching_odds_if_a_few_cases_exhaust_the_tracing():
    assert "capacity" in tracing(0.4).undefined["outbreak_probability"]
    assert tracing(20).outbreak_probability == pytest.approx(0.2)


def test_a_full_hospital_that_infects_nobody_leaves_the_odds_as_they_are():
    flows = ["S -> I : 0.5*S*contact(I)", "I -> H : 0.2*I", "H -> R : min(0.1*H, 0.1)"]
    model = se.Model(initial={"S": 99_999, "I": 1, "H": 0, "R": 0}, infected=["I", "H"], transitions=flows)
    assert se.analyze(model).outbreak_probability == pytest.approx(0.6)


def test_r_over_time_warns_that_it_leaves_out_an_exhausted_capacity():
    with pytest.warns(se.StochepiWarning, match="rates per case depend on the number of cases"):
        tracing(20).reproduction_number(until=80, every=10)


def test_herd_immunity_where_cases_compete_with_the_worried_well_for_tests():
    flows = ["S -> I : 0.5*S*contact(I)", "I -> R : 0.2*I", "I -> R : 50*I/(I + 0.01*S)"]
    model = se.Model(initial={"S": 99_999, "I": 1, "R": 0}, infected=["I"], transitions=flows)
    left = brentq(lambda s: 0.5 * s - 0.2 - 0.05 / s, 0.1, 1)
    assert se.analyze(model).herd_immunity == pytest.approx(1 - left)
