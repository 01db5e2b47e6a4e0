"""The compiled ODE solver against scipy's."""

import numpy as np
import pytest

import stochepi as se
from stochepi.meanfield.runge_kutta.driver import RungeKutta
from stochepi.problem import make_problem


@pytest.mark.parametrize(
    ("name", "request_"),
    [
        ("distancing-6", {"parameters": {"h2": "0.5 * pulse(17.6, 17.6) * (1 - ramp(60, 150))"}}),
        ("sair", {"population": 1e8, "initial": {"A": 1}, "until": 100}),
        ("seitr", {"until": 12_000, "every": 100}),
    ],
)
def test_it_is_good_to_a_millionth(name, request_):
    model = se.load(name)
    values, solved = RungeKutta(make_problem(model, **request_)).solve({}, 1)
    reference = se.solve(model, rtol=1e-10, **request_)
    assert solved.all()
    np.testing.assert_allclose(values["I"][0], reference["I"], rtol=1e-6)


def test_stiff_and_invalid_points_are_handed_back():
    solver = RungeKutta(make_problem(se.load("seir")))
    assert solver.solve({"sigma": np.array([0.2, 1e9, -1])}, 3)[1].tolist() == [True, False, False]


def test_a_point_that_overdraws_a_compartment_is_handed_back():
    shares = [f"{name} -> V : doses * {name} / (S + R)" for name in "SR"]
    model = se.Model(parameters={"doses": 1}, initial={"S": 600, "R": 300, "V": 0}, transitions=shares)
    solver = RungeKutta(make_problem(model, until=60))
    assert solver.solve({"doses": np.array([10.0, 30.0])}, 2)[1].tolist() == [True, False]


def test_a_point_that_loses_people_is_handed_back(monkeypatch):
    def leaky(self, batch, *rest):
        execute(self, batch, *rest)
        batch.values["R"][1, -1] -= 1

    execute = RungeKutta.execute
    monkeypatch.setattr(RungeKutta, "execute", leaky)
    solver = RungeKutta(make_problem(se.load("seir")))
    assert solver.solve({"sigma": np.array([0.2, 0.3])}, 2)[1].tolist() == [True, False]
