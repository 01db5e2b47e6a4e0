import datetime as dt

import numpy as np
import pytest

import stochepi as se
from stochepi import policies

SIR = se.load("sir")
TIMES = np.arange(0.25, 20, 0.5)


def values(schedule, **parameters):
    model = SIR.replace(parameters={"x": schedule, **parameters}, outputs={"seen": "x"})
    return se.solve(model, times=TIMES)["seen"].values


def assert_same(one, other):
    np.testing.assert_allclose(one, other, rtol=1e-5, atol=1e-4)


def test_delayed():
    assert_same(values(policies.delayed(0.5, start=7)), 0.5 * (TIMES >= 7))


def test_expressions_keep_their_meaning_beside_operators():
    schedule = policies.periodic("a + 1", on="a - 1", off="a - 2", start="a + 1")
    assert_same(values(schedule, a=4), 5 * (TIMES >= 5) * ((TIMES - 5) % 5 < 3))
    assert_same(values(policies.relaxed(-2, start=0, end="2 * a"), a=10), TIMES / 10 - 2)


@pytest.mark.parametrize("start", [0, 4.5])
def test_periodic(start):
    expected = 0.5 * (start <= TIMES) * ((TIMES - start) % 5 < 2)
    assert_same(values(policies.periodic(0.5, on=2, off=3, start=start)), expected)
    with pytest.raises(se.StochepiError, match="not negative"):
        values(policies.periodic(0.5, on="a", off=3, start=start), a=-1)


def test_relaxed():
    assert_same(values(policies.relaxed(0.5, start=5, end=15)), np.interp(TIMES, [5, 15], [0.5, 0]))
    assert_same(values(policies.relaxed(0.5, start=5, end=5)), 0.5 * (TIMES < 5))


def test_fourier_step():
    k = np.array([[1], [3], [5]])
    expected = 0.5 + (2 * np.sin(k * np.pi * (TIMES - 7) / 20) / (k * np.pi)).sum(axis=0)
    assert_same(values(policies.fourier_step(7, order=6)), expected)
    assert np.abs(values(policies.fourier_step(7, order=199, period=30)) - (TIMES > 7)).max() < 0.04


def test_distancing_cuts_contacts_and_nothing_else():
    def model(left):
        return SIR.replace(
            outputs={"force": f"beta * {left} * contact((I + R) / 2)", "constant": 3},
            transitions={"infection": f"S -> I : S * (force + 1e-3 + ({left} * contact (I))^2)"},
        )

    cut = se.solve(policies.distancing(model(1), policies.delayed(0.6, start=5)), until=40)
    assert_same(cut["I"], se.solve(model("(1 - 0.6 * step(5))"), until=40)["I"])


def test_cuts_multiply_and_stay_parameters():
    twice = policies.distancing(policies.distancing(SIR, 0.2), 0, name="masks")
    expected = se.solve(SIR, parameters={"beta": 0.5 * 0.8 * 0.75})["I"]
    assert_same(se.solve(twice, parameters={"masks": 0.25})["I"], expected)


def test_isolation_turns_sair_into_the_papers_model():
    built = se.solve(policies.isolation(se.load("sair"), {"A": 0.05, "I": 0.3}), until=150)
    paper = se.solve(se.load("sair-mitigation"))
    for ours, theirs in (("I", "I"), ("A_isolated", "T"), ("I_isolated", "Q"), ("R", "R")):
        np.testing.assert_allclose(built[ours], paper[theirs], rtol=1e-4, atol=1)


def test_isolated_people_follow_the_later_stages_and_infect_nobody():
    model = se.load("oliveira-seeair")
    isolating = policies.isolation(model, {"Ei": 0})
    assert isolating.infected[4:] == ("Ei_isolated", "Ef_isolated", "A_isolated", "I_isolated")
    isolated = se.solve(isolating, initial={"Ei": 0, "Ei_isolated": 1000})
    harmless = se.solve(policies.distancing(model, 1))
    for ours, theirs in (("S", "S"), ("A_isolated", "A"), ("I_isolated", "I"), ("R", "R")):
        assert_same(isolated[ours], harmless[theirs])


def test_isolation_leaves_out_meetings_and_shedding():
    model = se.Model(
        initial={"S": 99, "I": 1, "W": 0},
        infected=["I"],
        transitions={"meet": "S + I -> 2 I : S * I / N", "shed": "I -> I + W : I", "end": "I -> : 2 * I"},
    )
    added = policies.isolation(model, {"I": 1}).transitions.keys() - model.transitions.keys()
    assert added == {"isolation_I", "end_isolated"}


@pytest.mark.parametrize(("leak", "left"), [(0, 1 / 4), (0.2, 0.4), (1, 1)])
def test_groups_scale_transmission(leak, left):
    seed = {"I": "0.01 * N0"}
    split = se.solve(SIR, population=policies.groups(1e5, 4, leak=leak), initial=seed)
    assert_same(split["I"].sum("node"), se.solve(SIR, parameters={"beta": 0.5 * left}, initial=seed)["I"])


def test_groups_keep_everyone_and_mix_fully_at_a_leak_of_one():
    population = policies.groups(11, 3, leak=1)
    assert population.sizes.tolist() == [4, 4, 3]
    split = se.solve(SIR, population=population, initial={"I": {2: 1}})
    assert_same(split["I"].sum("node"), se.solve(SIR, population=11, initial={"I": 1})["I"])


def test_shielding_is_reciprocal():
    population = policies.shielding(shielded=100, free=400, between=0.2, within=0.1)
    assert population.labels == ("shielded", "free")
    assert_same(population.weights.toarray(), [[0.1, 0.2], [0.05, 1]])


CROWDED = SIR.replace(transitions={"recovery": "I -> R : gamma * min(I, 50)"})
UNCOUPLED = SIR.replace(transitions={"infection": "S -> I : beta * S * I / N"})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: policies.delayed(0.5, start="2020-03-01"), "start cannot be a date"),
        (lambda: policies.delayed(0.5, start=dt.date(2020, 3, 1)), "start cannot be a date"),
        (lambda: policies.delayed("1) + (2", start=1), "Cannot read"),
        (lambda: policies.relaxed(np.nan, start=1, end=2), "level must be a finite"),
        (lambda: policies.fourier_step(1, order=10**9), "order must be a whole number"),
        (lambda: policies.fourier_step(1, order=3, period=0), "period must be above 0"),
        (lambda: policies.distancing("sir", 0.5), "load"),
        (lambda: policies.distancing(SIR, 60), "at most 1"),
        (lambda: policies.distancing(SIR, 0.5, name="beta"), "already uses the name 'beta'"),
        (lambda: policies.distancing(UNCOUPLED, 0.5), "no contact"),
        (lambda: policies.isolation(SIR, {"i": 1}), "Did you mean 'I'"),
        (lambda: policies.isolation(SIR, 0.3), "a rate for each compartment"),
        (lambda: policies.isolation(CROWDED, {"I": 1}), "not written as a multiple of I"),
        (lambda: policies.isolation(policies.isolation(SIR, {"I": 1}), {"I": 1}), "in one call"),
        (lambda: policies.groups(3, 4), "Cannot split 3 people"),
        (lambda: policies.groups(1e9, 10**5, leak=0.1), "from 1 to 5,000"),
        (lambda: policies.groups(100, 4, leak=2), "from 0 to 1"),
        (lambda: policies.shielding(shielded=5, free=0, between=0.2), "free must be above 0"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(se.StochepiError, match=message):
        call()
