import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from scipy.integrate import solve_ivp
from scipy.special import erf
from strategies import models

import stochepi as se
from experiments.benchmarks.written_out import chain
from stochepi.meanfield.integrator import Integrator
from stochepi.problem import make_problem


def source(rate, **keys):
    return se.Model(initial={"X": 0}, transitions=[f"-> X : {rate}"], **keys)


def test_one_case_in_1e8_follows_the_logistic_curve_to_1e_6():
    ode = se.solve(se.load("sis"), population=1e8, initial={"I": 1}, until=150)
    t, ceiling = np.arange(151), 0.6e8
    assert ode["I"].values == pytest.approx(ceiling / (1 + (ceiling - 1) * np.exp(-0.3 * t)), rel=1e-6)


@pytest.mark.parametrize(("population", "seed"), [(1e8, 1), (1, 1e-8)])
def test_seir_is_accurate_from_the_first_day_to_deep_in_the_tail(population, seed):
    def seir(t, y):
        s, e, i, _ = y
        return [-0.5 * s * i, 0.5 * s * i - 0.2 * e, 0.2 * (e - i), 0.2 * i]

    t = np.arange(0.0, 1001)
    exact = solve_ivp(seir, (0, 1000), [1 - 1e-8, 0, 1e-8, 0], "DOP853", t, rtol=1e-13, atol=1e-80).y
    ode = se.solve(se.load("seir"), population=population, initial={"I": seed}, until=1000)
    assert exact[2, -1] < 1e-35
    for name, shares in zip("SEIR", exact, strict=True):
        assert ode[name].values == pytest.approx(shares * population, rel=1e-6, abs=0)


def test_seitr_crosses_its_trough_and_reaches_the_endemic_state():
    ode = se.solve(se.load("seitr"), until=600_600, every=600)
    assert np.log10(ode.minimum("I", after=300).value) == pytest.approx(-85.4421, abs=2e-4)
    endemic = se.analyze(se.load("seitr")).equilibria[1].state
    assert {name: ode[name].values[-1] for name in "SEITR"} == pytest.approx(endemic, rel=1e-5)


def test_a_trough_is_carried_through_breakpoints_that_refill_compartments():
    model = se.Model(
        parameters={"growth": "2 * step(200)", "on": "pulse(30, 30)"},
        initial={"A": 5, "B": 0},
        transitions=[
            *("A -> B : 3 * on * A", "B -> A : 2 * B", "A -> : A", "B -> : B"),
            *("-> A : growth * A", "-> B : growth * B"),
        ],
    )
    ode = se.solve(model, until=400)
    total = (ode["A"] + ode["B"]).values
    assert total == pytest.approx(5 * np.exp(np.abs(np.arange(401) - 200) - 200), rel=1e-6, abs=0)


def test_a_decay_beyond_what_a_number_holds_ends_at_zero():
    model = se.Model(initial={"X": 3, "Y": 0}, transitions=["X -> Y : X", "Y -> : 2 * Y"])
    ode = se.solve(model, times=[0, 500, 1e6])
    assert ode["X"].values == pytest.approx([3, 3 * np.exp(-500), 0], rel=1e-6, abs=0)


def test_a_stiff_model_reaches_its_slow_limit():
    model = se.Model(
        initial={"A": 1000, "B": 0}, transitions=["A -> B : 1e9 * A", "B -> A : 3e9 * B", "B -> : 0.04 * B"]
    )
    assert se.solve(model, until=100).at(100, "A + B") == pytest.approx(1000 / np.e, rel=1e-5)


def test_an_amount_that_runs_out_under_a_square_root_stays_at_zero():
    model = se.Model(initial={"X": 100, "Y": 0}, transitions=["X -> Y : sqrt(X)"])
    assert se.solve(model, until=40)["X"].values == pytest.approx(
        np.maximum(10 - np.arange(41) / 2, 0) ** 2, abs=1e-6
    )


def test_a_pair_reaction_cannot_run_backwards_below_two():
    model = se.Model(initial={"P": 0.5, "Q": 0}, transitions=["2 P -> Q : P * (P - 1) / 2"])
    assert se.solve(model, until=5)["P"].values[-1] == 0.5


@pytest.mark.parametrize(
    ("rate", "total"),
    [
        ("2 * t", 100**2),
        ("1e6 * (step(50) - step(50.000001))", 1),
        ("ramp(10, 30)", 80),
        ("pulse(0.25, 0.75)", 25),
        ("5 * (t > 30) + (t >= 30) + 7 * (t == 40)", 420),
        ("step(100)", 0),
        ("1 + cos(2 * pi * t)", 100),
        ("exp(-((t - 61.3) / 0.001)^2)", 0.001 * np.sqrt(np.pi)),
        ("1 + 0.5 * exp(-(t - 61.3) * (t - 61.3) * 100)", 100 + 0.05 * np.sqrt(np.pi)),
        ("1 / (1 + exp(900 * (20 - t))) / (1 + exp(900 * (t - 20.1)))", 0.1),
        ("1 / (1 + (1e4 * (t - 77.7))^4)", 1e-4 * np.pi / np.sqrt(2)),
    ],
)
def test_no_change_in_time_is_stepped_over(rate, total):
    assert se.solve(source(rate), times=[0, 100])["X"].values[-1] == pytest.approx(total, rel=1e-6)


def test_a_bump_refills_a_compartment_that_has_sunk():
    model = se.Model(initial={"X": 1}, transitions=["X -> : X", "-> X : exp(-((t - 150) / 0.5)^2)"])
    expected = np.exp(-10 + 1 / 16) * np.sqrt(np.pi) / 4 * (1 + erf(19.75))
    assert se.solve(model, until=160).at(160, "X") == pytest.approx(expected, rel=1e-6)


def test_a_switch_on_the_state_refills_a_compartment_that_has_sunk():
    model = se.Model(initial={"X": 1, "C": 0}, transitions=["X -> : X", "-> C : 1", "-> X : max(C - 150, 0)"])
    assert se.solve(model, until=160).at(160, "X") == pytest.approx(9 + np.exp(-10), rel=1e-6)


def test_tables_dates_and_uneven_output_times():
    table = pd.Series([1.0, 3.0], pd.to_datetime(["2020-03-01", "2020-03-11"]))
    ode = se.solve(
        source("k", parameters={"k": 0}), parameters={"k": table}, start="2020-03-01", times=[0.1, 7, 30]
    )
    assert ode["time"].values.tolist() == [0.1, 7, 30]
    assert ode["X"].values == pytest.approx([0.1, 7, 70])
    assert ode.at("2020-03-13", "X") == pytest.approx(16)


def test_transitions_and_outputs_are_recorded():
    model = se.load("seir").replace(outputs={"force": "beta * contact(I)", "late": "step(100)"})
    ode = se.solve(model, record=["S", "I", "infection", "force", "late"])
    assert ode["infection"].values == pytest.approx(99_990 - ode["S"].values, abs=1e-6)
    assert ode["force"].values == pytest.approx(0.5 * ode["I"].values / 1e5)
    assert ode["late"].values[99:101].tolist() == [0, 1]


def test_a_horizon_of_no_length_gives_the_start():
    ode = se.solve(se.load("sir"), until=0)
    assert ode["I"].values.tolist() == [10]
    assert ode.maximum("I") == (0, 10)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (se.load("sir").replace(parameters={"beta": -1}), r"'infection' is -9.999 at t = 0, with S = 99990"),
        (source("exp(1000)"), "is inf at t = 0"),
        (source("5 - t"), r"is -.* at t = "),
        (source("1 + 1.001 * cos(t)"), r"is -.* at t = 3\.1"),
        (source("sqrt(5 - t)"), r"is nan at t = 5"),
        (source("1 / (5 - t)^2"), "t = 5"),
        (source("1 + X^2"), r"grows beyond what can be counted at t = 1\.57"),
    ],
)
def test_invalid_rates_are_reported_with_time_and_state(model, message):
    with pytest.raises(se.StochepiError, match=message):
        se.solve(model, until=10)


def test_a_rate_that_settles_at_zero_is_not_taken_for_a_negative_one():
    model = se.Model(initial={"X": 1}, transitions=["-> X : 3 * X * (1 - X / 700)"])
    assert se.solve(model, until=1000)["X"].values[-1] == pytest.approx(700)


def test_rtol_is_checked_and_followed():
    with pytest.raises(se.StochepiError, match="rtol must be"):
        se.solve(se.load("sir"), rtol=0)
    finest = se.solve(se.load("sir"), rtol=1e-11)["I"].values
    errors = [np.abs(se.solve(se.load("sir"), rtol=r)["I"].values / finest - 1).max() for r in (1e-2, 1e-8)]
    assert errors[1] < 1e-8 < errors[0] < 1e-2


@settings(max_examples=20)
@given(models())
def test_any_model_keeps_what_it_conserves(case):
    model, totals = case
    ode = se.solve(model)
    assert all((ode[name] >= 0).all() for name in model.compartments)
    for weights in totals:
        total = sum(weight * ode[name].values for name, weight in weights.items())
        assert total == pytest.approx(total[0], rel=1e-7)


def test_peaks_are_located_whatever_the_grid_and_survive_saving(tmp_path):
    ode = se.solve(se.load("distancing-6"), every=50)
    ode.save(tmp_path / "ode.nc")
    copied = pickle.loads(pickle.dumps(ode))
    for result in (ode, se.open(tmp_path / "ode.nc"), copied):
        assert float(result.peak("I")["height"]) == pytest.approx(0.400192e7, rel=2e-6)
        assert float(result.peak("I")["time"]) == pytest.approx(29.1505, abs=1e-4)
    assert copied.maximum("A_N + I") == ode.maximum("A_N + I")


def test_the_peak_of_sir_is_where_theory_puts_it():
    ode = se.solve(se.load("sir"))
    time, height = ode.maximum("I")
    assert ode.at(time, "S") == pytest.approx(40_000, rel=1e-6)
    assert height == pytest.approx(60_000 + 40_000 * np.log(40_000 / 99_990), rel=1e-7)


def test_peaks_and_crossings_of_an_expression():
    ode = se.solve(source("1"), until=20)
    assert np.array(ode.peaks("X * 0 + sin(t)")) == pytest.approx(
        np.array([(np.pi / 2 + 2 * np.pi * k, 1) for k in range(3)]), rel=1e-6
    )
    assert ode.crossings("X^2", 2) == pytest.approx([np.sqrt(2)])
    assert ode.crossings("sin(t)", 0.5, direction="down") == pytest.approx(np.pi * (5 / 6 + 2 * np.arange(3)))
    assert ode.minimum("cos(t)", after=4, before=12).time == pytest.approx(3 * np.pi)
    assert ode.maximum("X * (t < 7.5)") == pytest.approx((7.5, 7.5))
    assert ode.at([[3, 1], [2, 0]], "2 * X") == pytest.approx(np.array([[6, 2], [4, 0]]))


def test_a_level_just_under_the_peak_is_crossed_twice():
    ode = se.solve(se.load("sir"))
    time, height = ode.maximum("I")
    up, down = ode.crossings("I", height * (1 - 1e-8))
    assert time - 0.01 < up < time < down < time + 0.01
    assert not len(ode.crossings("I", height * (1 + 1e-8)))


def test_pulses_give_the_two_peaks_of_gevertz():
    ode = se.solve(se.load("distancing-6"), parameters={"h2": "0.5 * pulse(17.6, 17.6)"}, until=360)
    assert [peak.value for peak in ode.peaks("I / N0")] == pytest.approx([0.2240, 0.225454], rel=2e-5)
    assert len(ode.peaks("I", prominence=0.5)) == 1


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda ode: ode.at(500, "I"), "no value at 500"),
        (lambda ode: ode.at("I", 5), "A time"),
        (lambda ode: ode.maximum("J"), "Unknown name 'J'"),
        (lambda ode: ode.maximum("infection"), "was not recorded"),
        (lambda ode: ode.maximum("I", node=0), "totals only"),
        (lambda ode: ode.maximum("I", after=9, before=2), "Exchange them"),
        (lambda ode: ode.crossings("I", 5, direction="rising"), "rising"),
    ],
)
def test_bad_questions_are_refused(read, message):
    with pytest.raises(se.StochepiError, match=message):
        read(se.solve(se.load("sir")))


def test_a_long_chain_of_stages_takes_a_few_thousand_steps():
    problem, steps = make_problem(chain(199, 1000)), 0
    for batch in Integrator(problem, 1e-6).batches():
        steps += len(batch)
        assert steps < 5000
