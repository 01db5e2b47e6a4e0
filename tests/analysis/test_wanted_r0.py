"""The value of a parameter for a wanted R0, against closed forms."""

import networkx as nx
import pytest

import stochepi as se

SIR = se.load("sir").replace(parameters={"beta": 0.5, "gamma": 0.2})


@pytest.mark.parametrize(
    ("name", "given", "expected"), [("beta", {}, 0.36), ("beta", {"beta": 0}, 0.36), ("gamma", {}, 0.5 / 1.8)]
)
def test_a_plain_parameter(name, given, expected):
    assert se.analyze(SIR, parameters=given).value_for(name, r0=1.8) == pytest.approx(expected, rel=1e-10)


def test_a_parameter_by_node_is_scaled_as_a_whole():
    towns = se.Metapopulation(nx.path_graph(2), size=[1000, 3000], scale=0.1)
    first, second = towns.labels
    analysis = se.analyze(SIR, population=towns, parameters={"beta": {first: 0.2, second: 0.6}})
    beta = analysis.value_for("beta", r0=1.8)
    assert beta[second] == pytest.approx(3 * beta[first])
    assert se.analyze(SIR, population=towns, parameters={"beta": beta}).r0 == pytest.approx(1.8)


def test_a_schedule_is_not_replaced_by_a_number():
    model = SIR.replace(parameters={"beta": "beta0 * (1 - 0.5 * step(10))", "beta0": 1})
    analysis = se.analyze(model, time=20)
    assert analysis.value_for("beta0", r0=1.8) == pytest.approx(0.72)
    with pytest.raises(se.StochepiError, match=r"beta changes over time.*uses: beta0"):
        analysis.value_for("beta", r0=1.8)


def test_it_warns_if_the_r0_is_that_after_vaccination():
    model = SIR.replace(initial={"V": 0}, transitions={"dose": "S -> V : S", "waning": "V -> S : V"})
    with pytest.warns(se.StochepiWarning, match=r"R0 1.8 at rest, but 3.6 at the start"):
        assert se.analyze(model).value_for("beta", r0=1.8) == pytest.approx(0.72)
    assert se.analyze(model, at="start").value_for("beta", r0=1.8) == pytest.approx(0.36)


@pytest.mark.parametrize(
    ("beta", "r0", "message"),
    [("0.2 + 0.4 * (x > 1)", 2, "jumps past 2"), ("min(x, 0.3)", 2, "stays between"), ("x", 0, "above 0")],
)
def test_an_r0_out_of_reach_is_refused(beta, r0, message):
    with pytest.raises(se.StochepiError, match=message):
        se.analyze(SIR.replace(parameters={"beta": beta, "x": 0.4})).value_for("x", r0=r0)
