"""Kinetic laws that turn negative, or take several of a species."""

import math

import numpy as np
import pytest
from sbml_files import document, event, function, parameters, reaction, rule, species
from scipy import stats
from scipy.integrate import solve_ivp

import stochepi as se

SHARE = (1 - math.exp(-0.11 * 50)) / 1.1
ARRANGEMENTS = [
    "-0.1 * S + 0.01 * V",
    "-(0.1 * S - 0.01 * V)",
    "0.01 * V + k * S",
    "(10 * S - V) / -100",
    "cell * (V + -1 * 10 * S) / 200",
    "0.02 * V - (0.1 * S + 0.01 * V)",
    "0.11 * V - 100",
    "piecewise(0.01 * V - 0.1 * S, time < 100, 0)",
    "difference(V, S)",
    "net",
]


@pytest.fixture
def load(tmp_path):
    def load(amounts, **lists):
        declared = "".join(species(name, f'initialAmount="{amount}"') for name, amount in amounts.items())
        (tmp_path / "model.xml").write_text(document(Species=declared, **lists))
        return se.load(tmp_path / "model.xml")

    return load


def vaccination(load, law, reversible, size=1000):
    return load(
        {"V": 0, "S": size},
        FunctionDefinitions=function("difference", "lambda(a, b, 0.01 * a - 0.1 * b)"),
        Parameters=parameters(k=-0.1, net=0),
        Rules=rule("net", "0.01 * V - 0.1 * S"),
        Reactions=reaction(law, {"V": 1}, {"S": 1}, reversible),
    )


@pytest.mark.parametrize("reversible", ["true", "false"])
def test_a_negative_law_runs_its_reaction_backwards_however_it_is_arranged(load, reversible):
    ends = [se.solve(vaccination(load, law, reversible), times=[50])["V"].item() for law in ARRANGEMENTS]
    assert ends == pytest.approx([1000 * SHARE] * len(ends), rel=1e-6)


@pytest.mark.parametrize("law", [*ARRANGEMENTS[:5], *ARRANGEMENTS[-3:]])
def test_both_directions_of_a_reversible_reaction_add_noise(load, law):
    exact = se.master_equation(vaccination(load, law, "true", size=10), times=[50])
    assert [exact.mean("V")[0], exact.sd("V")[0] ** 2] == pytest.approx(
        stats.binom.stats(10, SHARE), rel=1e-5
    )


@pytest.mark.parametrize("method", ["gillespie", "tau-leap"])
def test_runs_follow_a_net_flow_that_is_negative(load, method):
    model = vaccination(load, ARRANGEMENTS[0], "false")
    ends = se.simulate(model, times=[10], runs=400, seed=1, method=method, workers=1)["V"].values
    assert abs(ends.mean() - 1000 * (1 - math.exp(-1.1)) / 1.1) < 4.5 * ends.std() / 20


def test_a_law_that_other_parameters_make_negative_is_followed(load):
    model = load({"A": 0, "B": 100}, Reactions=reaction("k * A - y * B", targets={"B": 1}))
    end = se.solve(model, parameters={"y": 0.5}, times=[1])["A"].item()
    assert end == pytest.approx(50 * (1 - math.exp(-1)))


def test_a_law_that_events_make_negative_is_followed(load):
    model = load(
        {"A": 5}, Reactions=reaction("k", {}, {"A": 1}), Events=event("sin(time) < 0", {"k": "k - 0.2"})
    )
    expected = 5 + 0.5 * 25 - 0.2 * sum(25 - math.pi * turn for turn in (1, 3, 5, 7))
    assert se.solve(model, times=[25])["A"].item() == pytest.approx(expected)


def test_logistic_growth_falls_from_above_its_capacity(load):
    model = load({"S": 300}, Reactions=reaction("k * S * (1 - S / 100)", {}, {"S": 1}))
    solution = se.solve(model, until=10)
    expected = 100 / (1 - 2 / 3 * np.exp(-0.5 * solution["time"].values))
    np.testing.assert_allclose(solution["S"], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("law", "rate", "start"),
    [
        ("k * A^2", lambda a: 0.5 * a * a, 1.5),
        ("k * A", lambda a: 0.5 * a, 5),
        ("0.01", lambda a: 0.01, 1),
        ("A * (A - 1) / 2", lambda a: a * (a - 1) / 2, 0.5),
    ],
)
def test_a_reaction_that_takes_two_follows_its_law_below_two(load, law, rate, start):
    model = load({"A": start, "B": 1}, Reactions=reaction(law, {"A": 2}, {"B": 1}))
    expected = solve_ivp(lambda t, a: -2 * rate(a), (0, 3), [start], rtol=1e-10, atol=1e-12).y[0, -1]
    assert se.solve(model, times=[3])["A"].item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    "method", [{}, {"method": "tau-leap"}, {"method": "tau-leap", "step": 0.1}, {"method": "mesa"}], ids=str
)
def test_runs_leave_the_odd_one_out(method):
    model = se.Model(initial={"A": 7, "B": 0}, transitions=["2 A -> B : A^2 * (A > 0)"])
    runs = se.simulate(model, times=[20], runs=5, seed=1, workers=1, **method)
    assert (runs["A"] == 1).all()
    assert (runs["B"] == 3).all()
    assert se.master_equation(model, times=[20]).mean("A")[0] == pytest.approx(1)
